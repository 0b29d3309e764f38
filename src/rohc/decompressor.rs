//! The receiving end of one ROHC channel.

use super::context::Context;
use super::crc::{self, HeaderCrc};
use super::formats::{Layout, ReceivedCrc};
use super::framing::{self, Framed};
use super::header::{Header, StaticFields};
use super::{Error, Format, MAX_CID, Packet, chains, co_common};
use crate::wire::ip::IPV4_LEN;
use foldhash::HashMap;
use std::ops::Deref;

/// A context counts as damaged after this many failures among the last eight packets (RFC 5225
/// 5.2.2).
const FAILURES_FOR_DAMAGE: u32 = 2;

/// The context of one CID, by its profile.
enum Profile {
    Uncompressed,
    Rtp(Box<RtpFlow>),
}

struct RtpFlow {
    statics: StaticFields,
    context: Context,
    /// One bit for each of the last eight packets, set if that packet failed.
    failures: u8,
}

/// The receiving end of one ROHC channel. A packet with a CRC is output only if that CRC matches.
/// After a mismatch, the decompressor does not try other guesses at the header.
pub struct Decompressor {
    max_cid: u16,
    contexts: HashMap<u16, Profile>,
}

impl Decompressor {
    /// Creates a decompressor. `max_cid` must equal the compressor's, because it determines how
    /// CIDs are encoded.
    pub fn new(max_cid: u16) -> Result<Self, Error> {
        if max_cid > MAX_CID {
            return Err(Error::BadSettings);
        }
        Ok(Self { max_cid, contexts: HashMap::default() })
    }

    /// Decompresses a ROHC packet, and appends the IP packet to `out`. An IR of profile 0x0000 need
    /// not contain an IP packet, and then nothing is appended.
    pub fn decompress(&mut self, packet: &[u8], out: &mut Vec<u8>) -> Result<Packet, Error> {
        let mut framed = Framed::parse(packet, self.max_cid)?;
        let format = match (framed.first, self.contexts.get_mut(&framed.cid)) {
            (framing::IR_RTP | framing::IR_UNCOMPRESSED, _) => {
                self.decompress_ir(&mut framed, out)?
            }
            (_, None) => return Err(Error::NoContext),
            (first, Some(Profile::Uncompressed)) if matches!(first >> 4, 4 | 6) => {
                out.push(first);
                out.extend_from_slice(framed.rest.remaining);
                // The first octet belongs to the IP packet, so only the CID counts as header.
                let header_len = framed.read_so_far().len() - 1;
                return Ok(Packet {
                    cid: framed.cid,
                    format: Format::UncompressedNormal,
                    header_len,
                });
            }
            (_, Some(Profile::Uncompressed)) => return Err(Error::NotIp),
            (_, Some(Profile::Rtp(flow))) => {
                let result = flow.decompress(&mut framed, out);
                // A packet that was refused because the context is damaged has not had its CRC
                // checked, so it counts as neither a success nor a failure.
                if result != Err(Error::ContextDamaged) {
                    flow.failures = flow.failures << 1 | u8::from(result.is_err());
                }
                result?
            }
        };
        Ok(Packet { cid: framed.cid, format, header_len: framed.read_so_far().len() })
    }

    /// Returns a packet's CID, whether or not the packet can be decompressed.
    pub(crate) fn cid_of(&self, packet: &[u8]) -> Option<u16> {
        Framed::parse(packet, self.max_cid).ok().map(|framed| framed.cid)
    }

    /// Checks an IR or a compressed RTP packet without changing any context. Returns the packet's
    /// format if the CRC matches.
    pub(crate) fn would_accept(&self, packet: &[u8]) -> Result<Format, Error> {
        let mut framed = Framed::parse(packet, self.max_cid)?;
        match (framed.first, self.contexts.get(&framed.cid)) {
            (framing::IR_RTP | framing::IR_UNCOMPRESSED, _) => {
                let mut scratch = Self::new(self.max_cid)?;
                scratch.decompress_ir(&mut framed, &mut Vec::new())
            }
            (_, Some(Profile::Rtp(flow))) => check_compressed(&flow.statics, &flow.context, framed),
            _ => Err(Error::NoContext),
        }
    }

    /// Decompresses an IR, and replaces the context of its CID.
    fn decompress_ir(&mut self, framed: &mut Framed, out: &mut Vec<u8>) -> Result<Format, Error> {
        let profile = framed.rest.u8()?;
        let before_crc = framed.read_so_far();
        let received_crc = framed.rest.u8()?;
        let check = |computed| if computed == received_crc { Ok(()) } else { Err(Error::Crc) };
        match (framed.first, profile) {
            (framing::IR_UNCOMPRESSED, framing::PROFILE_UNCOMPRESSED) => {
                check(crc::crc8(before_crc))?;
                out.extend_from_slice(framed.rest.remaining);
                self.contexts.insert(framed.cid, Profile::Uncompressed);
                Ok(Format::UncompressedIr)
            }
            (framing::IR_RTP, framing::PROFILE_RTP) => {
                let statics = chains::read_static(&mut framed.rest)?;
                let mut context = Context::default();
                context.control.ipv6 = statics.ipv6;
                if let Some(Profile::Rtp(old)) = self.contexts.get(&framed.cid) {
                    context.csrc_items = old.context.csrc_items;
                }
                chains::read_dynamic(&mut framed.rest, &mut context)?;
                let chains = &framed.read_so_far()[before_crc.len() + 1..];
                // The CRC is computed with its own field set to zero.
                check(crc::crc8(before_crc.iter().chain(&[0]).chain(chains)))?;
                rebuild(&statics, &context, framed.rest.remaining, None, out)?;
                let flow = RtpFlow { statics, context, failures: 0 };
                self.contexts.insert(framed.cid, Profile::Rtp(Box::new(flow)));
                Ok(Format::Ir)
            }
            _ => Err(Error::Unsupported("a profile other than 0x0101 and 0x0000")),
        }
    }
}

impl RtpFlow {
    fn decompress(&mut self, framed: &mut Framed, out: &mut Vec<u8>) -> Result<Format, Error> {
        let mut new = self.context.clone();
        let (format, received) = read_compressed(framed, &self.context, &mut new)?;
        let has_crc3 = matches!(received, ReceivedCrc::Three(_));
        if has_crc3 && self.failures.count_ones() >= FAILURES_FOR_DAMAGE {
            return Err(Error::ContextDamaged);
        }
        rebuild(&self.statics, &new, framed.rest.remaining, Some(received), out)?;
        self.context = new;
        if !has_crc3 {
            self.failures = 0;
        }
        Ok(format)
    }
}

/// Whether a packet other than an IR would be decompressed with a matching CRC under the context
/// `old`.
pub(super) fn would_pass(statics: &StaticFields, old: &Context, framed: Framed) -> bool {
    check_compressed(statics, old, framed).is_ok()
}

/// Checks a packet other than an IR against the context `old`, and returns the packet's format if
/// the CRC matches.
fn check_compressed(
    statics: &StaticFields,
    old: &Context,
    mut framed: Framed,
) -> Result<Format, Error> {
    let mut new = old.clone();
    let (format, crc) = read_compressed(&mut framed, old, &mut new)?;
    verified_header(statics, &new, framed.rest.remaining, Some(crc)).map(|_| format)
}

/// Reads a header other than an IR into `new`, which starts as a clone of `old`. Returns the
/// header's format and the CRC that it carried.
fn read_compressed(
    framed: &mut Framed,
    old: &Context,
    new: &mut Context,
) -> Result<(Format, ReceivedCrc), Error> {
    let reader = &mut framed.rest;
    let (format, received) = match framed.first {
        framing::CO_REPAIR => {
            let header_crc = reader.u8_with_reserved(0x80)?;
            let control_crc = reader.u8_with_reserved(0xf8)?;
            chains::read_dynamic(reader, new)?;
            if new.control.crc3() != control_crc {
                return Err(Error::Crc);
            }
            return Ok((Format::CoRepair, ReceivedCrc::Seven(header_crc)));
        }
        co_common::DISCRIMINATOR => (Format::CoCommon, co_common::read(reader, old, new)?),
        first => {
            let layout = Layout::starting_with(first, &old.control)
                .ok_or(Error::Malformed("an unknown packet format"))?;
            (layout.format, layout.read(first, reader, old, new)?)
        }
    };
    chains::read_irregular(reader, new)?;
    Ok((format, received))
}

/// Appends the IP packet to `out`, if [`verified_header`] accepts the rebuilt header.
fn rebuild(
    statics: &StaticFields,
    context: &Context,
    payload: &[u8],
    received: Option<ReceivedCrc>,
    out: &mut Vec<u8>,
) -> Result<(), Error> {
    out.extend_from_slice(&verified_header(statics, context, payload, received)?);
    out.extend_from_slice(payload);
    Ok(())
}

/// Returns the uncompressed header, if it matches the `received` CRC. `received` is `None` for an
/// IR, whose CRC covers the ROHC header instead and has already been checked.
fn verified_header(
    statics: &StaticFields,
    context: &Context,
    payload: &[u8],
    received: Option<ReceivedCrc>,
) -> Result<impl Deref<Target = [u8]>, Error> {
    let header = Header { fields: context.fields, csrc_list: &context.csrc_list, payload };
    // The length field of IPv4 includes the IP header, and that of IPv6 does not.
    let ip_length = header.udp_len() + if statics.ipv6 { 0 } else { IPV4_LEN };
    if ip_length > usize::from(u16::MAX) {
        return Err(Error::Malformed("a payload too long for an IP packet"));
    }
    let bytes = header.to_bytes(statics);
    let matches = match received {
        None => true,
        Some(ReceivedCrc::Three(crc)) => HeaderCrc::of(&bytes).crc3() == crc,
        Some(ReceivedCrc::Seven(crc)) => HeaderCrc::of(&bytes).crc7() == crc,
    };
    if matches { Ok(bytes) } else { Err(Error::Crc) }
}
