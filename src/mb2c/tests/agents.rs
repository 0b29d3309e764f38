//! Tests of what a Diameter agent between the client and the BM-SC may do.

use super::simulation::{NOTHING, Simulation, bytes_of, request};
use crate::mb2c::diameter::codes::{DEVICE_WATCHDOG, DISCONNECT_PEER, GCS_ACTION};
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avp, Avps, Message};
use crate::mb2c::peers::Reconnect;
use std::sync::Arc;

const TERMINATED: u32 = 1;

fn base_request(command: u32, avps: Vec<Avp>) -> Message {
    let avps = Avps(avps);
    Message { flags: Message::REQUEST, command, application: 0, hop_by_hop: 1, end_to_end: 1, avps }
}

/// Terminates the bearer, waits until it is back, and returns the notification. The new bearer has
/// the flow identifier of the old one, as it may with a real BM-SC.
fn terminate_and_reactivate(sim: &mut Simulation) -> Message {
    sim.terminate_all();
    let notification = sim.notify_bearer_event(TERMINATED);
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_ended terminated", "bearer_activated"]);
    notification
}

#[test]
fn a_duplicate_notification_gets_the_same_answer_and_changes_nothing() {
    for (retransmitted, is_reconnected) in [(Message::RETRANSMITTED, true), (0, false)] {
        let mut sim = Simulation::with_bearer();
        let original = terminate_and_reactivate(&mut sim);
        if is_reconnected {
            sim.close_connection();
        }
        sim.run_seconds(230);
        let flags = original.flags | retransmitted;
        let answer = sim.deliver(Message { flags, hop_by_hop: 77, ..original.clone() });
        assert_eq!(answer.avps.number(RESULT_CODE), Some(2001));
        assert_eq!((answer.hop_by_hop, answer.end_to_end), (77, original.end_to_end));
        sim.run_seconds(1);
        assert_eq!(sim.take_events(), NOTHING);
    }
}

#[test]
fn a_reused_end_to_end_identifier_does_not_hide_a_new_notification() {
    for is_new_session in [true, false] {
        let mut sim = Simulation::with_bearer();
        let mut notification = terminate_and_reactivate(&mut sim);
        if is_new_session {
            notification.avps.0[0] = SESSION_ID.text("bmsc.example.org;2;1");
        } else {
            // An identifier need only be unique for four minutes.
            sim.run_seconds(240);
        }
        sim.deliver(notification);
        sim.tick();
        assert_eq!(sim.take_events()[0], "bearer_ended terminated");
    }
}

#[test]
fn an_agent_that_cannot_route_to_any_bmsc_is_left_for_the_next_peer() {
    for (code, is_left) in [3002, 3003, 3004, 3005, 3006, 3007, 3010]
        .map(|code| (code, true))
        .into_iter()
        .chain([(3009, false), (5012, false)])
    {
        let mut sim = Simulation::new();
        let peers = &mut Arc::make_mut(&mut sim.link.client.exchange.config).peer;
        peers.push("192.0.2.2:3868".parse().unwrap());
        sim.link.inbound = Box::new(move |mut answer| {
            if answer.command == GCS_ACTION {
                answer.avps.0.insert(0, RESULT_CODE.number(code));
            }
            Some(answer)
        });
        sim.want("b", Some(request(256, &[1])));
        sim.run_seconds(9);
        let has_disconnected =
            sim.link.sent.iter().any(|message| message.command == DISCONNECT_PEER);
        assert_eq!(has_disconnected, is_left, "{code}");
    }
}

/// Reconnects to a peer that discards every MB2-C request, but answers the watchdog.
fn reconnect_to_reopening_peer(sim: &mut Simulation) {
    sim.link.outbound = Box::new(|message| (message.command != GCS_ACTION).then_some(message));
    sim.close_connection();
    sim.link.sent.clear();
}

fn has_asked_for_tmgi(sim: &Simulation) -> bool {
    sim.link.sent.iter().any(|message| message.avps.group(TMGI_ALLOCATION_REQUEST).is_some())
}

#[test]
fn a_sound_bearer_is_not_replaced_while_the_peer_is_reopening() {
    let mut sim = Simulation::with_bearer();
    reconnect_to_reopening_peer(&mut sim);
    // These are two watchdog intervals of 30 s, with their jitter.
    sim.run_seconds(64);
    sim.link.outbound = Box::new(Some);
    sim.run_seconds(40);
    assert!(!has_asked_for_tmgi(&sim));
    assert_eq!(sim.take_events(), NOTHING);
    assert_eq!(sim.sidecar.statuses["b"].problem, None);
}

#[test]
fn a_heartbeat_that_is_lost_in_a_brief_reopen_delays_a_new_bearer_by_only_half_a_second() {
    let mut sim = Simulation::with_bearer();
    reconnect_to_reopening_peer(&mut sim);
    sim.want("new", Some(request(256, &[2])));
    sim.tick();
    sim.tick();
    sim.deliver(base_request(DEVICE_WATCHDOG, vec![]));
    sim.link.outbound = Box::new(Some);
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_activated"]);
}

#[test]
fn a_peer_that_never_answers_does_not_delay_the_replacement_for_ever() {
    let mut sim = Simulation::with_bearer();
    reconnect_to_reopening_peer(&mut sim);
    sim.run_seconds(104);
    assert!(!has_asked_for_tmgi(&sim));
    sim.run_seconds(2);
    assert!(has_asked_for_tmgi(&sim));
}

#[test]
fn the_disconnect_cause_decides_when_the_peer_is_tried_again() {
    // The causes are REBOOTING, BUSY and DO_NOT_WANT_TO_TALK_TO_YOU.
    for (cause, expected) in
        [(0, Reconnect::Soon), (1, Reconnect::AfterTc), (2, Reconnect::AfterTc)]
    {
        let mut sim = Simulation::with_bearer();
        let request = base_request(DISCONNECT_PEER, vec![DISCONNECT_CAUSE.number(cause)]);
        sim.link.client.exchange.receive(sim.now, &bytes_of([request])).unwrap_err();
        assert_eq!(sim.link.client.exchange.handle_closed(), expected);
    }
}

#[test]
fn a_refused_second_connection_is_named_as_the_likely_cause() {
    const CAUSE: &str = "may still hold a connection from this `origin_host`";
    let mut sim = Simulation::new();
    sim.link.inbound = Box::new(|mut answer| {
        answer.avps.0.insert(0, RESULT_CODE.number(5012));
        Some(answer)
    });
    sim.tick();
    assert!(sim.link.close_reasons[0].contains(CAUSE), "{:?}", sim.link.close_reasons);

    // Other peers close the connection without an answer.
    sim.link.inbound = Box::new(|_| None);
    sim.tick();
    assert!(sim.link.client.exchange.explain_closure("closed".into()).contains(CAUSE));
    let open = Simulation::with_bearer();
    assert_eq!(open.link.client.exchange.explain_closure("closed".into()), "closed");
}
