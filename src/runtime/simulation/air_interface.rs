//! The simulated air interface: handsets that stay switched on through every fault, and an observer that checks every
//! packet for a repeated nonce.

use super::deployment::{CONTROL_KEY, SALT};
use super::host::Host;
use super::trace;
use crate::cluster::FencingToken;
use crate::srtp::{Key, Receiver};
use crate::threads::simulated;
use crate::wire::app::App;
use crate::wire::ip::Datagram;
use crate::wire::rtp::{self, Rtp};
use crate::wire::subchannel::{Message, MessageType, Subchannel};
use crate::wire::{be32, octets};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

/// The handsets in one bearer's cells, one for each group.
struct Cell {
    control: Receiver,
    /// The subchannel to which each group's handset is tuned.
    tuned: BTreeMap<usize, Subchannel>,
    /// The groups whose handset last obeyed a Map from an instance that already had a successor.
    misdirected: BTreeSet<usize>,
}

#[derive(Default)]
pub struct AirInterface {
    /// The keystreams seen so far. The talkers send zeros, so the start of a packet's ciphertext is its keystream.
    keystreams: BTreeSet<[u8; 16]>,
    /// The pairs of SSRC and SRTCP index seen so far. All SRTCP uses the same key.
    srtcp_nonces: BTreeSet<(u32, u32)>,
    /// For each site, the latest fencing token with which a packet has been sent.
    latest_tokens: BTreeMap<usize, FencingToken>,
    /// The handsets, by the tunnel address of their bearer.
    cells: BTreeMap<SocketAddr, Cell>,
    /// When a handset last received speech, by site and group.
    last_received: BTreeMap<(usize, usize), Duration>,
}

impl AirInterface {
    /// Checks a broadcast packet, and delivers it to the handsets. `tunnel` is `None` if the BM-SC has no such tunnel,
    /// in which case only the nonce is checked.
    pub fn receive(
        &mut self,
        sender: &Host,
        token: FencingToken,
        tunnel: Option<SocketAddr>,
        packet: &[u8],
    ) {
        let Datagram { destination, payload, .. } = Datagram::parse(packet).expect("an IP packet");
        let is_rtcp = rtp::is_rtcp(payload);
        let is_new = if is_rtcp {
            let ssrc = be32(payload, 4);
            let srtcp_index = be32(payload, payload.len() - 4);
            self.srtcp_nonces.insert((ssrc, srtcp_index))
        } else {
            self.keystreams.insert(octets(payload, 12))
        };
        assert!(is_new, "a nonce repeats, in a packet from {}", sender.name);
        let latest = self.latest_tokens.entry(sender.site).or_insert(token);
        *latest = token.max(*latest);
        let is_superseded = token < *latest;
        let Some(tunnel) = tunnel else { return };
        let cell = self.cells.entry(tunnel).or_insert_with(|| Cell {
            control: Receiver::new(&Key::new([CONTROL_KEY; 16], SALT)),
            tuned: BTreeMap::new(),
            misdirected: BTreeSet::new(),
        });
        if is_rtcp {
            return cell.receive_control(sender, is_superseded, destination.port(), payload);
        }
        // An instance that is cut off from etcd cannot know what its successor has mapped. The MCPTT server must not
        // send speech to such an instance, as the documentation on failover says.
        if is_superseded {
            return;
        }
        // The low octet of a talker's SSRC is the group's number.
        let talking_group = usize::from(Rtp::parse(payload).expect("an RTP packet").ssrc() as u8);
        for (&group, _) in
            cell.tuned.iter().filter(|(_, tuned)| tuned.media_port == destination.port())
        {
            // The documentation on failover describes this hazard of two active instances too.
            if cell.misdirected.contains(&group) {
                continue;
            }
            assert_eq!(
                group, talking_group,
                "a handset gets another group's speech from {} at {destination}",
                sender.name
            );
            self.last_received.insert((sender.site, group), simulated::time());
        }
    }

    pub fn last_received(&self, site: usize, group: usize) -> Duration {
        self.last_received.get(&(site, group)).copied().unwrap_or_default()
    }

    pub fn summary(&self) -> String {
        let checksum = self.keystreams.iter().fold(0, |sum, keystream| sum ^ be32(keystream, 0));
        format!(
            "{} SRTP packets ({checksum:08x}), {} SRTCP",
            self.keystreams.len(),
            self.srtcp_nonces.len()
        )
    }
}

impl Cell {
    fn receive_control(&mut self, sender: &Host, is_superseded: bool, port: u16, packet: &[u8]) {
        let mut plaintext = Vec::new();
        // Once a newly elected instance has sent, most packets from the previous instance are rejected as replays.
        if self.control.unprotect(packet, &mut plaintext).is_err() {
            return;
        }
        let message = App::parse(&plaintext)
            .and_then(Message::parse)
            .expect("a Map, Unmap or Application Paging");
        let group = str::from_utf8(message.group).unwrap().parse().unwrap();
        match (message.kind, message.tmgi_and_subchannel) {
            (MessageType::Map, Some((_, subchannel))) => {
                let port = subchannel.media_port;
                let previous = self.tuned.insert(group, subchannel);
                if is_superseded {
                    self.misdirected.insert(group);
                } else {
                    self.misdirected.remove(&group);
                }
                if previous.is_none_or(|old| old.media_port != port) {
                    trace(format!("{} maps group {group} to {port}", sender.name));
                }
            }
            (MessageType::Unmap, _)
                if self.tuned.get(&group).is_some_and(|tuned| tuned.floor_port == port) =>
            {
                trace(format!("{} unmaps group {group}", sender.name));
                self.tuned.remove(&group);
            }
            _ => {}
        }
    }
}
