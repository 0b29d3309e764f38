//! Placing a call on the workers: its ports, its call stage, and its conversation in each area.

use super::placement::WorkerSlot;
use super::{Command, Plan, Planner};
use crate::config::{CallConfig, MemberConfig, Name};
use crate::pipeline::CallParts;
use crate::pipeline::UnicastOrigin;
use crate::pipeline::call::{
    Call, CallAddress, CallDetails, ConversationAddress, Coverage, Destination, FloorKeys, Member,
    Unicast,
};
use crate::srtp::RtpSender;
use crate::subchannel::{ConversationSetup, Demand, Order, TmgiTag};
use foldhash::HashSet;
use std::sync::Arc;

pub(super) struct PlacedCall {
    config: Arc<CallConfig>,
    stage: CallAddress,
    /// In the order of `config.areas`.
    conversations: Vec<ConversationAddress>,
}

fn worker_slot(conversation: &ConversationAddress) -> WorkerSlot {
    WorkerSlot { worker: conversation.worker as usize, slot: conversation.slot }
}

fn stage_slot(stage: CallAddress) -> WorkerSlot {
    WorkerSlot { worker: stage.worker as usize, slot: stage.slot }
}

/// The same in every process, so that a member keeps its source port through a take-over.
fn worker_for_member(name: &str, workers: usize) -> u32 {
    const GOLDEN_RATIO: u32 = 0x9e37_79b1;
    let hash = crate::wire::scatter(name.as_bytes()).wrapping_mul(GOLDEN_RATIO);
    ((u64::from(hash) * workers as u64) >> 32) as u32
}

impl Planner {
    /// Where a call's conversation in an area is, if the call has that group.
    pub(super) fn conversation(&self, call: &str, area: &str, group: &str) -> Option<WorkerSlot> {
        let call = self.calls.get(call).filter(|call| &*call.config.group == group)?;
        Some(worker_slot(
            &call.conversations[call.config.areas.iter().position(|own| &**own == area)?],
        ))
    }

    /// By worker, where the parts of a call are.
    pub fn parts_of(&self, call: &str) -> Option<Vec<CallParts>> {
        let (call, mut parts) = (self.calls.get(call)?, Vec::new());
        parts.resize_with(self.workers, CallParts::default);
        parts[call.stage.worker as usize].stage = Some(call.stage.slot);
        for conversation in &call.conversations {
            parts[conversation.worker as usize].conversations.push(conversation.slot);
        }
        Some(parts)
    }

    /// `None` if there is no such call.
    pub fn order(&self, call: &str, order: Order) -> Option<Plan> {
        let (call, mut plan) = (self.calls.get(call)?, self.for_all(|| None));
        for conversation in &call.conversations {
            plan.push(worker_slot(conversation), Command::Order(conversation.slot, order));
        }
        if matches!(order, Order::Unmap | Order::Unicast) {
            plan.push(stage_slot(call.stage), Command::ForgetFloor(call.stage.slot));
        }
        Some(plan)
    }

    /// Keeps whatever of the old version can go on: its conversations and its call stage, unless
    /// the group is another.
    pub(super) fn put_call(&mut self, name: &Name, config: &Arc<CallConfig>, plan: &mut Plan) {
        let mut old = self.calls.remove(name);
        let mut carried = old.as_mut().filter(|old| old.config.group == config.group);
        let conversations = self.put_conversations(name, config, carried.as_deref_mut(), plan);
        let stage = carried.map_or_else(|| self.new_stage(&conversations), |old| old.stage);
        old.iter().for_each(|old| self.ports.remove_routes(&old.config, old.stage));
        let (sources, addresses) = (self.ports.add_call(config, stage), config.unicast_sources());
        let origin = |at: usize| UnicastOrigin {
            source: addresses[at].zip(sources[at]),
            dscp: config.unicast_dscp,
        };
        let details = CallDetails::new(
            name.clone(),
            FloorKeys::new(self.key(&config.floor_key_in)),
            self.ssrcs.u32(..),
        );
        let unicast = Unicast::new(name.clone(), self.members_of(config), [0, 1].map(origin));
        let media_key = self.key(&config.media_key);
        let media_key =
            media_key.map(|(key, ledger)| RtpSender::new(key, ledger.clone()).rationed());
        let call =
            Call::new(stage.serial, details, &conversations, unicast, media_key, config.priority);
        plan.push(stage_slot(stage), Command::PutCall(stage.slot, call));
        if let Some(old) = old {
            if old.stage != stage {
                self.remove_stage(old.stage, plan);
            }
            self.retire(old, plan);
        }
        self.calls
            .insert(name.clone(), PlacedCall { config: config.clone(), stage, conversations });
    }

    /// Beside its first area, which its packets then reach with no handoff.
    fn new_stage(&mut self, conversations: &[ConversationAddress]) -> CallAddress {
        let first = conversations.first().map(|conversation| conversation.worker as usize);
        let worker = first.unwrap_or_else(|| self.call_slots.least_used_worker());
        self.serials = self.serials.wrapping_add(1);
        let slot = self.call_slots.take(worker).slot;
        CallAddress { worker: worker as u32, slot, serial: self.serials }
    }

    fn remove_stage(&mut self, stage: CallAddress, plan: &mut Plan) {
        plan.push(stage_slot(stage), Command::RemoveCall(stage.slot));
        self.call_slots.give_back(stage_slot(stage));
    }

    pub(super) fn remove_call(&mut self, call: PlacedCall, plan: &mut Plan) {
        self.ports.remove_routes(&call.config, call.stage);
        self.remove_stage(call.stage, plan);
        self.retire(call, plan);
    }

    fn put_conversations(
        &mut self,
        name: &Name,
        config: &CallConfig,
        mut old: Option<&mut PlacedCall>,
        plan: &mut Plan,
    ) -> Vec<ConversationAddress> {
        let srtp_overhead = self.key(&config.media_key).map_or(0, |key| key.0.rtp_overhead());
        let floor_overhead = self.key(&config.floor_key_out).map_or(0, |key| key.0.rtcp_overhead());
        let mut conversations = Vec::with_capacity(config.areas.len());
        for area_name in &config.areas {
            let area = self.areas.acquire(area_name);
            let kept = old.as_ref().and_then(|old| {
                Some(
                    old.conversations[old.config.areas.iter().position(|had| had == area_name)?]
                        .clone(),
                )
            });
            let conversation = kept.unwrap_or_else(|| {
                self.serials = self.serials.wrapping_add(1);
                let slot = self.conversation_slots.take(area.worker).slot;
                ConversationAddress {
                    worker: area.worker as u32,
                    slot,
                    serial: self.serials,
                    shared: Arc::default(),
                }
            });
            let setup = Box::new(ConversationSetup {
                call: name.clone(),
                area: area_name.clone(),
                serial: conversation.serial,
                demand: Demand::new(config, srtp_overhead, floor_overhead),
                shared: conversation.shared.clone(),
                floor_key: self.rtcp_sender(&config.floor_key_out).map(Box::new),
            });

            plan.push(
                area,
                Command::PutConversation { slot: conversation.slot, area: area.slot, setup },
            );
            conversations.push(conversation);
        }
        if let Some(old) = &mut old {
            old.conversations.retain(|had| {
                conversations.iter().all(|conversation| conversation.serial != had.serial)
            });
        }
        conversations
    }

    /// Returns a call's members, sorted by the worker that serves each.
    fn members_of(&self, config: &CallConfig) -> Vec<(Member, Destination)> {
        let mut keys_so_far = HashSet::default();
        let members = config.members.iter().map(|(name, member)| {
            let floor_key = self.rtcp_sender(&member.floor_key);
            let destination = Destination {
                media: member.media.0,
                floor: member.floor.unwrap_or(member.media).0,
                is_first_with_key: floor_key
                    .as_ref()
                    .is_some_and(|key| keys_so_far.insert(key.key_identity())),
                floor_key,
                floor_ssrc: member.floor_ssrc,
                worker: worker_for_member(name, self.workers),
            };
            let member = Member {
                listening: member.listening,
                tmgis: member.tmgis.iter().map(|tmgi| TmgiTag::of(&tmgi.0)).collect(),
                user: member.user.clone(),
                ssrc: member.ssrc,
                learns_ssrc: member.ssrc.is_none(),
                floor_unicast: member.floor_unicast,
                coverage: self.coverage_of(member, &config.areas),
            };
            (member, destination)
        });
        let mut members: Vec<_> = members.collect();
        members.sort_by_key(|(_, destination)| destination.worker);
        members
    }

    fn coverage_of(&self, member: &MemberConfig, areas: &[Name]) -> Coverage {
        let position_of = |wanted: &Name| areas.iter().position(|area| area == wanted);
        if let Some(area) = member.area.as_ref().and_then(position_of) {
            return Coverage::Area(area);
        } else if member.tmgis.is_empty() {
            return Coverage::EveryArea;
        } else if areas.len() == 1 {
            return Coverage::Area(0);
        }
        let mut possible = Vec::new();
        for tmgi in &member.tmgis {
            let using_it: Vec<_> = self.areas_using(tmgi).filter_map(position_of).collect();
            if using_it.len() > 1 {
                possible.extend(using_it);
            }
        }
        if possible.is_empty() { Coverage::AnyArea } else { Coverage::Areas(possible.into()) }
    }

    /// Removes the conversations that `old` still has, and its claims on ports and areas.
    fn retire(&mut self, old: PlacedCall, plan: &mut Plan) {
        for conversation in &old.conversations {
            plan.push(worker_slot(conversation), Command::RemoveConversation(conversation.slot));
            self.conversation_slots.give_back(worker_slot(conversation));
        }
        self.ports.release(&old.config);
        for area in &old.config.areas {
            self.areas.release(area);
        }
    }
}
