//! Robust header compression in unidirectional mode: the framework of RFC 5795, its uncompressed
//! profile 0x0000, and the ROHCv2 RTP profile 0x0101 of RFC 5225.
//!
//! The names of formats and fields in this module are those of RFC 5225 6.8.2.4. An IR
//! (initialization and refresh) packet carries a flow's whole context, and a CID (context ID) says
//! which context a packet belongs to. The MSN (master sequence number) is the RTP sequence number.
//!
//! ```
//! use mb2u::rohc::{Compressor, Decompressor, Settings};
//! use std::time::Duration;
//!
//! # let ip_packet = [0x45; 28];
//! let settings = Settings::default();
//! let mut compressor = Compressor::new(settings)?;
//! let mut decompressor = Decompressor::new(settings.max_cid)?;
//! let (mut compressed, mut rebuilt) = (Vec::new(), Vec::new());
//! compressor.compress(Duration::ZERO, &ip_packet, &mut compressed)?;
//! decompressor.decompress(&compressed, &mut rebuilt)?;
//! assert_eq!(rebuilt, ip_packet);
//! # Ok::<(), mb2u::rohc::Error>(())
//! ```

mod chains;
mod channel;
mod co_common;
mod compressor;
mod context;
mod crc;
mod decompressor;
mod encoding;
mod flow;
mod formats;
mod former_context;
mod framing;
mod header;
mod ip_id;
mod refresh;
mod stride;
mod window;

pub(crate) use channel::{Channel, HeaderCosts};
pub use compressor::Compressor;
pub use decompressor::Decompressor;
pub(crate) use header::{Header, StaticFields};

use std::time::Duration;

/// The largest MAX_CID (RFC 5795 5.1.2).
pub const MAX_CID: u16 = 16383;
/// The largest [`Settings::loss_burst`].
pub const MAX_LOSS_BURST: u8 = 100;

/// A channel's parameters, including the two guarantees that its compressor keeps: `join` and
/// `loss_burst`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The highest CID. With a value up to 15 the channel uses small CIDs, and with a higher value
    /// it uses large CIDs. Default 15.
    pub max_cid: u16,
    /// The join time. A handset that tunes in at any moment can decode every packet that is sent at
    /// least this long afterwards. Default 300 ms.
    pub join: Duration,
    /// The number of consecutive packets that a flow can lose while all later packets still decode.
    /// Default 3.
    pub loss_burst: u8,
    /// The part of the sequence number's interpretation interval that is kept for late packets.
    /// Default none.
    pub reorder_ratio: ReorderRatio,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_cid: 15,
            join: Duration::from_millis(300),
            loss_burst: 3,
            reorder_ratio: ReorderRatio::None,
        }
    }
}

/// The control field `reorder_ratio` (RFC 5225 6.3.2): how much of the sequence number's
/// interpretation interval is kept for late packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ReorderRatio {
    /// No share of the interval: it reaches back by only one sequence number.
    #[default]
    None,
    /// A quarter of the interval.
    Quarter,
    /// Half of the interval.
    Half,
    /// Three quarters of the interval.
    ThreeQuarters,
}

/// A packet format, named as in its RFC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the RFCs define them")]
pub enum Format {
    Pt0Crc3,
    Pt0Crc7,
    Pt1Rnd,
    Pt1SeqId,
    Pt1SeqTs,
    Pt2Rnd,
    Pt2SeqId,
    Pt2SeqTs,
    Pt2SeqBoth,
    CoCommon,
    CoRepair,
    Ir,
    UncompressedIr,
    UncompressedNormal,
}

impl Format {
    /// Returns the format's name, such as `pt_0_crc3`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pt0Crc3 => "pt_0_crc3",
            Self::Pt0Crc7 => "pt_0_crc7",
            Self::Pt1Rnd => "pt_1_rnd",
            Self::Pt1SeqId => "pt_1_seq_id",
            Self::Pt1SeqTs => "pt_1_seq_ts",
            Self::Pt2Rnd => "pt_2_rnd",
            Self::Pt2SeqId => "pt_2_seq_id",
            Self::Pt2SeqTs => "pt_2_seq_ts",
            Self::Pt2SeqBoth => "pt_2_seq_both",
            Self::CoCommon => "co_common",
            Self::CoRepair => "co_repair",
            Self::Ir => "ir",
            Self::UncompressedIr => "uncompressed_ir",
            Self::UncompressedNormal => "uncompressed",
        }
    }

    /// Returns the format's profile: 0x0101 or 0x0000.
    pub fn profile(self) -> u16 {
        match self {
            Self::UncompressedIr | Self::UncompressedNormal => 0x0000,
            _ => 0x0101,
        }
    }
}

/// A description of one ROHC packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    /// The packet's context ID.
    pub cid: u16,
    /// The packet's format.
    pub format: Format,
    /// The size of the ROHC header in octets, including the CID. In profile 0x0000 the whole IP
    /// packet follows this header.
    pub header_len: usize,
}

/// Why a packet or a setting was rejected. A rejected packet does not change the reference values
/// of any context, but it may count towards [`Error::ContextDamaged`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("MAX_CID is above {MAX_CID} or loss_burst above {MAX_LOSS_BURST}")]
    BadSettings,
    #[error("not an IPv4 or IPv6 packet")]
    NotIp,
    #[error("the packet ends inside its header")]
    Truncated,
    #[error("the CID is above MAX_CID")]
    CidOutOfRange,
    #[error("no IR has set up this CID yet")]
    NoContext,
    #[error("the context is damaged, and needs an IR or a packet with a 7-bit CRC")]
    ContextDamaged,
    #[error("the CRC does not match")]
    Crc,
    #[error("malformed: {0}")]
    Malformed(&'static str),
    #[error("not supported: {0}")]
    Unsupported(&'static str),
}
