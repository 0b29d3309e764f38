//! Tests bearer activation over MB2-C, with `mb2u listen --mb2c` acting as the BM-SC.

use crate::api::{open_event_stream, scrape};
use crate::reports::{WITH_SESSION, WITHOUT_SESSION, listening_report};
use crate::support::*;
use mb2u::rohc::Decompressor;
use serde_json::{Value, json};

const MB2C_TABLE: &str = "[mb2c.core]\npeer = '127.0.0.1:3868'\norigin_host = 'as.example.org'\norigin_realm = 'example.org'\n";

/// Returns the table of bearer `bN`, which is activated over MB2-C in service area N + 1.
pub fn mb2c_bearer(n: u16, extra: &str) -> String {
    let table = bearer(n, &format!("mb2c = 'core'\nservice_areas = [{}]\n{extra}", n + 1));
    let default_gbr = if extra.contains("gbr_kbps") { "" } else { "gbr_kbps = 256\n" };
    let lines = table.lines().filter(|line| !line.starts_with("tmgi") && !line.starts_with("bmsc"));
    lines.map(|line| format!("{line}\n")).collect::<String>() + default_gbr
}

fn start_bmsc(site: &Site) -> Process {
    let arguments = format!("listen --mb2c {} --bind {}", site.at(3868), site.at(6000));
    let process = site.spawn("bmsc", &mut site.command(&arguments));
    site.wait_for_log("bmsc", "listening");
    process
}

/// Waits until the BM-SC's standard output contains `text`.
fn wait_for_bmsc(site: &Site, text: &str) {
    eventually(text, || site.text("bmsc.out").contains(text));
}

/// Waits until the named bearer is activated, and returns its status.
pub fn wait_until_active(site: &Site, name: &str) -> Value {
    let status = || site.get("/v1/status")["bearers"][name].take();
    eventually("the bearer is active", || status()["activation"]["state"] == "active");
    status()
}

#[test]
fn a_bearer_admits_no_conversation_until_it_is_activated() {
    let site = Site::new();
    let member = "[calls.c0.members.m]\nmedia = '127.0.0.1:8000'\nlistening = true\n";
    site.configure(&[MB2C_TABLE, &mb2c_bearer(0, ""), &call(0, ""), member].concat());
    let _sidecar = site.start(&format!("--metrics {}", site.at(9469)));
    let talker = site.socket(7004);
    let member = site.socket(8000);
    talker.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(receive(&member), rtp(7, 0));
    site.wait_for_log("run", "cannot connect");
    eventually("the status says why", || site.run_ok("ctl status").contains("MB2-C \"core\": "));
    assert!(site.run_ok("ctl status").contains("ACTIVATING"));
    assert_eq!(site.get("/v1/calls/c0/status")["conversations"][0]["state"], "waiting");
    assert_eq!(site.request("GET", "/v1/bearers/b0/announcement.xml", "").0, 409);
    assert!(scrape(&site, "/metrics").contains("mb2u_bearer_active{bearer=\"b0\"} 0"));

    // The handset's listening report names a TMGI that no bearer has at the moment.
    let report = listening_report("not-listening", WITHOUT_SESSION, Some(true), "00000199f907");
    assert_eq!(
        site.request("POST", "/v1/calls/c0/members/m/report", &report).1["listening"],
        false
    );

    let _bmsc = start_bmsc(&site);
    let status = wait_until_active(&site, "b0");
    assert_eq!([&status["tmgi"], &status["bmsc"]], [&json!("00000199f907"), &json!(site.at(6000))]);
    wait_for_bmsc(&site, "sip:g0@x  mapped");
    let announcements = open_event_stream(&site, "/v1/events?since=0", "");
    let mut announcements = announcements.filter(|event| event["event"] == "announcement_changed");
    assert_eq!(announcements.next().unwrap()["tmgi"], "00000199f907");
    let metrics = scrape(&site, "/metrics");
    for line in ["mb2c_connected{mb2c=\"core\"} 1", "mb2c_state{bearer=\"b0\",state=\"active\"} 1"]
    {
        assert!(metrics.contains(line), "{metrics}");
    }
    // The API accepts its own representation of the bearer in a PUT.
    site.put("/v1/bearers/b0", &site.get("/v1/bearers/b0"));
}

#[test]
fn a_bearer_survives_a_stop_or_a_kill_and_is_released_only_when_deleted() {
    let site = Site::new();
    site.configure(&(MB2C_TABLE.to_string() + &call(0, "")));
    let bmsc = start_bmsc(&site);
    let sidecar = site.start("");
    site.put("/v1/bearers/b0", &site.table_as_json(&mb2c_bearer(0, "")));
    let before = wait_until_active(&site, "b0");
    sidecar.stop();
    site.wait_for_log("bmsc", "disconnected to restart");
    drop(site.start(""));
    // The bearer is restored even while the BM-SC does not respond.
    bmsc.pause();
    let _sidecar = site.start("");
    assert_eq!(site.get("/v1/status")["bearers"]["b0"]["bmsc"], before["bmsc"]);
    site.run_ok("ctl map c0");
    bmsc.signal(nix::sys::signal::Signal::SIGCONT);
    wait_for_bmsc(&site, "sip:g0@x  mapped");
    assert_eq!(site.text("bmsc.out").matches("is allocated to").count(), 1);
    assert!(!site.text("bmsc.out").contains("deactivated"));
    site.run_ok("ctl delete bearers b0");
    wait_for_bmsc(&site, "is released");
    let bmsc_output = site.text("bmsc.out");
    assert!(
        bmsc_output.find("unmapped").unwrap() < bmsc_output.find("deactivated").unwrap(),
        "{bmsc_output}"
    );
}

#[test]
fn a_bearer_removed_from_the_file_while_the_sidecar_was_down_is_released() {
    let site = Site::new();
    site.configure(&(MB2C_TABLE.to_string() + &mb2c_bearer(0, "")));
    let _bmsc = start_bmsc(&site);
    let sidecar = site.start("");
    wait_until_active(&site, "b0");
    drop(sidecar);
    site.configure("");
    let _sidecar = site.start("");
    wait_for_bmsc(&site, "is released");
    eventually("the MB2-C connection is closed", || site.get("/v1/status")["mb2c"] == json!({}));
}

#[test]
fn a_bearer_that_is_set_aside_keeps_its_grant() {
    let site = Site::new();
    site.write("k.toml", toml::to_string(&key_json(1)).unwrap());
    site.configure(
        &[MB2C_TABLE, "[keys.k]\nfile = 'k.toml'\n", &mb2c_bearer(0, "control_key = 'k'")].concat(),
    );
    let _bmsc = start_bmsc(&site);
    let sidecar = site.start("");
    let before = wait_until_active(&site, "b0");
    sidecar.stop();
    std::fs::rename(site.path("k.toml"), site.path("away")).unwrap();
    let _sidecar = site.start("");
    wait_for_bmsc(&site, "is modified");
    std::fs::rename(site.path("away"), site.path("k.toml")).unwrap();
    assert_eq!(wait_until_active(&site, "b0")["tmgi"], before["tmgi"]);
}

#[test]
fn after_a_tmgi_change_a_member_gets_unicast_until_a_listening_report_names_the_new_tmgi() {
    let site = Site::new();
    let member = "[calls.c0.members.m]\nmedia = '127.0.0.1:8000'\n";
    site.configure(&[MB2C_TABLE, &mb2c_bearer(0, ""), &call(0, ""), member].concat());
    let _bmsc = start_bmsc(&site);
    let _sidecar = site.start("");
    let talker = site.socket(7004);
    // Posts a listening report for `tmgi` if one is given, sends a frame, and returns the total of unicast packets so
    // far.
    let unicast_total_after = |frame: u32, tmgi: Option<&str>| {
        if let Some(tmgi) = tmgi {
            let report = listening_report("listening", WITH_SESSION, None, tmgi);
            assert_eq!(site.request("POST", "/v1/calls/c0/members/m/report", &report).0, 200);
        }
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        site.status_after_packets(u64::from(frame) + 1)["unicast_packets"].take()
    };
    wait_until_active(&site, "b0");
    assert_eq!(unicast_total_after(0, Some("00000199f907")), 0);
    assert_eq!(site.request("PATCH", "/v1/bearers/b0", r#"{"gbr_kbps": 512}"#).0, 200);
    assert_eq!(wait_until_active(&site, "b0")["tmgi"], "00000299f907");
    assert_eq!(
        [unicast_total_after(1, None), unicast_total_after(2, Some("00000299f907"))],
        [1, 1]
    );
}

/// The bearer is inactive when c0 is unmapped, so the handsets receive no Unmap. The BM-SC then restarts, and assigns
/// the same TMGI and port again.
#[test]
fn after_reactivation_a_stale_mapping_is_unmapped_before_its_subchannel_is_reused() {
    let site = Site::new();
    let one_subchannel = mb2c_bearer(0, "subchannel_ports = '40002-40003'");
    site.configure(&[MB2C_TABLE, &one_subchannel, &call(0, ""), &call(1, "")].concat());
    let listen =
        format!("listen --mb2c {} --bind {} --tmgi-lifetime 2", site.at(3868), site.at(6000));
    let first_bmsc = site.spawn("bmsc", &mut site.command(&listen));
    let _sidecar = site.start("");
    wait_until_active(&site, "b0");
    site.run_ok("ctl map c0");
    wait_for_bmsc(&site, "sip:g0@x  mapped");
    drop(first_bmsc);
    eventually("the TMGI expires", || site.get("/v1/status")["bearers"]["b0"]["active"] == false);
    for command in ["unmap c0", "map c1"] {
        site.run_ok(&format!("ctl {command}"));
    }
    let listen = format!("{listen} --out inner.pcap");
    let second_bmsc = site.spawn("bmsc", &mut site.command(&listen));
    wait_for_bmsc(&site, "sip:g1@x  mapped");
    second_bmsc.stop();
    let inner = pcap::read(&site.read("inner.pcap"));
    let message =
        |at: usize| (inner[at].1[28] & 0x1f, field(&inner[at].1[28..], GROUP_ID_FIELD).unwrap());
    // The first message has subtype 1, which is an Unmap, and names the group of c0.
    assert_eq!(message(0), (1, &b"sip:g0@x"[..]));
}

#[test]
fn check_and_convert_accept_an_mb2c_bearer_without_a_bmsc() {
    let site = Site::new();
    site.write("mb2u.toml", [MB2C_TABLE, &mb2c_bearer(0, ""), &mb2c_bearer(1, "")].concat());
    assert!(site.run_ok("check --config mb2u.toml").contains("TMGI             from the BM-SC"));
    let records = (0..5).map(|frame| {
        (20_000 * u64::from(frame), pcap::udp_packet(local(7004), local(5004), &rtp(7, frame)))
    });
    site.write("in.pcap", pcap::write(&records.collect::<Vec<_>>()));
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml");
    let mut handset = Decompressor::new(15).unwrap();
    let on_air = pcap::read(&site.read("out.pcap"));
    let on_air =
        on_air.iter().map(|(_, ip)| InnerPacket::read(&mut handset, 0, 0, &ip[28..]).unwrap());
    assert_eq!(
        media(&on_air.collect::<Vec<_>>()),
        Vec::from_iter((0..5).map(|frame| rtp(7, frame)))
    );
}

#[test]
fn invalid_mb2c_configuration_is_refused_with_a_remedy() {
    let with = |extra: &str| MB2C_TABLE.to_string() + &mb2c_bearer(0, "") + extra;
    for (text, expected) in [
        (with("tmgi = '000001'"), "tmgi: with `mb2c` the BM-SC supplies this"),
        (with("arp = 16"), "arp: 16 is out of range; write 1 to 15"),
        (with("system = 'mbs'"), "mb2c: 5G has no MB2-C"),
        (with("compression = 'bmsc'"), "MB2-C cannot ask for ROHC profile 0x0101"),
        (with("codec = \"AMR/8000\\r\\na=x\""), "codec: write a name and a clock rate"),
        (with("").replace("gbr_kbps = 256", ""), "gbr_kbps: this setting is required with `mb2c`"),
        (with("").replace("= 256", "= 4294968"), "write 1 to 4294967"),
        (with("").replace("[1]", "[]"), "service_areas: this setting is required"),
        (with("").replace("[1]", "[1, 1]"), "each once"),
        (
            with("").replace("'core'", "'cor'"),
            "no [mb2c] table named \"cor\"; did you mean \"core\"?",
        ),
        (with("").replace("mb2c = 'core'", ""), "tmgi: this setting is required"),
        (MB2C_TABLE.replace(":3868", ""), "mb2c.core.peer: write an address and a port"),
        (MB2C_TABLE.replace("as.example.org", "as;1"), "origin_host: write a domain name"),
        (MB2C_TABLE.to_string() + "watchdog_s = 5", "write 6 to 3600"),
        (
            MB2C_TABLE.to_string() + &MB2C_TABLE.replace("core", "edge"),
            "mb2c \"core\" uses the same origin_host with the same peer",
        ),
    ] {
        let refusal = mb2u::Config::from_toml(&text).err().unwrap().to_string();
        assert!(refusal.contains(expected), "{refusal}");
    }
}
