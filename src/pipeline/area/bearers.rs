//! Applies changes to a bearer, keeping its tunnel and its subchannel control state consistent.

use super::{Broadcaster, Tunnel, TunnelSetup};
use crate::collections::Slot;
use crate::pipeline::{Event, EventKind};
use crate::subchannel::{SubchannelControl, TalkerCids, keeps_conversations};

impl Broadcaster<'_> {
    /// Creates a bearer, or applies a new configuration to an existing one.
    pub fn put_bearer(
        &mut self,
        control: &mut SubchannelControl,
        slot: Slot,
        area: Slot,
        setup: Box<TunnelSetup>,
    ) {
        let name = setup.name.clone();
        let config = setup.config.clone();
        let overhead = setup.control_overhead;
        let was_reachable = control.is_reachable(slot);
        let old = self.stage.tunnels.get(slot).map(|old| &old.setup.config);
        let was_active = old.is_none_or(|old| old.is_active());
        let is_active = config.is_active();
        let must_rebuild = old.is_some_and(|old| !keeps_conversations(old, &config));
        let stays_active = was_active && is_active;
        if old.is_some() && !stays_active {
            // An inactive bearer delivers no Unmaps, so handsets may still be tuned to their old
            // subchannels when the bearer becomes active again. Treat the bearer as unreachable, so
            // that the undelivered Unmaps are remembered.
            let is_reachable = false;
            control.set_reachable(self.now, slot, is_reachable, self);
            control.empty_bearer(slot, self);
        }
        let withdrawn = if must_rebuild { control.withdraw_bearer(slot, self) } else { None };

        if let Some(tunnel) = self.stage.tunnels.get_mut(slot) {
            let is_rohc_channel_reset = tunnel.update(setup);
            control.for_each_on(slot, |conversation| {
                conversation.exhaustion_reported = false;
                if is_rohc_channel_reset {
                    conversation.talkers = TalkerCids::default();
                }
            });
        } else {
            let tunnel = Tunnel::new(self.now, slot, setup, self.stage.has_run_before);
            self.stage.tunnels.insert(slot, tunnel);
        }

        control.put_bearer(self.now, slot, area, (name, config), overhead, self);
        if let Some(withdrawn) = withdrawn {
            control.recover_bearer(self.now, slot, withdrawn, self);
        }
        let stays_unreachable = was_active && was_reachable == Some(false);
        let is_reachable = is_active && !stays_unreachable;
        // A bearer that was already active and reachable, or is new and active, needs no update.
        if !is_reachable || !was_active {
            control.set_reachable(self.now, slot, is_reachable, self);
        }
    }

    pub fn remove_bearer(&mut self, control: &mut SubchannelControl, slot: Slot) {
        control.remove_bearer(slot, self);
        self.stage.tunnels.remove(slot);
    }

    /// Records whether a bearer's BM-SC is reachable, and reports a change as an event. `fault` is
    /// why the BM-SC is unreachable, or `None` if it is reachable. Does nothing for an inactive
    /// bearer.
    pub fn set_reachable(
        &mut self,
        control: &mut SubchannelControl,
        slot: Slot,
        fault: Option<&'static str>,
    ) {
        let is_reachable = fault.is_none();
        let is_active =
            self.stage.tunnels.get(slot).is_some_and(|tunnel| tunnel.setup.config.is_active());
        let has_changed = control.is_reachable(slot).is_some_and(|before| before != is_reachable);
        if is_active && has_changed {
            let kind =
                if is_reachable { EventKind::BmscReachable } else { EventKind::BmscUnreachable };
            let bearer = Some(self.stage.tunnels[slot].setup.name.clone());
            self.events.push(Event { bearer, reason: fault, ..Event::new(kind) });
            control.set_reachable(self.now, slot, is_reachable, self);
        }
    }
}
