//! Reorders one group's speech packets and writes them to an audio file.

use super::SpeechPacket;
use super::audio_file::{AudioChunk, AudioFile};
use super::timeline::Timeline;
use anyhow::Result;
use std::collections::BTreeMap;

/// How many packets are buffered, so that a packet that arrives out of order can be inserted.
const REORDER_BUFFER_PACKETS: usize = 16;
/// The maximum length of a recording, which keeps a WAV file well below its limit of 4 GiB.
const MAX_SECONDS: u64 = 24 * 3600;

pub(super) struct Track {
    file: AudioFile,
    /// The number of samples per second.
    rate: u64,
    /// Whether the user has set the G.711 law or the AMR packing, instead of leaving it to detection.
    is_format_forced: bool,
    timeline: Timeline,
    /// The reordering buffer, keyed by position in the file's units (samples or frames).
    reorder_buffer: BTreeMap<u64, AudioChunk>,
    /// The end of the speech that was sent, including missed packets, in the file's units.
    end: u64,
    /// The number of packets that were skipped because they were in another codec, from an
    /// interrupted talker, or beyond the maximum length.
    pub left_out: u64,
}

impl Track {
    pub fn new(file: AudioFile, rate: u32, is_format_forced: bool) -> Self {
        let timeline = Timeline::new(rate);
        Self {
            file,
            rate: rate.into(),
            is_format_forced,
            timeline,
            reorder_buffer: BTreeMap::new(),
            end: 0,
            left_out: 0,
        }
    }

    pub fn add(&mut self, speech: &SpeechPacket) -> Result<()> {
        let Some((position, audio)) = self.place(speech) else {
            self.left_out += 1;
            return Ok(());
        };
        self.end = self.end.max(position + audio.len());
        // With redundancy, two packets may start at the same position. The longer one is kept.
        let is_longest_here =
            self.reorder_buffer.get(&position).is_none_or(|buffered| buffered.len() < audio.len());
        if speech.is_received && is_longest_here {
            self.reorder_buffer.insert(position, audio);
        }
        self.write_all_but(REORDER_BUFFER_PACKETS)
    }

    /// Adds a packet to the timeline. Returns the packet's position, in the file's units, and its
    /// audio. Returns `None` if the packet is left out of the recording.
    fn place(&mut self, speech: &SpeechPacket) -> Option<(u64, AudioChunk)> {
        let samples_per_unit = self.file.samples_per_unit;
        let audio = self.file.extract_audio(speech.rtp(), self.is_format_forced)?;
        let first_sample = self.timeline.place(speech, audio.len() * samples_per_unit)?.position;
        if first_sample >= MAX_SECONDS * self.rate {
            return None;
        }
        let nearest_unit = (first_sample + samples_per_unit / 2) / samples_per_unit;
        Some((nearest_unit, audio))
    }

    /// Writes the oldest buffered packets to the file, until at most `kept` remain.
    fn write_all_but(&mut self, kept: usize) -> Result<()> {
        while self.reorder_buffer.len() > kept {
            let Some((position, audio)) = self.reorder_buffer.pop_first() else { break };
            self.file.write_at(position, &audio)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.file.flush()
    }

    /// Writes all buffered audio, at a pause or at the end. Returns the file's length in seconds.
    pub fn write_out(&mut self) -> Result<f64> {
        self.write_all_but(0)?;
        self.file.fill_to(self.end)?;
        self.flush()?;
        Ok((self.file.len * self.file.samples_per_unit) as f64 / self.rate as f64)
    }
}
