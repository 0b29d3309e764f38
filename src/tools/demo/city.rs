//! A made-up city for `mb2u demo --console`: groups that talk at random, an emergency, and a bearer
//! whose BM-SC fails for a while.

use super::floor_message;
use crate::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::config::Config;
use crate::tools::{LOOPBACK, Voice, random_key};
use crate::wire::floor;
use anyhow::Result;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fmt::Write;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::time::Instant;

const SERVICES: [(&str, &str); 4] =
    [("police", "unit"), ("fire", "engine"), ("ambulance", "medic"), ("rail", "driver")];
const DISTRICTS: [&str; 6] = ["harbour", "centre", "north", "airport", "south", "old-town"];
const GROUPS_PER_AREA: usize = 10;
/// The story repeats after this time.
const CYCLE: Nanos = 90 * SECOND;
/// When, in each cycle, the first area's BM-SC has its port closed.
const BEARER_FAULT: Range<Nanos> = 10 * SECOND..40 * SECOND;
/// When, in each cycle, [`EMERGENCY_GROUP`] has an emergency.
const EMERGENCY: Range<Nanos> = 2 * SECOND..70 * SECOND;
const EMERGENCY_GROUP: usize = 1;
/// In a large city, the groups talk less often, so that about this many talk at once.
const MAX_TALKERS: u64 = 150;

struct Burst {
    /// The socket of the group's server.
    socket: UdpSocket,
    ssrc: u32,
    next_frame: u64,
    ends_at: Nanos,
    floor_flags: u16,
}

#[derive(Default)]
struct Group {
    burst: Option<Burst>,
    floor_sequence: u16,
}

pub(crate) struct City {
    groups: Vec<Group>,
    /// The BM-SC's socket for each area. The first is closed during the fault.
    bmscs: Vec<Option<UdpSocket>>,
    /// Receives the members' unicast. Its port number is used on the other loopback addresses too.
    handsets: UdpSocket,
    port: u16,
    /// When each group next sends something.
    due: BinaryHeap<Reverse<(Nanos, usize)>>,
    voice: Voice,
    random: fastrand::Rng,
}

/// Binds a socket that is never read. The kernel discards what does not fit in its small buffer.
fn bind_sink(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(0)?;
    Ok(socket)
}

/// Returns the loopback address with this number in the network 127.`network`.0.0/16.
fn loopback(network: u8, number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, network, 0, 1).to_bits() + number as u32)
}

fn area_name(area: usize) -> String {
    let district = DISTRICTS[area % DISTRICTS.len()];
    match area / DISTRICTS.len() {
        0 => district.into(),
        number => format!("{district}-{number}"),
    }
}

fn call_name(group: usize) -> String {
    format!("{}-{}", SERVICES[group % SERVICES.len()].0, group / SERVICES.len() + 1)
}

impl City {
    pub const MAX_GROUPS: u32 = 20_000;

    pub fn new(groups: usize) -> Result<Self> {
        crate::sys::raise_open_file_limit()?;
        let handsets = bind_sink(LOOPBACK)?;
        let with_silence = false;
        let mut city = Self {
            groups: (0..groups).map(|_| Group::default()).collect(),
            bmscs: Vec::new(),
            port: handsets.local_addr()?.port(),
            handsets,
            due: BinaryHeap::new(),
            voice: Voice::synthetic(with_silence),
            random: fastrand::Rng::with_seed(1),
        };
        for area in 0..groups.div_ceil(GROUPS_PER_AREA) {
            city.bmscs.push(Some(bind_sink(city.bmsc_address(area))?));
        }
        for group in 0..groups {
            let first = if group == EMERGENCY_GROUP {
                EMERGENCY.start
            } else {
                city.random.u64(..city.longest_silence())
            };
            city.due.push(Reverse((first, group)));
        }
        Ok(city)
    }

    /// Returns the name of a call in the area whose BM-SC fails.
    pub fn call_with_fault() -> String {
        call_name(0)
    }

    fn bmsc_address(&self, area: usize) -> SocketAddr {
        (loopback(2, area), self.port).into()
    }

    fn sidecar_address(&self) -> SocketAddr {
        (loopback(3, 0), self.port).into()
    }

    fn longest_silence(&self) -> Nanos {
        (8 * self.groups.len() as u64 / MAX_TALKERS).max(24) * SECOND
    }

    /// Returns the sidecar's configuration.
    pub fn config(&self) -> Result<Config> {
        let mut text = String::new();
        for (mki, (service, _)) in (1..).zip(SERVICES) {
            text += &random_key(service, &[0, 0, 0, mki]).0;
        }
        let areas = self.bmscs.len();
        for area in 0..areas {
            let name = area_name(area);
            text += &crate::tools::bearer_table(&name, self.bmsc_address(area))
                .replace("000001", &format!("{:06x}", area + 1));
            writeln!(text, "area = \"{name}\"\ngbr_kbps = {}", [200, 256, 160][area % 3])?;
        }
        let handsets = self.handsets.local_addr()?;
        for group in 0..self.groups.len() {
            let name = call_name(group);
            let (service, role) = SERVICES[group % SERVICES.len()];
            let mut own_areas = vec![area_name(group % areas)];
            // A railway line crosses into the next area.
            if service == "rail" && areas > 1 {
                own_areas.push(area_name((group + 1) % areas));
            }
            let (listen, from) = (self.sidecar_address(), loopback(1, group));
            writeln!(
                text,
                "[calls.{name}]\ngroup = \"sip:{name}@city.example\"\nareas = {own_areas:?}"
            )?;
            writeln!(
                text,
                "listen = \"{listen}\"\nfrom = \"{from}\"\nmedia_key = \"{service}\"\npayload_kbps = 14"
            )?;
            for member in 0..3 + group % 7 {
                let area = &own_areas[member % own_areas.len()];
                writeln!(
                    text,
                    "members.{role}-{member} = {{ media = \"{handsets}\", listening = true, area = \"{area}\" }}"
                )?;
            }
        }
        Ok(Config::from_toml(&text)?)
    }

    /// Plays the city until `is_over` returns true.
    pub fn run(mut self, mut is_over: impl FnMut() -> bool) -> Result<()> {
        let started = Instant::now();
        while !is_over() {
            let now = nanos(started.elapsed());
            if BEARER_FAULT.contains(&(now % CYCLE)) {
                self.bmscs[0] = None;
            } else if self.bmscs[0].is_none() {
                self.bmscs[0] = Some(bind_sink(self.bmsc_address(0))?);
            }
            while let Some(&Reverse((due, group))) =
                self.due.peek().filter(|Reverse((due, _))| *due <= now)
            {
                self.due.pop();
                // After the process has been suspended, the city does not try to catch up.
                let next = self.advance(due.max(now.saturating_sub(SECOND)), group)?;
                self.due.push(Reverse((next, group)));
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        Ok(())
    }

    /// Sends a group's next packet, and returns when the one after that is due.
    fn advance(&mut self, now: Nanos, group: usize) -> io::Result<Nanos> {
        let sidecar = self.sidecar_address();
        let is_emergency = group == EMERGENCY_GROUP && EMERGENCY.contains(&(now % CYCLE));
        let longest_silence =
            if group == EMERGENCY_GROUP { 2 * SECOND } else { self.longest_silence() };
        let Group { burst: current, floor_sequence } = &mut self.groups[group];
        let Some(burst) = current else {
            let (_, role) = SERVICES[group % SERVICES.len()];
            let talker =
                format!("sip:{role}-{}@city.example", 10 * (group + 1) + self.random.usize(..10));
            let burst = current.insert(Burst {
                socket: UdpSocket::bind((loopback(1, group), 0))?,
                ssrc: self.random.u32(..),
                next_frame: 0,
                ends_at: now + self.random.u64(1500..7000) * MILLISECOND,
                floor_flags: if is_emergency { floor::EMERGENCY } else { 0 },
            });
            *floor_sequence = floor_sequence.wrapping_add(1);
            let taken =
                floor_message(*floor_sequence, Some((&talker, burst.ssrc)), burst.floor_flags);
            burst.socket.send_to(&taken, sidecar)?;
            return Ok(now + 100 * MILLISECOND);
        };
        if now >= burst.ends_at {
            *floor_sequence = floor_sequence.wrapping_add(1);
            burst
                .socket
                .send_to(&floor_message(*floor_sequence, None, burst.floor_flags), sidecar)?;
            *current = None;
            return Ok(now + self.random.u64(SECOND / 2..longest_silence));
        }
        let mut packet = Vec::new();
        self.voice.write(burst.next_frame, burst.ssrc, &mut packet);
        burst.socket.send_to(&packet, sidecar)?;
        burst.next_frame += 1;
        Ok(now + 20 * MILLISECOND)
    }
}
