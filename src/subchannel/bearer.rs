//! The resources that one bearer allocates to conversations: subchannels, ROHC CIDs and bandwidth
//! (TS 24.380 clause 4.1.3.1).

use super::allocator::{SubchannelAllocator, VacatedSubchannel};
use super::cleanup::Cleanup;
use super::layout::{Layout, MULTIPLEXED_SUBCHANNELS};
use super::rate::{self, Demand};
use super::reservation::Reservation;
use super::saved::{SavedReservation, initial_reservation};
use super::subchannel_set::set_of;
use super::{MissingResource, PreemptionPriority};
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::{BearerConfig, Compression, Name, Timers};
use crate::wire::subchannel::Subchannel;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

/// The resources that one conversation holds on a bearer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mapping {
    pub bearer: Slot,
    /// The subchannel's number on the bearer, from which the ports and the floor SSRC are derived.
    pub number: u32,
    pub subchannel: Subchannel,
    pub floor_ssrc: u32,
    pub bits_per_second: u64,
    /// Whether the conversation was admitted at the compressed rate, which guarantees it a CID.
    pub with_cid: bool,
}

impl Mapping {
    pub fn media(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.media_port)
    }

    pub fn floor(&self) -> SocketAddr {
        SocketAddr::new(self.subchannel.address, self.subchannel.floor_port)
    }

    /// Returns what an Unmap of `group` from this subchannel needs.
    pub fn vacated_by(&self, group: &Name) -> VacatedSubchannel {
        VacatedSubchannel { number: self.number, group: group.clone(), subchannel: self.subchannel }
    }
}

/// The resources that a set of conversations would release by leaving a bearer.
#[derive(Clone, Copy, Default)]
pub(super) struct FreedCapacity {
    subchannels: usize,
    cids: u16,
    bits_per_second: u64,
}

impl FreedCapacity {
    /// Used to admit a recovered conversation, which already has a subchannel.
    pub const ONE_SUBCHANNEL: Self = Self { subchannels: 1, cids: 0, bits_per_second: 0 };
}

impl std::ops::Sub for FreedCapacity {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        Self {
            subchannels: self.subchannels - part.subchannels,
            cids: self.cids - part.cids,
            bits_per_second: self.bits_per_second - part.bits_per_second,
        }
    }
}

/// How well a bearer suits a call's demand. Lower is better, and the fields are compared from first
/// to last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Suitability {
    qci_preference: usize,
    lacks_cid: bool,
    admitted_bits_per_second: u64,
}

/// Whether conversations can keep their subchannels when a bearer's configuration changes from
/// `old` to `new`.
pub(crate) fn keeps_conversations(old: &BearerConfig, new: &BearerConfig) -> bool {
    let with_allowed_changes = BearerConfig {
        tmgi: new.tmgi.clone(),
        bmsc: new.bmsc.clone(),
        mb2c: new.mb2c.clone(),
        mbsmf: new.mbsmf.clone(),
        tracking_areas: new.tracking_areas.clone(),
        cells: new.cells.clone(),
        mbs_mode: new.mbs_mode,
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
    // The TMGI may change only while the bearer is inactive. An inactive bearer has no
    // conversations, but it remembers which subchannel each group last had.
    let changes_active_tmgi = old.is_active() && new.is_active() && old.tmgi() != new.tmgi();
    with_allowed_changes == *new && !changes_active_tmgi
}

pub(super) struct Bearer {
    pub name: Name,
    pub config: Arc<BearerConfig>,
    /// The octets that SRTCP under the control key adds to each Map.
    pub control_overhead: usize,
    pub area: Slot,
    /// The conversations on the bearer, lowest pre-emption priority first.
    pub conversations: BTreeSet<(PreemptionPriority, Slot)>,
    /// When the next bundle of Maps is due. Index 0 is for the Maps that the timer T16 repeats, and
    /// index 1 for those that speech triggers.
    pub next_bundle: [Nanos; 2],
    pub admitted_bits_per_second: u64,
    pub layout: Layout,
    pub allocator: SubchannelAllocator,
    pub reservation: Reservation,
    pub cleanup: Cleanup,
    pub is_reachable: bool,
    /// Before this time, no talker can have been silent for long enough to lose its CID.
    pub next_cid_search: Nanos,
    /// The number of conversations that are guaranteed a CID.
    cids_guaranteed: u16,
}

impl Bearer {
    /// Creates a bearer with no conversations. Without `is_recovery_enabled`, conversations are not
    /// stored, so no reservation is needed and all subchannels are usable.
    pub fn new(
        (name, config): (Name, Arc<BearerConfig>),
        control_overhead: usize,
        area: Slot,
        is_recovery_enabled: bool,
    ) -> Self {
        let layout = Layout::of(&config);
        let usable = match is_recovery_enabled {
            true => initial_reservation(layout.count),
            false => set_of(Some(0..layout.count)),
        };
        Self {
            layout,
            allocator: SubchannelAllocator::new(layout.count),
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
            cids_guaranteed: 0,
        }
    }

    /// Returns the bearer's conversations, lowest pre-emption priority first.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.conversations.iter().map(|&(_, slot)| slot)
    }

    /// Returns the reservation from which a reconfigured version of this bearer, or a new process,
    /// continues.
    pub fn current_reservation(&self) -> SavedReservation {
        SavedReservation {
            layout: self.layout,
            reserved: self.reservation.usable.clone(),
            in_doubt: self.allocator.quarantined_or_recently_cleared(),
        }
    }

    /// Returns the resources that the conversations with these mappings would release by leaving.
    /// Only subchannels in the bearer's reservation count, because the others cannot be allocated
    /// again yet.
    pub fn freed_by(&self, mappings: impl Iterator<Item = Mapping>) -> FreedCapacity {
        let mut freed = FreedCapacity::default();
        for mapping in mappings {
            freed.subchannels += usize::from(self.reservation.usable.contains(&mapping.number));
            freed.cids += u16::from(mapping.with_cid);
            freed.bits_per_second += mapping.bits_per_second;
        }
        freed
    }

    /// Whether one more conversation can be guaranteed a CID, once `freed` has been released.
    pub fn can_guarantee_cid(&self, freed: FreedCapacity) -> bool {
        self.config.compression == Compression::Rohc
            && self.cids_guaranteed - freed.cids < self.config.max_cid
    }

    /// Returns the bandwidth that a conversation needs on this bearer, in bit/s.
    pub fn required_rate(&self, timers: &Timers, demand: &Demand, with_cid: bool) -> u64 {
        rate::of(&self.config, self.control_overhead, timers, demand, with_cid).total()
    }

    /// Whether an additional `bits_per_second` fits within the GBR, once `freed` has been released.
    pub fn fits(&self, bits_per_second: u64, freed: FreedCapacity) -> bool {
        let total = self.admitted_bits_per_second - freed.bits_per_second + bits_per_second;
        self.config.gbr_kbps.is_none_or(|kbps| total <= u64::from(kbps) * 1000)
    }

    /// Returns the position of the bearer's QCI in the demand's list, where 0 is the most
    /// preferred, or `None` if the QCI is not acceptable.
    fn qci_preference(&self, demand: &Demand) -> Option<usize> {
        if demand.qci.is_empty() {
            return Some(0);
        }
        demand.qci.iter().position(|&qci| qci == self.config.qci)
    }

    /// Returns how well the bearer would suit a demand once `freed` has been released, or the first
    /// resource that the bearer lacks.
    pub fn suitability(
        &self,
        timers: &Timers,
        demand: &Demand,
        freed: FreedCapacity,
    ) -> Result<Suitability, MissingResource> {
        if !self.config.is_active() {
            return Err(MissingResource::Bearer);
        }
        let qci_preference = self.qci_preference(demand).ok_or(MissingResource::SuitableQci)?;
        let has_cid = self.can_guarantee_cid(freed);
        if freed.subchannels == 0 && !self.allocator.has_free_among(&self.reservation.usable) {
            Err(MissingResource::Port)
        } else if self.fits(self.required_rate(timers, demand, has_cid), freed) {
            Ok(Suitability {
                qci_preference,
                lacks_cid: !has_cid,
                admitted_bits_per_second: self.admitted_bits_per_second,
            })
        } else {
            Err(MissingResource::Bandwidth)
        }
    }

    /// Allocates the bandwidth and CID that [`Self::suitability`] found to be available. The caller
    /// has already taken the subchannel `number`.
    pub fn add_conversation(
        &mut self,
        bearer: Slot,
        conversation: (PreemptionPriority, Slot),
        number: u32,
        timers: &Timers,
        demand: &Demand,
    ) -> Mapping {
        let with_cid = self.can_guarantee_cid(FreedCapacity::default());
        let bits_per_second = self.required_rate(timers, demand, with_cid);
        self.cids_guaranteed += u16::from(with_cid);
        self.admitted_bits_per_second += bits_per_second;
        self.conversations.insert(conversation);
        let subchannel = self.subchannel(number);
        let floor_ssrc = self.floor_ssrc(number);
        Mapping { bearer, number, subchannel, floor_ssrc, bits_per_second, with_cid }
    }

    /// Returns the Subchannel field for a Map (TS 24.380 clause 8.4.3.3, or
    /// TS 24.380 clause 8.6.3.3 for 5G MBS).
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

    /// Returns a subchannel's floor control SSRC (TS 24.380 clause 4.1.3.2). The SSRC is unique on
    /// the bearer, differs from the general purpose SSRC, and is unlikely to be used on another
    /// bearer, as RFC 3550 requires. Without `floor_ssrc_field`, the Map cannot name an SSRC and
    /// handsets expect the Map's own, so the result is the general purpose SSRC.
    fn floor_ssrc(&self, number: u32) -> u32 {
        if !self.config.floor_ssrc_field {
            return self.config.general_purpose_ssrc;
        }
        let tmgi_offset =
            crate::wire::fnv1a(self.config.tmgi()) % (u32::MAX - MULTIPLEXED_SUBCHANNELS);
        self.config.general_purpose_ssrc.wrapping_add(1 + tmgi_offset + number)
    }

    /// Recalculates a mapping's bandwidth under the current configuration. Returns whether the
    /// bearer's QCI is still acceptable to the call.
    pub fn update_rate_and_check_qci(
        &mut self,
        mapping: &mut Mapping,
        timers: &Timers,
        demand: &Demand,
    ) -> bool {
        self.admitted_bits_per_second -= mapping.bits_per_second;
        mapping.bits_per_second = self.required_rate(timers, demand, mapping.with_cid);
        self.admitted_bits_per_second += mapping.bits_per_second;
        self.qci_preference(demand).is_some()
    }

    /// Releases a conversation's subchannel, CID guarantee and bandwidth.
    pub fn release(
        &mut self,
        conversation: (PreemptionPriority, Slot),
        group: &Name,
        mapping: &Mapping,
    ) {
        // On an unreachable bearer the Unmap is lost, so the subchannel cannot be reused yet.
        let withhold = !self.is_reachable;
        self.allocator.release(mapping.number, group, withhold);
        self.reservation.is_outdated = true;
        self.cids_guaranteed -= u16::from(mapping.with_cid);
        self.admitted_bits_per_second -= mapping.bits_per_second;
        self.conversations.remove(&conversation);
    }
}
