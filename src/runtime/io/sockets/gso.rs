//! Sorts one bearer's packets into runs of equal size. With segmentation offload (GSO), sending a run costs about as
//! much as sending one packet.
//!
//! A *message* is one entry of a `sendmmsg` call. It holds one run, and may end with one shorter packet. A *control
//! packet* is any packet that is not media, such as a Map or a floor control message.

use crate::pipeline::{EVERY_CONVERSATION, Packet};

/// The most payload that one UDP send can carry.
const MAX_SEND_OCTETS: usize = 65_000;
/// How many of the latest runs are searched for one that a packet can join.
const LOOK_BACK: usize = 16;

struct Run {
    /// The length of each of the run's packets, in octets.
    len: u16,
    count: usize,
    /// The union of the masks of the run's packets: one hashed bit for each conversation and each CID.
    flow_mask: u128,
    /// The position in the sending order of the run's next packet.
    next: usize,
}

/// Returns the bits for a packet's conversation and CID. Packets that share a bit must stay in order. Even without
/// ROHC, all control packets count as CID 0, because all Maps share an SSRC and its replay window.
fn flow_mask_of(packet: &Packet) -> u128 {
    let is_control = packet.media.is_none();
    let cid = packet.cid.or(is_control.then_some(0));
    let conversation_bits = if packet.conversation == EVERY_CONVERSATION {
        u64::MAX
    } else {
        1 << (packet.conversation % 64)
    };
    let cid_bit: u128 = cid.map_or(0, |cid| 1 << (64 + cid % 64));
    u128::from(conversation_bits) | cid_bit
}

#[derive(Default)]
pub(super) struct GsoRuns {
    runs: Vec<Run>,
    /// Each packet's position and the index of its run, in the order in which the packets were placed.
    placed: Vec<(u32, usize)>,
    /// The packets that are placed after the leading control packets.
    later: Vec<u32>,
    /// The positions of the packets, in sending order.
    pub order: Vec<u32>,
    /// For each `sendmmsg` message, the number of packets that it takes from `order`.
    pub messages: Vec<usize>,
}

impl GsoRuns {
    /// Computes `order` and `messages`. A packet may overtake only packets that belong to another conversation and
    /// another CID. So the packets of each conversation and of each CID stay in order, and a Map stays ahead of its
    /// media.
    pub fn arrange(&mut self, packets: &[Packet], queue: &[u32], max_segments: usize) {
        self.runs.clear();
        self.placed.clear();
        // Control packets go first where the ordering rule allows. A Map in the middle would split the speech into two
        // runs.
        let mut later = std::mem::take(&mut self.later);
        let mut mask_of_later = 0;
        for &at in queue {
            let packet = &packets[at as usize];
            if packet.media.is_none() && flow_mask_of(packet) & mask_of_later == 0 {
                self.place(at, packet, max_segments);
            } else {
                mask_of_later |= flow_mask_of(packet);
                later.push(at);
            }
        }
        for at in later.drain(..) {
            self.place(at, &packets[at as usize], max_segments);
        }
        self.later = later;
        self.messages.clear();
        let mut start = 0;
        // The segment length of the last message if one more packet fits in it, and otherwise 0.
        let mut open_segment_len = 0;
        for run in &mut self.runs {
            run.next = start;
            start += run.count;
            // GSO allows the last packet of a message to be shorter than the others.
            match self.messages.last_mut() {
                Some(count) if run.count == 1 && run.len < open_segment_len => {
                    *count += 1;
                    open_segment_len = 0;
                }
                _ => {
                    self.messages.push(run.count);
                    open_segment_len = if run.can_grow(max_segments) { run.len } else { 0 };
                }
            }
        }
        // `resize` may leave old values, but the loop overwrites every entry.
        self.order.resize(queue.len(), 0);
        for &(at, run) in &self.placed {
            self.order[self.runs[run].next] = at;
            self.runs[run].next += 1;
        }
    }

    /// Adds the packet at position `at` to an existing run if possible, and otherwise starts a new run.
    #[inline]
    fn place(&mut self, at: u32, packet: &Packet, max_segments: usize) {
        let run = match self.find_run_to_join(packet, max_segments) {
            Some(run) => run,
            None => {
                self.runs.push(Run { len: packet.len, count: 0, flow_mask: 0, next: 0 });
                self.runs.len() - 1
            }
        };
        self.runs[run].count += 1;
        self.runs[run].flow_mask |= flow_mask_of(packet);
        self.placed.push((at, run));
    }

    /// Returns the index of a run that the packet can join without overtaking a packet of its conversation or CID.
    fn find_run_to_join(&self, packet: &Packet, max_segments: usize) -> Option<usize> {
        for (at, run) in self.runs.iter().enumerate().rev().take(LOOK_BACK) {
            if run.len == packet.len && run.can_grow(max_segments) {
                return Some(at);
            }
            if run.flow_mask & flow_mask_of(packet) != 0 {
                break;
            }
        }
        None
    }
}

impl Run {
    fn can_grow(&self, max_segments: usize) -> bool {
        self.count < max_segments && (self.count + 1) * usize::from(self.len) <= MAX_SEND_OCTETS
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::{MediaHeader, Via};

    fn control(conversation: u32, cid: u16, len: u16) -> Packet {
        let destination = "127.0.0.1:9".parse().unwrap();
        Packet {
            destination,
            via: Via::Bearer(0),
            start: 0,
            len,
            cid: Some(cid),
            conversation,
            arrived: 0,
            media: None,
            is_floor_control: false,
        }
    }

    fn speech(conversation: u32, cid: u16, len: u16) -> Packet {
        let media = Some(MediaHeader { format: None, header_before: 40, header_after: 1 });
        Packet { media, ..control(conversation, cid, len) }
    }

    fn arranged(packets: &[Packet], max_segments: usize) -> GsoRuns {
        let mut runs = GsoRuns::default();
        runs.arrange(packets, &(0..packets.len() as u32).collect::<Vec<_>>(), max_segments);
        runs
    }

    #[test]
    fn equal_sizes_form_one_run_across_a_larger_packet() {
        let runs = arranged(&[speech(0, 0, 60), speech(1, 1, 95), speech(2, 2, 60)], 64);
        assert_eq!((runs.order, runs.messages), (vec![0, 2, 1], vec![2, 1]));
    }

    #[test]
    fn a_map_does_not_split_the_speech_into_two_runs() {
        let runs = arranged(&[speech(0, 1, 60), control(1, 0, 95), speech(1, 2, 60)], 64);
        assert_eq!((runs.order, runs.messages), (vec![1, 0, 2], vec![1, 2]));
    }

    #[test]
    fn random_traffic_keeps_each_flow_in_order_and_makes_valid_messages() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..2000 {
            let count = random.usize(1..150);
            let max_segments = random.usize(1..=64);
            let mut random_packet = || {
                let packet = if random.u8(..4) == 0 { control } else { speech };
                packet(random.u32(..100), random.u16(..100), [40, 60, 61, 1400][random.usize(..4)])
            };
            let packets: Vec<_> = (0..count).map(|_| random_packet()).collect();
            let runs = arranged(&packets, max_segments);
            let mut sorted = runs.order.clone();
            sorted.sort_unstable();
            assert!(sorted.into_iter().eq(0..count as u32));
            for (position, &a) in runs.order.iter().enumerate() {
                for &b in runs.order[position + 1..].iter().filter(|&&b| b <= a) {
                    let a = &packets[a as usize];
                    let b = &packets[b as usize];
                    assert_ne!(a.conversation, b.conversation);
                    assert_ne!(a.cid, b.cid);
                }
            }
            let mut rest = &runs.order[..];
            for &count in &runs.messages {
                let lens: Vec<_> = rest
                    .split_off(..count)
                    .unwrap()
                    .iter()
                    .map(|&at| packets[at as usize].len)
                    .collect();
                assert!(count <= max_segments);
                assert!(count * usize::from(lens[0]) <= MAX_SEND_OCTETS);
                assert!(lens[..count - 1].iter().all(|&len| len == lens[0]));
                assert!(lens[count - 1] <= lens[0]);
            }
            assert!(rest.is_empty());
        }
    }
}
