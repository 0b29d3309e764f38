//! Floor control messages (TS 24.380 8.2).

use super::app::{self, App};

pub(crate) const NAME: [u8; 4] = *b"MCPT";
const ACK_WANTED: u8 = 0x10;

const REQUEST: u8 = 0;
pub(crate) const TAKEN: u8 = 2;
pub(crate) const IDLE: u8 = 5;
const ACK: u8 = 10;
const RELEASE_MULTI_TALKER: u8 = 15;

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

/// Flags of the Floor Indicator.
pub(crate) const EMERGENCY: u16 = 0x1000;
const IMMINENT_PERIL: u16 = 0x0800;
const DUAL_FLOOR: u16 = 0x0200;
const MULTI_TALKER: u16 = 0x0080;

/// No mixer plays more talkers than this, and a longer list would only cost time.
const MOST_PARTIES: usize = 16;

/// A talker, as far as a message names them.
#[derive(Clone, Copy)]
pub(crate) struct Party<U> {
    pub user: Option<U>,
    pub ssrc: Option<u32>,
}

impl<U: Copy + PartialEq> Party<U> {
    fn named(user: Option<U>, ssrc: Option<u32>) -> Option<Self> {
        (user.is_some() || ssrc.is_some()).then_some(Self { user, ssrc })
    }

    /// The user decides where both have one, since an SSRC may go from talker to talker.
    pub fn is(&self, other: &Self) -> bool {
        match self.user.zip(other.user) {
            Some((own, other)) => own == other,
            None => self.ssrc.is_some() && self.ssrc == other.ssrc,
        }
    }
}

/// The messages that have a procedure on a bearer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FloorKind {
    Request,
    Taken,
    Idle,
    ReleaseMultiTalker,
}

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

    /// A Floor Request is the floor control server's to answer, never ours.
    pub fn wants_ack(self) -> bool {
        self.app.subtype() & ACK_WANTED != 0 && self.kind != FloorKind::Request
    }

    pub fn sequence(self) -> Option<u16> {
        Some(u16::from_be_bytes(self.app.field(FIELD_SEQUENCE)?.try_into().ok()?))
    }

    fn has_flag(self, flags: u16) -> bool {
        let indicator = self.app.field(FIELD_INDICATOR).and_then(<[u8]>::first_chunk);
        indicator.is_some_and(|indicator| u16::from_be_bytes(*indicator) & flags != 0)
    }

    pub fn is_emergency(self) -> bool {
        self.has_flag(EMERGENCY)
    }

    pub fn is_imminent_peril(self) -> bool {
        self.has_flag(IMMINENT_PERIL)
    }

    pub fn is_dual(self) -> bool {
        self.has_flag(DUAL_FLOOR)
    }

    /// Whether a Floor Taken leaves the floor to those whom it does not name. A list names all.
    pub fn adds_a_talker(self) -> bool {
        self.has_flag(DUAL_FLOOR | MULTI_TALKER) && self.listed().next().is_none()
    }

    /// Who is granted the floor, or releases it.
    pub fn party(self) -> Option<Party<&'a [u8]>> {
        let user = self.app.field(FIELD_GRANTED_PARTY);
        let released = self.app.field(FIELD_USER).filter(|_| self.kind != FloorKind::Taken);
        let ssrc = self.app.field(FIELD_TALKER_SSRC).and_then(<[u8]>::first_chunk);
        Party::named(user.or(released), ssrc.map(|ssrc| u32::from_be_bytes(*ssrc)))
    }

    /// That party, and then the talkers that a Floor Taken lists.
    pub fn parties(self) -> impl Iterator<Item = Party<&'a [u8]>> {
        self.party().into_iter().chain(self.listed()).take(MOST_PARTIES)
    }

    fn listed(self) -> impl Iterator<Item = Party<&'a [u8]>> {
        let list = |id| {
            let field = self.app.field(id).filter(|_| self.kind == FloorKind::Taken);
            let (&count, items) = field.and_then(<[u8]>::split_first).unwrap_or((&0, &[]));
            (usize::from(count), items)
        };
        let ((user_count, mut users), (ssrc_count, ssrcs)) =
            (list(FIELD_USER_LIST), list(FIELD_SSRC_LIST));
        let users = std::iter::from_fn(move || {
            let len = *users.split_off_first()?;
            users.split_off(..usize::from(len))
        });
        // Implementations differ on how many spare octets follow the count.
        let ssrcs = ssrcs[ssrcs.len() % 4..].as_chunks().0.iter().take(ssrc_count);
        let (mut users, mut ssrcs) = (users.take(user_count).fuse(), ssrcs.copied());
        std::iter::from_fn(move || Party::named(users.next(), ssrcs.next().map(u32::from_be_bytes)))
    }

    pub fn write_ack(self, ssrc: u32, out: &mut Vec<u8>) {
        let message_type = [self.app.subtype() & !ACK_WANTED, 0];
        let fields: [(u8, &[u8]); 2] =
            [(FIELD_SOURCE, &SOURCE_PARTICIPATING_FUNCTION), (FIELD_MESSAGE_TYPE, &message_type)];
        app::write(NAME, ACK, ssrc, &fields, out);
    }
}

/// Adds to the sequence numbers of the floor messages in a clear datagram, and to the SSRCs that
/// they name.
pub(crate) fn renumber(datagram: &mut [u8], sequences: u16, ssrcs: u32) {
    let original = datagram.to_vec();
    let mut replace = |old: &[u8], new: &[u8]| {
        let at = old.as_ptr().addr() - original.as_ptr().addr();
        datagram[at..at + new.len()].copy_from_slice(new);
    };
    for Floor { app, .. } in in_datagram(&original) {
        if let Some(old @ [_, _]) = app.field(FIELD_SEQUENCE) {
            replace(old, &super::be16(old, 0).wrapping_add(sequences).to_be_bytes());
        }
        let list = app.field(FIELD_SSRC_LIST).and_then(|list| list.get(1..)).unwrap_or_default();
        let talker = app.field(FIELD_TALKER_SSRC).and_then(<[u8]>::first_chunk);
        for old in list.as_rchunks().1.iter().chain(talker) {
            replace(old, &u32::from_be_bytes(*old).wrapping_add(ssrcs).to_be_bytes());
        }
    }
}

pub(crate) fn is_ack(datagram: &[u8]) -> bool {
    App::parse(datagram).is_some_and(|app| (app.name(), app.subtype()) == (NAME, ACK))
}

/// The floor messages of a datagram, if it is RTCP in the clear.
pub(crate) fn in_datagram(datagram: &[u8]) -> impl Iterator<Item = Floor<'_>> {
    app::in_datagram(datagram).filter_map(Floor::parse)
}

/// Appends a floor message as it is passed on: under `ssrc`, and asking for no ack.
pub(crate) fn write_forwarded(message: &[u8], ssrc: u32, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(message);
    out[start] &= !ACK_WANTED;
    out[start + 4..start + 8].copy_from_slice(&ssrc.to_be_bytes());
}
