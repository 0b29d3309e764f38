//! Tests the listening reports and suspension reports that handsets send in SIP messages.

use crate::support::*;
use serde_json::{Value, json};

const ROOT: &str = "mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'";
/// The TMGIs of bearer `b0` in area `north`, and of bearer `b1` in area `south`.
pub const NORTH: &str = "00000099f907";
pub const SOUTH: &str = "00000199f907";

/// The values of `has_session` in [`listening_report`].
pub const WITH_SESSION: bool = true;
pub const WITHOUT_SESSION: bool = false;

fn document(status: &str) -> String {
    format!("<?xml version='1.0'?><{ROOT}>{status}<version>1</version></mcptt-mbms-usage-info>")
}

/// Returns a listening report for `tmgi`. With `has_session`, the report names a call's session. `general_purpose` is
/// the value of the element that says whether the handset listens to the general purpose subchannel, and `None` omits
/// that element.
pub fn listening_report(
    status: &str,
    has_session: bool,
    general_purpose: Option<bool>,
    tmgi: &str,
) -> String {
    let session = if has_session { "<session-id>sip:s@x;id=1</session-id>" } else { "" };
    let general_purpose =
        general_purpose.map(|value| format!("<general-purpose>{value}</general-purpose>"));
    document(&format!(
        "<mbms-listening-status><mbms-listening-status>{status}</mbms-listening-status>{session}{}\
         <TMGI>{tmgi}</TMGI></mbms-listening-status>",
        general_purpose.unwrap_or_default()
    ))
}

pub fn suspension_report(status: &str, suspended_tmgi: &str, other_tmgi: &str) -> String {
    document(&format!(
        "<mbms-suspension-status><mbms-suspension-status>{status}</mbms-suspension-status>\
         <number-of-reported-bearers>2</number-of-reported-bearers><suspended-TMGI>{suspended_tmgi}</suspended-TMGI>\
         <other-TMGI>{other_tmgi}</other-TMGI></mbms-suspension-status>"
    ))
}

/// Starts a sidecar with calls `c0` and `c1` in both areas. The same user is member `m` of each call.
fn start(site: &Site) -> (Process, [Bmsc; 2]) {
    site.configure(&(bearer(0, "area = 'north'") + &bearer(1, "area = 'south'")));
    let started = (site.start(""), [0, 1].map(|n| site.bmsc(n)));
    for n in 0..2 {
        site.put(
            &format!("/v1/calls/c{n}"),
            &site.table_as_json(&call(n, "areas = ['north', 'south']")),
        );
        let member = json!({ "media": site.at(8000 + n), "user": "sip:u@x" });
        site.put(&format!("/v1/calls/c{n}/members/m"), &member);
    }
    started
}

/// Posts a report for member `m` of call number `call`. Returns the status code and the body, which is the updated
/// member on success.
fn post_report(site: &Site, call: u16, report: &str) -> (u16, Value) {
    site.request("POST", &format!("/v1/calls/c{call}/members/m/report"), report)
}

#[test]
fn after_each_report_the_member_gets_unicast_only_if_they_are_not_listening() {
    let site = Site::new();
    let (_sidecar, _bmscs) = start(&site);
    let talker = site.socket(7004);
    let _member = site.socket(8000);
    let mut unicast_packets = 0;
    for (frame, (report, is_listening)) in (0..).zip([
        // Listening to the general purpose subchannel does not count as listening to the call.
        (listening_report("listening", WITHOUT_SESSION, Some(true), NORTH), false),
        (suspension_report("not-suspending", NORTH, SOUTH), false),
        (listening_report("listening", WITH_SESSION, None, NORTH), true),
        (listening_report("listening", WITHOUT_SESSION, Some(true), NORTH), true),
        (suspension_report("suspending", SOUTH, NORTH), true),
        (suspension_report("suspending", NORTH, SOUTH), false),
        (suspension_report("not-suspending", NORTH, SOUTH), true),
        (listening_report("not-listening", WITH_SESSION, None, NORTH), false),
        (listening_report("listening", WITH_SESSION, None, "000001"), true),
        // A late report about the bearer that the handset has already left.
        (listening_report("not-listening", WITH_SESSION, None, NORTH), true),
        (suspension_report("suspending", SOUTH, NORTH), false),
        (listening_report("not-listening", WITHOUT_SESSION, Some(true), SOUTH), false),
        (suspension_report("not-suspending", SOUTH, NORTH), false),
        (listening_report("listening", WITH_SESSION, None, &SOUTH.to_uppercase()), true),
        (listening_report("listening", WITH_SESSION, None, "aaaaaa99f907"), false),
    ]) {
        let (status, member) = post_report(&site, 0, &report);
        assert_eq!(
            (status, &member["listening"]),
            (200, &json!(is_listening)),
            "{frame}: {member}"
        );
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        unicast_packets += u64::from(!is_listening);
        assert_eq!(
            site.status_after_packets(u64::from(frame) + 1)["unicast_packets"],
            unicast_packets,
            "{frame}"
        );
    }
    site.wait_for_log("run", "the report names no bearer of call");
}

#[test]
fn a_report_of_a_lost_bearer_applies_to_all_the_users_calls_and_survives_a_kill() {
    let site = Site::new();
    let (sidecar, _bmscs) = start(&site);
    let listening_by_call =
        || [0, 1].map(|n| site.get(&format!("/v1/calls/c{n}/members/m"))["listening"] == true);
    let tune_in =
        |n| drop(post_report(&site, n, &listening_report("listening", WITH_SESSION, None, NORTH)));
    tune_in(0);
    assert_eq!(listening_by_call(), [true, false]);
    tune_in(1);
    post_report(&site, 0, &listening_report("not-listening", WITH_SESSION, None, NORTH));
    assert_eq!(listening_by_call(), [false, true]);
    tune_in(0);
    post_report(&site, 1, &suspension_report("suspending", NORTH, SOUTH));
    assert_eq!(listening_by_call(), [false, false]);
    drop(sidecar);
    let _sidecar = site.start("");
    post_report(&site, 0, &suspension_report("not-suspending", NORTH, SOUTH));
    assert_eq!(listening_by_call(), [true, true]);
    post_report(&site, 0, &listening_report("not-listening", WITH_SESSION, Some(false), NORTH));
    assert_eq!(listening_by_call(), [false, false]);
}

#[test]
fn a_member_marked_as_listening_by_the_server_gets_unicast_after_losing_any_bearer_of_their_area() {
    let site = Site::new();
    let _started = start(&site);
    for (area, is_listening) in
        [(json!(null), false), (json!("north"), false), (json!("south"), true)]
    {
        let member = json!({ "media": site.at(8000), "listening": true, "area": area });
        site.put("/v1/calls/c0/members/m", &member);
        assert_eq!(
            post_report(&site, 0, &listening_report("not-listening", WITH_SESSION, None, NORTH)).1
                ["listening"],
            is_listening
        );
    }
}

#[test]
fn reports_are_parsed_with_any_namespace_prefix_for_mbms_and_for_5g() {
    let site = Site::new();
    let _started = start(&site);
    let prefixed = format!(
        "\r\n<?xml version='1.0'?><!-- <TMGI>ff</TMGI> --><a:mcptt-mbms-usage-info xmlns:a='urn:3gpp:ns:mcpttMbmsUsage:1.0'>\
         <mbms-listening-status xmlns='urn:other'>x</mbms-listening-status>\
         <b:mbms-listening-status xmlns:b='urn:3gpp:ns:mcpttMbmsUsage:1.0'>\
         <a:mbms-listening-status>\n listen<!-- -->&#105;ng\n</a:mbms-listening-status>\
         <a:session-id><![CDATA[sip:s@x]]></a:session-id><b:TMGI> {NORTH} </b:TMGI><a:anyExt/>\
         </b:mbms-listening-status></a:mcptt-mbms-usage-info>"
    );
    assert_eq!(post_report(&site, 0, &prefixed).1["tmgis"], json!([NORTH]));
    let mbs = format!(
        "<mcptt-mbs-usage-info xmlns='urn:3gpp:ns:mcpttMbsUsage:1.0'><mbs-listening-status>\
         <mbs-listening-status>listening</mbs-listening-status><unicast-listening-status>not-listening</unicast-listening-status>\
         <session-id>sip:s@x</session-id><mbs-session-id>{SOUTH}</mbs-session-id></mbs-listening-status>\
         <version>1</version></mcptt-mbs-usage-info>"
    );
    let utf16 = "\u{feff}".encode_utf16().chain(mbs.encode_utf16()).flat_map(u16::to_le_bytes);
    for skipped_bom_octets in [0, 2] {
        site.write("report.xml", Vec::from_iter(utf16.clone().skip(skipped_bom_octets)));
        assert!(site.run_ok("ctl report c0 m report.xml").contains(SOUTH));
    }
}

#[test]
fn an_invalid_report_is_refused_and_no_xml_entity_is_expanded() {
    let site = Site::new();
    let _started = start(&site);
    site.write("word", "listening");
    let good = listening_report("listening", WITH_SESSION, None, NORTH);
    let doctype =
        format!("?><!DOCTYPE a [<!ENTITY e SYSTEM 'file://{}'>]>", site.path("word").display());
    let attributes: String = (0..50_000).map(|n| format!(" a{n}=''")).collect();
    for (report, status, cause) in [
        (good.replace("?>", &doctype).replace(">listening<", ">&e;<"), 400, "DTD"),
        (good.replace(">listening<", ">&e;<"), 400, "unknown entity"),
        (good.replace(">listening<", ">maybe<"), 400, "this element must say \"listening\""),
        (good.replace(NORTH, "xyz"), 400, "TMGI: there must be 1 to 256"),
        (good.replace("urn:3gpp", "urn:other"), 400, "its root is neither"),
        (good.replace("<session-id>", "<session-id/><session-id>"), 400, "only once"),
        (good.replace("<TMGI>", &format!("<TMGI{attributes}>")), 400, "over 1000 attributes"),
        (good[..good.len() - 9].into(), 400, "its XML cannot be parsed"),
        (document("<announcement/>"), 400, "neither a listening status"),
        ("<a>".repeat(300_000), 400, "limit"),
        (" ".repeat(2 << 20), 413, "over the limit"),
    ] {
        let response = post_report(&site, 0, &report);
        assert_eq!(response.0, status, "{response:?}");
        assert!(response.1["error"].as_str().unwrap().contains(cause), "{response:?}");
    }
    assert_eq!(post_report(&site, 7, &good).0, 404);
    assert_eq!(site.get("/v1/calls/c0/members/m")["listening"], false);
}

#[test]
fn a_report_never_sets_a_members_area_but_clears_the_area_if_the_handset_has_left_it() {
    let site = Site::new();
    let _started = start(&site);
    assert_eq!(
        post_report(&site, 0, &listening_report("listening", WITH_SESSION, None, NORTH)).1["area"],
        json!(null)
    );
    assert_eq!(site.request("PATCH", "/v1/calls/c0", r#"{"areas": ["south"]}"#).0, 200);
    site.put("/v1/calls/c1/members/m", &json!({ "media": site.at(8001), "area": "north" }));
    let area_after = |tmgi| {
        post_report(&site, 1, &listening_report("listening", WITH_SESSION, None, tmgi)).1["area"]
            .take()
    };
    assert_eq!([NORTH, SOUTH].map(area_after), [json!("north"), json!(null)]);
}

#[test]
fn members_stop_listening_when_their_bearer_is_removed_even_if_another_bearer_gets_its_tmgi() {
    let site = Site::new();
    let (sidecar, _bmscs) = start(&site);
    post_report(&site, 0, &listening_report("listening", WITH_SESSION, None, NORTH));
    post_report(&site, 1, &listening_report("listening", WITH_SESSION, None, SOUTH));
    site.run_ok("ctl delete bearers b0");
    site.put("/v1/bearers/b2", &site.table_as_json(&bearer(0, "area = 'south'")));
    let is_listening = |n| site.get(&format!("/v1/calls/c{n}/members/m"))["listening"] == true;
    assert_eq!([0, 1].map(is_listening), [false, true]);
    // The other bearer is removed while the sidecar is down.
    drop(sidecar);
    site.configure("");
    let _sidecar = site.start("");
    assert_eq!([0, 1].map(is_listening), [false, false]);
}

#[test]
fn a_member_from_the_file_keeps_their_report_until_they_are_removed_from_the_file() {
    let site = Site::new();
    let without_member = bearer(0, "") + &call(0, "");
    let with_member = without_member.clone()
        + "[calls.c0.members.m]\nmedia = '127.0.0.1:8000'\nlistening = true\n";
    site.configure(&with_member);
    let sidecar = site.start("");
    post_report(&site, 0, &listening_report("not-listening", WITH_SESSION, None, NORTH));
    sidecar.stop();
    for (config, expected) in
        [(&with_member, json!(false)), (&without_member, json!(null)), (&with_member, json!(true))]
    {
        site.configure(config);
        let _sidecar = site.start("");
        assert_eq!(site.get("/v1/calls/c0/members/m")["listening"], expected);
    }
}

#[test]
fn in_5g_a_de_announcement_or_a_leave_moves_the_member_to_unicast_in_all_their_calls() {
    let document = |body: String| {
        format!(
            "<mcptt-mbs-usage-info xmlns='urn:3gpp:ns:mcpttMbsUsage:1.0'>{body}<version>1</version></mcptt-mbs-usage-info>"
        )
    };
    let de_announcement = |status, deleted, other| {
        document(format!(
            "<mbs-session-de-announcement-status>\
             <mbs-session-de-announcement-status>{status}</mbs-session-de-announcement-status>\
             <number-of-reported-sessions>2</number-of-reported-sessions>\
             <deleted-mbs-session-id>{deleted}</deleted-mbs-session-id>\
             <other-mbs-session-id>{other}</other-mbs-session-id></mbs-session-de-announcement-status>"
        ))
    };
    let joining = |status, session| {
        document(format!(
            "<ue-session-join-notification><mbs-multicast-joining-status>{status}</mbs-multicast-joining-status>\
             <mbs-session-id>{session}</mbs-session-id><session-id>sip:s@x</session-id></ue-session-join-notification>"
        ))
    };
    let site = Site::new();
    let _started = start(&site);
    for n in 0..2 {
        post_report(&site, n, &listening_report("listening", WITH_SESSION, None, NORTH));
    }
    for (report, is_listening) in [
        (de_announcement("deleting", SOUTH, NORTH), true),
        (de_announcement("deleting", NORTH, SOUTH), false),
        (de_announcement("not-deleting", NORTH, SOUTH), true),
        (joining("ue-session-join", NORTH), true),
        (joining("ue-session-leave", SOUTH), true),
        (joining("ue-session-leave", NORTH), false),
        // Joining the MBS session does not yet count as listening to the call.
        (joining("ue-session-join", NORTH), false),
    ] {
        let (status, member) = post_report(&site, 0, &report);
        let in_other_call = site.get("/v1/calls/c1/members/m");
        let listening = [&member["listening"], &in_other_call["listening"]];
        assert_eq!((status, listening), (200, [&json!(is_listening); 2]), "{report}");
    }
    let (status, refusal) = post_report(&site, 0, &joining("ue-session-stay", NORTH));
    assert_eq!(status, 400, "{refusal}");
    assert!(refusal.to_string().contains("ue-session-leave"), "{refusal}");
}
