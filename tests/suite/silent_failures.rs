//! Checks that nothing fails silently: whatever mb2u accepts either works or is reported with a reason.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;

#[test]
fn packets_not_broadcast_are_counted_by_area_and_reason_even_if_a_member_got_them() {
    let site = Site::new();
    let bearers = bearer(0, "gbr_kbps = 40\nmtu = 300") + &bearer(1, "area = 'west'");
    let fields = "areas = ['west', 'default', 'east']\nmembers.console.media = '127.0.0.1:8000'";
    site.configure(&(bearers + &call(0, fields)));
    let _sidecar = site.start("--workers 2");
    let _bmscs = [site.bmsc(0), site.bmsc(1)];
    let talker = site.socket(7004);
    let console = site.socket(8000);
    for frame in 0..500 {
        let payload = vec![7; if frame < 3 { 400 } else { 200 }];
        talker.send_to(&rtp_with(7, frame, frame.into(), &payload), site.at(5000)).unwrap();
        receive(&console);
    }
    let bearer = || site.get("/v1/status")["bearers"]["b0"].take();
    let over_rate = || bearer()["refused"]["over_rate"].as_u64().unwrap_or(0);
    eventually("the area has processed every packet", || {
        bearer()["media_packets"] == 497 - over_rate()
    });
    assert!(over_rate() > 0);
    let status = site.get("/v1/calls/c0/status");
    let not_broadcast = status["conversations"].as_array().unwrap().iter();
    let not_broadcast: Vec<_> =
        not_broadcast.map(|entry| json!([entry["area"], entry["not_broadcast"]])).collect();
    let expected = json!([
        ["default", { "oversize": 3, "over_rate": over_rate() }],
        ["east", { "no_subchannel": 500 }],
        ["west", {}],
    ]);
    assert_eq!((&status["dropped"], json!(not_broadcast)), (&json!({}), expected));
    site.wait_for_log("run", r#"call="c0" area="default" reason="over_rate" packets="#);
    site.wait_for_log("run", r#"call="c0" area="default" reason="oversize" packets=3"#);
}

#[test]
fn new_key_material_under_the_same_id_or_mki_is_accepted_with_a_warning() {
    let site = Site::new();
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    // Sends a request that must succeed, and returns whether the response warns about the key's ID or MKI.
    let is_warned = |method: &str, path: &str, body: serde_json::Value| {
        let (head, _) = site.fetch(method, path, &body.to_string());
        assert!(head.starts_with("HTTP/1.0 20"), "{head}");
        head.contains("under the same ID or MKI")
    };
    let master_key = |material: u8, mki: u8| {
        let mut key = key_json(material);
        key["mki"] = key_json(mki)["mki"].take();
        key
    };
    let gmk = |material: &str, id: &str, user: &str| json!({ "key": material.repeat(16), "rand": "33".repeat(16), "id": id, "user": user });
    for (key, expects_warning) in [
        (master_key(10, 10), false),
        (master_key(10, 10), false),
        (master_key(11, 10), true),
        (master_key(12, 12), false),
        (gmk("11", "00000001", "sip:a@x"), false),
        (gmk("11", "00000001", "sip:b@x"), false),
        (gmk("22", "00000001", "sip:b@x"), true),
        (gmk("44", "00000002", "sip:b@x"), false),
    ] {
        assert_eq!(is_warned("PUT", "/v1/keys/new", key.clone()), expects_warning, "{key}");
    }
    assert!(!is_warned("PUT", "/v1/keys/twin", master_key(13, 1)));
    assert!(is_warned("PATCH", "/v1/calls/c0", json!({ "media_key": "twin" })));
    assert!(!is_warned("PATCH", "/v1/calls/c0", json!({ "media_key": "k2" })));

    let rekeyed = keys(1..=4).replace(&"03".repeat(16), &"77".repeat(16));
    site.configure(&(rekeyed + &bearer(0, "") + &call(0, "")));
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", r#"key "k3" has new material under the same ID or MKI"#);
    assert!(!site.text("run.log").contains("7777"));
}

#[test]
fn control_characters_in_a_name_reach_neither_the_metrics_nor_the_terminal() {
    let site = Site::new();
    site.configure("");
    let _sidecar = site.start(&format!("--metrics {}", site.at(9469)));
    let name = "a\u{1b}[2J\r\u{7f}\u{9b}\0b";
    let path: String = name.bytes().map(|octet| format!("%{octet:02x}")).collect();
    let mut with_area = site.table_as_json(&bearer(0, ""));
    with_area["area"] = json!(name);
    site.put(&format!("/v1/bearers/{path}"), &with_area);
    let metrics = crate::api::scrape(&site, "/metrics").split_once("# HELP").unwrap().1.to_owned();
    assert!(metrics.contains(r#"bearer="a\\u001b[2J\\u000d\\u007f\\u009b\\u0000b""#), "{metrics}");
    let listing = site.run_ok("ctl get bearers");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&listing).unwrap()[name]["area"], name);
    for text in [
        metrics,
        listing,
        site.run_ok("ctl status"),
        site.run_ok("ctl status --json"),
        site.text("run.log"),
    ] {
        assert!(
            !text.contains(|character: char| character.is_control() && character != '\n'),
            "{text}"
        );
    }
}
