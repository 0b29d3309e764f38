//! Tests which API requests keep the status that a handset gave in its listening report, and which replace it.

use crate::reports::{WITH_SESSION, listening_report};
use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const CALL: &str = "/v1/calls/c0";
const TMGI: &str = "00000099f907";

/// Posts a listening report for a member of the call.
fn post_listening_report(site: &Site, member: &str, status: &str) {
    let body = listening_report(status, WITH_SESSION, None, TMGI);
    assert_eq!(site.request("POST", &format!("{CALL}/members/{member}/report"), &body).0, 200);
}

fn patch(site: &Site, patch: &Value) {
    let (status, answer) = site.request("PATCH", CALL, &patch.to_string());
    assert_eq!(status, 200, "{answer}");
}

fn who_listens(site: &Site) -> Vec<String> {
    let call = site.get(CALL);
    let members = call["members"].as_object().unwrap().iter();
    members
        .filter(|(_, member)| member["listening"] == true)
        .map(|(name, _)| name.clone())
        .collect()
}

/// Starts a sidecar with a call in which the server says that member `a` is on unicast, and that `b` and `c` are
/// listening. Listening reports from `a` and `b` then say the opposite. Returns the sidecar and the call's API body.
fn start_with_reports(site: &Site) -> (Process, Value) {
    site.configure(&bearer(0, ""));
    let sidecar = site.start("");
    let mut call = site.table_as_json(&call(0, ""));
    call["members"] = json!({
        "a": { "media": site.at(8000) },
        "b": { "media": site.at(8001), "listening": true, "area": "default" },
        "c": { "media": site.at(8002), "listening": true },
    });
    site.put(CALL, &call);
    post_listening_report(site, "a", "listening");
    post_listening_report(site, "b", "not-listening");
    (sidecar, call)
}

#[test]
fn a_repeated_request_keeps_the_listening_reports_even_across_a_kill() {
    let site = Site::new();
    let (mut sidecar, call) = start_with_reports(&site);
    let reported = site.get(CALL);
    assert_eq!(who_listens(&site), ["a", "c"]);
    let requests = [
        ("PUT", CALL.to_owned(), call.clone()),
        ("PUT", format!("{CALL}/members/a"), call["members"]["a"].clone()),
        ("PUT", format!("{CALL}/members/b"), call["members"]["b"].clone()),
        ("PATCH", CALL.to_owned(), call.clone()),
        ("PATCH", CALL.to_owned(), json!({ "priority": 0 })),
        ("POST", "/v1/batch".into(), json!([{ "method": "PUT", "path": CALL, "body": call }])),
        ("PUT", CALL.to_owned(), call.clone()),
    ];
    for (method, path, body) in requests {
        let (status, answer) = site.request(method, &path, &body.to_string());
        assert_eq!((status, site.get(CALL)), (200, reported.clone()), "{method} {path}: {answer}");
        drop(sidecar);
        sidecar = site.start("");
        assert_eq!(site.get(CALL), reported, "{method} {path}");
    }
}

#[test]
fn a_request_that_changes_a_member_replaces_only_that_members_listening_report() {
    let site = Site::new();
    let (_sidecar, mut call) = start_with_reports(&site);
    call["priority"] = json!(3);
    call["members"]["b"]["media"] = json!(site.at(8011));
    site.put(CALL, &call);
    assert_eq!(who_listens(&site), ["a", "b", "c"]);
    // A PATCH that does not mention `listening` keeps the member's listening status.
    patch(&site, &json!({ "members": { "a": { "media": site.at(8010) } } }));
    assert_eq!(who_listens(&site), ["a", "b", "c"]);
    patch(&site, &json!({ "members": { "a": { "listening": false } } }));
    assert_eq!(who_listens(&site), ["b", "c"]);
}

#[test]
fn after_a_calls_group_id_changes_its_members_get_unicast_until_their_next_listening_report() {
    let site = Site::new();
    let (sidecar, mut call) = start_with_reports(&site);
    let regroup = json!({ "group": "sip:other@x" });
    patch(&site, &regroup);
    assert_eq!(who_listens(&site), [""; 0]);
    post_listening_report(&site, "a", "listening");
    patch(&site, &regroup);
    drop(sidecar);
    let _sidecar = site.start("");
    assert_eq!(who_listens(&site), ["a"]);
    // A PUT that changes the group sets each member's listening status from its body.
    call["group"] = json!("sip:third@x");
    site.put(CALL, &call);
    assert_eq!(who_listens(&site), ["b", "c"]);
}

#[test]
fn changing_a_group_id_in_the_file_also_clears_the_listening_reports() {
    let site = Site::new();
    let member = "members.a.media = '127.0.0.1:8000'";
    site.configure(&(bearer(0, "") + &call(0, member)));
    let sidecar = site.start("");
    post_listening_report(&site, "a", "listening");
    site.configure(&(bearer(0, "") + &call(0, &format!("group = 'sip:other@x'\n{member}"))));
    sidecar.signal(Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    assert_eq!(who_listens(&site), [""; 0]);
}
