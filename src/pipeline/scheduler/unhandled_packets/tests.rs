use super::*;
use smallvec::SmallVec;

/// The interval between a talker's speech packets.
const FRAME: Nanos = 20 * MILLISECOND;
/// Two calls use the same slot if their serial numbers differ by a multiple of this number.
const SLOTS: u32 = 100;
const EMERGENCY: PreemptionPriority =
    PreemptionPriority { urgency: Urgency::Emergency, priority: 0 };

fn normal(priority: u8) -> PreemptionPriority {
    PreemptionPriority { urgency: Urgency::Normal, priority }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Speech,
    FloorControl,
}

/// Identifies a test packet.
#[derive(Debug, Clone, Copy, PartialEq)]
struct PacketId {
    /// The serial number of the packet's call.
    call: u32,
    /// A number that rises with each of the call's packets.
    number: u64,
}

fn id(call: u32, number: u64) -> PacketId {
    PacketId { call, number }
}

fn build_packet(PacketId { call, number }: PacketId, kind: Kind) -> QueuedPacket {
    const RTP_VERSION_2: u8 = 0x80;
    const RTP_PAYLOAD_TYPE: u8 = 96;
    const RTCP_APP_PACKET_TYPE: u8 = 204;
    let packet_type = match kind {
        Kind::Speech => RTP_PAYLOAD_TYPE,
        Kind::FloorControl => RTCP_APP_PACKET_TYPE,
    };
    let bytes = SmallVec::from_slice(&[RTP_VERSION_2, packet_type, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    // The queues do not read `arrived`, so it can carry the packet's number.
    let stage = Stage::Area {
        conversation: call % SLOTS,
        serial: call,
        arrived: number,
        is_unicast_speech: false,
    };
    QueuedPacket { stage, bytes }
}

fn id_of(packet: &QueuedPacket) -> PacketId {
    match packet.stage {
        Stage::Area { serial, arrived, .. } => PacketId { call: serial, number: arrived },
        Stage::Call(..) => unreachable!(),
    }
}

/// Queues a packet as a shard does: speech of a suspended call is shed instead.
fn push(
    unhandled: &mut UnhandledPackets,
    now: Nanos,
    packet_id: PacketId,
    kind: Kind,
    priority: PreemptionPriority,
) {
    let packet = build_packet(packet_id, kind);
    if kind == Kind::Speech {
        let is_suspended = unhandled.check_suspension(now, &packet.stage, priority);
        if is_suspended {
            unhandled.shed.push(packet);
            return;
        }
    }
    let is_overloaded = false;
    unhandled.push(packet.job_info(priority, now), packet, is_overloaded);
}

/// Removes all waiting packets, and returns them in the order of service.
fn drain(unhandled: &mut UnhandledPackets) -> Vec<PacketId> {
    std::iter::from_fn(|| unhandled.pop()).map(|packet| id_of(&packet)).collect()
}

#[test]
fn a_control_message_promotes_the_earlier_speech_of_its_call_but_not_the_later_speech() {
    let mut unhandled = UnhandledPackets::default();
    for (packet_id, kind, priority) in [
        (id(1, 0), Kind::Speech, normal(0)),
        (id(2, 0), Kind::Speech, normal(0)),
        (id(3, 0), Kind::Speech, normal(7)),
        (id(2, 1), Kind::FloorControl, normal(0)),
        (id(2, 2), Kind::Speech, normal(0)),
        (id(1, 1), Kind::Speech, normal(0)),
        (id(4, 0), Kind::Speech, EMERGENCY),
    ] {
        push(&mut unhandled, 0, packet_id, kind, priority);
    }
    let served = drain(&mut unhandled);
    assert_eq!(served, [id(4, 0), id(2, 0), id(2, 1), id(3, 0), id(1, 0), id(2, 2), id(1, 1)]);
}

#[test]
fn speech_behind_the_message_that_starts_an_emergency_gets_emergency_priority() {
    let mut unhandled = UnhandledPackets::default();
    push(&mut unhandled, 0, id(1, 0), Kind::Speech, normal(9));
    push(&mut unhandled, 0, id(2, 0), Kind::FloorControl, normal(0));
    push(&mut unhandled, 0, id(2, 1), Kind::Speech, normal(0));
    let message = unhandled.pop().unwrap();
    unhandled.set_priority(&message.stage, EMERGENCY);
    assert!(unhandled.has_emergency());
    let served = drain(&mut unhandled);
    assert_eq!(served, [id(2, 1), id(1, 0)]);
}

const TALKING_CALLS: usize = 90;

/// The result of [`simulate_worker`].
struct Outcome {
    /// How many packets of each call the worker handled.
    handled: [u64; TALKING_CALLS],
    /// How many calls moved from the shared FIFO to their own queue at any time.
    calls_with_own_queue: usize,
}

/// Simulates [`TALKING_CALLS`] calls that each send one speech packet per frame, for `frames`
/// frames. In each frame, the worker handles up to `capacity(frame)` packets.
fn simulate_worker(frames: u64, capacity: impl Fn(u64) -> usize) -> Outcome {
    /// The silent frames at the end, in which the remaining packets are handled or shed.
    const DRAIN_FRAMES: u64 = 50;
    let mut unhandled = UnhandledPackets::default();
    let mut handled = [0; TALKING_CALLS];
    let mut had_own_queue = [false; TALKING_CALLS];
    for frame in 0..frames + DRAIN_FRAMES {
        let now = frame * FRAME;
        unhandled.sweep(now);
        if frame < frames {
            for call in 0..TALKING_CALLS as u32 {
                push(&mut unhandled, now, id(call, frame), Kind::Speech, normal(0));
                had_own_queue[call as usize] |= unhandled.queues.has_any_for(call);
            }
        }
        for _ in 0..capacity(frame) {
            let Some(packet) = unhandled.pop() else { break };
            handled[id_of(&packet).call as usize] += 1;
        }
    }
    let pushed = TALKING_CALLS as u64 * frames;
    assert_eq!(handled.iter().sum::<u64>() + unhandled.shed.len() as u64, pushed);
    Outcome { handled, calls_with_own_queue: had_own_queue.iter().filter(|&&had| had).count() }
}

#[test]
fn a_worker_near_its_capacity_catches_up_after_a_pause_using_only_the_shared_fifo() {
    let paused_frames = 10..14;
    let outcome = simulate_worker(200, |frame| if paused_frames.contains(&frame) { 0 } else { 95 });
    assert_eq!(outcome.handled, [200; TALKING_CALLS]);
    assert_eq!(outcome.calls_with_own_queue, 0);
}

#[test]
fn under_overload_most_calls_lose_nothing_and_at_most_half_get_their_own_queue() {
    // The worker has capacity for 60 of the 90 calls.
    let Outcome { handled, calls_with_own_queue } = simulate_worker(200, |_| 60);
    let intact_calls = handled.iter().filter(|&&count| count == 200).count();
    assert!(intact_calls >= 55, "only {intact_calls} calls lost nothing");
    assert!(calls_with_own_queue <= 45, "{calls_with_own_queue} calls got their own queue");
}

#[test]
fn each_packet_is_handled_or_shed_exactly_once_and_no_packet_overtakes_one_of_the_same_call() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        // The seed also sets the speed of the worker, so that the runs range from a stalled worker
        // to one that keeps up.
        let max_handled_per_round = seed;
        let mut unhandled = UnhandledPackets::default();
        // The priority and the serial number of the call in each of 20 slots.
        let mut priorities = [normal(0); 20];
        let mut serials: [u32; 20] = std::array::from_fn(|slot| slot as u32);
        let mut last_handled = std::collections::HashMap::<u32, u64>::new();
        let mut now = 0;
        let mut pushed = 0;
        let mut handled = 0;
        for _ in 0..300 {
            now += random.u64(..FRAME);
            for _ in 0..random.usize(..30) {
                // The call in slot 0 floods: it sends half of all packets.
                let slot = if random.bool() { 0 } else { random.usize(..20) };
                match random.u8(..100) {
                    // A new call reuses the slot.
                    0 => serials[slot] += SLOTS,
                    1 => priorities[slot] = EMERGENCY,
                    2..6 => priorities[slot] = normal(random.u8(..3)),
                    _ => {}
                }
                let kind = if random.u8(..20) == 0 { Kind::FloorControl } else { Kind::Speech };
                pushed += 1;
                push(&mut unhandled, now, id(serials[slot], pushed), kind, priorities[slot]);
            }
            for _ in 0..random.u64(..max_handled_per_round + 1) {
                let Some(packet) = unhandled.pop() else { break };
                let PacketId { call, number } = id_of(&packet);
                if let Some(&previous) = last_handled.get(&call) {
                    assert!(previous < number, "seed {seed}");
                }
                last_handled.insert(call, number);
                unhandled.set_priority(&packet.stage, priorities[(call % SLOTS) as usize]);
                handled += 1;
            }
            unhandled.sweep(now);
        }
        // Shed whatever is still waiting, and then let the empty FIFOs be removed.
        unhandled.sweep(now + SECOND);
        unhandled.sweep(now + 3 * SECOND);
        assert_eq!(handled + unhandled.shed.len() as u64, pushed, "seed {seed}");
        assert!(unhandled.is_empty(), "seed {seed}: packets are still waiting");
        assert!(unhandled.fifos.is_empty(), "seed {seed}: an empty FIFO was not removed");
    }
}
