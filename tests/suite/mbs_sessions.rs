//! Tests 5G MBS sessions, with `mb2u listen --mbsmf` acting as the MB-SMF or the NEF.

use crate::activation::wait_until_active;
use crate::api::scrape;
use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;

const MBSMF_TABLE: &str = "[mbsmf.core]\nurl = 'http://127.0.0.1:7777'\n";
const NOTIFY_LISTEN: &str = "notify_listen = '127.0.0.1:9471'\n";

/// Returns the table of bearer `b0`, whose session is created in tracking area 1.
fn session(extra: &str) -> String {
    let fields =
        "system = 'mbs'\nmbsmf = 'core'\ntracking_areas = ['999-70-000001']\ngbr_kbps = 256";
    let table = bearer(0, &format!("{fields}\n{extra}"));
    let lines = table.lines().filter(|line| !line.starts_with("tmgi") && !line.starts_with("bmsc"));
    lines.map(|line| format!("{line}\n")).collect()
}

fn start_mbsmf(site: &Site, flags: &str) -> Process {
    let arguments = format!("listen --mbsmf {} --bind {} {flags}", site.at(7777), site.at(6000));
    let process = site.spawn("mbsmf", &mut site.command(&arguments));
    site.wait_for_log("mbsmf", "listening");
    process
}

fn wait_for_mbsmf(site: &Site, text: &str) {
    eventually(text, || site.text("mbsmf.out").contains(text));
}

#[test]
fn a_group_goes_on_the_air_in_a_tracking_area_and_its_session_is_released_with_the_bearer() {
    for af_id in ["", "af_id = 'mb2u'\n"] {
        let site = Site::new();
        site.configure(&[MBSMF_TABLE, NOTIFY_LISTEN, af_id, &call(0, "")].concat());
        let _sidecar = site.start(&format!("--metrics {}", site.at(9469)));
        site.put("/v1/bearers/b0", &site.table_as_json(&session("")));
        eventually("the status says why", || {
            site.run_ok("ctl status").contains("MB-SMF \"core\": ")
        });
        assert_eq!(site.request("GET", "/v1/bearers/b0/announcement.xml", "").0, 409);

        let _mbsmf = start_mbsmf(&site, "");
        let status = wait_until_active(&site, "b0");
        assert_eq!(
            [&status["tmgi"], &status["bmsc"]],
            [&json!("00000199f907"), &json!(site.at(6000))]
        );
        // A client that was generated from version 0.1.0 requires `mb2c` to be a string.
        assert_eq!([&status["activation"]["mb2c"], &status["activation"]["mbsmf"]], ["", "core"]);
        site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
        wait_for_mbsmf(&site, "sip:g0@x  mapped");
        wait_for_mbsmf(&site, "will report its events");
        let metrics = scrape(&site, "/metrics");
        for line in
            ["mbsmf_connected{mbsmf=\"core\"} 1", "mb2c_state{bearer=\"b0\",state=\"active\"} 1"]
        {
            assert!(metrics.contains(line), "{metrics}");
        }
        let events = |query| site.get(&format!("/v1/events/poll?since=0{query}")).to_string();
        assert!(events("&all=true").contains("mbsmf_connected"));
        assert!(!events("").contains("mbsmf_connected") && events("").contains("bearer_activated"));

        let mut bearer = site.get("/v1/bearers/b0");
        bearer["cells"] = json!(["999-70-000002-00000001A"]);
        site.put("/v1/bearers/b0", &bearer);
        wait_for_mbsmf(&site, "modified: broadcast in 999-70-000001, 999-70-000002-00000001a");
        wait_until_active(&site, "b0");
        assert!(site.fetch("GET", "/v1/bearers/b0/announcement.xml", "").1.contains(
            "<mbs-service-areas><mbs-service-area-id>99f907000001</mbs-service-area-id>\
             <mbs-service-area-id>00000001a099f907</mbs-service-area-id></mbs-service-areas>"
        ));
        assert!(!site.text("mbsmf.out").contains("unmapped"));

        site.run_ok("ctl delete bearers b0");
        wait_for_mbsmf(&site, "is released");
        let output = site.text("mbsmf.out");
        assert!(output.find("unmapped").unwrap() < output.find("is deleted").unwrap(), "{output}");
    }
}

#[test]
fn a_session_survives_a_kill_and_is_released_after_its_table_has_been_removed() {
    let site = Site::new();
    site.configure(&[MBSMF_TABLE, NOTIFY_LISTEN, &session("")].concat());
    let mbsmf = start_mbsmf(&site, "");
    let sidecar = site.start("");
    let before = wait_until_active(&site, "b0");
    drop(sidecar);
    mbsmf.pause();
    let sidecar = site.start("");
    assert_eq!(site.get("/v1/status")["bearers"]["b0"]["bmsc"], before["bmsc"]);
    drop(sidecar);
    mbsmf.signal(Signal::SIGCONT);
    site.configure("");
    let _sidecar = site.start("");
    wait_for_mbsmf(&site, "is released");
    assert_eq!(site.text("mbsmf.out").matches("is allocated").count(), 1);
    eventually("the connection is closed", || site.get("/v1/status")["mbsmf"] == json!({}));
}

#[test]
fn the_simple_mbsmf_notifies_the_sidecar_of_an_expired_tmgi() {
    let site = Site::new();
    site.configure(&[MBSMF_TABLE, NOTIFY_LISTEN, &session("")].concat());
    let _mbsmf = start_mbsmf(&site, "--tmgi-lifetime 4");
    let sidecar = site.start("");
    wait_for_mbsmf(&site, "will report its events");
    wait_for_mbsmf(&site, "is renewed");
    sidecar.pause();
    wait_for_mbsmf(&site, "has expired");
    sidecar.signal(Signal::SIGCONT);
    wait_for_mbsmf(&site, "session 00000299f907 is active");
    site.wait_for_log("run", "tmgi_expired");
    // The sidecar may have noticed the expiry first, and then it no longer knows the subscription.
    let rejected = || site.get("/v1/status")["mbsmf"]["core"]["rejected_notifications"] == 1;
    eventually("the notification has arrived", || {
        rejected() || site.text("run.log").contains("reports that the TMGI has expired")
    });
}

#[test]
fn a_multicast_session_is_announced_as_such_and_a_join_counts_as_a_listener() {
    let site = Site::new();
    let member = "[calls.c0.members.m]\nmedia = '127.0.0.1:8000'\nuser = 'sip:u@x'\n";
    let bearer = session("mbs_mode = 'multicast'\nservice_areas = [7]");
    site.configure(&[MBSMF_TABLE, &bearer, &call(0, "min_listeners = 1"), member].concat());
    let _mbsmf = start_mbsmf(&site, "");
    let _sidecar = site.start("");
    wait_until_active(&site, "b0");
    wait_for_mbsmf(&site, "multicast in 999-70-000001");
    assert!(site.fetch("GET", "/v1/bearers/b0/announcement.xml", "").1.contains(
        "<mbs-session-mode>multicast</mbs-session-mode><GPMS>3</GPMS>\
         <mbs-service-areas><mbs-service-area-id>0007</mbs-service-area-id></mbs-service-areas>\
         <report-ue-session-join-notification>true</report-ue-session-join-notification>\
         <multicast-mbs-session-related-info/>"
    ));
    for (status, tmgis) in [("join", json!(["00000199f907"])), ("leave", json!([]))] {
        let report = format!(
            "<mcptt-mbs-usage-info xmlns='urn:3gpp:ns:mcpttMbsUsage:1.0'><ue-session-join-notification>\
             <mbs-multicast-joining-status>ue-session-{status}</mbs-multicast-joining-status>\
             <mbs-session-id>00000199F907</mbs-session-id></ue-session-join-notification>\
             <version>1</version></mcptt-mbs-usage-info>"
        );
        assert_eq!(site.request("POST", "/v1/users/sip%3Au%40x/report", &report).1["tmgis"], tmgis);
        assert_eq!(site.get("/v1/calls/c0/members/m")["listening"], false);
        let listeners = || site.get("/v1/calls/c0/status")["conversations"][0]["listeners"].take();
        eventually("the listeners are counted", || listeners() == tmgis.as_array().unwrap().len());
    }
}

#[test]
fn check_reads_the_tables_files_and_needs_no_mbsmf() {
    let site = Site::new();
    site.write("mb2u.toml", [MBSMF_TABLE, "token_file = 'nef.token'\n", &session("")].concat());
    let refusal = site.command("check mb2u.toml").output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("mbsmf.core.token_file: "));
    site.write("nef.token", "secret\r\n");
    assert!(site.run_ok("check mb2u.toml").contains("MBS Session ID   from the MB-SMF"));
}

#[test]
fn invalid_5g_configuration_is_refused_with_a_remedy() {
    let with = |extra: &str| MBSMF_TABLE.to_string() + &session(extra);
    let table = |extra: &str| MBSMF_TABLE.to_string() + extra;
    for (text, expected) in [
        (with("") + "tmgi = '000001'", "tmgi: with `mbsmf` the MB-SMF supplies this"),
        (with("mb2c = 'core'"), "but not both"),
        (with("compression = 'bmsc'"), "cannot be asked to apply ROHC"),
        (with("mbs_mode = 'unicast'"), "write one of \"broadcast\", \"multicast\""),
        (with("cells = ['999-70-000001']"), "write MCC-MNC-TAC-NCI"),
        (with("").replace("70-000001", "70-1"), "a TAC of six hex digits"),
        (with("").replace("'999-70-000001'", ""), "add `tracking_areas`, `cells` or both"),
        (with("").replace("'999-70-000001'", "'999-70-00000a', '999-70-00000A'"), "each once"),
        (with("").replace("system = 'mbs'", ""), "set system = \"mbs\""),
        (with("").replace("gbr_kbps = 256", ""), "gbr_kbps: this setting is required with `mbsmf`"),
        (
            with("").replace("'core'", "'cor'"),
            "no [mbsmf] table named \"cor\"; did you mean \"core\"?",
        ),
        (with("").replace("mbsmf = 'core'", ""), "set `mbsmf` so that an MB-SMF supplies it"),
        (bearer(0, "tracking_areas = ['999-70-000001']"), "this setting needs `mbsmf`"),
        (bearer(0, "mbs_mode = 'multicast'"), "only 5G has a multicast mode"),
        (MBSMF_TABLE.replace("http://", ""), "mbsmf.core.url: write a URL such as"),
        (MBSMF_TABLE.replace("http", "https"), "ca_file: an https URL needs"),
        (table("ca_file = 'ca.pem'"), "ca_file: this setting needs an https `url`"),
        (table("notify_listen = '0.0.0.0:9471'"), "or add `notify_url`"),
        (table("notify_url = 'http://a'"), "this setting needs `notify_listen`"),
        (
            table(NOTIFY_LISTEN) + &table(NOTIFY_LISTEN).replace("core", "edge"),
            "mbsmf \"core\" listens on the same address",
        ),
    ] {
        let refusal = mb2u::Config::from_toml(&text).err().unwrap().to_string();
        assert!(refusal.contains(expected), "{refusal}");
    }
}
