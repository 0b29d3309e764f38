//! `mb2u demo`: two groups talk through the real sidecar over loopback, and two simulated handsets
//! listen.

mod city;
mod tunes;

pub(crate) use city::City;
pub(crate) use tunes::sample_capture;

use super::{LOOPBACK, Voice, bearer_table, random_key};
use crate::clock::{MILLISECOND, Nanos};
use crate::config::{Compression, Config};
use crate::listener::{AnnouncedSettings, GroupEvent, LateEntryDelays, Listener};
use crate::pipeline::Status;
use crate::runtime::{Percentiles, Sidecar, StateStore, latency_histogram};
use crate::srtp::Key;
use crate::sys::{self, ReceiveBatch};
use crate::wire::{app, floor, rtp};
use anyhow::Result;
use foldhash::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

const GROUPS: [&str; 2] = ["fire", "police"];
/// Each talk burst's group (as an index in `GROUPS`), talker, and start and end in milliseconds.
const BURSTS: [(usize, &str, Nanos, Nanos); 3] =
    [(0, "engine-7", 0, 1700), (1, "unit-12", 400, 2900), (0, "dispatch", 2000, 3400)];
/// How many times each floor message is sent. A real MCPTT server sends it once for each member.
const FLOOR_DUPLICATES: usize = 3;
/// When the late handset tunes in, counted from the start of the demo.
pub(crate) const LATE_JOIN: Nanos = 1050 * MILLISECOND;
/// How long to keep receiving after the last packet. It covers the demo's silence timer and the
/// repeated Unmap Group To Bearer messages.
const DRAIN_TIME: Nanos = 1000 * MILLISECOND;
/// The bearer's `late_entry_ms` and `join_ms`: the longest that a handset may have to wait, after
/// tuning in, until it can play speech.
pub(crate) const LATE_ENTRY: Nanos = 350 * MILLISECOND;

/// What one simulated handset received.
#[derive(Default)]
pub(crate) struct Handset {
    pub timeline: Vec<(Nanos, GroupEvent)>,
    /// Played packets that are identical to a packet that was sent.
    pub identical: usize,
    /// Played packets that match no sent packet, or that were played twice.
    pub different: usize,
    /// Packets that the handset should have been able to play, but did not.
    pub missing: usize,
    pub late_entry_delays: LateEntryDelays,
}

pub(crate) struct Outcome {
    /// The number of speech packets that were sent.
    pub sent: usize,
    /// The handset that listens from the start.
    pub early: Handset,
    /// The handset that tunes in at [`LATE_JOIN`].
    pub late: Handset,
    pub status: Status,
    pub latency_us: Percentiles,
}

/// The packets to send, each with its send time and the index of its group.
type Script = Vec<(Nanos, usize, Vec<u8>)>;

/// Returns a Floor Taken for a talker's user ID and SSRC, or a Floor Idle if there is no talker.
/// `flags` are those of the Floor Indicator.
fn floor_message(sequence: u16, talker: Option<(&str, u32)>, flags: u16) -> Vec<u8> {
    let [sequence, indicator] = [sequence, flags].map(u16::to_be_bytes);
    let talker_ssrc = talker.map(|(_, ssrc)| [&ssrc.to_be_bytes()[..], &[0, 0]].concat());
    let fields = [
        talker.map(|(user, _)| (floor::FIELD_GRANTED_PARTY, user.as_bytes())),
        Some((floor::FIELD_SEQUENCE, &sequence[..])),
        talker_ssrc.as_deref().map(|ssrc| (floor::FIELD_TALKER_SSRC, ssrc)),
        (flags != 0).then_some((floor::FIELD_INDICATOR, &indicator[..])),
    ];
    let subtype = if talker.is_some() { floor::TAKEN } else { floor::IDLE };
    let server_ssrc = 1;
    let mut message = Vec::new();
    app::write(
        floor::NAME,
        subtype,
        server_ssrc,
        &Vec::from_iter(fields.into_iter().flatten()),
        &mut message,
    );
    message
}

/// Returns the Floor Taken that starts a talk burst, and the Floor Idle that ends it.
fn floor_messages(burst: u16, talker: &str, ssrc: u32) -> [Vec<u8>; 2] {
    let user = format!("sip:{talker}@example.org");
    let no_flags = 0;
    [
        floor_message(2 * burst, Some((&user, ssrc)), no_flags),
        floor_message(2 * burst + 1, None, no_flags),
    ]
}

fn script() -> Script {
    let with_silence = true;
    let voice = Voice::synthetic(with_silence);
    let mut script = Script::new();
    for (number, (group, talker, start_ms, end_ms)) in (1_u16..).zip(BURSTS) {
        let (start, end) = (start_ms * MILLISECOND, end_ms * MILLISECOND);
        let ssrc = crate::wire::fnv1a(talker.as_bytes());
        let [taken, idle] = floor_messages(number, talker, ssrc);
        for (at, message) in [(start, taken), (end, idle)] {
            script.extend(std::iter::repeat_n((at, group, message), FLOOR_DUPLICATES));
        }
        // Each burst starts at a different place in the speech loop.
        let first = 100 * u64::from(number);
        let due = |frame| start + 20 * MILLISECOND + voice.time_of(frame) - voice.time_of(first);
        for frame in (first..).take_while(|&frame| due(frame) < end) {
            let mut packet = Vec::new();
            voice.write(frame, ssrc, &mut packet);
            script.push((due(frame), group, packet));
        }
    }
    script.sort_by_key(|&(due, ..)| due);
    script
}

/// Returns the sidecar's configuration, and the keys that the handsets need.
fn configure(
    bmsc: SocketAddr,
    listen: SocketAddr,
    servers: &[UdpSocket],
) -> Result<(Config, Arc<[Key]>)> {
    let mut text =
        format!("[timers]\nsilence_ms = 600\nunmap_repeat_ms = 50\n{}", bearer_table("demo", bmsc));
    text += &format!("late_entry_ms = {0}\njoin_ms = {0}\n", LATE_ENTRY / MILLISECOND);
    text += "multiplex = \"all\"\ncontrol_key = \"control\"\n";
    for (group, server) in GROUPS.iter().zip(servers) {
        let from = server.local_addr()?;
        text += &format!(
            "[calls.{group}]\ngroup = \"sip:{group}@example.org\"\nlisten = \"{listen}\"\nfrom = \"{from}\"\n"
        );
        text += &format!("media_key = \"{group}\"\nfloor_key_out = \"floor\"\n");
    }
    let mut keys = Vec::new();
    for (name, mki_len) in [("fire", 8), ("police", 8), ("floor", 4), ("control", 4)] {
        let mki = vec![keys.len() as u8; mki_len];
        let (table, key) = random_key(name, &mki);
        text += &table;
        keys.push(key);
    }
    Ok((Config::from_toml(&text)?, keys.into()))
}

pub(crate) fn run() -> Result<Outcome> {
    let (bmsc, _) = sys::bind_receiver(LOOPBACK)?;
    let servers = [UdpSocket::bind(LOOPBACK)?, UdpSocket::bind(LOOPBACK)?];
    // The BM-SC's socket reserves its port number on the other loopback addresses too, so the
    // sidecar can listen on it.
    let listen = SocketAddr::from(([127, 0, 0, 2], bmsc.local_addr()?.port()));
    let state = tempfile::tempdir()?;
    let (mut config, keys) = configure(bmsc.local_addr()?, listen, &servers)?;
    config.runtime.state_dir = Some(state.path().join("state"));
    config.runtime.workers = Some(1);
    let state_store = StateStore::open(&config)?;
    let sidecar = Sidecar::start(config, &state_store)?;
    let mut batch = ReceiveBatch::default();
    let mut on_air = Vec::new();
    let mut sent_at = HashMap::default();
    let start = sys::unix_time();
    let mut receive_until = |until: Nanos| -> Result<()> {
        std::thread::sleep(Duration::from_nanos((start + until).saturating_sub(sys::unix_time())));
        while batch.receive(&bmsc, ReceiveBatch::CAPACITY)? > 0 {
            on_air.extend(
                batch
                    .iter()
                    .map(|datagram| (datagram.at.saturating_sub(start), datagram.bytes.to_vec())),
            );
        }
        Ok(())
    };
    let mut last_sent_at = 0;
    for (due, group, packet) in script() {
        receive_until(due)?;
        last_sent_at = sys::unix_time().saturating_sub(start);
        servers[group].send_to(&packet, listen)?;
        if !rtp::is_rtcp(&packet) {
            sent_at.insert(packet, last_sent_at);
        }
    }
    receive_until(last_sent_at + DRAIN_TIME)?;
    let status = sidecar.handle.status()?.pipeline;
    sidecar.stop()?;
    let (early, latency_us) = simulate_handset(&on_air, &sent_at, &keys, None)?;
    let (late, _) = simulate_handset(&on_air, &sent_at, &keys, Some(LATE_JOIN))?;
    Ok(Outcome { sent: sent_at.len(), early, late, status, latency_us })
}

/// Simulates a handset that receives the bearer from the start, or from `joins_at`. `on_air` holds
/// the bearer's datagrams with their arrival times, and `sent_at` the send time of each speech
/// packet. Returns what the handset received, and the latency of the played speech in microseconds.
fn simulate_handset(
    on_air: &[(Nanos, Vec<u8>)],
    sent_at: &HashMap<Vec<u8>, Nanos>,
    keys: &Arc<[Key]>,
    joins_at: Option<Nanos>,
) -> Result<(Handset, Percentiles)> {
    let announced = AnnouncedSettings {
        max_cid: 15,
        compression: Some(Compression::Rohc),
        general_purpose: None,
        multiplexed: true,
    };
    let mut listener = Listener::new(announced, keys.clone())?;
    // This second listener receives everything, so it can name the group of a packet that the
    // handset cannot play.
    let mut reference_listener = Listener::new(announced, keys.clone())?;
    let mut handset = Handset::default();
    let mut not_played = sent_at.clone();
    let mut latency = latency_histogram();
    let joined = joins_at.unwrap_or(0);
    for (at, payload) in on_air {
        let talking_group = reference_listener.receive_and_identify_group(payload);
        let Some(since_joining) = at.checked_sub(joined) else { continue };
        let reception = listener.receive(payload).ok();
        if let Some(reception) = &reception {
            handset.timeline.extend(reception.events.iter().map(|event| (*at, event.clone())));
        }
        let played = reception.filter(|reception| reception.group.is_some());
        if let Some(group) = &talking_group {
            handset.late_entry_delays.record(since_joining, group, played.is_some());
        }
        let Some(speech) = played.and_then(|reception| reception.datagram) else { continue };
        let send_time = not_played.remove(speech.payload);
        match send_time {
            Some(sent) => {
                handset.identical += 1;
                latency.saturating_record(at.saturating_sub(sent) / 1000);
            }
            None => handset.different += 1,
        }
    }
    handset.missing = not_played
        .values()
        .filter(|&&sent| joins_at.is_none_or(|join| sent >= join + LATE_ENTRY))
        .count();
    Ok((handset, Percentiles::of(&latency)))
}
