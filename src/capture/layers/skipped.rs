//! The reasons why a record yields no UDP datagram, and their remedies.

use super::MAX_TUNNELS;
use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::capture) enum Skipped {
    Tcp,
    Sctp,
    Icmp,
    Ipsec,
    CutIpsec,
    OtherProtocol,
    Arp,
    NotIp,
    EncryptedWifi,
    LinkType(u16),
    TooDeep,
    Damaged,
    DamagedUdp,
}

impl Skipped {
    /// Returns advice for the user, if records that are skipped for this reason may contain RTP.
    pub fn remedy(self) -> Option<&'static str> {
        Some(match self {
            Self::Ipsec => {
                "ESP is read only where it has no cipher; capture inside the tunnel, or set its cipher to null"
            }
            Self::CutIpsec => "ESP cannot be read without its trailer; capture with -s 0",
            Self::EncryptedWifi => "Decrypt 802.11 first, as `airdecap-ng` does",
            Self::LinkType(_) => {
                "If Wireshark shows IP in those records, extract it with `tshark -r IN -U IP -w out.pcapng`"
            }
            Self::TooDeep => "Cut the outer headers off with `editcap -C`",
            _ => return None,
        })
    }
}

/// Names the unsupported link types that a network engineer is likely to see. tcpdump.org has the
/// whole list.
fn link_name(link_type: u16) -> Option<&'static str> {
    Some(match link_type {
        6 => "Token Ring",
        10 => "FDDI",
        100 | 106 | 123 => "ATM",
        107 => "Frame Relay",
        109 => "OpenBSD enc",
        117 => "pflog",
        139..=142 => "SS7",
        143 => "DOCSIS",
        147..=162 => "private use",
        130..=137 | 164 | 167 | 168 | 178..=181 => "Juniper",
        177 | 203 => "LAPD",
        187 | 201 | 251 | 254..=256 => "Bluetooth",
        189 | 220 | 249 => "USB",
        197 => "Endace ERF",
        226 => "Solaris ipnet",
        252 => "Wireshark's exported PDUs",
        253 => "netlink",
        _ => return None,
    })
}

impl fmt::Display for Skipped {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match *self {
            Self::Tcp => "TCP",
            Self::Sctp => "SCTP",
            Self::Icmp => "ICMP",
            Self::Ipsec => "IPsec",
            Self::CutIpsec => "IPsec cut short by the snap length",
            Self::OtherProtocol => "other IP protocols",
            Self::Arp => "ARP",
            Self::NotIp => "not IP",
            Self::EncryptedWifi => "encrypted 802.11",
            Self::Damaged => "cut or damaged before the UDP payload",
            Self::DamagedUdp => "cut or damaged in the UDP header",
            Self::TooDeep => return write!(formatter, "in over {MAX_TUNNELS} tunnels"),
            Self::LinkType(number) => {
                write!(formatter, "of link type {number}")?;
                return link_name(number).map_or(Ok(()), |name| write!(formatter, " ({name})"));
            }
        })
    }
}

impl serde::Serialize for Skipped {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
