//! Capture files: reading the UDP in them, sorting the RTP into flows, and writing classic pcap.

mod clock;
mod counts;
mod file;
mod flows;
mod input;
mod layers;
mod reader;
mod writer;

pub(crate) use counts::CaptureCounts;
pub(crate) use flows::{Choice, Flow, Flows, Sorted, Sorter};
pub(crate) use input::Input;
pub(crate) use reader::{Captured, Reader};
pub(crate) use writer::Writer;
