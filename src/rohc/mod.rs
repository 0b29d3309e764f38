//! Robust header compression in unidirectional mode: the framework of RFC 5795, its uncompressed
//! profile 0x0000, and the ROHCv2 RTP profile 0x0101 of RFC 5225.
//!
//! Bare section numbers in this module are those of RFC 5225, and names are those of its 6.8.2.4.
//!
//! ```
//! use mb2u::rohc::{Compressor, Decompressor, Settings};
//! use std::time::Duration;
//!
//! # let ip_packet = [0x45; 28];
//! let settings = Settings::default();
//! let mut compressor = Compressor::new(settings)?;
//! let mut decompressor = Decompressor::new(settings.max_cid)?;
//! let (mut on_air, mut rebuilt) = (Vec::new(), Vec::new());
//! compressor.compress(Duration::ZERO, &ip_packet, &mut on_air)?;
//! decompressor.decompress(&on_air, &mut rebuilt)?;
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
mod framing;
mod header;
mod ip_id;
mod opening;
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

/// A channel's parameters, and the two guarantees that its compressor keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Up to 15 the channel has small CIDs, above that large ones. Default 15.
    pub max_cid: u16,
    /// A handset that tunes in at any moment decodes every packet sent from this much later.
    /// Default 300 ms.
    pub join: Duration,
    /// A flow that loses this many packets in a row loses no further one. Default 3.
    pub loss_burst: u8,
    /// How much of the sequence number's window is kept for late packets. Default none.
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

/// The control field `reorder_ratio` (6.3.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ReorderRatio {
    /// One packet.
    #[default]
    None,
    /// A quarter of the window.
    Quarter,
    /// Half of the window.
    Half,
    /// Three quarters of the window.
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
    /// Such as `pt_0_crc3`.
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

    /// 0x0101 or 0x0000.
    pub fn profile(self) -> u16 {
        match self {
            Self::UncompressedIr | Self::UncompressedNormal => 0x0000,
            _ => 0x0101,
        }
    }
}

/// How one packet went over the channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packet {
    /// Its context.
    pub cid: u16,
    /// Its format.
    pub format: Format,
    /// The octets of ROHC header, with the CID. In profile 0x0000 the whole IP packet follows.
    pub header_len: usize,
}

/// Why a packet or a setting was refused. A refused packet leaves every reference as it was.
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
    #[error("the context is damaged and waits for a stronger CRC")]
    ContextDamaged,
    #[error("the CRC does not match")]
    Crc,
    #[error("malformed: {0}")]
    Malformed(&'static str),
    #[error("not supported: {0}")]
    Unsupported(&'static str),
}
