//! A simulation of one bearer in virtual time, with a store whose writes are delayed and handsets
//! that are never switched off.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::config::{Catalog, Config};
use crate::pipeline::{Arrival, Feedback, Output, Plan, Planner, Recovery, Shard, Snapshot};
use crate::srtp::Ledgers;
use crate::subchannel::{LogEntry, LogPosition, Order, Saved, State};
use crate::wire::app::App;
use crate::wire::ip::Datagram;
use crate::wire::rtp::Rtp;
use crate::wire::subchannel::{Message, MessageType, Subchannel};
use std::collections::BTreeMap;
use std::net::SocketAddr;

pub const TICK: Nanos = 20 * MILLISECOND;
const DAY: Nanos = 86_400 * SECOND;
const FIRST_PORT: u16 = 5000;
/// The limit with which [`Shard::handle_timeout`] admits waiting conversations, but handles no
/// timers.
const NO_TIMERS: usize = 0;

/// Builds a configuration in which call `n` has group ID `n`, and its talker has SSRC `n`. The last
/// group has a higher priority than the others. `bearer` is extra TOML for the bearer's table.
pub fn config(bearer: &str, groups: usize) -> Config {
    let mut text = format!(
        "timers.silence_ms = 400\n[bearers.b]\ntmgi = '000001'\nbmsc = '127.0.0.1:6000'\n\
         source = '192.0.2.4'\ngeneral_purpose = '239.10.0.1:40000'\ngeneral_purpose_ssrc = 1\n\
         subchannel_address = '239.10.0.2'\ncompression = 'none'\n{bearer}\n"
    );
    for n in 0..groups {
        let port = usize::from(FIRST_PORT) + n;
        let priority = u8::from(n + 1 == groups);
        text += &format!(
            "[calls.{n}]\ngroup = '{n}'\nlisten = '127.0.0.1:{port}'\npayload_kbps = 14\npriority = {priority}\n"
        );
    }
    Config::from_toml(&text).unwrap()
}

/// The kind of a packet on the bearer, with its group's ID.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sent {
    Map(usize),
    Unmap(usize),
    Media(usize),
}

/// A packet that reached the handsets.
pub struct Transmission {
    pub at: Nanos,
    pub sent: Sent,
    pub octets: usize,
}

#[derive(Default)]
struct Store {
    stored: BTreeMap<String, String>,
    /// The pending changes. `None` deletes a key.
    unwritten: BTreeMap<String, Option<String>>,
    position: LogPosition,
    stored_position: LogPosition,
}

impl Store {
    fn append(&mut self, entries: Vec<LogEntry>) -> Option<LogPosition> {
        self.unwritten.extend(entries);
        self.position += 1;
        Some(self.position)
    }

    /// Stores up to `limit` pending changes in key order, as happens when a large batch is written
    /// to etcd.
    fn write(&mut self, limit: usize) {
        for _ in 0..limit {
            let Some((key, value)) = self.unwritten.pop_first() else { break };
            match value {
                Some(value) => self.stored.insert(key, value),
                None => self.stored.remove(&key),
            };
        }
        if self.unwritten.is_empty() {
            self.stored_position = self.position;
        }
    }
}

pub struct Network {
    config: Config,
    planner: Planner,
    recovery: Recovery,
    shard: Shard,
    out: Output,
    store: Store,
    quarantine_until: Nanos,
    pub now: Nanos,
    pub is_store_down: bool,
    /// While the link is down, nothing reaches the handsets.
    pub is_link_down: bool,
    /// The subchannel that each group's handset is tuned to.
    handsets: BTreeMap<usize, Subchannel>,
    pub transmitted: Vec<Transmission>,
    /// How many speech packets have reached their own group's handset.
    pub speech_received: usize,
}

impl Network {
    pub fn new(config: Config) -> Self {
        let mut network = Self {
            config,
            planner: Planner::new(1, Ledgers::in_memory(), 0),
            recovery: Recovery::default(),
            shard: Shard::new(0, 1, 0),
            out: Output::default(),
            store: Store::default(),
            quarantine_until: 0,
            now: SECOND,
            is_store_down: false,
            is_link_down: false,
            handsets: BTreeMap::new(),
            transmitted: Vec::new(),
            speech_received: 0,
        };
        network.restart();
        network
    }

    /// Replaces the planner and the shard, and returns the plan that applies the configuration.
    fn new_process(&mut self) -> Plan {
        self.planner = Planner::new(1, Ledgers::in_memory(), 0);
        self.shard = Shard::new(0, 1, 0);
        let has_run_before = true;
        self.shard.enable_recovery(self.quarantine_until, has_run_before);
        let changes = Catalog::default().changes_to(&self.config.catalog);
        let keys = self.planner.prepare_keys(&changes).unwrap();
        self.planner.plan(Some(self.config.timers), &changes, keys)
    }

    fn execute(&mut self, plan: Plan) {
        for command in plan.0.into_iter().flatten() {
            self.shard.apply(self.now, command, &mut self.out);
        }
        self.shard.handle_timeout(self.now, NO_TIMERS, &mut self.out);
        self.flush();
    }

    /// Restarts the sidecar as if its process had been killed, which loses nothing from the
    /// conversation log.
    pub fn restart(&mut self) {
        self.store.write(usize::MAX);
        let mut plan = self.new_process();
        let saved = self.store.stored.values().filter_map(|value| Saved::parse(value));
        let is_quarantined = self.now < self.quarantine_until;
        self.recovery = Recovery::new(saved.collect(), is_quarantined);
        let removals = self.recovery.add_commands(&self.planner, &mut plan);
        self.store.append(removals);
        self.execute(plan);
        if self.quarantine_until > 0 {
            self.store.write(usize::MAX);
            self.shard.on_log_stored(self.store.stored_position);
        }
    }

    /// Simulates a host crash, in which only the first `changes_stored` pending changes reach the
    /// store.
    pub fn crash_host(&mut self, changes_stored: usize) {
        self.store.write(changes_stored);
        let amended = self.store.stored.values().filter_map(|value| Saved::after_crash(value));
        self.store.unwritten = amended.collect();
        self.quarantine_until = self.now + DAY;
        self.restart();
    }

    /// Removes the subchannel reservations from the store, to imitate version 0.1.0, which does not
    /// write them.
    pub fn forget_reservation(&mut self) {
        self.store.write(usize::MAX);
        self.store.stored.retain(|key, _| !key.contains("reservation"));
    }

    /// Simulates a take-over. `edit` may change the snapshot's JSON before the new process reads
    /// the snapshot.
    pub fn take_over(&mut self, edit: impl FnOnce(&mut serde_json::Value)) {
        let mut json = serde_json::to_value(self.shard.snapshot()).unwrap();
        edit(&mut json);
        let snapshot: Snapshot = serde_json::from_value(json).unwrap();
        let Plan(commands) = self.new_process();
        for command in commands.into_iter().flatten() {
            self.shard.apply(self.now, command, &mut self.out);
        }
        self.shard.handle_timeout(self.now, NO_TIMERS, &mut self.out);
        self.shard.restore(self.now, &snapshot, &mut self.out);
        self.flush();
    }

    pub fn reconfigure(&mut self, config: Config) {
        let changes = self.config.catalog.changes_to(&config.catalog);
        let keys = self.planner.prepare_keys(&changes).unwrap();
        let mut plan = self.planner.plan(None, &changes, keys);
        let removals = self.recovery.add_commands(&self.planner, &mut plan);
        self.store.append(removals);
        self.config = config;
        self.execute(plan);
    }

    pub fn apply_order(&mut self, group: usize, order: Order) {
        self.execute(self.planner.plan_order(&group.to_string(), order).unwrap());
    }

    /// Notifies the sidecar of whether the link is down.
    pub fn notify_link_state(&mut self) {
        let feedback = match self.is_link_down {
            true => Feedback::Unreachable(0, "refused"),
            false => Feedback::Reachable(0),
        };
        self.shard.apply_feedback(self.now, feedback, &mut self.out);
        self.shard.handle_timeout(self.now, NO_TIMERS, &mut self.out);
        self.flush();
    }

    pub fn state_of(&self, group: usize) -> State {
        let parts = self.planner.placed.parts_of(&group.to_string(), 0).unwrap();
        self.shard.call_status(self.now, &parts).conversations[0].state
    }

    /// Sends one of the group's speech packets to the sidecar.
    pub fn send_speech(&mut self, group: usize) {
        let frame = (self.now / TICK) as u32;
        let mut packet = [0x80; 45];
        let payload_type = 96;
        packet[1] = payload_type;
        let timestamp = frame * 320;
        let ssrc = group as u32;
        crate::wire::rtp::renumber(&mut packet, frame as u16, timestamp, ssrc);
        let local = SocketAddr::from(([127, 0, 0, 1], FIRST_PORT + group as u16));
        let port = self.planner.port(local).unwrap().slot;
        let arrival =
            Arrival { port, from: local, to: None, bytes: &packet, truncated: false, at: 0 };
        let _ = self.shard.receive(self.now, &arrival, &mut self.out);
        self.flush();
    }

    /// Advances the time by one packet interval. The store is written every 100 ms.
    pub fn tick(&mut self) {
        self.now += TICK;
        if self.now.is_multiple_of(5 * TICK) && !self.is_store_down {
            self.store.write(usize::MAX);
        }
        if self.now.is_multiple_of(SECOND) {
            self.shard.expire_recovery_records(self.now);
        }
        self.shard.on_log_stored(self.store.stored_position);
        self.shard.handle_timeout(self.now, usize::MAX, &mut self.out);
        self.flush();
    }

    pub fn wait(&mut self, time: Nanos) {
        for _ in 0..time / TICK {
            self.tick();
        }
    }

    /// Passes the shard's log entries to the store, and the shard's datagrams to the handsets.
    fn flush(&mut self) {
        self.shard.write_log(|entries| self.store.append(entries));
        self.shard.events().clear();
        let out = std::mem::take(&mut self.out);
        for transmit in out.iter() {
            if !self.is_link_down {
                let sent = self.deliver(Datagram::parse(transmit.payload).unwrap());
                if let Some(sent) = sent {
                    let octets = transmit.payload.len();
                    self.transmitted.push(Transmission { at: self.now, sent, octets });
                }
            }
        }
    }

    /// Passes a datagram to the handsets, and panics if one of them receives another group's
    /// speech. Returns what the datagram was, or `None` for Application Paging.
    fn deliver(&mut self, Datagram { destination, payload, .. }: Datagram) -> Option<Sent> {
        let port = destination.port();
        if let Some(rtp) = Rtp::parse(payload) {
            let talking_group = rtp.ssrc() as usize;
            // On a shared media port, a handset identifies its subchannel by the floor control SSRC
            // (TS 24.380 clause 4.1.3.2).
            let parts = self.planner.placed.parts_of(&talking_group.to_string(), 0).unwrap();
            let floor_ssrc = self.shard.call_status(self.now, &parts).conversations[0].floor_ssrc;
            let is_shared =
                self.config.catalog.bearer("b").unwrap().multiplex == crate::config::Multiplex::All;
            for (&group, tuned) in &self.handsets {
                if tuned.media_port == port && (!is_shared || tuned.floor_ssrc == floor_ssrc) {
                    assert_eq!(
                        group, talking_group,
                        "a handset received another group's speech on port {port}"
                    );
                    self.speech_received += 1;
                }
            }
            return Some(Sent::Media(talking_group));
        }
        let message = Message::parse(App::parse(payload).unwrap()).unwrap();
        let group = str::from_utf8(message.group).unwrap().parse().unwrap();
        match message.kind {
            MessageType::Map => {
                let (_, subchannel) = message.tmgi_and_subchannel.unwrap();
                self.handsets.insert(group, subchannel);
                Some(Sent::Map(group))
            }
            MessageType::Unmap => {
                if self.handsets.get(&group).is_some_and(|tuned| tuned.floor_port == port) {
                    self.handsets.remove(&group);
                }
                Some(Sent::Unmap(group))
            }
            MessageType::Paging => None,
        }
    }
}
