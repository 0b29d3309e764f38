//! One group's speech on its way into a file.

use super::Speech;
use super::audio_file::{AudioFile, Sound};
use super::timeline::Timeline;
use anyhow::Result;
use std::collections::BTreeMap;

/// How many packets wait for one that comes out of order.
const REORDERING: usize = 16;
/// Well within the 4 GiB of WAV.
const MOST_SECONDS: u64 = 24 * 3600;

pub(super) struct Track {
    file: AudioFile,
    rate: u64,
    is_exact: bool,
    timeline: Timeline,
    /// By position. This and `end` are in the file's units.
    waiting: BTreeMap<u64, Sound>,
    /// Of the speech that was sent, heard or not.
    end: u64,
    /// Packets of another codec, of a talker who was interrupted, or past the longest file.
    pub left_out: u64,
}

impl Track {
    pub fn new(file: AudioFile, rate: u32, is_exact: bool) -> Self {
        let (timeline, waiting) = (Timeline::new(rate), BTreeMap::new());
        Self { file, rate: rate.into(), is_exact, timeline, waiting, end: 0, left_out: 0 }
    }

    pub fn add(&mut self, speech: &Speech) -> Result<()> {
        let unit = self.file.samples_in_a_unit;
        let placed = self.file.sound_of(speech.rtp(), self.is_exact).and_then(|sound| {
            let position = self.timeline.place(speech, sound.len() * unit)?.position;
            (position < MOST_SECONDS * self.rate).then_some(((position + unit / 2) / unit, sound))
        });
        let Some((position, sound)) = placed else {
            self.left_out += 1;
            return Ok(());
        };
        self.end = self.end.max(position + sound.len());
        // With redundancy, a longer packet may start where another did.
        if speech.is_heard && self.waiting.get(&position).is_none_or(|it| it.len() < sound.len()) {
            self.waiting.insert(position, sound);
        }
        self.write_all_but(REORDERING)
    }

    fn write_all_but(&mut self, kept: usize) -> Result<()> {
        while self.waiting.len() > kept
            && let Some((position, sound)) = self.waiting.pop_first()
        {
            self.file.write_at(position, &sound)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.file.flush()
    }

    /// For a pause or the end. Gives the length in seconds.
    pub fn write_out(&mut self) -> Result<f64> {
        self.write_all_but(0)?;
        self.file.fill_to(self.end)?;
        self.flush()?;
        Ok((self.file.len * self.file.samples_in_a_unit) as f64 / self.rate as f64)
    }
}
