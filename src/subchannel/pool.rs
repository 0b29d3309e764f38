//! One bearer's stock of subchannels, CIDs and bandwidth.

use super::lanes::{Lanes, Vacated};
use super::rate::{self, Demand};
use super::{Lack, Rank};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{BearerConfig, Compression, Multiplex, Name, Timers};
use crate::wire::subchannel::Subchannel;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

/// Conversations on one shared port, which only their floor SSRCs limit.
const MULTIPLEXED_LANES: u32 = 1 << 16;

/// What one conversation holds on a bearer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Grant {
    pub bearer: Slot,
    /// Its number on the bearer, from which its ports and its floor SSRC follow.
    pub lane: u32,
    pub subchannel: Subchannel,
    pub floor_ssrc: u32,
    pub bits_per_second: u64,
    /// Whether it was admitted at the compressed rate, and so is owed a CID.
    pub with_cid: bool,
}

impl Grant {
    pub fn media(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.media_port)
    }

    pub fn floor(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.floor_port)
    }

    pub fn vacated_by(&self, group: &Name) -> Vacated {
        Vacated { lane: self.lane, group: group.clone(), subchannel: self.subchannel }
    }
}

/// What some conversations would give back by leaving.
#[derive(Clone, Copy, Default)]
pub(super) struct Freed {
    lanes: usize,
    cids: u16,
    bits_per_second: u64,
}

impl FromIterator<Grant> for Freed {
    fn from_iter<T: IntoIterator<Item = Grant>>(grants: T) -> Self {
        grants.into_iter().fold(Self::default(), |sum, grant| Self {
            lanes: sum.lanes + 1,
            cids: sum.cids + u16::from(grant.with_cid),
            bits_per_second: sum.bits_per_second + grant.bits_per_second,
        })
    }
}

impl std::ops::Sub for Freed {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        Self {
            lanes: self.lanes - part.lanes,
            cids: self.cids - part.cids,
            bits_per_second: self.bits_per_second - part.bits_per_second,
        }
    }
}

/// Whether handsets can stay where they are when a bearer changes from `old` to `new`.
pub(crate) fn keeps_conversations(old: &BearerConfig, new: &BearerConfig) -> bool {
    let tuned = BearerConfig {
        bmsc: new.bmsc.clone(),
        control_key: new.control_key.clone(),
        gbr_kbps: new.gbr_kbps,
        qci: new.qci,
        mtu: new.mtu,
        dscp: new.dscp,
        outer_source: new.outer_source,
        late_entry_ms: new.late_entry_ms,
        bundle_maps: new.bundle_maps,
        join_ms: new.join_ms,
        loss_burst: new.loss_burst,
        udp_checksum: new.udp_checksum,
        ..old.clone()
    };
    tuned == *new
}

pub(super) fn lanes(config: &BearerConfig) -> u32 {
    let ports = u32::from(config.subchannel_ports.last - config.subchannel_ports.first) + 1;
    match config.multiplex {
        Multiplex::All => MULTIPLEXED_LANES,
        _ if config.rtcp_mux => ports,
        Multiplex::Floor => ports.div_ceil(2),
        Multiplex::None => ports / 2,
    }
}

/// The media port and the floor port of a lane.
pub(super) fn ports(config: &BearerConfig, lane: u32) -> (u16, u16) {
    let (first, lane) = (config.subchannel_ports.first, lane as u16);
    match (config.multiplex, config.rtcp_mux) {
        (Multiplex::All, true) => (first, first),
        (Multiplex::All, false) => (first, first + 1),
        (_, true) => (first + lane, first + lane),
        (Multiplex::Floor, false) => (first + 2 * lane, first + 1),
        (Multiplex::None, false) => (first + 2 * lane, first + 2 * lane + 1),
    }
}

pub(super) struct Stock {
    pub config: Arc<BearerConfig>,
    /// What the control key adds to each Map.
    pub control_overhead: usize,
    pub area: Slot,
    pub conversations: BTreeSet<(Rank, Slot)>,
    /// When the next bundle of Maps is due, at the pace of T16 and at that of speech.
    pub next_bundle: [Nanos; 2],
    pub admitted_bits_per_second: u64,
    pub lanes: Lanes,
    pub is_reachable: bool,
    /// Whether every handset has been told to leave what it may have held unrecorded.
    pub is_cleared: bool,
    cids_promised: u16,
}

impl Stock {
    pub fn new(config: Arc<BearerConfig>, control_overhead: usize, area: Slot) -> Self {
        Self {
            lanes: Lanes::new(lanes(&config)),
            is_reachable: true,
            is_cleared: false,
            config,
            control_overhead,
            area,
            conversations: BTreeSet::new(),
            next_bundle: [0; 2],
            admitted_bits_per_second: 0,
            cids_promised: 0,
        }
    }

    /// Its conversations, lowest rank first.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.conversations.iter().map(|&(_, slot)| slot)
    }

    pub fn has_cid(&self, freed: Freed) -> bool {
        self.config.compression == Compression::Rohc
            && self.cids_promised - freed.cids < self.config.max_cid
    }

    pub fn price(&self, timers: &Timers, demand: &Demand, with_cid: bool) -> u64 {
        rate::bits_per_second(&self.config, self.control_overhead, timers, demand, with_cid)
    }

    pub fn fits(&self, bits_per_second: u64, freed: Freed) -> bool {
        let total = self.admitted_bits_per_second - freed.bits_per_second + bits_per_second;
        self.config.gbr_kbps.is_none_or(|kbps| total <= u64::from(kbps) * 1000)
    }

    fn qci_place(&self, demand: &Demand) -> Option<usize> {
        demand
            .qci
            .iter()
            .position(|&qci| qci == self.config.qci)
            .or(demand.qci.is_empty().then_some(0))
    }

    /// How well the bearer would suit, lowest best: by reach, QCI, compression and then load.
    pub fn suitability(
        &self,
        timers: &Timers,
        demand: &Demand,
        freed: Freed,
    ) -> Result<(bool, usize, bool, u64), Lack> {
        let (qci, has_cid) =
            (self.qci_place(demand).ok_or(Lack::SuitableQci)?, self.has_cid(freed));
        if self.lanes.free() + freed.lanes == 0 {
            Err(Lack::Port)
        } else if self.fits(self.price(timers, demand, has_cid), freed) {
            Ok((!self.is_reachable, qci, !has_cid, self.admitted_bits_per_second))
        } else {
            Err(Lack::Bandwidth)
        }
    }

    /// Takes what [`Self::suitability`] found room for, with a lane that the caller has taken.
    pub fn grant(
        &mut self,
        bearer: Slot,
        conversation: (Rank, Slot),
        lane: u32,
        timers: &Timers,
        demand: &Demand,
    ) -> Grant {
        let with_cid = self.has_cid(Freed::default());
        let bits_per_second = self.price(timers, demand, with_cid);
        self.cids_promised += u16::from(with_cid);
        self.admitted_bits_per_second += bits_per_second;
        self.conversations.insert(conversation);
        let (subchannel, floor_ssrc) = (self.subchannel(lane), self.floor_ssrc(lane));
        Grant { bearer, lane, subchannel, floor_ssrc, bits_per_second, with_cid }
    }

    pub fn subchannel(&self, lane: u32) -> Subchannel {
        let (config, (media_port, floor_port)) = (&self.config, ports(&self.config, lane));
        Subchannel {
            audio_m_line: config.audio_m_line,
            floor_m_line: if config.rtcp_mux { 0 } else { config.floor_m_line },
            floor_port,
            floor_ssrc: config.floor_ssrc_field.then(|| self.floor_ssrc(lane)),
            media_port,
            address: config.subchannel_address,
        }
    }

    /// Distinct on the bearer and from its general purpose SSRC, and unlikely to be another
    /// bearer's, as RFC 3550 asks of SSRCs. If the Map cannot name it, handsets expect the Map's own.
    fn floor_ssrc(&self, lane: u32) -> u32 {
        if !self.config.floor_ssrc_field {
            return self.config.general_purpose_ssrc;
        }
        let spread = crate::wire::scatter(&self.config.tmgi.0) % (u32::MAX - MULTIPLEXED_LANES);
        self.config.general_purpose_ssrc.wrapping_add(1 + spread + lane)
    }

    /// Charges a grant at today's price, and tells whether the bearer still suits it.
    pub fn reprice(&mut self, grant: &mut Grant, timers: &Timers, demand: &Demand) -> bool {
        self.admitted_bits_per_second -= grant.bits_per_second;
        grant.bits_per_second = self.price(timers, demand, grant.with_cid);
        self.admitted_bits_per_second += grant.bits_per_second;
        self.qci_place(demand).is_some()
    }

    pub fn release(&mut self, conversation: (Rank, Slot), group: &Name, grant: &Grant) {
        self.lanes.give_back(grant.lane, group, !self.is_reachable);
        self.cids_promised -= u16::from(grant.with_cid);
        self.admitted_bits_per_second -= grant.bits_per_second;
        self.conversations.remove(&conversation);
    }
}
