//! All that the shards have learnt from packets, by name, so that another process can go on with
//! it whatever its workers and its configuration.
//!
//! The JSON of these types, and of all that they hold, is part of the take-over's version.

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
    /// By bearer.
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
        let calls = self.calls.iter().map(|(_, call)| call);
        Snapshot {
            calls: calls.filter_map(|it| Some((it.details.name.clone(), it.snapshot()?))).collect(),
            control: self.control.snapshot(),
            channels: self.areas.channels(&self.control),
        }
    }

    /// For a shard that has had no packet. It takes what is its own, and sends only what a changed
    /// configuration calls for. Gives the bearers that could not be reached.
    pub fn inherit(&mut self, now: Nanos, from: &Snapshot, out: &mut Output) -> Vec<Slot> {
        for (_, call) in self.calls.iter_mut() {
            from.calls.get(&call.details.name).into_iter().for_each(|it| call.inherit(it));
        }
        let (control, mut broadcaster) = self.area_stage(now, out);
        control.inherit(now, &from.control, &mut broadcaster);
        broadcaster.stage.inherit_channels(control, &from.channels);
        control.fit_inherited(now, &mut broadcaster);
        let active = self.areas.tunnels.iter().filter(|(_, it)| it.setup.config.is_active());
        let slots = active.map(|(slot, _)| slot);
        slots.filter(|&slot| self.control.is_reachable(slot) == Some(false)).collect()
    }
}
