//! RTCP APP packets (RFC 3550 6.7), with the field coding of TS 24.380 clause 8.1.

use super::{be16, be32, octets};

pub(crate) const PACKET_TYPE: u8 = 204;
const HEADER_LEN: usize = 12;
/// Fields with this ID or a higher one have a two-octet length (TS 24.380 clause 8.1).
const FIRST_LONG_FIELD: u8 = 192;

/// Splits a compound RTCP datagram into its packets (TS 24.380 clause 8.1.1). Returns `None` unless
/// the datagram consists of one or more packets of RTCP version 2, with no octets left over.
pub(crate) fn split_compound(datagram: &[u8]) -> Option<impl Iterator<Item = &[u8]> + Clone> {
    let mut rest = datagram;
    let packets = std::iter::from_fn(move || {
        let header = rest.get(..4).filter(|header| header[0] >> 6 == 2)?;
        let (packet, after) = rest.split_at_checked(4 + 4 * usize::from(be16(header, 2)))?;
        rest = after;
        Some(packet)
    });
    let covered: usize = packets.clone().map(<[u8]>::len).sum();
    (covered > 0 && covered == datagram.len()).then_some(packets)
}

/// Returns the APP packets of an unencrypted RTCP datagram. For any other datagram, the iterator is
/// empty.
pub(crate) fn in_datagram(datagram: &[u8]) -> impl Iterator<Item = App<'_>> {
    split_compound(datagram).into_iter().flatten().filter_map(App::parse)
}

/// An RTCP APP packet (TS 24.380 clause 8.1.2) whose field lengths have been validated.
#[derive(Clone, Copy)]
pub(crate) struct App<'a> {
    bytes: &'a [u8],
    fields: &'a [u8],
}

impl<'a> App<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        if bytes.len() < HEADER_LEN || bytes[1] != PACKET_TYPE {
            return None;
        }
        let has_padding = bytes[0] & 0x20 != 0;
        let padding_len = if has_padding { usize::from(*bytes.last()?) } else { 0 };
        let fields_end = bytes.len().checked_sub(padding_len)?;
        let fields = bytes.get(HEADER_LEN..fields_end)?;
        let mut rest = fields;
        while !rest.is_empty() {
            let (_id, _value, after) = split_field(rest)?;
            rest = after;
        }
        Some(Self { bytes, fields })
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    pub fn subtype(self) -> u8 {
        self.bytes[0] & 0x1f
    }

    pub fn ssrc(self) -> u32 {
        be32(self.bytes, 4)
    }

    pub fn name(self) -> [u8; 4] {
        octets(self.bytes, 8)
    }

    /// Returns the value of the first field with the ID `wanted`.
    pub fn field(self, wanted: u8) -> Option<&'a [u8]> {
        let mut rest = self.fields;
        loop {
            let (id, value, after) = split_field(rest)?;
            if id == wanted {
                return Some(value);
            }
            rest = after;
        }
    }
}

/// Returns the first field's ID and value, and the fields that follow it. A field consists of an
/// ID, a length, the value, and padding to a multiple of four octets (TS 24.380 clause 8.1).
fn split_field(fields: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (id, start, len) = match *fields {
        [id, high, low, ..] if id >= FIRST_LONG_FIELD => (id, 3, u16::from_be_bytes([high, low])),
        [id, len, ..] if id < FIRST_LONG_FIELD => (id, 2, u16::from(len)),
        _ => return None,
    };
    let end = start + usize::from(len);
    let value = fields.get(start..end)?;
    let after = fields.get(end.next_multiple_of(4)..)?;
    Some((id, value, after))
}

/// Returns the length in octets of a field whose ID is below 192, including the field's header and
/// padding.
fn field_len(value_len: usize) -> usize {
    (2 + value_len).next_multiple_of(4)
}

/// Returns the length in octets of an APP packet whose field values have these lengths.
pub(crate) fn len(value_lens: impl IntoIterator<Item = usize>) -> usize {
    HEADER_LEN + value_lens.into_iter().map(field_len).sum::<usize>()
}

/// Appends one APP packet (TS 24.380 clause 8.1.2). Each field is an ID, which must be below
/// 192, and a value of at most 255 octets.
pub(crate) fn write(
    name: [u8; 4],
    subtype: u8,
    ssrc: u32,
    fields: &[(u8, &[u8])],
    out: &mut Vec<u8>,
) {
    let len = len(fields.iter().map(|(_, value)| value.len()));
    out.extend_from_slice(&[0x80 | subtype, PACKET_TYPE]);
    out.extend_from_slice(&(len as u16 / 4 - 1).to_be_bytes());
    out.extend_from_slice(&ssrc.to_be_bytes());
    out.extend_from_slice(&name);
    for &(id, value) in fields {
        let end = out.len() + field_len(value.len());
        out.extend_from_slice(&[id, value.len() as u8]);
        out.extend_from_slice(value);
        out.resize(end, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::from_hex;

    #[test]
    fn unknown_short_and_long_fields_are_skipped() {
        let packet = from_hex("82cc0006 00000001 4d435054 c8000201 02000000 63010900 08020007");
        assert_eq!(App::parse(&packet).unwrap().field(8), Some(&[0, 7][..]));
    }

    #[test]
    fn a_field_that_overruns_its_packet_is_malformed() {
        assert!(App::parse(&from_hex("82cc0003 00000001 4d435054 08030007")).is_none());
    }

    #[test]
    fn compound_lengths_must_add_up() {
        let two_packets = from_hex("80c90001 00000001 85cc0002 00000001 4d435054");
        assert_eq!(split_compound(&two_packets).unwrap().count(), 2);
        assert!(split_compound(&two_packets[..two_packets.len() - 1]).is_none());
    }
}
