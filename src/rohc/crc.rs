//! The CRCs of RFC 5795 5.3.1: least significant bit first, preset to ones.

const POLYNOMIAL_3: u8 = 0x06;
const POLYNOMIAL_7: u8 = 0x79;
const POLYNOMIAL_8: u8 = 0xe0;

static TABLE_3: [u8; 256] = table(POLYNOMIAL_3);
static TABLE_7: [u8; 256] = table(POLYNOMIAL_7);
static TABLE_8: [u8; 256] = table(POLYNOMIAL_8);

const fn table(polynomial: u8) -> [u8; 256] {
    let mut table = [0; 256];
    let mut octet = 0;
    while octet < 256 {
        let mut crc = octet as u8;
        let mut bit = 0;
        while bit < 8 {
            crc = if crc & 1 == 0 { crc >> 1 } else { (crc >> 1) ^ polynomial };
            bit += 1;
        }
        table[octet] = crc;
        octet += 1;
    }
    table
}

pub(super) fn crc3(bytes: &[u8]) -> u8 {
    HeaderCrc::of(bytes).crc3()
}

pub(super) fn crc8<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> u8 {
    bytes.into_iter().fold(0xff, |crc, octet| TABLE_8[usize::from(crc ^ octet)])
}

/// The CRCs of one uncompressed header: the CRC-7 in the high octet, and the CRC-3 in the low
/// octet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct HeaderCrc(u16);

/// [`HeaderCrc::flip`] can account for changes within this many octets of a header's end.
const MAX_FLIP_DISTANCE: usize = 14;

/// An octet's contribution to the CRC-7 and the CRC-3, indexed by the octet's distance from the end
/// of the header and then by the octet's value.
static CONTRIBUTION: [[u16; 256]; MAX_FLIP_DISTANCE] = {
    let mut rows = [[0; 256]; MAX_FLIP_DISTANCE];
    let mut octet = 0;
    while octet < 256 {
        let (mut crc3, mut crc7) = (octet as u8, octet as u8);
        let mut distance = 0;
        while distance < MAX_FLIP_DISTANCE {
            (crc3, crc7) = (TABLE_3[crc3 as usize], TABLE_7[crc7 as usize]);
            rows[distance][octet] = u16::from_be_bytes([crc7, crc3]);
            distance += 1;
        }
        octet += 1;
    }
    rows
};

impl HeaderCrc {
    pub fn of(header: &[u8]) -> Self {
        let (mut crc3, mut crc7) = (0x07, 0x7f);
        // Process eight octets at a time. Their table lookups are independent, so the CPU can
        // overlap them.
        let (blocks, rest) = header.as_chunks::<8>();
        for block in blocks {
            let [first, others @ ..] = *block;
            // The CRCs so far affect only the block's first octet.
            let carried3 = CONTRIBUTION[7][usize::from(first ^ crc3)] & 0x00ff;
            let carried7 = CONTRIBUTION[7][usize::from(first ^ crc7)] & 0xff00;
            let Self(both) = Self(carried3 | carried7).flip(0, others);
            [crc7, crc3] = both.to_be_bytes();
        }
        for octet in rest {
            (crc3, crc7) = (TABLE_3[usize::from(crc3 ^ octet)], TABLE_7[usize::from(crc7 ^ octet)]);
        }
        Self(u16::from_be_bytes([crc7, crc3]))
    }

    /// Returns the CRCs of the header with `difference` XORed into one of its fields.
    /// `octets_after` is the number of header octets that follow the field. A CRC is linear, so the
    /// unchanged octets need not be read again.
    #[inline]
    pub fn flip<const N: usize>(self, octets_after: usize, difference: [u8; N]) -> Self {
        let rows = &CONTRIBUTION[octets_after..octets_after + N];
        let changes = rows.iter().zip(difference.into_iter().rev());
        Self(changes.fold(self.0, |crc, (row, octet)| crc ^ row[usize::from(octet)]))
    }

    pub fn crc3(self) -> u8 {
        self.0 as u8
    }

    pub fn crc7(self) -> u8 {
        (self.0 >> 8) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crcs_of_123456789_are_the_standard_check_values() {
        let header = HeaderCrc::of(b"123456789");
        assert_eq!((header.crc3(), header.crc7(), crc8(b"123456789")), (0x6, 0x53, 0xd0));
    }

    #[test]
    fn updating_the_crcs_for_a_changed_field_equals_recomputing_them() {
        let (old, new) = (b"the quick brown fox jumps", b"the quick brown FOX jumps");
        assert_eq!(HeaderCrc::of(old).flip(6, [0x20; 3]), HeaderCrc::of(new));
    }
}
