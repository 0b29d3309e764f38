//! Counts each conversation's audience: the members of its call who are in its area's coverage.

use super::calls::worker_slot;
use super::placement::{Audiences, PlacedBearer};
use super::{Command, Plan, Planner};
use crate::collections::Slot;
use crate::config::{CallConfig, MemberConfig, Name, ReportedBearer};
use crate::subchannel::Audience;
use smallvec::SmallVec;
use std::sync::Arc;

/// Returns the index of the area in which the server has placed a member, unless the handset's
/// reports say otherwise.
fn area_from_server(member: &MemberConfig, areas: &[Name]) -> Option<usize> {
    let area = member.area.as_ref().and_then(|area| areas.iter().position(|other| other == area));
    if !member.listening {
        return area.filter(|_| member.general_purpose.is_none());
    }
    let only_area = (areas.len() == 1).then_some(0);
    area.or(only_area).filter(|_| member.tmgis.is_empty())
}

impl Planner {
    /// Returns the bearers in `areas` that a member is known to hear, each as the index of its area
    /// and its slot. The result is sorted, and has no duplicates.
    fn bearers_heard(&self, member: &MemberConfig, areas: &[Name]) -> SmallVec<[(usize, Slot); 4]> {
        let tmgis_of_call = if member.listening { &member.tmgis[..] } else { &[] };
        let for_call = tmgis_of_call.iter().flat_map(|tmgi| self.bearers_with(tmgi));
        let reported = member.general_purpose.iter().flat_map(|status| &status.heard);
        let for_general_purpose = reported.filter_map(|ReportedBearer(name, tmgi)| {
            self.placed.bearers.get(name).filter(|bearer| bearer.tmgi == *tmgi)
        });
        let reported: SmallVec<[&PlacedBearer; 4]> = for_call.chain(for_general_purpose).collect();
        // Several areas may use one TMGI. The member's `area` then tells them apart.
        let is_in_own_area = |bearer: &PlacedBearer| member.area.as_ref() == Some(&bearer.area);
        let shares_own_areas_tmgi = |bearer: &PlacedBearer| {
            !is_in_own_area(bearer)
                && reported.iter().any(|own| is_in_own_area(own) && own.tmgi == bearer.tmgi)
        };
        let mut heard = SmallVec::new();
        for bearer in reported.iter().filter(|bearer| !shares_own_areas_tmgi(bearer)) {
            let area = areas.iter().position(|area| *area == bearer.area);
            heard.extend(area.map(|area| (area, bearer.at.slot)));
        }
        heard.sort_unstable();
        heard.dedup();
        heard
    }

    /// Adds a member to the audiences of a call's `areas` if `change` is 1, and takes the member
    /// out if it is -1.
    pub(super) fn count_member(
        &self,
        member: &MemberConfig,
        areas: &[Name],
        change: i32,
        audiences: &mut Audiences,
    ) {
        let heard = self.bearers_heard(member, areas);
        if heard.is_empty()
            && let Some(area) = area_from_server(member, areas)
        {
            audiences[area].count(&[], change);
        }
        for in_area in heard.chunk_by(|(area, _), (next_area, _)| area == next_area) {
            let (area, _) = in_area[0];
            let bearers: SmallVec<[Slot; 4]> = in_area.iter().map(|&(_, slot)| slot).collect();
            audiences[area].count(&bearers, change);
        }
    }

    pub(super) fn count_audiences(&self, call: &CallConfig) -> Audiences {
        let mut audiences = Audiences::from_elem(Audience::default(), call.areas.len());
        for member in call.members.values() {
            self.count_member(member, &call.areas, 1, &mut audiences);
        }
        audiences
    }

    /// Records a call's audiences, and sends the changed ones to their conversations.
    pub(super) fn set_audiences(&mut self, name: &Name, audiences: Audiences, plan: &mut Plan) {
        let placed = &self.placed.calls[name];
        if placed.audiences == audiences {
            return;
        }
        for (index, conversation) in placed.conversations.iter().enumerate() {
            if placed.audiences.get(index) != Some(&audiences[index]) {
                let command = Command::SetAudience(conversation.slot, audiences[index].clone());
                plan.push(worker_slot(conversation), command);
            }
        }
        Arc::make_mut(&mut self.placed.calls[name]).audiences = audiences;
    }

    /// Marks an area's calls for [`Self::recount_audiences`], because one of the area's bearers has
    /// been added, removed or given another TMGI.
    pub(super) fn outdate_audiences_in(&mut self, area: &Name) {
        let from_first = self.area_calls.range((area.clone(), Name::default())..);
        let in_area = from_first.take_while(|(other, _)| other == area);
        self.calls_to_recount.extend(in_area.map(|(_, call)| call.clone()));
    }

    pub(super) fn recount_audiences(&mut self, plan: &mut Plan) {
        for name in std::mem::take(&mut self.calls_to_recount) {
            // A later change of the same plan may have removed the call.
            let Some(placed) = self.placed.calls.get(&name) else { continue };
            let audiences = self.count_audiences(&placed.config);
            self.set_audiences(&name, audiences, plan);
        }
    }
}
