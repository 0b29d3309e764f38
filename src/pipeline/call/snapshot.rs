//! The state that a call has built up from its packets, for transfer to the new process in a
//! take-over.

use super::duplicates::DuplicateFilter;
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
    /// [`Call::duplicates`]. The field's name is fixed by the take-over protocol.
    copies: DuplicateFilter,
    streams: StreamsSnapshot,
    floor_numbers: Option<Box<FloorNumbers>>,
    /// The digest of the key for incoming floor control, and that key's replay windows.
    floor_windows: Option<(u64, ReplayWindows)>,
    talker_ssrcs: TalkerSsrcs,
    #[serde(default)]
    urgency: Urgency,
}

impl Call {
    /// Returns the call's state for a take-over, or `None` if it has none to transfer.
    pub(crate) fn snapshot(&self) -> Option<CallSnapshot> {
        let floor_windows = self.details.floor_keys_in.windows();
        let has_received = !self.duplicates.is_empty() || self.floor_numbers.is_some();
        (has_received || floor_windows.is_some()).then(|| CallSnapshot {
            last_active: self.last_active,
            own_ssrc: self.details.own_ssrc,
            copies: self.duplicates.clone(),
            streams: self.media_key.as_ref().map(RtpSender::snapshot).unwrap_or_default(),
            floor_numbers: self.floor_numbers.clone(),
            floor_windows,
            talker_ssrcs: self.details.talker_ssrcs.clone(),
            urgency: self.floor_urgency,
        })
    }

    pub(crate) fn restore(&mut self, from: &CallSnapshot) {
        self.last_active = from.last_active;
        self.details.own_ssrc = from.own_ssrc;
        self.duplicates = from.copies.clone();
        self.floor_numbers = from.floor_numbers.clone();
        if let Some(key) = &mut self.media_key {
            key.inherit(&from.streams);
        }
        if let Some(windows) = &from.floor_windows {
            self.details.floor_keys_in.restore_windows(windows);
        }
        self.details.talker_ssrcs = from.talker_ssrcs.clone().for_new_members();
        self.floor_urgency = from.urgency;
    }
}
