//! The ranges of addresses within which the kernel routes every address alike.
//!
//! Members are many and routes are few, so one lookup can serve all the members in a range.

use crate::sys::Netlink;
use crate::wire::ip::to_ipv6;
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

/// On a host with more routes than this, such as one with a full BGP table, each member is looked up separately.
const MAX_ROUTES: usize = 50_000;
/// No range is wider than these prefix lengths. The kernel treats some blocks of addresses specially even without a
/// route, and IPv6 chooses the source address according to the destination (RFC 6724).
const WIDEST_IPV4: u8 = 8;
const WIDEST_IPV6: u8 = 32;

/// Returns an address as a number. An IPv4 address counts as its IPv4-mapped IPv6 address.
#[inline]
pub(super) fn number_of(address: IpAddr) -> u128 {
    to_ipv6(address).to_bits()
}

fn prefix_range(address: IpAddr, prefix_len: u8) -> RangeInclusive<u128> {
    let prefix_len = u32::from(prefix_len) + if address.is_ipv4() { 96 } else { 0 };
    let host_bits = u128::MAX.checked_shr(prefix_len).unwrap_or(0);
    let first = number_of(address) & !host_bits;
    let last = number_of(address) | host_bits;
    first..=last
}

#[derive(Default)]
pub(super) struct RouteRanges {
    /// The addresses at which some route or rule, of any table, starts or stops applying.
    boundaries: BTreeSet<u128>,
}

impl RouteRanges {
    /// Returns `None` if the routes cannot be read, are too many, or depend on the destination port.
    pub fn read() -> Option<Self> {
        // Use a separate socket, because a dump that is abandoned partway blocks its socket for further dumps.
        let mut netlink = Netlink::open().ok()?;
        let mut ranges = Self::default();
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut routes = RouteMessage::default();
            let mut rules = RuleMessage::default();
            routes.header.address_family = family;
            rules.header.family = family;
            for route in netlink.dump(RouteNetlinkMessage::GetRoute(routes), MAX_ROUTES).ok()? {
                if let RouteNetlinkMessage::NewRoute(route) = route {
                    ranges.add_route(&route);
                }
            }
            let rules = match netlink.dump(RouteNetlinkMessage::GetRule(rules), MAX_ROUTES) {
                // A kernel without policy routing has no rules.
                Err(error)
                    if matches!(
                        error.raw_os_error(),
                        Some(libc::EOPNOTSUPP | libc::EAFNOSUPPORT)
                    ) =>
                {
                    Vec::new()
                }
                rules => rules.ok()?,
            };
            for rule in rules {
                if let RouteNetlinkMessage::NewRule(rule) = rule {
                    ranges.add_rule(&rule)?;
                }
            }
        }
        Some(ranges)
    }

    fn add_route(&mut self, route: &RouteMessage) {
        for attribute in &route.attributes {
            let address = match *attribute {
                RouteAttribute::Destination(RouteAddress::Inet(address)) => address.into(),
                RouteAttribute::Destination(RouteAddress::Inet6(address)) => address.into(),
                _ => continue,
            };
            self.add_prefix(address, route.header.destination_prefix_length);
        }
    }

    /// Returns `None` if the rule depends on the destination port, which address ranges cannot express.
    fn add_rule(&mut self, rule: &RuleMessage) -> Option<()> {
        for attribute in &rule.attributes {
            match attribute {
                RuleAttribute::Destination(address) => {
                    self.add_prefix(*address, rule.header.dst_len)
                }
                RuleAttribute::DestinationPortRange(_) => return None,
                _ => {}
            }
        }
        Some(())
    }

    fn add_prefix(&mut self, address: IpAddr, prefix_len: u8) {
        let range = prefix_range(address, prefix_len);
        self.boundaries.insert(*range.start());
        self.boundaries.extend(range.end().checked_add(1));
    }

    /// Returns the widest range around an address that no route or rule divides.
    pub fn around(&self, address: IpAddr) -> RangeInclusive<u128> {
        let widest =
            prefix_range(address, if address.is_ipv4() { WIDEST_IPV4 } else { WIDEST_IPV6 });
        let number = number_of(address);
        let first =
            self.boundaries.range(widest.start()..=&number).next_back().unwrap_or(widest.start());
        let next =
            self.boundaries.range(number..=*widest.end()).find(|&&boundary| boundary > number);
        let last = next.map_or(*widest.end(), |next| next - 1);
        *first..=last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_ends_at_every_more_specific_prefix_and_at_the_widest_block() {
        let mut ranges = RouteRanges::default();
        let address = |text: &str| text.parse::<IpAddr>().unwrap();
        for (prefix, len) in [("0.0.0.0", 0), ("10.1.0.0", 16), ("10.1.2.3", 32), ("::", 0)] {
            ranges.add_prefix(address(prefix), len);
        }
        ranges.add_prefix(address("2001:db8:5::"), 48);
        for (inside, first, last) in [
            ("10.0.0.9", "10.0.0.0", "10.0.255.255"),
            ("10.1.0.0", "10.1.0.0", "10.1.2.2"),
            ("10.1.2.3", "10.1.2.3", "10.1.2.3"),
            ("10.1.255.255", "10.1.2.4", "10.1.255.255"),
            ("10.9.9.9", "10.2.0.0", "10.255.255.255"),
            ("100.64.0.1", "100.0.0.0", "100.255.255.255"),
            ("2001:db8:5::1", "2001:db8:5::", "2001:db8:5:ffff:ffff:ffff:ffff:ffff"),
            ("2001:db8:7::1", "2001:db8:6::", "2001:db8:ffff:ffff:ffff:ffff:ffff:ffff"),
        ] {
            let expected = number_of(address(first))..=number_of(address(last));
            assert_eq!(ranges.around(address(inside)), expected, "{inside}");
        }
    }
}
