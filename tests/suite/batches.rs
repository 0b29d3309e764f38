//! Tests `PATCH` requests and batches of changes.

use crate::support::*;
use serde_json::{Value, json};

/// Returns a PUT request as an element of a batch.
fn put(path: &str, body: Value) -> Value {
    json!({ "method": "PUT", "path": format!("/v1/{path}"), "body": body })
}

fn request_without_body(method: &str, path: &str) -> Value {
    json!({ "method": method, "path": format!("/v1/{path}") })
}

/// Posts the requests as one batch, and returns the status code and the body of the response.
fn batch(site: &Site, requests: impl IntoIterator<Item = Value>) -> (u16, Value) {
    site.request("POST", "/v1/batch", &Value::from_iter(requests).to_string())
}

fn all_objects(site: &Site) -> [Value; 3] {
    ["keys", "bearers", "calls"].map(|kind| site.get(&format!("/v1/{kind}")))
}

#[test]
fn a_patch_changes_only_what_it_names() {
    let site = Site::new();
    site.configure(&bearer(0, ""));
    let _bmsc = site.bmsc(0);
    let sidecar = site.start("");
    site.put("/v1/calls/c0", &site.table_as_json(&call(0, "priority = 3\nunicast_dscp = 46")));
    for name in ["a", "b", "c"] {
        site.put(&format!("/v1/calls/c0/members/{name}"), &json!({ "media": site.at(8000) }));
    }
    site.run_ok("ctl map c0");
    let patch = |body: Value| site.request("PATCH", "/v1/calls/c0", &body.to_string());
    let mut expected = site.get("/v1/calls/c0");
    expected["priority"] = 9.into();
    expected["unicast_dscp"] = 0.into();
    assert_eq!(patch(json!({ "priority": 9, "unicast_dscp": null })), (200, expected.clone()));
    expected["members"]["a"]["listening"] = true.into();
    expected["members"].as_object_mut().unwrap().remove("b");
    assert_eq!(patch(json!({ "members": { "a": { "listening": true }, "b": null } })).1, expected);
    for (body, field) in [
        (json!({ "group": null }), json!("group")),
        (json!({ "priorty": 1 }), json!("priorty")),
        (json!({ "members": null }), json!("members")),
        (json!([]), json!(null)),
    ] {
        let (status, refusal) = patch(body);
        assert_eq!((status, &refusal["field"]), (400, &field));
    }
    assert_eq!(site.request("PATCH", "/v1/calls/c9", "{}").0, 404);
    assert_eq!(site.get("/v1/events/poll").as_array().unwrap().len(), 1);
    drop(sidecar);
    let _restarted = site.start("");
    assert_eq!(site.get("/v1/calls/c0"), expected);
}

#[test]
fn later_requests_in_a_batch_see_earlier_ones_and_all_survive_a_kill() {
    let site = Site::new();
    let mut bmsc = site.bmsc(0);
    let sidecar = site.start_simple("", "", "");
    let mut requests = vec![
        put("keys/new%20key", key_json(9)),
        request_without_body("DELETE", "calls/c0"),
        put("calls/c1", site.table_as_json(&call(0, "media_key = 'new key'"))),
        put("calls/c1/members/m", json!({ "media": site.at(8000) })),
        json!({ "method": "patch", "path": "/v1/calls/c1", "body": { "priority": 7 } }),
        request_without_body("POST", "calls/c1/map"),
    ];
    let call_on_shared_port = |n| {
        site.table_as_json(&call(n, &format!("listen = '127.0.0.1:5001'\nfrom = '192.0.2.1:{n}'")))
    };
    requests.extend((2..502).map(|n| put(&format!("calls/c{n}"), call_on_shared_port(n))));
    let (status, responses) = batch(&site, requests);
    let statuses =
        Vec::from_iter(responses.as_array().unwrap().iter().map(|response| &response["status"]));
    assert_eq!((status, statuses.len()), (200, 506));
    assert_eq!(statuses[..7], [201, 204, 201, 201, 200, 204, 201]);
    assert_eq!(responses[4]["body"], site.get("/v1/calls/c1"));
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(decrypt(9, &bmsc.next_media()), rtp(7, 0));
    let before = all_objects(&site);
    drop(sidecar);
    site.configure(&(keys(1..=4) + &bearer(0, "")));
    let _restarted = site.start("");
    assert_eq!(all_objects(&site), before);
}

#[test]
fn one_bad_request_rolls_back_the_whole_batch() {
    let site = Site::new();
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    let _occupied_port = site.socket(5009);
    let before = all_objects(&site);
    for (bad_request, status, field) in [
        (put("calls/c2", site.table_as_json(&call(2, "group = 'sip:g1@x'"))), 409, json!("group")),
        (put("calls/c9", site.table_as_json(&call(9, ""))), 409, json!("listen")),
        (put("calls/c1/members/m", json!({})), 400, json!("media")),
        (request_without_body("DELETE", "keys/k1"), 409, json!(null)),
        (request_without_body("POST", "calls/c0/map"), 404, json!(null)),
        (request_without_body("GET", "status"), 400, json!("path")),
        (request_without_body("POST", "batch"), 400, json!("path")),
        (json!({ "method": "PUT" }), 400, json!("path")),
    ] {
        let good_requests = [
            put("keys/k1", key_json(8)),
            request_without_body("DELETE", "calls/c0"),
            put("calls/c1", site.table_as_json(&call(1, "media_key = 'k1'"))),
            request_without_body("DELETE", "bearers/b0"),
        ];
        let (code, refusal) = batch(&site, good_requests.into_iter().chain([bad_request]));
        assert_eq!((code, &refusal["index"], &refusal["field"]), (status, &json!(4), &field));
        assert_eq!(all_objects(&site), before);
        // The port of the rolled-back call c1 is free.
        site.socket(5001);
    }
    // The records of which keys and ports are in use are unchanged too.
    assert_eq!(site.request("DELETE", "/v1/keys/k1", "").0, 409);
    assert_eq!(
        site.request("PUT", "/v1/calls/x", &site.table_as_json(&call(0, "")).to_string()).0,
        409
    );
    drop(sidecar);
    let _restarted = site.start("");
    assert_eq!(all_objects(&site), before);
}

#[test]
fn a_batch_can_swap_the_ports_of_two_calls_and_replace_a_key_in_use() {
    let site = Site::new();
    site.configure(
        &(keys([1]) + &bearer(0, "") + &call(0, "") + &call(1, "") + &call(2, "media_key = 'k1'")),
    );
    let mut bmsc = site.bmsc(0);
    let _sidecar = site.start("");
    let talker = site.socket(7004);
    let call_on_port =
        |n, port| site.table_as_json(&call(n, &format!("listen = '127.0.0.1:{port}'")));
    let swap = [
        request_without_body("DELETE", "calls/c0"),
        put("calls/c1", call_on_port(1, 5000)),
        put("calls/c0", call_on_port(0, 5001)),
    ];
    assert_eq!(batch(&site, swap.into_iter().chain([put("keys/k1", key_json(5))])).0, 200);
    talker.send_to(&rtp(7, 0), site.at(5002)).unwrap();
    assert_eq!(decrypt(5, &bmsc.next_media()), rtp(7, 0));
    for (frame, port) in [(1, 5000), (2, 5001), (3, 5001)] {
        talker.send_to(&rtp(7, frame), site.at(port)).unwrap();
    }
    site.status_after_packets(4);
    assert_eq!(
        [0, 1].map(|n| site.get(&format!("/v1/calls/c{n}/status"))["packets_in"].take()),
        [2, 1]
    );
    assert_eq!(site.request("PUT", "/v1/calls/x", &call_on_port(9, 5000).to_string()).0, 409);
}

#[test]
fn an_object_that_is_deleted_from_the_file_is_removed_even_if_the_api_has_patched_it() {
    let site = Site::new();
    let sidecar = site.start_simple("", "members.m.media = '127.0.0.1:8000'", "");
    assert_eq!(site.request("PATCH", "/v1/bearers/b0", r#"{"dscp": 46}"#).0, 200);
    assert_eq!(site.request("PATCH", "/v1/calls/c0", r#"{"members": {"m": {"ssrc": 1}}}"#).0, 200);
    sidecar.stop();
    site.configure("");
    let _sidecar = site.start("");
    assert_eq!((all_objects(&site), site.set_aside().len()), ([(); 3].map(|()| json!({})), 0));
}
