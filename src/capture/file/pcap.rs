//! Reads the pcap and pcapng formats.

use super::{Content, Progress, RECORD_LIMIT, Record, peek};
use crate::clock::{Nanos, SECOND};
use crate::wire::be32;
use anyhow::{Context, Result, bail};
use pcap_parser::traits::{PcapNGPacketBlock, PcapReaderIterator};
use pcap_parser::{
    Block, InterfaceDescriptionBlock, LegacyPcapReader, OptionCode, PcapBlockOwned, PcapError,
    PcapNGReader,
};
use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

/// The initial size of the parser's buffer, in bytes. The buffer grows if a record needs more.
const INITIAL_BUFFER_LEN: usize = 32 << 10;
const INTERFACE_LIMIT: usize = 1 << 16;
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// The block type of pcapng's obsolete Packet Block.
const PACKET_BLOCK: u32 = 2;
const RECOVERY_ADVICE: &str = "`editcap IN out.pcapng` recovers the records before that point";

struct Interface {
    link_type: u16,
    ticks_per_second: u128,
    offset_seconds: i64,
    /// Zero if there is no limit.
    snap_len: u32,
}

impl Interface {
    /// Reads an Interface Description Block. The options are decoded here, because the crate
    /// `pcap_parser` reads every option value as little-endian.
    fn described_by(block: &InterfaceDescriptionBlock, is_big_endian: bool) -> Self {
        let mut interface = Self {
            link_type: block.linktype.0 as u16,
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
            snap_len: block.snaplen,
        };
        for option in block.options.iter().take_while(|option| option.code != OptionCode::EndOfOpt)
        {
            let value = option.as_bytes().unwrap_or_default();
            if let (OptionCode::IfTsresol, &[resolution]) = (option.code, value) {
                let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                interface.ticks_per_second = base.saturating_pow((resolution & 0x7f).into());
            } else if let (OptionCode::IfTsoffset, Ok(offset)) = (option.code, value.try_into()) {
                let decode = if is_big_endian { i64::from_be_bytes } else { i64::from_le_bytes };
                interface.offset_seconds = decode(offset);
            }
        }
        interface
    }

    /// Truncates a frame to the snap length. A Simple Packet Block has no captured length, so this
    /// is the only way to remove the padding after its frame.
    fn within_snap_len<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        if self.snap_len == 0 {
            return frame;
        }
        frame.get(..self.snap_len as usize).unwrap_or(frame)
    }

    /// Builds a record. `ticks` is its timestamp in units of this interface's resolution.
    fn record<'a>(&self, ticks: Option<u128>, frame: &'a [u8]) -> Record<'a> {
        let time = ticks.map(|ticks| {
            let offset = i128::from(self.offset_seconds) * i128::from(SECOND);
            let time =
                (ticks * u128::from(SECOND) / self.ticks_per_second).saturating_add_signed(offset);
            time.min(u128::from(Nanos::MAX / 4)) as Nanos
        });
        Record { time, content: Content::Frame(self.link_type, frame) }
    }
}

/// A reader that turns an error into an end of file and stores the error in `failure`, because the
/// parser would discard the error's kind.
struct ErrorStoringReader {
    input: Box<dyn Read>,
    failure: Rc<Cell<Option<io::Error>>>,
}

impl Read for ErrorStoringReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.input.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => self.read(buffer),
            Err(error) => {
                self.failure.set(Some(error));
                self.input = Box::new(io::empty());
                Ok(0)
            }
            done => done,
        }
    }
}

/// Returns the length of a pcap file's header, or of the section header that starts a pcapng file.
fn header_len(start: &[u8]) -> u64 {
    let (words, _) = start.as_chunks::<4>();
    match words {
        // The third word is the byte-order magic, which starts with 0x1a in a big-endian file.
        [PCAPNG_MAGIC, len, [0x1a, ..], ..] => u32::from_be_bytes(*len).into(),
        [PCAPNG_MAGIC, len, ..] => u32::from_le_bytes(*len).into(),
        _ => 24,
    }
}

/// Whether this is Apple's process information block, in either byte order, with a length below the
/// minimum for any block. Such a length causes an arithmetic overflow in the parser.
fn is_undersized_process_block(block: &[u8]) -> bool {
    matches!(block, [1, 0, 0, 0x80, 0..12, 0, 0, 0, ..] | [0x80, 0, 0, 1, 0, 0, 0, 0..12, ..])
}

pub(in crate::capture) struct Pcap {
    parser: Box<dyn PcapReaderIterator>,
    failure: Rc<Cell<Option<io::Error>>>,
    section: Section,
    is_pcapng: bool,
}

impl Pcap {
    /// `start` holds the first octets of `input`. Returns `None` if the input has no pcap or pcapng
    /// header.
    pub fn open(start: &[u8], input: Box<dyn Read>) -> io::Result<Option<Self>> {
        let failure = Rc::default();
        let header_len = header_len(start).min(RECORD_LIMIT as u64);
        // The parser needs the whole file header in its first read, which a pipe does not
        // guarantee.
        let (header, input) =
            peek(Box::new(ErrorStoringReader { input, failure: Rc::clone(&failure) }), header_len)?;
        let buffer_len = INITIAL_BUFFER_LEN.max(header.len() + 1);
        let is_pcapng = start.starts_with(&PCAPNG_MAGIC);
        let parser: Option<Box<dyn PcapReaderIterator>> = match is_pcapng {
            true => PcapNGReader::new(buffer_len, input).ok().map(|parser| Box::new(parser) as _),
            false => {
                LegacyPcapReader::new(buffer_len, input).ok().map(|parser| Box::new(parser) as _)
            }
        };
        Ok(parser.map(|parser| Self { parser, failure, section: Section::default(), is_pcapng }))
    }

    /// Passes the next record to `on_record`, skipping the blocks that hold no packet.
    pub fn next(&mut self, mut on_record: impl FnMut(Record)) -> Result<Progress> {
        loop {
            if self.is_pcapng && is_undersized_process_block(self.parser.data()) {
                bail!("it is damaged at octet {}. {RECOVERY_ADVICE}", self.parser.consumed());
            }
            let (len, has_record) = match self.parser.next() {
                Ok((len, block)) => match self.section.interpret(&block)? {
                    Some(record) => {
                        on_record(record);
                        (len, true)
                    }
                    None => (len, false),
                },
                Err(PcapError::Incomplete(_)) => {
                    let buffered_len = self.parser.data().len();
                    let has_failed = self.parser.refill().is_err();
                    if has_failed || self.parser.data().len() == buffered_len {
                        return self.end(if buffered_len > 0 {
                            Progress::CutShort
                        } else {
                            Progress::End
                        });
                    }
                    continue;
                }
                Err(PcapError::Eof) => return self.end(Progress::End),
                Err(PcapError::UnexpectedEof) => return self.end(Progress::CutShort),
                Err(PcapError::BufferTooSmall) => {
                    let has_grown = self.parser.grow(RECORD_LIMIT);
                    anyhow::ensure!(
                        has_grown,
                        "the record at octet {} is over the limit of {} MiB; the file is probably damaged. {RECOVERY_ADVICE}",
                        self.parser.consumed(),
                        RECORD_LIMIT >> 20
                    );
                    continue;
                }
                Err(_) => {
                    bail!("it is damaged at octet {}. {RECOVERY_ADVICE}", self.parser.consumed())
                }
            };
            self.parser.consume_noshift(len);
            if has_record {
                return Ok(Progress::Record);
            }
        }
    }

    /// Returns how the input ended. That is `parser_saw`, unless [`ErrorStoringReader`] hid a read
    /// error from the parser.
    fn end(&mut self, parser_saw: Progress) -> Result<Progress> {
        match self.failure.take() {
            Some(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error.into()),
            Some(_) => Ok(Progress::CutShort),
            None => Ok(parser_saw),
        }
    }
}

/// The state of the current pcapng section. A pcap file counts as one section with one interface.
#[derive(Default)]
struct Section {
    interfaces: Vec<Interface>,
    is_big_endian: bool,
}

impl Section {
    /// Returns the record in a packet block. Any other block yields `None`, and may update the
    /// section.
    fn interpret<'a>(&mut self, block: &'a PcapBlockOwned) -> Result<Option<Record<'a>>> {
        let Self { interfaces, is_big_endian } = self;
        // The parser reads the type of an unknown block as little-endian.
        let packet_block_type =
            if *is_big_endian { PACKET_BLOCK.swap_bytes() } else { PACKET_BLOCK };
        let (interface_index, ticks, frame) = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_per_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                interfaces.push(Interface {
                    link_type: header.network.0 as u16,
                    ticks_per_second,
                    offset_seconds: 0,
                    snap_len: header.snaplen,
                });
                return Ok(None);
            }
            PcapBlockOwned::Legacy(packet) => {
                let per_second =
                    interfaces.first().map_or(1, |interface| interface.ticks_per_second);
                // Despite its name, `ts_usec` is in nanoseconds in a file with that precision.
                let ticks = u128::from(packet.ts_sec) * per_second + u128::from(packet.ts_usec);
                (0, Some(ticks), packet.data)
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                *is_big_endian = header.big_endian();
                interfaces.clear();
                return Ok(None);
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
                anyhow::ensure!(
                    interfaces.len() < INTERFACE_LIMIT,
                    "it has over {INTERFACE_LIMIT} interfaces"
                );
                interfaces.push(Interface::described_by(description, *is_big_endian));
                return Ok(None);
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let ticks = u128::from(packet.ts_high) << 32 | u128::from(packet.ts_low);
                let frame = packet.data.get(..packet.caplen as usize).unwrap_or(packet.data);
                (packet.if_id, Some(ticks), frame)
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                let frame = packet.packet_data();
                (0, None, interfaces.first().map_or(frame, |first| first.within_snap_len(frame)))
            }
            PcapBlockOwned::NG(Block::Unknown(block)) if block.block_type == packet_block_type => {
                packet_block(block.data, *is_big_endian).context("a Packet Block is damaged")?
            }
            PcapBlockOwned::NG(_) => return Ok(None),
        };
        let interface = interfaces
            .get(interface_index as usize)
            .context("a packet refers to an interface that the file does not describe")?;
        Ok(Some(interface.record(ticks, frame)))
    }
}

/// Returns the interface index, the timestamp in ticks, and the frame of an obsolete Packet Block,
/// which the parser does not support.
fn packet_block(body: &[u8], is_big_endian: bool) -> Option<(u32, Option<u128>, &[u8])> {
    let (header, frame) = body.split_first_chunk::<20>()?;
    let word = |at| if is_big_endian { be32(header, at) } else { be32(header, at).swap_bytes() };
    let interface = if is_big_endian { word(0) >> 16 } else { word(0) & 0xffff };
    let ticks = u128::from(word(4)) << 32 | u128::from(word(8));
    let captured_len = word(12) as usize;
    let frame = frame.get(..captured_len)?;
    Some((interface, Some(ticks), frame))
}
