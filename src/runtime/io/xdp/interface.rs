//! Looks up the configured interface, and refuses one on which AF_XDP would not receive the same
//! packets as a socket. Each error completes a message that begins with the interface's name.

use super::frame::Mac;
use crate::sys::{self, Netlink, VlanStripping};
use anyhow::{Result, anyhow, bail};
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};

const USE_A_PLAIN_INTERFACE: &str =
    "name a network card or veth that has the host's IP address itself, or remove xdp_interface";

/// A veth ignores its own VLAN stripping setting, and receives each tag as the peer passed it. The peer is usually in
/// another network namespace, so mb2u cannot read the peer's settings.
pub(super) const VETH_PEER_ADVICE: &str = "run `ethtool -K PEER txvlan off tx-vlan-stag-hw-insert off` on the \
    other end of the veth, which mb2u cannot check";

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Interface {
    pub index: u32,
    pub mac: Mac,
    pub is_up: bool,
    pub is_veth: bool,
}

impl Interface {
    /// Fails if there is no such interface, or if AF_XDP cannot be used on it as it is set up now.
    pub fn named(netlink: &mut Netlink, name: &str) -> Result<Self> {
        let link = netlink.link(name).map_err(|error| match error.raw_os_error() {
            Some(libc::ENODEV) => anyhow!("there is no such interface"),
            _ => anyhow!("cannot look up the interface: {error}"),
        })?;
        let is_ethernet = link.header.link_layer_type == LinkLayerType::Ether;
        let mac = match sys::mac_of(&link) {
            Some(mac) if is_ethernet => mac,
            _ => bail!("the interface is not Ethernet; {USE_A_PLAIN_INTERFACE}"),
        };
        let is_veth = kind_of(&link) == Some(&InfoKind::Veth);
        refuse_stacking(netlink, &link)?;
        refuse_vlan_stripping(name, is_veth)?;
        let is_up = link.header.flags.contains(LinkFlags::Up);
        Ok(Self { index: link.header.index, mac, is_up, is_veth })
    }
}

/// Fails if the interface is layered on other interfaces, or is a member of a bond, a bridge or the like.
///
/// An AF_XDP socket accepts only frames that arrived on the very interface that it is bound to
/// (`xsk_rcv_check` in Linux). A bond runs the XDP program on its member interfaces, so the kernel drops every
/// frame that the program redirects. On a member, the program would take frames before the bond or
/// bridge has decided whether to accept those frames.
fn refuse_stacking(netlink: &mut Netlink, link: &LinkMessage) -> Result<()> {
    // Network cards have no kind. Of the virtual devices, only veth and tun are known to have their own queues.
    if let Some(kind) = kind_of(link)
        && !matches!(kind, InfoKind::Veth | InfoKind::Tun)
    {
        bail!(
            "the interface is a virtual device of type {kind}, on which mb2u does not use AF_XDP; \
             {USE_A_PLAIN_INTERFACE}"
        );
    }
    let failed = |error| anyhow!("cannot look up the interface's master and members: {error}");
    if let Some(master) = master_of(link) {
        let master = netlink.link_by_index(master).map_err(failed)?;
        bail!(
            "the interface is a member of {}, which AF_XDP would bypass; {USE_A_PLAIN_INTERFACE}",
            name_of(&master)
        );
    }
    // Hyper-V's netvsc looks like a network card, but receives through an SR-IOV member.
    let members = netlink.members_of(link.header.index).map_err(failed)?;
    if let Some(member) = members.first() {
        bail!(
            "the interface receives through its member {}, whose frames AF_XDP would lose; {USE_A_PLAIN_INTERFACE}",
            name_of(member)
        );
    }
    Ok(())
}

/// Fails if the interface strips VLAN tags.
///
/// The XDP program cannot see a tag that has been stripped, so it would accept frames of any VLAN.
/// The kernel offers the stripped tag only to programs that are licensed under the GPL.
fn refuse_vlan_stripping(name: &str, is_veth: bool) -> Result<()> {
    const EFFECT: &str = "so AF_XDP would accept frames from VLANs that the host is not on";
    let stripping = sys::vlan_stripping(name)
        .map_err(|error| anyhow!("cannot read the interface's VLAN offload settings: {error}"))?;
    match stripping {
        VlanStripping::Off => Ok(()),
        VlanStripping::AlwaysOn => bail!(
            "the interface's driver always strips VLAN tags, {EFFECT}; name another interface, or remove xdp_interface"
        ),
        VlanStripping::On => {
            let mut remedy =
                format!("run `ethtool -K {name} rxvlan off rx-vlan-stag-hw-parse off`");
            if is_veth {
                remedy += &format!(", and {VETH_PEER_ADVICE}");
            }
            bail!("VLAN offload strips the tags of received frames, {EFFECT}; {remedy}")
        }
    }
}

fn kind_of(link: &LinkMessage) -> Option<&InfoKind> {
    let details = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::LinkInfo(details) => Some(details),
        _ => None,
    })?;
    details.iter().find_map(|detail| match detail {
        LinkInfo::Kind(kind) => Some(kind),
        _ => None,
    })
}

fn master_of(link: &LinkMessage) -> Option<u32> {
    link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::Controller(index) => Some(*index),
        _ => None,
    })
}

fn name_of(link: &LinkMessage) -> &str {
    let name = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::IfName(name) => Some(name.as_str()),
        _ => None,
    });
    name.unwrap_or("an unnamed interface")
}
