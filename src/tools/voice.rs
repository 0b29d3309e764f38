//! The RTP packets of one talker, as an endless loop for generating traffic.

use crate::capture::{ClassifiedPacket, Classifier};
use crate::clock::{MILLISECOND, Nanos};
use crate::wire::rtp::{self, Rtp};
use anyhow::{Context, Result};
use foldhash::HashMap;

const FRAME: Nanos = 20 * MILLISECOND;
/// The RTP timestamp step per frame of AMR-WB.
const STRIDE: u32 = 320;
/// The payload size of AMR-WB at 12.65 kbit/s.
const SPEECH_OCTETS: usize = 33;
/// The payload size of comfort noise, which is sent every eighth frame during a pause.
const NOISE_OCTETS: usize = 7;
const PAYLOAD_TYPE: u8 = 96;
/// The maximum number of packets that are read from a capture.
const MAX_PACKETS: usize = 100_000;

/// One RTP packet of the loop.
struct Frame {
    /// The time since the start of the loop.
    at: Nanos,
    /// The RTP timestamp, relative to the start of the loop.
    timestamp: u32,
    packet: Vec<u8>,
}

pub(crate) struct Voice {
    frames: Vec<Frame>,
    /// The duration of the loop.
    period: Nanos,
    /// How far the RTP timestamp advances in one loop.
    timestamp_period: u32,
}

impl Voice {
    /// Generates a minute of synthetic AMR-WB in talk spurts of one to four seconds. With
    /// `with_silence`, up to a second of comfort noise follows each spurt.
    pub fn synthetic(with_silence: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut frames = Vec::new();
        // The time, in frames of 20 ms.
        let mut tick = 0;
        while tick < 3000 {
            let speech_packets = random.u32(50..200);
            let noise_packets = if with_silence { random.u32(1..=6) } else { 0 };
            for frame in 0..speech_packets + noise_packets {
                let (octets, ticks) =
                    if frame < speech_packets { (SPEECH_OCTETS, 1) } else { (NOISE_OCTETS, 8) };
                let mut packet = vec![0; rtp::FIXED_LEN + octets];
                random.fill(&mut packet);
                let marker_bit = u8::from(frame == 0 && with_silence) << 7;
                packet[..2].copy_from_slice(&[0x80, marker_bit | PAYLOAD_TYPE]);
                frames.push(Frame {
                    at: Nanos::from(tick) * FRAME,
                    timestamp: tick * STRIDE,
                    packet,
                });
                tick += ticks;
            }
        }
        Self { frames, period: Nanos::from(tick) * FRAME, timestamp_period: tick * STRIDE }
    }

    /// Uses the longest RTP stream in a capture, with its duplicates removed.
    pub fn from_capture(mut packets: Classifier) -> Result<Self> {
        let mut streams = HashMap::<_, Vec<Frame>>::default();
        for _ in 0..MAX_PACKETS {
            let Some(ClassifiedPacket { captured, .. }) = packets.next()? else { break };
            if captured.cut {
                continue;
            }
            let Some(rtp) = Rtp::parse(&captured.payload) else {
                continue;
            };
            let frames = streams.entry((captured.source, rtp.ssrc())).or_default();
            let is_duplicate =
                frames.iter().rev().take(8).any(|frame| frame.packet == captured.payload);
            if !is_duplicate {
                frames.push(Frame {
                    at: captured.time,
                    timestamp: rtp.timestamp(),
                    packet: captured.payload,
                });
            }
        }
        let longest = streams.into_iter().max_by_key(|(stream, frames)| (frames.len(), *stream));
        let (_, mut frames) =
            longest.context("the snap length has cut all of the RTP; capture with -s 0")?;
        let (start, first_timestamp) = (frames[0].at, frames[0].timestamp);
        for frame in &mut frames {
            frame.at -= start;
            frame.timestamp = frame.timestamp.wrapping_sub(first_timestamp);
        }
        let steps = frames.windows(2).map(|pair| pair[1].timestamp.wrapping_sub(pair[0].timestamp));
        let stride = steps.filter(|&step| step > 0).min().unwrap_or(STRIDE);
        let last = &frames[frames.len() - 1];
        Ok(Self {
            period: last.at + FRAME,
            timestamp_period: last.timestamp.wrapping_add(stride),
            frames,
        })
    }

    /// Returns the number of packets in one loop.
    pub fn len(&self) -> u64 {
        self.frames.len() as u64
    }

    pub fn packets_per_second(&self) -> f64 {
        self.len() as f64 * 1e9 / self.period as f64
    }

    /// Returns the frame of the packet with this number, and how many complete loops precede it.
    fn frame(&self, number: u64) -> (&Frame, u64) {
        (&self.frames[(number % self.len()) as usize], number / self.len())
    }

    /// Returns the time at which a packet is due, counted from the start of the first loop.
    pub fn time_of(&self, number: u64) -> Nanos {
        let (frame, completed_loops) = self.frame(number);
        completed_loops * self.period + frame.at
    }

    /// Appends the packet with this number to `out`. Packets are numbered across all loops, and the
    /// RTP sequence number is the low 16 bits of `number`.
    pub fn write(&self, number: u64, ssrc: u32, out: &mut Vec<u8>) {
        let (frame, completed_loops) = self.frame(number);
        let start = out.len();
        out.extend_from_slice(&frame.packet);
        let timestamp = frame
            .timestamp
            .wrapping_add(self.timestamp_period.wrapping_mul(completed_loops as u32));
        rtp::renumber(&mut out[start..], number as u16, timestamp, ssrc);
    }
}
