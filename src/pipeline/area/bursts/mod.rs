//! Divides each conversation's speech into talk bursts, for the history.
//!
//! A burst begins with a Floor Taken, or with speech that no Floor Taken has announced. It ends with
//! the floor message that takes the floor from its talker, or after a pause. Talkers who speak at
//! the same time have one burst each. A burst is reported twice per second while it lasts, so that
//! little of it is lost if the process is killed.

mod burst;
#[cfg(test)]
mod tests;

pub(crate) use burst::{Burst, BurstLabels, MAX_BURST_LENGTH, NotBroadcast};

use super::Tunnel;
use crate::clock::{MILLISECOND, Nanos};
use crate::collections::{Slot, Slots};
use crate::pipeline::verdict::Verdict;
use crate::pipeline::{DropReason, UnicastReason};
use crate::subchannel::{Conversation, SharedState, SubchannelControl, UnicastShed};
use crate::wire::floor::{Floor, FloorKind, Party};
use smallvec::SmallVec;
use std::collections::VecDeque;
use std::sync::Arc;

/// The interval between two reports of a conversation's bursts.
const REPORT_INTERVAL: Nanos = 500 * MILLISECOND;
/// Reports are made only at multiples of this time, so that they wake a worker rarely.
const REPORT_GRANULARITY: Nanos = 50 * MILLISECOND;
/// The most conversations that are reported in one go, which bounds the delay to packets.
const CONVERSATIONS_PER_STEP: usize = 128;
/// The most bursts that a conversation can have between two reports. One call that is flooded with
/// SSRCs or Floor Takens therefore cannot crowd the other calls out of the history.
const MAX_BURSTS_PER_CONVERSATION: usize = 16;

/// The bursts that are ready for the history.
#[derive(Default)]
pub(crate) struct BurstReports {
    /// A burst that was reported before replaces its earlier report.
    pub bursts: Vec<Burst>,
    /// How many Floor Takens got no burst, because their conversation had too many.
    pub missed: u64,
}

/// One conversation's bursts that are in progress, or whose end has not been reported.
#[repr(C, align(64))]
struct ConversationBursts {
    /// The bursts, oldest first.
    bursts: SmallVec<[Burst; 1]>,
    shared: Arc<SharedState>,
    /// The low 32 bits of the [`SharedState::lost_in_queue`] that has been attributed to bursts.
    lost_in_queue: u32,
    /// The index in `bursts` of the burst that got the last speech packet.
    last_speaker: u8,
    /// Whether anything has changed since the last report.
    has_changed: bool,

    // The fields below are read only for a burst that has unicast.
    unicast_shed: Arc<UnicastShed>,
    /// The value of [`UnicastShed::datagrams`] that has been attributed to bursts.
    unicast_shed_seen: u64,
}

/// How many cache lines a speech packet reads here, if its conversation has a single burst.
const HOT_LINES: usize = 2;
const _: () = assert!(std::mem::offset_of!(ConversationBursts, unicast_shed) == HOT_LINES * 64);

#[derive(Default)]
pub(crate) struct Bursts {
    /// Indexed by the conversation's slot. Each entry has exactly one item in `report_times`.
    conversations: Slots<ConversationBursts>,
    /// When each conversation is next reported, earliest first.
    report_times: VecDeque<(Nanos, Slot)>,
    last_number: u64,
    reports: BurstReports,
}

impl ConversationBursts {
    /// Returns the index of the burst to which a speech packet belongs, if there is one.
    #[inline]
    fn burst_for_speech(&self, now: Nanos, ssrc: u32) -> Option<usize> {
        let bursts = &self.bursts;
        let same_ssrc = bursts.iter().rposition(|b| b.ssrc == Some(ssrc) && b.is_open(now));
        // A Floor Taken need not give an SSRC, and a server may rewrite the SSRC of the speech.
        same_ssrc.or_else(|| bursts.iter().rposition(|burst| burst.awaits_speech(now)))
    }

    /// Attributes the packets that were lost between workers, and the datagrams for members that were
    /// shed, to the latest burst. The workers that lost them could not tell whose they were.
    fn collect_losses(&mut self) {
        let total = self.shared.lost_in_queue() as u32;
        let lost = total.wrapping_sub(std::mem::replace(&mut self.lost_in_queue, total));
        if let Some(burst) = self.bursts.last_mut().filter(|_| lost > 0) {
            burst.not_broadcast[NotBroadcast::QueueFull as usize] += lost;
            self.has_changed = true;
        }
        if let Some(burst) = self.bursts.iter_mut().rfind(|burst| burst.packets_unicast > 0) {
            let total = self.unicast_shed.datagrams();
            let shed = total - std::mem::replace(&mut self.unicast_shed_seen, total);
            burst.unicast_shed = burst.unicast_shed.saturating_add(shed as u32);
            self.has_changed |= shed > 0;
        }
    }
}

impl Bursts {
    #[inline]
    pub fn prefetch(&self, conversation: Slot) {
        self.conversations.prefetch(conversation, HOT_LINES);
    }

    /// Adds a speech packet to its burst. `verdict` says whether it was put on the bearer.
    #[inline]
    pub fn add_speech(
        &mut self,
        now: Nanos,
        (control, tunnels): (&SubchannelControl, &Slots<Tunnel>),
        slot: Slot,
        ssrc: u32,
        verdict: Verdict,
    ) {
        let conversation = &control.conversations[slot];
        let found = self.conversations.get(slot).and_then(|own| own.burst_for_speech(now, ssrc));
        let index = found.unwrap_or_else(|| self.begin_with_speech(now, conversation, ssrc));
        let own = &mut self.conversations[slot];
        own.last_speaker = index as u8;
        own.has_changed = true;
        let burst = &mut own.bursts[index];
        burst.add_speech(now, ssrc);
        let bearer = conversation.mapping().map(|mapping| mapping.bearer);
        if bearer.is_some() && bearer != burst.bearer_slot {
            set_bearer(burst, conversation, tunnels);
        }
        let is_reachable = || bearer.and_then(|slot| control.is_reachable(slot)) == Some(true);
        let missed = match verdict {
            Ok(()) if is_reachable() => return burst.packets_broadcast += 1,
            Ok(()) => NotBroadcast::BmscUnreachable,
            Err(reason) => NotBroadcast::of(reason),
        };
        burst.not_broadcast[missed as usize] += 1;
        if matches!(verdict, Ok(()) | Err(DropReason::NoSubchannel)) {
            burst.unicast_reason = UnicastReason::of(control, conversation);
        }
    }

    /// Records that the conversation's last speech packet was sent to some member by unicast.
    #[inline]
    pub fn count_unicast(&mut self, conversation: Slot) {
        let Some(own) = self.conversations.get_mut(conversation) else { return };
        if let Some(burst) = own.bursts.get_mut(usize::from(own.last_speaker)) {
            burst.packets_unicast += 1;
        }
    }

    /// Begins a burst for speech that no Floor Taken has announced, and returns the burst's index.
    /// If the conversation has too many bursts, the speech is added to the newest.
    #[cold]
    fn begin_with_speech(&mut self, now: Nanos, conversation: &Conversation, ssrc: u32) -> usize {
        let slot = conversation.slot();
        let others = self.conversations.get(slot).map_or(&[][..], |own| &own.bursts);
        let is_only_talker = !others.iter().any(|burst| burst.holds_floor(now));
        // The talker took the floor earlier if this continues a burst, as after a take-over.
        let holder = conversation.floor_holder_with(ssrc, is_only_talker);
        if let Some(burst) = self.begin(now, conversation)
            && let Some(holder) = holder
        {
            burst.take_floor(&holder);
        }
        self.conversations[slot].bursts.len() - 1
    }

    /// Begins a burst. Returns `None` if the conversation has too many.
    fn begin(&mut self, now: Nanos, conversation: &Conversation) -> Option<&mut Burst> {
        let slot = conversation.slot();
        let setup = &conversation.setup;
        if self.conversations.get(slot).is_none() {
            self.report_times.push_back((now + REPORT_INTERVAL, slot));
        }
        // An entry without bursts may be left over from an earlier conversation in this slot.
        if self.conversations.get(slot).is_none_or(|own| own.bursts.is_empty()) {
            let own = ConversationBursts {
                bursts: SmallVec::new(),
                shared: setup.shared.clone(),
                lost_in_queue: setup.shared.lost_in_queue() as u32,
                last_speaker: 0,
                has_changed: true,
                unicast_shed: setup.unicast_shed.clone(),
                unicast_shed_seen: setup.unicast_shed.datagrams(),
            };
            self.conversations.insert(slot, own);
        }
        let own = &mut self.conversations[slot];
        // What has been lost so far belongs to the earlier bursts.
        own.collect_losses();
        let bursts = &mut own.bursts;
        if bursts.len() == MAX_BURSTS_PER_CONVERSATION {
            return None;
        }
        self.last_number += 1;
        let labels = BurstLabels {
            number: self.last_number,
            call: setup.call.clone(),
            group: conversation.group().clone(),
            area: setup.area.clone(),
            bearer: None,
            talker: None,
            key_fingerprint: setup.media_key_fingerprint,
            listeners: conversation.listeners(),
        };
        bursts.push(Burst::new(now, labels, conversation.preemption_priority().urgency));
        bursts.last_mut()
    }

    /// Begins and ends bursts as a floor message says. Call this after the conversation has handled
    /// the message.
    pub fn add_floor(
        &mut self,
        now: Nanos,
        conversation: &Conversation,
        tunnels: &Slots<Tunnel>,
        floor: Floor,
    ) {
        if floor.kind != FloorKind::Request
            && let Some(own) = self.conversations.get_mut(conversation.slot())
        {
            own.has_changed = true;
            for burst in &mut own.bursts {
                apply_to_earlier_burst(now, floor, burst);
            }
        }
        if floor.kind != FloorKind::Taken {
            return;
        }
        for party in granted_parties(floor) {
            self.grant_floor(now, conversation, tunnels, &party);
        }
        self.raise_urgency(now, conversation);
    }

    fn grant_floor(
        &mut self,
        now: Nanos,
        conversation: &Conversation,
        tunnels: &Slots<Tunnel>,
        party: &Party<&[u8]>,
    ) {
        if let Some(own) = self.conversations.get_mut(conversation.slot()) {
            if own.bursts.iter().any(|burst| burst.is_continued_by(now, party)) {
                return;
            }
            let mut bursts = own.bursts.iter_mut();
            if let Some(burst) = bursts.rfind(|burst| burst.is_announced_late_by(now, party)) {
                return burst.take_floor(party);
            }
        }
        match self.begin(now, conversation) {
            Some(burst) => {
                burst.take_floor(party);
                set_bearer(burst, conversation, tunnels);
            }
            None => self.reports.missed += 1,
        }
    }

    /// Raises the urgency of a conversation's current bursts to that of the conversation.
    pub fn raise_urgency(&mut self, now: Nanos, conversation: &Conversation) {
        let Some(own) = self.conversations.get_mut(conversation.slot()) else { return };
        let urgency = conversation.preemption_priority().urgency;
        for burst in own.bursts.iter_mut().filter(|b| b.is_open(now) && !b.is_released()) {
            burst.urgency = burst.urgency.max(urgency);
            own.has_changed = true;
        }
    }

    /// Ends a conversation's bursts now. Any further speech begins a new burst.
    pub fn finish(&mut self, conversation: Slot) {
        let Some(own) = self.conversations.get_mut(conversation) else { return };
        own.collect_losses();
        for mut burst in own.bursts.drain(..) {
            burst.is_in_progress = false;
            self.reports.bursts.push(burst);
        }
    }

    pub fn finish_all(&mut self) {
        for (_, slot) in std::mem::take(&mut self.report_times) {
            self.finish(slot);
            self.conversations.remove(slot);
        }
    }

    /// Returns when [`Self::report_due`] must next be called.
    pub fn next_wakeup(&self) -> Option<Nanos> {
        let &(due, _) = self.report_times.front()?;
        Some(due.next_multiple_of(REPORT_GRANULARITY))
    }

    /// Reports the bursts of the conversations whose turn has come, and forgets the bursts that have
    /// ended.
    pub fn report_due(&mut self, now: Nanos) {
        for _ in 0..CONVERSATIONS_PER_STEP {
            let is_due = self.next_wakeup().is_some_and(|due| due <= now);
            let Some((_, slot)) = self.report_times.pop_front_if(|_| is_due) else { return };
            if let Some(&(_, upcoming)) = self.report_times.get(2) {
                self.prefetch(upcoming);
            }
            let own = &mut self.conversations[slot];
            own.collect_losses();
            let has_changed = std::mem::take(&mut own.has_changed);
            own.bursts.retain(|burst| {
                burst.is_in_progress = burst.is_open(now);
                if has_changed || !burst.is_in_progress {
                    self.reports.bursts.push(burst.clone());
                }
                burst.is_in_progress
            });
            if own.bursts.is_empty() {
                self.conversations.remove(slot);
            } else {
                // This moves a single burst back from the heap, where it could not be prefetched.
                own.bursts.shrink_to_fit();
                self.report_times.push_back((now + REPORT_INTERVAL, slot));
            }
        }
    }

    #[inline]
    pub fn take_reports(&mut self) -> Option<BurstReports> {
        let has_news = !self.reports.bursts.is_empty() || self.reports.missed > 0;
        has_news.then(|| std::mem::take(&mut self.reports))
    }
}

/// Returns the talkers of a Floor Taken. If the message names nobody, there is one unknown talker.
fn granted_parties(floor: Floor<'_>) -> impl Iterator<Item = Party<&[u8]>> {
    let names_nobody = floor.all_parties().next().is_none();
    floor.all_parties().chain(names_nobody.then_some(Party { user: None, ssrc: None }))
}

/// Applies a floor message to a burst that began before the message arrived.
fn apply_to_earlier_burst(now: Nanos, floor: Floor, burst: &mut Burst) {
    let is_named = floor.all_parties().any(|party| burst.has_talker(&party));
    match floor.kind {
        // With a dual floor, a Floor Idle that names nobody may be about either talker.
        FloorKind::Idle if floor.is_dual() && !is_named => burst.doubt_floor(),
        FloorKind::Idle => burst.release_floor(now),
        FloorKind::ReleaseMultiTalker if is_named => burst.release_floor(now),
        FloorKind::Taken if !floor.adds_a_talker() => {
            let keeps_floor = granted_parties(floor).any(|party| {
                burst.is_continued_by(now, &party) || burst.is_announced_late_by(now, &party)
            });
            if !keeps_floor {
                burst.release_floor(now);
            }
        }
        _ => {}
    }
}

#[cold]
fn set_bearer(burst: &mut Burst, conversation: &Conversation, tunnels: &Slots<Tunnel>) {
    burst.bearer_slot = conversation.mapping().map(|mapping| mapping.bearer);
    let name = burst.bearer_slot.map(|slot| tunnels[slot].setup.name.clone());
    Arc::make_mut(&mut burst.labels).bearer = name;
}
