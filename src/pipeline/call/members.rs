//! A call's members: whether each receives the broadcast, and which packets are their own speech.

use crate::config::Name;
use crate::pipeline::verdict::Input;
use crate::subchannel::{SharedState, TmgiTag};
use crate::wire::floor::{Floor, FloorKind, Party};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// How many users' SSRCs [`TalkerSsrcs`] remembers.
const MAX_TALKERS: usize = 16;

/// The areas in which a call must be broadcast for a listening member to be sure of receiving it.
/// An area is identified by its index in the call's list of areas.
pub(crate) enum Coverage {
    /// The member is in the area with this index.
    Area(usize),
    /// Each of the member's TMGIs is used in at most one of the call's areas, so a broadcast on any
    /// of those TMGIs is enough.
    AnyArea,
    /// The member's area is unknown, so the call must be broadcast in every area.
    EveryArea,
    /// The member may be in any of these areas, because each shares one of the member's TMGIs with
    /// another area. The call must be broadcast in all of them.
    Areas(Box<[usize]>),
}

/// Whether a call is being broadcast in one area, and on which TMGI.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct AreaBroadcast {
    /// The bearer's TMGI, or `None` if the call is not being broadcast in the area.
    tmgi: Option<TmgiTag>,
}

impl AreaBroadcast {
    #[inline]
    pub fn of(conversation: &SharedState) -> Self {
        Self { tmgi: conversation.is_on_air().then(|| conversation.tmgi()) }
    }
}

/// The information that determines whether a member needs a packet by unicast.
pub(crate) struct Member {
    pub name: Name,
    /// Whether the member's handset is listening to a bearer.
    pub listening: bool,
    /// Whether the member gets floor control by unicast even while listening to a bearer
    /// (TS 24.380 clause 6.4.2).
    pub floor_unicast: bool,
    pub coverage: Coverage,
    /// The TMGIs that the member listens to. If this is empty, every TMGI matches.
    pub tmgis: SmallVec<[TmgiTag; 2]>,
    pub user: Option<Name>,
    /// The SSRC of the member's own speech.
    pub ssrc: Option<u32>,
    /// Whether `ssrc` is learnt from Floor Taken messages instead of being configured.
    pub learns_ssrc: bool,
}

impl Member {
    /// Whether the member is certain to receive `input` on a bearer. `conversations` has one entry
    /// for each of the call's areas.
    #[inline]
    pub(super) fn receives_broadcast(&self, input: Input, conversations: &[AreaBroadcast]) -> bool {
        let is_received = |area: &AreaBroadcast| {
            area.tmgi.is_some_and(|tmgi| self.tmgis.is_empty() || self.tmgis.contains(&tmgi))
        };
        if !self.listening || (self.floor_unicast && matches!(input, Input::Floor(_))) {
            return false;
        }
        match &self.coverage {
            Coverage::Area(area) => is_received(&conversations[*area]),
            Coverage::AnyArea => conversations.iter().any(is_received),
            Coverage::EveryArea => {
                !conversations.is_empty() && conversations.iter().all(is_received)
            }
            Coverage::Areas(areas) => areas.iter().all(|&area| is_received(&conversations[area])),
        }
    }

    /// Whether `input` is the member's own speech, or a Floor Taken that announces only this member
    /// as the talker. The member is not sent such packets.
    #[inline]
    pub(super) fn is_source_of(&self, input: Input) -> bool {
        match input {
            Input::Media(rtp) => self.ssrc == Some(rtp.ssrc()),
            Input::Floor(floor) if floor.kind != FloorKind::Taken => false,
            Input::Floor(_) if self.user.is_none() && self.ssrc.is_none() => false,
            Input::Floor(floor) => {
                let own = Party { user: self.user.as_deref().map(str::as_bytes), ssrc: self.ssrc };
                let mut talkers = floor.all_parties();
                let is_first = talkers.next().is_some_and(|party| party.is_same_talker(&own));
                // A message without a granted party only lists the talkers. If there are several,
                // each talker needs the message to learn about the others.
                is_first && (floor.party().is_some() || talkers.next().is_none())
            }
        }
    }
}

/// Each user's SSRC according to the latest Floor Taken. The table is kept when the call is
/// reconfigured.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct TalkerSsrcs {
    /// Pairs of user ID and SSRC, oldest first.
    latest: Vec<(Vec<u8>, Option<u32>)>,
    /// Whether [`Self::update_members`] has run since the table or the members last changed.
    #[serde(skip)]
    are_members_updated: bool,
}

impl TalkerSsrcs {
    pub(super) fn on_members_changed(&mut self) {
        self.are_members_updated = false;
    }

    /// Returns the table for use by a reconfigured or restored call, whose members do not have
    /// these SSRCs yet.
    pub(super) fn for_new_members(self) -> Self {
        Self { are_members_updated: false, ..self }
    }

    pub(super) fn record_floor_taken(&mut self, taken: Floor) {
        for Party { user, ssrc } in taken.all_parties().filter(|party| party.ssrc.is_some()) {
            let latest = &mut self.latest;
            self.are_members_updated = false;
            // A server may reuse one SSRC for successive talkers, and need not name the user.
            for (_, known_ssrc) in latest.iter_mut() {
                if *known_ssrc == ssrc {
                    *known_ssrc = None;
                }
            }
            let Some(user) = user else { continue };
            // Replace the user's earlier entry, or else the oldest entry if the table is full.
            let earlier = latest.iter().position(|(known_user, _)| known_user == user);
            let oldest_if_full = (latest.len() == MAX_TALKERS).then_some(0);
            // Reuse the removed entry's buffer, to avoid an allocation.
            let (mut name, _) = match earlier.or(oldest_if_full) {
                Some(index) => latest.remove(index),
                None => (Vec::new(), None),
            };
            user.clone_into(&mut name);
            latest.push((name, ssrc));
        }
    }

    /// Updates the members whose SSRC is learnt from Floor Taken. Returns whether any member's SSRC
    /// may have changed.
    #[inline]
    pub(super) fn update_members(&mut self, members: &mut [Member]) -> bool {
        if self.are_members_updated {
            return false;
        }
        self.are_members_updated = true;
        for member in members.iter_mut().filter(|member| member.learns_ssrc) {
            let user = member.user.as_deref().map(str::as_bytes);
            let entry = self.latest.iter().find(|(name, _)| Some(&name[..]) == user);
            member.ssrc = entry.and_then(|(_, ssrc)| *ssrc);
        }
        true
    }
}
