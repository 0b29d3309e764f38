//! Queries the kernel for the route, the next hop and the MTU that the kernel itself would use for a flow.

use super::frame::{ETHERNET_LEN, Mac, Path};
use super::interface::Interface;
use super::route_ranges::RouteRanges;
use crate::runtime::io::sockets::{Flow, any_source, route_probe};
use crate::sys::{self, Netlink, xdp::MAX_FRAME_LEN};
use crate::wire::ip::PROTOCOL_UDP;
use foldhash::HashMap;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use std::cell::OnceCell;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Returns the neighbour's Ethernet address, if the kernel would send to that address now.
fn usable_mac(neighbour: &NeighbourMessage) -> Option<Mac> {
    use NeighbourState::*;
    let is_valid = matches!(neighbour.header.state, Reachable | Stale | Delay | Probe | Permanent);
    if !is_valid {
        return Option::None;
    }
    neighbour.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(mac) => mac[..].try_into().ok(),
        _ => Option::None,
    })
}

/// The properties of a route that cannot be read from a socket's options.
struct Route {
    next_hop: IpAddr,
    hop_limit: Option<u32>,
    /// Whether an ICMP message has changed the route for this destination alone.
    is_exception: bool,
}

/// How the kernel would send a flow that leaves by the AF_XDP interface.
pub(super) struct FlowRoute {
    /// `None` while the next hop's Ethernet address is not known.
    pub path: Option<Path>,
    /// Whether the result holds for this destination only, since other destinations under the same route may have
    /// another next hop.
    pub is_for_one_host: bool,
}

/// What the monitor thread has learnt from the kernel since the network last changed.
#[derive(Default)]
pub(super) struct NextHops {
    /// The Ethernet addresses of the neighbours that are used in the workers' paths.
    neighbours: HashMap<IpAddr, Mac>,
    /// Read from the kernel when first needed.
    ranges: OnceCell<Option<RouteRanges>>,
}

impl NextHops {
    /// Returns the range of destinations that have the same route as the flow's destination, if that can be determined.
    pub fn range_around(&self, flow: Flow) -> Option<RangeInclusive<u128>> {
        // The same link-local address on another interface is another host.
        let is_scoped = matches!(flow.to, SocketAddr::V6(to) if to.scope_id() != 0);
        let ranges = self.ranges.get_or_init(RouteRanges::read).as_ref()?;
        if is_scoped {
            return None;
        }
        Some(ranges.around(flow.to.ip().to_canonical()))
    }

    /// Looks up how the kernel would send a flow. Returns `None` if a lookup fails, or if the flow would leave by
    /// another interface, be encapsulated, or be open to fragmentation.
    pub fn find(
        &mut self,
        netlink: &mut Netlink,
        interface: &Interface,
        flow: Flow,
    ) -> Option<FlowRoute> {
        let from = canonical(flow.from);
        let to = canonical(flow.to);
        let bound = if from.ip().is_unspecified() { any_source(to) } else { from };
        let probe = route_probe(bound, to).ok()?;
        let source_ip = probe.local_addr().ok()?.ip();
        let source = SocketAddr::new(source_ip, from.port());
        let limits = sys::path_limits(&probe, to.is_ipv4())?;
        // AF_XDP frames always forbid fragmentation, and the kernel does so only with path MTU discovery.
        if !limits.discovers_mtu {
            return None;
        }
        let route = query_route(netlink, interface.index, Flow { from, to, ..flow })?;
        let hop_limit = route.hop_limit.unwrap_or(limits.hop_limit).try_into().ok()?;
        let next_hop = query_neighbour(netlink, interface.index, route.next_hop);
        if let Some(mac) = next_hop {
            self.neighbours.entry(route.next_hop).or_insert(mac);
        }
        let path = next_hop.map(|next_hop| Path {
            next_hop,
            own_mac: interface.mac,
            source,
            destination: to,
            dscp: flow.dscp,
            hop_limit,
            mtu: (limits.mtu as usize).min(MAX_FRAME_LEN - ETHERNET_LEN),
        });
        Some(FlowRoute { path, is_for_one_host: route.next_hop == to.ip() || route.is_exception })
    }

    /// Returns whether a change to a neighbour invalidates a path that a worker has been given. `exists` is false if
    /// the neighbour's entry was deleted.
    pub fn is_outdated_by(&self, neighbour: &NeighbourMessage, exists: bool) -> bool {
        let mac_in_use = neighbour.attributes.iter().find_map(|attribute| match *attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
                self.neighbours.get(&address.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(address)) => {
                self.neighbours.get(&address.into())
            }
            _ => None,
        });
        mac_in_use.is_some_and(|&mac| !exists || usable_mac(neighbour) != Some(mac))
    }
}

/// Returns the flow's route, if it is a plain unicast route through `interface`.
fn query_route(
    netlink: &mut Netlink,
    interface: u32,
    Flow { from, to, dscp }: Flow,
) -> Option<Route> {
    const MTU_IS_LOCKED: u32 = 1 << 2;
    const RTCF_REDIRECTED: u32 = 0x4_0000;
    let mut request = RouteMessage::default();
    let bits = if to.is_ipv4() { 32 } else { 128 };
    request.header.address_family = family_of(to.ip());
    request.header.destination_prefix_length = bits;
    request.header.tos = dscp << 2;
    request.attributes = vec![
        RouteAttribute::Destination(to.ip().into()),
        RouteAttribute::IpProto(PROTOCOL_UDP),
        RouteAttribute::Sport(from.port()),
        RouteAttribute::Dport(to.port()),
    ];
    if !from.ip().is_unspecified() {
        request.header.source_prefix_length = bits;
        request.attributes.push(RouteAttribute::Source(from.ip().into()));
    }
    if let SocketAddr::V6(to) = to {
        request.attributes.push(RouteAttribute::Oif(to.scope_id()));
    }
    let answer = netlink.request(RouteNetlinkMessage::GetRoute(request), 0).ok()?.pop()?;
    let RouteNetlinkMessage::NewRoute(answer) = answer else { return None };
    // IPv4 marks every reply as cloned, whereas IPv6 marks only a route exception.
    let exception = if to.is_ipv4() { RTCF_REDIRECTED } else { RouteFlags::Cloned.bits() };
    let is_exception = answer.header.flags.bits() & exception != 0;
    let mut route = Route { next_hop: to.ip(), hop_limit: None, is_exception };
    let mut uses_interface = false;
    for attribute in &answer.attributes {
        match *attribute {
            RouteAttribute::Oif(index) => uses_interface = index == interface,
            RouteAttribute::Gateway(RouteAddress::Inet(gateway)) => route.next_hop = gateway.into(),
            RouteAttribute::Gateway(RouteAddress::Inet6(gateway))
            | RouteAttribute::Via(RouteVia::Inet6(gateway)) => route.next_hop = gateway.into(),
            RouteAttribute::Gateway(_) | RouteAttribute::Via(_) | RouteAttribute::EncapType(_) => {
                return None;
            }
            RouteAttribute::Metrics(ref metrics) => {
                for metric in metrics {
                    match *metric {
                        RouteMetric::Hoplimit(hops @ 1..) => route.hop_limit = Some(hops),
                        // With a locked MTU routers may fragment, which needs an Identification value.
                        RouteMetric::Lock(locks) if locks & MTU_IS_LOCKED != 0 => return None,
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    (uses_interface && answer.header.kind == RouteType::Unicast).then_some(route)
}

/// Returns a neighbour's Ethernet address, if the kernel has a usable one.
fn query_neighbour(netlink: &mut Netlink, interface: u32, address: IpAddr) -> Option<Mac> {
    let mut request = NeighbourMessage::default();
    request.header.family = family_of(address);
    request.header.ifindex = interface;
    request.attributes.push(NeighbourAttribute::Destination(address.into()));
    let answer =
        netlink.request(RouteNetlinkMessage::GetNeighbour(request.clone()), 0).ok()?.pop()?;
    let RouteNetlinkMessage::NewNeighbour(found) = answer else { return None };
    // The kernel does not see AF_XDP frames, so the kernel must be told to confirm that the neighbour is still there.
    // That request would remove the flag `ExtLearned`, so an entry from an external control plane is left alone.
    if found.header.state == NeighbourState::Stale
        && !found.header.flags.contains(NeighbourFlags::ExtLearned)
    {
        request.header.flags = NeighbourFlags::Use;
        netlink.request(RouteNetlinkMessage::NewNeighbour(request), 0).ok()?;
    }
    usable_mac(&found)
}
