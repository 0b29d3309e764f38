//! Tests of a worker that has more packets than it can send. All times are virtual.

use super::calls::{Call, FRAME, Listeners};
use super::simulation::{Outcome, Simulation};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::pipeline::{EventKind, Feedback};
use std::ops::Range;

const MAX_DELAY: Nanos = 20 * MILLISECOND;
/// The speech frames of the calls that create the load, which talk for two seconds. The emergency call goes on for
/// longer.
const LOAD_FRAMES: Range<u16> = 5..105;
const EMERGENCY_FRAMES: Range<u16> = 1..176;
/// With this spacing, the emergency call has 35 floor messages.
const FRAMES_PER_FLOOR_MESSAGE: usize = 5;

/// The emergency call has bearer 0 to itself, and 50 members who need unicast.
const EMERGENCY: Call = Call {
    number: 9000,
    bearer: Some(0),
    members: 50,
    are_listening: false,
    priority: 0,
    shares_port: false,
};

fn with_emergency(emergency: Call, bearers: u16) -> Simulation {
    let mut simulation = Simulation { duration: 4 * SECOND, ..Simulation::default() };
    simulation.add_bearers(bearers);
    simulation.add(emergency);
    for frame in EMERGENCY_FRAMES.step_by(FRAMES_PER_FLOOR_MESSAGE) {
        let is_emergency = true;
        simulation.take_floor(emergency, frame, is_emergency);
    }
    simulation.talk(emergency, EMERGENCY_FRAMES);
    simulation
}

fn add_talking(simulation: &mut Simulation, numbers: Range<u16>, call: Call) -> Vec<Call> {
    let calls: Vec<_> = numbers.map(|number| simulation.add(Call { number, ..call })).collect();
    for &call in &calls {
        simulation.talk(call, LOAD_FRAMES);
    }
    calls
}

/// Adds `count` talking calls, 100 per bearer, starting at bearer 1.
fn add_broadcasts(simulation: &mut Simulation, count: u16, shares_port: bool) -> Vec<Call> {
    let add = |number: u16| {
        let call = Call { bearer: Some(1 + number / 100), shares_port, ..Call::default() };
        add_talking(simulation, number..number + 1, call)[0]
    };
    (0..count).map(add).collect()
}

/// Runs the simulation, and checks what must hold under any load: the emergency call is complete and on time, the
/// worker stays responsive, and delays are normal within a second after the load ends.
fn run(simulation: Simulation) -> (Outcome, Listeners) {
    let outcome = simulation.run();
    let listeners = Listeners::of(&outcome);
    let floor_positions: Vec<_> =
        (0..EMERGENCY_FRAMES.len()).step_by(FRAMES_PER_FLOOR_MESSAGE).collect();
    assert_eq!(listeners.members_with(EMERGENCY, EMERGENCY_FRAMES), EMERGENCY.members);
    for reception in listeners.members(EMERGENCY).chain([listeners.on_bearer(EMERGENCY)]) {
        assert!(reception.has_exactly(EMERGENCY_FRAMES));
        assert!(
            floor_positions.iter().all(|position| reception.floor.contains(position)),
            "{:?}",
            reception.floor
        );
        assert!(reception.longest_delay < MAX_DELAY, "{} ns", reception.longest_delay);
    }
    assert!(outcome.longest_round < MAX_DELAY, "{} ns", outcome.longest_round);
    let normal_from = Nanos::from(LOAD_FRAMES.end) * FRAME + SECOND;
    for sent in outcome.sent.iter().filter(|sent| sent.at > normal_from) {
        let delay = sent.arrived.map_or(0, |arrived| sent.at - arrived);
        // The Maps of thousands of silent calls can fall due together.
        assert!(delay < 10 * MILLISECOND, "{delay} ns");
    }
    assert_eq!(outcome.status.workers_overloaded, 0);
    (outcome, listeners)
}

fn overload_events(outcome: &Outcome) -> Vec<(EventKind, Option<&str>)> {
    let of_worker = outcome.events.iter().filter(|event| event.worker == Some(0));
    of_worker.map(|event| (event.event, event.reason)).collect()
}

fn speech_to_members(listeners: &Listeners, calls: &[Call]) -> u64 {
    let members = calls.iter().flat_map(|&call| listeners.members(call));
    members.map(|reception| reception.speech.len() as u64).sum()
}

fn lossless_calls(listeners: &Listeners, calls: &[Call]) -> usize {
    calls.iter().filter(|&&call| listeners.members_with(call, LOAD_FRAMES) == call.members).count()
}

/// Returns how many of a call's members received every frame of the load's last second.
fn members_with_last_second(listeners: &Listeners, call: Call) -> usize {
    let last_second: Vec<_> = (LOAD_FRAMES.end - 50..LOAD_FRAMES.end).collect();
    listeners.members(call).filter(|reception| reception.speech.ends_with(&last_second)).count()
}

#[test]
fn one_of_two_calls_with_4000_members_loses_nothing_and_each_shed_datagram_is_counted() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let calls = add_talking(&mut simulation, 0..2, Call { members: 4000, ..Call::default() });
    let (outcome, listeners) = run(simulation);
    assert_eq!(lossless_calls(&listeners, &calls), 1);
    let wanted = 2 * 4000 * LOAD_FRAMES.len() as u64;
    assert_eq!(speech_to_members(&listeners, &calls) + outcome.status.unicast_shed, wanted);
    let expected = [(EventKind::Overloaded, Some("unicast")), (EventKind::OverloadEnded, None)];
    assert_eq!(overload_events(&outcome), expected);
}

#[test]
fn when_four_large_calls_fall_back_to_unicast_the_other_bearers_lose_nothing() {
    let mut simulation = with_emergency(EMERGENCY, 4);
    let shares_port = false;
    let broadcasts = add_broadcasts(&mut simulation, 200, shares_port);
    let large = Call { bearer: Some(3), members: 4000, are_listening: true, ..Call::default() };
    let large = add_talking(&mut simulation, 1000..1004, large);
    simulation.feedback.push((SECOND / 2, Feedback::Unreachable(3, "port_unreachable")));
    let (outcome, listeners) = run(simulation);
    for call in broadcasts {
        let reception = listeners.on_bearer(call);
        assert!(reception.has_exactly(LOAD_FRAMES));
        assert!(reception.longest_delay < MAX_DELAY);
    }
    // The members of exactly one large call miss nothing after the BM-SC fails, so each gets at least 79 frames.
    let receives_the_rest = |call: &&Call| {
        let members: Vec<_> = listeners.members(**call).collect();
        members.len() == 4000 && members.iter().all(|reception| reception.speech.len() >= 79)
    };
    assert_eq!(large.iter().filter(receives_the_rest).count(), 1);
    assert!(outcome.status.unicast_shed > 0);
}

#[test]
fn of_100_equal_calls_nearly_as_many_as_fit_are_served_without_loss() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let calls = add_talking(&mut simulation, 0..100, Call { members: 200, ..Call::default() });
    let (_, listeners) = run(simulation);
    // The worker has capacity for 24 calls. Some of those lose their first frames while the others catch up.
    let lossless = lossless_calls(&listeners, &calls);
    assert!(lossless >= 18, "{lossless}");
    let caught_up =
        calls.iter().filter(|&&call| members_with_last_second(&listeners, call) == 200).count();
    assert!(caught_up >= 23, "{caught_up}");
}

#[test]
fn the_lowest_priority_is_shed_first_even_if_it_was_talking_first() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let low = add_talking(&mut simulation, 0..30, Call { members: 200, ..Call::default() });
    let high_frames = 50..LOAD_FRAMES.end;
    let high = |number| Call { number, members: 200, priority: 1, ..Call::default() };
    let high: Vec<_> = (100..120).map(|number| simulation.add(high(number))).collect();
    for &call in &high {
        simulation.talk(call, high_frames.clone());
    }
    let (_, listeners) = run(simulation);
    for call in high {
        assert_eq!(listeners.members_with(call, high_frames.clone()), 200);
    }
    assert!(lossless_calls(&listeners, &low) < 15);
}

#[test]
fn a_call_that_is_too_large_for_the_worker_still_reaches_some_members_without_loss() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    add_talking(&mut simulation, 0..1, Call { members: 2000, priority: 1, ..Call::default() });
    let call = add_talking(&mut simulation, 1..2, Call { members: 4000, ..Call::default() })[0];
    let (_, listeners) = run(simulation);
    // After the call with the higher priority, the worker has capacity for 2,900 members.
    let lossless = listeners.members_with(call, LOAD_FRAMES);
    let caught_up = members_with_last_second(&listeners, call);
    assert!(lossless > 1200, "{lossless}");
    assert!(caught_up > 2600, "{caught_up}");
}

#[test]
fn every_floor_message_reaches_the_members_of_a_call_whose_speech_is_shed() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let calls = add_talking(&mut simulation, 0..100, Call { members: 200, ..Call::default() });
    for &call in &calls {
        let is_emergency = false;
        simulation.take_floor(call, 50 + call.number % 50, is_emergency);
    }
    let (_, listeners) = run(simulation);
    for &call in &calls {
        assert_eq!(
            listeners.members(call).filter(|reception| reception.floor.len() == 1).count(),
            200
        );
    }
    assert!(lossless_calls(&listeners, &calls) >= 18);
}

#[test]
fn a_burst_to_a_large_call_harms_neither_the_emergency_nor_calls_of_equal_priority() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let large = simulation.add(Call { number: 500, members: 4000, ..Call::default() });
    simulation.flood(large, SECOND / 2, MICROSECOND, 50);
    let calls = add_talking(&mut simulation, 0..10, Call { members: 20, ..Call::default() });
    let (_, listeners) = run(simulation);
    assert_eq!(lossless_calls(&listeners, &calls), 10);
    assert!(listeners.members_with(large, 0..50) > 1000);
}

#[test]
fn an_emergency_that_begins_during_an_overload_loses_nothing() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    add_talking(&mut simulation, 0..4, Call { members: 4000, priority: 255, ..Call::default() });
    let call = simulation.add(Call { number: 100, members: 500, ..Call::default() });
    let is_emergency = true;
    simulation.take_floor(call, 50, is_emergency);
    simulation.talk(call, 50..100);
    let (_, listeners) = run(simulation);
    assert_eq!(listeners.members_with(call, 50..100), 500);
    let is_timely = |reception: &&super::calls::Reception| reception.longest_delay < MAX_DELAY;
    assert_eq!(listeners.members(call).filter(is_timely).count(), 500);
}

#[test]
fn a_broadcast_overload_sheds_some_calls_and_spares_the_rest_and_the_emergency() {
    for shares_port in [false, true] {
        let mut simulation = with_emergency(Call { shares_port, ..EMERGENCY }, 61);
        let calls = add_broadcasts(&mut simulation, 6000, shares_port);
        let (outcome, listeners) = run(simulation);
        assert_eq!(outcome.kernel_dropped, 0);
        let reception = || calls.iter().map(|&call| listeners.on_bearer(call));
        // After reading all the input, the worker has capacity for about 3,000 calls. With one port per call it reads
        // in bursts, and fewer calls are free of loss.
        let lossless = reception().filter(|reception| reception.has_exactly(LOAD_FRAMES)).count();
        assert!(lossless > if shares_port { 2800 } else { 2100 }, "{lossless}");
        let sent: u64 = reception().map(|reception| reception.speech.len() as u64).sum();
        assert_eq!(sent + outcome.status.dropped["shed"], 6000 * LOAD_FRAMES.len() as u64);
        let conversations = outcome.status.conversations.iter();
        let shed: u64 = conversations.filter_map(|found| found.not_broadcast.get("shed")).sum();
        assert_eq!(shed, outcome.status.dropped["shed"]);
        assert_eq!(overload_events(&outcome)[0], (EventKind::Overloaded, Some("broadcast")));
    }
}

#[test]
fn a_flood_on_a_port_shared_with_the_emergency_causes_no_loss_in_other_calls() {
    let shares_port = true;
    let mut simulation = with_emergency(Call { shares_port, ..EMERGENCY }, 3);
    let calls = add_broadcasts(&mut simulation, 100, shares_port);
    let unicast_calls =
        add_talking(&mut simulation, 200..210, Call { members: 20, ..Call::default() });
    for number in 300..305 {
        let flood = Call { number, bearer: Some(2), shares_port, ..Call::default() };
        simulation.add(flood);
        simulation.flood(flood, SECOND / 2, 15 * MICROSECOND, 60_000);
    }
    let (outcome, listeners) = run(simulation);
    assert!(outcome.status.dropped["shed"] > 0);
    assert!(calls.iter().all(|&call| listeners.on_bearer(call).has_exactly(LOAD_FRAMES)));
    assert_eq!(lossless_calls(&listeners, &unicast_calls), 10);
}

#[test]
fn a_load_that_the_worker_can_just_carry_is_not_shed() {
    let mut simulation = with_emergency(EMERGENCY, 1);
    let calls = add_talking(&mut simulation, 0..23, Call { members: 200, ..Call::default() });
    let (outcome, listeners) = run(simulation);
    assert_eq!(lossless_calls(&listeners, &calls), 23);
    assert_eq!(overload_events(&outcome), []);
}
