//! What one bearer has to give out: subchannels, CIDs and bandwidth.

use super::cleanup::Cleanup;
use super::layout::{Layout, MULTIPLEXED_SUBCHANNELS};
use super::number_set::set_of;
use super::numbers::{SubchannelNumbers, VacatedSubchannel};
use super::rate::{self, Demand};
use super::reservation::Reservation;
use super::saved::{SavedReservation, initial_reservation};
use super::{MissingResource, Rank};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{BearerConfig, Compression, Name, Timers};
use crate::wire::subchannel::Subchannel;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

/// What one conversation holds on a bearer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mapping {
    pub bearer: Slot,
    /// Its number on the bearer, from which its ports and its floor SSRC follow.
    pub number: u32,
    pub subchannel: Subchannel,
    pub floor_ssrc: u32,
    pub bits_per_second: u64,
    /// Whether it was admitted at the compressed rate, and so is owed a CID.
    pub with_cid: bool,
}

impl Mapping {
    pub fn media(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.media_port)
    }

    pub fn floor(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.floor_port)
    }

    pub fn vacated_by(&self, group: &Name) -> VacatedSubchannel {
        VacatedSubchannel { number: self.number, group: group.clone(), subchannel: self.subchannel }
    }
}

/// What some conversations would give back by leaving.
#[derive(Clone, Copy, Default)]
pub(super) struct FreedRoom {
    subchannels: usize,
    cids: u16,
    bits_per_second: u64,
}

impl FreedRoom {
    /// For a conversation that comes with its subchannel.
    pub const ONE_SUBCHANNEL: Self = Self { subchannels: 1, cids: 0, bits_per_second: 0 };
}

impl std::ops::Sub for FreedRoom {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        Self {
            subchannels: self.subchannels - part.subchannels,
            cids: self.cids - part.cids,
            bits_per_second: self.bits_per_second - part.bits_per_second,
        }
    }
}

/// Whether handsets can stay where they are when a bearer changes from `old` to `new`.
pub(crate) fn keeps_conversations(old: &BearerConfig, new: &BearerConfig) -> bool {
    let tuned = BearerConfig {
        tmgi: new.tmgi.clone(),
        bmsc: new.bmsc.clone(),
        mb2c: new.mb2c.clone(),
        grant: new.grant.clone(),
        service_areas: new.service_areas.clone(),
        arp: new.arp,
        may_preempt: new.may_preempt,
        preemptable: new.preemptable,
        frequency: new.frequency,
        codec: new.codec.clone(),
        payload_type: new.payload_type,
        fmtp: new.fmtp.clone(),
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
    // One that is not active has no conversations, but knows which subchannels they had.
    tuned == *new && (old.tmgi() == new.tmgi() || !old.is_active() || !new.is_active())
}

pub(super) struct Bearer {
    pub name: Name,
    pub config: Arc<BearerConfig>,
    /// What the control key adds to each Map.
    pub control_overhead: usize,
    pub area: Slot,
    pub conversations: BTreeSet<(Rank, Slot)>,
    /// When the next bundle of Maps is due, at the pace of T16 and at that of speech.
    pub next_bundle: [Nanos; 2],
    pub admitted_bits_per_second: u64,
    pub layout: Layout,
    pub numbers: SubchannelNumbers,
    pub reservation: Reservation,
    pub cleanup: Cleanup,
    pub is_reachable: bool,
    /// Until then, no talker can have been silent for long enough to lose a CID.
    pub next_cid_search: Nanos,
    cids_promised: u16,
}

impl Bearer {
    /// Unless its conversations are stored, it needs no reservation.
    pub fn new(
        (name, config): (Name, Arc<BearerConfig>),
        control_overhead: usize,
        area: Slot,
        is_stored: bool,
    ) -> Self {
        let layout = Layout::of(&config);
        let usable = match is_stored {
            true => initial_reservation(layout.count),
            false => set_of(Some(0..layout.count)),
        };
        Self {
            layout,
            numbers: SubchannelNumbers::new(layout.count),
            reservation: Reservation::new(usable),
            cleanup: Cleanup::default(),
            is_reachable: true,
            name,
            config,
            control_overhead,
            area,
            conversations: BTreeSet::new(),
            next_bundle: [0; 2],
            admitted_bits_per_second: 0,
            next_cid_search: 0,
            cids_promised: 0,
        }
    }

    /// Its conversations, lowest rank first.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.conversations.iter().map(|&(_, slot)| slot)
    }

    /// What a new version of this bearer, or a new process, goes on from.
    pub fn present_reservation(&self) -> SavedReservation {
        SavedReservation {
            layout: self.layout,
            reserved: self.reservation.usable.clone(),
            in_doubt: self.numbers.in_doubt(),
        }
    }

    /// What the holders of `mappings` would give back by leaving.
    pub fn freed_by(&self, mappings: impl Iterator<Item = Mapping>) -> FreedRoom {
        let mut freed = FreedRoom::default();
        for mapping in mappings {
            freed.subchannels += usize::from(self.reservation.usable.contains(&mapping.number));
            freed.cids += u16::from(mapping.with_cid);
            freed.bits_per_second += mapping.bits_per_second;
        }
        freed
    }

    pub fn has_cid(&self, freed: FreedRoom) -> bool {
        self.config.compression == Compression::Rohc
            && self.cids_promised - freed.cids < self.config.max_cid
    }

    pub fn price(&self, timers: &Timers, demand: &Demand, with_cid: bool) -> u64 {
        rate::bits_per_second(&self.config, self.control_overhead, timers, demand, with_cid)
    }

    pub fn fits(&self, bits_per_second: u64, freed: FreedRoom) -> bool {
        let total = self.admitted_bits_per_second - freed.bits_per_second + bits_per_second;
        self.config.gbr_kbps.is_none_or(|kbps| total <= u64::from(kbps) * 1000)
    }

    fn qci_preference(&self, demand: &Demand) -> Option<usize> {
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
        freed: FreedRoom,
    ) -> Result<(bool, usize, bool, u64), MissingResource> {
        if !self.config.is_active() {
            return Err(MissingResource::Bearer);
        }
        let (qci, has_cid) =
            (self.qci_preference(demand).ok_or(MissingResource::SuitableQci)?, self.has_cid(freed));
        if freed.subchannels == 0 && !self.numbers.has_free_among(&self.reservation.usable) {
            Err(MissingResource::Port)
        } else if self.fits(self.price(timers, demand, has_cid), freed) {
            Ok((!self.is_reachable, qci, !has_cid, self.admitted_bits_per_second))
        } else {
            Err(MissingResource::Bandwidth)
        }
    }

    /// Takes what [`Self::suitability`] found room for, with a subchannel that the caller has
    /// taken.
    pub fn map(
        &mut self,
        bearer: Slot,
        conversation: (Rank, Slot),
        number: u32,
        timers: &Timers,
        demand: &Demand,
    ) -> Mapping {
        let with_cid = self.has_cid(FreedRoom::default());
        let bits_per_second = self.price(timers, demand, with_cid);
        self.cids_promised += u16::from(with_cid);
        self.admitted_bits_per_second += bits_per_second;
        self.conversations.insert(conversation);
        let (subchannel, floor_ssrc) = (self.subchannel(number), self.floor_ssrc(number));
        Mapping { bearer, number, subchannel, floor_ssrc, bits_per_second, with_cid }
    }

    pub fn subchannel(&self, number: u32) -> Subchannel {
        let config = &self.config;
        let (media_port, floor_port) = self.layout.ports(number);
        Subchannel {
            audio_m_line: config.audio_m_line,
            floor_m_line: if config.rtcp_mux { 0 } else { config.floor_m_line },
            floor_port,
            floor_ssrc: config.map_has_floor_ssrc().then(|| self.floor_ssrc(number)),
            media_port,
            address: config.subchannel_address,
        }
    }

    /// Distinct on the bearer and from its general purpose SSRC, and unlikely to be another
    /// bearer's, as RFC 3550 asks of SSRCs. If the Map cannot name it, handsets expect the Map's
    /// own.
    fn floor_ssrc(&self, number: u32) -> u32 {
        if !self.config.floor_ssrc_field {
            return self.config.general_purpose_ssrc;
        }
        let spread =
            crate::wire::scatter(self.config.tmgi()) % (u32::MAX - MULTIPLEXED_SUBCHANNELS);
        self.config.general_purpose_ssrc.wrapping_add(1 + spread + number)
    }

    /// Charges a mapping at today's price, and tells whether the bearer still suits it.
    pub fn reprice(&mut self, mapping: &mut Mapping, timers: &Timers, demand: &Demand) -> bool {
        self.admitted_bits_per_second -= mapping.bits_per_second;
        mapping.bits_per_second = self.price(timers, demand, mapping.with_cid);
        self.admitted_bits_per_second += mapping.bits_per_second;
        self.qci_preference(demand).is_some()
    }

    pub fn release(&mut self, conversation: (Rank, Slot), group: &Name, mapping: &Mapping) {
        self.numbers.give_back(mapping.number, group, !self.is_reachable);
        self.reservation.is_outdated = true;
        self.cids_promised -= u16::from(mapping.with_cid);
        self.admitted_bits_per_second -= mapping.bits_per_second;
        self.conversations.remove(&conversation);
    }
}
