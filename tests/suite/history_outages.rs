//! Outages, each of which must be recognisable from the history alone, after a restart.

use crate::support::*;
use serde_json::{Value, json};
use std::net::UdpSocket;
use std::time::Duration;

const MEDIA_PORT: u16 = 5000;
const FLOOR_PORT: u16 = 5100;

/// A sidecar with call `c0`, whose server sends from port 7000.
struct Outage {
    site: Site,
    sidecar: Process,
    server: UdpSocket,
    floor_number: u16,
    frame: u32,
    sent: u64,
}

impl Outage {
    fn start(site: Site, bearer_extra: &str, call_extra: &str) -> Self {
        let call_extra = format!(
            "from = '127.0.0.1:7000'\nfloor_listen = '127.0.0.1:{FLOOR_PORT}'\n{call_extra}"
        );
        let sidecar = site.start_simple(bearer_extra, &call_extra, "");
        Self { server: site.socket(7000), site, sidecar, floor_number: 0, frame: 0, sent: 0 }
    }

    fn floor(&mut self, subtype: u8) {
        self.floor_number += 1;
        self.server.send_to(&floor(subtype, self.floor_number), self.site.at(FLOOR_PORT)).unwrap();
        self.sent += 1;
        self.site.status_after_packets(self.sent);
    }

    /// Sends a talk burst whose speech comes from `source` and goes to `port`.
    fn burst_via(&mut self, source: &UdpSocket, port: u16, payload_len: usize) {
        self.floor(TAKEN);
        for _ in 0..30 {
            self.frame += 1;
            let packet = rtp_with(1, self.frame as u16, 320 * self.frame, &vec![0; payload_len]);
            source.send_to(&packet, self.site.at(port)).unwrap();
            self.sent += u64::from(port == MEDIA_PORT);
            std::thread::sleep(Duration::from_millis(40));
        }
        self.site.status_after_packets(self.sent);
        self.floor(IDLE);
    }

    fn burst(&mut self) {
        self.burst_via(&self.server.try_clone().unwrap(), MEDIA_PORT, 33);
    }

    /// Restarts the sidecar without any call, and checks that the timeline of `c0` gives `cause` for its last burst,
    /// gives no other cause for any burst, and has `words` in its text. Returns the last burst's record, and the
    /// call's stored events.
    fn diagnose(self, cause: &str, words: &str) -> (Value, Vec<Value>) {
        let Self { site, sidecar, .. } = self;
        sidecar.stop();
        site.configure("");
        let _sidecar = site.start("");
        let timeline = site.get("/v1/history/timeline?call=c0");
        let bursts =
            timeline["entries"].as_array().unwrap().iter().filter(|entry| entry["type"] == "burst");
        let causes = Vec::from_iter(bursts.map(|entry| entry["cause"].as_str()));
        let text = site.run_ok("ctl history c0");
        assert_eq!(causes.last(), Some(&Some(cause)), "{text}");
        assert!(causes.iter().flatten().all(|other| *other == cause), "{text}");
        assert!(text.contains(words), "{text}");
        let [bursts, events] = ["bursts", "events"].map(|list| {
            site.get(&format!("/v1/history/{list}?call=c0")).as_array().unwrap().clone()
        });
        (bursts.last().unwrap().clone(), events)
    }
}

fn event<'a>(events: &'a [Value], kind: &str) -> &'a Value {
    events
        .iter()
        .find(|event| event["event"] == kind)
        .unwrap_or_else(|| panic!("no {kind} in {events:?}"))
}

#[test]
fn a_closed_bmsc_port() {
    let mut outage = Outage::start(Site::new(), "", &listeners(1, ""));
    outage.burst();
    eventually("the fault is found", || {
        outage.site.get("/v1/status")["bearers"]["b0"]["reachable"] == false
    });
    outage.burst();
    let (burst, events) = outage.diagnose("bmsc_unreachable", "because the BM-SC was unreachable");
    assert_eq!(burst["not_broadcast"], json!({ "bmsc_unreachable": 30 }));
    assert_eq!([&burst["packets_broadcast"], &burst["packets_unicast"]], [0, 30]);
    assert_eq!(event(&events, "bmsc_unreachable")["reason"], "port_closed");
}

#[test]
fn a_full_bearer() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut outage = Outage::start(site, "gbr_kbps = 48", "");
    outage.site.put("/v1/calls/c1", &outage.site.table_as_json(&call(1, "priority = 9")));
    outage.site.run_ok("ctl map c1");
    outage.burst();
    let (burst, events) = outage.diagnose("bearer_full", "because the area's bearers were full");
    assert_eq!(burst["not_broadcast"], json!({ "no_subchannel": 30 }));
    assert_eq!(
        [&burst["unicast_reason"], &event(&events, "refused")["reason"]],
        ["no_bandwidth"; 2]
    );
}

#[test]
fn a_wrong_source_address() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let (source, listen) = (site.at(7000).to_string(), site.at(MEDIA_PORT).to_string());
    let mut outage = Outage::start(site, "", "floor_from = '127.0.0.1:7000'");
    outage.site.request("PATCH", "/v1/calls/c0", r#"{"from": "192.0.2.77:7000"}"#);
    outage.burst();
    let (burst, events) = outage
        .diagnose("wrong_sender", &format!("Datagrams from {source} were dropped on {listen}"));
    assert_eq!(burst["packets_in"], 0);
    let rejection = event(&events, "unknown_sender");
    assert_eq!(
        [&rejection["source"], &rejection["listen"], &rejection["reason"]],
        [&source, &listen, "wrong_address"]
    );
    assert_eq!(rejection["calls"], json!(["c0"]));
}

#[test]
fn a_wrong_source_port() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let other_port = site.socket(7010);
    let mut outage = Outage::start(site, "", "");
    outage.burst_via(&other_port, MEDIA_PORT, 33);
    let (_, events) = outage.diagnose("wrong_sender", "names another source port");
    assert_eq!(event(&events, "unknown_sender")["reason"], "wrong_port");
}

#[test]
fn a_wrong_destination_port() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut outage = Outage::start(site, "", "");
    outage.burst_via(&outage.server.try_clone().unwrap(), MEDIA_PORT + 7, 33);
    let (burst, events) =
        outage.diagnose("no_speech", "sent the speech to a port on which the call does not listen");
    assert_eq!((&burst["packets_in"], &burst["talker"]), (&json!(0), &json!("sip:001@ex")));
    assert!(events.iter().all(|event| event["event"] != "unknown_sender"));
}

#[test]
fn a_wrong_media_key() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut outage = Outage::start(site, "", "media_key = 'k1'");
    let fingerprint = |site: &Site| site.get("/v1/keys/k1")["fingerprint"].clone();
    let right = fingerprint(&outage.site);
    outage.burst();
    let mut other_material = key_json(1);
    other_material["master_key"] = key_json(2)["master_key"].clone();
    outage.site.put("/v1/keys/k1", &other_material);
    let wrong = fingerprint(&outage.site);
    outage.burst();
    let (burst, events) = outage.diagnose("key_changed", "under the same key ID or MKI");
    let change = event(&events, "key_changed");
    assert_ne!(right, wrong);
    assert_eq!(
        [&change["previous_fingerprint"], &change["fingerprint"], &burst["key_fingerprint"]],
        [&right, &wrong, &wrong]
    );
    assert_eq!(burst["packets_broadcast"], 30);
}

#[test]
fn a_wrong_floor_control_key() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut outage = Outage::start(site, "", "floor_key_in = 'k2'");
    outage.burst();
    let (burst, events) =
        outage.diagnose("authentication_failed", "not protected with the call's `floor_key_in`");
    assert_eq!((&burst["packets_broadcast"], &burst["talker"]), (&json!(30), &Value::Null));
    assert_eq!(event(&events, "authentication_failed")["call"], "c0");
}

#[test]
fn a_call_over_its_rate() {
    let site = Site::new();
    let _bmsc = site.bmsc(0);
    let mut outage = Outage::start(site, "gbr_kbps = 48", "");
    outage.burst_via(&outage.server.try_clone().unwrap(), MEDIA_PORT, 1200);
    let (burst, _) = outage.diagnose("over_rate", "exceeded the rate that its `payload_kbps`");
    let [broadcast, refused] = [&burst["packets_broadcast"], &burst["not_broadcast"]["over_rate"]]
        .map(|n| n.as_u64().unwrap());
    assert!(broadcast > 0 && broadcast + refused == 30, "{burst}");
}
