//! The audio output of `mb2u listen`: writes each group's speech to a file, or forwards the speech
//! of one group to a media player.

mod amr;
mod audio_file;
mod codec;
mod player;
mod recorder;
mod sample;
mod stream;
mod timeline;
mod track;

pub(crate) use amr::Packing;
pub(crate) use codec::{Codec, CodecOverrides};
pub(crate) use player::{Player, PlayerOptions};
pub(crate) use recorder::{Recorder, Recording};

use crate::capture::OutputFile;
use crate::clock::Nanos;
use crate::config::Name;
use crate::wire::rtp::Rtp;
use anyhow::{Context, Result};
use serde::Serialize;
use std::collections::BTreeMap;
use std::io::Write;
use std::time::{Duration, Instant};

/// With a live source, a group's buffered packets are output once the group has been silent for
/// this long.
const PAUSE: Duration = Duration::from_millis(400);

/// An RTP packet that was sent on a bearer, after any decryption.
#[derive(Clone)]
pub(crate) struct SpeechPacket {
    time: Nanos,
    packet: Vec<u8>,
    /// Whether the simulated handset received the packet. A missed packet becomes silence of the
    /// same length.
    is_received: bool,
}

impl SpeechPacket {
    pub fn new(time: Nanos, rtp: Rtp, is_received: bool) -> Self {
        Self { time, packet: rtp.bytes().into(), is_received }
    }

    fn rtp(&self) -> Rtp<'_> {
        Rtp::parse(&self.packet).expect("the octets were copied from a valid RTP packet")
    }
}

#[derive(Default, Serialize)]
pub(crate) struct AudioReport {
    /// With `--audio`, the recording of each group.
    pub audio: BTreeMap<Name, Recording>,
    /// With `--forward`, the number of packets that were sent to the player.
    pub forwarded: Option<u64>,
}

#[derive(Default)]
pub(crate) struct AudioOutput {
    recorder: Option<Recorder>,
    player: Option<Player>,
    /// The groups to output. An empty list means all groups.
    groups: Vec<Name>,
    last_flush: Option<Instant>,
}

impl AudioOutput {
    pub fn new(recorder: Option<Recorder>, player: Option<Player>, groups: Vec<Name>) -> Self {
        Self { recorder, player, groups, last_flush: None }
    }

    pub fn is_enabled(&self) -> bool {
        self.recorder.is_some() || self.player.is_some()
    }

    /// Passes a packet to the recorder and the player, if its group is selected and it may be
    /// speech. `text` is the terminal output, on which the SDP for the player is printed.
    pub fn push(
        &mut self,
        group: &Name,
        speech: &SpeechPacket,
        text: &mut dyn Write,
    ) -> Result<()> {
        let matches_group = |id: &Name| id == group || group.strip_prefix("sip:") == Some(id);
        let is_chosen = self.groups.is_empty() || self.groups.iter().any(matches_group);
        if !is_chosen || !codec::may_be_speech(speech.rtp()) {
            return Ok(());
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.push(group, speech).with_context(|| cannot_write(recorder))?;
        }
        if let Some(player) = &mut self.player {
            player.push(group, speech, text)?;
        }
        Ok(())
    }

    /// Outputs the buffered packets of groups that have paused. With a live source, this function
    /// must be called regularly. It does its work at most four times per `PAUSE`.
    pub fn flush_paused(&mut self, text: &mut dyn Write) -> Result<()> {
        if self.last_flush.is_some_and(|last| last.elapsed() < PAUSE / 4) {
            return Ok(());
        }
        self.last_flush = Some(Instant::now());
        if let Some(recorder) = &mut self.recorder {
            recorder.flush_paused().with_context(|| cannot_write(recorder))?;
        }
        if let Some(player) = &mut self.player {
            player.flush_paused(text)?;
        }
        Ok(())
    }

    /// Completes the output. Returns the statistics, and the audio files for the caller to commit.
    pub fn finish(self, text: &mut dyn Write) -> Result<(AudioReport, Vec<OutputFile>)> {
        let (audio, files) = match self.recorder {
            Some(mut recorder) => recorder.finish().with_context(|| cannot_write(&recorder))?,
            None => Default::default(),
        };
        let forwarded = self.player.map(|player| player.finish(text)).transpose()?;
        Ok((AudioReport { audio, forwarded }, files))
    }
}

fn cannot_write(recorder: &Recorder) -> String {
    format!("cannot write the audio files in {}", recorder.folder().display())
}
