//! Records each group's speech to its own file in a folder. A group's first packets are buffered as
//! a "sample", from which the codec is detected.

use super::audio_file::AudioFile;
use super::codec::{Codec, CodecOverrides};
use super::sample::{DetectionSample, FULL_SAMPLE};
use super::track::Track;
use super::{PAUSE, SpeechPacket};
use crate::capture::OutputFile;
use crate::clock::{Nanos, SECOND};
use crate::config::Name;
use anyhow::{Context, Result};
use foldhash::HashSet;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

/// The number of recorded groups is limited, because each keeps a file open.
const MAX_GROUPS: usize = 1000;
/// The maximum number of characters of a group's ID in its file name.
const MAX_NAME_LEN: usize = 100;

/// The result of recording one group.
#[derive(Default, Serialize)]
pub(crate) struct Recording {
    pub file: Option<String>,
    pub codec: Option<String>,
    pub seconds: f64,
    /// The number of packets that may be speech but are not in the file.
    pub left_out: u64,
}

#[derive(Default)]
struct Group {
    /// The packets that are buffered until the codec is known.
    sample: DetectionSample,
    /// The group's file, or `None` until a codec that can be recorded has been detected.
    track: Option<Track>,
    /// When the latest packet was processed, or `None` once the group has paused.
    last_packet_at: Option<Instant>,
    recording: Recording,
}

struct Folder {
    path: PathBuf,
    /// The file names in use. They are in lower case, since some file systems ignore case.
    names: HashSet<String>,
    /// Whether the source is live. If so, files get their final names at once, so that they
    /// can be played while they grow.
    is_live: bool,
    files: Vec<OutputFile>,
}

pub(crate) struct Recorder {
    folder: Folder,
    overrides: CodecOverrides,
    groups: BTreeMap<Name, Group>,
    /// Whether the warning about exceeding `MAX_GROUPS` has been logged.
    has_warned_of_limit: bool,
    /// The arrival time of the packet at which the files were last flushed.
    last_flush_time: Nanos,
}

impl Recorder {
    pub fn new(path: &Path, overrides: CodecOverrides, is_live: bool) -> Result<Self> {
        fs::create_dir_all(path)
            .with_context(|| format!("cannot make the folder {}", path.display()))?;
        crate::sys::raise_open_file_limit()?;
        let folder =
            Folder { path: path.into(), names: HashSet::default(), is_live, files: Vec::new() };
        Ok(Self {
            folder,
            overrides,
            groups: BTreeMap::new(),
            has_warned_of_limit: false,
            last_flush_time: 0,
        })
    }

    pub(super) fn push(&mut self, id: &Name, speech: &SpeechPacket) -> Result<()> {
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(id) {
            if !self.has_warned_of_limit {
                self.has_warned_of_limit = true;
                tracing::warn!(
                    "only the first {MAX_GROUPS} groups are recorded; select other groups with --group"
                );
            }
            return Ok(());
        }
        let group = self.groups.entry(id.clone()).or_default();
        group.last_packet_at = Some(Instant::now());
        match &mut group.track {
            Some(track) => track.add(speech)?,
            None => group.sample.push(speech),
        }
        if group.sample.is_full() {
            group.try_start_track(id, &self.overrides, &mut self.folder)?;
        }
        // Flush every second, so that the files can be played even if the process is killed.
        if speech.time.abs_diff(self.last_flush_time) >= SECOND {
            self.last_flush_time = speech.time;
            for track in self.groups.values_mut().filter_map(|group| group.track.as_mut()) {
                track.flush()?;
            }
        }
        Ok(())
    }

    /// Writes out the buffered packets of the groups that have paused.
    pub(super) fn flush_paused(&mut self) -> Result<()> {
        for (id, group) in &mut self.groups {
            let has_paused = group.last_packet_at.is_some_and(|latest| latest.elapsed() >= PAUSE);
            if !has_paused {
                continue;
            }
            group.last_packet_at = None;
            if group.track.is_some() || group.sample.is_enough_at_a_pause(&self.overrides) {
                group.write_out(id, &self.overrides, &mut self.folder)?;
            }
        }
        Ok(())
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder.path
    }

    /// Writes out all buffered packets. Returns each group's result, and the files to commit.
    pub(super) fn finish(&mut self) -> Result<(BTreeMap<Name, Recording>, Vec<OutputFile>)> {
        let mut recordings = BTreeMap::new();
        for (id, mut group) in std::mem::take(&mut self.groups) {
            group.write_out(&id, &self.overrides, &mut self.folder)?;
            group.recording.left_out += group.track.map_or(0, |track| track.left_out);
            recordings.insert(id, group.recording);
        }
        Ok((recordings, std::mem::take(&mut self.folder.files)))
    }
}

impl Group {
    /// Writes all of the group's buffered packets to its file, which is created first if necessary.
    fn write_out(
        &mut self,
        id: &str,
        overrides: &CodecOverrides,
        folder: &mut Folder,
    ) -> Result<()> {
        // If detection has already failed on at least a full sample of packets, the few remaining
        // packets are too little evidence to try again, and are discarded.
        if self.recording.left_out >= FULL_SAMPLE as u64 {
            let discarded = std::mem::take(&mut self.sample);
            self.recording.left_out += discarded.packets.len() as u64;
        } else if !self.sample.packets.is_empty() {
            self.try_start_track(id, overrides, folder)?;
        }
        if let Some(track) = &mut self.track {
            self.recording.seconds = track.write_out()?;
        }
        Ok(())
    }

    /// Detects the codec from the buffered packets. If that codec can be recorded, creates the file
    /// and adds the packets to it. Otherwise discards them, so that detection starts again with the
    /// next packets.
    fn try_start_track(
        &mut self,
        id: &str,
        overrides: &CodecOverrides,
        folder: &mut Folder,
    ) -> Result<()> {
        let sample = std::mem::take(&mut self.sample);
        let recording = &mut self.recording;
        let codec = sample.codec(overrides);
        if let Some(codec) = &codec {
            recording.codec = Some(codec.to_string());
        }
        let create = |extension: &str| {
            let path = folder.reserve_path(id, extension);
            recording.file = Some(path.display().to_string());
            folder.create(&path)
        };
        let file = match &codec {
            Some(codec) => AudioFile::create(codec, create)?,
            None => None,
        };
        let Some((file, codec)) = file.zip(codec) else {
            recording.left_out += sample.packets.len() as u64;
            return Ok(());
        };
        let is_format_forced = if matches!(codec, Codec::Amr(..)) {
            overrides.packing.is_some()
        } else {
            overrides.codec.is_some()
        };
        let track = self.track.insert(Track::new(file, codec.rate(), is_format_forced));
        sample.packets.iter().try_for_each(|speech| track.add(speech))
    }
}

impl Folder {
    fn create(&mut self, path: &Path) -> Result<Arc<File>> {
        let mut file = OutputFile::replacing(path)?;
        if self.is_live {
            file.commit()?;
        }
        let handle = file.handle();
        self.files.push(file);
        Ok(handle)
    }

    /// Reserves a unique path for the group's file. The name has no characters that are special to
    /// a file system, a shell or a player.
    fn reserve_path(&mut self, group: &str, extension: &str) -> PathBuf {
        let sanitize = |letter: char| {
            if letter.is_ascii_alphanumeric() || "@.-+".contains(letter) { letter } else { '_' }
        };
        let name = String::from_iter(
            group.strip_prefix("sip:").unwrap_or(group).chars().take(MAX_NAME_LEN).map(sanitize),
        );
        let trimmed = name.trim_start_matches(['.', '-', '_']);
        let stem = if trimmed.is_empty() { "group" } else { trimmed };
        let mut name = format!("{stem}.{extension}");
        let mut number = 1;
        while self.names.contains(&name.to_ascii_lowercase()) {
            number += 1;
            name = format!("{stem}-{number}.{extension}");
        }
        self.names.insert(name.to_ascii_lowercase());
        self.path.join(name)
    }
}
