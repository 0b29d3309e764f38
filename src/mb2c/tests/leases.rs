//! Tests of how bearers are activated, modified, replaced and released. Each of the BM-SC's actions
//! is written as the TMGI's number and a verb, such as `1 allocated` or `1 released`.

use super::world::{LIFETIME_S, World, request};
use crate::clock::SECOND;
use crate::config::BearerRequest;
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avps, Message};
use crate::mb2c::fields;
use crate::pipeline::ActivationState;

const NOTHING: [&str; 0] = [];
const FIRST_TMGI: [u8; 6] = [0, 0, 1, 0x99, 0xf9, 0x07];
const HALF_LIFETIME_S: u64 = LIFETIME_S as u64 / 2;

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
fn a_tmgi_is_renewed_at_half_its_lifetime() {
    let mut world = World::with_bearer();
    for _ in 0..3 {
        world.run(HALF_LIFETIME_S - 2);
        assert_eq!(world.done(), NOTHING);
        world.run(2);
        assert_eq!(world.done(), ["1 renewed"]);
    }
    assert_eq!(world.told(), NOTHING);
}

#[test]
fn areas_and_priority_are_modified_and_a_new_rate_comes_before_the_old_goes() {
    let mut world = World::with_bearer();
    world.want("b", Some(request(256, &[1, 2])));
    world.run(1);
    world.want("b", Some(BearerRequest { arp: 2, ..request(256, &[1, 2]) }));
    world.run(1);
    assert!(world.radio.lines[0].ends_with("modified: service areas [1, 2]"));
    assert!(world.radio.lines[1].ends_with("modified: QCI 65, 256 kbit/s, priority 2"));
    world.done();
    world.want("b", Some(request(512, &[1])));
    for _ in 0..30 {
        world.tick();
        assert!(world.radio.tunnels.contains(&world.host.in_force["b"].tunnel));
    }
    assert_eq!(world.done(), ["2 allocated", "2 active", "1 deactivated", "1 released"]);
    world.want("b", None);
    world.run(2);
    assert_eq!(world.done(), ["2 deactivated", "2 released"]);
    assert!(world.host.disk.is_empty() && world.host.in_force.is_empty());
}

#[test]
fn a_refused_change_leaves_the_old_bearer_on_the_air_and_backs_off() {
    for wanted in [request(512, &[1]), request(256, &[9])] {
        let mut world = World::with_bearer();
        world.outbound = Box::new(|mut message| {
            // Removing the request's last AVP, its service areas, makes the BM-SC refuse it.
            if let Some(Avps(mut members)) = message.avps.group(MBMS_BEARER_REQUEST).cloned() {
                message.avps.0.retain(|avp| *avp != MBMS_BEARER_REQUEST.group(members.clone()));
                members.pop();
                message.avps.0.push(MBMS_BEARER_REQUEST.group(members));
            }
            Some(message)
        });
        world.want("b", Some(wanted.clone()));
        world.run(95);
        // The attempts are made after 0, 1, 3, 7, 15, 31, 61 and 91 seconds.
        assert_eq!(world.told(), ["bearer_refused invalid_request"; 8]);
        assert_eq!(world.host.in_force["b"].request, request(256, &[1]));
        assert_eq!(world.host.statuses["b"].state, ActivationState::Changing);
        world.outbound = Box::new(Some);
        world.run(30);
        let status = &world.host.statuses["b"];
        assert_eq!((&world.host.in_force["b"].request, &status.problem), (&wanted, &None));
    }
}

#[test]
fn a_bearer_that_is_still_being_activated_waits_for_its_notification() {
    let ongoing = |world: &mut World| {
        let address = BMSC_ADDRESS.address([192, 0, 2, 1].into());
        let id = [TMGI.octets(FIRST_TMGI), MBMS_FLOW_IDENTIFIER.octets([0, 1])];
        let rest = [address, BMSC_PORT.number(6000), MBMS_BEARER_RESULT.number(1 | 1 << 13)];
        world.replace_response(MBMS_BEARER_RESPONSE, id.into_iter().chain(rest).collect());
        world.want("b", Some(request(256, &[1])));
    };
    let mut world = World::new();
    ongoing(&mut world);
    world.run(50);
    assert!(world.host.in_force.is_empty());
    world.tell_event(2);
    world.tick();
    assert_eq!(world.told(), ["bearer_activated"]);

    // Through a Diameter agent, the notification can arrive before the answer.
    let mut world = World::new();
    ongoing(&mut world);
    let answers = world.hold_back(MBMS_BEARER_RESPONSE);
    world.run(1);
    world.tell_event(2);
    world.release(&answers);
    world.tick();
    assert_eq!(world.told(), ["bearer_activated"]);

    let mut world = World::new();
    ongoing(&mut world);
    world.run(61);
    assert_eq!(world.told(), ["bearer_refused no_answer"]);
    assert_eq!(world.done()[..4], ["1 allocated", "1 active", "1 deactivated", "1 released"]);
}

#[test]
fn a_bearer_that_keeps_ending_is_asked_for_ever_more_slowly() {
    let mut world = World::with_bearer();
    let mut waits = Vec::new();
    for _ in 0..5 {
        world.bmsc.terminate_all(&mut world.radio);
        world.tell_event(1);
        let ended = world.now;
        world.tick();
        while !world.host.in_force.contains_key("b") {
            world.tick();
        }
        waits.push((world.now - ended) / SECOND);
    }
    assert_eq!(waits, [0, 1, 2, 4, 8]);
    // The TMGI is reused, so handsets need no new one.
    assert_eq!(world.done(), ["1 active"; 5]);
    assert_eq!(world.told()[..2], ["bearer_ended terminated", "bearer_activated"]);
}

#[test]
fn without_a_connection_a_bearer_lasts_as_long_as_its_tmgi() {
    let mut world = World::with_bearer();
    world.is_reachable = false;
    world.cut();
    world.run(2 * HALF_LIFETIME_S - 2);
    assert!(world.host.in_force.contains_key("b") && world.told().is_empty());
    world.run(2);
    assert!(world.host.in_force.is_empty());
    assert_eq!(world.told(), ["bearer_ended tmgi_expired"]);
}

#[test]
fn a_tmgi_that_cannot_be_renewed_is_replaced_before_it_expires() {
    let mut world = World::with_bearer();
    world.outbound = Box::new(|message| {
        let allocation = message.avps.group(TMGI_ALLOCATION_REQUEST);
        allocation.is_none_or(|avps| avps.octets(TMGI).is_none()).then_some(message)
    });
    for _ in 0..2 * HALF_LIFETIME_S {
        world.run(1);
        assert!(world.radio.tunnels.contains(&world.host.in_force["b"].tunnel));
    }
    assert_eq!(world.host.in_force["b"].tmgi.to_string(), "00000299f907");
}

#[test]
fn an_end_that_was_missed_while_disconnected_or_down_is_found_out() {
    for interruption in [World::cut, World::kill_client] {
        let mut world = World::with_bearer();
        world.bmsc.terminate_all(&mut world.radio);
        interruption(&mut world);
        world.run(2);
        assert_eq!(world.told(), ["bearer_ended lost", "bearer_activated"]);
        assert!(world.radio.tunnels.contains(&world.host.in_force["b"].tunnel));
    }
}

#[test]
fn after_a_restart_of_the_bmsc_no_old_tmgi_is_given_back() {
    let mut world = World::with_bearer();
    world.want("b", Some(request(512, &[1])));
    world.run(1);
    world.restart_bmsc();
    world.cut();
    world.done();
    world.run(5);
    // TMGI 1 from before the restart was still waiting to be released, and must not be released
    // now.
    assert_eq!(world.done(), ["1 allocated", "1 active"]);
    assert_eq!(world.told()[1..], ["bearer_ended bmsc_restarted", "bearer_activated"]);
}

#[test]
fn a_kill_at_any_moment_leaves_exactly_one_bearer() {
    for (ticks, is_disk_full) in (0..20).flat_map(|ticks| [(ticks, false), (ticks, true)]) {
        let mut world = World::with_bearer();
        world.host.is_disk_full = is_disk_full;
        world.want("b", Some(request(512, &[1])));
        for _ in 0..ticks {
            world.tick();
        }
        world.host.is_disk_full = false;
        world.kill_client();
        assert!(world.radio.tunnels.contains(&world.host.in_force["b"].tunnel));
        world.run(5);
        let grant = &world.host.in_force["b"];
        assert_eq!((grant.request.gbr_kbps, &world.radio.tunnels), (512, &[grant.tunnel].into()));
    }
}

#[test]
fn an_allocation_without_an_answer_goes_again_marked_as_a_repeat() {
    let mut world = World::new();
    world.run(1);
    world.inbound = Box::new(|_| None);
    world.want("b", Some(request(256, &[1])));
    world.tick();
    let first = world.sent.last().cloned().unwrap();
    world.inbound = Box::new(Some);
    world.cut();
    world.run(1);
    assert!(world.sent.contains(&Message { flags: first.flags | 0x10, ..first }));
    assert_eq!(world.told(), ["bearer_activated"]);
}

#[test]
fn a_grant_that_cannot_be_used_is_given_back() {
    let id = [TMGI.octets(FIRST_TMGI), MBMS_FLOW_IDENTIFIER.octets([0, 1])];
    let address = BMSC_ADDRESS.address([192, 0, 2, 1].into());
    let port = BMSC_PORT.number(6000);
    for rest in [
        vec![address.clone()],
        vec![address.clone(), BMSC_PORT.number(70_000)],
        vec![BMSC_ADDRESS.address([0; 4].into()), port.clone()],
        vec![address, port, MB2U_SECURITY.number(1)],
    ] {
        let mut world = World::new();
        world.replace_response(MBMS_BEARER_RESPONSE, [id.to_vec(), rest].concat());
        world.want("b", Some(request(256, &[1])));
        world.run(1);
        assert_eq!(world.told(), ["bearer_refused unusable"]);
        assert!(world.host.in_force.is_empty() && world.radio.tunnels.is_empty());
    }
}

#[test]
fn a_renewal_without_a_lifetime_has_the_last_one() {
    let mut world = World::with_bearer();
    world.replace_response(TMGI_ALLOCATION_RESPONSE, vec![TMGI.octets(FIRST_TMGI)]);
    world.run(3 * HALF_LIFETIME_S);
    assert_eq!(world.done(), ["1 renewed"; 3]);
}

#[test]
fn a_check_that_meets_a_system_error_is_repeated() {
    let mut world = World::with_bearer();
    world.bmsc.terminate_all(&mut world.radio);
    world.replace_response(MBMS_BEARER_RESPONSE, vec![MBMS_BEARER_RESULT.number(1 << 12)]);
    world.cut();
    world.run(2);
    world.inbound = Box::new(Some);
    world.run(3);
    assert_eq!(world.told(), ["bearer_ended lost", "bearer_activated"]);
}

#[test]
fn a_refused_bit_rate_does_not_hold_up_a_new_priority() {
    let mut world = World::with_bearer();
    world.replace_response(TMGI_ALLOCATION_RESPONSE, vec![TMGI_ALLOCATION_RESULT.number(1 << 2)]);
    world.want("b", Some(BearerRequest { arp: 1, ..request(512, &[1]) }));
    world.run(1);
    assert_eq!(world.host.in_force["b"].request, BearerRequest { arp: 1, ..request(256, &[1]) });
    assert_eq!(world.host.statuses["b"].state, ActivationState::Changing);
}

#[test]
fn a_tmgi_that_comes_after_its_request_was_given_up_does_not_leak() {
    let mut world = World::new();
    let answers = world.hold_back(TMGI_ALLOCATION_RESPONSE);
    world.want("b", Some(request(256, &[1])));
    world.run(20);
    world.inbound = Box::new(Some);
    world.release(&answers);
    world.run(20);
    let actions = world.done();
    let count = |word| actions.iter().filter(|line| line.ends_with(word)).count();
    assert_eq!([count("allocated"), count("released"), count("active")], [3, 2, 1]);
}

#[test]
fn an_end_that_overtakes_the_activations_answer_counts_whatever_follows_it() {
    let mut world = World::new();
    let answers = world.hold_back(MBMS_BEARER_RESPONSE);
    world.want("b", Some(request(256, &[1])));
    world.run(1);
    for event in [1, 2] {
        world.tell_event(event);
    }
    world.release(&answers);
    world.tick();
    assert_eq!(world.told(), ["bearer_refused terminated"]);
}

#[test]
fn nothing_is_given_back_until_a_bmsc_that_was_out_of_reach_has_answered() {
    let mut world = World::with_bearer();
    world.outbound = Box::new(|message| (message.command == 257).then_some(message));
    world.cut();
    world.want("b", None);
    world.sent.clear();
    world.run(9);
    assert!(world.sent.iter().all(|message| message.avps.group(MBMS_BEARER_REQUEST).is_none()));
    world.restart_bmsc();
    world.outbound = Box::new(Some);
    world.run(15);
    assert_eq!((world.done().len(), world.client.tmgis_held()), (0, 0));
}

#[test]
fn a_bearer_moves_to_another_bmsc_when_its_own_stays_out_of_reach() {
    let mut world = World::with_bearer();
    // Under a new name, the BM-SC acts as a second one. It allocates different TMGIs, and answers
    // 3002 to requests that are addressed to the first.
    world.bmsc.node.host = "other.example.org".into();
    world.run(40);
    assert!(world.host.statuses["b"].problem.as_ref().unwrap().contains("cannot be reached"));
    assert_eq!(world.told(), NOTHING);
    world.run(10);
    assert_eq!(world.told(), ["bearer_activated"]);
    assert_eq!((&world.host.statuses["b"].problem, world.closings.len()), (&None, 0));
}
