//! Who has the floor, as the Floor Taken messages that a late handset must be given.

use crate::clock::{MILLISECOND, Nanos};
use crate::wire::app::App;
use crate::wire::floor::{Floor, FloorKind, Party};
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;

/// Longer than the gap between comfort noise packets, with one of them lost.
pub(super) const SPEECH_ENDS_AFTER: Nanos = 400 * MILLISECOND;
const MOST: usize = 16;

#[derive(Default)]
struct FloorHolder {
    taken: Vec<u8>,
    /// Its parties, but for those who have left or have a later message.
    talkers: Vec<Party<u64>>,
    /// Once a later message has not confirmed it, it lasts only while its speech does.
    lapses_at: Option<Nanos>,
    is_repeated: bool,
}

/// Each user by a hash, so that nothing is parsed twice.
fn talkers_of(floor: Floor) -> impl Iterator<Item = Party<u64>> {
    floor.parties().map(|Party { user, ssrc }| Party {
        user: user.map(|user| FixedState::default().hash_one(user)),
        ssrc,
    })
}

#[derive(Serialize, Deserialize)]
pub(super) struct FloorHolderSnapshot {
    /// In hex.
    taken: String,
    /// The positions, among its parties, of those that still count.
    talkers: Vec<usize>,
    lapses_at: Option<Nanos>,
    is_repeated: bool,
}

/// Oldest first. Those past `len` are kept for their memory.
#[derive(Default)]
pub(super) struct FloorHolders {
    all: Vec<FloorHolder>,
    len: usize,
}

impl FloorHolders {
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Takes away what a floor message ends.
    pub fn withdraw(&mut self, now: Nanos, floor: Floor) {
        let confirms_others = match floor.kind {
            FloorKind::Request => return,
            FloorKind::Idle if !floor.is_dual() => return self.clear(),
            FloorKind::Idle => false,
            FloorKind::Taken => floor.adds_a_talker(),
            FloorKind::ReleaseMultiTalker => floor.parties().next().is_some(),
        };
        for named in talkers_of(floor) {
            let holders = self.all[..self.len].iter_mut();
            holders.for_each(|holder| holder.talkers.retain(|talker| !talker.is(&named)));
        }
        self.retain(|holder| {
            if !confirms_others && holder.lapses_at.is_none() {
                (holder.lapses_at, holder.is_repeated) = (Some(now + SPEECH_ENDS_AFTER), false);
            }
            !holder.talkers.is_empty()
        });
    }

    pub fn add(&mut self, taken: Floor) {
        self.push(taken, None);
    }

    /// One of the last run, whose talker may have stopped since.
    pub fn add_unconfirmed(&mut self, now: Nanos, taken: &[u8]) {
        if let Some(taken) = App::parse(taken).and_then(Floor::parse) {
            self.push(taken, Some(now + SPEECH_ENDS_AFTER));
        }
    }

    fn push(&mut self, taken: Floor, lapses_at: Option<Nanos>) {
        if self.len == MOST {
            self.all.rotate_left(1);
            self.len -= 1;
        } else if self.len == self.all.len() {
            self.all.reserve_exact(1);
            self.all.push(FloorHolder::default());
        }
        let holder = &mut self.all[self.len];
        taken.app.bytes().clone_into(&mut holder.taken);
        holder.talkers.clear();
        holder.talkers.extend(talkers_of(taken));
        (holder.lapses_at, holder.is_repeated) = (lapses_at, lapses_at.is_none());
        self.len += 1;
    }

    pub fn snapshot(&self) -> Vec<FloorHolderSnapshot> {
        let snapshot = |holder: &FloorHolder| {
            let parties = talkers_of(App::parse(&holder.taken).and_then(Floor::parse)?);
            let counts = |(_, party): &(usize, Party<u64>)| {
                holder.talkers.iter().any(|it| (it.user, it.ssrc) == (party.user, party.ssrc))
            };
            Some(FloorHolderSnapshot {
                taken: hex::encode(&holder.taken),
                talkers: parties.enumerate().filter(counts).map(|(at, _)| at).collect(),
                lapses_at: holder.lapses_at,
                is_repeated: holder.is_repeated,
            })
        };
        self.all[..self.len].iter().filter_map(snapshot).collect()
    }

    pub fn inherit(&mut self, from: &FloorHolderSnapshot) {
        let bytes = hex::decode(&from.taken).unwrap_or_default();
        let Some(taken) = App::parse(&bytes).and_then(Floor::parse) else { return };
        self.push(taken, from.lapses_at);
        let (holder, mut positions) = (&mut self.all[self.len - 1], 0..);
        holder.talkers.retain(|_| positions.next().is_some_and(|at| from.talkers.contains(&at)));
        holder.is_repeated = from.is_repeated;
    }

    pub fn depends_on_speech(&self) -> bool {
        self.all[..self.len].iter().any(|holder| holder.lapses_at.is_some())
    }

    /// Tells whether this is a talker whom the last Map left out.
    pub fn hear(&mut self, now: Nanos, ssrc: u32) -> bool {
        let mut is_news = false;
        for holder in self.all[..self.len].iter_mut().filter(|it| it.lapses_at.is_some()) {
            if holder.talkers.iter().any(|talker| talker.ssrc == Some(ssrc)) {
                holder.lapses_at = Some(now + SPEECH_ENDS_AFTER);
                is_news |= !std::mem::replace(&mut holder.is_repeated, true);
            }
        }
        self.drop_lapsed(now);
        is_news
    }

    pub fn drop_lapsed(&mut self, now: Nanos) {
        self.retain(|holder| holder.lapses_at.is_none_or(|at| now < at));
    }

    pub fn to_repeat(&self) -> impl Iterator<Item = &[u8]> {
        self.all[..self.len].iter().filter(|holder| holder.is_repeated).map(|it| &it.taken[..])
    }

    pub fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.all[..self.len].iter().map(|holder| &holder.taken[..])
    }

    fn retain(&mut self, mut keep: impl FnMut(&mut FloorHolder) -> bool) {
        for at in 0..std::mem::take(&mut self.len) {
            if keep(&mut self.all[at]) {
                self.all.swap(self.len, at);
                self.len += 1;
            }
        }
    }
}
