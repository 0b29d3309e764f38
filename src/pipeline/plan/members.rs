//! Builds the commands that pass a call's member list to the call's worker: either the whole list,
//! or only the members that changed.

use super::calls::stage_slot;
use super::{Command, Plan, Planner};
use crate::config::{CallConfig, MemberConfig, Name, differences};
use crate::pipeline::call::{Coverage, Destination, Member, MemberChange};
use crate::subchannel::TmgiTag;
use std::sync::Arc;

/// The maximum number of member changes that are sent individually. Each addition or removal shifts
/// the worker's lists, so for more changes the planner builds new lists instead.
const MAX_SINGLE_CHANGES: usize = 32;

/// Returns the worker that serves a member of a large call. The result is the same in every
/// process, so that the unicast to a member keeps its source port through a take-over.
fn worker_for_member(name: &str, workers: usize) -> u32 {
    const GOLDEN_RATIO: u32 = 0x9e37_79b1;
    let hash = crate::wire::fnv1a(name.as_bytes()).wrapping_mul(GOLDEN_RATIO);
    // Scale the hash to `0..workers`.
    ((u64::from(hash) * workers as u64) >> 32) as u32
}

impl Planner {
    /// Updates a call's members. `config` must differ from the call's previous configuration only
    /// in the members.
    pub(super) fn change_members(
        &mut self,
        name: &Name,
        config: &Arc<CallConfig>,
        plan: &mut Plan,
    ) {
        let placed = &self.placed.calls[name];
        let changed = differences(&placed.config.members, &config.members);
        let changed: Vec<_> = changed.take(MAX_SINGLE_CHANGES + 1).collect();
        if changed.len() > MAX_SINGLE_CHANGES {
            self.put_call(name, config, plan);
            return;
        }
        let mut audiences = placed.audiences.clone();
        for member in changed {
            for (version, change) in [(member.old, -1), (member.new, 1)] {
                if let Some(version) = version {
                    self.count_member(version, &config.areas, change, &mut audiences);
                }
            }
            let change = Box::new(MemberChange {
                name: member.key.clone(),
                worker: worker_for_member(member.key, self.workers),
                new: member.new.map(|new| self.member(member.key, new, &config.areas)),
            });
            let command = Command::ChangeMember(placed.stage.slot, change, placed.origins);
            plan.push(stage_slot(placed.stage), command);
        }
        Arc::make_mut(&mut self.placed.calls[name]).config = config.clone();
        self.set_audiences(name, audiences, plan);
    }

    pub(super) fn members_of(&self, call: &CallConfig) -> Vec<(Member, Destination)> {
        call.members.iter().map(|(name, config)| self.member(name, config, &call.areas)).collect()
    }

    fn member(&self, name: &Name, config: &MemberConfig, areas: &[Name]) -> (Member, Destination) {
        let member = Member {
            name: name.clone(),
            listening: config.listening,
            tmgis: config.tmgis.iter().map(|tmgi| TmgiTag::of(&tmgi.0)).collect(),
            user: config.user.clone(),
            ssrc: config.ssrc,
            learns_ssrc: config.ssrc.is_none(),
            floor_unicast: config.floor_unicast,
            coverage: self.coverage_of(config, areas),
        };
        let destination = Destination {
            media: config.media.0,
            floor: config.floor.unwrap_or(config.media).0,
            floor_key: self.placed.key(&config.floor_key).map(|key| key.sender_for_members()),
            shares_index: false,
            floor_ssrc: config.floor_ssrc,
            worker: worker_for_member(name, self.workers),
        };
        (member, destination)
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
        // A TMGI that several areas use does not reveal which of those areas the member is in.
        let mut possible_areas = Vec::new();
        for tmgi in member.tmgis.iter() {
            let bearers = self.bearers_with(tmgi);
            let areas_of_tmgi: Vec<_> =
                bearers.filter_map(|bearer| position_of(&bearer.area)).collect();
            if areas_of_tmgi.len() > 1 {
                possible_areas.extend(areas_of_tmgi);
            }
        }
        if possible_areas.is_empty() {
            Coverage::AnyArea
        } else {
            Coverage::Areas(possible_areas.into())
        }
    }
}
