//! Floor control messages (TS 24.380 clause 8.2).
//!
//! The subtypes, field IDs and flags are the values that public implementations use. See
//! `docs/conformance.md`.

use super::app::{self, App};

/// The RTCP APP name of floor control messages (TS 24.380 clause 8.2.1).
pub(crate) const NAME: [u8; 4] = *b"MCPT";
/// The bit of the subtype that requests a Floor Ack.
const ACK_WANTED: u8 = 0x10;

// Message subtypes (TS 24.380 clause 8.2.2).
const REQUEST: u8 = 0;
pub(crate) const TAKEN: u8 = 2;
pub(crate) const IDLE: u8 = 5;
const ACK: u8 = 10;
const RELEASE_MULTI_TALKER: u8 = 15;

// Field IDs (TS 24.380 clause 8.2.3).
pub(crate) const FIELD_GRANTED_PARTY: u8 = 4;
const FIELD_USER: u8 = 6;
pub(crate) const FIELD_SEQUENCE: u8 = 8;
const FIELD_SOURCE: u8 = 10;
const FIELD_MESSAGE_TYPE: u8 = 12;
pub(crate) const FIELD_INDICATOR: u8 = 13;
pub(crate) const FIELD_TALKER_SSRC: u8 = 14;
const FIELD_USER_LIST: u8 = 15;
const FIELD_SSRC_LIST: u8 = 16;
const SOURCE_PARTICIPATING_FUNCTION: [u8; 2] = [0, 1];

/// This and the next three constants are flags of the Floor Indicator field
/// (TS 24.380 clause 8.2.3).
pub(crate) const EMERGENCY: u16 = 0x1000;
const IMMINENT_PERIL: u16 = 0x0800;
const DUAL_FLOOR: u16 = 0x0200;
const MULTI_TALKER: u16 = 0x0080;

/// The maximum number of talkers that are read from one message. No audio mixer plays more talkers
/// than this at once, so a longer list would only cost time.
const MAX_PARTIES: usize = 16;

/// A talker that a floor message names by user ID, by SSRC, or by both. `U` is the type of the user
/// ID.
#[derive(Clone, Copy)]
pub(crate) struct Party<U> {
    pub user: Option<U>,
    pub ssrc: Option<u32>,
}

impl<U: Copy + PartialEq> Party<U> {
    /// Returns `None` if there is neither a user ID nor an SSRC.
    fn identified_by(user: Option<U>, ssrc: Option<u32>) -> Option<Self> {
        (user.is_some() || ssrc.is_some()).then_some(Self { user, ssrc })
    }

    /// Whether `self` and `other` identify the same talker. If both have a user ID, the SSRC is
    /// ignored, because a server may reuse an SSRC for different talkers.
    pub fn is_same_talker(&self, other: &Self) -> bool {
        match self.user.zip(other.user) {
            Some((own, other)) => own == other,
            None => self.ssrc.is_some() && self.ssrc == other.ssrc,
        }
    }
}

/// The floor messages that have an MBMS procedure (TS 24.380 clause 10.2). Floor Request starts a
/// conversation, and the other three are sent on the bearer (TS 24.380 clause 6.4.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FloorKind {
    Request,
    Taken,
    Idle,
    ReleaseMultiTalker,
}

/// A floor control message (TS 24.380 clause 8.2) of one of the kinds in [`FloorKind`].
#[derive(Clone, Copy)]
pub(crate) struct Floor<'a> {
    pub kind: FloorKind,
    pub app: App<'a>,
}

impl<'a> Floor<'a> {
    pub fn parse(app: App<'a>) -> Option<Self> {
        let kind = match (app.name(), app.subtype() & !ACK_WANTED) {
            (NAME, REQUEST) => FloorKind::Request,
            (NAME, TAKEN) => FloorKind::Taken,
            (NAME, IDLE) => FloorKind::Idle,
            (NAME, RELEASE_MULTI_TALKER) => FloorKind::ReleaseMultiTalker,
            _ => return None,
        };
        Some(Self { kind, app })
    }

    /// Whether mb2u must answer with a Floor Ack. A Floor Request never gets one, because the floor
    /// control server answers such requests.
    pub fn wants_ack(self) -> bool {
        self.app.subtype() & ACK_WANTED != 0 && self.kind != FloorKind::Request
    }

    /// Returns the Message Sequence Number (TS 24.380 clause 8.2.3.10).
    pub fn sequence(self) -> Option<u16> {
        Some(u16::from_be_bytes(self.app.field(FIELD_SEQUENCE)?.try_into().ok()?))
    }

    /// Whether the Floor Indicator has any of `flags` set.
    fn has_any_flag(self, flags: u16) -> bool {
        let indicator = self.app.field(FIELD_INDICATOR).and_then(<[u8]>::first_chunk);
        indicator.is_some_and(|indicator| u16::from_be_bytes(*indicator) & flags != 0)
    }

    pub fn is_emergency(self) -> bool {
        self.has_any_flag(EMERGENCY)
    }

    pub fn is_imminent_peril(self) -> bool {
        self.has_any_flag(IMMINENT_PERIL)
    }

    /// Whether the Floor Indicator has the dual floor flag.
    pub fn is_dual(self) -> bool {
        self.has_any_flag(DUAL_FLOOR)
    }

    /// Whether a Floor Taken adds a talker, so that the current talkers keep the floor. A message
    /// with a list of talkers names everyone who has the floor, and so replaces the current
    /// talkers.
    pub fn adds_a_talker(self) -> bool {
        self.has_any_flag(DUAL_FLOOR | MULTI_TALKER) && self.listed_talkers().next().is_none()
    }

    /// Returns the talker that the message is about, such as the one who takes or releases the
    /// floor.
    pub fn party(self) -> Option<Party<&'a [u8]>> {
        let granted = self.app.field(FIELD_GRANTED_PARTY);
        // The User ID field names the talker only in messages other than Floor Taken.
        let user_id = if self.kind == FloorKind::Taken { None } else { self.app.field(FIELD_USER) };
        let ssrc = self.app.field(FIELD_TALKER_SSRC).and_then(<[u8]>::first_chunk);
        Party::identified_by(granted.or(user_id), ssrc.map(|ssrc| u32::from_be_bytes(*ssrc)))
    }

    /// Returns [`Self::party`], followed by the talkers that a Floor Taken lists: at most
    /// [`MAX_PARTIES`] in all.
    pub fn all_parties(self) -> impl Iterator<Item = Party<&'a [u8]>> {
        self.party().into_iter().chain(self.listed_talkers()).take(MAX_PARTIES)
    }

    /// Returns the talkers in a Floor Taken's lists of users and SSRCs (TS 24.380 clause 8.2.3).
    fn listed_talkers(self) -> impl Iterator<Item = Party<&'a [u8]>> {
        // Returns a list's item count and the octets of its items. A message other than Floor Taken
        // is treated as having empty lists.
        let list = |id| {
            let field = if self.kind == FloorKind::Taken { self.app.field(id) } else { None };
            let (&count, items) = field.and_then(<[u8]>::split_first).unwrap_or((&0, &[]));
            (usize::from(count), items)
        };
        let (user_count, mut users) = list(FIELD_USER_LIST);
        let (ssrc_count, ssrcs) = list(FIELD_SSRC_LIST);
        let users = std::iter::from_fn(move || {
            let len = *users.split_off_first()?;
            users.split_off(..usize::from(len))
        });
        // Implementations differ on how many spare octets follow the count.
        let spare_len = ssrcs.len() % 4;
        let (ssrcs, _) = ssrcs[spare_len..].as_chunks::<4>();
        let mut users = users.take(user_count).fuse();
        let mut ssrcs = ssrcs.iter().take(ssrc_count).copied();
        // Pair the lists by position, until both have ended.
        std::iter::from_fn(move || {
            Party::identified_by(users.next(), ssrcs.next().map(u32::from_be_bytes))
        })
    }

    /// Appends the Floor Ack for this message (TS 24.380 clause 8.2), with the participating
    /// function as its Source.
    pub fn write_ack(self, ssrc: u32, out: &mut Vec<u8>) {
        let message_type = [self.app.subtype() & !ACK_WANTED, 0];
        let fields: [(u8, &[u8]); 2] =
            [(FIELD_SOURCE, &SOURCE_PARTICIPATING_FUNCTION), (FIELD_MESSAGE_TYPE, &message_type)];
        app::write(NAME, ACK, ssrc, &fields, out);
    }
}

/// Adds offsets to the floor messages in an unencrypted datagram: `sequence_offset` to each Message
/// Sequence Number, and `ssrc_offset` to each talker's SSRC.
pub(crate) fn renumber(datagram: &mut [u8], sequence_offset: u16, ssrc_offset: u32) {
    let original = datagram.to_vec();
    // `old` is a slice of `original`, so the difference of their addresses is the offset of `old`
    // in the datagram.
    let mut replace = |old: &[u8], new: &[u8]| {
        let at = old.as_ptr().addr() - original.as_ptr().addr();
        datagram[at..at + new.len()].copy_from_slice(new);
    };
    for Floor { app, .. } in in_datagram(&original) {
        if let Some(old @ [_, _]) = app.field(FIELD_SEQUENCE) {
            replace(old, &super::be16(old, 0).wrapping_add(sequence_offset).to_be_bytes());
        }
        let list = app.field(FIELD_SSRC_LIST).and_then(|list| list.get(1..)).unwrap_or_default();
        let talker = app.field(FIELD_TALKER_SSRC).and_then(<[u8]>::first_chunk);
        let (_spare, listed) = list.as_rchunks::<4>();
        for old in listed.iter().chain(talker) {
            replace(old, &u32::from_be_bytes(*old).wrapping_add(ssrc_offset).to_be_bytes());
        }
    }
}

pub(crate) fn is_ack(datagram: &[u8]) -> bool {
    App::parse(datagram).is_some_and(|app| (app.name(), app.subtype()) == (NAME, ACK))
}

/// Returns the floor messages of an unencrypted RTCP datagram. For any other datagram, the iterator
/// is empty.
pub(crate) fn in_datagram(datagram: &[u8]) -> impl Iterator<Item = Floor<'_>> {
    app::in_datagram(datagram).filter_map(Floor::parse)
}

/// Appends a floor message for forwarding, with `ssrc` in its RTCP header (TS 24.380 clause 10.2.1)
/// and the ack request bit cleared.
pub(crate) fn write_forwarded(message: &[u8], ssrc: u32, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(message);
    out[start] &= !ACK_WANTED;
    out[start + 4..start + 8].copy_from_slice(&ssrc.to_be_bytes());
}
