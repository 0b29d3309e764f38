//! Capture files: reading the UDP in them, finding the RTP, and writing classic pcap.

mod flows;
mod fragments;
mod frame;
mod reader;
mod records;
mod writer;

pub(crate) use flows::RtpOnly;
pub(crate) use reader::{CaptureCounts, Captured, Reader};
pub(crate) use writer::Writer;
