//! Checks that an object whose resources are unavailable is set aside (suspended) without affecting other objects, and
//! is reinstated when the resources become available. Tests of host names and addresses that appear and disappear need
//! network namespaces, so those tests are in `scripts/check-outside`.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;

fn key_file(n: u8) -> String {
    toml::to_string(&key_json(n)).unwrap()
}

#[test]
fn a_stored_call_whose_port_is_occupied_is_set_aside_and_can_still_be_changed_or_deleted() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "");
    for n in 1..3 {
        site.put(&format!("/v1/calls/c{n}"), &site.table_as_json(&call(n, "")));
    }
    drop(sidecar);
    let occupied_ports = [5001, 5002].map(|port| site.socket(port));
    let _sidecar = site.start("");
    assert_eq!(site.set_aside().len(), 2);
    assert!(site.set_aside()[0].starts_with("calls.c1.listen: cannot open"));
    let (status, refusal) = site.request("GET", "/v1/calls/c1", "");
    assert_eq!(status, 404);
    assert!(refusal["error"].as_str().unwrap().contains("set aside"));
    let member = json!({ "media": site.at(8000) }).to_string();
    assert_eq!(site.request("PUT", "/v1/calls/c1/members/m", &member).0, 202);
    assert_eq!(site.request("DELETE", "/v1/calls/c2", "").0, 204);
    drop(occupied_ports);
    site.wait_for_log("run", "event=\"reinstated\" call=\"c1\"");
    let member = site.socket(8000);
    site.socket(7004).send_to(&rtp(7, 0), site.at(5001)).unwrap();
    assert_eq!(receive(&member), rtp(7, 0));
    assert_eq!((site.set_aside().len(), site.get("/v1/status")["calls"].as_u64()), (0, Some(2)));
}

#[test]
fn addresses_that_the_host_lacks_do_not_prevent_a_start() {
    let site = Site::new();
    let absent = call(1, "listen = '192.0.2.77:5001'\nfrom = 'any'")
        + &bearer(1, "outer_source = '192.0.2.77'");
    site.configure(&(bearer(0, "") + &call(0, "") + &absent));
    let _sidecar = site.start("--metrics 192.0.2.77:9469");
    let mut bmsc = site.bmsc(0);
    let fields: Vec<_> =
        site.set_aside().iter().map(|entry| entry.split(':').next().unwrap().to_string()).collect();
    assert_eq!(fields, ["bearers.b1.outer_source", "calls.c1.listen", "runtime.metrics"]);
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(bmsc.next_media(), rtp(7, 0));
}

#[test]
fn only_the_member_is_set_aside_when_their_key_is_removed_from_the_file() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "");
    site.put("/v1/calls/c1", &site.table_as_json(&call(1, "")));
    for (call, (member, key)) in [0, 1]
        .into_iter()
        .flat_map(|call| [("a", "k1"), ("b", "k4"), ("c", "k1")].map(|member| (call, member)))
    {
        site.put(
            &format!("/v1/calls/c{call}/members/{member}"),
            &json!({ "media": site.at(8000), "floor_key": key }),
        );
    }
    site.configure(&(keys([1]) + &bearer(0, "") + &call(0, "")));
    // Returns the concatenated names of each call's members, without those that are set aside.
    let members = || {
        [0, 1].map(|n| {
            site.get(&format!("/v1/calls/c{n}"))["members"]
                .as_object()
                .unwrap()
                .keys()
                .cloned()
                .collect::<String>()
        })
    };
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    assert_eq!(members(), ["ac"; 2]);
    drop(sidecar);
    let _sidecar = site.start("");
    assert_eq!(members(), ["ac"; 2]);
    assert!(site.set_aside()[1].starts_with("calls.c1.members.b.floor_key"));
    assert_eq!(site.request("DELETE", "/v1/calls/c0/members/b", "").0, 204);
    site.put("/v1/keys/k4", &key_json(4));
    eventually("the member is back", || site.set_aside().is_empty());
    assert_eq!(members(), ["ac", "abc"]);
}

#[test]
fn a_missing_key_file_sets_aside_only_calls_that_need_it_and_a_broken_one_keeps_the_previous_key() {
    let site = Site::new();
    let key_table = "[keys.late]\nfile = 'late.toml'\n";
    site.configure(&(bearer(0, "") + &call(0, "media_key = 'late'") + &call(1, "") + key_table));
    let sidecar = site.start("");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    assert!(site.set_aside()[0].starts_with("keys.late.file"));
    assert_eq!(site.get("/v1/status")["calls"], 1);
    let mut assert_encrypted_with = |key_number, frame| {
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        assert_eq!(decrypt(key_number, &bmsc.next_media()), rtp(7, frame));
    };
    site.write("late.toml", key_file(1));
    eventually("the key is read", || site.set_aside().is_empty());
    assert_encrypted_with(1, 0);
    site.write("late.toml", "");
    sidecar.signal(Signal::SIGHUP);
    eventually("the empty file is noticed", || site.set_aside().len() == 1);
    assert_encrypted_with(1, 1);
    site.write("late.toml", key_file(2));
    eventually("the key is read again", || site.set_aside().is_empty());
    assert_encrypted_with(2, 2);
}

#[test]
fn an_empty_file_is_refused_on_sighup_and_the_error_shows_until_a_good_reload() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", &format!("--metrics {}", site.at(9469)));
    for (text, is_refused, calls) in [
        ("", true, 1),
        (&*call(1, ""), false, 1),
        ("# The first line\n", true, 1),
        ("[calls]", false, 0),
    ] {
        site.configure(text);
        sidecar.signal(Signal::SIGHUP);
        eventually("the reload", || {
            site.get("/v1/status")["reload_error"].is_string() == is_refused
        });
        let gauge = format!("mb2u_reload_refused {}.0", u8::from(is_refused));
        assert!(crate::api::scrape(&site, "/metrics").contains(&gauge));
        assert_eq!(site.run_ok("ctl status").contains("the file is empty"), is_refused);
        assert_eq!(site.get("/v1/status")["calls"], calls);
    }
}

#[test]
fn the_reload_check_of_the_systemd_unit_works_without_the_key_files() {
    let site = Site::new();
    site.configure("[keys.k]\nfile = 'credential.toml'\n");
    let unit = include_str!("../../packaging/debian/mb2u.service");
    let check =
        unit.lines().find_map(|line| line.strip_prefix("ExecReload=/usr/bin/mb2u ")).unwrap();
    site.run_ok(&check.replace("/etc/mb2u/", ""));
    assert_eq!(site.run("check --config mb2u.toml").code, 2);
    site.configure("[keys.k]\nfile = 'credential.toml'\nmik = '01'");
    assert_eq!(site.run(&check.replace("/etc/mb2u/", "")).code, 2);
}

#[test]
fn a_call_can_listen_on_a_port_that_the_sidecar_was_using_as_a_source_port() {
    let site = Site::new();
    let _sidecar =
        site.start_simple("", "members.m.media = '127.0.0.1:8000'", "--map-repeat-ms 60000");
    let receivers = [6000, 8000].map(|port| site.socket(port));
    let talker = site.socket(7004);
    site.run_ok("ctl map c0");
    receive(&receivers[0]);
    let source_ports = |frame| {
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        receivers.each_ref().map(|socket| receive_source(socket).port())
    };
    let before = source_ports(0);
    for (n, port) in (1..).zip(before) {
        site.put(
            &format!("/v1/calls/c{n}"),
            &site
                .table_as_json(&call(n, &format!("listen = '0.0.0.0:{port}'\nfrom = '127.0.0.1'"))),
        );
    }
    assert!(source_ports(1).iter().all(|port| !before.contains(port)));
}
