//! Authenticating and decrypting incoming SRTP and SRTCP packets, and detecting replays.

use super::cipher::{Cipher, ENCRYPTED_FLAG, RTCP_HEADER_LEN, RTCP_SSRC_OFFSET, TAG_LEN};
use super::stream::{self, Window};
use super::{Error, Key, Roc};
use crate::wire::rtp::{self, Rtp};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// The maximum number of SSRCs whose replay windows are kept. Only an authenticated packet adds an
/// SSRC.
const MAX_STREAMS: usize = 4096;
/// A lower bound on the length of a packet without its MKI. It holds for SRTP too, because the RTP
/// header is longer than the RTCP header.
const MIN_PACKET_LEN: usize = RTCP_HEADER_LEN + TAG_LEN;

/// Authenticates and decrypts SRTP and SRTCP under one key, and rejects replayed packets.
pub struct Receiver {
    rtp_cipher: Cipher,
    rtp_windows: ReplayWindows,
    roc: Roc,
    rtcp: RtcpReceiver,
}

impl Receiver {
    /// Creates a receiver with empty replay windows.
    pub fn new(key: &Key) -> Self {
        Self {
            rtp_cipher: Cipher::for_rtp(key),
            rtp_windows: ReplayWindows::default(),
            roc: key.roc,
            rtcp: RtcpReceiver::new(key),
        }
    }

    /// Authenticates and decrypts an SRTP or SRTCP packet, and appends the result to `out`. If the
    /// packet is rejected, `out` is left as it was and no index is marked as used.
    pub fn unprotect(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        let start = out.len();
        let is_new = if rtp::is_rtcp(packet) {
            self.rtcp.unprotect_allowing_replay(packet, out)?
        } else {
            self.unprotect_rtp_allowing_replay(packet, out)?
        };
        if !is_new {
            out.truncate(start);
            return Err(Error::Replayed);
        }
        Ok(())
    }

    /// Authenticates and decrypts an SRTP packet, and appends the result to `out` even if it is a
    /// replay. Returns true if the packet is new, and false if it is a replay or is older than the
    /// replay window.
    fn unprotect_rtp_allowing_replay(
        &mut self,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<bool, Error> {
        let (packet, carried_roc) = match self.roc {
            Roc::Implied => (packet, None),
            Roc::Carried => {
                let (rest, roc) = split_last_word(packet)?;
                (rest, Some(roc))
            }
        };
        // A key has one MKI for both SRTP and SRTCP, so only the SRTCP receiver stores it.
        let sealed = strip_mki(packet, &self.rtcp.mki)?;
        let len_without_tag = sealed.len().checked_sub(TAG_LEN).ok_or(Error::Malformed)?;
        let rtp = Rtp::parse(&sealed[..len_without_tag]).ok_or(Error::Malformed)?;
        let index = match carried_roc {
            Some(roc) => stream::index(roc, rtp.sequence()),
            None => self.rtp_windows.estimate_index(rtp.ssrc(), rtp.sequence()),
        };
        self.rtp_cipher.open_rtp(index, sealed, rtp.header_len(), out)?;
        let is_new = self.rtp_windows.mark_used(rtp.ssrc(), index);
        Ok(is_new)
    }
}

/// Authenticates and decrypts SRTCP under one key, and detects replays.
pub(crate) struct RtcpReceiver {
    cipher: Cipher,
    mki: super::key::Mki,
    pub windows: ReplayWindows,
}

impl RtcpReceiver {
    pub fn new(key: &Key) -> Self {
        Self {
            cipher: Cipher::for_rtcp(key),
            mki: key.mki.clone(),
            windows: ReplayWindows::default(),
        }
    }

    /// Authenticates and decrypts an SRTCP packet, and appends the result to `out` even if it is a
    /// replay. Returns true if the packet is new, and false if it is a replay or is older than the
    /// replay window.
    pub fn unprotect_allowing_replay(
        &mut self,
        packet: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<bool, Error> {
        let without_mki = strip_mki(packet, &self.mki)?;
        let (sealed, trailer) = split_last_word(without_mki)?;
        if sealed.len() < MIN_PACKET_LEN {
            return Err(Error::Malformed);
        }
        self.cipher.open_rtcp(trailer, sealed, out)?;
        let ssrc = crate::wire::be32(sealed, RTCP_SSRC_OFFSET);
        let index = trailer & !ENCRYPTED_FLAG;
        let is_new = self.windows.mark_used(ssrc, index.into());
        Ok(is_new)
    }
}

/// A count of authenticated packets. It serves as the clock for evicting idle SSRCs.
type PacketCount = u64;

/// The replay windows of a receiver. The fields are unnamed because the take-over format serializes
/// them as tuples.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReplayWindows(
    /// For each SSRC, the replay window and the packet count when the SSRC was last seen.
    HashMap<u32, (Window, PacketCount)>,
    /// The current packet count.
    PacketCount,
);

impl ReplayWindows {
    /// Estimates the SRTP index of a packet that carries no ROC. A new SSRC starts with ROC 0.
    fn estimate_index(&self, ssrc: u32, sequence: u16) -> u64 {
        let Self(windows, _) = self;
        let estimate = windows.get(&ssrc).and_then(|(window, _)| window.estimate(sequence));
        estimate.unwrap_or(stream::index(0, sequence))
    }

    /// Marks an SSRC's index as used. Returns false if it was used before, or is older than the
    /// window.
    fn mark_used(&mut self, ssrc: u32, index: u64) -> bool {
        let Self(windows, packet_count) = self;
        *packet_count += 1;
        if let Some((window, last_used)) = windows.get_mut(&ssrc) {
            *last_used = *packet_count;
            return window.mark_used(index);
        }
        if windows.len() >= MAX_STREAMS {
            // Keep only the SSRCs of the most recent packets, which frees at least half of the
            // table.
            windows.retain(|_, (_, last_used)| *packet_count - *last_used < MAX_STREAMS as u64 / 2);
        }
        windows.insert(ssrc, (Window::starting_at(index), *packet_count));
        true
    }
}

/// Splits the last 32-bit word off a packet.
fn split_last_word(packet: &[u8]) -> Result<(&[u8], u32), Error> {
    let (rest, word) = packet.split_last_chunk().ok_or(Error::Malformed)?;
    Ok((rest, u32::from_be_bytes(*word)))
}

/// Checks that a packet ends with `mki`, and returns the rest.
fn strip_mki<'a>(packet: &'a [u8], mki: &[u8]) -> Result<&'a [u8], Error> {
    if packet.len() < MIN_PACKET_LEN + mki.len() {
        return Err(Error::Malformed);
    }
    packet.strip_suffix(mki).ok_or(Error::WrongMki)
}
