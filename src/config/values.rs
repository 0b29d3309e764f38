//! Configuration values that are written as strings. No parser here repeats its input in an error, because the input
//! may be key material in the wrong field.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::borrow::Cow;
use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::sync::Arc;
use zeroize::Zeroizing;

/// The name of a key, bearer, area, call or member, or a group's URI.
pub(crate) type Name = Arc<str>;

/// Implements `Deserialize` for a type by parsing a string, and `JsonSchema` with the given schema.
macro_rules! read_from_text {
    ($type:ty, $schema:tt) => {
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = Zeroizing::new(String::deserialize(deserializer)?);
                text.trim().parse().map_err(de::Error::custom)
            }
        }

        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

/// Like `read_from_text`, and also implements `Serialize` through `Display`.
macro_rules! text_value {
    ($type:ty, $schema:tt) => {
        read_from_text!($type, $schema);

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

pub(super) use {read_from_text, text_value};

/// Defines an enum that is written as one of a few words, in any letter case. The first word is the default.
macro_rules! choice {
    ($type:ident { $($variant:ident = $word:literal),+ }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
        pub(crate) enum $type { #[default] $($variant),+ }

        impl FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $(if text.eq_ignore_ascii_case($word) { return Ok(Self::$variant) })+
                Err(format!("write one of \"{}\"", [$($word),+].join("\", \"")))
            }
        }

        impl Display for $type {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(match self { $(Self::$variant => $word),+ })
            }
        }

        text_value!($type, { "type": "string", "enum": [$($word),+] });
    };
}

choice!(System { Mbms = "mbms", Mbs = "mbs" });
choice!(MbsMode { Broadcast = "broadcast", Multicast = "multicast" });
choice!(Multiplex { None = "none", Floor = "floor", All = "all" });
choice!(Compression { Rohc = "rohc", None = "none", Bmsc = "bmsc" });
choice!(RocMode { Carried = "carried", Implied = "implied" });

/// Octets in hex, with or without `0x`, colons, dashes and spaces.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Hex(pub Box<[u8]>);

impl FromStr for Hex {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let groups = text.split(|letter: char| letter.is_whitespace() || ":-,".contains(letter));
        let mut digits = Zeroizing::new(String::with_capacity(text.len()));
        for group in groups {
            let group = group.strip_prefix("0x").or(group.strip_prefix("0X")).unwrap_or(group);
            if group.len() % 2 == 1 {
                return Err("write hex digits, two for each octet");
            }
            digits.push_str(group);
        }
        let mut octets = vec![0; digits.len() / 2];
        hex::decode_to_slice(&*digits, &mut octets)
            .map_err(|_| "write only hex digits, 0-9 and a-f")?;
        Ok(Self(octets.into()))
    }
}

impl Display for Hex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&hex::encode(&self.0))
    }
}

text_value!(Hex, { "type": "string", "format": "hex" });

/// Key material. It cannot be printed or serialized, and is wiped on drop.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub Zeroizing<Box<[u8]>>);

impl FromStr for Secret {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(Zeroizing::new(text.parse::<Hex>()?.0)))
    }
}

read_from_text!(Secret, { "type": "string", "format": "hex", "writeOnly": true });

/// An IP address and a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Endpoint(pub SocketAddr);

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse::<SocketAddr>() {
            Ok(address) if address.port() == 0 => Err("write a port from 1 to 65535"),
            Ok(address) => Ok(Self(address)),
            Err(_) => Err(
                "write an address and a port, such as \"192.0.2.1:5004\" or \"[2001:db8::1]:5004\"",
            ),
        }
    }
}

impl Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

text_value!(Endpoint, { "type": "string", "examples": ["192.0.2.1:5004"] });

/// The address on which a call's packets arrive: an [`Endpoint`] whose port may be 0, in which case the sidecar chooses
/// the port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Inlet {
    pub address: SocketAddr,
    /// Whether the port is one that the sidecar has chosen.
    pub is_chosen: bool,
}

impl FromStr for Inlet {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Text that is no socket address is parsed again as an `Endpoint`, only to get that type's error message.
        let address = text.parse().or_else(|_| text.parse().map(|Endpoint(address)| address))?;
        Ok(Self { address, is_chosen: false })
    }
}

impl Display for Inlet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(formatter)
    }
}

text_value!(Inlet, { "type": "string", "examples": ["192.0.2.1:5004", "192.0.2.1:0"] });

/// The address that a connection is made from. Its port is 0 if the kernel is to choose one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LocalAddress(pub SocketAddr);

impl FromStr for LocalAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let without_port = |_| text.parse().map(|address| SocketAddr::new(address, 0));
        text.parse().or_else(without_port).map(Self).map_err(|_| {
            "write an IP address with or without a port, such as \"192.0.2.1\" or \"192.0.2.1:3869\""
        })
    }
}

read_from_text!(LocalAddress, { "type": "string", "examples": ["192.0.2.1", "192.0.2.1:3869"] });

/// An [`Endpoint`] that may be given by host name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Host {
    text: Name,
    is_name: bool,
    /// The resolved address. Its port is 0 until a host name has been looked up.
    pub address: SocketAddr,
}

impl Host {
    /// Returns the host name with its port, or `None` if the host was given as an IP address.
    pub fn name(&self) -> Option<&Name> {
        self.is_name.then_some(&self.text)
    }

    pub fn known_address(&self) -> Option<SocketAddr> {
        (self.address.port() != 0).then_some(self.address)
    }

    /// Returns this host with `address` as its resolved address.
    pub fn at(&self, address: SocketAddr) -> Self {
        Self { address, ..self.clone() }
    }

    /// Resolves the host to at least one address, with IPv4 addresses first. Blocks until the name server answers.
    pub fn look_up(&self) -> Result<Vec<SocketAddr>, String> {
        let found = self.text.to_socket_addrs();
        let refuse = |error| format!("{error}; correct the host name or write an address");
        let mut addresses = Vec::from_iter(found.map_err(refuse)?);
        addresses.sort_by_key(|address| (address.is_ipv6(), *address));
        if addresses.is_empty() {
            Err("the host name has no address".into())
        } else {
            Ok(addresses)
        }
    }

    /// Returns this host with its name resolved to the first address. Blocks until the name server answers.
    pub fn resolved(&self) -> Result<Self, String> {
        if !self.is_name {
            return Ok(self.clone());
        }
        let addresses = self.look_up()?;
        Ok(self.at(addresses[0]))
    }
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_name = text.rsplit_once(':').is_some_and(|(host, port)| {
            port.parse::<u16>().is_ok_and(|port| port != 0)
                && !host.contains(':')
                && host.contains(|letter: char| letter.is_ascii_alphabetic())
        });
        let address = if is_name { ([0; 4], 0).into() } else { text.parse::<Endpoint>()?.0 };
        Ok(Self { text: text.into(), is_name, address })
    }
}

impl Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.text)
    }
}

text_value!(Host, { "type": "string", "examples": ["192.0.2.1:6000", "bmsc.example.org:6000"] });

/// The sender whose packets a call accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sender {
    Any,
    /// One address, with any port.
    Address(IpAddr),
    /// One address and port.
    Port(SocketAddr),
}

impl FromStr for Sender {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("any") {
            return Ok(Self::Any);
        }
        match (text.trim_matches(['[', ']']).parse::<IpAddr>(), text.parse()) {
            (Ok(address), _) if !address.is_unspecified() => {
                Ok(Self::Address(address.to_canonical()))
            }
            (_, Ok(Endpoint(at))) if !at.ip().is_unspecified() => {
                Ok(Self::Port(SocketAddr::new(at.ip().to_canonical(), at.port())))
            }
            _ => Err("write the sender's address, with or without a port, or \"any\""),
        }
    }
}

impl Display for Sender {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => formatter.pad("any"),
            Self::Address(address) => address.fmt(formatter),
            Self::Port(address) => address.fmt(formatter),
        }
    }
}

text_value!(Sender, { "type": "string", "examples": ["192.0.2.1", "192.0.2.1:7004", "any"] });

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl FromStr for PortRange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Word processors turn the hyphen into a dash.
        let (first, last) = text.split_once(['-', '\u{2013}']).unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if 0 < first && first <= last => Ok(Self { first, last }),
            _ => Err("write the first and the last port, such as \"40002-40999\""),
        }
    }
}

impl Display for PortRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.first, self.last)
    }
}

text_value!(PortRange, { "type": "string", "examples": ["40002-40999"] });
