//! Tests the reports that are posted for a user, and what they tell about where the user is.

use crate::reports::{
    NORTH, SOUTH, WITH_SESSION, WITHOUT_SESSION, listening_report, suspension_report,
};
use crate::support::*;
use serde_json::{Value, json};

const USER: &str = "/v1/users/sip%3Au%40x";

/// Starts a sidecar with bearer `b0` in area `north`, and bearer `b1` in area `south`.
fn start(site: &Site) -> (Process, [Bmsc; 2]) {
    site.configure(&(bearer(0, "area = 'north'") + &bearer(1, "area = 'south'")));
    (site.start(""), [0, 1].map(|n| site.bmsc(n)))
}

/// Returns call number `n`, which is in both areas and has the user as its member `m`.
fn call_with_user(site: &Site, n: u16, extra: &str) -> Value {
    let mut call = site.table_as_json(&call(n, &format!("areas = ['north', 'south']\n{extra}")));
    call["members"] = json!({ "m": { "media": site.at(8000), "user": "sip:u@x" } });
    call
}

fn general_purpose(tmgi: &str) -> String {
    listening_report("listening", WITHOUT_SESSION, Some(true), tmgi)
}

/// Posts a report for the user, and returns the updated user.
fn post(site: &Site, report: &str) -> Value {
    let (status, user) = site.request("POST", &format!("{USER}/report"), report);
    assert_eq!(status, 200, "{user}");
    user
}

/// Returns one field of a call's conversations, in the north and in the south.
fn by_area(site: &Site, call: u16, field: &str) -> Value {
    let status = site.get(&format!("/v1/calls/c{call}/status"));
    status["conversations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|conversation| conversation[field].clone())
        .collect()
}

fn is_listening(site: &Site, call: u16) -> bool {
    site.get(&format!("/v1/calls/c{call}/members/m"))["listening"] == true
}

#[test]
fn a_users_area_is_known_before_any_call_and_survives_a_kill_and_a_take_over() {
    let site = Site::new();
    let (sidecar, _bmscs) = start(&site);
    assert_eq!(site.request("GET", USER, "").0, 404);
    let in_north =
        json!({ "areas": ["north"], "tmgis": [NORTH], "suspended_tmgis": [], "calls": [] });
    assert_eq!(post(&site, &general_purpose("000000")), in_north);
    drop(sidecar);
    let mut sidecar = site.start("");
    site.take_over(&mut sidecar, "");
    assert_eq!((site.get(USER), site.get("/v1/status")["users"].take()), (in_north, json!(1)));

    site.put("/v1/calls/c0", &call_with_user(&site, 0, "min_listeners = 1"));
    site.run_ok("ctl map c0");
    assert_eq!(by_area(&site, 0, "state"), json!(["active", "waiting"]));
    assert_eq!(
        (by_area(&site, 0, "listeners"), site.get(USER)["calls"].take()),
        (json!([1, 0]), json!(["c0"]))
    );
    site.write("report.xml", general_purpose(SOUTH));
    assert!(site.run_ok("ctl user sip:u@x --report report.xml").contains("south"));
    assert_eq!(
        (by_area(&site, 0, "listeners"), by_area(&site, 0, "state")[1].take()),
        (json!([0, 1]), json!("active"))
    );
    site.run_ok("ctl user sip:u@x --delete");
    assert_eq!(
        (by_area(&site, 0, "listeners"), site.get(USER)["areas"].take()),
        (json!([0, 0]), json!([]))
    );
}

#[test]
fn each_kind_of_report_changes_the_users_areas_and_the_listeners_of_their_calls() {
    let site = Site::new();
    let _started = start(&site);
    site.put("/v1/calls/c0", &call_with_user(&site, 0, ""));
    let both = general_purpose(NORTH).replace("<TMGI>", &format!("<TMGI>{SOUTH}</TMGI><TMGI>"));
    for (report, listeners) in [
        (suspension_report("not-suspending", NORTH, SOUTH), [0, 0]),
        (listening_report("listening", WITHOUT_SESSION, None, NORTH), [1, 0]),
        (both, [1, 1]),
        (suspension_report("suspending", NORTH, SOUTH), [0, 1]),
        (suspension_report("not-suspending", NORTH, SOUTH), [1, 1]),
        (listening_report("not-listening", WITH_SESSION, Some(true), SOUTH), [1, 1]),
        (listening_report("not-listening", WITHOUT_SESSION, Some(false), SOUTH), [1, 0]),
        (general_purpose("aaaaaa99f907"), [0, 0]),
    ] {
        let areas = ["north", "south"].into_iter().zip(listeners).filter(|(_, count)| *count == 1);
        assert_eq!(
            post(&site, &report)["areas"],
            Value::from_iter(areas.map(|(area, _)| area)),
            "{report}"
        );
        assert_eq!(by_area(&site, 0, "listeners"), json!(listeners), "{report}");
    }
    site.wait_for_log("run", "the report names no active bearer");
}

#[test]
fn a_member_who_reports_only_another_areas_bearer_has_moved_and_gets_unicast() {
    for member in [
        json!({ "user": "sip:u@x", "listening": true, "tmgis": [NORTH] }),
        json!({ "listening": true, "tmgis": [NORTH] }),
        json!({ "listening": true, "area": "north" }),
    ] {
        let site = Site::new();
        let (sidecar, _bmscs) = start(&site);
        let mut call = call_with_user(&site, 0, "");
        call["members"]["m"] = member;
        call["members"]["m"]["media"] = json!(site.at(8000));
        site.put("/v1/calls/c0", &call);
        let report =
            |tmgi| site.request("POST", "/v1/calls/c0/members/m/report", &general_purpose(tmgi)).1;
        assert_eq!(report(NORTH)["listening"], true);
        let moved = report(SOUTH);
        assert_eq!([&moved["listening"], &moved["area"]], [&json!(false), &Value::Null]);
        // Neither a late retry of the server's request nor a restart undoes the move.
        site.put("/v1/calls/c0", &call);
        drop(sidecar);
        let _sidecar = site.start("");
        let handset = site.socket(8000);
        site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
        assert_eq!((receive(&handset), by_area(&site, 0, "listeners")), (rtp(7, 0), json!([0, 1])));
    }
}

#[test]
fn members_that_the_server_has_placed_stop_counting_when_their_handset_loses_the_bearer() {
    let lost = listening_report("not-listening", WITHOUT_SESSION, Some(false), NORTH);
    let suspended = suspension_report("suspending", NORTH, SOUTH);
    for (loss, recovery) in [
        (lost, general_purpose(NORTH)),
        (suspended, suspension_report("not-suspending", NORTH, SOUTH)),
    ] {
        let site = Site::new();
        let _started = start(&site);
        let mut call = call_with_user(&site, 0, "");
        call["members"]["m"]["area"] = json!("north");
        call["members"]["m"]["listening"] = json!(true);
        call["members"]["same-user"] = call["members"]["m"].clone();
        site.put("/v1/calls/c0", &call);
        for (report, listeners) in [(loss, 0), (recovery, 2)] {
            site.request("POST", "/v1/calls/c0/members/m/report", &report);
            assert_eq!(by_area(&site, 0, "listeners"), json!([listeners, 0]), "{report}");
        }
    }
}

#[test]
fn a_users_report_finds_its_call_by_the_session_id_and_in_doubt_leads_to_unicast() {
    let site = Site::new();
    let _started = start(&site);
    for (n, extra) in (0..).zip(["session_id = 'sip:s@x;id=1'", "session_id = 'sip:s@x;id=2'", ""])
    {
        site.put(&format!("/v1/calls/c{n}"), &call_with_user(&site, n, extra));
    }
    let for_session = |status, id: u8| {
        listening_report(status, WITH_SESSION, None, NORTH).replace("id=1", &format!("id={id}"))
    };
    let listening = || [0, 1, 2].map(|n| is_listening(&site, n));
    post(&site, &for_session("listening", 2));
    assert_eq!(listening(), [false, true, false]);
    let (head, _) = site.fetch("POST", &format!("{USER}/report"), &for_session("listening", 3));
    assert!(head.contains("has the report's session-id"), "{head}");
    assert_eq!(listening(), [false, true, false]);
    post(&site, &for_session("listening", 1));
    site.request("POST", "/v1/calls/c2/members/m/report", &for_session("listening", 3));
    post(&site, &for_session("not-listening", 2));
    assert_eq!(listening(), [true, false, true]);
    post(&site, &for_session("not-listening", 3));
    assert_eq!(listening(), [true, false, false]);
    post(&site, &general_purpose(SOUTH));
    assert_eq!(listening(), [false; 3]);
}

#[test]
fn a_user_does_not_follow_their_tmgi_to_another_bearer() {
    let site = Site::new();
    let _started = start(&site);
    site.put("/v1/calls/c0", &call_with_user(&site, 0, ""));
    post(&site, &general_purpose(NORTH));
    site.run_ok("ctl delete bearers b0");
    site.put("/v1/bearers/b2", &site.table_as_json(&bearer(0, "area = 'south'")));
    assert_eq!(
        (site.get(USER)["areas"].take(), by_area(&site, 0, "listeners")),
        (json!([]), json!([0, 0]))
    );
}

#[test]
fn one_batch_regroups_two_groups_in_mid_call_and_the_new_group_is_broadcast_at_once() {
    let site = Site::new();
    let (_sidecar, [mut north, _south]) = start(&site);
    post(&site, &general_purpose(NORTH));
    let talker = site.socket(7004);
    for n in 0..2 {
        site.put(&format!("/v1/calls/c{n}"), &call_with_user(&site, n, ""));
        talker.send_to(&rtp(7, 0), site.at(5000 + n)).unwrap();
        north.next_media();
    }
    let mut regrouped = call_with_user(&site, 2, "min_listeners = 2\nlisten = '127.0.0.1:5000'");
    regrouped["members"]["n"] = json!({ "media": site.at(8002), "user": "sip:v@x" });
    let batch = json!([
        { "method": "POST", "path": "/v1/users/sip:v@x/report", "body": general_purpose(NORTH) },
        { "method": "DELETE", "path": "/v1/calls/c0" },
        { "method": "DELETE", "path": "/v1/calls/c1" },
        { "method": "PUT", "path": "/v1/calls/c2", "body": regrouped },
        { "method": "POST", "path": "/v1/calls/c2/map" },
    ]);
    assert_eq!(site.request("POST", "/v1/batch", &batch.to_string()).0, 200);
    assert_eq!(
        (by_area(&site, 2, "listeners"), by_area(&site, 2, "state")),
        (json!([2, 0]), json!(["active", "waiting"]))
    );
    talker.send_to(&rtp(7, 1), site.at(5000)).unwrap();
    assert_eq!(north.next_media(), rtp(7, 1));
}

#[test]
fn a_bad_request_about_a_user_is_refused_and_changes_nothing() {
    let site = Site::new();
    let _started = start(&site);
    let report = general_purpose(NORTH);
    let batch = json!([
        { "method": "POST", "path": format!("{USER}/report"), "body": report },
        { "method": "DELETE", "path": "/v1/users/nobody" },
    ]);
    for (path, body, status, cause) in [
        (format!("/v1/users/{}/report", "u".repeat(256)), report.clone(), 400, "1 to 255 octets"),
        (format!("{USER}/report"), "{}".into(), 400, "not a listening report"),
        ("/v1/batch".into(), batch.to_string(), 404, "nobody"),
    ] {
        let response = site.request("POST", &path, &body);
        assert_eq!(response.0, status, "{response:?}");
        assert!(response.1["error"].as_str().unwrap().contains(cause), "{response:?}");
    }
    assert_eq!(site.get("/v1/status")["users"], 0);
}
