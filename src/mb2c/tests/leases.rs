//! Tests of how bearers are activated, modified, replaced and released. Each of the BM-SC's actions
//! is written as the TMGI's number and one word, such as `1 allocated` or `1 released`.

use super::simulation::{FIRST_TMGI, NOTHING, Simulation, request};
use crate::activation::tests::simulation::HALF_LIFETIME_S;
use crate::clock::SECOND;
use crate::config::BearerRequest;
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avps, Message};
use crate::mb2c::fields;
use crate::pipeline::ActivationState;

#[test]
fn durations_and_areas_are_coded_as_in_ts_29_061() {
    for (octets, seconds) in
        [([0x07, 0x08, 0x01], Some(90_000)), ([0, 0, 0x80], Some(1)), ([0; 3], Some(0))]
    {
        let avps = Avps(vec![MBMS_SESSION_DURATION.octets(octets)]);
        assert_eq!(fields::read_session_duration(&avps), seconds);
        assert_eq!(fields::session_duration(seconds.unwrap_or(0)), avps.0[0]);
    }
    assert_eq!(fields::service_area(&[1, 0x1234]), MBMS_SERVICE_AREA.octets([1, 0, 1, 0x12, 0x34]));
}

#[test]
fn a_modification_carries_only_the_areas_or_only_the_qos() {
    let mut sim = Simulation::with_bearer();
    sim.want("b", Some(request(256, &[1, 2])));
    sim.run_seconds(1);
    sim.want("b", Some(BearerRequest { arp: 2, ..request(256, &[1, 2]) }));
    sim.run_seconds(1);
    assert!(sim.user_plane.log_lines[0].ends_with("modified: service areas [1, 2]"));
    assert!(sim.user_plane.log_lines[1].ends_with("modified: QCI 65, 256 kbit/s, priority 2"));
}

#[test]
fn a_refused_change_is_retried_with_backoff_while_the_old_bearer_stays_on_the_air() {
    for wanted in [request(512, &[1]), request(256, &[9])] {
        let mut sim = Simulation::with_bearer();
        sim.link.outbound = Box::new(|mut message| {
            // Removing the last AVP, which holds the service areas, makes the BM-SC refuse the
            // request.
            if let Some(Avps(mut members)) = message.avps.group(MBMS_BEARER_REQUEST).cloned() {
                message.avps.0.retain(|avp| *avp != MBMS_BEARER_REQUEST.group(members.clone()));
                members.pop();
                message.avps.0.push(MBMS_BEARER_REQUEST.group(members));
            }
            Some(message)
        });
        sim.want("b", Some(wanted.clone()));
        sim.run_seconds(95);
        // The attempts are made after 0, 1, 3, 7, 15, 31, 61 and 91 seconds.
        assert_eq!(sim.take_events(), ["bearer_refused invalid_request"; 8]);
        assert_eq!(sim.sidecar.applied_grants["b"].request, request(256, &[1]));
        assert_eq!(sim.sidecar.statuses["b"].state, ActivationState::Changing);
        sim.link.outbound = Box::new(Some);
        sim.run_seconds(30);
        let status = &sim.sidecar.statuses["b"];
        assert_eq!((&sim.sidecar.applied_grants["b"].request, &status.problem), (&wanted, &None));
    }
}

#[test]
fn a_bearer_that_is_still_being_activated_waits_for_its_notification() {
    let request_slow_activation = |sim: &mut Simulation| {
        let address = BMSC_ADDRESS.address([192, 0, 2, 1].into());
        let id = [TMGI.octets(FIRST_TMGI), MBMS_FLOW_IDENTIFIER.octets([0, 1])];
        // Bit 0 of the result means success, and bit 13 that the activation is ongoing.
        let rest = [address, BMSC_PORT.number(6000), MBMS_BEARER_RESULT.number(1 | 1 << 13)];
        sim.replace_response(MBMS_BEARER_RESPONSE, id.into_iter().chain(rest).collect());
        sim.want("b", Some(request(256, &[1])));
    };
    let mut sim = Simulation::new();
    request_slow_activation(&mut sim);
    sim.run_seconds(50);
    assert!(sim.sidecar.applied_grants.is_empty());
    let activated = 2;
    sim.notify_bearer_event(activated);
    sim.tick();
    assert_eq!(sim.take_events(), ["bearer_activated"]);

    // Through a Diameter agent, the notification can arrive before the answer.
    let mut sim = Simulation::new();
    request_slow_activation(&mut sim);
    let answers = sim.hold_back(MBMS_BEARER_RESPONSE);
    sim.run_seconds(1);
    sim.notify_bearer_event(activated);
    sim.deliver_held_back(&answers);
    sim.tick();
    assert_eq!(sim.take_events(), ["bearer_activated"]);

    // Without the notification, the client gives up after 60 s.
    let mut sim = Simulation::new();
    request_slow_activation(&mut sim);
    sim.run_seconds(61);
    assert_eq!(sim.take_events(), ["bearer_refused no_answer"]);
    assert_eq!(
        sim.take_network_actions()[..4],
        ["1 allocated", "1 active", "1 deactivated", "1 released"]
    );
}

#[test]
fn a_repeatedly_terminated_bearer_is_reactivated_with_exponential_backoff() {
    let mut sim = Simulation::with_bearer();
    let mut waits_s = Vec::new();
    for _ in 0..5 {
        sim.terminate_all();
        let terminated = 1;
        sim.notify_bearer_event(terminated);
        let ended = sim.now;
        sim.tick();
        while !sim.sidecar.applied_grants.contains_key("b") {
            sim.tick();
        }
        waits_s.push((sim.now - ended) / SECOND);
    }
    assert_eq!(waits_s, [0, 1, 2, 4, 8]);
    // The TMGI is reused, so handsets need no new announcement.
    assert_eq!(sim.take_network_actions(), ["1 active"; 5]);
    assert_eq!(sim.take_events()[..2], ["bearer_ended terminated", "bearer_activated"]);
}

#[test]
fn a_tmgi_that_cannot_be_renewed_is_replaced_before_it_expires() {
    let mut sim = Simulation::with_bearer();
    sim.link.outbound = Box::new(|message| {
        let allocation = message.avps.group(TMGI_ALLOCATION_REQUEST);
        // Drop the renewals, which are the allocation requests that name a TMGI.
        allocation.is_none_or(|avps| avps.octets(TMGI).is_none()).then_some(message)
    });
    for _ in 0..2 * HALF_LIFETIME_S {
        sim.run_seconds(1);
        assert!(sim.user_plane.tunnels.contains(&sim.sidecar.applied_grants["b"].address.tunnel));
    }
    assert_eq!(sim.sidecar.applied_grants["b"].tmgi.to_string(), "00000299f907");
}

#[test]
fn no_old_tmgi_is_released_after_a_bmsc_restart() {
    let mut sim = Simulation::with_bearer();
    sim.want("b", Some(request(512, &[1])));
    sim.run_seconds(1);
    sim.restart_network();
    sim.close_connection();
    sim.take_network_actions();
    sim.run_seconds(5);
    // TMGI 1 from before the restart was still waiting to be released, and must not be released
    // now.
    assert_eq!(sim.take_network_actions(), ["1 allocated", "1 active"]);
    assert_eq!(sim.take_events()[1..], ["bearer_ended bmsc_restarted", "bearer_activated"]);
}

#[test]
fn an_unanswered_allocation_is_resent_with_the_retransmission_flag() {
    let mut sim = Simulation::new();
    sim.run_seconds(1);
    sim.link.inbound = Box::new(|_| None);
    sim.want("b", Some(request(256, &[1])));
    sim.tick();
    let first = sim.link.sent.last().cloned().unwrap();
    sim.link.inbound = Box::new(Some);
    sim.close_connection();
    sim.run_seconds(1);
    assert!(sim.link.sent.contains(&Message { flags: first.flags | 0x10, ..first }));
    assert_eq!(sim.take_events(), ["bearer_activated"]);
}

#[test]
fn an_unusable_grant_is_released() {
    let id = [TMGI.octets(FIRST_TMGI), MBMS_FLOW_IDENTIFIER.octets([0, 1])];
    let address = BMSC_ADDRESS.address([192, 0, 2, 1].into());
    let port = BMSC_PORT.number(6000);
    for rest in [
        vec![address.clone()],
        vec![address.clone(), BMSC_PORT.number(70_000)],
        vec![BMSC_ADDRESS.address([0; 4].into()), port.clone()],
        vec![address, port, MB2U_SECURITY.number(1)],
    ] {
        let mut sim = Simulation::new();
        sim.replace_response(MBMS_BEARER_RESPONSE, [id.to_vec(), rest].concat());
        sim.want("b", Some(request(256, &[1])));
        sim.run_seconds(1);
        assert_eq!(sim.take_events(), ["bearer_refused unusable"]);
        assert!(sim.sidecar.applied_grants.is_empty());
        assert!(sim.user_plane.tunnels.is_empty());
    }
}

#[test]
fn the_previous_lifetime_applies_if_the_answer_to_a_renewal_has_none() {
    let mut sim = Simulation::with_bearer();
    sim.replace_response(TMGI_ALLOCATION_RESPONSE, vec![TMGI.octets(FIRST_TMGI)]);
    sim.run_seconds(3 * HALF_LIFETIME_S);
    assert_eq!(sim.take_network_actions(), ["1 renewed"; 3]);
}

#[test]
fn a_bearer_check_is_retried_after_a_system_error() {
    let mut sim = Simulation::with_bearer();
    sim.terminate_all();
    // Bit 12 of the result means a system error.
    sim.replace_response(MBMS_BEARER_RESPONSE, vec![MBMS_BEARER_RESULT.number(1 << 12)]);
    sim.close_connection();
    sim.run_seconds(2);
    sim.link.inbound = Box::new(Some);
    sim.run_seconds(3);
    assert_eq!(sim.take_events(), ["bearer_ended lost", "bearer_activated"]);
}

#[test]
fn a_refused_change_is_not_requested_again_after_it_has_been_reverted() {
    let mut sim = Simulation::with_bearer();
    // Bit 7 of the result means that the QoS is refused.
    sim.replace_response(MBMS_BEARER_RESPONSE, vec![MBMS_BEARER_RESULT.number(1 << 7)]);
    sim.want("b", Some(BearerRequest { arp: 1, ..request(256, &[1]) }));
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_refused qos_refused"]);
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(60);
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn a_refused_bit_rate_does_not_block_a_priority_change() {
    let mut sim = Simulation::with_bearer();
    // Bit 2 of the result means that the BM-SC's resources are exceeded.
    sim.replace_response(TMGI_ALLOCATION_RESPONSE, vec![TMGI_ALLOCATION_RESULT.number(1 << 2)]);
    sim.want("b", Some(BearerRequest { arp: 1, ..request(512, &[1]) }));
    sim.run_seconds(1);
    assert_eq!(
        sim.sidecar.applied_grants["b"].request,
        BearerRequest { arp: 1, ..request(256, &[1]) }
    );
    assert_eq!(sim.sidecar.statuses["b"].state, ActivationState::Changing);
}

#[test]
fn a_tmgi_allocated_after_its_request_timed_out_does_not_leak() {
    let mut sim = Simulation::new();
    let answers = sim.hold_back(TMGI_ALLOCATION_RESPONSE);
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(20);
    sim.link.inbound = Box::new(Some);
    sim.deliver_held_back(&answers);
    sim.run_seconds(20);
    let actions = sim.take_network_actions();
    let count = |word| actions.iter().filter(|line| line.ends_with(word)).count();
    assert_eq!([count("allocated"), count("released"), count("active")], [3, 2, 1]);
}

#[test]
fn a_termination_before_the_activation_answer_overrides_later_notifications() {
    let mut sim = Simulation::new();
    let answers = sim.hold_back(MBMS_BEARER_RESPONSE);
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(1);
    let terminated = 1;
    let activated = 2;
    for event in [terminated, activated] {
        sim.notify_bearer_event(event);
    }
    sim.deliver_held_back(&answers);
    sim.tick();
    assert_eq!(sim.take_events(), ["bearer_refused terminated"]);
}

#[test]
fn nothing_is_released_while_the_bmsc_is_unreachable_or_after_it_has_restarted() {
    let mut sim = Simulation::with_bearer();
    // Only the capabilities exchange gets through.
    sim.link.outbound = Box::new(|message| (message.command == 257).then_some(message));
    sim.close_connection();
    sim.want("b", None);
    sim.link.sent.clear();
    sim.run_seconds(9);
    assert!(sim.link.sent.iter().all(|message| message.avps.group(MBMS_BEARER_REQUEST).is_none()));
    sim.restart_network();
    sim.link.outbound = Box::new(Some);
    sim.run_seconds(15);
    assert_eq!((sim.take_network_actions().len(), sim.link.client.keeper.tmgis_held()), (0, 0));
}

#[test]
fn a_bearer_moves_to_a_second_bmsc_when_the_first_stays_unreachable() {
    let mut sim = Simulation::with_bearer();
    // Renaming the BM-SC simulates a second BM-SC. It allocates different TMGIs, and answers
    // requests for the old name with 3002 (unable to deliver).
    sim.link.bmsc.node.host = "other.example.org".into();
    sim.run_seconds(40);
    assert!(sim.sidecar.statuses["b"].problem.as_ref().unwrap().contains("cannot be reached"));
    assert_eq!(sim.take_events(), NOTHING);
    sim.run_seconds(10);
    assert_eq!(sim.take_events(), ["bearer_activated"]);
    assert_eq!((&sim.sidecar.statuses["b"].problem, sim.link.close_reasons.len()), (&None, 0));
}
