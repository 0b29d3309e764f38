//! Detects the codec from RTP packets. Only SDP names the codec, and a bearer carries no SDP.

use super::amr::{self, Band, Packing};
use crate::wire::rtp::Rtp;
use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
use std::cmp::Reverse;
use std::fmt;
use std::str::FromStr;

/// The first dynamic RTP payload type.
pub(super) const FIRST_DYNAMIC_PAYLOAD_TYPE: u8 = 96;
// Static RTP payload types.
const PCMU: u8 = 0;
const PCMA: u8 = 8;
const COMFORT_NOISE: u8 = 13;
/// The payload length of a telephone event (RFC 4733).
const TELEPHONE_EVENT_LEN: usize = 4;
/// The timestamp units in one frame of AMR-WB. A frame of AMR has half as many.
const WIDEBAND_FRAME: usize = 320;

/// The companding law of G.711.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Law {
    Mu,
    A,
}

impl Law {
    pub(super) fn of(payload_type: u8) -> Option<Self> {
        match payload_type {
            PCMU => Some(Self::Mu),
            PCMA => Some(Self::A),
            _ => None,
        }
    }

    pub(super) fn decode(self, octet: u8) -> i16 {
        if self == Self::Mu { decode_ulaw(octet) } else { decode_alaw(octet) }
    }

    pub(super) fn encode(self, sample: i16) -> u8 {
        if self == Self::Mu { encode_ulaw(sample) } else { encode_alaw(sample) }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Codec {
    G711(Law),
    Amr(Band, Packing),
    /// Any other codec: its description as in `a=rtpmap`, and its clock rate in Hz.
    Other(String, u32),
}

impl Codec {
    /// Returns the RTP clock rate in Hz.
    pub(super) fn rate(&self) -> u32 {
        match self {
            Self::G711(_) | Self::Amr(Band::Narrow, _) => 8000,
            Self::Amr(Band::Wide, _) => 16_000,
            Self::Other(_, rate) => *rate,
        }
    }

    pub(super) fn rtpmap(&self) -> &str {
        match self {
            Self::G711(Law::Mu) => "PCMU/8000",
            Self::G711(Law::A) => "PCMA/8000",
            Self::Amr(Band::Narrow, _) => "AMR/8000/1",
            Self::Amr(Band::Wide, _) => "AMR-WB/16000/1",
            Self::Other(rtpmap, _) => rtpmap,
        }
    }

    /// Returns the codec of a static payload type other than G.711 (RFC 3551 6).
    fn of_static_type(payload_type: u8) -> Option<Self> {
        let rtpmap = match payload_type {
            3 => "GSM/8000",
            4 => "G723/8000",
            9 => "G722/8000",
            10 => "L16/44100/2",
            11 => "L16/44100/1",
            14 => "MPA/90000",
            15 => "G728/8000",
            18 => "G729/8000",
            _ => return None,
        };
        rtpmap.parse().ok()
    }
}

impl FromStr for Codec {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.split('/');
        let name = parts.next().unwrap_or("");
        let rate = parts.next().and_then(|rate| rate.parse().ok());
        match (&*name.to_ascii_lowercase(), rate) {
            ("pcmu", None | Some(8000)) => Ok(Self::G711(Law::Mu)),
            ("pcma", None | Some(8000)) => Ok(Self::G711(Law::A)),
            ("amr", _) => Ok(Self::Amr(Band::Narrow, Packing::BandwidthEfficient)),
            ("amr-wb", _) => Ok(Self::Amr(Band::Wide, Packing::BandwidthEfficient)),
            (_, Some(rate @ 1..=1_000_000)) if text.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Ok(Self::Other(text.into(), rate))
            }
            _ => Err(
                "expected pcmu, pcma, amr, amr-wb, or a codec as written in SDP, such as opus/48000/2",
            ),
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.rtpmap().split('/').next().unwrap_or_default();
        match self {
            Self::Amr(_, Packing::BandwidthEfficient) => {
                write!(formatter, "{name}, bandwidth-efficient")
            }
            Self::Amr(_, Packing::OctetAligned) => write!(formatter, "{name}, octet-aligned"),
            _ => formatter.write_str(name),
        }
    }
}

/// Whether a packet has a payload that is neither a telephone event (DTMF) nor generic comfort
/// noise.
pub(super) fn may_be_speech(rtp: Rtp) -> bool {
    let (payload_type, len) = (rtp.payload_type(), rtp.payload().len());
    let is_telephone_event =
        len == TELEPHONE_EVENT_LEN && payload_type >= FIRST_DYNAMIC_PAYLOAD_TYPE;
    len > 0 && payload_type != COMFORT_NOISE && !is_telephone_event
}

/// The values of `--codec` and `--packing`, which take precedence over detection.
#[derive(Clone, Default)]
pub(crate) struct CodecOverrides {
    pub codec: Option<Codec>,
    pub packing: Option<Packing>,
}

impl CodecOverrides {
    /// Returns the codec that the user named, or else the codec of most of the packets. Returns
    /// `None` if the codec is unknown or the packets look encrypted. The packets must all have
    /// passed [`may_be_speech`].
    pub(super) fn detect_codec(&self, packets: &[Rtp]) -> Option<Codec> {
        match &self.codec {
            Some(Codec::Amr(band, _)) => self.best_amr(&[*band], packets).map(|(_, codec)| codec),
            Some(codec) => Some(codec.clone()),
            None => {
                let payload_type = commonest_payload_type(packets)?;
                if let Some(law) = Law::of(payload_type) {
                    let looks_encrypted = payloads_exceed_timestamp_step(packets);
                    return (!looks_encrypted).then_some(Codec::G711(law));
                }
                if let Some(codec) = Codec::of_static_type(payload_type) {
                    return Some(codec);
                }
                // Each packet can score two points, so this accepts AMR if it has more than half of
                // the possible points.
                let (score, codec) = self.best_amr(&[Band::Narrow, Band::Wide], packets)?;
                (score > packets.len()).then_some(codec)
            }
        }
    }

    /// Returns the score of the best-fitting AMR variant, and that variant. Each packet scores one
    /// point if it can be unpacked, and another if it is also clean (see
    /// [`amr::Payload::is_clean`]).
    fn best_amr(&self, bands: &[Band], packets: &[Rtp]) -> Option<(usize, Codec)> {
        let packings = [Packing::OctetAligned, Packing::BandwidthEfficient];
        let packings = packings
            .into_iter()
            .filter(|&packing| self.packing.is_none_or(|forced| forced == packing));
        let score = |(band, packing)| {
            let payloads =
                packets.iter().filter_map(|rtp| amr::unpack(band, packing, rtp.payload()));
            let points: usize = payloads.map(|payload| 1 + usize::from(payload.is_clean)).sum();
            (points, Codec::Amr(band, packing))
        };
        packings
            .flat_map(|packing| bands.iter().map(move |band| (*band, packing)))
            .map(score)
            .max_by_key(|(score, codec)| (*score, fits_timestamps(codec, packets)))
    }
}

/// Returns the commonest payload type, or in a tie the one that came first. Against the static
/// types, all dynamic types are counted as one, because different talkers may use different dynamic
/// types for the same codec.
pub(super) fn commonest_payload_type(packets: &[Rtp]) -> Option<u8> {
    let types = Vec::from_iter(packets.iter().map(|rtp| rtp.payload_type()));
    let dynamic_count = types.iter().filter(|&&other| other >= FIRST_DYNAMIC_PAYLOAD_TYPE).count();
    // In a tie `max_by_key` returns the last item, so `min_by_key` and `Reverse` are used to get
    // the first.
    types.iter().copied().min_by_key(|&payload_type| {
        let own_count = types.iter().filter(|&&other| other == payload_type).count();
        let pooled_count =
            if payload_type >= FIRST_DYNAMIC_PAYLOAD_TYPE { dynamic_count } else { own_count };
        Reverse((pooled_count, own_count))
    })
}

/// Whether the timestamps agree with the codec's band. This decides when the payloads fit both
/// bands: timestamps that are too close together for AMR-WB mean narrowband AMR.
fn fits_timestamps(codec: &Codec, packets: &[Rtp]) -> bool {
    let Codec::Amr(band, packing) = *codec else { return true };
    let is_too_close = |pair: &[Rtp]| {
        let frames =
            amr::unpack(band, packing, pair[0].payload()).map_or(0, |payload| payload.frames.len());
        let step = pair[1].timestamp().wrapping_sub(pair[0].timestamp()) as usize;
        (1..frames * WIDEBAND_FRAME).contains(&step)
    };
    packets.windows(2).any(is_too_close) == (band == Band::Narrow)
}

/// Whether at least half of the packets have more payload octets than the timestamp step to the
/// next packet. Plain G.711 has one octet per timestamp unit, so the excess suggests an SRTP
/// authentication tag.
fn payloads_exceed_timestamp_step(packets: &[Rtp]) -> bool {
    let is_too_long = |pair: &&[Rtp]| {
        let step = pair[1].timestamp().wrapping_sub(pair[0].timestamp()) as usize;
        (1..pair[0].payload().len()).contains(&step)
    };
    2 * packets.windows(2).filter(is_too_long).count() >= packets.len()
}
