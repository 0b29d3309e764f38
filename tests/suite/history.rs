//! The history of the running program: what it records, what survives, and how it is read.

use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

fn list(site: &Site, query: &str) -> Vec<Value> {
    let (code, answer) = site.request("GET", &format!("/v1/history/{query}"), "");
    assert_eq!(code, 200, "{answer}");
    answer.as_array().unwrap().clone()
}

/// Sends a Floor Taken and some speech to call `c0`, and waits until the history has `total` packets.
fn talk(site: &Site, server: &UdpSocket, taken: Option<Vec<u8>>, frames: std::ops::Range<u32>) {
    let total = u64::from(frames.end);
    for packet in taken.into_iter().chain(frames.map(|frame| rtp(1, frame))) {
        server.send_to(&packet, site.at(5000)).unwrap();
    }
    let recorded = || {
        list(site, "bursts?call=c0")
            .iter()
            .map(|burst| burst["packets_in"].as_u64().unwrap())
            .sum::<u64>()
    };
    eventually("the speech is recorded", || recorded() == total);
}

/// Returns all bytes of the history's files, as text.
fn raw_history(site: &Site) -> String {
    let files = ["", "-wal"]
        .map(|suffix| std::fs::read(site.path(&format!("state/history.sqlite{suffix}"))));
    String::from_utf8_lossy(&files.map(Result::unwrap_or_default).concat()).into()
}

#[test]
fn a_burst_in_progress_survives_a_take_over_and_a_kill() {
    let site = Site::new();
    let (_bmsc, server) = (site.bmsc(0), site.socket(7000));
    let mut sidecar = site.start_simple("", &format!("media_key = 'k1'\n{}", listeners(2, "")), "");
    talk(&site, &server, Some(with_floor_indicator(floor(TAKEN, 1), EMERGENCY)), 0..20);
    let mut burst = list(&site, "bursts?call=c0&area=default&from=&to=").remove(0);
    for varying in ["cursor", "start", "end", "longest_pause_ms"] {
        assert!(burst.as_object_mut().unwrap().remove(varying).is_some());
    }
    let expected = json!({
        "call": "c0", "group": "sip:g0@x", "area": "default", "bearer": "b0", "in_progress": true,
        "talker": "sip:001@ex", "ssrc": 1, "urgency": "emergency", "key_fingerprint": site.get("/v1/keys/k1")["fingerprint"],
        "listeners": 2, "packets_in": 20, "packets_broadcast": 20, "packets_unicast": 0, "not_broadcast": {},
        "unicast_shed": 0, "unicast_reason": null,
    });
    assert_eq!(burst, expected);

    // These packets have not been reported yet when the old process ends.
    for frame in 20..25 {
        server.send_to(&rtp(1, frame), site.at(5000)).unwrap();
    }
    let events_before = site.get("/v1/events/poll");
    site.take_over(&mut sidecar, "");
    assert_eq!(site.get("/v1/events/poll"), events_before);
    talk(&site, &server, None, 25..40);
    drop(sidecar);
    let _sidecar = site.start("");
    let summary =
        |burst: &Value| json!([burst["talker"], burst["packets_in"], burst["in_progress"]]);
    let bursts = Value::from_iter(list(&site, "bursts?call=c0").iter().map(summary));
    assert_eq!(bursts, json!([["sip:001@ex", 25, false], ["sip:001@ex", 15, false]]));
    let timeline = || site.run_ok("ctl history c0");
    eventually("the third start is recorded", || timeline().matches(" started.").count() == 2);
    let text = timeline();
    assert!(text.contains("took over") && text.matches("killed or crashed").count() == 1, "{text}");
    assert_eq!(
        site.path("state/history.sqlite").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[test]
fn every_change_is_recorded_with_its_origin_and_without_key_material() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    site.put("/v1/keys/k9", &key_json(9));
    site.put("/v1/calls/c1", &site.table_as_json(&call(1, "")));
    site.request("PATCH", "/v1/calls/c1", r#"{"priority": 5}"#);
    assert_eq!(site.request("PATCH", "/v1/calls/c1", r#"{"priority": 500}"#).0, 400);
    site.put("/v1/calls/c1/members/ue", &json!({ "media": "192.0.2.50:8000" }));
    site.run_ok("ctl unicast c1 --hold");
    let batch = json!([{ "method": "DELETE", "path": "/v1/calls/c1/members/ue" }, { "method": "DELETE", "path": "/v1/keys/k9" }]);
    assert_eq!(site.request("POST", "/v1/batch", &batch.to_string()).0, 200);
    site.run_ok("ctl delete calls c1");
    site.configure(&(keys(1..=4) + &bearer(0, "gbr_kbps = 500") + &call(0, "media_key = 'k2'")));
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    site.configure("nonsense");
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "reload refused");
    sidecar.stop();
    site.configure("");
    let _sidecar = site.start("");

    let events = list(&site, "events");
    let describe = |event: &Value| {
        let fields = ["origin", "event", "key", "bearer", "call", "member", "reason"];
        Vec::from_iter(fields.iter().filter_map(|field| event[field].as_str())).join(" ")
    };
    let changes =
        Vec::from_iter(events.iter().filter(|event| event["origin"].is_string()).map(describe));
    let expected = [
        "api created k9",
        "api created c1",
        "api changed c1",
        "api created c1 ue",
        "api command c1 hold",
        "api removed c1 ue",
        "api removed k9",
        "api removed c1",
        "reload changed b0",
        "reload changed c0",
        "reload key_changed k2 c0",
    ];
    assert_eq!(changes, expected);
    let details = Vec::from_iter(events.iter().filter_map(|event| event["detail"].as_str()));
    for detail in
        ["priority from 0 to 5", "gbr_kbps from none to 500", "media_key from \"k1\" to \"k2\""]
    {
        assert!(details.contains(&detail), "{details:?}");
    }
    for kind in ["started", "reloaded", "reload_refused", "stopped"] {
        assert!(events.iter().any(|event| event["event"] == kind), "{kind}");
    }
    let raw = raw_history(&site);
    for secret in
        [1, 2, 9].map(key_json).iter().flat_map(|key| [&key["master_key"], &key["master_salt"]])
    {
        assert!(!raw.contains(secret.as_str().unwrap()));
    }
    // A call's list has the events of the call and of the sidecar, and none of another call's.
    let of_call = list(&site, "events?call=c1");
    assert!(of_call.iter().all(|event| event["call"] == "c1" || event["origin"].is_null()));
    assert_eq!(of_call.iter().filter(|event| event["origin"] == "api").count(), 6);
    let first = list(&site, "events?limit=2");
    let rest =
        list(&site, &format!("events?limit=3&after={}", first[1]["cursor"].as_str().unwrap()));
    assert_eq!([first, rest].concat(), events[..5]);
}

#[test]
fn new_kinds_of_event_reach_only_clients_that_ask_and_every_event_has_a_time() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let _sidecar = site.start_simple("", "from = '192.0.2.77'", "");
    let stranger = site.socket(7000);
    for frame in 0..50 {
        stranger.send_to(&rtp(1, frame), site.at(5000)).unwrap();
    }
    site.status_after_packets(50);
    // A client may read a key, add new material, and put it back.
    let mut key = site.get("/v1/keys/k1");
    let old_fingerprint = key["fingerprint"].clone();
    json_patch::merge(&mut key, &key_json(5));
    let (code, answer) = site.request("PUT", "/v1/keys/k1", &key.to_string());
    assert_eq!((code, &answer), (200, &site.get("/v1/keys")["k1"]));
    site.put("/v1/keys/k2", &key_json(2));
    site.run_ok("ctl map c0");

    let kinds = |events: &Value| {
        Value::from_iter(events.as_array().unwrap().iter().map(|event| event["event"].clone()))
    };
    eventually("the last event arrives", || {
        kinds(&site.get("/v1/events/poll")) == json!(["mapped"])
    });
    let all = site.get("/v1/events/poll?all=true");
    assert_eq!(kinds(&all), json!(["unknown_sender", "key_replaced", "mapped"]));
    assert_eq!(
        [&all[1]["previous_fingerprint"], &all[1]["fingerprint"]],
        [&old_fingerprint, &answer["fingerprint"]]
    );
    for event in all.as_array().unwrap() {
        let time = event["time"].as_str().unwrap();
        let age = jiff::Timestamp::now().duration_since(time.parse().unwrap());
        assert!(
            time.len() == 24 && time.ends_with('Z') && (0..60).contains(&age.as_secs()),
            "{time}"
        );
    }
    site.wait_for_log(
        "run",
        &format!("source={} listen={} calls=[\"c0\"]", site.at(7000), site.at(5000)),
    );
}

#[test]
fn user_ids_can_be_left_out_and_the_history_can_be_moved_or_turned_off() {
    let site = Site::new();
    let (_bmsc, server) = (site.bmsc(0), site.socket(7000));
    let objects = bearer(0, "") + &call(0, "");
    site.configure(&format!("history.keep_days = 0\n{objects}"));
    let sidecar = site.start("");
    let refusal = site.run("ctl history c0");
    assert!(
        refusal.code == 1 && refusal.err.contains("`keep_days` in [history] is 0"),
        "{}",
        refusal.err
    );
    assert_eq!(site.get("/v1/status")["history"]["enabled"], false);
    sidecar.stop();
    assert!(!site.path("state/history.sqlite").exists());

    site.configure(&format!("history.user_ids = false\n{objects}"));
    let sidecar = site.start("");
    site.put(
        "/v1/calls/c0/members/constable-smith",
        &json!({ "media": "192.0.2.50:8000", "user": "sip:smith@x" }),
    );
    site.run_ok("ctl user sip:smith@x --delete");
    talk(&site, &server, Some(floor(TAKEN, 1)), 0..5);
    assert!(site.run_ok("ctl history c0").contains("A member was created"));
    sidecar.stop();
    let raw = raw_history(&site);
    assert!(raw.contains("sip:g0@x") && !raw.contains("sip:001") && !raw.contains("smith"));

    site.configure(&format!(
        "history.file = '{}'\n{objects}",
        site.path("missing/calls.db").display()
    ));
    let _sidecar = site.start("");
    site.wait_for_log("run", "cannot write the history");
    assert!(site.run_ok("ctl status").contains("missing/calls.db: No such file or directory"));
    std::fs::create_dir(site.path("missing")).unwrap();
    talk(&site, &server, None, 0..5);
    assert!(site.path("missing/calls.db").exists());
}

#[test]
fn ctl_history_shows_local_time_and_keeps_a_talkers_id_harmless() {
    let site = Site::new();
    let (_bmsc, server) = (site.bmsc(0), site.socket(7000));
    let _sidecar = site.start_simple("", "", "");
    let header =
        [&[0x80 | TAKEN, RTCP_APP, 0, 2], &SERVER_SSRC.to_be_bytes()[..], b"MCPT"].concat();
    talk(&site, &server, Some(with_field(header, 4, b"=cmd|'x';+1\x1b[2J\n")), 0..5);
    let start: jiff::Timestamp =
        list(&site, "bursts")[0]["start"].as_str().unwrap().parse().unwrap();
    let local = (start + jiff::SignedDuration::from_mins(330)).strftime("%T%.3f").to_string();
    let in_india = |arguments: &str| {
        let ran = run_to_completion(
            site.command(&format!("ctl history c0 {arguments}")).env("TZ", "IST-5:30"),
        );
        assert_eq!(ran.code, 0, "{}", ran.err);
        ran.out
    };
    let text = in_india(&format!("--from {}", &local[..5]));
    assert!(
        text.contains(&format!(
            "{local}  burst  default  =cmd|'x';+1\\u{{1b}}[2J\\n has been talking"
        )),
        "{text}"
    );
    let csv = in_india("--from -15m --csv");
    let row = csv.lines().find(|row| row.contains(",burst,")).unwrap();
    assert!(
        row.contains(&format!("{local}+05:30,"))
            && row.contains(",b0,'=cmd|'x';'+1\\u{1b}[2J\\n,1,normal,"),
        "{row}"
    );
    let json: Value = serde_json::from_str(&in_india("--json --area default")).unwrap();
    assert!(
        json["entries"].as_array().unwrap().iter().any(|entry| entry["burst"]["packets_in"] == 5)
    );
    assert!(!in_india("--problems").contains("talking"));
    assert!(site.run_ok("ctl history c7").contains("No call has this name now."));
    assert_eq!(site.run("ctl history c0 --from noon").code, 2);
    for (query, field) in [
        ("from=noon", "from"),
        ("limit=0", "limit"),
        ("after=x", "after"),
        ("from=2027-01-02T00:00:00Z&to=2027-01-01T00:00:00+01:00", "to"),
    ] {
        let (code, answer) = site.request("GET", &format!("/v1/history/bursts?{query}"), "");
        assert_eq!((code, answer["field"].as_str()), (400, Some(field)), "{answer}");
    }
}

#[test]
fn ctl_status_filters_the_conversations_of_every_worker() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    // There are more conversations than a worker describes at once.
    let quiet =
        (10..600).map(|n| call(n, &format!("listen = '127.0.0.1:5010'\nfrom = '192.0.2.1:{n}'")));
    let calls = call(0, "urgency = 'emergency'")
        + &call(1, "areas = ['west']")
        + &call(2, "group = 'sip:Rail@x'");
    site.configure(&(bearer(0, "mtu = 200") + &String::from_iter(quiet) + &calls));
    let _sidecar = site.start("--workers 2");
    for name in ["c0", "c1", "c2", "c599"] {
        site.run_ok(&format!("ctl map {name}"));
    }
    site.socket(7000).send_to(&rtp_with(1, 1, 1, &[0; 500]), site.at(5002)).unwrap();
    site.status_after_packets(1);
    for (flags, expected) in [
        ("", "c0 c1 c2 c599"),
        ("--show emergency", "c0"),
        ("--show unicast", "c1"),
        ("--show losses", "c2"),
        ("--show broadcast --search C5", "c599"),
        ("--area west", "c1"),
        ("--search sip:rail@", "c2"),
    ] {
        let status: Value =
            serde_json::from_str(&site.run_ok(&format!("ctl status --json {flags}"))).unwrap();
        let calls = status["conversations"]
            .as_array()
            .unwrap()
            .iter()
            .map(|found| found["call"].as_str().unwrap());
        assert_eq!(Vec::from_iter(calls).join(" "), expected, "{flags}");
    }
    let text = site.run_ok("ctl status --show unicast");
    assert!(text.contains("sip:g1@x") && !text.contains("sip:g0@x"), "{text}");
    assert_eq!(site.get("/v1/calls/c1/status")["conversations"][0]["unicast_reason"], "no_bearer");
    assert_eq!(site.request("GET", "/v1/status?show=loud", "").0, 400);
}

#[test]
fn the_console_gives_the_number_of_unreachable_bearers_in_one_line() {
    let site = Site::new();
    let area = |n| format!("area = 'a{n}'");
    let bearers: String = (0..5).map(|n| bearer(n, &area(n))).collect();
    site.configure(&(bearers + &call(0, "areas = ['a0', 'a1', 'a2', 'a3', 'a4']")));
    let _sidecar = site.start("");
    site.run_ok("ctl map c0");
    let mut problems = Value::Null;
    eventually("all five bearers are unreachable", || {
        problems = site.get("/console/overview")["problems"].take();
        let first = problems[0]["text"].as_str().unwrap_or_default();
        first
            .starts_with("5 bearers have an unreachable BM-SC. For example: The BM-SC of bearer b0")
    });
    assert!(!problems[1].to_string().contains("BM-SC"), "{problems}");
}
