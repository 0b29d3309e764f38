//! Tests the control API, `mb2u ctl` and the metrics endpoint.

use crate::support::*;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;

/// Opens a stream of server-sent events, and yields the `data` of each event.
pub fn open_event_stream(
    site: &Site,
    path: &str,
    headers: &str,
) -> impl Iterator<Item = Value> + use<> {
    let mut lines = BufReader::new(site.send_request("GET", path, headers, "").unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(lines.next().unwrap().contains("200"));
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

/// Sends a GET request to the metrics port, and returns the whole HTTP response.
pub fn scrape(site: &Site, path: &str) -> String {
    let mut stream = std::net::TcpStream::connect(site.at(9469)).unwrap();
    let mut response = String::new();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn objects_are_created_read_replaced_and_removed() {
    let site = Site::new();
    site.configure("");
    let _sidecar = site.start("");
    let mode = |name| site.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["state", "state/api", "state/state.redb"].map(mode), [0o700, 0o600, 0o600]);
    let objects = [
        ("/v1/keys/k1", key_json(1)),
        ("/v1/bearers/b0", site.table_as_json(&bearer(0, "control_key = 'k1'"))),
        ("/v1/calls/c0", site.table_as_json(&call(0, ""))),
        ("/v1/calls/c0/members/m", json!({ "media": site.at(8000) })),
    ];
    for (path, body) in &objects {
        let created = site.request("PUT", path, &body.to_string());
        let again = site.request("PUT", path, &body.to_string());
        assert_eq!(
            (created.0, again.0, &created.1, &again.1),
            (201, 200, &site.get(path), &site.get(path))
        );
    }
    assert_eq!(
        (
            site.get("/v1/bearers")["b0"]["join_ms"].as_u64(),
            site.get("/v1/keys/k1").get("master_key")
        ),
        (Some(300), None)
    );
    // The API accepts its own representation of each object, except a key, in a PUT.
    for (path, _) in &objects[1..] {
        site.put(path, &site.get(path));
    }
    for (path, _) in objects.iter().rev() {
        assert_eq!(
            ["DELETE", "DELETE", "GET"].map(|method| site.request(method, path, "").0),
            [204, 404, 404]
        );
    }
    // The call's port is free again.
    site.socket(5000);
}

#[test]
fn a_refused_request_names_the_field_and_changes_nothing() {
    let site = Site::new();
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    let _occupied_port = site.socket(5009);
    let all_objects = || ["keys", "bearers", "calls"].map(|kind| site.get(&format!("/v1/{kind}")));
    let before = all_objects();
    for (path, body, status, field) in [
        ("calls/c0", site.table_as_json(&call(0, "media_key = 'k9'")), 400, "media_key"),
        ("calls/c0", site.table_as_json(&call(0, "listen = '127.0.0.1:5009'")), 409, "listen"),
        ("calls/c0", site.table_as_json(&call(0, "listen = '192.0.2.1:5000'")), 400, "from"),
        ("calls/c1", site.table_as_json(&call(1, "group = 'sip:g0@x'")), 409, "group"),
        (
            "calls/c0/members/m",
            json!({ "media": site.at(8000), "floor_key": "k9" }),
            400,
            "floor_key",
        ),
        ("bearers/b0", site.table_as_json(&bearer(0, "maxcid = 3")), 400, "maxcid"),
        ("bearers/b0", site.table_as_json(&bearer(0, "max_cid = 20000")), 400, "max_cid"),
        ("keys/k1", json!({ "master_key": "00" }), 400, "master_key"),
    ] {
        let response = site.request("PUT", &format!("/v1/{path}"), &body.to_string());
        assert_eq!(
            (response.0, response.1["field"].as_str()),
            (status, Some(field)),
            "{response:?}"
        );
    }
    let huge = " ".repeat(2 << 20);
    let deep = "[".repeat(100_000);
    for (method, path, body, status) in [
        ("PUT", "calls/c0", "{", 400),
        ("PUT", "calls/c0", "[]", 400),
        ("PUT", "calls/c0", &deep, 400),
        ("PUT", "calls/c0", &huge, 413),
        ("DELETE", "keys/k1", "", 409),
        ("POST", "calls/c9/map", "", 404),
        ("POST", "status", "", 405),
        ("GET", "calls/%ff", "", 400),
    ] {
        let response = site.request(method, &format!("/v1/{path}"), body);
        assert_eq!(response.0, status, "{path}: {response:?}");
        assert!(response.1["error"].is_string(), "{path}: {response:?}");
    }
    assert_eq!(all_objects(), before);
    drop(sidecar);
    let _restarted = site.start("");
    assert_eq!(all_objects(), before);
}

#[test]
fn events_are_numbered_and_an_event_stream_can_resume_after_a_given_id() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let _sidecar = site.start_simple("", "", "");
    let live = open_event_stream(&site, "/v1/events", "");
    for command in ["map c0", "unicast c0", "map c0", "unmap c0"] {
        site.run_ok(&format!("ctl {command}"));
    }
    let live: Vec<_> = live.take(4).collect();
    assert_eq!(
        live[1],
        json!({ "id": 2, "time": live[1]["time"].as_str().unwrap(), "event": "unmapped", "call": "c0", "area": "default", "bearer": "b0", "media": "239.10.0.2:40002", "reason": "unicast" })
    );
    assert_eq!(
        open_event_stream(&site, "/v1/events", "Last-Event-ID: 2\r\n").take(2).collect::<Vec<_>>(),
        live[2..]
    );
    assert_eq!(
        open_event_stream(&site, "/v1/events?since=0", "").take(4).collect::<Vec<_>>(),
        live
    );
}

#[test]
fn a_replaced_key_applies_from_the_next_packet() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "media_key = 'k1'", "");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    for (frame, key_number) in (0..).zip([1, 7, 8, 1]) {
        site.put("/v1/keys/k1", &key_json(key_number));
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        assert_eq!(decrypt(key_number, &bmsc.next_media()), rtp(7, frame));
    }
}

#[test]
fn every_operation_in_the_openapi_document_exists_and_every_schema_resolves() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "", "");
    let document = site.get("/v1/openapi.json");
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some());
    }
    let paths = document["paths"].as_object().unwrap();
    for (path, methods) in paths.iter().filter(|(path, _)| !path.ends_with("events")) {
        for method in methods.as_object().unwrap().keys() {
            let response = site.request(&method.to_uppercase(), &path.replace(['{', '}'], ""), "");
            assert!(
                !response.1["error"].as_str().unwrap_or("").contains("no such operation"),
                "{method} {path}"
            );
        }
    }
    assert_eq!(
        (
            paths.len(),
            &document["components"]["schemas"]["Bearer"]["properties"]["max_cid"]["default"]
        ),
        (27, &json!(15))
    );
}

#[test]
fn the_api_and_the_check_command_return_the_same_announcement_and_bmsc_flows() {
    let site = Site::new();
    let _sidecar = site.start_simple("compression = 'bmsc'\nmax_cid = 40\ngbr_kbps = 256", "", "");
    let announced = site.get("/v1/bearers/b0/announcement");
    assert_eq!(
        serde_json::from_str::<Value>(&site.run_ok("check --config mb2u.toml --json")).unwrap()["b0"],
        announced
    );
    let flows = announced["bmsc_flows"].as_array().unwrap().iter().map(|flows| {
        ["first_port", "last_port", "profile"].map(|name| flows[name].as_u64().unwrap())
    });
    assert_eq!(
        flows.collect::<Vec<_>>(),
        [[40002, 40998, 0x0101], [40003, 40999, 0], [40000, 40000, 0]]
    );
    assert_eq!([&announced["max_cid"], &announced["capacity"]["conversations"]], [40, 6]);
}

#[test]
fn a_tap_streams_the_bearers_datagrams_as_a_capture() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "", "--map-repeat-ms 60000");
    let bmsc = site.socket(6000);
    let talker = site.socket(7004);
    let _tap = site.spawn("tap", &mut site.command("ctl tap b0"));
    // A pcap file header has 24 octets. Each record adds 44 octets of record, IP and UDP headers to its payload.
    eventually("the tap opens", || site.read("tap.out").len() == 24);
    for frame in 0..5 {
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
    }
    let broadcast = [(); 6].map(|()| receive(&bmsc));
    eventually("the tap has every datagram", || {
        site.read("tap.out").len()
            == 24 + broadcast.iter().map(|payload| 44 + payload.len()).sum::<usize>()
    });
    assert_eq!(
        pcap::read(&site.read("tap.out")).iter().map(|record| &record.1[28..]).collect::<Vec<_>>(),
        broadcast
    );
}

#[test]
fn metrics_count_the_traffic_and_the_number_of_series_does_not_grow_with_calls() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let _sidecar =
        site.start_simple("gbr_kbps = 8000", "", &format!("--metrics {}", site.at(9469)));
    let line_count = scrape(&site, "/metrics").lines().count();
    let talker = site.socket(7004);
    for n in 0..20 {
        site.put(&format!("/v1/calls/c{n}"), &site.table_as_json(&call(n, "")));
        for _ in 0..2 {
            talker.send_to(&rtp(7, 0), site.at(5000 + n)).unwrap();
        }
    }
    site.status_after_packets(40);
    let metrics = scrape(&site, "/metrics");
    assert_eq!(metrics.lines().count(), line_count);
    for line in [
        "mb2u_packets_in_total 40",
        "mb2u_packets_dropped_total{reason=\"duplicate\"} 20",
        "mb2u_bearer_conversations{bearer=\"b0\"} 20.0",
        "mb2u_bearer_cids_in_use{bearer=\"b0\"} 15.0",
        "mb2u_bearer_header_before_bytes_total{bearer=\"b0\"} 800",
        "mb2u_bearer_budget_bytes_per_second{bearer=\"b0\"} 1000000.0",
        "mb2u_latency_seconds_bucket{le=\"+Inf\"} 40",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} in {metrics}");
    }
    assert_eq!(
        ["/live", "/ready", "/v1/status"].map(|path| scrape(&site, path)[9..12].to_string()),
        ["200", "200", "404"]
    );
    let table = site.run_ok("ctl status");
    assert!(table.contains("40 packets in, 20 forwarded, dropped: 20 duplicate"), "{table}");
    assert!(table.contains("sip:g19@x"), "{table}");
}

#[test]
fn names_with_quotes_newlines_and_markup_are_escaped() {
    let site = Site::new();
    let name = "a\"b\n<script>x</script>\x1b/ %";
    let ctl =
        |arguments: &str, last: &[&str]| run_to_completion(site.command(arguments).args(last));
    for format in ["text", "json"] {
        site.configure("");
        let sidecar = site.start(&format!("--log-format {format} --metrics {}", site.at(9469)));
        let mut body = site.table_as_json(&call(0, ""));
        body["group"] = name.into();
        site.write("call.json", body.to_string());
        site.write("bearer.json", site.table_as_json(&bearer(0, "")).to_string());
        let mut live = open_event_stream(&site, "/v1/events", "");
        assert_eq!(
            [
                ctl("ctl put bearers", &[name, "bearer.json"]).code,
                ctl("ctl put calls", &[name, "call.json"]).code,
                ctl("ctl map", &[name]).code
            ],
            [0; 3]
        );
        assert_eq!(live.next().unwrap()["call"], name);
        let metrics = scrape(&site, "/metrics");
        let table = site.run_ok("ctl status");
        assert!(metrics.contains(r#"bearer="a\"b\n<script>"#));
        assert!(!table.contains(['\x1b']));
        assert!(!table.contains("\n<script>"));
        sidecar.stop();
        let log = site.text("run.log");
        assert!(log.contains("script"));
        assert!(!log.contains('\x1b'));
        assert!(
            log.lines().all(|line| if format == "json" {
                serde_json::from_str::<Value>(line).is_ok()
            } else {
                line.starts_with("20")
            }),
            "{log}"
        );
    }
}

#[test]
fn a_call_has_its_own_counters_and_keeps_them_when_it_is_patched() {
    let site = Site::new();
    let areas = bearer(0, "area = 'a'") + &bearer(1, "area = 'b'");
    site.configure(&(areas + &call(0, "areas = ['b', 'a']") + &call(1, "areas = ['a']")));
    let _bmscs = [0, 1].map(|n| site.bmsc(n));
    let _sidecar = site.start("--workers 2");
    let talker = site.socket(7004);
    for (port, datagram) in
        [(5000, rtp(7, 0)), (5000, rtp(7, 0)), (5000, vec![0x80; 5]), (5001, rtp(8, 0))]
    {
        talker.send_to(&datagram, site.at(port)).unwrap();
    }
    site.status_after_packets(4);
    site.request("PATCH", "/v1/calls/c0", r#"{"priority": 1}"#);
    let mut status: Value = serde_json::from_str(&site.run_ok("ctl status c0")).unwrap();
    let conversations = status["conversations"].take();
    assert_eq!([0, 1].map(|at| &conversations[at]["bearer"]), ["b0", "b1"]);
    let dropped = json!({ "duplicate": 1, "malformed": 1 });
    assert_eq!(
        status,
        json!({ "packets_in": 3, "packets_forwarded": 1, "unicast_shed": 0, "dropped": dropped, "conversations": null })
    );
    assert_eq!(site.get("/v1/calls/c1/status")["packets_in"], 1);
    assert_eq!(site.request("GET", "/v1/calls/c9/status", "").0, 404);
    assert!(
        site.run_ok("ctl status")
            .lines()
            .any(|line| line.starts_with("c0") && line.ends_with(" 1"))
    );
}

#[test]
fn polling_returns_the_same_events_as_the_stream_and_can_wait_for_one() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let sidecar = site.start_simple("", "", "");
    assert_eq!(site.get("/v1/events/poll?since=0&wait_ms=1"), json!([]));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| site.get("/v1/events/poll?since=0&wait_ms=60000"));
        site.run_ok("ctl map c0");
        assert_eq!(waiting.join().unwrap()[0]["event"], "mapped");
    });
    site.run_ok("ctl unmap c0");
    let streamed = Value::from_iter(open_event_stream(&site, "/v1/events?since=0", "").take(2));
    assert_eq!(site.get("/v1/events/poll"), streamed);
    assert_eq!(site.get("/v1/events/poll?since=1"), json!([streamed[1]]));
    assert_eq!(site.request("GET", "/v1/events/poll?wait_ms=soon", "").1["field"], "wait_ms");
    sidecar.stop();
    let _restarted = site.start("");
    assert_eq!(site.get("/v1/events/poll?since=2")[0]["event"], "gap");
}

#[test]
fn likely_mistakes_are_accepted_with_a_warning() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "areas = ['default', 'nort']", "");
    site.wait_for_log("run", "no bearer serves area \"nort\"");
    let (head, _) = site.fetch("POST", "/v1/calls/c0/unicast?hodl=secret", "");
    let warning =
        "warning: 299 mb2u \"the query parameter 'hodl' is ignored: this route takes only hold\"";
    assert!(head.contains(" 204 "), "{head}");
    assert!(head.contains(warning), "{head}");
    site.wait_for_log("run", "\"hodl\" is ignored");
    assert!(!site.text("run.log").contains("secret"));
    assert!(!site.fetch("POST", "/v1/calls/c0/unicast?hold=true", "").0.contains("warning"));
    for (areas, is_warned) in [("['sout']", true), ("['default']", false), ("[]", false)] {
        site.write(
            "call.json",
            site.table_as_json(&call(1, &format!("areas = {areas}"))).to_string(),
        );
        let ran = site.run("ctl put calls c1 call.json");
        assert_eq!((ran.code, ran.err.contains("no bearer serves area")), (0, is_warned));
    }
    for (socket, is_warned) in
        [("127.0.0.1:9470", true), ("http://host/api", true), ("run/a:1", false)]
    {
        let ran = site.run(&format!("check --config mb2u.toml --control-socket {socket}"));
        assert_eq!((ran.code, ran.err.contains("looks like an address")), (0, is_warned));
    }
}
