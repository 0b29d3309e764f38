//! The current floor holders, stored as the Floor Taken messages (TS 24.380 clause 8.2) that must
//! be repeated for handsets that join late.
//!
//! A *holder* here is one such message, with the talkers that it names. If those talkers may have
//! lost the floor, the holder *lapses*, which means that it is removed, unless they keep speaking.

use crate::clock::{MILLISECOND, Nanos};
use crate::wire::app::App;
use crate::wire::floor::{Floor, FloorKind, Party};
use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};
use std::hash::BuildHasher;

/// Speech has ended after this much silence. This is longer than the gap between comfort noise
/// packets, even if one of them is lost.
pub(super) const SPEECH_ENDS_AFTER: Nanos = 400 * MILLISECOND;
const MAX_HOLDERS: usize = 16;

/// One Floor Taken message, and which of its talkers still hold the floor.
#[derive(Default)]
struct FloorHolder {
    taken: Vec<u8>,
    /// The talkers that the message names, except those who have released the floor or are named in
    /// a later message.
    talkers: Vec<Party<u64>>,
    /// When the holder lapses. This is `None` until a restart, or a later message that does not
    /// confirm the talkers, makes it uncertain whether they still hold the floor. Each speech
    /// packet from one of the talkers postpones the time.
    lapses_at: Option<Nanos>,
    /// Whether the message is repeated for late entry. False from when `lapses_at` is set until one
    /// of the talkers speaks.
    is_repeated: bool,
}

/// Returns the talkers that a message names. User IDs are hashed, so that no message has to be
/// parsed twice.
fn talkers_of(floor: Floor) -> impl Iterator<Item = Party<u64>> {
    floor.all_parties().map(|Party { user, ssrc }| Party { user: user.map(hash_of_user), ssrc })
}

fn hash_of_user(user: &[u8]) -> u64 {
    FixedState::default().hash_one(user)
}

#[derive(Serialize, Deserialize)]
pub(super) struct FloorHolderSnapshot {
    /// The Floor Taken message, in hex.
    taken: String,
    /// The talkers who still hold the floor, as indexes into the message's list of talkers.
    talkers: Vec<usize>,
    lapses_at: Option<Nanos>,
    is_repeated: bool,
}

/// The floor holders, oldest first. Elements from `len` on are unused, and are kept to reuse their
/// buffers.
#[derive(Default)]
pub(super) struct FloorHolders {
    all: Vec<FloorHolder>,
    len: usize,
}

impl FloorHolders {
    pub fn clear(&mut self) {
        self.len = 0;
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the talkers who have the floor, starting with those who took it last.
    pub fn talkers(&self) -> impl Iterator<Item = Party<&[u8]>> {
        self.all[..self.len].iter().rev().flat_map(|holder| {
            let taken = App::parse(&holder.taken).and_then(Floor::parse);
            let named = taken.into_iter().flat_map(Floor::all_parties);
            named.filter(|party| {
                let identity = (party.user.map(hash_of_user), party.ssrc);
                holder.talkers.iter().any(|talker| (talker.user, talker.ssrc) == identity)
            })
        })
    }

    /// Removes the holders that a floor control message ends or replaces. The holders that the
    /// message does not confirm will lapse unless their talkers keep speaking.
    pub fn withdraw(&mut self, now: Nanos, floor: Floor) {
        // Whether the message implies that all other talkers keep the floor.
        let confirms_others = match floor.kind {
            FloorKind::Request => return,
            FloorKind::Idle if !floor.is_dual() => return self.clear(),
            FloorKind::Idle => false,
            FloorKind::Taken => floor.adds_a_talker(),
            FloorKind::ReleaseMultiTalker => floor.all_parties().next().is_some(),
        };
        for named in talkers_of(floor) {
            for holder in &mut self.all[..self.len] {
                holder.talkers.retain(|talker| !talker.is_same_talker(&named));
            }
        }
        if !confirms_others {
            for holder in &mut self.all[..self.len] {
                if holder.lapses_at.is_none() {
                    holder.lapses_at = Some(now + SPEECH_ENDS_AFTER);
                    holder.is_repeated = false;
                }
            }
        }
        self.retain(|holder| !holder.talkers.is_empty());
    }

    pub fn add(&mut self, taken: Floor) {
        self.push(taken, None);
    }

    /// Adds a Floor Taken from before a restart. The talker may have stopped since, so the holder
    /// lapses unless the talker speaks.
    pub fn add_unconfirmed(&mut self, now: Nanos, taken: &[u8]) {
        if let Some(taken) = App::parse(taken).and_then(Floor::parse) {
            self.push(taken, Some(now + SPEECH_ENDS_AFTER));
        }
    }

    fn push(&mut self, taken: Floor, lapses_at: Option<Nanos>) {
        if self.len == MAX_HOLDERS {
            // Drop the oldest holder, and reuse its buffers.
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
        holder.lapses_at = lapses_at;
        holder.is_repeated = lapses_at.is_none();
        self.len += 1;
    }

    pub fn snapshot(&self) -> Vec<FloorHolderSnapshot> {
        let snapshot = |holder: &FloorHolder| {
            let taken = App::parse(&holder.taken).and_then(Floor::parse)?;
            let parties = talkers_of(taken);
            let holds_floor = |(_, party): &(usize, Party<u64>)| {
                holder
                    .talkers
                    .iter()
                    .any(|talker| (talker.user, talker.ssrc) == (party.user, party.ssrc))
            };
            Some(FloorHolderSnapshot {
                taken: hex::encode(&holder.taken),
                talkers: parties.enumerate().filter(holds_floor).map(|(at, _)| at).collect(),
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
        let holder = &mut self.all[self.len - 1];
        let mut index = 0;
        holder.talkers.retain(|_| {
            let holds_floor = from.talkers.contains(&index);
            index += 1;
            holds_floor
        });
        holder.is_repeated = from.is_repeated;
    }

    /// Whether any holder will lapse unless its talkers keep speaking.
    pub fn depends_on_speech(&self) -> bool {
        self.all[..self.len].iter().any(|holder| holder.lapses_at.is_some())
    }

    /// Records a speech packet. Returns true if it confirms a talker whose Floor Taken was not
    /// repeated with the last Map.
    pub fn record_speech(&mut self, now: Nanos, ssrc: u32) -> bool {
        let mut is_newly_confirmed = false;
        for holder in self.all[..self.len].iter_mut().filter(|holder| holder.lapses_at.is_some()) {
            if holder.talkers.iter().any(|talker| talker.ssrc == Some(ssrc)) {
                holder.lapses_at = Some(now + SPEECH_ENDS_AFTER);
                is_newly_confirmed |= !holder.is_repeated;
                holder.is_repeated = true;
            }
        }
        self.drop_lapsed(now);
        is_newly_confirmed
    }

    pub fn drop_lapsed(&mut self, now: Nanos) {
        self.retain(|holder| holder.lapses_at.is_none_or(|at| now < at));
    }

    pub fn messages_to_repeat(&self) -> impl Iterator<Item = &[u8]> {
        self.all[..self.len]
            .iter()
            .filter(|holder| holder.is_repeated)
            .map(|holder| &holder.taken[..])
    }

    pub fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.all[..self.len].iter().map(|holder| &holder.taken[..])
    }

    /// Like `Vec::retain`, but moves the removed holders beyond `len` instead of dropping them.
    fn retain(&mut self, keep: impl Fn(&FloorHolder) -> bool) {
        let old_len = self.len;
        self.len = 0;
        for at in 0..old_len {
            if keep(&self.all[at]) {
                self.all.swap(self.len, at);
                self.len += 1;
            }
        }
    }
}
