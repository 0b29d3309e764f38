//! Placing a call on the workers: its ports, its call stage, and its conversation in each area.

use super::placement::WorkerSlot;
use super::{Command, Plan, Planner, PortChange};
use crate::collections::Slot;
use crate::config::{CallConfig, Name};
use crate::pipeline::UnicastOrigin;
use crate::pipeline::call::{
    Call, CallDetails, ConversationAddress, FloorKeys, Member, Route, TalkerSsrcs,
};
use crate::srtp::RtpSender;
use crate::subchannel::{ConversationSetup, Demand, Order};
use foldhash::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

pub(super) struct PlacedCall {
    config: Arc<CallConfig>,
    /// The call stage. It stands on two workers if its ports are shared with calls on both.
    stages: Vec<WorkerSlot>,
    /// In the order of `config.areas`.
    conversations: Vec<ConversationAddress>,
    talker_ssrcs: Arc<TalkerSsrcs>,
}

fn worker_slot(conversation: &ConversationAddress) -> WorkerSlot {
    WorkerSlot { worker: conversation.worker as usize, slot: conversation.slot }
}

impl Planner {
    /// Where a call's conversation in an area is, if the call has that group.
    pub(super) fn conversation(&self, call: &str, area: &str, group: &str) -> Option<WorkerSlot> {
        let call = self.calls.get(call).filter(|call| &*call.config.group == group)?;
        Some(worker_slot(
            &call.conversations[call.config.areas.iter().position(|own| &**own == area)?],
        ))
    }

    /// `None` if there is no such call.
    pub fn order(&self, call: &str, order: Order) -> Option<Plan> {
        let (call, mut plan) = (self.calls.get(call)?, self.for_all(|| None));
        for conversation in &call.conversations {
            plan.push(worker_slot(conversation), Command::Order(conversation.slot, order));
        }
        for &stage in call.stages.iter().filter(|_| matches!(order, Order::Unmap | Order::Unicast))
        {
            plan.push(stage, Command::ForgetFloor(stage.slot));
        }
        Some(plan)
    }

    /// Keeps whatever of the old version can go on: its conversations and its call stage, unless
    /// the group is another.
    pub(super) fn put_call(&mut self, name: &Name, config: &Arc<CallConfig>, plan: &mut Plan) {
        let mut old = self.calls.remove(name);
        let mut carried = old.as_mut().filter(|old| old.config.group == config.group);
        let conversations = self.put_conversations(name, config, carried.as_deref_mut(), plan);
        let mut worker = conversations.first().map(|conversation| conversation.worker as usize);
        let mut routes: Vec<(usize, Route)> = Vec::new();
        for (field, address, from) in config.ports() {
            let for_floor = field == "floor_listen";
            let port = self.acquire_port(address, worker, for_floor, plan);
            worker = Some(port.worker);
            routes.push((
                port.worker,
                Route {
                    port: port.slot,
                    from,
                    or_next_port: for_floor && config.floor_from.is_none(),
                },
            ));
        }
        let origins = config.unicast_sources().map(|from| UnicastOrigin {
            source: from
                .map(|from| (from, self.acquire_source(config.socket_for(from), worker, plan))),
            dscp: config.unicast_dscp,
        });
        let talker_ssrcs =
            carried.as_ref().map_or_else(Arc::default, |old| old.talker_ssrcs.clone());
        let mut stages = Vec::new();
        for routes in routes.chunk_by(|a, b| a.0 == b.0) {
            let worker = routes[0].0;
            let kept = carried
                .as_mut()
                .and_then(|old| old.stages.extract_if(.., |stage| stage.worker == worker).next());
            let stage = kept.unwrap_or_else(|| self.call_slots.take(worker));
            let details = CallDetails {
                name: name.clone(),
                routes: routes.iter().map(|route| route.1).collect(),
                floor_keys_in: FloorKeys::new(self.key(&config.floor_key_in)),
                own_ssrc: self.ssrcs.u32(..),
                origins,
                talker_ssrcs: talker_ssrcs.clone(),
                talker_ssrcs_seen: 0,
            };
            plan.push(
                stage,
                Command::PutCall(stage.slot, self.call_stage(details, config, &conversations)),
            );
            stages.push(stage);
        }
        if let Some(old) = old {
            self.retire(old, plan);
        }
        stages.shrink_to_fit();
        self.calls.insert(
            name.clone(),
            PlacedCall { config: config.clone(), stages, conversations, talker_ssrcs },
        );
    }

    fn acquire_port(
        &mut self,
        address: SocketAddr,
        worker: Option<usize>,
        for_floor: bool,
        plan: &mut Plan,
    ) -> WorkerSlot {
        let (port, is_new) = self.ports.acquire(&address, worker);
        if is_new {
            plan.push(
                port,
                Command::Port(PortChange::Open { slot: port.slot, address, for_floor }),
            );
        }
        port
    }

    /// Such a port is read like any other, though no route may lead from it.
    fn acquire_source(
        &mut self,
        address: SocketAddr,
        worker: Option<usize>,
        plan: &mut Plan,
    ) -> Slot {
        self.acquire_port(address, worker, false, plan);
        let (WorkerSlot { slot, .. }, is_new) = self.sources.acquire(&address, None);
        if is_new {
            plan.push_to_all(|| Command::Port(PortChange::OpenSource(slot, address)));
        }
        slot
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
            let (area, _) = self.areas.acquire(area_name, None);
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

    fn call_stage(
        &self,
        details: CallDetails,
        config: &CallConfig,
        conversations: &[ConversationAddress],
    ) -> Call {
        let mut keys_so_far = HashSet::default();
        let members = config.members.values().map(|member| {
            let floor_key = self.rtcp_sender(&member.floor_key);
            Member {
                media: member.media.0,
                floor: member.floor.unwrap_or(member.media).0,
                is_first_with_key: floor_key
                    .as_ref()
                    .is_some_and(|key| keys_so_far.insert(key.key_identity())),
                floor_key,
                floor_ssrc: member.floor_ssrc,
                listening: member.listening,
                user: member.user.clone(),
                ssrc: member.ssrc,
                learns_ssrc: member.ssrc.is_none(),
                area: config.areas.iter().position(|area| Some(area) == member.area.as_ref()),
            }
        });
        let media_key = self.key(&config.media_key);
        Call::new(
            details,
            conversations,
            members.collect(),
            media_key.map(|(key, ledger)| RtpSender::new(key, ledger.clone()).rationed()),
        )
    }

    /// Removes the stages and conversations that `old` still has, and its claims on ports and
    /// areas.
    pub(super) fn retire(&mut self, old: PlacedCall, plan: &mut Plan) {
        for stage in old.stages {
            plan.push(stage, Command::RemoveCall(stage.slot));
            self.call_slots.give_back(stage);
        }
        for conversation in &old.conversations {
            plan.push(worker_slot(conversation), Command::RemoveConversation(conversation.slot));
            self.conversation_slots.give_back(worker_slot(conversation));
        }
        for from in old.config.unicast_sources().into_iter().flatten() {
            if let Some(source) = self.sources.release(&old.config.socket_for(from)) {
                plan.push_to_all(|| Command::Port(PortChange::CloseSource(source.slot)));
            }
        }
        for (_, address) in old.config.sockets() {
            if let Some(port) = self.ports.release(&address) {
                plan.push(port, Command::Port(PortChange::Close(port.slot)));
            }
        }
        for area in &old.config.areas {
            self.areas.release(area);
        }
    }
}
