//! Applies the planner's commands to a shard.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::call::Call;
use crate::pipeline::{Command, Output, PortChange, RouteChange};

impl Shard {
    /// Applies one command. Call [`Self::handle_timeout`] after the last command of a plan.
    pub fn apply(&mut self, now: Nanos, command: Command, out: &mut Output) {
        let (control, mut broadcaster) = self.area_stage(now, out);
        let broadcaster = &mut broadcaster;
        match command {
            Command::SetTimers(timers) => control.set_timers(now, timers, broadcaster),
            Command::Route(changes) => {
                for change in changes.iter() {
                    self.apply_route_change(change);
                }
            }
            Command::PutBearer { slot, area, setup } => {
                broadcaster.put_bearer(control, slot, area, setup)
            }
            Command::RemoveBearer(slot) => broadcaster.remove_bearer(control, slot),
            Command::PutConversation { slot, area, setup } => {
                // A burst has one key, so speech under a new key begins another burst.
                let old = control.conversations.get(slot);
                if let Some(bursts) = &mut broadcaster.stage.bursts
                    && old.is_some_and(|old| {
                        old.setup.media_key_fingerprint != setup.media_key_fingerprint
                    })
                {
                    bursts.finish(slot);
                }
                control.put_conversation(now, slot, area, setup, broadcaster)
            }
            Command::RemoveConversation(slot) => {
                control.remove_conversation(slot, broadcaster);
                broadcaster.stage.drops.forget(slot);
                if let Some(bursts) = &mut broadcaster.stage.bursts {
                    bursts.finish(slot);
                }
            }
            Command::SetAudience(slot, audience) => control.set_audience(now, slot, audience),
            Command::PutCall(slot, call) => self.put_call(now, slot, call),
            Command::ChangeMember(slot, change, origins) => {
                self.calls[slot].change_member(*change, origins)
            }
            Command::RemoveCall(slot) => {
                self.calls.remove(slot);
            }
            Command::Order(slot, order) => {
                let has_procedure = control.apply_command(now, slot, order, broadcaster);
                if !has_procedure {
                    self.counters.orders_discarded += 1;
                }
            }
            Command::OrderForCall(slot, order) => {
                self.calls[slot].apply_command(order, &mut self.events)
            }
            Command::RecoverConversation(slot, recovered) => {
                control.recover_conversation(now, slot, recovered)
            }
            Command::RecoverBearer(slot, recovered) => {
                control.recover_bearer(now, slot, *recovered, broadcaster)
            }
            Command::ShutDown => control.shut_down(broadcaster),
        }
    }

    fn put_call(&mut self, now: Nanos, slot: Slot, mut call: Call) {
        if let Some(old) = self.calls.remove(slot) {
            call.carry_over_from(now, old, &mut self.events);
        }
        self.calls.insert(slot, call);
    }

    fn apply_route_change(&mut self, change: &RouteChange) {
        match change {
            RouteChange::Port(PortChange::Open { slot, address, .. }) => {
                if let Some(rejections) = &mut self.rejections {
                    rejections.ports.insert(*slot, *address);
                }
            }
            RouteChange::Port(_) => {}
            RouteChange::Put(route, call) => self.routes.insert(route, *call),
            RouteChange::Remove(route, call) => self.routes.remove(route, *call),
        }
    }
}
