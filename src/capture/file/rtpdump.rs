//! Reads rtpdump, the binary format of rtptools, which Wireshark and WebRTC also write. A file
//! holds one RTP session.

use super::{Captured, Content, Record, damaged, next_header};
use crate::clock::{MICROSECOND, MILLISECOND, Nanos, SECOND};
use crate::wire::{be16, be32};
use anyhow::{Context, Result};
use std::io::{self, BufRead, BufReader, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

pub(super) const MAGIC: &[u8] = b"#!rtpplay1.0";
const MAX_FIRST_LINE_LEN: u64 = 512;
const RECORD_HEADER_LEN: usize = 8;

pub(in crate::capture) struct RtpDump {
    input: BufReader<Box<dyn Read>>,
    /// The start of the recording. Each record's time is an offset from this start.
    start: Nanos,
    source: SocketAddr,
    destination: SocketAddr,
}

impl RtpDump {
    pub fn open(input: Box<dyn Read>) -> Result<Self> {
        let mut input = BufReader::new(input);
        let mut line = Vec::new();
        let mut header = [0; 16];
        input.by_ref().take(MAX_FIRST_LINE_LEN).read_until(b'\n', &mut line)?;
        input.read_exact(&mut header).context("it ends in its rtpdump header")?;
        let line = String::from_utf8_lossy(line.strip_prefix(MAGIC).unwrap_or_default());
        let (address, port) = line.trim().split_once('/').unwrap_or_default();
        // The address may be a host name, which is not resolved.
        let address: IpAddr = address.parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        // The header's source field is too small for an IPv6 address.
        let source = if address.is_ipv4() {
            Ipv4Addr::from(be32(&header, 8)).into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Ok(Self {
            input,
            start: Nanos::from(be32(&header, 0)) * SECOND
                + Nanos::from(be32(&header, 4)) * MICROSECOND,
            source: SocketAddr::new(source, be16(&header, 12)),
            destination: SocketAddr::new(address, port.parse().unwrap_or(0)),
        })
    }

    pub fn next(&mut self) -> io::Result<Option<Record<'_>>> {
        let Some(header) = next_header::<RECORD_HEADER_LEN>(&mut self.input)? else {
            return Ok(None);
        };
        let len = usize::from(be16(&header, 0)).checked_sub(RECORD_HEADER_LEN);
        let len = len.ok_or_else(|| damaged("a record's length is damaged"))?;
        let mut payload = vec![0; len];
        self.input.read_exact(&mut payload)?;
        let time = self.start + Nanos::from(be32(&header, 4)) * MILLISECOND;
        let (source, destination) = (self.source, self.destination);
        let original_len = usize::from(be16(&header, 2));
        let cut = original_len > payload.len();
        let content = Content::Datagram(Captured { time, source, destination, payload, cut });
        Ok(Some(Record { time: Some(time), content }))
    }
}
