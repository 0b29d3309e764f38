//! The `co_common` format, which can carry any change of a dynamic field except whether the UDP
//! checksum is used.
//!
//! Indicator bits say which optional fields follow. Their short names here are from RFC 5225:
//!
//! - `tos`, `ttl`, `pt`, `list`: the type of service, TTL, payload type or CSRC list follows.
//! - `tsc`: the timestamp is scaled.
//! - `tss`: the timestamp stride follows.
//! - `tis`: the time stride follows. Only timer-based compression uses it.
//! - `flags1`, `flags2`: a further octet of flags follows.

use super::context::{Context, ControlFields, IpIdBehavior};
use super::crc::HeaderCrc;
use super::encoding::{Lsb, Reader, Sdvl, pack, unpack};
use super::formats::ReceivedCrc;
use super::header::Header;
use super::window::{Change, Deltas, PendingChanges};
use super::{Error, ReorderRatio, chains};

pub(super) const DISCRIMINATOR: u8 = 0b1111_1010;

/// Writes a `co_common` base header that carries every change in `pending`.
pub(super) fn write(
    control: &ControlFields,
    header: &Header,
    crc: HeaderCrc,
    pending: &PendingChanges,
    deltas: &Deltas,
    out: &mut Vec<u8>,
) {
    let fields = &header.fields;
    let rare = &fields.rare;
    let has = |change| pending.has(change);
    let tos = has(Change::TosTc);
    let ttl = has(Change::TtlHopl);
    let list = has(Change::CsrcList);
    let pt = has(Change::PayloadType);
    let tss = has(Change::TsStride);
    let flags1 = tos || ttl || has(Change::Df) || has(Change::IpIdBehavior);
    let flags2 = list || pt || has(Change::PadOrExtension);
    let sequential = control.ip_id_behavior.is_sequential();
    // The whole IP-ID is sent if eight bits cannot encode its offset, or if the IP-ID behaviour has
    // changed. A receiver that last saw another behaviour cannot decode an offset.
    let whole_ip_id =
        sequential && (has(Change::IpIdBehavior) || !Lsb::quarter(8).covers(deltas.ip_id_offset));
    let unscaled = Sdvl::shortest(4, |bits| Lsb::quarter(bits).covers(deltas.timestamp));
    let scaled = Sdvl::shortest(4, |bits| Lsb::quarter(bits).covers(deltas.ts_scaled));
    let tsc = !tss && !has(Change::TsOffset) && scaled.len() < unscaled.len();

    out.push(DISCRIMINATOR);
    out.push(u8::from(fields.marker) << 7 | crc.crc7());
    out.push(pack([flags1, flags2, tsc, tss, whole_ip_id]) << 3 | control.crc3());
    if flags1 {
        let behavior_and_ratio = (control.ip_id_behavior as u8) << 2 | control.reorder_ratio as u8;
        let has_outer_header = false;
        out.push(pack([has_outer_header, ttl, tos, rare.df]) << 4 | behavior_and_ratio);
    }
    if flags2 {
        let tis = false;
        out.push(pack([list, pt, tis, rare.pad_bit, rare.extension]) << 3);
    }
    out.extend(tos.then_some(rare.tos_tc));
    out.extend(ttl.then_some(rare.ttl_hopl));
    out.extend(pt.then_some(rare.payload_type));
    Sdvl::shortest(2, |bits| Lsb::msn(bits, control.reorder_ratio).covers(deltas.msn))
        .write(fields.msn.into(), out);
    if whole_ip_id {
        out.extend(fields.ip_id.to_be_bytes());
    } else if sequential {
        out.push(control.ip_id_offset(fields) as u8);
    }
    if tsc {
        scaled.write(fields.timestamp / control.ts_stride, out);
    } else {
        unscaled.write(fields.timestamp, out);
    }
    if tss {
        Sdvl::write_value(control.ts_stride, out);
    }
    if list {
        chains::write_csrc_list(header.csrc_list, out);
    }
}

/// Reads what follows the discriminator into `new`, which starts as a clone of `old`.
pub(super) fn read(
    reader: &mut Reader,
    old: &Context,
    new: &mut Context,
) -> Result<ReceivedCrc, Error> {
    let marker_and_crc = reader.u8()?;
    let indicators = reader.u8()?;
    new.fields.marker = marker_and_crc & 0x80 != 0;
    let [flags1, flags2, tsc, tss, whole_ip_id] = unpack(indicators >> 3);
    let [ttl, tos] = if flags1 { read_flags1(reader, new)? } else { [false; 2] };
    let [list, pt, tis] = if flags2 { read_flags2(reader, new)? } else { [false; 3] };
    if tos {
        new.fields.rare.tos_tc = reader.u8()?;
    }
    if ttl {
        new.fields.rare.ttl_hopl = reader.u8()?;
    }
    if pt {
        new.fields.rare.payload_type = reader.u8_with_reserved(0x80)?;
    }
    let (size, msn) = reader.sdvl(2)?;
    let ratio = new.control.reorder_ratio;
    new.fields.msn = size.decode(msn, old.fields.msn.into(), |bits| Lsb::msn(bits, ratio)) as u16;
    if new.control.ip_id_behavior.is_sequential() {
        if whole_ip_id {
            new.fields.ip_id = reader.u16()?;
        } else {
            let offset_bits = reader.u8()?;
            new.derive_ip_id(old, Some((Lsb::quarter(8), offset_bits.into())));
        }
    }
    let (size, timestamp) = reader.sdvl(4)?;
    let decode = |reference| size.decode(timestamp, reference, Lsb::quarter);
    match (tsc, tss) {
        (true, true) => return Err(Error::Malformed("a scaled timestamp with a new stride")),
        (true, false) => new.unscale_timestamp(decode)?,
        (false, _) => new.fields.timestamp = decode(old.fields.timestamp),
    }
    if tss {
        new.control.ts_stride = reader.sdvl_value()?;
    }
    if tis {
        chains::read_time_stride(reader)?;
    }
    if list {
        chains::read_csrc_list(reader, new)?;
    }
    if new.control.crc3() != indicators & 7 {
        return Err(Error::Crc);
    }
    Ok(ReceivedCrc::Seven(marker_and_crc & 0x7f))
}

/// Reads `profile_1_7_flags1_enc`. Returns the indicators for TTL and TOS.
fn read_flags1(reader: &mut Reader, new: &mut Context) -> Result<[bool; 2], Error> {
    let flags = reader.u8()?;
    let [_has_outer_header, ttl, tos, df] = unpack(flags >> 4);
    let behavior = IpIdBehavior::from_bits(flags >> 2);
    if new.control.ipv6 && (df || behavior != IpIdBehavior::Random) {
        return Err(Error::Malformed("a DF flag or an IP-ID behaviour in an IPv6 flow"));
    }
    new.fields.rare.df = df;
    new.control.ip_id_behavior = behavior;
    new.control.reorder_ratio = ReorderRatio::from_bits(flags);
    Ok([ttl, tos])
}

/// Reads `profile_1_flags2_enc`. Returns the indicators for the CSRC list, payload type and time
/// stride.
fn read_flags2(reader: &mut Reader, new: &mut Context) -> Result<[bool; 3], Error> {
    let flags = reader.u8_with_reserved(0x07)?;
    let [list, pt, tis, pad_bit, extension] = unpack(flags >> 3);
    new.fields.rare.pad_bit = pad_bit;
    new.fields.rare.extension = extension;
    Ok([list, pt, tis])
}
