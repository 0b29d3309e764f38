//! Those who may need unicast, and which speech is their own.

use crate::collections::lock;
use crate::config::Name;
use crate::pipeline::verdict::Input;
use crate::srtp::RtcpSender;
use crate::wire::floor::{Floor, FloorKind, Party};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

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
    pub user: Option<Name>,
    /// Of the member's speech.
    pub ssrc: Option<u32>,
    /// Whether that comes from Floor Taken.
    pub learns_ssrc: bool,
}

impl Member {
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

/// The SSRCs that Floor Taken last gave, by user. It outlives changes to the call, and is shared by
/// the workers that read its ports. Media only looks at the version.
#[derive(Default)]
pub(crate) struct TalkerSsrcs {
    version: AtomicU32,
    /// Oldest first.
    latest: Mutex<Vec<(Vec<u8>, Option<u32>)>>,
}

impl TalkerSsrcs {
    pub(super) fn note(&self, taken: Floor) {
        for Party { user, ssrc } in taken.parties().filter(|party| party.ssrc.is_some()) {
            let mut latest = lock(&self.latest);
            self.version.fetch_add(1, Relaxed);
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

    /// Brings members up to date who last were at the version `seen`.
    #[inline]
    pub(super) fn update_members(&self, members: &mut [Member], seen: &mut u32) {
        let version = self.version.load(Relaxed);
        if std::mem::replace(seen, version) == version {
            return;
        }
        let latest = lock(&self.latest);
        for member in members.iter_mut().filter(|member| member.learns_ssrc) {
            let user = member.user.as_deref().map(str::as_bytes);
            member.ssrc = latest.iter().find(|it| Some(&it.0[..]) == user).and_then(|it| it.1);
        }
    }
}
