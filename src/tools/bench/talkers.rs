//! The traffic generator. Every call repeats the same recording, the speech loop of [`Voice`]. Each
//! call has its own source address, SSRC, time offset and position in that loop.

use super::endpoints::{OutgoingPacket, TrafficEndpoints};
use super::topology::Topology;
use crate::clock::{MILLISECOND, Nanos};
use crate::tools::Voice;
use crate::wire::{app, floor};
use hdrhistogram::Histogram;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::net::SocketAddr;

const FIRST_SSRC: u32 = 0x4000_0000;
const MAX_BATCH_SIZE: usize = 64;
/// The emergency call's Floor Taken is repeated after this many speech packets, as a server would
/// do.
const PACKETS_PER_FLOOR_TAKEN: u64 = 50;
const REMEMBERED_SEND_TIMES: u64 = 1024;

struct Talker {
    /// The time at which this talker would have sent packet 0 of the speech loop.
    origin: Nanos,
    /// The number of the next packet to send.
    next: u64,
}

/// When a call's next packet is due. The derived `Ord` compares `due` first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NextPacket {
    due: Nanos,
    call: u32,
}

pub(super) struct Talkers<'a> {
    pub voice: &'a Voice,
    talkers: Vec<Talker>,
    schedule: BinaryHeap<Reverse<NextPacket>>,
    batch: Vec<OutgoingPacket>,
    bytes: Vec<u8>,
    /// The index of the emergency call, if there is one.
    emergency_call: Option<u32>,
    /// The actual send times of the emergency call's latest packets, from which their latency is
    /// measured. Under overload the generator may send late, because its core also receives the
    /// relay's output. That delay must not count against the relay.
    emergency_sent_at: Vec<Nanos>,
    /// The number of speech packets sent in ordinary calls.
    pub sent: u64,
    pub sent_in_emergency: u64,
    /// How long after its due time each packet was sent.
    pub lag_us: Histogram<u64>,
}

impl<'a> Talkers<'a> {
    pub fn new(voice: &'a Voice, topology: Topology, start: Nanos) -> Self {
        let mut random = fastrand::Rng::with_seed(2);
        let mut talker = || {
            let next = random.u64(..voice.len());
            Talker { origin: start + random.u64(..20 * MILLISECOND) - voice.time_of(next), next }
        };
        let talkers: Vec<_> = (0..topology.talker_count()).map(|_| talker()).collect();
        let due = (0..)
            .zip(&talkers)
            .map(|(call, talker)| {
                Reverse(NextPacket { due: talker.origin + voice.time_of(talker.next), call })
            })
            .collect();
        Self {
            voice,
            talkers,
            schedule: due,
            batch: Vec::new(),
            bytes: Vec::new(),
            emergency_call: topology.has_emergency.then_some(topology.calls as u32),
            emergency_sent_at: vec![0; REMEMBERED_SEND_TIMES as usize],
            sent: 0,
            sent_in_emergency: 0,
            lag_us: crate::runtime::latency_histogram(),
        }
    }

    /// Sends one batch of the packets that are due at or before `due_by`.
    pub fn send_due(
        &mut self,
        now: Nanos,
        due_by: Nanos,
        endpoints: &mut dyn TrafficEndpoints,
        listen: &[SocketAddr],
    ) -> io::Result<()> {
        self.batch.clear();
        self.bytes.clear();
        while self.batch.len() < MAX_BATCH_SIZE
            && let Some(mut first) = self.schedule.peek_mut().filter(|first| first.0.due <= due_by)
        {
            let Reverse(NextPacket { due, call }) = *first;
            if self.emergency_call == Some(call) {
                if self.sent_in_emergency.is_multiple_of(PACKETS_PER_FLOOR_TAKEN) {
                    let start = self.bytes.len();
                    write_emergency_floor_taken(self.sent_in_emergency as u16, &mut self.bytes);
                    self.batch.push((call as usize, start..self.bytes.len()));
                }
                let number = self.talkers[call as usize].next;
                self.emergency_sent_at[(number % REMEMBERED_SEND_TIMES) as usize] =
                    crate::sys::unix_time();
                self.sent_in_emergency += 1;
            } else {
                self.sent += 1;
            }
            let talker = &mut self.talkers[call as usize];
            let start = self.bytes.len();
            self.voice.write(talker.next, FIRST_SSRC + call, &mut self.bytes);
            self.batch.push((call as usize, start..self.bytes.len()));
            self.lag_us.saturating_record((now - due) / 1000);
            talker.next += 1;
            // The heap restores its order when `first` is dropped.
            first.0.due = talker.origin + self.voice.time_of(talker.next);
        }
        if self.batch.is_empty() {
            return Ok(());
        }
        endpoints.send(&self.bytes, &self.batch, listen)
    }

    /// Identifies a received packet. Returns its call, its number in the speech loop, and the start
    /// time for measuring latency. The start time is the due time in an ordinary call, and the
    /// actual send time in the emergency call.
    pub fn identify(&self, ssrc: u32, sequence: u16) -> Option<(usize, u64, Nanos)> {
        let call = ssrc.wrapping_sub(FIRST_SSRC) as usize;
        let talker = self.talkers.get(call)?;
        // The sequence number is the low 16 bits of the packet's number.
        let packets_ago = (talker.next as u16).wrapping_sub(sequence);
        let number = talker.next.checked_sub(u64::from(packets_ago))?;
        let start = if self.emergency_call == Some(call as u32) {
            self.emergency_sent_at[(number % REMEMBERED_SEND_TIMES) as usize]
        } else {
            talker.origin + self.voice.time_of(number)
        };
        Some((call, number, start))
    }
}

fn write_emergency_floor_taken(sequence: u16, out: &mut Vec<u8>) {
    let sequence = sequence.to_be_bytes();
    let indicator = floor::EMERGENCY.to_be_bytes();
    let fields = [(floor::FIELD_SEQUENCE, &sequence[..]), (floor::FIELD_INDICATOR, &indicator)];
    let server_ssrc = 1;
    app::write(floor::NAME, floor::TAKEN, server_ssrc, &fields, out);
}
