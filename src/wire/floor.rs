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
pub(crate) const FIELD_SEQUENCE: u8 = 8;
const FIELD_SOURCE: u8 = 10;
const FIELD_MESSAGE_TYPE: u8 = 12;
pub(crate) const FIELD_TALKER_SSRC: u8 = 14;
const SOURCE_PARTICIPATING_FUNCTION: [u8; 2] = [0, 1];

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

    pub fn granted_party(self) -> Option<&'a [u8]> {
        self.app.field(FIELD_GRANTED_PARTY)
    }

    pub fn talker_ssrc(self) -> Option<u32> {
        Some(u32::from_be_bytes(*self.app.field(FIELD_TALKER_SSRC)?.first_chunk()?))
    }

    pub fn write_ack(self, ssrc: u32, out: &mut Vec<u8>) {
        let message_type = [self.app.subtype() & !ACK_WANTED, 0];
        let fields: [(u8, &[u8]); 2] =
            [(FIELD_SOURCE, &SOURCE_PARTICIPATING_FUNCTION), (FIELD_MESSAGE_TYPE, &message_type)];
        app::write(NAME, ACK, ssrc, &fields, out);
    }
}

/// Appends a floor message as it is passed on: under `ssrc`, and asking for no ack.
pub(crate) fn write_forwarded(message: &[u8], ssrc: u32, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(message);
    out[start] &= !ACK_WANTED;
    out[start + 4..start + 8].copy_from_slice(&ssrc.to_be_bytes());
}
