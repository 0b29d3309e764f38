//! The frames of a pcap or pcapng stream, gzipped or not, with their link types and times.

use crate::clock::{Nanos, SECOND};
use anyhow::{Context, Result, bail};
use flate2::read::MultiGzDecoder;
use pcap_parser::traits::{PcapNGPacketBlock, PcapReaderIterator};
use pcap_parser::{
    Block, InterfaceDescriptionBlock, LegacyPcapReader, PcapBlockOwned, PcapError, PcapNGReader,
};
use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

/// Sixteen times the largest snap length in use.
const RECORD_LIMIT: usize = 4 << 20;
const INTERFACE_LIMIT: usize = 1 << 16;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

pub(super) struct Record<'a> {
    pub link_type: u16,
    /// Since 1970. A simple packet block has none.
    pub time: Option<Nanos>,
    pub frame: &'a [u8],
}

struct Interface {
    link_type: u16,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn described_by(block: &InterfaceDescriptionBlock) -> Self {
        let exponent = u32::from(block.if_tsresol & 0x7f);
        let base: u128 = if block.if_tsresol & 0x80 == 0 { 10 } else { 2 };
        let ticks_per_second = base.saturating_pow(exponent);
        Self {
            link_type: block.linktype.0 as u16,
            ticks_per_second,
            offset_seconds: block.if_tsoffset,
        }
    }

    fn record<'a>(&self, ticks: Option<u128>, frame: &'a [u8]) -> Record<'a> {
        let time = ticks.map(|ticks| {
            let offset = i128::from(self.offset_seconds) * i128::from(SECOND);
            let time =
                (ticks * u128::from(SECOND) / self.ticks_per_second).saturating_add_signed(offset);
            time.min(u128::from(Nanos::MAX / 4)) as Nanos
        });
        Record { link_type: self.link_type, time, frame }
    }
}

/// Turns a read error into an end of file, and keeps its kind: the parser would lose it.
struct Source {
    input: Box<dyn Read>,
    failure: Rc<Cell<Option<io::Error>>>,
}

impl Read for Source {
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

/// Reads up to `len` octets, and gives them with a reader that starts with them again.
fn peek(mut input: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    match input.by_ref().take(len).read_to_end(&mut start) {
        Err(error) if start.is_empty() => Err(error),
        _ => Ok((start.clone(), Box::new(io::Cursor::new(start).chain(input)))),
    }
}

/// Of a pcap file's header, or of the section header that starts a pcapng file.
fn header_len(start: &[u8]) -> u64 {
    match start.as_chunks().0 {
        [PCAPNG_MAGIC, len, [0x1a, ..], ..] => u32::from_be_bytes(*len).into(),
        [PCAPNG_MAGIC, len, ..] => u32::from_le_bytes(*len).into(),
        _ => 24,
    }
}

pub(super) struct Records {
    parser: Box<dyn PcapReaderIterator>,
    failure: Rc<Cell<Option<io::Error>>>,
    interfaces: Vec<Interface>,
    pub cut_short: bool,
}

impl Records {
    pub fn open(input: Box<dyn Read>) -> Result<Self> {
        let (magic, mut input) = peek(input, 2)?;
        if magic == GZIP_MAGIC {
            input = Box::new(MultiGzDecoder::new(input));
        }
        let failure = Rc::default();
        // The parser wants the whole file header in its first read, which a pipe does not promise.
        let (start, input) = peek(Box::new(Source { input, failure: Rc::clone(&failure) }), 24)?;
        let (_, input) = peek(input, header_len(&start).min(RECORD_LIMIT as u64))?;
        let parser: Option<Box<dyn PcapReaderIterator>> = match start.first_chunk() {
            None if start.is_empty() && magic.is_empty() => bail!("it is empty"),
            Some(&PCAPNG_MAGIC) => {
                PcapNGReader::new(RECORD_LIMIT, input).ok().map(|parser| Box::new(parser) as _)
            }
            _ => {
                LegacyPcapReader::new(RECORD_LIMIT, input).ok().map(|parser| Box::new(parser) as _)
            }
        };
        let parser = parser.context("it has no pcap or pcapng header; save it from Wireshark or tcpdump in one of those formats, gzipped or not")?;
        Ok(Self { parser, failure, interfaces: Vec::new(), cut_short: false })
    }

    /// Gives the next frame to `read`. `None` at the end.
    pub fn next<T>(&mut self, mut read: impl FnMut(Record) -> T) -> Result<Option<T>> {
        loop {
            let (len, result) = match self.parser.next() {
                Ok((len, block)) => (len, interpret(&block, &mut self.interfaces)?.map(&mut read)),
                Err(PcapError::Incomplete(_)) => {
                    let before = self.parser.data().len();
                    if self.parser.refill().is_err() || self.parser.data().len() == before {
                        return self.end(before > 0);
                    }
                    continue;
                }
                Err(PcapError::Eof) => return self.end(false),
                Err(PcapError::UnexpectedEof) => return self.end(true),
                Err(PcapError::BufferTooSmall) => bail!(
                    "the record at octet {} is over the limit of {} MiB; the file is probably damaged",
                    self.parser.consumed(),
                    RECORD_LIMIT >> 20
                ),
                Err(_) => bail!("it is damaged at octet {}", self.parser.consumed()),
            };
            self.parser.consume_noshift(len);
            if result.is_some() {
                return Ok(result);
            }
        }
    }

    fn end<T>(&mut self, inside_a_record: bool) -> Result<Option<T>> {
        match self.failure.take() {
            Some(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error.into()),
            failure => self.cut_short |= inside_a_record || failure.is_some(),
        }
        Ok(None)
    }
}

fn interpret<'a>(
    block: &'a PcapBlockOwned,
    interfaces: &mut Vec<Interface>,
) -> Result<Option<Record<'a>>> {
    let (interface, ticks, frame) = match block {
        PcapBlockOwned::LegacyHeader(header) => {
            let ticks_per_second =
                if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
            interfaces.push(Interface {
                link_type: header.network.0 as u16,
                ticks_per_second,
                offset_seconds: 0,
            });
            return Ok(None);
        }
        PcapBlockOwned::Legacy(packet) => {
            let per_second = interfaces.first().map_or(1, |interface| interface.ticks_per_second);
            (
                0,
                Some(u128::from(packet.ts_sec) * per_second + u128::from(packet.ts_usec)),
                packet.data,
            )
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => {
            interfaces.clear();
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::InterfaceDescription(description)) => {
            anyhow::ensure!(
                interfaces.len() < INTERFACE_LIMIT,
                "it has over {INTERFACE_LIMIT} interfaces"
            );
            interfaces.push(Interface::described_by(description));
            return Ok(None);
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let ticks = u128::from(packet.ts_high) << 32 | u128::from(packet.ts_low);
            (
                packet.if_id,
                Some(ticks),
                packet.data.get(..packet.caplen as usize).unwrap_or(packet.data),
            )
        }
        PcapBlockOwned::NG(Block::SimplePacket(packet)) => (0, None, packet.packet_data()),
        PcapBlockOwned::NG(_) => return Ok(None),
    };
    let interface = interfaces
        .get(interface as usize)
        .context("a packet names an interface that it does not describe")?;
    Ok(Some(interface.record(ticks, frame)))
}
