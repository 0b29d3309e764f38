//! Reads the records of a capture file in any supported format and compression. A record is one
//! captured frame with its timestamp. In the error messages, "it" is the file, which the caller
//! names.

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

/// The largest record in bytes: sixteen times the largest snap length in use.
const RECORD_LIMIT: usize = 4 << 20;
/// How many octets at the start of a file are needed to tell the formats apart.
const START_LEN: u64 = 24;

/// Formats that are recognised but not supported: the magic number, a description and a remedy.
const UNSUPPORTED_FORMATS: [(&[u8], &str, &str); 4] = [
    (b"BZh", "compressed with bzip2", "unpack it with `bunzip2`"),
    (b"PK\x03\x04", "a zip archive", "unpack it with `unzip`"),
    (b"7z\xbc\xaf", "a 7-Zip archive", "unpack it with `7z x`"),
    (b"GMBU", "a Network Monitor file", "convert it with `editcap -F pcapng IN out.pcapng`"),
];

pub(super) struct Record<'a> {
    /// The time since 1970. A pcapng Simple Packet Block has none.
    pub time: Option<Nanos>,
    pub content: Content<'a>,
}

pub(super) enum Content<'a> {
    /// A link type, and a frame of that type.
    Frame(u16, &'a [u8]),
    /// A datagram from a format that stores no IP or UDP headers (rtpdump).
    Datagram(Captured),
}

/// The outcome of trying to read one record.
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
        let (start, input) = peek(compression::decompress(input)?, START_LEN)?;
        if let Some((_, what, remedy)) =
            UNSUPPORTED_FORMATS.iter().find(|(magic, ..)| start.starts_with(magic))
        {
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

    /// Passes the next record to `on_record`.
    pub fn next(&mut self, mut on_record: impl FnMut(Record)) -> Result<Progress> {
        let found = match self {
            Self::Pcap(file) => return file.next(on_record),
            Self::Snoop(file) => file.next(),
            Self::RtpDump(file) => file.next(),
        };
        match found {
            Ok(Some(record)) => {
                on_record(record);
                Ok(Progress::Record)
            }
            Ok(None) => Ok(Progress::End),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(Progress::CutShort),
            Err(error) => Err(error.into()),
        }
    }
}

/// Reads up to `len` octets. Returns them, and a reader that yields the whole input including those
/// octets.
fn peek(mut input: Box<dyn Read>, len: u64) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    let result = input.by_ref().take(len).read_to_end(&mut start);
    match result {
        Err(error) if start.is_empty() && error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(damaged("it is cut short before anything can be unpacked"))
        }
        Err(error) if start.is_empty() => Err(error),
        // If some octets were read, they are used even though an error followed them.
        _ => Ok((start.clone(), Box::new(io::Cursor::new(start).chain(input)))),
    }
}

/// Reads the header of the next record. Returns `None` at the end of the file.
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
