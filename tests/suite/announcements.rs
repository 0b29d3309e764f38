//! Tests the XML and SDP bodies of a bearer's announcement.

use crate::support::*;
use serde_json::json;

#[test]
fn the_xml_and_sdp_bodies_are_correct_for_mbms_and_for_5g() {
    let site = Site::new();
    let mbs =
        format!("{INNER_IPV6}\nsystem = 'mbs'\nservice_areas = [7]\nmax_cid = 127\nfrequency = 9");
    let mbms = "service_areas = [1, 4660]\nrtcp_mux = true\nfmtp = 'octet-align=1'";
    site.configure(&(bearer(0, mbms) + &bearer(1, &mbs)));
    let _sidecar = site.start("");
    let (head, xml) = site.fetch("GET", "/v1/bearers/b0/announcement.xml", "");
    assert!(head.contains("content-type: application/vnd.3gpp.mcptt-mbms-usage-info+xml"));
    assert_eq!(
        xml.replace('\n', ""),
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <mcptt-mbms-usage-info xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\"><announcement>\
         <TMGI>00000099f907</TMGI><QCI>65</QCI><mbms-service-areas>\
         <mbms-service-area-id>0001</mbms-service-area-id><mbms-service-area-id>1234</mbms-service-area-id>\
         </mbms-service-areas><GPMS>2</GPMS><anyExt><mcptt-mbms-rohc/><max-cid>15</max-cid></anyExt>\
         </announcement><version>1</version></mcptt-mbms-usage-info>"
    );
    let (head, xml) = site.fetch("GET", "/v1/bearers/b1/announcement.xml", "");
    assert!(head.contains("content-type: application/vnd.3gpp.mcptt-mbs-usage-info+xml"));
    assert_eq!(
        xml.replace('\n', ""),
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <mcptt-mbs-usage-info xmlns=\"urn:3gpp:ns:mcpttMbsUsage:1.0\"><announcement><mbs-session-info>\
         <mbs-session-id>00000199f907</mbs-session-id><mbs-session-mode>broadcast</mbs-session-mode>\
         <frequency>9</frequency><GPMS>3</GPMS>\
         <mbs-service-areas><mbs-service-area-id>0007</mbs-service-area-id></mbs-service-areas>\
         <multicast-mbs-session-related-info/><anyExt><mcptt-mbs-rohc/><max-cid>127</max-cid></anyExt>\
         </mbs-session-info></announcement><version>1</version></mcptt-mbs-usage-info>"
    );
    let sdp_after_origin_line = |name| {
        let sdp = site.run_ok(&format!("ctl announcement {name} --sdp"));
        assert!(sdp.starts_with("v=0\r\no=- "));
        sdp.split("\r\n").skip(2).collect::<Vec<_>>().join("|")
    };
    assert_eq!(
        sdp_after_origin_line("b0"),
        "s=-|c=IN IP4 0.0.0.0|t=0 0|m=audio 9 RTP/AVP 96|a=rtpmap:96 AMR-WB/16000/1|a=fmtp:96 octet-align=1|\
         a=rtcp-mux|a=rtcp:9|m=application 40000 udp MCPTT|c=IN IP4 239.10.0.1/64|"
    );
    assert_eq!(
        sdp_after_origin_line("b1"),
        "s=-|c=IN IP6 ::|t=0 0|m=audio 9 RTP/AVP 96|a=rtpmap:96 AMR-WB/16000/1|m=application 9 udp MCPTT|\
         m=application 40000 udp MCPTT|c=IN IP6 ff3e::1|"
    );
}

#[test]
fn the_m_line_numbers_in_a_map_match_the_sdp() {
    for extra in ["", "rtcp_mux = true\naudio_m_line = 3", "audio_m_line = 4\nfloor_m_line = 2"] {
        let site = Site::new();
        let mut bmsc = site.bmsc(0);
        let extra = format!("service_areas = [1]\n{extra}");
        let _sidecar = site.start_simple(&extra, "", "");
        site.run_ok("ctl map c0");
        let map = bmsc.next();
        // The high four bits number the audio m-line. The low four bits number the floor control m-line, or are 0 with
        // rtcp_mux.
        let m_line_numbers = field(&map.payload, SUBCHANNEL_FIELD).unwrap()[0];
        let [xml, sdp] =
            ["xml", "sdp"].map(|body| site.run_ok(&format!("ctl announcement b0 --{body}")));
        let lines: Vec<_> = sdp.lines().filter(|line| line.starts_with("m=")).collect();
        assert!(lines[usize::from(m_line_numbers >> 4) - 1].starts_with("m=audio 9 "));
        match usize::from(m_line_numbers & 15) {
            0 => assert!(sdp.contains("a=rtcp-mux")),
            floor => assert_eq!(lines[floor - 1], "m=application 9 udp MCPTT"),
        }
        let general_purpose_line: usize =
            xml.split("GPMS>").nth(1).unwrap().trim_end_matches("</").parse().unwrap();
        assert_eq!(
            lines[general_purpose_line - 1],
            format!("m=application {} udp MCPTT", map.to.port())
        );
    }
}

#[test]
fn announcement_changed_is_emitted_only_for_changes_that_affect_handsets() {
    let site = Site::new();
    let _sidecar = site.start_simple("service_areas = [1]", "", "");
    for (patch, affects_handsets) in [
        (json!({ "gbr_kbps": 99, "dscp": 46, "join_ms": 100 }), false),
        (json!({ "max_cid": 16 }), true),
        (json!({ "compression": "bmsc" }), false),
        (json!({ "compression": "none" }), true),
        (json!({ "service_areas": [2] }), true),
        (json!({ "control_key": "k1" }), true),
        (json!({ "codec": "PCMA/8000", "payload_type": 8 }), true),
    ] {
        let since = site.get("/v1/status")["last_event"].take();
        assert_eq!(site.request("PATCH", "/v1/bearers/b0", &patch.to_string()).0, 200);
        // Adding and deleting b1 causes two events, which follow any event that the patch caused.
        site.put("/v1/bearers/b1", &site.table_as_json(&bearer(1, "service_areas = [1]")));
        site.run_ok("ctl delete bearers b1");
        let events = crate::api::open_event_stream(&site, &format!("/v1/events?since={since}"), "");
        let events: Vec<_> = events.take(2 + usize::from(affects_handsets)).collect();
        assert_eq!(events[0]["bearer"], if affects_handsets { "b0" } else { "b1" }, "{patch}");
        assert!(events.iter().all(|event| event["event"] == "announcement_changed"));
        assert!(events.last().unwrap().get("tmgi").is_none());
    }
    let since = site.get("/v1/status")["last_event"].take();
    site.put("/v1/keys/k1", &key_json(9));
    let events = site.get(&format!("/v1/events/poll?since={since}&wait_ms=20000"));
    assert_eq!(events[0]["event"], "announcement_changed");
    assert!(!site.run_ok("ctl announcement b0 --xml").contains("rohc"));
}

#[test]
fn an_announcement_without_service_areas_is_returned_only_as_an_explicit_cancellation() {
    let site = Site::new();
    let _sidecar = site.start_simple("", "", "");
    let refused = site.request("GET", "/v1/bearers/b0/announcement.xml", "");
    assert_eq!((refused.0, &refused.1["field"]), (409, &json!("service_areas")));
    let (_, xml) = site.fetch("GET", "/v1/bearers/b0/announcement.xml?cancel=true", "");
    assert!(xml.contains("<TMGI>00000099f907</TMGI>"));
    assert!(!xml.contains("service-area"));
}
