//! A Diameter message and its header (RFC 6733 3).

use super::Avps;
use super::codes::meaning_of;
use super::dictionary::{
    ERROR_MESSAGE, EXPERIMENTAL_RESULT, EXPERIMENTAL_RESULT_CODE, FAILED_AVP, RESULT_CODE,
};
use crate::wire::be32;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 20;
/// The longest message that is accepted, in octets. This is enough to list the TMGIs of 10,000
/// bearers.
const MAX_MESSAGE_LEN: usize = 256 << 10;
const LOW_24_BITS: u32 = 0xff_ffff;

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Avps,
}

impl Message {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;

    pub fn is_request(&self) -> bool {
        self.flags & Self::REQUEST != 0
    }

    /// Parses the first message of a byte stream, and returns the message with its length in
    /// octets. Returns `None` if the message is not complete yet.
    pub fn parse(stream: &[u8]) -> Result<Option<(Self, usize)>, String> {
        let Some(start @ [version, ..]) = stream.first_chunk::<4>() else { return Ok(None) };
        let len = (be32(start, 0) & LOW_24_BITS) as usize;
        if *version != VERSION {
            return Err(format!("it has version {version}, so it is not Diameter over plain TCP"));
        } else if len > MAX_MESSAGE_LEN {
            return Err(format!("it has {len} octets, and the limit is {MAX_MESSAGE_LEN}"));
        } else if len < HEADER_LEN || !len.is_multiple_of(4) {
            return Err(format!("it gives its length as {len}"));
        }
        let Some(bytes) = stream.get(..len) else { return Ok(None) };
        let message = Self {
            flags: bytes[4],
            command: be32(bytes, 4) & LOW_24_BITS,
            application: be32(bytes, 8),
            hop_by_hop: be32(bytes, 12),
            end_to_end: be32(bytes, 16),
            avps: Avps::parse(&bytes[HEADER_LEN..], 0)?,
        };
        Ok(Some((message, len)))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let flags_and_command = u32::from(self.flags) << 24 | self.command;
        // The first word is filled in last, once the length is known.
        let header = [0, flags_and_command, self.application, self.hop_by_hop, self.end_to_end];
        out.extend(header.into_iter().flat_map(u32::to_be_bytes));
        for avp in &self.avps.0 {
            avp.write(out);
        }
        let version_and_len = u32::from(VERSION) << 24 | (out.len() - start) as u32;
        out[start..start + 4].copy_from_slice(&version_and_len.to_be_bytes());
    }

    /// If this answer reports a failure, returns its Result-Code (if it has one) and a description.
    pub fn failure(&self) -> Option<(Option<u32>, String)> {
        let code = self.avps.number(RESULT_CODE);
        let experimental = self.avps.group(EXPERIMENTAL_RESULT);
        let experimental_code =
            experimental.and_then(|group| group.number(EXPERIMENTAL_RESULT_CODE));
        let mut description = match (code, experimental_code) {
            (Some(2000..3000), _) | (None, Some(2000..3000)) => return None,
            (Some(code), _) => format!("{} ({code})", meaning_of(code)),
            (None, Some(code)) => format!("the answer's Experimental-Result-Code is {code}"),
            // Result-Code and Experimental-Result are both optional in MB2-C, which puts its
            // results inside grouped AVPs.
            (None, None) if self.flags & Self::ERROR == 0 => return None,
            (None, None) => "the answer reports an error without a result code".into(),
        };
        if let Some(failed) = self.avps.octets(FAILED_AVP).and_then(<[u8]>::first_chunk) {
            description += &format!(", for AVP {}", u32::from_be_bytes(*failed));
        }
        if let Some(text) = self.avps.text(ERROR_MESSAGE) {
            description += &format!(": {text}");
        }
        Some((code, description))
    }
}
