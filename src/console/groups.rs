//! The console's list of groups, with one row for each call. The list is filtered, sorted and paged
//! here, so that a browser never receives 10,000 rows.

use super::Filter;
use super::filter::{is_broadcast, lost};
use crate::config::{CallConfig, Name, Urgency};
use crate::history::{Time, present_tense_reason};
use crate::pipeline::ConversationStatus;
use crate::runtime::{Handle, Refusal};
use clap::ValueEnum;
use serde::Serialize;
use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

#[derive(Clone, Copy, Default, ValueEnum)]
pub(crate) enum Sort {
    /// Emergencies first, then the groups that lose packets, then those that talk on unicast, and then
    /// the others that talk.
    #[default]
    Attention,
    Call,
    Talker,
    Delivery,
    Listeners,
    Lost,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Delivery {
    Broadcast,
    /// Broadcast in some areas, and unicast in others.
    Mixed,
    Unicast,
    Idle,
}

/// The state of a call in one area, or in all of its areas together.
#[derive(Serialize)]
pub(super) struct Activity {
    pub urgency: Urgency,
    pub talking: bool,
    pub talker: Option<Name>,
    pub delivery: Delivery,
    /// Why members depend on unicast.
    pub why: Option<&'static str>,
    listeners: u32,
    lost: u64,
    /// Why packets have been dropped in the last few seconds.
    pub losing: Option<&'static str>,
}

#[derive(Serialize)]
pub(super) struct Group {
    pub call: Name,
    group: Name,
    priority: u8,
    members: usize,
    areas: Vec<Name>,
    #[serde(flatten)]
    pub activity: Activity,
    #[serde(skip)]
    conversations: Vec<ConversationStatus>,
}

#[derive(Serialize)]
struct AreaRow<'a> {
    area: &'a Name,
    bearer: &'a Option<Name>,
    #[serde(flatten)]
    activity: Activity,
}

/// Which page of the list to return.
pub(crate) struct Listing {
    pub filter: Filter,
    pub sort: Sort,
    pub is_descending: bool,
    pub offset: usize,
    pub limit: usize,
}

/// The state of every call at one time.
pub(crate) struct Snapshot {
    pub(super) time: Time,
    /// The groups, sorted by the call's name.
    pub(super) groups: Vec<Group>,
}

impl Activity {
    fn of(conversations: &[ConversationStatus]) -> Self {
        let why = conversations.iter().find_map(|conversation| conversation.unicast_reason);
        let recent_drop = conversations.iter().find_map(|conversation| conversation.recent_drop);
        Self {
            urgency: conversations
                .iter()
                .map(|conversation| conversation.urgency)
                .max()
                .unwrap_or_default(),
            talking: conversations.iter().any(|conversation| conversation.talking),
            talker: conversations.iter().find_map(|conversation| conversation.talker.clone()),
            delivery: match (conversations.iter().any(is_broadcast), why) {
                (true, None) => Delivery::Broadcast,
                (true, Some(_)) => Delivery::Mixed,
                (false, Some(_)) => Delivery::Unicast,
                (false, None) => Delivery::Idle,
            },
            why: why.map(present_tense_reason),
            listeners: conversations.iter().map(|conversation| conversation.listeners).sum(),
            lost: lost(conversations),
            losing: recent_drop.map(|reason| present_tense_reason(reason.name())),
        }
    }

    fn is_talking_on_unicast(&self) -> bool {
        self.talking && self.why.is_some()
    }

    fn attention(&self) -> impl Ord + use<> {
        Reverse((self.urgency, self.losing.is_some(), self.is_talking_on_unicast(), self.talking))
    }
}

impl Group {
    fn new(call: &Name, config: &Arc<CallConfig>, conversations: Vec<ConversationStatus>) -> Self {
        let mut activity = Activity::of(&conversations);
        if config.areas.is_empty() {
            let why = Some("the call has no areas");
            activity =
                Activity { urgency: config.urgency, delivery: Delivery::Unicast, why, ..activity };
        }
        Self {
            call: call.clone(),
            group: config.group.clone(),
            priority: config.priority,
            members: config.members.len(),
            areas: config.areas.clone(),
            activity,
            conversations,
        }
    }

    fn matches(&self, filter: &Filter) -> bool {
        if self.conversations.is_empty() {
            return filter.matches_call_without_areas(
                &self.call,
                &self.group,
                self.activity.urgency,
            );
        }
        self.conversations.iter().any(|conversation| filter.matches(conversation))
    }

    fn compare(&self, other: &Self, sort: Sort) -> Ordering {
        let [own, others] = [&self.activity, &other.activity];
        match sort {
            Sort::Attention => own.attention().cmp(&others.attention()),
            Sort::Call => self.call.cmp(&other.call),
            Sort::Talker => (!own.talking, &own.talker).cmp(&(!others.talking, &others.talker)),
            Sort::Delivery => own.delivery.cmp(&others.delivery),
            Sort::Listeners => own.listeners.cmp(&others.listeners),
            Sort::Lost => own.lost.cmp(&others.lost),
        }
    }
}

impl Snapshot {
    pub fn take(handle: &Handle) -> Result<Self, Refusal> {
        let time = Time::now();
        let with_idle = true;
        let mut conversations = handle.conversations(with_idle)?.into_iter().peekable();
        let view = handle.view();
        let mut groups = Vec::new();
        // Both lists are sorted by the call's name. A call may have been removed in between.
        for (call, config) in view.desired.catalog.calls() {
            let up_to_call =
                std::iter::from_fn(|| conversations.next_if(|next| next.call <= *call));
            let mut own = Vec::with_capacity(config.areas.len());
            own.extend(up_to_call.filter(|conversation| conversation.call == *call));
            groups.push(Group::new(call, config, own));
        }
        Ok(Self { time, groups })
    }

    pub fn list(&self, listing: &Listing) -> impl Serialize {
        #[derive(Serialize)]
        struct Page<'a> {
            time: Time,
            total: usize,
            matching: usize,
            groups: Vec<&'a Group>,
        }
        let mut matching =
            Vec::from_iter(self.groups.iter().filter(|group| group.matches(&listing.filter)));
        // The sort is stable, so equal groups stay in the order of their names.
        matching.sort_by(|a, b| {
            if listing.is_descending {
                b.compare(a, listing.sort)
            } else {
                a.compare(b, listing.sort)
            }
        });
        let groups = matching.iter().copied().skip(listing.offset).take(listing.limit).collect();
        Page { time: self.time, total: self.groups.len(), matching: matching.len(), groups }
    }

    /// Returns one group, with its state in each area.
    pub fn group(&self, call: &str) -> impl Serialize + use<'_> {
        #[derive(Serialize)]
        struct Details<'a> {
            time: Time,
            group: Option<&'a Group>,
            conversations: Vec<AreaRow<'a>>,
        }
        let index = self.groups.binary_search_by(|group| (*group.call).cmp(call));
        let group = index.ok().map(|index| &self.groups[index]);
        let conversations =
            group.into_iter().flat_map(|group| &group.conversations).map(|conversation| AreaRow {
                area: &conversation.area,
                bearer: &conversation.bearer,
                activity: Activity::of(std::slice::from_ref(conversation)),
            });
        Details { time: self.time, group, conversations: conversations.collect() }
    }
}
