//! Writing and reading the static, dynamic and irregular chains (RFC 5225 6.5), and CSRC lists
//! (RFC 5225 6.6.13). A chain is the part of a ROHC header that carries one class of fields from
//! the IP, UDP and RTP headers.

use super::context::{Context, ControlFields, IpIdBehavior, TS_STRIDE_DEFAULT};
use super::encoding::{Reader, Sdvl, pack, unpack};
use super::header::{DynamicFields, Header, StaticFields};
use super::{Error, ReorderRatio};
use crate::wire::ip::PROTOCOL_UDP;

const VERSION_FLAG_IPV6: u8 = 0x80;
const INNERMOST_IP: u8 = 0x40;
const FLOW_LABEL_PRESENT: u8 = 0x10;
/// The PS bit of a CSRC list. If it is set, each index entry (XI) takes eight bits, and otherwise
/// four.
const WIDE_ITEMS: u8 = 0x10;

/// Writes the static chain: `ipv4_static` or `ipv6_static`, then `udp_static` and `rtp_static`.
pub(super) fn write_static(statics: &StaticFields, out: &mut Vec<u8>) {
    if !statics.ipv6 {
        out.push(INNERMOST_IP);
    } else if statics.flow_label == 0 {
        out.push(VERSION_FLAG_IPV6 | INNERMOST_IP);
    } else {
        let [_, high, middle, low] = statics.flow_label.to_be_bytes();
        out.extend([VERSION_FLAG_IPV6 | INNERMOST_IP | FLOW_LABEL_PRESENT | high, middle, low]);
    }
    out.push(PROTOCOL_UDP);
    for address in [statics.source, statics.destination] {
        out.extend_from_slice(&address.to_be_bytes()[if statics.ipv6 { 0 } else { 12 }..]);
    }
    out.extend_from_slice(statics.ports.map(u16::to_be_bytes).as_flattened());
    out.extend_from_slice(&statics.ssrc.to_be_bytes());
}

pub(super) fn read_static(reader: &mut Reader) -> Result<StaticFields, Error> {
    let first = *reader.remaining.first().ok_or(Error::Truncated)?;
    let ipv6 = first & VERSION_FLAG_IPV6 != 0;
    let flow_label = if ipv6 && first & FLOW_LABEL_PRESENT != 0 {
        let high = reader.u8_with_reserved(0x20)? & 15;
        let low = reader.u16()?;
        u32::from(high) << 16 | u32::from(low)
    } else {
        reader.u8_with_reserved(0x3f)?;
        0
    };
    let unsupported = Error::Unsupported("IP tunnels and IP extension headers");
    if first & INNERMOST_IP == 0 {
        return Err(unsupported);
    }
    let protocol = reader.u8()?;
    if protocol != PROTOCOL_UDP {
        return Err(unsupported);
    }
    let address_len = if ipv6 { 16 } else { 4 };
    let source = reader.number(address_len)?;
    let destination = reader.number(address_len)?;
    let source_port = reader.u16()?;
    let destination_port = reader.u16()?;
    let ssrc = reader.u32()?;
    let ports = [source_port, destination_port];
    Ok(StaticFields { source, destination, ports, ssrc, flow_label, ipv6 })
}

/// Writes the dynamic chain: `ipv4_regular_innermost_dynamic` or `ipv6_regular_dynamic`, then
/// `udp_regular_dynamic` and `rtp_dynamic`.
pub(super) fn write_dynamic(control: &ControlFields, header: &Header, out: &mut Vec<u8>) {
    let DynamicFields { rare, timestamp, msn, ip_id, checksum, marker } = header.fields;
    if !control.ipv6 {
        out.push(u8::from(rare.df) << 2 | control.ip_id_behavior as u8);
    }
    out.extend([rare.tos_tc, rare.ttl_hopl]);
    if !control.ipv6 && control.ip_id_behavior != IpIdBehavior::Zero {
        out.extend(ip_id.to_be_bytes());
    }
    out.extend(checksum.to_be_bytes());
    let list_present = !header.csrc_list.is_empty();
    let has_ts_stride = control.ts_stride != TS_STRIDE_DEFAULT;
    let has_time_stride = false;
    let flags = pack([list_present, has_ts_stride, has_time_stride, rare.pad_bit, rare.extension]);
    out.push((control.reorder_ratio as u8) << 5 | flags);
    out.push(u8::from(marker) << 7 | rare.payload_type);
    out.extend(msn.to_be_bytes());
    out.extend(timestamp.to_be_bytes());
    if has_ts_stride {
        Sdvl::write_value(control.ts_stride, out);
    }
    if list_present {
        write_csrc_list(header.csrc_list, out);
    }
}

pub(super) fn read_dynamic(reader: &mut Reader, context: &mut Context) -> Result<(), Error> {
    let Context { control, fields, .. } = context;
    if !control.ipv6 {
        let flags = reader.u8_with_reserved(0xf8)?;
        fields.rare.df = flags & 4 != 0;
        control.ip_id_behavior = IpIdBehavior::from_bits(flags);
    }
    fields.rare.tos_tc = reader.u8()?;
    fields.rare.ttl_hopl = reader.u8()?;
    let has_ip_id = !control.ipv6 && control.ip_id_behavior != IpIdBehavior::Zero;
    fields.ip_id = if has_ip_id { reader.u16()? } else { 0 };
    fields.checksum = reader.u16()?;
    control.checksum_used = fields.checksum != 0;
    let flags = reader.u8_with_reserved(0x80)?;
    control.reorder_ratio = ReorderRatio::from_bits(flags >> 5);
    let [list_present, has_ts_stride, has_time_stride, pad_bit, extension] = unpack(flags);
    fields.rare.pad_bit = pad_bit;
    fields.rare.extension = extension;
    let marker_and_type = reader.u8()?;
    fields.marker = marker_and_type & 0x80 != 0;
    fields.rare.payload_type = marker_and_type & 0x7f;
    fields.msn = reader.u16()?;
    fields.timestamp = reader.u32()?;
    control.ts_stride = if has_ts_stride { reader.sdvl_value()? } else { TS_STRIDE_DEFAULT };
    if has_time_stride {
        read_time_stride(reader)?;
    }
    context.csrc_list.clear();
    if list_present {
        let has_all_items = read_csrc_list(reader, context)?;
        if !has_all_items {
            return Err(Error::Malformed("a dynamic chain without all its CSRC items"));
        }
    }
    Ok(())
}

/// Reads `time_stride`, which must be zero on a channel without feedback (RFC 5225 6.7).
pub(super) fn read_time_stride(reader: &mut Reader) -> Result<(), Error> {
    match reader.sdvl_value()? {
        0 => Ok(()),
        _ => Err(Error::Unsupported("timer-based compression")),
    }
}

/// Writes the irregular chain: `ipv4_innermost_irregular` and `udp_with_checksum_irregular`.
#[inline]
pub(super) fn write_irregular(control: &ControlFields, fields: &DynamicFields, out: &mut Vec<u8>) {
    if !control.ipv6 && control.ip_id_behavior == IpIdBehavior::Random {
        out.extend(fields.ip_id.to_be_bytes());
    }
    if control.checksum_used {
        out.extend(fields.checksum.to_be_bytes());
    }
}

pub(super) fn read_irregular(reader: &mut Reader, context: &mut Context) -> Result<(), Error> {
    let Context { control, fields, .. } = context;
    match control.ip_id_behavior {
        IpIdBehavior::Random if !control.ipv6 => fields.ip_id = reader.u16()?,
        IpIdBehavior::Zero => fields.ip_id = 0,
        _ => {}
    }
    fields.checksum = if control.checksum_used { reader.u16()? } else { 0 };
    Ok(())
}

/// Writes a CSRC list with every item present, because a handset that joined late knows only the
/// items in the one IR that it has received.
pub(super) fn write_csrc_list(list: &[u8], out: &mut Vec<u8>) {
    // An index entry is a bit that says that the item is present, followed by the item's index.
    let count = (list.len() / 4) as u8;
    if count > 8 {
        out.push(WIDE_ITEMS | count);
        out.extend((0..count).map(|index| 0x80 | index));
    } else {
        let entry = |index: u8| if index < count { 0x8 | index } else { 0 };
        out.push(count);
        out.extend((0..count).step_by(2).map(|index| entry(index) << 4 | entry(index + 1)));
    }
    out.extend_from_slice(list);
}

/// Reads a CSRC list into `context`. Returns whether the packet carried every item, and did not
/// just refer to an earlier one by its index.
pub(super) fn read_csrc_list(reader: &mut Reader, context: &mut Context) -> Result<bool, Error> {
    let first = reader.u8_with_reserved(0xe0)?;
    let wide = first & WIDE_ITEMS != 0;
    let count = usize::from(first & 15);
    let entries = reader.take(if wide { count } else { count.div_ceil(2) })?;
    let reserved_set = match wide {
        true => entries.iter().any(|entry| entry & 0x70 != 0),
        false => count % 2 == 1 && entries[count / 2] & 15 != 0,
    };
    if reserved_set {
        return Err(Error::Malformed("reserved bits set in a CSRC list"));
    }
    let mut all_present = true;
    context.csrc_list.clear();
    for position in 0..count {
        let (present, index) = if wide {
            (entries[position] & 0x80 != 0, entries[position] & 15)
        } else {
            let entry = entries[position / 2] >> if position % 2 == 0 { 4 } else { 0 };
            (entry & 8 != 0, entry & 7)
        };
        let item = &mut context.csrc_items[usize::from(index)];
        if present {
            *item = Some(reader.u32()?);
        }
        all_present &= present;
        let csrc = item.ok_or(Error::Malformed("a CSRC list that refers to an unknown item"))?;
        context.csrc_list.extend(csrc.to_be_bytes());
    }
    Ok(all_present)
}
