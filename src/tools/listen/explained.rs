//! Formats a packet for `--explain`.

use crate::listener::{Protection, Reception};
use crate::wire::rtp::Rtp;

pub(super) struct Explained<'a>(pub &'a Reception<'a>);

impl std::fmt::Display for Explained<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self(reception) = self;
        match reception.rohc {
            Some(packet) => write!(
                formatter,
                "CID {:<3} {:<15} header {:2}  ",
                packet.cid,
                packet.format.name(),
                packet.header_len
            )?,
            None => write!(formatter, "uncompressed  ")?,
        }
        let Some(inner) = reception.datagram else { return write!(formatter, "not UDP") };
        match Rtp::parse(inner.payload) {
            Some(rtp) => write!(
                formatter,
                "RTP to {} SSRC {:08x} seq {} ts {}",
                inner.destination,
                rtp.ssrc(),
                rtp.sequence(),
                rtp.timestamp()
            )?,
            None => write!(formatter, "RTCP to {}", inner.destination)?,
        }
        formatter.write_str(match reception.protection {
            Protection::Decrypted => ", decrypted",
            Protection::Unreadable => ", no matching key",
            Protection::NotAuthentic => ", fails authentication",
            Protection::Replayed => ", replayed",
            Protection::NotDecrypted => "",
        })
    }
}
