//! Records each group's speech to its own file in a folder.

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
const LONGEST_NAME: usize = 100;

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
    track: Option<Track>,
    /// When the latest packet was processed, or `None` once the group has paused.
    last_packet_at: Option<Instant>,
    recording: Recording,
}

struct Folder {
    path: PathBuf,
    /// The file names in use. They are in lower case, since some file systems ignore case.
    names: HashSet<String>,
    /// A live source's files are committed at once, so that they can be played while they grow.
    is_live: bool,
    files: Vec<OutputFile>,
}

pub(crate) struct Recorder {
    folder: Folder,
    overrides: CodecOverrides,
    groups: BTreeMap<Name, Group>,
    is_full: bool,
    flushed: Nanos,
}

impl Recorder {
    pub fn new(path: &Path, overrides: CodecOverrides, is_live: bool) -> Result<Self> {
        fs::create_dir_all(path)
            .with_context(|| format!("cannot make the folder {}", path.display()))?;
        crate::sys::raise_open_file_limit()?;
        let folder =
            Folder { path: path.into(), names: HashSet::default(), is_live, files: Vec::new() };
        Ok(Self { folder, overrides, groups: BTreeMap::new(), is_full: false, flushed: 0 })
    }

    pub(super) fn push(&mut self, id: &Name, speech: &SpeechPacket) -> Result<()> {
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(id) {
            if !self.is_full {
                self.is_full = true;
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
            group.start(id, &self.overrides, &mut self.folder)?;
        }
        // Flush every second, so that the files can be played even if the process is killed.
        if speech.time.abs_diff(self.flushed) >= SECOND {
            self.flushed = speech.time;
            self.groups
                .values_mut()
                .filter_map(|group| group.track.as_mut())
                .try_for_each(Track::flush)?;
        }
        Ok(())
    }

    /// Writes out the buffered packets of the groups that have paused.
    pub(super) fn flush_paused(&mut self) -> Result<()> {
        for (id, group) in &mut self.groups {
            if group.last_packet_at.take_if(|latest| latest.elapsed() >= PAUSE).is_some() {
                let is_ready =
                    group.track.is_some() || group.sample.is_enough_at_a_pause(&self.overrides);
                if is_ready {
                    group.write_out(id, &self.overrides, &mut self.folder)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder.path
    }

    pub(super) fn finish(&mut self) -> Result<(BTreeMap<Name, Recording>, Vec<OutputFile>)> {
        let finish = |(id, mut group): (Name, Group)| {
            group.write_out(&id, &self.overrides, &mut self.folder)?;
            group.recording.left_out += group.track.map_or(0, |track| track.left_out);
            Ok((id, group.recording))
        };
        let recordings =
            std::mem::take(&mut self.groups).into_iter().map(finish).collect::<Result<_>>()?;
        Ok((recordings, std::mem::take(&mut self.folder.files)))
    }
}

impl Group {
    fn write_out(
        &mut self,
        id: &str,
        overrides: &CodecOverrides,
        folder: &mut Folder,
    ) -> Result<()> {
        // If a full sample has shown no usable codec, a few more packets are not trusted to show
        // one.
        if self.recording.left_out >= FULL_SAMPLE as u64 {
            self.recording.left_out += std::mem::take(&mut self.sample).packets.len() as u64;
        } else if !self.sample.packets.is_empty() {
            self.start(id, overrides, folder)?;
        }
        if let Some(track) = &mut self.track {
            self.recording.seconds = track.write_out()?;
        }
        Ok(())
    }

    /// Creates the file, if the sample shows a codec that can be recorded. Otherwise the sample is
    /// discarded, and the next one is tried.
    fn start(&mut self, id: &str, overrides: &CodecOverrides, folder: &mut Folder) -> Result<()> {
        let sample = std::mem::take(&mut self.sample);
        let recording = &mut self.recording;
        let codec = sample.codec(overrides);
        if let Some(codec) = &codec {
            recording.codec = Some(codec.to_string());
        }
        let create = |extension: &str| {
            let path = folder.path_for(id, extension);
            recording.file = Some(path.display().to_string());
            folder.create(&path)
        };
        let file =
            codec.as_ref().map(|codec| AudioFile::create(codec, create)).transpose()?.flatten();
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

    /// Returns a unique path for the group's file. The name has no characters that are special to a
    /// file system, a shell or a player.
    fn path_for(&mut self, group: &str, extension: &str) -> PathBuf {
        let plain = |letter: char| {
            if letter.is_ascii_alphanumeric() || "@.-+".contains(letter) { letter } else { '_' }
        };
        let name = String::from_iter(
            group.strip_prefix("sip:").unwrap_or(group).chars().take(LONGEST_NAME).map(plain),
        );
        let stem = Some(name.trim_start_matches(['.', '-', '_']))
            .filter(|stem| !stem.is_empty())
            .unwrap_or("group");
        let mut name = format!("{stem}.{extension}");
        let mut number = 1;
        while !self.names.insert(name.to_ascii_lowercase()) {
            number += 1;
            name = format!("{stem}-{number}.{extension}");
        }
        self.path.join(name)
    }
}
