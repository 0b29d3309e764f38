//! The records of a capture file, whatever its format and compression.

mod compression;
mod pcap;
mod rtpdump;
mod snoop;

use super::Captured;
use crate::clock::Nanos;
use anyhow::{Context, Result, bail};
use pcap::Pcap;
use rtpdump::RtpDump;
use snoop::Snoop;
use std::io::{self, Read};

/// Sixteen times the largest snap length in use.
const RECORD_LIMIT: usize = 4 << 20;
/// Enough to tell the formats apart.
const START_LEN: u64 = 24;

/// Files that are known and not read: how each starts, what it is, and what to do.
const FOREIGN: [(&[u8], &str, &str); 4] = [
    (b"BZh", "compressed with bzip2", "unpack it with `bunzip2`"),
    (b"PK\x03\x04", "a zip archive", "unpack it with `unzip`"),
    (b"7z\xbc\xaf", "a 7-Zip archive", "unpack it with `7z x`"),
    (b"GMBU", "a Network Monitor file", "convert it with `editcap -F pcapng IN out.pcapng`"),
];

pub(super) struct Record<'a> {
    /// Since 1970. A simple packet block has none.
    pub time: Option<Nanos>,
    pub content: Content<'a>,
}

pub(super) enum Content<'a> {
    /// With its link type.
    Frame(u16, &'a [u8]),
    /// From a format that has no headers below RTP.
    Datagram(Captured),
}

#[derive(PartialEq, Eq)]
pub(super) enum Progress {
    Record,
    End,
    /// The file ends inside a record.
    CutShort,
}

pub(super) enum Records {
    Pcap(Pcap),
    Snoop(Snoop),
    RtpDump(RtpDump),
}

impl Records {
    pub fn open(input: Box<dyn Read>) -> Result<Self> {
        let (start, input) = peek(compression::unpacked(input)?, START_LEN)?;
        if let Some((_, what, remedy)) = FOREIGN.iter().find(|it| start.starts_with(it.0)) {
            bail!("it is {what}; {remedy}");
        }
        Ok(match &start[..] {
            [] => bail!("it is empty"),
            _ if start.starts_with(snoop::MAGIC) => Self::Snoop(Snoop::open(input)?),
            _ if start.starts_with(rtpdump::MAGIC) => Self::RtpDump(RtpDump::open(input)?),
            _ => Self::Pcap(Pcap::open(&start, input)?.context(
                "it has no pcap or pcapng header, and is neither snoop nor rtpdump; if Wireshark opens it, convert it with `editcap -F pcapng IN out.pcapng`",
            )?),
        })
    }

    /// Gives the next record to `read`.
    pub fn next(&mut self, read: impl FnMut(Record)) -> Result<Progress> {
        let found = match self {
            Self::Pcap(file) => return file.next(read),
            Self::Snoop(file) => file.next(),
            Self::RtpDump(file) => file.next(),
        };
        match found.map(|record| record.map(read)) {
            Ok(Some(())) => Ok(Progress::Record),
            Ok(None) => Ok(Progress::End),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Progress::CutShort),
            Err(error) => Err(error.into()),
        }
    }
}

/// Reads up to `len` octets, and gives them with a reader that starts with them again.
fn peek(mut input: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    match input.by_ref().take(len).read_to_end(&mut start) {
        Err(error) if start.is_empty() && error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(damaged("it is cut short before anything can be unpacked"))
        }
        Err(error) if start.is_empty() => Err(error),
        _ => Ok((start.clone(), Box::new(io::Cursor::new(start).chain(input)))),
    }
}

/// The header of the next record, or `None` at the end of the file.
fn next_header<const N: usize>(input: &mut impl io::BufRead) -> io::Result<Option<[u8; N]>> {
    if input.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut header = [0; N];
    input.read_exact(&mut header).map(|()| Some(header))
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
