//! The fixed-size base header formats of `rtp_baseheader` (RFC 5225 6.8.2.4), as one table for both
//! writing and reading.

use super::context::{Context, ControlFields};
use super::crc::HeaderCrc;
use super::encoding::{Lsb, Reader, low_bits};
use super::header::DynamicFields;
use super::window::{Deltas, infer_timestamp};
use super::{Error, Format};
use Field::{Crc, IpId, Marker, Msn, TsScaled};

/// A field of a base header. [`Layout::read`] depends on the order of the variants.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Msn,
    TsScaled,
    IpId,
    Marker,
    Crc,
}

/// The IP-ID behaviours for which a format is used. A format is recognised by its *discriminator*,
/// the first bits of the header. The same discriminator can mean different formats in different
/// sets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FormatSet {
    Both,
    /// The behaviours `Random` and `Zero`.
    Random,
    Sequential,
}

/// The bit layout of one format.
pub(super) struct Layout {
    pub format: Format,
    set: FormatSet,
    /// The discriminator's value, and its length in bits.
    discriminator: (u32, u32),
    /// The fields that follow the discriminator, each with its length in bits.
    fields: &'static [(Field, u32)],
}

/// The formats, shortest first. Among those of equal length, the stronger CRC comes first.
#[rustfmt::skip]
static LAYOUTS: [Layout; 9] = [
    layout(Format::Pt0Crc3,    FormatSet::Both,       (0b0, 1),     &[(Msn, 4), (Crc, 3)]),
    layout(Format::Pt0Crc7,    FormatSet::Both,       (0b1000, 4),  &[(Msn, 5), (Crc, 7)]),
    layout(Format::Pt1Rnd,     FormatSet::Random,     (0b101, 3),   &[(Marker, 1), (Msn, 4), (TsScaled, 5), (Crc, 3)]),
    layout(Format::Pt1SeqId,   FormatSet::Sequential, (0b1001, 4),  &[(IpId, 4), (Msn, 5), (Crc, 3)]),
    layout(Format::Pt1SeqTs,   FormatSet::Sequential, (0b101, 3),   &[(Marker, 1), (Msn, 4), (TsScaled, 5), (Crc, 3)]),
    layout(Format::Pt2Rnd,     FormatSet::Random,     (0b110, 3),   &[(Msn, 7), (TsScaled, 6), (Marker, 1), (Crc, 7)]),
    layout(Format::Pt2SeqId,   FormatSet::Sequential, (0b11000, 5), &[(Msn, 7), (IpId, 5), (Crc, 7)]),
    layout(Format::Pt2SeqTs,   FormatSet::Sequential, (0b1101, 4),  &[(Msn, 7), (TsScaled, 5), (Marker, 1), (Crc, 7)]),
    layout(Format::Pt2SeqBoth, FormatSet::Sequential, (0b11001, 5), &[(Msn, 7), (IpId, 5), (Crc, 7), (TsScaled, 7), (Marker, 1)]),
];

const fn layout(
    format: Format,
    set: FormatSet,
    discriminator: (u32, u32),
    fields: &'static [(Field, u32)],
) -> Layout {
    Layout { format, set, discriminator, fields }
}

/// Returns a `pt_0_crc3` header. This is the first row of `LAYOUTS`, written out as a fast path for
/// the steady state.
#[inline]
pub(super) fn pt_0_crc3(msn: u16, crc: HeaderCrc) -> u8 {
    (msn as u8 & 15) << 3 | crc.crc3()
}

/// The header CRC that a received packet carried.
#[derive(Clone, Copy)]
pub(super) enum ReceivedCrc {
    Three(u8),
    Seven(u8),
}

impl Layout {
    /// Returns the formats for the flow's IP-ID behaviour, shortest first.
    fn usable(control: &ControlFields) -> impl Iterator<Item = &'static Self> {
        let excluded = if control.ip_id_behavior.is_sequential() {
            FormatSet::Random
        } else {
            FormatSet::Sequential
        };
        LAYOUTS.iter().filter(move |layout| layout.set != excluded)
    }

    /// Returns a field's length in bits, or `None` if the format lacks that field.
    fn bits(&self, wanted: Field) -> Option<u32> {
        self.fields.iter().find(|(field, _)| *field == wanted).map(|&(_, bits)| bits)
    }

    /// Returns the base header's length in octets.
    fn len(&self) -> usize {
        let (_, discriminator_bits) = self.discriminator;
        let field_bits: u32 = self.fields.iter().map(|(_, bits)| bits).sum();
        (discriminator_bits + field_bits) as usize / 8
    }

    /// Returns the shortest format that decodes correctly against each recent header that a handset
    /// may hold as its reference. `deltas` has the differences from those headers.
    pub fn shortest(
        control: &ControlFields,
        marker: bool,
        needs_crc7: bool,
        deltas: &Deltas,
    ) -> Option<&'static Self> {
        Self::usable(control).find(|layout| {
            // If the format has the field, the field's bits must cover the change. Otherwise the
            // decompressor must be able to infer the value.
            let fits = |field, range, is_inferable| {
                layout.bits(field).map_or(is_inferable, |bits| Lsb::quarter(bits).covers(range))
            };
            fits(TsScaled, deltas.ts_scaled, deltas.ts_inferable)
                && (!needs_crc7 || layout.bits(Crc) == Some(7))
                && (!marker || layout.bits(Marker).is_some())
                && (!control.ip_id_behavior.is_sequential()
                    || fits(IpId, deltas.ip_id_offset, deltas.ip_id_offset.all_zero()))
                && layout
                    .bits(Msn)
                    .is_some_and(|bits| Lsb::msn(bits, control.reorder_ratio).covers(deltas.msn))
        })
    }

    pub fn write(
        &self,
        control: &ControlFields,
        fields: &DynamicFields,
        crc: HeaderCrc,
        out: &mut Vec<u8>,
    ) {
        let (discriminator, _) = self.discriminator;
        let word = self.fields.iter().fold(discriminator, |word, &(field, bits)| {
            let value = match field {
                Msn => fields.msn.into(),
                TsScaled => fields.timestamp / control.ts_stride,
                IpId => control.ip_id_offset(fields).into(),
                Marker => fields.marker.into(),
                Crc if bits == 3 => crc.crc3().into(),
                Crc => crc.crc7().into(),
            };
            word << bits | value & low_bits(bits)
        });
        out.extend_from_slice(&word.to_be_bytes()[4 - self.len()..]);
    }

    /// Returns the format whose discriminator matches a header's first octet.
    pub fn starting_with(first: u8, control: &ControlFields) -> Option<&'static Self> {
        Self::usable(control).find(|layout| {
            let (value, bits) = layout.discriminator;
            u32::from(first) >> (8 - bits) == value
        })
    }

    /// Reads the base header into `new`, which starts as a clone of `old`. `first` is the header's
    /// first octet, which has already been read.
    pub fn read(
        &self,
        first: u8,
        reader: &mut Reader,
        old: &Context,
        new: &mut Context,
    ) -> Result<ReceivedCrc, Error> {
        let rest_len = self.len() - 1;
        let rest = reader.number(rest_len)? as u32;
        let mut word = u32::from(first) << (8 * rest_len) | rest;
        // The length in bits and the value of each field that the format has, indexed by `Field`.
        let mut received = [None; 5];
        for &(field, bits) in self.fields.iter().rev() {
            received[field as usize] = Some((bits, word & low_bits(bits)));
            word >>= bits;
        }
        let [Some((msn_bits, msn)), ts_scaled, ip_id, marker, Some((crc_bits, crc))] = received
        else {
            unreachable!("every layout has an MSN and a CRC")
        };
        let msn_lsb = Lsb::msn(msn_bits, old.control.reorder_ratio);
        new.fields.msn = msn_lsb.decode(msn, old.fields.msn.into()) as u16;
        // In a format without a marker field, the marker is zero rather than unchanged.
        new.fields.marker = matches!(marker, Some((_, 1)));
        if let Some((bits, scaled)) = ts_scaled {
            new.unscale_timestamp(|reference| Lsb::quarter(bits).decode(scaled, reference))?;
        } else {
            let steps = new.fields.msn.wrapping_sub(old.fields.msn) as i16;
            new.fields.timestamp =
                infer_timestamp(old.fields.timestamp, steps, old.control.ts_stride);
        }
        if old.control.ip_id_behavior.is_sequential() {
            new.derive_ip_id(old, ip_id.map(|(bits, offset)| (Lsb::quarter(bits), offset)));
        }
        Ok(if crc_bits == 3 {
            ReceivedCrc::Three(crc as u8)
        } else {
            ReceivedCrc::Seven(crc as u8)
        })
    }
}
