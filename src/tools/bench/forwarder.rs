//! The baseline: one `recvfrom` and one `sendto` for each packet, and no work.

use crate::sys;
use anyhow::{Context, Result};
use foldhash::HashMap;
use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

/// Speaks the protocol of [`super::Relay::Peer`], and runs until it is killed.
pub(crate) fn forward(address: IpAddr) -> Result<()> {
    let plan = io::read_to_string(io::stdin())?;
    let mut lines = plan.lines();
    core_affinity::set_for_current(core_affinity::CoreId {
        id: lines.next().context("no core given")?.parse()?,
    });
    let route = |line: &str| {
        let (from, to) = line.split_once(' ')?;
        Some((from.parse().ok()?, to.parse().ok()?))
    };
    let routes: HashMap<SocketAddr, SocketAddr> =
        lines.map(route).collect::<Option<_>>().context("a call is not `FROM TO`")?;
    let socket = sys::bind_plain_receiver((address, 0).into())?.0;
    socket.set_nonblocking(false)?;
    write!(
        io::stdout(),
        "{}\n{}",
        std::process::id(),
        format!("{}\n", socket.local_addr()?).repeat(routes.len())
    )?;
    let mut buffer = [0; 2048];
    loop {
        let (len, from) = socket.recv_from(&mut buffer)?;
        if let Some(to) = routes.get(&from) {
            socket.send_to(&buffer[..len], to)?;
        }
    }
}
