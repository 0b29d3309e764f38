//! SRTP and SRTCP with AEAD_AES_128_GCM (RFC 3711, RFC 7714), the ROC trailer of RFC 4771, and
//! the key derivation of TS 33.180.
//!
//! A [`Sender`] draws its indexes from [`Ledgers`], which keep any nonce from being used twice.

mod cipher;
mod counters;
mod derive;
mod expanded_key;
mod high_water_marks;
mod implied;
mod journal;
mod key;
mod ledger;
mod ledgers;
pub(crate) mod random;
mod receiver;
mod sender;
mod stream;

pub(crate) use counters::{COUNTERS, CounterKind, ROCS_PER_BLOCK};
pub(crate) use derive::guk_id;
pub(crate) use high_water_marks::{furthest, raise_marks};
pub(crate) use journal::{
    Fingerprint, HighWaterMarks, Journal, KeyBaseline, KeyRecord, Records, Revision,
};
pub(crate) use key::ShortFingerprint;
pub use key::{Key, Roc};
pub(crate) use ledger::Ledger;
pub use ledgers::Ledgers;
pub(crate) use ledgers::{FrozenMarks, LedgersSnapshot};
pub use receiver::Receiver;
pub(crate) use receiver::{ReplayWindows, RtcpReceiver};
pub use sender::Sender;
pub(crate) use sender::{RtcpSender, RtpSender, SharedIndex, StreamsSnapshot};

use crate::threads::lock;

/// Why a packet could not be protected, or was rejected on receipt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("not RTP or RTCP, or too short for its tag and MKI")]
    Malformed,
    #[error("the packet's MKI belongs to another key")]
    WrongMki,
    #[error("authentication failed")]
    Authentication,
    #[error("the packet is a replay, or is older than the replay window")]
    Replayed,
    #[error("the key has no reserved index left")]
    KeyExhausted,
    #[error("too many SSRCs at once")]
    TooManyStreams,
}
