//! Tests calls that specify port 0, so that the sidecar chooses their ports.

use crate::support::*;
use serde_json::{Value, json};
use std::net::SocketAddr;

/// The values of `with_floor`, which says whether a call has a separate floor control port.
const WITH_FLOOR_PORT: bool = true;
const MEDIA_PORT_ONLY: bool = false;

/// Returns the API body of call `cN` with port 0.
fn call_with_port_0(site: &Site, n: u16, with_floor: bool) -> Value {
    let any = SocketAddr::from((site.ip, 0));
    let floor_listen = with_floor.then_some(any);
    json!({ "group": format!("sip:g{n}@x"), "listen": any, "floor_listen": floor_listen, "from": "any" })
}

/// Returns a call's media port and floor control port. The latter is 0 if the call has none.
fn ports_of(call: &Value) -> [u16; 2] {
    let port = |text: &str| text.parse::<SocketAddr>().unwrap().port();
    ["listen", "floor_listen"].map(|field| call[field].as_str().map_or(0, port))
}

/// Creates or replaces call `cN` with port 0, and returns the ports that the sidecar chose.
fn put(site: &Site, n: u16, with_floor: bool) -> [u16; 2] {
    let body = call_with_port_0(site, n, with_floor).to_string();
    ports_of(&site.request("PUT", &format!("/v1/calls/c{n}"), &body).1)
}

#[test]
fn a_chosen_port_survives_puts_patches_reloads_and_kills() {
    for ports_flag in ["", "--ports 5100-5199"] {
        let site = Site::new();
        let in_file =
            format!("[calls.c1]\ngroup = 'sip:g1@x'\nlisten = '{}:0'\nfrom = 'any'\n", site.ip);
        site.configure(&(bearer(0, "") + &in_file));
        let mut bmsc = site.bmsc(0);
        let sidecar = site.start(ports_flag);
        let current_ports = |n| ports_of(&site.get(&format!("/v1/calls/c{n}")));
        let chosen = [put(&site, 0, WITH_FLOOR_PORT), current_ports(1)];
        assert!(ports_flag.is_empty() || chosen == [[5102, 5103], [5100, 0]], "{chosen:?}");
        assert_eq!(put(&site, 0, WITH_FLOOR_PORT), chosen[0]);
        site.request("PATCH", "/v1/calls/c0", r#"{"priority": 1}"#);
        site.put("/v1/calls/c0", &site.get("/v1/calls/c0"));
        sidecar.signal(nix::sys::signal::Signal::SIGHUP);
        site.wait_for_log("run", "configuration reloaded");
        assert_eq!([put(&site, 0, WITH_FLOOR_PORT), current_ports(1)], chosen);
        drop(sidecar);
        let _restarted = site.start(ports_flag);
        assert_eq!(
            [current_ports(0), current_ports(1), put(&site, 0, WITH_FLOOR_PORT)],
            [chosen[0], chosen[1], chosen[0]]
        );
        site.socket(7004).send_to(&rtp(7, 0), (site.ip, chosen[0][0])).unwrap();
        assert_eq!(bmsc.next_media(), rtp(7, 0));
    }
}

#[test]
fn ports_are_assigned_round_robin_skipping_those_in_use_until_none_is_left() {
    let site = Site::new();
    site.configure(&call(9, "listen = '127.0.0.1:5104'"));
    let _sidecar = site.start("--ports 5100-5106");
    let _occupied_port = site.socket(5102);
    assert_eq!(put(&site, 0, MEDIA_PORT_ONLY), [5100, 0]);
    site.run_ok("ctl delete calls c0");
    assert_eq!(
        [0, 1, 2, 3, 4].map(|n| put(&site, n, MEDIA_PORT_ONLY)[0]),
        [5106, 5100, 5101, 5103, 5105]
    );
    let (status, refusal) = site.request(
        "PUT",
        "/v1/calls/c5",
        &call_with_port_0(&site, 5, MEDIA_PORT_ONLY).to_string(),
    );
    assert_eq!(status, 409);
    assert!(refusal["error"].as_str().unwrap().contains("no port of 5100-5106 is free"));
}

#[test]
fn each_call_in_a_batch_gets_its_own_ports_and_a_refused_batch_takes_none() {
    let site = Site::new();
    site.configure("");
    let _sidecar = site.start("--ports 5100-5299");
    let batch = |calls: u16| {
        let put = |n| {
            let body = call_with_port_0(&site, n, WITH_FLOOR_PORT);
            json!({ "method": "PUT", "path": format!("/v1/calls/c{n}"), "body": body })
        };
        site.request("POST", "/v1/batch", &Value::from_iter((0..calls).map(put)).to_string())
    };
    assert_eq!(batch(101).1["index"], 100);
    let responses = batch(100).1;
    let ports =
        responses.as_array().unwrap().iter().flat_map(|response| ports_of(&response["body"]));
    assert!(std::collections::BTreeSet::from_iter(ports).into_iter().eq(5100..5300));
}

#[test]
fn a_call_waits_for_its_chosen_port_while_another_process_uses_the_port() {
    let site = Site::new();
    site.configure(&format!("[calls.c1]\ngroup = 'g'\nlisten = '{}:0'\nfrom = 'any'\n", site.ip));
    site.start("--ports 5100-5103").stop();
    let occupied_port = site.socket(5100);
    let _sidecar = site.start("--ports 5100-5103");
    assert_eq!(site.set_aside().len(), 1);
    drop(occupied_port);
    assert_eq!(
        [put(&site, 2, MEDIA_PORT_ONLY)[0], put(&site, 3, MEDIA_PORT_ONLY)[0]],
        [5102, 5103]
    );
    eventually("the call is reinstated", || site.set_aside().is_empty());
    assert_eq!(ports_of(&site.get("/v1/calls/c1")), [5100, 0]);
}

#[test]
fn the_library_refuses_port_0() {
    let config = mb2u::Config::from_toml(&call(0, "listen = '127.0.0.1:0'")).unwrap();
    let refusal = mb2u::Pipeline::new(&config, &mb2u::srtp::Ledgers::in_memory()).err().unwrap();
    assert!(refusal.to_string().starts_with("calls.c0: only the sidecar chooses ports"));
}
