//! Entry points for fuzzing the parsers that have no public API. Only `cargo fuzz` builds this
//! module.

use crate::capture::{Classifier, Flows, Reader};
use crate::listener::{AnnouncedSettings, Listener};
pub use crate::mb2c::fuzzing::{converse as converse_over_mb2c, parse as parse_diameter};
pub use crate::mbsmf::fuzzing::converse as converse_with_mbsmf;
use crate::runtime::frame::{self, Path};
use crate::wire::ip::Datagram;

/// Reads a capture in a single pass, as if from a pipe, until its end or the first error.
pub fn read_capture(file: Vec<u8>, is_of_a_bearer: bool) {
    let Ok(reader) = Reader::new("input", Box::new(std::io::Cursor::new(file))) else { return };
    let reader = if is_of_a_bearer { reader.with_opaque_payloads() } else { reader };
    let mut packets = Classifier::new(reader, Flows::default());
    while let Ok(Some(_)) = packets.next() {}
    let flows = packets.flows.finish();
    assert!(flows.all().is_sorted_by_key(|flow| flow.span.0));
}

/// Wraps each payload in inner IP and UDP headers, and passes it to a listener.
pub fn listen(payloads: impl Iterator<Item = Vec<u8>>) {
    let announced = AnnouncedSettings {
        max_cid: 15,
        compression: None,
        general_purpose: None,
        multiplexed: false,
    };
    let mut listener = Listener::new(announced, [].into()).expect("15 is a valid MAX_CID");
    let anywhere = ([0, 0, 0, 0], 0).into();
    for payload in payloads {
        let mut packet = Vec::new();
        let with_checksum = false;
        Datagram { source: anywhere, destination: anywhere, payload: &payload }
            .write(with_checksum, &mut packet);
        listener.receive(&packet).expect("the packet is whole IP");
    }
}

/// Parses an Ethernet frame. If it holds a datagram, checks that the datagram is unchanged after
/// being framed by mb2u and parsed again.
pub fn read_frame(bytes: &[u8]) {
    let Some(datagram @ Datagram { source, destination, payload }) = frame::parse(bytes) else {
        return;
    };
    let (next_hop, own_mac) = Default::default();
    let path = Path { next_hop, own_mac, source, destination, dscp: 0, hop_limit: 1, mtu: 0 };
    assert_eq!(frame::parse(&[&path.headers(payload), payload].concat()), Some(datagram));
}

/// Parses a handset's listening report.
pub fn read_report(body: &[u8]) {
    let _ = crate::announcement::Report::parse(body).map_err(|problem| problem.to_string());
}
