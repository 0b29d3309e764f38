//! Finds members whose address would send packets back to their own call.
//!
//! A loop that the configuration does not show, such as one through another sidecar, is detected and cut at run time,
//! when the first packets come back.

use super::rules::MembersToCheck;
use super::values::Sender;
use super::{CallConfig, Catalog, MemberConfig, Name, Problem};
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Returns the IP addresses to which a socket can be bound so that it is certain to receive packets sent to `to`.
fn receiving_addresses(to: SocketAddr) -> Vec<IpAddr> {
    let address = match to.ip().to_canonical() {
        // The kernel delivers packets for the unspecified address to the host itself.
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        address => address,
    };
    let mut addresses = vec![address];
    if address.is_loopback() {
        addresses.push(Ipv6Addr::UNSPECIFIED.into());
        if address.is_ipv4() {
            addresses.push(Ipv4Addr::UNSPECIFIED.into());
        }
    }
    addresses
}

impl CallConfig {
    /// Whether packets sent to `to` arrive at one of this call's ports.
    pub(super) fn listens_at(&self, to: SocketAddr) -> bool {
        self.ports().any(|(_, listen, _)| {
            listen.port() == to.port()
                && (listen == to || receiving_addresses(to).contains(&listen.ip().to_canonical()))
        })
    }
}

impl Catalog {
    /// Refuses a call whose media would come back to it through other calls, with at least one of
    /// them encrypting it again each time. Calls that pass media untouched may be each other's
    /// members, because a packet that comes back unchanged is dropped as a duplicate.
    pub(super) fn check_for_loop(
        &self,
        name: &Name,
        call: &CallConfig,
        members: &MembersToCheck,
    ) -> Result<(), Problem> {
        let mut visited = BTreeSet::new();
        for (member_name, member) in members {
            let Some(first) = self.call_reached_by(call, member).filter(|first| *first != name)
            else {
                continue;
            };
            // Each entry is a call that the media reaches, and whether a call has encrypted the media on the way.
            let mut to_visit = vec![(first, call.media_key.is_some())];
            while let Some((next_name, was_encrypted)) = to_visit.pop() {
                let Some(next) = self.call(next_name) else { continue };
                let is_encrypted = was_encrypted || next.media_key.is_some();
                let is_first_visit = visited.insert((next_name, is_encrypted));
                if !is_first_visit {
                    continue;
                }
                for next_member in next.members.values() {
                    if is_encrypted && accepts(call, next, next_member) {
                        let remedy = format!(
                            "this is the port of call {first:?}, from which packets would come back to this call in \
                             a loop; write the member's own address"
                        );
                        return Err(
                            Problem::conflict("media", remedy).within(&["members", member_name])
                        );
                    }
                    let reached =
                        self.call_reached_by(next, next_member).filter(|reached| *reached != name);
                    to_visit.extend(reached.map(|reached| (reached, is_encrypted)));
                }
            }
        }
        Ok(())
    }

    /// Returns the call that receives the media which `call` sends to `member`, if there is one.
    fn call_reached_by(&self, call: &CallConfig, member: &MemberConfig) -> Option<&Name> {
        let to = member.media.0;
        if !self.has_port(to.port()) {
            return None;
        }
        receiving_addresses(to).into_iter().find_map(|address| {
            let listen = SocketAddr::new(address, to.port());
            senders_matching(call, to).into_iter().find_map(|from| self.call_on(listen, from))
        })
    }
}

/// Whether `receiver` accepts the media which `sender` sends to `member`.
fn accepts(receiver: &CallConfig, sender: &CallConfig, member: &MemberConfig) -> bool {
    let from = receiver.from.unwrap_or(Sender::Any);
    receiver.listens_at(member.media.0) && senders_matching(sender, member.media.0).contains(&from)
}

/// Returns the values of `from` that match the packets which `call` sends to the local address `to`, the most specific
/// first. Without `unicast_from`, the kernel uses `to`'s own address as the source.
fn senders_matching(call: &CallConfig, to: SocketAddr) -> Vec<Sender> {
    let [source, _] = call.unicast_sources();
    let stated = source.map(|source| source.ip()).filter(|address| !address.is_unspecified());
    let address = stated.unwrap_or(to.ip());
    let port = source.map(|source| Sender::Port(SocketAddr::new(address, source.port())));
    port.into_iter().chain([Sender::Address(address), Sender::Any]).collect()
}
