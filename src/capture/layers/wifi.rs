//! Parses 802.11 data frames, and the radio headers that precede them in monitor mode.

use super::{Layer, SNAP, Skipped, Step, skip, split};
use crate::wire::{be16, be32};

pub(super) fn radiotap(frame: &[u8]) -> Step<'_> {
    const PADDED: u8 = 0x20;
    const BAD_FCS: u8 = 0x40;
    let (fixed, _) = split::<8>(frame)?;
    let len = usize::from(be16(fixed, 2).swap_bytes());
    let (header, rest) = frame.split_at_checked(len.max(8)).ok_or(Skipped::Damaged)?;
    // The fields follow the last word of the presence bitmap. The only field that can precede the
    // flags field is the timer (TSFT).
    let (words, _) = header[4..].as_chunks::<4>();
    let more_words = words.iter().take_while(|word| word[3] & 0x80 != 0).count();
    let fields_at = 8 + 4 * more_words;
    let has_timer = header[4] & 1 != 0;
    let has_flags = header[4] & 2 != 0;
    let flags_at = if has_timer { fields_at.next_multiple_of(8) + 8 } else { fields_at };
    let flags = if has_flags { header.get(flags_at).copied().unwrap_or(0) } else { 0 };
    if flags & BAD_FCS != 0 {
        return Err(Skipped::Damaged);
    }
    Ok((Layer::Wifi { is_padded: flags & PADDED != 0 }, rest))
}

/// Parses a Prism or an AVS header. Drivers write either header under either link type.
pub(super) fn prism_or_avs(frame: &[u8]) -> Step<'_> {
    const PRISM_LEN: usize = 144;
    let (header, _) = split::<8>(frame)?;
    let is_avs = header.starts_with(&[0x80, 0x21, 0x10]);
    let len = if is_avs { be32(header, 4) as usize } else { PRISM_LEN };
    Ok((Layer::Wifi { is_padded: false }, skip(frame, len.max(header.len()))?))
}

/// Parses an 802.11 frame. `is_padded` says whether the body starts at a multiple of four octets.
pub(super) fn frame(frame: &[u8], is_padded: bool) -> Step<'_> {
    const CIPHER_HEADER_LEN: usize = 8;
    let (&[kind, flags], _) = split::<2>(frame)?;
    let has_data = kind & 0x4f == 0x08;
    let has_qos = kind & 0x80 != 0;
    if !has_data {
        return Err(Skipped::NotIp);
    }
    let has_fourth_address = flags & 3 == 3;
    let is_protected = flags & 0x40 != 0;
    let has_ht_control = flags & 0x80 != 0;
    let qos_at = if has_fourth_address { 30 } else { 24 };
    let len = qos_at + if has_qos { 2 + 4 * usize::from(has_ht_control) } else { 0 };
    let body = skip(frame, if is_padded { len.next_multiple_of(4) } else { len })?;
    let is_aggregate = has_qos && frame[qos_at] & 0x80 != 0;
    let (layer, llc_at) = if is_aggregate { (Layer::Aggregate, 14) } else { (Layer::Llc, 0) };
    if !is_protected {
        return Ok((layer, body));
    }
    // A driver that has decrypted a frame may leave the Protected flag set and the cipher's header
    // in place.
    let cleartext = [0, CIPHER_HEADER_LEN]
        .into_iter()
        .filter_map(|at| body.get(at..))
        .find(|body| body.get(llc_at..).is_some_and(|llc| llc.starts_with(SNAP)))
        .ok_or(Skipped::EncryptedWifi)?;
    Ok((layer, cleartext))
}

/// Returns the subframes of an A-MSDU, each starting at its LLC header. An A-MSDU is several
/// packets aggregated in one frame.
pub(super) fn aggregated(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (header, rest) = body.split_first_chunk::<14>()?;
        let len = usize::from(be16(header, 12));
        body = body.get((header.len() + len).next_multiple_of(4)..).unwrap_or_default();
        Some(&rest[..len.min(rest.len())])
    })
}
