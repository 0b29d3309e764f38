//! Capture files: reads their UDP datagrams, groups the RTP into flows, and writes classic pcap.

mod clock;
mod continuity;
mod counts;
mod file;
mod flows;
mod input;
mod layers;
mod output;
mod reader;
mod writer;

pub(crate) use counts::CaptureCounts;
pub(crate) use flows::{ClassifiedPacket, Classifier, Flow, FlowSelector, Flows};
pub(crate) use input::Input;
pub(crate) use output::OutputFile;
pub(crate) use reader::{Captured, Reader};
pub(crate) use writer::Writer;

use std::net::SocketAddr;

/// The source and destination of a datagram.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Path {
    source: SocketAddr,
    destination: SocketAddr,
}
