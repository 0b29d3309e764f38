//! Attribute-value pairs (RFC 6733 4). The parser checks the format of each AVP that is in the
//! dictionary.

use super::dictionary::{self, Definition, Format};
use crate::wire::be32;
use std::net::IpAddr;

const VENDOR_BIT: u8 = 0x80;
const MANDATORY_BIT: u8 = 0x40;
/// How deeply grouped AVPs may be nested.
const MAX_DEPTH: usize = 8;
/// The address families of RFC 6733 4.3.1.
const IPV4: [u8; 2] = [0, 1];
const IPV6: [u8; 2] = [0, 2];

#[derive(Debug, Clone, PartialEq)]
pub struct Avp {
    code: u32,
    vendor: u32,
    is_mandatory: bool,
    data: Data,
}

#[derive(Debug, Clone, PartialEq)]
enum Data {
    Octets(Vec<u8>),
    Group(Avps),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Avps(pub Vec<Avp>);

impl Definition {
    fn with(&self, data: Data) -> Avp {
        Avp { code: self.code, vendor: self.vendor, is_mandatory: self.is_mandatory, data }
    }

    pub fn octets(&self, value: impl AsRef<[u8]>) -> Avp {
        self.with(Data::Octets(value.as_ref().into()))
    }

    pub fn text(&self, value: &str) -> Avp {
        self.octets(value)
    }

    pub fn number(&self, value: u32) -> Avp {
        self.octets(value.to_be_bytes())
    }

    pub fn address(&self, value: IpAddr) -> Avp {
        self.octets(match value.to_canonical() {
            IpAddr::V4(address) => [&IPV4[..], &address.octets()].concat(),
            IpAddr::V6(address) => [&IPV6[..], &address.octets()].concat(),
        })
    }

    pub fn group(&self, members: impl IntoIterator<Item = Avp>) -> Avp {
        self.with(Data::Group(Avps(members.into_iter().collect())))
    }

    /// Builds the placeholder that Failed-AVP carries to report this AVP as missing (RFC 6733
    /// 7.1.5).
    pub fn placeholder(&self) -> Avp {
        match self.format {
            Format::Group => self.group([]),
            Format::Address => self.address([0; 4].into()),
            Format::Number => self.number(0),
            Format::Octets => self.octets([0]),
        }
    }

    fn is_valid_data(&self, data: &[u8]) -> bool {
        match (self.format, data.split_first_chunk()) {
            (Format::Number, _) => data.len() == 4,
            (Format::Address, Some((&IPV4, address))) => address.len() == 4,
            (Format::Address, Some((&IPV6, address))) => address.len() == 16,
            // An address of any other family is accepted, whatever its length.
            (Format::Address, family) => family.is_some(),
            (Format::Octets | Format::Group, _) => true,
        }
    }
}

impl Avp {
    /// Whether the AVP has the M bit set but is not in the dictionary.
    pub fn is_unsupported(&self) -> bool {
        self.is_mandatory && dictionary::look_up(self.vendor, self.code).is_none()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(self.code.to_be_bytes().into_iter().chain([0; 4]));
        if self.vendor != 0 {
            out.extend(self.vendor.to_be_bytes());
        }
        match &self.data {
            Data::Octets(octets) => out.extend(octets),
            Data::Group(members) => {
                for member in &members.0 {
                    member.write(out);
                }
            }
        }
        let len = out.len() - start;
        let vendor_flag = if self.vendor != 0 { VENDOR_BIT } else { 0 };
        let mandatory_flag = if self.is_mandatory { MANDATORY_BIT } else { 0 };
        // The length field has 24 bits. It is written as four octets, and the flags then overwrite
        // the first octet.
        out[start + 4..start + 8].copy_from_slice(&(len as u32).to_be_bytes());
        out[start + 4] = vendor_flag | mandatory_flag;
        out.resize(start + len.next_multiple_of(4), 0);
    }

    /// Parses one AVP, and returns it with the remaining bytes.
    fn parse(bytes: &[u8], depth: usize) -> Result<(Self, &[u8]), String> {
        let header = bytes.first_chunk::<8>().ok_or("an AVP's header is cut short")?;
        let code = be32(header, 0);
        let flags = header[4];
        let len = be32(header, 4) as usize & 0xff_ffff;
        let has_vendor = flags & VENDOR_BIT != 0;
        let header_len = if has_vendor { 12 } else { 8 };
        let data = bytes.get(header_len..len).ok_or_else(|| {
            format!("AVP {code} gives its length as {len}, with {} octets left", bytes.len())
        })?;
        let vendor = if has_vendor { be32(bytes, 8) } else { 0 };
        let data = match dictionary::look_up(vendor, code) {
            Some(known) if !known.is_valid_data(data) => {
                return Err(format!("{} ({code}) cannot have {} octets", known.name, data.len()));
            }
            Some(known) if known.format == Format::Group => {
                Data::Group(Avps::parse(data, depth + 1)?)
            }
            _ => Data::Octets(data.into()),
        };
        // Some implementations leave the padding of a group's last member out of the group's
        // length.
        let rest = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Ok((Self { code, vendor, is_mandatory: flags & MANDATORY_BIT != 0, data }, rest))
    }
}

impl Avps {
    /// Parses a sequence of AVPs. `depth` is the number of grouped AVPs around the sequence.
    pub fn parse(mut bytes: &[u8], depth: usize) -> Result<Self, String> {
        if depth > MAX_DEPTH {
            return Err(format!("AVPs are nested more than {MAX_DEPTH} deep"));
        }
        let mut avps = Vec::new();
        while !bytes.is_empty() {
            let (avp, rest) = Avp::parse(bytes, depth)?;
            avps.push(avp);
            bytes = rest;
        }
        Ok(Self(avps))
    }

    pub fn all(&self, wanted: &'static Definition) -> impl Iterator<Item = &Avp> {
        self.0.iter().filter(|avp| (avp.vendor, avp.code) == (wanted.vendor, wanted.code))
    }

    pub fn all_octets(&self, wanted: &'static Definition) -> impl Iterator<Item = &[u8]> {
        self.all(wanted).filter_map(|avp| match &avp.data {
            Data::Octets(octets) => Some(&octets[..]),
            Data::Group(_) => None,
        })
    }

    pub fn all_groups(&self, wanted: &'static Definition) -> impl Iterator<Item = &Self> {
        self.all(wanted).filter_map(|avp| match &avp.data {
            Data::Octets(_) => None,
            Data::Group(members) => Some(members),
        })
    }

    pub fn all_numbers(&self, wanted: &'static Definition) -> impl Iterator<Item = u32> {
        self.all_octets(wanted)
            .filter_map(|octets| Some(u32::from_be_bytes(octets.try_into().ok()?)))
    }

    /// Returns the IPv4 and IPv6 addresses in the matching AVPs, and skips other address families.
    pub fn all_addresses(&self, wanted: &'static Definition) -> impl Iterator<Item = IpAddr> {
        self.all_octets(wanted).filter_map(|data| match data.split_first_chunk()? {
            (&IPV4, address) => <[u8; 4]>::try_from(address).ok().map(IpAddr::from),
            (&IPV6, address) => <[u8; 16]>::try_from(address).ok().map(IpAddr::from),
            _ => None,
        })
    }

    pub fn octets(&self, wanted: &'static Definition) -> Option<&[u8]> {
        self.all_octets(wanted).next()
    }

    pub fn group(&self, wanted: &'static Definition) -> Option<&Self> {
        self.all_groups(wanted).next()
    }

    pub fn number(&self, wanted: &'static Definition) -> Option<u32> {
        self.all_numbers(wanted).next()
    }

    /// Returns the first matching AVP's text in a form that is safe to log: at most 255 characters,
    /// with control characters replaced by spaces.
    pub fn text(&self, wanted: &'static Definition) -> Option<String> {
        let text = String::from_utf8_lossy(self.octets(wanted)?);
        Some(text.chars().take(255).map(|c| if c.is_control() { ' ' } else { c }).collect())
    }
}
