//! The inner address and ports that a bearer's subchannel numbers stand for.

use super::number_set::{NumberSet, set_of_numbers};
use crate::config::{BearerConfig, Multiplex};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::IpAddr;

/// Conversations on one shared port, which only their floor SSRCs limit.
pub(super) const MULTIPLEXED_SUBCHANNELS: u32 = 1 << 16;

/// The JSON of this type is part of the stored format.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Layout {
    address: IpAddr,
    pub(super) count: u32,
    /// The media port of subchannel 0, and the step from each subchannel's to the next one's.
    media: (u16, u16),
    /// The same for the floor control port.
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
        Self {
            address: config.subchannel_address,
            count,
            media: (first, media_step),
            floor: (first + u16::from(!config.rtcp_mux), floor_step),
        }
    }

    /// The media port and the floor control port of a subchannel.
    pub(super) fn ports(&self, number: u32) -> (u16, u16) {
        let port = |(first, step): (u16, u16)| first.wrapping_add(step.wrapping_mul(number as u16));
        (port(self.media), port(self.floor))
    }

    pub(super) fn shares_floor_port(&self) -> bool {
        self.floor.1 == 0
    }

    /// The subchannels of this layout that share a port with `numbers` of an earlier one.
    pub(super) fn translate(&self, numbers: &NumberSet, earlier: &Self) -> NumberSet {
        if (self.address, self.media, self.floor) == (earlier.address, earlier.media, earlier.floor)
        {
            return numbers.clone();
        } else if self.address != earlier.address {
            return NumberSet::new();
        }
        let numbers = numbers.iter().cloned().flatten().take(earlier.count as usize);
        let earlier_ports: BTreeSet<u16> =
            numbers.flat_map(|number| <[u16; 2]>::from(earlier.ports(number))).collect();
        let overlaps = |&number: &u32| {
            let (media, floor) = self.ports(number);
            earlier_ports.contains(&media) || earlier_ports.contains(&floor)
        };
        set_of_numbers((0..self.count).filter(overlaps))
    }
}
