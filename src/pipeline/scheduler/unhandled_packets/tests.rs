use super::*;
use smallvec::SmallVec;

const FRAME: Nanos = 20 * MILLISECOND;
const SPEECH: u8 = 96;
const CONTROL: u8 = 204;
const EMERGENCY: PreemptionPriority =
    PreemptionPriority { urgency: Urgency::Emergency, priority: 0 };

fn normal(priority: u8) -> PreemptionPriority {
    PreemptionPriority { urgency: Urgency::Normal, priority }
}

/// Serial numbers that are equal modulo 100 share a slot.
fn stage(serial: u32, number: u64) -> Stage {
    Stage::Area { conversation: serial % 100, serial, arrived: number }
}

fn push(
    unhandled: &mut UnhandledPackets,
    now: Nanos,
    (serial, number): (u32, u64),
    kind: u8,
    priority: PreemptionPriority,
) {
    let bytes = SmallVec::from_slice(&[0x80, kind, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    let packet = QueuedPacket { stage: stage(serial, number), bytes };
    if kind == SPEECH && unhandled.refuses_speech(now, &packet.stage, priority) {
        unhandled.shed.push(packet);
    } else {
        unhandled.push(packet.job_info(priority, now), packet, false);
    }
}

/// Returns a packet's serial number and its number in the test's sequence.
fn identify(packet: &QueuedPacket) -> (u32, u64) {
    match packet.stage {
        Stage::Area { serial, arrived, .. } => (serial, arrived),
        Stage::Call(..) => unreachable!(),
    }
}

fn drain(unhandled: &mut UnhandledPackets) -> Vec<(u32, u64)> {
    std::iter::from_fn(|| unhandled.pop()).map(|packet| identify(&packet)).collect()
}

#[test]
fn a_control_message_promotes_the_speech_before_it_but_not_the_speech_after_it() {
    let mut unhandled = UnhandledPackets::default();
    for (packet, kind, priority) in [
        ((1, 0), SPEECH, normal(0)),
        ((2, 0), SPEECH, normal(0)),
        ((3, 0), SPEECH, normal(7)),
        ((2, 1), CONTROL, normal(0)),
        ((2, 2), SPEECH, normal(0)),
        ((1, 1), SPEECH, normal(0)),
        ((4, 0), SPEECH, EMERGENCY),
    ] {
        push(&mut unhandled, 0, packet, kind, priority);
    }
    assert_eq!(drain(&mut unhandled), [(4, 0), (2, 0), (2, 1), (3, 0), (1, 0), (2, 2), (1, 1)]);
}

#[test]
fn speech_behind_the_message_that_starts_an_emergency_leaves_its_lane() {
    let mut unhandled = UnhandledPackets::default();
    push(&mut unhandled, 0, (1, 0), SPEECH, normal(9));
    push(&mut unhandled, 0, (2, 0), CONTROL, normal(0));
    push(&mut unhandled, 0, (2, 1), SPEECH, normal(0));
    let message = unhandled.pop().unwrap();
    unhandled.set_priority(&message.stage, EMERGENCY);
    assert!(unhandled.has_emergency());
    assert_eq!(drain(&mut unhandled), [(2, 1), (1, 0)]);
}

/// Simulates 90 talking calls on a worker that handles `capacity(frame)` packets per frame. Returns
/// how many packets of each call were handled, and how many calls ever left their lane.
fn talk(frames: u64, capacity: impl Fn(u64) -> usize) -> ([u64; 90], usize) {
    let mut unhandled = UnhandledPackets::default();
    let mut handled = [0; 90];
    let mut has_queued = [false; 90];
    for frame in 0..frames + 50 {
        unhandled.sweep(frame * FRAME);
        for call in (0..90).filter(|_| frame < frames) {
            push(&mut unhandled, frame * FRAME, (call, frame), SPEECH, normal(0));
            has_queued[call as usize] |= unhandled.queues.has_any_for(call);
        }
        for packet in std::iter::from_fn(|| unhandled.pop()).take(capacity(frame)) {
            handled[identify(&packet).0 as usize] += 1;
        }
    }
    assert_eq!(handled.iter().sum::<u64>() + unhandled.shed.len() as u64, 90 * frames);
    (handled, has_queued.iter().filter(|&&has_queued| has_queued).count())
}

#[test]
fn a_nearly_full_worker_catches_up_after_a_pause_without_a_queue_for_any_call() {
    let (handled, queued_calls) = talk(200, |frame| if (10..14).contains(&frame) { 0 } else { 95 });
    assert_eq!((handled, queued_calls), ([200; 90], 0));
}

#[test]
fn under_overload_only_about_as_many_calls_leave_their_lane_as_must() {
    let (handled, queued_calls) = talk(200, |_| 60);
    let intact = handled.iter().filter(|&&count| count == 200).count();
    assert!(intact >= 55 && queued_calls <= 45, "{intact} and {queued_calls}");
}

#[test]
fn each_packet_is_handled_or_shed_exactly_once_and_each_call_stays_in_order() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut unhandled = UnhandledPackets::default();
        let mut priorities = [normal(0); 20];
        let mut serials: [u32; 20] = std::array::from_fn(|call| call as u32);
        let mut last_handled = std::collections::HashMap::new();
        let (mut now, mut pushed, mut handled) = (0, 0, 0);
        for _ in 0..300 {
            now += random.u64(..FRAME);
            for _ in 0..random.usize(..30) {
                let call = if random.bool() { 0 } else { random.usize(..20) };
                match random.u8(..100) {
                    0 => serials[call] += 100,
                    1 => priorities[call] = EMERGENCY,
                    2..6 => priorities[call] = normal(random.u8(..3)),
                    _ => {}
                }
                let kind = if random.u8(..20) == 0 { CONTROL } else { SPEECH };
                pushed += 1;
                push(&mut unhandled, now, (serials[call], pushed), kind, priorities[call]);
            }
            for _ in 0..random.u64(..seed + 1) {
                let Some(packet) = unhandled.pop() else { break };
                let (serial, number) = identify(&packet);
                assert!(last_handled.insert(serial, number) < Some(number), "seed {seed}");
                unhandled.set_priority(&packet.stage, priorities[serial as usize % 100]);
                handled += 1;
            }
            unhandled.sweep(now);
        }
        unhandled.sweep(now + SECOND);
        unhandled.sweep(now + 3 * SECOND);
        assert_eq!(handled + unhandled.shed.len() as u64, pushed, "seed {seed}");
        assert!(unhandled.is_empty() && unhandled.lanes.is_empty());
    }
}
