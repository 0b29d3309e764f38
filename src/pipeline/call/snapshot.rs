//! What a call has learnt from its packets, for another process to go on with.

use super::copies::CopyFilter;
use super::floor_numbers::FloorNumbers;
use super::{Call, TalkerSsrcs};
use crate::clock::Nanos;
use crate::srtp::{ReplayWindows, RtpSender, StreamsSnapshot};
use crate::subchannel::Urgency;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct CallSnapshot {
    last_active: Nanos,
    own_ssrc: u32,
    copies: CopyFilter,
    streams: StreamsSnapshot,
    floor_numbers: Option<Box<FloorNumbers>>,
    /// With the digest of their key.
    floor_windows: Option<(u64, ReplayWindows)>,
    talker_ssrcs: TalkerSsrcs,
    #[serde(default)]
    urgency: Urgency,
}

impl Call {
    /// `None` if nothing has come for it.
    pub(crate) fn snapshot(&self) -> Option<CallSnapshot> {
        let floor_windows = self.details.floor_keys_in.windows();
        let has_heard = !self.copies.is_empty() || self.floor_numbers.is_some();
        (has_heard || floor_windows.is_some()).then(|| CallSnapshot {
            last_active: self.last_active,
            own_ssrc: self.details.own_ssrc,
            copies: self.copies.clone(),
            streams: self.media_key.as_ref().map(RtpSender::snapshot).unwrap_or_default(),
            floor_numbers: self.floor_numbers.clone(),
            floor_windows,
            talker_ssrcs: self.details.talker_ssrcs.clone(),
            urgency: self.urgency,
        })
    }

    pub(crate) fn inherit(&mut self, from: &CallSnapshot) {
        (self.last_active, self.details.own_ssrc) = (from.last_active, from.own_ssrc);
        (self.copies, self.floor_numbers) = (from.copies.clone(), from.floor_numbers.clone());
        self.media_key.iter_mut().for_each(|key| key.inherit(&from.streams));
        from.floor_windows.iter().for_each(|it| self.details.floor_keys_in.inherit_windows(it));
        self.details.talker_ssrcs = from.talker_ssrcs.clone().inherited();
        self.urgency = from.urgency;
    }
}
