//! The area of a 5G MBS session: its tracking areas and cells (TS 23.003 clauses 19.4.2.3 and 19.6A).

use super::values::{read_from_text, text_value};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::borrow::Cow;
use std::fmt::{self, Display};
use std::str::FromStr;
use zeroize::Zeroizing;

/// The digit that stands in for the third digit of a two-digit MNC.
const FILLER: u8 = 0xf;

/// The identity of a mobile network (PLMN), in the three octets of TS 24.008 10.5.1.3.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Plmn(pub [u8; 3]);

impl Plmn {
    /// Returns `None` unless `mcc` has three decimal digits, and `mnc` has two or three.
    pub fn new(mcc: &str, mnc: &str) -> Option<Self> {
        let digits = |text: &str| -> Option<Vec<u8>> {
            text.chars().map(|digit| Some(digit.to_digit(10)? as u8)).collect()
        };
        let [mcc_1, mcc_2, mcc_3] = digits(mcc)?[..] else { return None };
        let [mnc_1, mnc_2, mnc_3] = match digits(mnc)?[..] {
            [first, second] => [first, second, FILLER],
            [first, second, third] => [first, second, third],
            _ => return None,
        };
        Some(Self([mcc_2 << 4 | mcc_1, mnc_3 << 4 | mcc_3, mnc_2 << 4 | mnc_1]))
    }

    pub fn mcc(self) -> String {
        let [first, second, _] = self.0;
        format!("{:x}{:x}{:x}", first & 0xf, first >> 4, second & 0xf)
    }

    pub fn mnc(self) -> String {
        let [_, second, third] = self.0;
        let two_digits = format!("{:x}{:x}", third & 0xf, third >> 4);
        match second >> 4 {
            FILLER => two_digits,
            digit => format!("{two_digits}{digit:x}"),
        }
    }
}

/// Parses a number that has exactly `len` hex digits.
fn hex_number(text: &str, len: usize) -> Option<u64> {
    let is_valid = text.len() == len && text.bytes().all(|digit| digit.is_ascii_hexdigit());
    u64::from_str_radix(text, 16).ok().filter(|_| is_valid)
}

/// A tracking area identity (TAI).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TrackingArea {
    pub plmn: Plmn,
    /// The tracking area code (TAC), which has 24 bits in 5G.
    code: u32,
}

impl TrackingArea {
    /// Returns `None` unless `tac` has six hex digits.
    pub fn new(plmn: Plmn, tac: &str) -> Option<Self> {
        Some(Self { plmn, code: hex_number(tac, 6)? as u32 })
    }

    pub fn tac(self) -> String {
        format!("{:06x}", self.code)
    }
}

impl FromStr for TrackingArea {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = match Vec::from_iter(text.split('-'))[..] {
            [mcc, mnc, tac] => Plmn::new(mcc, mnc).and_then(|plmn| Self::new(plmn, tac)),
            _ => None,
        };
        parsed.ok_or("write MCC-MNC-TAC, with a TAC of six hex digits, such as \"999-70-000001\"")
    }
}

impl Display for TrackingArea {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}-{}", self.plmn.mcc(), self.plmn.mnc(), self.tac())
    }
}

text_value!(TrackingArea, { "type": "string", "examples": ["999-70-000001"] });

/// An NR cell, with the tracking area that it belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Cell {
    pub tracking_area: TrackingArea,
    /// The NR cell identity (NCI), which has 36 bits.
    identity: u64,
}

impl Cell {
    /// Returns `None` unless `nci` has nine hex digits.
    pub fn new(tracking_area: TrackingArea, nci: &str) -> Option<Self> {
        Some(Self { tracking_area, identity: hex_number(nci, 9)? })
    }

    pub fn nci(self) -> String {
        format!("{:09x}", self.identity)
    }
}

impl FromStr for Cell {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.rsplit_once('-');
        let parsed = parts.and_then(|(area, nci)| Self::new(area.parse().ok()?, nci));
        parsed.ok_or(
            "write MCC-MNC-TAC-NCI, with a TAC of six hex digits and an NCI of nine, such as \
             \"999-70-000001-00000001a\"",
        )
    }
}

impl Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.tracking_area, self.nci())
    }
}

text_value!(Cell, { "type": "string", "examples": ["999-70-000001-00000001a"] });

/// The area of a 5G MBS session.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct MbsArea {
    /// Whole tracking areas, each written as MCC-MNC-TAC.
    pub tracking_areas: Vec<TrackingArea>,
    /// Single cells, each written as MCC-MNC-TAC-NCI.
    pub cells: Vec<Cell>,
}

impl MbsArea {
    /// Sorts both lists, so that their order does not matter when two areas are compared.
    pub fn new(mut tracking_areas: Vec<TrackingArea>, mut cells: Vec<Cell>) -> Self {
        tracking_areas.sort();
        cells.sort();
        Self { tracking_areas, cells }
    }

    pub fn is_empty(&self) -> bool {
        self.tracking_areas.is_empty() && self.cells.is_empty()
    }

    /// Returns each tracking area and cell in hex, for an announcement. The octets are those of the TAI and the NR CGI
    /// in TS 24.501 9.11.3.8 and 9.11.4.31.
    pub fn ids_in_hex(&self) -> Vec<String> {
        let tai = |area: &TrackingArea| hex::encode(area.plmn.0) + &area.tac();
        let cgi = |cell: &Cell| cell.nci() + "0" + &hex::encode(cell.tracking_area.plmn.0);
        self.tracking_areas.iter().map(tai).chain(self.cells.iter().map(cgi)).collect()
    }
}

impl Display for MbsArea {
    /// Lists the first few tracking areas and cells, for a message.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_LISTED: usize = 8;
        if self.is_empty() {
            return write!(formatter, "an area that is not given as tracking areas or cells");
        }
        let tracking_areas = self.tracking_areas.iter().map(ToString::to_string);
        let names = tracking_areas.chain(self.cells.iter().map(ToString::to_string));
        write!(formatter, "{}", Vec::from_iter(names.take(MAX_LISTED)).join(", "))?;
        match (self.tracking_areas.len() + self.cells.len()).saturating_sub(MAX_LISTED) {
            0 => Ok(()),
            more => write!(formatter, " and {more} more"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plmn_is_coded_as_in_ts_24_008() {
        for (mcc, mnc, octets) in [
            ("999", "70", [0x99, 0xf9, 0x07]),
            ("001", "01", [0x00, 0xf1, 0x10]),
            ("310", "410", [0x13, 0x00, 0x14]),
            ("123", "456", [0x21, 0x63, 0x54]),
        ] {
            assert_eq!(Plmn::new(mcc, mnc), Some(Plmn(octets)));
            assert_eq!([Plmn(octets).mcc(), Plmn(octets).mnc()], [mcc, mnc]);
        }
    }

    #[test]
    fn only_the_exact_number_of_digits_is_accepted() {
        let cell: Cell = "999-070-00AB01-00000001A".parse().unwrap();
        assert_eq!(cell.to_string(), "999-070-00ab01-00000001a");
        for text in ["999-70-1", "99-70-000001", "999-7-000001", "999-70-+00001", "9a9-70-000001"] {
            assert!(text.parse::<TrackingArea>().is_err(), "{text}");
        }
        for text in ["999-70-000001", "999-70-000001-1a", "999-70-00000001a"] {
            assert!(text.parse::<Cell>().is_err(), "{text}");
        }
    }
}
