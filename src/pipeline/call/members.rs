//! Those who may need unicast, and which speech is their own.

use super::ConversationAddress;
use crate::config::Name;
use crate::pipeline::verdict::Input;
use crate::srtp::RtcpSender;
use crate::subchannel::TmgiTag;
use crate::wire::floor::{Floor, FloorKind, Party};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

const MOST_TALKERS: usize = 16;

pub(crate) struct Member {
    pub media: SocketAddr,
    pub floor: SocketAddr,
    pub floor_key: Option<RtcpSender>,
    /// Whether no member before this one has that key.
    pub is_first_with_key: bool,
    pub floor_ssrc: Option<u32>,
    pub listening: bool,
    /// The position, among its call's areas, of the one where it listens, if that is known.
    pub area: Option<usize>,
    /// Those that it listens to. With none, any will do.
    pub tmgis: Box<[TmgiTag]>,
    pub user: Option<Name>,
    /// Of the member's speech.
    pub ssrc: Option<u32>,
    /// Whether that comes from Floor Taken.
    pub learns_ssrc: bool,
}

impl Member {
    /// Whether one of a call's `conversations` reaches the member over its bearer.
    #[inline]
    pub(super) fn hears(&self, conversations: &[ConversationAddress]) -> bool {
        let is_heard = |ConversationAddress { shared, .. }: &ConversationAddress| {
            shared.is_on_air() && (self.tmgis.is_empty() || self.tmgis.contains(&shared.tmgi()))
        };
        let within_reach = self.area.map_or(conversations, |at| &conversations[at..=at]);
        self.listening && within_reach.iter().any(is_heard)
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

    #[inline]
    pub(super) fn update_members(&mut self, members: &mut [Member]) {
        if std::mem::replace(&mut self.members_know, true) {
            return;
        }
        for member in members.iter_mut().filter(|member| member.learns_ssrc) {
            let user = member.user.as_deref().map(str::as_bytes);
            member.ssrc = self.latest.iter().find(|it| Some(&it.0[..]) == user).and_then(|it| it.1);
        }
    }
}
