mod calls;
mod overload;
mod simulation;

use crate::clock::{MILLISECOND, SECOND};
use crate::pipeline::{EventKind, Feedback, Loss};
use calls::{Call, Listeners};
use simulation::{Outcome, Simulation};

fn one_call() -> (Simulation, Call) {
    let mut simulation = Simulation { duration: SECOND / 10, ..Simulation::default() };
    simulation.add_bearers(1);
    let call = simulation.add(Call { bearer: Some(0), ..Call::default() });
    simulation.talk(call, 1..3);
    (simulation, call)
}

fn kinds(outcome: &Outcome) -> Vec<EventKind> {
    outcome.events.iter().map(|event| event.event).collect()
}

#[test]
fn a_worker_sends_a_map_and_speech_through_the_in_memory_device_and_drops_a_duplicate() {
    let (mut simulation, call) = one_call();
    simulation.talk(call, 1..2);
    let outcome = simulation.run();
    assert_eq!((outcome.sent.len(), &outcome.sent[0].header[8..]), (3, &b"MCMC"[..]));
    assert_eq!(Listeners::of(&outcome).on_bearer(call).speech, [1, 2]);
    assert_eq!(kinds(&outcome), [EventKind::Mapped]);
    assert_eq!((outcome.status.packets_in, outcome.status.dropped["duplicate"]), (3, 1));
}

#[test]
fn losses_and_faults_from_the_device_appear_in_the_events_and_the_status() {
    let (mut simulation, _) = one_call();
    let feedback = [
        Feedback::Lost(0, Loss::QueueFull, 2),
        Feedback::Bounced(0, 3),
        Feedback::UnicastLost(4),
        Feedback::Unreachable(0, "no_route"),
    ];
    simulation.feedback = feedback.map(|feedback| (50 * MILLISECOND, feedback)).into();
    let outcome = simulation.run();
    assert_eq!(kinds(&outcome)[..2], [EventKind::Mapped, EventKind::BmscUnreachable]);
    let bearer = &outcome.status.bearers["b0000"];
    assert_eq!((bearer.lost["queue_full"], bearer.bounced), (2, 3));
    assert_eq!(outcome.status.unicast_lost, 4);
    assert!(!bearer.reachable);
}
