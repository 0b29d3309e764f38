//! The veth link. The relay's end receives in a kernel thread on the relay's core, as a card's
//! interrupts would, and that thread's CPU can be counted.

use super::namespace::Namespace;
use crate::runtime::frame::Mac;
use crate::sys::{self, Netlink, Offload};
use anyhow::{Context, Result, ensure};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage, LinkXdp,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::unistd::Pid;
use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// From the block that RFC 2544 keeps for benchmarks.
pub(super) const RELAY: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const BMSC: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 2);
const FAR_NAME: &str = "far";

pub(in crate::tools::bench) struct End {
    pub namespace: Namespace,
    pub name: String,
    pub index: u32,
    pub mac: Mac,
}

pub(in crate::tools::bench) struct Link {
    /// The relay's.
    pub near: End,
    pub far: End,
    pub kernel_thread: Pid,
}

impl Link {
    pub fn new(relay_core: usize) -> Result<Self> {
        // The kernel thread is found by this name, and has room for seven letters of it.
        let name = format!("m{:06x}", std::process::id());
        let (near, far) = (Namespace::new()?, Namespace::new()?);
        near.run(|| add_pair(&name, &far)).context("cannot make a veth pair")?;
        // Only with these two settings does a veth queue what it receives, and poll for it.
        let far = End::bring_up(far, FAR_NAME, BMSC, (Offload::TcpSegmentation, false))?;
        let near = End::bring_up(near, &name, RELAY, (Offload::GenericReceive, true))?;
        near.namespace.run(|| poll_in_a_thread(&name)).context("cannot turn threaded NAPI on")?;
        let kernel_thread = find_process(&format!("napi/{name}-"))
            .context("the link's kernel thread cannot be seen; run outside any PID namespace")?;
        let mut core = CpuSet::new();
        core.set(relay_core)?;
        sched_setaffinity(kernel_thread, &core)?;
        // A veth holds only 256 frames, so the thread must not wait for the relay's turn to end.
        sys::run_ahead_of_others(kernel_thread).context("cannot raise a thread's priority")?;
        Ok(Self { near, far, kernel_thread })
    }

    /// The sidecar attaches just after it has started, and carries on without if it cannot.
    pub fn await_xdp(&self) -> Result<()> {
        let is_a_program = |it: &LinkXdp| matches!(it, LinkXdp::ProgId(_));
        let has_program = |it: &LinkAttribute| matches!(it, LinkAttribute::Xdp(it) if it.iter().any(is_a_program));
        let (mut netlink, start) =
            (self.near.namespace.run(|| Ok(Netlink::open()?))?, Instant::now());
        while !netlink.link(&self.near.name)?.attributes.iter().any(has_program) {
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
        (offload, is_on): (Offload, bool),
    ) -> Result<Self> {
        let (index, mac) = namespace.run(|| {
            let mut netlink = Netlink::open()?;
            let link = netlink.link(name)?;
            let mut request = AddressMessage::default();
            (request.header.family, request.header.prefix_len) = (AddressFamily::Inet, 24);
            request.header.index = link.header.index;
            request.attributes.push(AddressAttribute::Local(address.into()));
            netlink.ask(RouteNetlinkMessage::NewAddress(request), NLM_F_CREATE)?;
            let mut request = LinkMessage::default();
            request.header.index = link.header.index;
            (request.header.flags, request.header.change_mask) = (LinkFlags::Up, LinkFlags::Up);
            netlink.ask(RouteNetlinkMessage::SetLink(request), 0)?;
            sys::set_offload(name, offload, is_on)?;
            Ok((link.header.index, sys::mac_of(&link).context("the link has no address")?))
        })?;
        Ok(Self { namespace, name: name.into(), index, mac })
    }
}

fn add_pair(name: &str, far: &Namespace) -> Result<()> {
    let (mut request, mut peer) = (LinkMessage::default(), LinkMessage::default());
    peer.attributes =
        vec![LinkAttribute::IfName(FAR_NAME.into()), LinkAttribute::NetNsFd(far.descriptor())];
    let peer = LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer)));
    request.attributes = vec![
        LinkAttribute::IfName(name.into()),
        LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Veth), peer]),
    ];
    Netlink::open()?.ask(RouteNetlinkMessage::NewLink(request), NLM_F_CREATE)?;
    Ok(())
}

/// A sysfs shows the interfaces of whoever mounted it. No other thread sees this one.
fn poll_in_a_thread(name: &str) -> Result<()> {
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
