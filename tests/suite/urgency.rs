//! Tests the events for changes of urgency, and the urgency that the server sets.

use crate::support::*;
use mb2u::{EventKind, Order, Urgency};
use serde_json::{Value, json};

/// Returns the new urgency and the reason of each pending `urgency_changed` event.
fn changes(fixture: &mut PipelineFixture) -> Vec<(Urgency, &'static str)> {
    let events = std::iter::from_fn(|| fixture.pipeline.poll_event());
    let changes = events.filter(|event| event.event == EventKind::UrgencyChanged);
    changes.map(|event| (event.urgency.unwrap(), event.reason.unwrap())).collect()
}

#[test]
fn each_change_of_urgency_is_one_event_even_in_a_call_without_areas() {
    for areas in ["", "areas = []"] {
        let mut fixture = PipelineFixture::simple("", areas);
        for (number, flags) in (0..).zip([0, IMMINENT_PERIL, EMERGENCY, EMERGENCY, 0]) {
            _ = fixture.send(0, &with_floor_indicator(floor(TAKEN, number), flags));
        }
        fixture
            .reconfigure(&(bearer(0, "") + &call(0, &format!("{areas}\nurgency = 'Emergency'"))));
        _ = fixture.send(0, &floor(IDLE, 5));
        let by_floor_control = [Urgency::ImminentPeril, Urgency::Emergency, Urgency::Normal]
            .map(|urgency| (urgency, "floor_control"));
        assert_eq!(
            changes(&mut fixture),
            [&by_floor_control[..], &[(Urgency::Emergency, "configuration")]].concat()
        );
    }
}

#[test]
fn an_emergency_from_floor_control_ends_with_silence_or_an_unmap_wherever_the_conversation_is() {
    for (command, reason) in [
        (Order::Map, "silence"),
        (Order::Unicast, "silence"),
        (Order::HoldOnUnicast, "silence"),
        (Order::Unmap, "released"),
    ] {
        let mut fixture = PipelineFixture::simple("", "");
        fixture.send(0, &with_floor_indicator(floor(TAKEN, 1), EMERGENCY)).unwrap();
        fixture.command(0, command);
        fixture.wait(31_000);
        // This belongs to no conversation, so it changes nothing.
        _ = fixture.send(0, &with_floor_indicator(floor(IDLE, 2), EMERGENCY));
        assert_eq!(
            changes(&mut fixture),
            [(Urgency::Emergency, "floor_control"), (Urgency::Normal, reason)]
        );
        assert_eq!(fixture.pipeline.poll_timeout(), None);
    }
}

#[test]
fn the_urgency_that_the_server_sets_preempts_survives_a_kill_and_can_end_an_emergency() {
    let site = Site::new();
    site.configure(&bearer(0, "gbr_kbps = 28"));
    let sidecar = site.start("");
    let _bmsc = site.bmsc(0);
    for n in 0..2 {
        site.put(&format!("/v1/calls/c{n}"), &site.table_as_json(&call(n, "")));
        site.run_ok(&format!("ctl map c{n}"));
    }
    let set =
        |urgency| site.request("PATCH", "/v1/calls/c1", &json!({ "urgency": urgency }).to_string());
    let shown = || {
        let conversation = &site.get("/v1/calls/c1/status")["conversations"][0];
        format!(
            "{} {}",
            conversation["state"].as_str().unwrap(),
            conversation["urgency"].as_str().unwrap()
        )
    };
    assert_eq!(shown(), "waiting normal");
    let (status, refusal) = set("urgent");
    assert_eq!((status, &refusal["field"]), (400, &json!("urgency")));
    assert_eq!(set("emergency").1["urgency"], "emergency");
    assert_eq!(shown(), "active emergency");
    let changes = |query: &str| {
        let events = site.get(&format!("/v1/events/poll{query}"));
        let is_change = |event: &&Value| event["event"] == "urgency_changed";
        Vec::from_iter(
            events
                .as_array()
                .unwrap()
                .iter()
                .filter(is_change)
                .map(|event| event["urgency"].clone()),
        )
    };
    eventually("the change is an event", || changes("?all=true") == ["emergency"]);
    assert_eq!(changes(""), [""; 0]);

    drop(sidecar);
    let _sidecar = site.start("");
    assert_eq!(shown(), "active emergency");
    set("normal");
    let taken = with_floor_indicator(floor(TAKEN, 1), EMERGENCY);
    site.socket(7004).send_to(&taken, site.at(5001)).unwrap();
    site.status_after_packets(1);
    site.request("PATCH", "/v1/calls/c1", &site.get("/v1/calls/c1").to_string());
    site.request("PATCH", "/v1/calls/c1", r#"{"urgency": null, "priority": 1}"#);
    assert_eq!(shown(), "active emergency");
    set("normal");
    assert_eq!(shown(), "active normal");
}

#[test]
fn a_client_that_does_not_ask_for_all_events_is_given_only_reasons_that_it_knows() {
    let site = Site::new();
    site.configure(&(bearer(0, "gbr_kbps = 28") + &call(0, "") + &call(1, "")));
    let _sidecar = site.start("--hang-time-ms 0");
    let _bmsc = site.bmsc(0);
    site.run_ok("ctl map c0");
    let talker = site.socket(7004);
    let mut frames = 0..;
    eventually("the talker is mapped", || {
        talker.send_to(&rtp(1, frames.next().unwrap()), site.at(5001)).unwrap();
        site.get("/v1/calls/c1/status")["conversations"][0]["state"] == "active"
    });
    let unmap_reason = |query: &str| {
        let events = site.get(&format!("/v1/events/poll{query}"));
        let unmapped = events.as_array().unwrap().iter().find(|event| event["event"] == "unmapped");
        unmapped.map(|event| event["reason"].clone())
    };
    eventually("the event is published", || unmap_reason("").is_some());
    assert_eq!(
        [unmap_reason(""), unmap_reason("?all=true")],
        [Some(json!("preempted")), Some(json!("yielded"))]
    );
}
