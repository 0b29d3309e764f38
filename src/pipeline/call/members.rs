//! Those who may need unicast, and which speech is their own.

use crate::config::Name;
use crate::pipeline::verdict::Input;
use crate::subchannel::{SharedState, TmgiTag};
use crate::wire::floor::{Floor, FloorKind, Party};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

const MOST_TALKERS: usize = 16;

/// In which of a call's areas a conversation must be on the air for a listening member to hear it.
/// An area is given by its position among the call's.
pub(crate) enum Coverage {
    /// The member is in this area.
    Area(usize),
    /// Each of the member's TMGIs belongs to one area, and the member receives them all.
    AnyArea,
    /// Nothing tells which area the member is in.
    EveryArea,
    /// One of the member's TMGIs is used in all these areas, and the member may be in any of them.
    Areas(Box<[usize]>),
}

/// The TMGI on which a call is on the air in one area, if it is.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct AreaState(Option<TmgiTag>);

impl AreaState {
    #[inline]
    pub fn of(conversation: &SharedState) -> Self {
        Self(conversation.is_on_air().then(|| conversation.tmgi()))
    }
}

/// What decides whether a member needs a packet by unicast.
pub(crate) struct Member {
    pub name: Name,
    pub listening: bool,
    /// Whether floor control goes by unicast even while the member listens.
    pub floor_unicast: bool,
    pub coverage: Coverage,
    /// Those that it listens to. With none, any will do.
    pub tmgis: SmallVec<[TmgiTag; 2]>,
    pub user: Option<Name>,
    /// Of the member's speech.
    pub ssrc: Option<u32>,
    /// Whether that comes from Floor Taken.
    pub learns_ssrc: bool,
}

impl Member {
    /// Whether the member is certain to get `input` over a bearer, given the call's areas.
    #[inline]
    pub(super) fn hears(&self, input: Input, conversations: &[AreaState]) -> bool {
        let is_heard = |area: &AreaState| {
            area.0.is_some_and(|tmgi| self.tmgis.is_empty() || self.tmgis.contains(&tmgi))
        };
        if !self.listening || (self.floor_unicast && matches!(input, Input::Floor(_))) {
            return false;
        }
        match &self.coverage {
            Coverage::Area(area) => is_heard(&conversations[*area]),
            Coverage::AnyArea => conversations.iter().any(is_heard),
            Coverage::EveryArea => !conversations.is_empty() && conversations.iter().all(is_heard),
            Coverage::Areas(areas) => areas.iter().all(|&area| is_heard(&conversations[area])),
        }
    }

    #[inline]
    pub(super) fn is_source_of(&self, input: Input) -> bool {
        match input {
            Input::Media(rtp) => self.ssrc == Some(rtp.ssrc()),
            Input::Floor(floor) if floor.kind != FloorKind::Taken => false,
            Input::Floor(_) if self.user.is_none() && self.ssrc.is_none() => false,
            Input::Floor(floor) => {
                let own = Party { user: self.user.as_deref().map(str::as_bytes), ssrc: self.ssrc };
                // A message that only lists the talkers is news to each of the others.
                let mut named = floor.parties().take(if floor.party().is_some() { 1 } else { 2 });
                named.next().is_some_and(|party| party.is(&own)) && named.next().is_none()
            }
        }
    }
}

/// The SSRCs that Floor Taken last gave, by user. It outlives changes to the call.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct TalkerSsrcs {
    /// Oldest first.
    latest: Vec<(Vec<u8>, Option<u32>)>,
    #[serde(skip)]
    members_know: bool,
}

impl TalkerSsrcs {
    pub(super) fn note_new_members(&mut self) {
        self.members_know = false;
    }

    /// For the call's next version, whose members are new.
    pub(super) fn inherited(self) -> Self {
        Self { members_know: false, ..self }
    }

    pub(super) fn note(&mut self, taken: Floor) {
        for Party { user, ssrc } in taken.parties().filter(|party| party.ssrc.is_some()) {
            let latest = &mut self.latest;
            self.members_know = false;
            // A server may give each talker in turn the same SSRC, and need not name them.
            latest.iter_mut().for_each(|(_, had)| _ = had.take_if(|had| Some(*had) == ssrc));
            let Some(user) = user else { continue };
            let known = latest.iter().position(|(known, _)| known == user);
            let reused = known.or((latest.len() == MOST_TALKERS).then_some(0));
            let mut name = reused.map(|at| latest.remove(at).0).unwrap_or_default();
            user.clone_into(&mut name);
            latest.push((name, ssrc));
        }
    }

    /// Returns whether a member's SSRC may have changed.
    #[inline]
    pub(super) fn update_members(&mut self, members: &mut [Member]) -> bool {
        if std::mem::replace(&mut self.members_know, true) {
            return false;
        }
        for member in members.iter_mut().filter(|member| member.learns_ssrc) {
            let user = member.user.as_deref().map(str::as_bytes);
            member.ssrc = self.latest.iter().find(|it| Some(&it.0[..]) == user).and_then(|it| it.1);
        }
        true
    }
}
