//! Selects conversations, for the console and for `mb2u ctl status`.

use crate::config::Urgency;
use crate::pipeline::{ConversationStatus, DropReason};
use crate::subchannel::State;
use clap::ValueEnum;

/// Which conversations to show.
#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub(crate) enum Show {
    #[default]
    All,
    /// Those in which someone is talking
    Talking,
    /// Those that are being broadcast
    Broadcast,
    /// Those whose members depend on unicast
    Unicast,
    /// Emergency and imminent peril calls
    Emergency,
    /// Those that have dropped packets for a bearer, or datagrams for members
    Losses,
}

#[derive(Default)]
pub(crate) struct Filter {
    /// Text to find in the call's name, group ID, talker, area or bearer. It is in lower case.
    search: Option<String>,
    area: Option<String>,
    show: Show,
}

pub(super) fn is_broadcast(conversation: &ConversationStatus) -> bool {
    conversation.state == State::Active && conversation.unicast_reason.is_none()
}

/// Returns how many packets of one call's conversations were dropped although they should have been
/// broadcast, plus the datagrams for its members that were shed. A packet of a conversation without
/// a subchannel does not count, because the members get it by unicast.
pub(super) fn lost(conversations: &[ConversationStatus]) -> u64 {
    let counts = conversations.iter().flat_map(|conversation| &conversation.not_broadcast);
    let dropped = counts.filter(|(reason, _)| **reason != DropReason::NoSubchannel.name());
    let unicast_shed = conversations.first().map_or(0, |first| first.call_unicast_shed);
    dropped.map(|(_, packets)| packets).sum::<u64>() + unicast_shed
}

impl Filter {
    pub fn new(search: Option<&str>, area: Option<String>, show: Show) -> Self {
        Self { search: search.map(str::to_lowercase), area, show }
    }

    fn finds<'a>(&self, texts: impl IntoIterator<Item = &'a str>) -> bool {
        let Some(search) = &self.search else { return true };
        texts.into_iter().any(|text| text.to_lowercase().contains(search))
    }

    pub fn matches(&self, conversation: &ConversationStatus) -> bool {
        let is_shown = match self.show {
            Show::All => true,
            Show::Talking => conversation.talking,
            Show::Broadcast => is_broadcast(conversation),
            Show::Unicast => conversation.unicast_reason.is_some(),
            Show::Emergency => conversation.urgency != Urgency::Normal,
            Show::Losses => lost(std::slice::from_ref(conversation)) > 0,
        };
        let ConversationStatus { call, group, area, talker, bearer, .. } = conversation;
        let texts = [call, group, area].into_iter().chain(talker).chain(bearer);
        is_shown
            && self.area.as_ref().is_none_or(|wanted| **wanted == **area)
            && self.finds(texts.map(|text| &**text))
    }

    /// Like [`Self::matches`], for a call that has no areas, and therefore no conversations.
    pub(super) fn matches_call_without_areas(
        &self,
        call: &str,
        group: &str,
        urgency: Urgency,
    ) -> bool {
        let is_shown = match self.show {
            Show::All | Show::Unicast => true,
            Show::Emergency => urgency != Urgency::Normal,
            Show::Talking | Show::Broadcast | Show::Losses => false,
        };
        is_shown && self.area.is_none() && self.finds([call, group])
    }
}
