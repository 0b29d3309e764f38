//! Reads the snoop format of Solaris (RFC 1761).

use super::{Content, RECORD_LIMIT, Record, damaged, next_header};
use crate::clock::{MICROSECOND, Nanos, SECOND};
use crate::wire::be32;
use anyhow::{Context, Result, ensure};
use std::io::{self, BufReader, Read};

pub(super) const MAGIC: &[u8] = b"snoop\0\0\0";
const RECORD_HEADER_LEN: usize = 24;
const LINKTYPE_ETHERNET: u16 = 1;

pub(in crate::capture) struct Snoop {
    input: BufReader<Box<dyn Read>>,
    record: Vec<u8>,
}

impl Snoop {
    pub fn open(input: Box<dyn Read>) -> Result<Self> {
        let mut input = BufReader::new(input);
        let mut header = [0; 16];
        input.read_exact(&mut header).context("it ends in its snoop header")?;
        let (version, link) = (be32(&header, 8), be32(&header, 12));
        // Link type 0 is IEEE 802.3, and 4 is Ethernet.
        ensure!(
            version == 2 && matches!(link, 0 | 4),
            "it is snoop version {version} of link type {link}, but mb2u reads only snoop version 2 with Ethernet frames; convert it with `editcap -F pcapng IN out.pcapng`"
        );
        Ok(Self { input, record: Vec::new() })
    }

    pub fn next(&mut self) -> io::Result<Option<Record<'_>>> {
        let Some(header) = next_header::<RECORD_HEADER_LEN>(&mut self.input)? else {
            return Ok(None);
        };
        let [captured_len, record_len, seconds, micros] =
            [4, 8, 16, 20].map(|at| be32(&header, at));
        let padded_len = (record_len as usize).checked_sub(RECORD_HEADER_LEN);
        let padded_len =
            padded_len.filter(|len| (captured_len as usize..=RECORD_LIMIT).contains(len));
        let padded_len = padded_len.ok_or_else(|| damaged("a record's length is damaged"))?;
        self.record.resize(padded_len, 0);
        self.input.read_exact(&mut self.record)?;
        Ok(Some(Record {
            time: Some(Nanos::from(seconds) * SECOND + Nanos::from(micros) * MICROSECOND),
            content: Content::Frame(LINKTYPE_ETHERNET, &self.record[..captured_len as usize]),
        }))
    }
}
