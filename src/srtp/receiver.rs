//! Authenticating and decrypting packets.

use super::cipher::{Cipher, ENCRYPTED_FLAG, RTCP_HEADER_LEN, TAG_LEN};
use super::stream::{self, Window};
use super::{Error, Key, Roc};
use crate::wire::rtp::{self, Rtp};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// The maximum number of SSRCs whose replay windows are kept. Only an authenticated packet adds an
/// SSRC.
const MAX_STREAMS: usize = 4096;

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

    /// Authenticates and decrypts an SRTP or SRTCP packet, and appends the result to `out`. A
    /// rejected packet changes nothing.
    pub fn unprotect(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        let start = out.len();
        let fresh = match rtp::is_rtcp(packet) {
            true => self.rtcp.open(packet, out)?,
            false => self.open_rtp(packet, out)?,
        };
        if !fresh {
            out.truncate(start);
            return Err(Error::Replayed);
        }
        Ok(())
    }

    fn open_rtp(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<bool, Error> {
        let (packet, carried_roc) = match self.roc {
            Roc::Implied => (packet, None),
            Roc::Carried => split_word(packet).map(|(rest, roc)| (rest, Some(roc)))?,
        };
        let sealed = strip_mki(packet, &self.rtcp.mki)?;
        let rtp = sealed.len().checked_sub(TAG_LEN).and_then(|len| Rtp::parse(&sealed[..len]));
        let rtp = rtp.ok_or(Error::Malformed)?;
        let estimate = || self.rtp_windows.0.get(&rtp.ssrc())?.0.estimate(rtp.sequence());
        let index = match carried_roc {
            Some(roc) => stream::index(roc, rtp.sequence()),
            None => estimate().unwrap_or(rtp.sequence().into()),
        };
        self.rtp_cipher.open_rtp(index, sealed, rtp.header_len(), out)?;
        Ok(self.rtp_windows.admit(rtp.ssrc(), index))
    }
}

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

    /// Authenticates and decrypts a packet, and appends it to `out`. Returns false if the packet is
    /// a replay.
    pub fn open(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<bool, Error> {
        let (sealed, trailer) = split_word(strip_mki(packet, &self.mki)?)?;
        if sealed.len() < RTCP_HEADER_LEN + TAG_LEN {
            return Err(Error::Malformed);
        }
        self.cipher.open_rtcp(trailer, sealed, out)?;
        Ok(self.windows.admit(crate::wire::be32(sealed, 4), (trailer & !ENCRYPTED_FLAG).into()))
    }
}

/// The replay window of each SSRC with the packet count at its last use, for evicting the least
/// recently used, and then the current packet count.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ReplayWindows(HashMap<u32, (Window, u64)>, u64);

impl ReplayWindows {
    fn admit(&mut self, ssrc: u32, index: u64) -> bool {
        let Self(windows, packets) = self;
        *packets += 1;
        if let Some((window, last_used)) = windows.get_mut(&ssrc) {
            *last_used = *packets;
            return window.admit(index);
        }
        if windows.len() >= MAX_STREAMS {
            windows.retain(|_, (_, last_used)| *packets - *last_used < MAX_STREAMS as u64 / 2);
        }
        windows.insert(ssrc, (Window::starting_at(index), *packets));
        true
    }
}

fn split_word(packet: &[u8]) -> Result<(&[u8], u32), Error> {
    let (rest, word) = packet.split_last_chunk().ok_or(Error::Malformed)?;
    Ok((rest, u32::from_be_bytes(*word)))
}

fn strip_mki<'a>(packet: &'a [u8], mki: &[u8]) -> Result<&'a [u8], Error> {
    if packet.len() < RTCP_HEADER_LEN + TAG_LEN + mki.len() {
        return Err(Error::Malformed);
    }
    packet.strip_suffix(mki).ok_or(Error::WrongMki)
}
