//! Generates seeded RTP/UDP/IP streams in which every header field that ROHC compresses changes occasionally.

use super::pcap::{checksum, udp_packet};
use fastrand::Rng;
use mb2u::rohc::{ReorderRatio, Settings};
use std::time::Duration;

#[derive(Clone, Copy)]
enum IpId {
    Zero,
    Random,
    Sequential,
    /// Sequential, with the two octets swapped.
    Swapped,
}

struct Flow {
    ipv6: bool,
    flow_label: u8,
    tos: u8,
    ttl: u8,
    dont_fragment: bool,
    ip_id_behaviour: IpId,
    ip_id_counter: u16,
    with_checksum: bool,
    /// The RTP padding and extension bits.
    flags: u8,
    payload_type: u8,
    sequence: u16,
    timestamp: u32,
    stride: u32,
    ssrc: u32,
    csrc_list: Vec<u8>,
    payload_len: usize,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

const IP_ID_BEHAVIOURS: [IpId; 5] =
    [IpId::Zero, IpId::Zero, IpId::Random, IpId::Sequential, IpId::Swapped];
const STRIDES: [u32; 9] = [160, 160, 320, 240, 256, 0, 1, 90_000, 3_000_000];

impl Flow {
    fn new(random: &mut Rng) -> Self {
        Self {
            ipv6: random.u8(..3) == 0,
            flow_label: pick(random, &[0, 7]),
            tos: 0,
            ttl: 64,
            dont_fragment: random.bool(),
            ip_id_behaviour: pick(random, &IP_ID_BEHAVIOURS),
            ip_id_counter: pick(random, &[1, 65_500]),
            with_checksum: random.bool(),
            flags: 0,
            payload_type: 96,
            sequence: pick(random, &[0, 30_000, 65_490]),
            timestamp: pick(random, &[0, 12_345, u32::MAX - 9000]),
            stride: pick(random, &STRIDES),
            ssrc: random.u32(..),
            csrc_list: Vec::new(),
            payload_len: 33,
        }
    }

    /// Makes one random change to the flow's header fields or payload length.
    fn change(&mut self, random: &mut Rng) {
        let jump = pick(
            random,
            &[1, 2, 3, 7, 12, 20, 23, 24, 25, 40, 47, 48, 49, 90, 96, 97, 130, 12_288, 40_000],
        );
        match random.u8(..22) {
            0 => self.tos = random.u8(..),
            1 => self.ttl = random.u8(..),
            2 => self.dont_fragment ^= true,
            3 => self.ip_id_behaviour = pick(random, &IP_ID_BEHAVIOURS),
            4 => self.with_checksum ^= true,
            5 => self.flags ^= pick(random, &[0x10, 0x20]),
            6 => self.payload_type = pick(random, &[0, 8, 96, 127]),
            7 => self.stride = pick(random, &STRIDES),
            8 => {
                self.csrc_list =
                    (0..4 * pick(random, &[0, 0, 1, 2, 8, 9, 15])).map(|_| random.u8(..)).collect()
            }
            9 => self.payload_len = random.usize(4..80),
            10 => self.timestamp = self.timestamp.wrapping_add(random.u32(..) >> random.u32(..32)),
            11 => self.sequence = random.u16(..),
            12..=14 => self.ip_id_counter = self.ip_id_counter.wrapping_add(jump as u16),
            // Simulate loss and reordering upstream of the compressor.
            15 | 16 => self.skip(jump),
            17 => self.skip(-random.i32(1..8)),
            // Simulate silence, during which the host may have sent other packets and so advanced its IP-ID.
            _ => {
                self.timestamp = self.timestamp.wrapping_add(self.stride.wrapping_mul(jump as u32));
                self.ip_id_counter = self.ip_id_counter.wrapping_add(pick(random, &[0, 0, 3]));
            }
        }
    }

    /// Advances the sequence number, IP-ID and timestamp as if `packets` packets had been sent. A negative count moves
    /// them back.
    fn skip(&mut self, packets: i32) {
        self.sequence = self.sequence.wrapping_add(packets as u16);
        self.ip_id_counter = self.ip_id_counter.wrapping_add(packets as u16);
        self.timestamp = self.timestamp.wrapping_add(self.stride.wrapping_mul(packets as u32));
    }

    fn next(&mut self, random: &mut Rng) -> Vec<u8> {
        self.skip(1);
        let first_octets = [
            0x80 | self.flags | (self.csrc_list.len() / 4) as u8,
            u8::from(random.u8(..30) == 0) << 7 | self.payload_type,
        ];
        let sequence_timestamp_ssrc = [
            &self.sequence.to_be_bytes()[..],
            &self.timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
        ]
        .concat();
        let rtp = [
            &first_octets[..],
            &sequence_timestamp_ssrc,
            &self.csrc_list,
            &vec![0; self.payload_len],
        ]
        .concat();
        let addresses = if self.ipv6 {
            ["[2001:db8::1]:5004", "[ff3e::2]:40002"]
        } else {
            ["192.0.2.1:5004", "239.1.1.1:40002"]
        };
        let mut packet =
            udp_packet(addresses[0].parse().unwrap(), addresses[1].parse().unwrap(), &rtp);
        let checksum_at = packet.len() - rtp.len() - 2;
        packet[checksum_at..][..2]
            .copy_from_slice(&if self.with_checksum { random.u16(1..) } else { 0 }.to_be_bytes());
        if self.ipv6 {
            packet[..4].copy_from_slice(&[
                0x60 | self.tos >> 4,
                self.tos << 4 | self.flow_label,
                0,
                self.flow_label,
            ]);
            packet[7] = self.ttl;
            return packet;
        }
        let id = match self.ip_id_behaviour {
            IpId::Zero => [0; 2],
            IpId::Random => random.u16(..).to_be_bytes(),
            IpId::Sequential => self.ip_id_counter.to_be_bytes(),
            IpId::Swapped => self.ip_id_counter.to_le_bytes(),
        };
        packet[1] = self.tos;
        packet[4..12].copy_from_slice(&[
            id[0],
            id[1],
            u8::from(self.dont_fragment) << 6,
            0,
            self.ttl,
            17,
            0,
            0,
        ]);
        let sum = checksum(&packet[..20]);
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
        packet
    }
}

/// Returns random settings for a ROHC channel, and random packets with their send times.
pub fn random_channel(seed: u64, packets: usize) -> (Settings, Vec<(Duration, Vec<u8>)>) {
    let random = &mut Rng::with_seed(seed);
    let mut settings = Settings::default();
    settings.max_cid = pick(random, &[0, 1, 2, 15, 15, 15, 16, 200, 16383]);
    settings.loss_burst = pick(random, &[0, 0, 1, 1, 3, 3, 3, 8, 13, 14, 30]);
    settings.join = Duration::from_millis(pick(random, &[0, 100, 300, 300, 1000, 5000, 5000]));
    let ratios = [
        ReorderRatio::None,
        ReorderRatio::None,
        ReorderRatio::Quarter,
        ReorderRatio::Half,
        ReorderRatio::ThreeQuarters,
    ];
    settings.reorder_ratio = pick(random, &ratios);
    let mut flows: Vec<_> = (0..random.usize(1..=3)).map(|_| Flow::new(random)).collect();
    let change_one_in = pick(random, &[3, 10, 30]);
    let mut now = Duration::ZERO;
    let packet = |_| {
        now += Duration::from_millis(pick(random, &[0, 7, 20, 20, 20, 20, 21, 160]));
        let flow_index = random.usize(..flows.len());
        while random.u8(..change_one_in) == 0 {
            flows[flow_index].change(random);
        }
        let mut packet = flows[flow_index].next(random);
        let rtp_at = if flows[flow_index].ipv6 { 48 } else { 28 };
        // RTCP, and RTP with a different version number, must use profile 0x0000.
        match random.u8(..60) {
            0 => packet[rtp_at + 1] = 200,
            1 => packet[rtp_at] &= 0x3f,
            _ => {}
        }
        (now, packet)
    };
    (settings, (0..packets).map(packet).collect())
}
