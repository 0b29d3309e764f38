//! An audio file that is written sequentially, as WAV or in the AMR storage format (RFC 4867 5).
//! Positions and lengths are in the file's units, which are samples for WAV and 20 ms frames for
//! AMR.

use super::amr::{self, Band, Packing};
use super::codec::{Codec, Law};
use crate::wire::rtp::Rtp;
use anyhow::Result;
use hound::{SampleFormat, WavSpec, WavWriter};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Arc;

const FRAMES_PER_SECOND: u32 = 50;

/// The audio of one packet, in the file's units: samples for WAV, or 20 ms frames for AMR.
pub(super) enum AudioChunk {
    Samples(Vec<i16>),
    Frames(Vec<amr::Frame>),
}

impl AudioChunk {
    pub fn len(&self) -> u64 {
        match self {
            Self::Samples(samples) => samples.len() as u64,
            Self::Frames(frames) => frames.len() as u64,
        }
    }
}

enum Format {
    Wav(WavWriter<BufWriter<Arc<File>>>, Law),
    Amr(BufWriter<Arc<File>>, Band, Packing),
}

pub(super) struct AudioFile {
    format: Format,
    /// The number of samples in one of the file's units: 1 for WAV, or the samples of a frame for
    /// AMR.
    pub samples_per_unit: u64,
    /// The length written so far, in the file's units (samples or frames).
    pub len: u64,
}

impl AudioFile {
    /// Creates a file for the codec, by calling `create` with the file name extension. Returns
    /// `None` if no file format is supported for the codec.
    pub fn create(
        codec: &Codec,
        create: impl FnOnce(&str) -> Result<Arc<File>>,
    ) -> Result<Option<Self>> {
        let (format, samples_per_unit) = match *codec {
            Codec::G711(law) => {
                let spec = WavSpec {
                    channels: 1,
                    sample_rate: codec.rate(),
                    bits_per_sample: 16,
                    sample_format: SampleFormat::Int,
                };
                let file = BufWriter::new(create("wav")?);
                let writer = WavWriter::new(file, spec)?;
                (Format::Wav(writer, law), 1)
            }
            Codec::Amr(band, packing) => {
                let (extension, magic) =
                    if band == Band::Wide { ("awb", "#!AMR-WB\n") } else { ("amr", "#!AMR\n") };
                let mut file = BufWriter::new(create(extension)?);
                file.write_all(magic.as_bytes())?;
                (Format::Amr(file, band, packing), codec.rate() / FRAMES_PER_SECOND)
            }
            Codec::Other(..) => return Ok(None),
        };
        Ok(Some(Self { format, samples_per_unit: samples_per_unit.into(), len: 0 }))
    }

    /// Extracts a packet's audio. Returns `None` for a packet in another codec. With
    /// `is_format_forced`, the file's G.711 law or AMR packing is used for every packet. Otherwise
    /// it is detected for each packet.
    pub fn extract_audio(&self, rtp: Rtp, is_format_forced: bool) -> Option<AudioChunk> {
        match self.format {
            Format::Wav(_, law) => {
                let law = if is_format_forced { law } else { Law::of(rtp.payload_type())? };
                Some(AudioChunk::Samples(
                    rtp.payload().iter().map(|&octet| law.decode(octet)).collect(),
                ))
            }
            Format::Amr(_, band, packing) => {
                let other_packing = if packing == Packing::OctetAligned {
                    Packing::BandwidthEfficient
                } else {
                    Packing::OctetAligned
                };
                let unpack = |packing| amr::unpack(band, packing, rtp.payload());
                let mut payload = unpack(packing);
                let is_clean = payload.as_ref().is_some_and(|payload| payload.is_clean);
                if !is_clean && !is_format_forced {
                    // Prefer the other packing only if the payload is clean in that one.
                    payload = unpack(other_packing).filter(|payload| payload.is_clean).or(payload);
                }
                payload.map(|payload| AudioChunk::Frames(payload.frames))
            }
        }
    }

    /// Writes audio at `position`, after filling any gap with silence. Audio for positions that are
    /// already written, such as a redundant frame, is skipped.
    pub fn write_at(&mut self, position: u64, audio: &AudioChunk) -> Result<()> {
        self.fill_to(position)?;
        let already_written = (self.len - position) as usize;
        match (&mut self.format, audio) {
            (Format::Wav(file, _), AudioChunk::Samples(samples)) => {
                for &sample in samples.iter().skip(already_written) {
                    file.write_sample(sample)?;
                }
            }
            (Format::Amr(file, ..), AudioChunk::Frames(frames)) => {
                for frame in frames.iter().skip(already_written) {
                    file.write_all(frame)?;
                }
            }
            _ => return Ok(()),
        }
        self.len = self.len.max(position + audio.len());
        Ok(())
    }

    /// Extends the file with silence up to `position`.
    pub fn fill_to(&mut self, position: u64) -> Result<()> {
        for _ in self.len..position {
            match &mut self.format {
                Format::Wav(file, _) => file.write_sample(0_i16)?,
                Format::Amr(file, ..) => file.write_all(&[amr::NO_DATA])?,
            }
        }
        self.len = self.len.max(position);
        Ok(())
    }

    /// Flushes the file, so that it can be played as it is.
    pub fn flush(&mut self) -> Result<()> {
        match &mut self.format {
            Format::Wav(file, _) => Ok(file.flush()?),
            Format::Amr(file, ..) => Ok(file.flush()?),
        }
    }
}
