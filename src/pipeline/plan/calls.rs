//! Assigns a call to workers: its ports, its call stage, and its conversation in each area.

use super::placement::{Audiences, PlacedCall, PlacedKey};
use super::slots::WorkerSlot;
use super::{Command, Plan, Planner};
use crate::config::{CallConfig, Name};
use crate::pipeline::UnicastOrigin;
use crate::pipeline::call::{
    Call, CallAddress, CallDetails, ConversationAddress, FloorKeys, Unicast,
};
use crate::srtp::RtpSender;
use crate::subchannel::{ConversationSetup, Demand, Order, PreemptionPriority, UnicastShed};
use smallvec::SmallVec;
use std::sync::Arc;

pub(super) fn worker_slot(conversation: &ConversationAddress) -> WorkerSlot {
    WorkerSlot { worker: conversation.worker as usize, slot: conversation.slot }
}

pub(super) fn stage_slot(stage: CallAddress) -> WorkerSlot {
    WorkerSlot { worker: stage.worker as usize, slot: stage.slot }
}

impl Planner {
    /// Returns the worker and slot of a call's conversation in an area, provided that the call's
    /// group ID is `group`.
    pub(super) fn conversation(&self, call: &str, area: &str, group: &str) -> Option<WorkerSlot> {
        let call = self.placed.calls.get(call).filter(|call| &*call.config.group == group)?;
        let index = call.config.areas.iter().position(|name| &**name == area)?;
        Some(worker_slot(&call.conversations[index]))
    }

    /// Returns a plan that applies a command from the server, such as map or unmap, to all of a
    /// call's conversations, or `None` if there is no such call.
    pub fn plan_order(&self, call: &str, order: Order) -> Option<Plan> {
        let call = self.placed.calls.get(call)?;
        let mut plan = self.plan_for_all_workers(|| None);
        for conversation in &call.conversations {
            plan.push(worker_slot(conversation), Command::Order(conversation.slot, order));
        }
        plan.push(stage_slot(call.stage), Command::OrderForCall(call.stage.slot, order));
        Some(plan)
    }

    /// Creates or replaces a call. A replaced call's conversations and call stage are kept where
    /// possible, unless the group ID has changed.
    pub(super) fn put_call(&mut self, name: &Name, config: &Arc<CallConfig>, plan: &mut Plan) {
        let mut old = self.placed.calls.remove(name).map(Arc::unwrap_or_clone);
        let mut reusable = old.as_mut().filter(|old| old.config.group == config.group);
        let unicast_shed =
            reusable.as_ref().map_or_else(Arc::default, |old| old.unicast_shed.clone());
        let conversations =
            self.put_conversations(name, config, &unicast_shed, reusable.as_deref_mut(), plan);
        let stage = match reusable {
            Some(old) => old.stage,
            None => self.new_stage(&conversations),
        };
        if let Some(old) = &old {
            self.ports.remove_routes(&old.config, old.stage);
        }
        let source_slots = self.ports.add_call(config, stage);
        let source_addresses = config.unicast_sources();
        // In each of these arrays, index 0 is for media and index 1 for floor control.
        let origins = [0, 1].map(|index: usize| UnicastOrigin {
            source: source_addresses[index].zip(source_slots[index]),
            dscp: config.unicast_dscp,
        });
        let floor_key_in = self.placed.key(&config.floor_key_in);
        let floor_keys = FloorKeys::new(floor_key_in.map(|placed| (&placed.key, &placed.ledger)));
        let own_ssrc = self.ssrc_rng.u32(..);
        let details = CallDetails::new(name.clone(), floor_keys, own_ssrc, unicast_shed.clone());
        let unicast = Unicast::new(name.clone(), self.members_of(config), origins);
        let media_key = self.placed.key(&config.media_key);
        let media_key = media_key
            .map(|placed| RtpSender::new(&placed.key, placed.ledger.clone()).rate_limited());
        let priority = PreemptionPriority { urgency: config.urgency, priority: config.priority };
        let call = Call::new(stage.serial, details, &conversations, unicast, media_key, priority);
        plan.push(stage_slot(stage), Command::PutCall(stage.slot, call));
        if let Some(old) = old {
            if old.stage != stage {
                self.remove_stage(old.stage, plan);
            }
            self.release_resources(name, old, plan);
        }
        self.area_calls.extend(config.areas.iter().map(|area| (area.clone(), name.clone())));
        let audiences = Audiences::new();
        let placed = PlacedCall {
            config: config.clone(),
            stage,
            conversations,
            audiences,
            origins,
            unicast_shed,
        };
        self.placed.calls.insert(name.clone(), Arc::new(placed));
        self.set_audiences(name, self.count_audiences(config), plan);
    }

    /// Allocates a slot for a call stage. The call stage goes on the worker of the call's first
    /// area, so that packets reach that area without the cross-worker queue.
    fn new_stage(&mut self, conversations: &[ConversationAddress]) -> CallAddress {
        let first = conversations.first().map(|conversation| conversation.worker as usize);
        let worker = first.unwrap_or_else(|| self.call_slots.least_used_worker());
        self.last_serial = self.last_serial.wrapping_add(1);
        let slot = self.call_slots.take(worker).slot;
        CallAddress { worker: worker as u32, slot, serial: self.last_serial }
    }

    fn remove_stage(&mut self, stage: CallAddress, plan: &mut Plan) {
        plan.push(stage_slot(stage), Command::RemoveCall(stage.slot));
        self.call_slots.release(stage_slot(stage));
    }

    pub(super) fn remove_call(&mut self, name: &Name, call: PlacedCall, plan: &mut Plan) {
        self.ports.remove_routes(&call.config, call.stage);
        self.remove_stage(call.stage, plan);
        self.release_resources(name, call, plan);
    }

    /// Creates or updates a call's conversation in each of its areas. The conversations of `old`
    /// that are reused are taken out of its list, which leaves only those that must be deleted.
    fn put_conversations(
        &mut self,
        name: &Name,
        config: &CallConfig,
        unicast_shed: &Arc<UnicastShed>,
        mut old: Option<&mut PlacedCall>,
        plan: &mut Plan,
    ) -> SmallVec<[ConversationAddress; 1]> {
        let srtp_overhead = self.placed.overheads_of(&config.media_key).srtp;
        let srtcp_overhead = self.placed.overheads_of(&config.floor_key_out).srtcp;
        let media_key_fingerprint =
            self.placed.key(&config.media_key).map(|placed| placed.key.fingerprint());
        let mut conversations = SmallVec::<[_; 1]>::with_capacity(config.areas.len());
        for area_name in &config.areas {
            let area = self.areas.acquire(area_name);
            let kept = old.as_ref().and_then(|old| {
                let index = old.config.areas.iter().position(|old_area| old_area == area_name)?;
                Some(old.conversations[index].clone())
            });
            let conversation = kept.unwrap_or_else(|| self.new_conversation(area.worker));
            let setup = Box::new(ConversationSetup {
                call: name.clone(),
                area: area_name.clone(),
                serial: conversation.serial,
                demand: Demand::new(config, srtp_overhead, srtcp_overhead),
                shared: conversation.shared.clone(),
                unicast_shed: unicast_shed.clone(),
                floor_key: self
                    .placed
                    .key(&config.floor_key_out)
                    .map(PlacedKey::rtcp_sender)
                    .map(Box::new),
                media_key_fingerprint,
            });

            plan.push(
                area,
                Command::PutConversation { slot: conversation.slot, area: area.slot, setup },
            );
            conversations.push(conversation);
        }
        if let Some(old) = &mut old {
            old.conversations.retain(|old_conversation| {
                conversations.iter().all(|current| current.serial != old_conversation.serial)
            });
        }
        conversations
    }

    /// Allocates a slot and a serial number for a conversation.
    fn new_conversation(&mut self, worker: usize) -> ConversationAddress {
        self.last_serial = self.last_serial.wrapping_add(1);
        let slot = self.conversation_slots.take(worker).slot;
        ConversationAddress {
            worker: worker as u32,
            slot,
            serial: self.last_serial,
            shared: Arc::default(),
        }
    }

    /// Removes the conversations that `old` still has, and releases its references to ports and
    /// areas.
    fn release_resources(&mut self, name: &Name, old: PlacedCall, plan: &mut Plan) {
        for conversation in &old.conversations {
            plan.push(worker_slot(conversation), Command::RemoveConversation(conversation.slot));
            self.conversation_slots.release(worker_slot(conversation));
        }
        self.ports.release(&old.config);
        for area in &old.config.areas {
            self.areas.release(area);
            self.area_calls.remove(&(area.clone(), name.clone()));
        }
    }
}
