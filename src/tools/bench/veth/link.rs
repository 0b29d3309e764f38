//! The veth link between the generator and the relay. The relay's end receives in a kernel thread
//! on the relay's core. That thread does the work of a network card's interrupts, and its CPU time
//! can be measured.
//!
//! The relay's route to all members leads through the generator's end.

use super::namespace::Namespace;
use crate::runtime::frame::Mac;
use crate::sys::{self, Netlink, Offload};
use anyhow::{Context, Result, ensure};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::unistd::Pid;
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

/// These addresses are from the block that RFC 2544 reserves for benchmarks.
pub(super) const RELAY: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const BMSC: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
/// The start of the shared address space for carrier-grade NAT (RFC 6598).
pub(super) const MEMBERS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
const MEMBERS_PREFIX_LEN: u8 = 10;
const DISCARD_PORT: u16 = 9;

pub(in crate::tools::bench) struct End {
    pub namespace: Namespace,
    pub name: String,
    pub index: u32,
    pub mac: Mac,
}

pub(in crate::tools::bench) struct Link {
    /// The end of the link in the relay's network namespace.
    pub relay_end: End,
    pub generator_end: End,
    /// The NAPI kernel thread that receives at the relay's end.
    pub kernel_thread: Pid,
}

impl Link {
    /// Creates the link. The generator's end receives on `generator_core` if that is given, and
    /// otherwise on the core that sends.
    pub fn new(relay_core: usize, generator_core: Option<usize>) -> Result<Self> {
        // The kernel thread is found by name, and a thread's name has space for only seven
        // characters of the interface's name.
        let [relay_name, generator_name] =
            ["m", "f"].map(|end| format!("{end}{:06x}", std::process::id()));
        let relay_namespace = Namespace::new()?;
        let generator_namespace = Namespace::new()?;
        relay_namespace
            .run(|| add_pair(&relay_name, &generator_name, &generator_namespace))
            .context("cannot make a veth pair")?;
        // A veth end queues received frames and polls for them with NAPI only if GRO is on at that
        // end and TSO is off at the other.
        let tso_off = (Offload::TcpSegmentation, false);
        let gro_on = (Offload::GenericReceive, true);
        let generator_end = End::bring_up(generator_namespace, &generator_name, BMSC, tso_off)?;
        let relay_end = End::bring_up(relay_namespace, &relay_name, RELAY, gro_on)?;
        relay_end
            .namespace
            .run(|| Ok(sys::turn_off_vlan_stripping(&relay_name)?))
            .context("cannot turn off VLAN offload, as AF_XDP requires")?;
        let kernel_thread = relay_end.receive_on(relay_core)?;
        if let Some(core) = generator_core {
            generator_end
                .namespace
                .run(|| Ok(sys::set_offload(&generator_name, Offload::GenericReceive, true)?))?;
            generator_end.receive_on(core)?;
        }
        relay_end.namespace.run(route_members).context("cannot add a route to the members")?;
        Ok(Self { relay_end, generator_end, kernel_thread })
    }

    /// Waits until the sidecar has attached its XDP program, which happens just after start-up.
    /// This check is needed because a sidecar that cannot attach the program keeps running without
    /// AF_XDP.
    pub fn await_xdp(&self) -> Result<()> {
        let is_a_program = |xdp: &LinkXdp| matches!(xdp, LinkXdp::ProgId(_));
        let has_program = |attribute: &LinkAttribute| match attribute {
            LinkAttribute::Xdp(xdp) => xdp.iter().any(is_a_program),
            _ => false,
        };
        let mut netlink = self.relay_end.namespace.run(|| Ok(Netlink::open()?))?;
        let start = Instant::now();
        while !netlink.link(&self.relay_end.name)?.attributes.iter().any(has_program) {
            ensure!(start.elapsed() < Duration::from_secs(30), "the sidecar cannot use AF_XDP");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }
}

impl End {
    fn bring_up(
        namespace: Namespace,
        name: &str,
        address: Ipv4Addr,
        (offload, is_enabled): (Offload, bool),
    ) -> Result<Self> {
        let (index, mac) = namespace.run(|| {
            let mut netlink = Netlink::open()?;
            let link = netlink.link(name)?;
            let mut request = AddressMessage::default();
            request.header.family = AddressFamily::Inet;
            request.header.prefix_len = 24;
            request.header.index = link.header.index;
            request.attributes.push(AddressAttribute::Local(address.into()));
            netlink.request(RouteNetlinkMessage::NewAddress(request), NLM_F_CREATE)?;
            let mut request = LinkMessage::default();
            request.header.index = link.header.index;
            request.header.flags = LinkFlags::Up;
            request.header.change_mask = LinkFlags::Up;
            netlink.request(RouteNetlinkMessage::SetLink(request), 0)?;
            sys::set_offload(name, offload, is_enabled)?;
            let mac = sys::mac_of(&link).context("the veth link has no MAC address")?;
            Ok((link.header.index, mac))
        })?;
        Ok(Self { namespace, name: name.into(), index, mac })
    }

    /// Moves receive processing to a kernel thread on `core`, and returns that thread's ID.
    fn receive_on(&self, core: usize) -> Result<Pid> {
        let name = &self.name;
        self.namespace
            .run(|| enable_threaded_napi(name))
            .context("cannot turn threaded NAPI on")?;
        let thread = find_process(&format!("napi/{name}-"))
            .context("cannot find the veth link's NAPI kernel thread; run the benchmark outside any PID namespace")?;
        let mut cores = CpuSet::new();
        cores.set(core)?;
        sched_setaffinity(thread, &cores)?;
        // A veth queues only 256 frames, so this thread must not wait for another thread's time
        // slice to end.
        sys::set_realtime_priority(thread)
            .context("cannot raise the priority of the NAPI kernel thread")?;
        Ok(thread)
    }
}

fn route_members() -> Result<()> {
    let mut route = RouteMessage::default();
    route.header.address_family = AddressFamily::Inet;
    route.header.destination_prefix_length = MEMBERS_PREFIX_LEN;
    route.header.kind = RouteType::Unicast;
    route.attributes = vec![
        RouteAttribute::Destination(RouteAddress::Inet(MEMBERS)),
        RouteAttribute::Gateway(RouteAddress::Inet(BMSC)),
    ];
    Netlink::open()?.request(RouteNetlinkMessage::NewRoute(route), NLM_F_CREATE)?;
    // Trigger ARP now. Otherwise most of the first burst would be lost while waiting for the
    // router's ARP reply.
    UdpSocket::bind((RELAY, 0))?.send_to(&[], (BMSC, DISCARD_PORT))?;
    Ok(())
}

fn add_pair(name: &str, generator_name: &str, generator_namespace: &Namespace) -> Result<()> {
    let (mut request, mut peer) = (LinkMessage::default(), LinkMessage::default());
    peer.attributes = vec![
        LinkAttribute::IfName(generator_name.into()),
        LinkAttribute::NetNsFd(generator_namespace.descriptor()),
    ];
    let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer)));
    request.attributes = vec![
        LinkAttribute::IfName(name.into()),
        LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]),
    ];
    Netlink::open()?.request(RouteNetlinkMessage::NewLink(request), NLM_F_CREATE)?;
    Ok(())
}

/// Turns on threaded NAPI through sysfs. A sysfs mount shows only the interfaces of the network
/// namespace in which it was made, so this function mounts a new sysfs. Only the calling thread
/// sees the new mount.
fn enable_threaded_napi(name: &str) -> Result<()> {
    const NOTHING: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NOTHING, "/", NOTHING, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NOTHING)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NOTHING)?;
    Ok(fs::write(format!("/sys/class/net/{name}/threaded"), "1")?)
}

fn find_process(start_of_name: &str) -> Option<Pid> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        name.starts_with(start_of_name).then(|| Pid::from_raw(pid))
    })
}
