//! One talk burst in one area: who talked, for how long, and what became of each speech packet.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::collections::Slot;
use crate::config::Name;
use crate::pipeline::{DropReason, UnicastReason};
use crate::srtp::ShortFingerprint;
use crate::subchannel::Urgency;
use crate::wire::floor::Party;
use std::sync::Arc;

/// A longer burst is recorded in parts of this length. A query for a period therefore knows how far
/// before the period it must start to look.
pub(crate) const MAX_BURST_LENGTH: Nanos = 300 * SECOND;
/// Speech that no Floor Taken has announced ends after a pause of this length.
const PAUSE_WITHOUT_FLOOR: Nanos = SECOND;
/// If the Floor Idle is lost, a burst ends after a pause of this length. It is the default of the
/// floor control server's timer T2, which limits a talk burst.
const PAUSE_WITH_FLOOR: Nanos = 30 * SECOND;
/// Speech and floor control may arrive on different ports, so a burst's last packets can come this
/// long after the message that ends it.
const TRAILING_SPEECH: Nanos = 100 * MILLISECOND;
/// For the same reason, a burst's first packets can come this long before its Floor Taken.
const LEADING_SPEECH: Nanos = 400 * MILLISECOND;

/// Why a speech packet did not reach the listeners of a bearer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum NotBroadcast {
    NoSubchannel,
    /// The packet was put on a bearer whose BM-SC counted as unreachable.
    BmscUnreachable,
    Oversize,
    OverRate,
    KeyExhausted,
    TooManyTalkers,
    Stale,
    QueueFull,
    Shed,
}

impl NotBroadcast {
    pub const NAMES: [&'static str; 9] = [
        "no_subchannel",
        "bmsc_unreachable",
        "oversize",
        "over_rate",
        "key_exhausted",
        "too_many_talkers",
        "stale",
        "queue_full",
        "shed",
    ];

    pub(super) fn of(reason: DropReason) -> Self {
        match reason {
            DropReason::Oversize => Self::Oversize,
            DropReason::OverRate => Self::OverRate,
            DropReason::KeyExhausted => Self::KeyExhausted,
            DropReason::TooManyTalkers => Self::TooManyTalkers,
            DropReason::Stale => Self::Stale,
            DropReason::QueueFull => Self::QueueFull,
            DropReason::Shed => Self::Shed,
            _ => Self::NoSubchannel,
        }
    }
}

/// The parts of a burst that rarely change. They are shared, so that copying a burst is cheap.
#[derive(Debug, Clone)]
pub(crate) struct BurstLabels {
    /// Distinguishes the bursts of one worker.
    pub number: u64,
    pub call: Name,
    pub group: Name,
    pub area: Name,
    /// The last bearer that the conversation had during the burst.
    pub bearer: Option<Name>,
    pub talker: Option<Name>,
    pub key_fingerprint: Option<ShortFingerprint>,
    /// The conversation's listeners when the burst began.
    pub listeners: u32,
}

/// What floor control has said about a burst's talker.
#[derive(Debug, Clone, Copy, PartialEq)]
enum FloorState {
    Unknown,
    Held,
    Released,
}

/// A talk burst so far. Its times are on the worker's clock.
#[derive(Debug, Clone)]
pub(crate) struct Burst {
    pub labels: Arc<BurstLabels>,
    pub start: Nanos,
    /// The time of the last speech packet, or of the floor message that ended the burst.
    pub end: Nanos,
    /// From this time on, speech belongs to another burst.
    closes_at: Nanos,
    /// The SSRC of the speech or, until speech arrives, the one that Floor Taken gave.
    pub ssrc: Option<u32>,
    /// The slot of [`BurstLabels::bearer`].
    pub(super) bearer_slot: Option<Slot>,
    pub packets_broadcast: u32,
    /// The speech packets that were queued for at least one member on unicast.
    pub packets_unicast: u32,
    /// The datagrams for the call's members that were shed during the burst.
    pub unicast_shed: u32,
    /// Packet counts, indexed by [`NotBroadcast`].
    pub not_broadcast: [u32; NotBroadcast::NAMES.len()],
    pub longest_pause_ms: u16,
    /// The highest urgency during the burst.
    pub urgency: Urgency,
    /// Why the last packet that missed the bearer had to go by unicast.
    pub unicast_reason: Option<UnicastReason>,
    floor: FloorState,
    has_speech: bool,
    pub is_in_progress: bool,
}

impl Burst {
    pub(crate) fn new(now: Nanos, labels: BurstLabels, urgency: Urgency) -> Self {
        Self {
            labels: Arc::new(labels),
            start: now,
            end: now,
            closes_at: now + PAUSE_WITHOUT_FLOOR,
            ssrc: None,
            bearer_slot: None,
            packets_broadcast: 0,
            packets_unicast: 0,
            unicast_shed: 0,
            not_broadcast: <_>::default(),
            longest_pause_ms: 0,
            urgency,
            unicast_reason: None,
            floor: FloorState::Unknown,
            has_speech: false,
            is_in_progress: true,
        }
    }

    pub fn packets_in(&self) -> u64 {
        let missed = self.not_broadcast.iter().map(|&packets| u64::from(packets));
        u64::from(self.packets_broadcast) + missed.sum::<u64>()
    }

    #[inline]
    pub(super) fn is_open(&self, now: Nanos) -> bool {
        now < self.closes_at
    }

    pub(super) fn holds_floor(&self, now: Nanos) -> bool {
        self.floor == FloorState::Held && self.is_open(now)
    }

    pub(super) fn is_released(&self) -> bool {
        self.floor == FloorState::Released
    }

    pub(super) fn awaits_speech(&self, now: Nanos) -> bool {
        self.holds_floor(now) && !self.has_speech
    }

    /// Whether a Floor Taken for `party` repeats the one that began this burst.
    pub(super) fn is_continued_by(&self, now: Nanos, party: &Party<&[u8]>) -> bool {
        self.holds_floor(now) && self.has_talker(party)
    }

    /// Whether this is speech that has just begun, and that the Floor Taken for `party` announces.
    pub(super) fn is_announced_late_by(&self, now: Nanos, party: &Party<&[u8]>) -> bool {
        self.floor == FloorState::Unknown
            && self.is_open(now)
            && now < self.start + LEADING_SPEECH
            && party.ssrc.is_none_or(|ssrc| self.ssrc == Some(ssrc))
    }

    pub(super) fn has_talker(&self, party: &Party<&[u8]>) -> bool {
        let user = self.labels.talker.as_deref().map(str::as_bytes);
        Party { user, ssrc: self.ssrc }.is_same_talker(party)
    }

    /// Extends the burst to `now`.
    #[inline]
    fn extend(&mut self, now: Nanos) {
        let pause_ms =
            u16::try_from(now.saturating_sub(self.end) / MILLISECOND).unwrap_or(u16::MAX);
        self.longest_pause_ms = self.longest_pause_ms.max(pause_ms);
        self.end = self.end.max(now);
        self.update_closing_time();
    }

    #[inline]
    fn update_closing_time(&mut self) {
        let pause = match self.floor {
            FloorState::Unknown => PAUSE_WITHOUT_FLOOR,
            FloorState::Held => PAUSE_WITH_FLOOR,
            FloorState::Released => return,
        };
        self.closes_at = (self.end + pause).min(self.start + MAX_BURST_LENGTH);
    }

    #[inline]
    pub(super) fn add_speech(&mut self, now: Nanos, ssrc: u32) {
        if !self.has_speech {
            self.has_speech = true;
            self.ssrc = Some(ssrc);
        }
        self.extend(now);
    }

    pub(super) fn take_floor(&mut self, party: &Party<&[u8]>) {
        let talker = party.user.map(|user| String::from_utf8_lossy(user).into());
        Arc::make_mut(&mut self.labels).talker = talker;
        self.ssrc = self.ssrc.or(party.ssrc);
        self.floor = FloorState::Held;
        self.update_closing_time();
    }

    /// Lets the burst last only for as long as its speech does, because the talker may have lost the
    /// floor.
    pub(super) fn doubt_floor(&mut self) {
        if self.floor == FloorState::Held {
            self.floor = FloorState::Unknown;
            self.update_closing_time();
        }
    }

    pub(super) fn release_floor(&mut self, now: Nanos) {
        // A burst that no Floor Taken has announced ends with its last speech packet.
        if self.holds_floor(now) {
            self.extend(now);
        }
        self.floor = FloorState::Released;
        self.closes_at = self.closes_at.min(now + TRAILING_SPEECH);
    }
}
