//! How a bearer's subchannel numbers determine the inner address and ports in a Map's Subchannel
//! field (TS 24.380 clause 8.4.3.3).

use super::subchannel_set::{SubchannelSet, set_of_numbers};
use crate::config::{BearerConfig, Multiplex};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::IpAddr;

/// The number of subchannels when all conversations share one port, and only their floor SSRCs
/// distinguish them (TS 24.380 clause 4.1.3.2).
pub(super) const MULTIPLEXED_SUBCHANNELS: u32 = 1 << 16;

/// The address and ports of a bearer's subchannels. The JSON of this type is part of the stored
/// format.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    address: IpAddr,
    /// The number of subchannels.
    pub(super) count: u32,
    /// The media port of subchannel 0, and the port increment per subchannel.
    media: (u16, u16),
    /// The floor control port of subchannel 0, and the port increment per subchannel.
    floor: (u16, u16),
}

impl Layout {
    pub(super) fn of(config: &BearerConfig) -> Self {
        let first = config.subchannel_ports.first;
        let ports = u32::from(config.subchannel_ports.last - first) + 1;
        let (count, media_step, floor_step) = match (config.multiplex, config.rtcp_mux) {
            (Multiplex::All, _) => (MULTIPLEXED_SUBCHANNELS, 0, 0),
            (_, true) => (ports, 1, 1),
            (Multiplex::Floor, false) => (ports.div_ceil(2), 2, 0),
            (Multiplex::None, false) => (ports / 2, 2, 2),
        };
        let first_floor_port = if config.rtcp_mux { first } else { first + 1 };
        Self {
            address: config.subchannel_address,
            count,
            media: (first, media_step),
            floor: (first_floor_port, floor_step),
        }
    }

    /// Returns the media port and the floor control port of a subchannel.
    pub(super) fn ports(&self, number: u32) -> (u16, u16) {
        let port = |(first, step): (u16, u16)| first.wrapping_add(step.wrapping_mul(number as u16));
        (port(self.media), port(self.floor))
    }

    /// Whether all subchannels use the same floor control port.
    pub(super) fn shares_floor_port(&self) -> bool {
        let (_, floor_step) = self.floor;
        floor_step == 0
    }

    /// Converts a set of subchannels from an `earlier` layout to this one. The result has every
    /// subchannel that shares an address and a port with one in the set.
    pub(super) fn translate(&self, subchannels: &SubchannelSet, earlier: &Self) -> SubchannelSet {
        if (self.address, self.media, self.floor) == (earlier.address, earlier.media, earlier.floor)
        {
            return subchannels.clone();
        }
        if self.address != earlier.address {
            return SubchannelSet::new();
        }
        let numbers = subchannels.iter().cloned().flatten().take(earlier.count as usize);
        let earlier_ports: BTreeSet<u16> =
            numbers.flat_map(|number| <[u16; 2]>::from(earlier.ports(number))).collect();
        let overlaps = |&number: &u32| {
            let (media, floor) = self.ports(number);
            earlier_ports.contains(&media) || earlier_ports.contains(&floor)
        };
        set_of_numbers((0..self.count).filter(overlaps))
    }
}
