//! The encoding methods that the formats share: least significant bits (LSB, RFC 4997 4.11.5) and
//! self-describing variable-length values (SDVL, RFC 5225 6.8.2.4).

use super::{Error, ReorderRatio};

/// An LSB encoding: the low `bits` bits of a value, decoded in an interpretation interval that
/// starts `offset` below the reference value.
#[derive(Clone, Copy)]
pub(super) struct Lsb {
    bits: u32,
    offset: u32,
}

impl Lsb {
    /// The encoding `msn_lsb(k)`, for the master sequence number.
    pub fn msn(bits: u32, ratio: ReorderRatio) -> Self {
        let offset = match ratio {
            ReorderRatio::None => 1,
            // The discriminant of each other variant is its number of quarters.
            quarters => (1 << (bits - 2)) * quarters as u32 - 1,
        };
        Self { bits, offset }
    }

    /// The encoding `lsb(k, 2^k/4 - 1)`, for timestamps and the IP-ID offset.
    pub fn quarter(bits: u32) -> Self {
        Self { bits, offset: (1 << (bits - 2)) - 1 }
    }

    /// Returns the largest increase over the reference value that can be encoded.
    pub fn max_delta(self) -> u32 {
        low_bits(self.bits) - self.offset
    }

    /// Whether every difference in `range` lies within the interpretation interval.
    pub fn covers(self, range: DeltaRange) -> bool {
        range.smallest >= -(self.offset as i32) && range.largest <= self.max_delta() as i32
    }

    /// Decodes received bits against a reference value. For a 16-bit field, use the low 16 bits of
    /// the result.
    pub fn decode(self, received: u32, reference: u32) -> u32 {
        let lowest = reference.wrapping_sub(self.offset);
        lowest.wrapping_add(received.wrapping_sub(lowest) & low_bits(self.bits))
    }
}

/// Returns a mask of the low `count` bits. `count` is from 1 to 32.
pub(super) fn low_bits(count: u32) -> u32 {
    u32::MAX >> (32 - count)
}

/// The smallest and largest difference between a value and the reference values that a receiver may
/// hold (RFC 5225 B.2).
#[derive(Clone, Copy)]
pub(super) struct DeltaRange {
    smallest: i32,
    largest: i32,
}

impl DeltaRange {
    pub const EMPTY: Self = Self { smallest: i32::MAX, largest: i32::MIN };

    pub fn include(&mut self, delta: i32) {
        *self = Self { smallest: self.smallest.min(delta), largest: self.largest.max(delta) };
    }

    pub fn all_zero(self) -> bool {
        self.smallest == 0 && self.largest == 0
    }
}

/// The encoded form of a self-describing variable-length value, which determines its size. The
/// coding differs from that in RFC 5795 5.3.2: here the prefix 1110 is followed by 28 bits, and
/// 0xFF by the whole field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sdvl {
    /// This many low bits of the value, after a prefix that gives the length.
    Bits(u32),
    /// The octet 0xFF, and then the whole field.
    Whole { octets: usize },
}

impl Sdvl {
    /// Returns the shortest form for which `fits(bits)` is true, or the whole field if there is
    /// none. `octets` is the size of the uncompressed field.
    pub fn shortest(octets: usize, fits: impl Fn(u32) -> bool) -> Self {
        let bits = (1..=octets as u32).map(|octets| 7 * octets).find(|&bits| fits(bits));
        bits.map_or(Self::Whole { octets }, Self::Bits)
    }

    /// Returns the encoded length in octets.
    pub fn len(self) -> usize {
        match self {
            Self::Bits(bits) => bits as usize / 7,
            Self::Whole { octets } => 1 + octets,
        }
    }

    pub fn write(self, value: u32, out: &mut Vec<u8>) {
        let word = match self {
            Self::Bits(bits) => u64::MAX << (bits + 1) | u64::from(value & low_bits(bits)),
            Self::Whole { octets } => u64::MAX << (8 * octets) | u64::from(value),
        };
        out.extend_from_slice(&word.to_be_bytes()[8 - self.len()..]);
    }

    /// Writes a value in the encoding that `sdvl_or_static` and `sdvl_or_default` use when the
    /// field is present.
    pub fn write_value(value: u32, out: &mut Vec<u8>) {
        Self::shortest(4, |bits| value >> bits == 0).write(value, out);
    }

    /// Decodes received bits against a reference value. `lsb` returns the LSB encoding for a number
    /// of bits.
    pub fn decode(self, received: u32, reference: u32, lsb: impl Fn(u32) -> Lsb) -> u32 {
        match self {
            Self::Bits(bits) => lsb(bits).decode(received, reference),
            Self::Whole { .. } => received,
        }
    }
}

/// Reads a packet from front to back. Each method consumes the octets that it reads.
pub(super) struct Reader<'a> {
    pub remaining: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Error> {
        self.remaining.split_off(..count).ok_or(Error::Truncated)
    }

    /// Reads a big-endian number of up to 16 octets.
    pub fn number(&mut self, octets: usize) -> Result<u128, Error> {
        Ok(self.take(octets)?.iter().fold(0, |number, &octet| number << 8 | u128::from(octet)))
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        Ok(self.take(1)?[0])
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        Ok(self.number(2)? as u16)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        Ok(self.number(4)? as u32)
    }

    /// Reads an octet whose `reserved` bits must be zero.
    pub fn u8_with_reserved(&mut self, reserved: u8) -> Result<u8, Error> {
        let octet = self.u8()?;
        if octet & reserved == 0 {
            Ok(octet)
        } else {
            Err(Error::Malformed("reserved bits set in a ROHC header"))
        }
    }

    /// Reads a self-describing variable-length value of a field that has `field_octets` octets.
    /// Returns the encoded form, and the received bits.
    pub fn sdvl(&mut self, field_octets: usize) -> Result<(Sdvl, u32), Error> {
        match self.remaining.first().ok_or(Error::Truncated)?.leading_ones() {
            ones @ 0..=3 => {
                let bits = 7 * (ones + 1);
                let with_prefix = self.number(ones as usize + 1)? as u32;
                Ok((Sdvl::Bits(bits), with_prefix & low_bits(bits)))
            }
            8 => {
                self.u8()?;
                let value = self.number(field_octets)? as u32;
                Ok((Sdvl::Whole { octets: field_octets }, value))
            }
            _ => Err(Error::Malformed("an invalid prefix on a variable-length value")),
        }
    }

    /// Reads what [`Sdvl::write_value`] writes.
    pub fn sdvl_value(&mut self) -> Result<u32, Error> {
        let (_, value) = self.sdvl(4)?;
        Ok(value)
    }
}

/// Packs flags into the low `N` bits, with the first flag in the most significant of them.
pub(super) fn pack<const N: usize>(flags: [bool; N]) -> u8 {
    flags.into_iter().fold(0, |packed, flag| packed << 1 | u8::from(flag))
}

/// Unpacks the low `N` bits into flags, most significant first.
pub(super) fn unpack<const N: usize>(packed: u8) -> [bool; N] {
    std::array::from_fn(|index| packed >> (N - 1 - index) & 1 != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variable_length_values_have_the_rfc_prefixes() {
        let cases: [(u32, &[u8]); 5] = [
            (127, &[0x7f]),
            (320, &[0x81, 0x40]),
            (1 << 14, &[0xc0, 0x40, 0]),
            (1 << 21, &[0xe0, 0x20, 0, 0]),
            (1 << 28, &[0xff, 0x10, 0, 0, 0]),
        ];
        for (value, expected) in cases {
            let mut out = Vec::new();
            Sdvl::write_value(value, &mut out);
            assert_eq!(out, expected);
            let decoded = Reader { remaining: &out }.sdvl_value().unwrap();
            assert_eq!(decoded, value);
        }
    }
}
