//! An SRTP master key, with its master key identifier (MKI) and the way in which receivers learn
//! the rollover counter (ROC).

use super::cipher::TAG_LEN;
use super::derive;
use std::fmt;
use zeroize::Zeroizing;

/// A master key identifier. The usual sizes, up to 8 octets, need no allocation.
pub(super) type Mki = smallvec::SmallVec<[u8; 8]>;

/// How a receiver learns the rollover counter of SRTP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Roc {
    /// The rollover counter is in the last four octets of every packet (RFC 4771, mode 3).
    #[default]
    Carried,
    /// The receiver counts sequence number wraps from zero, as in plain RFC 7714. A sender that
    /// loses its count, for example in a restart, repeats nonces.
    Implied,
}

/// An SRTP master key and salt. They are wiped on drop, and `Debug` does not show them.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub(super) master_key: Zeroizing<[u8; 16]>,
    pub(super) master_salt: Zeroizing<[u8; 12]>,
    pub(super) mki: Mki,
    pub(super) roc: Roc,
}

/// A check value that identifies a master key and salt, and does not reveal them. It is shown in
/// hex, as the `fingerprint` of a key. The store identifies keys by a longer hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ShortFingerprint([u8; 8]);

impl fmt::Display for ShortFingerprint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", u64::from_be_bytes(self.0))
    }
}

impl Key {
    /// Creates a key that has no MKI and uses [`Roc::Carried`].
    pub fn new(master_key: [u8; 16], master_salt: [u8; 12]) -> Self {
        Self {
            master_key: master_key.into(),
            master_salt: master_salt.into(),
            mki: Mki::new(),
            roc: Roc::Carried,
        }
    }

    /// Derives the master values from a key that TS 33.180 distributes. `csb_id` is the key's ID,
    /// or the GUK-ID for a GMK. The result has no MKI yet.
    pub fn derive(key: &[u8], rand: &[u8], csb_id: u32, cs_id: u8) -> Self {
        let (master_key, master_salt) = derive::master_values(key, rand, csb_id, cs_id);
        Self::new(master_key, master_salt)
    }

    /// Sets the master key identifier that each packet carries.
    #[must_use]
    pub fn with_mki(self, mki: &[u8]) -> Self {
        Self { mki: mki.into(), ..self }
    }

    pub(crate) fn has_mki(&self) -> bool {
        !self.mki.is_empty()
    }

    /// Sets how receivers learn the rollover counter.
    #[must_use]
    pub fn with_roc(self, roc: Roc) -> Self {
        Self { roc, ..self }
    }

    /// Returns a hash of the master key, salt and MKI, for comparing keys without revealing them.
    pub(crate) fn digest(&self) -> u64 {
        let mut context = ring::digest::Context::new(&ring::digest::SHA256);
        context.update(b"mb2u key");
        context.update(&*self.master_key);
        context.update(&*self.master_salt);
        context.update(&self.mki);
        u64::from_be_bytes(crate::wire::octets(context.finish().as_ref(), 0))
    }

    pub(crate) fn fingerprint(&self) -> ShortFingerprint {
        let mut context = ring::digest::Context::new(&ring::digest::SHA256);
        context.update(b"mb2u fingerprint");
        context.update(&*self.master_key);
        context.update(&*self.master_salt);
        ShortFingerprint(crate::wire::octets(context.finish().as_ref(), 0))
    }

    pub(crate) fn roc(&self) -> Roc {
        self.roc
    }

    /// Returns the octets that SRTP adds to a packet: the tag, the MKI, and the ROC if it is
    /// carried.
    pub(crate) fn rtp_overhead(&self) -> usize {
        TAG_LEN + self.mki.len() + if self.roc == Roc::Carried { 4 } else { 0 }
    }

    /// Returns the octets that SRTCP adds to a packet: the tag, the E flag with the index, and the
    /// MKI.
    pub(crate) fn rtcp_overhead(&self) -> usize {
        TAG_LEN + 4 + self.mki.len()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Key").field("roc", &self.roc).finish_non_exhaustive()
    }
}
