//! The state that the shards have built up from packets, for transfer to the new process in a
//! take-over. The state is keyed by call and bearer names, so the new process may have a different
//! configuration and number of workers.
//!
//! The JSON form of these types, and of every type that they contain, is part of the versioned
//! take-over protocol.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::config::Name;
use crate::pipeline::Output;
use crate::pipeline::area::ChannelSnapshot;
use crate::pipeline::call::CallSnapshot;
use crate::subchannel::ControlSnapshot;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    calls: BTreeMap<Name, CallSnapshot>,
    control: ControlSnapshot,
    /// The ROHC channels, by bearer name.
    channels: BTreeMap<Name, ChannelSnapshot>,
}

impl Snapshot {
    pub fn merge(mut self, other: Self) -> Self {
        self.calls.extend(other.calls);
        self.control.merge(other.control);
        self.channels.extend(other.channels);
        self
    }
}

impl Shard {
    pub fn snapshot(&self) -> Snapshot {
        let calls = self.calls.iter().filter_map(|(_, call)| {
            let snapshot = call.snapshot()?;
            Some((call.details.name.clone(), snapshot))
        });
        Snapshot {
            calls: calls.collect(),
            control: self.control.snapshot(),
            channels: self.areas.snapshot_channels(&self.control),
        }
    }

    /// Restores this shard's part of a snapshot. The shard must not have received any packet yet.
    /// Subchannel control messages are sent only where a changed configuration requires them.
    /// Returns the active bearers whose BM-SC was unreachable.
    pub fn restore(&mut self, now: Nanos, from: &Snapshot, out: &mut Output) -> Vec<Slot> {
        for (_, call) in self.calls.iter_mut() {
            if let Some(snapshot) = from.calls.get(&call.details.name) {
                call.restore(snapshot);
            }
        }
        let (control, mut broadcaster) = self.area_stage(now, out);
        control.inherit(now, &from.control, &mut broadcaster);
        broadcaster.stage.restore_channels(control, &from.channels);
        control.readmit_inherited(now, &mut broadcaster);
        let active =
            self.areas.tunnels.iter().filter(|(_, tunnel)| tunnel.setup.config.is_active());
        let slots = active.map(|(slot, _)| slot);
        slots.filter(|&slot| self.control.is_reachable(slot) == Some(false)).collect()
    }
}
