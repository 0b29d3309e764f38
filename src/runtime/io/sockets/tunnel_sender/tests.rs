use super::*;
use crate::pipeline::{MediaHeader, Via};
use crate::runtime::io::sockets::tunnel_socket::TunnelEnds;

/// A kernel that fails each message for which `refuse(segments)` returns an error number.
struct Refusing<F>(F);

impl<F: FnMut(usize) -> Option<i32>> Kernel for Refusing<F> {
    fn send(
        &mut self,
        batch: &mut SendBatch,
        socket: &UdpSocket,
        buffer: &[u8],
        first: usize,
    ) -> io::Result<usize> {
        match self.0(batch.datagrams_of(first).len()) {
            Some(code) => Err(io::Error::from_raw_os_error(code)),
            None => batch.send(socket, buffer, first),
        }
    }
}

struct Fixture {
    sender: TunnelSender,
    bmsc: UdpSocket,
    now: Nanos,
    /// If set, each range of fifty packet labels is a conversation with a higher priority than the range before.
    has_priorities: bool,
}

impl Fixture {
    fn new() -> Self {
        let loopback = "127.0.0.1:0".parse().unwrap();
        let bmsc = sys::bind_receiver(loopback).unwrap().0;
        bmsc.set_nonblocking(false).unwrap();
        bmsc.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
        let ends = TunnelEnds { source: loopback, bmsc: bmsc.local_addr().unwrap(), dscp: 0 };
        Self {
            sender: TunnelSender::new(TunnelSocket::open(ends).unwrap().0, Arc::default()),
            bmsc,
            now: 0,
            has_priorities: false,
        }
    }

    /// Sends one packet per label, with the label repeated ten times as its payload. Labels from 200 up are control
    /// packets.
    fn flush(
        &mut self,
        labels: impl IntoIterator<Item = u8>,
        refuse: impl FnMut(usize) -> Option<i32>,
    ) -> Outcome {
        let mut out = Output::default();
        for label in labels {
            let media = (label < 200).then_some(MediaHeader {
                format: None,
                header_before: 0,
                header_after: 0,
            });
            let destination = self.sender.tunnel.ends.bmsc;
            let start = out.bytes.len() as u32;
            self.sender.queue.push(out.packets.len() as u32);
            out.packets.push(Packet {
                destination,
                via: Via::Bearer(0),
                start,
                len: 10,
                cid: None,
                conversation: if self.has_priorities { u32::from(label / 50) } else { 0 },
                arrived: 0,
                media,
                is_floor_control: false,
            });
            out.bytes.extend([label; 10]);
        }
        let mut scratch = Scratch {
            runs: GsoRuns::default(),
            batch: SendBatch::default(),
            kernel: Refusing(refuse),
        };
        let elevated_priority = |conversation| {
            (conversation > 0).then_some(PreemptionPriority {
                priority: conversation as u8,
                ..PreemptionPriority::default()
            })
        };
        self.sender.flush(self.now, &out, &mut scratch, &elevated_priority)
    }

    /// Returns the labels of the packets that the BM-SC has received, in order.
    fn arrived(&self) -> Vec<u8> {
        let mut buffer = [0; 100];
        let mut labels = Vec::new();
        while let Ok(len) = self.bmsc.recv(&mut buffer) {
            assert_eq!(len, 10);
            labels.push(buffer[0]);
        }
        labels
    }
}

#[test]
fn no_packet_is_lost_when_the_kernel_refuses_gso() {
    for (code, segments_after) in [(libc::EIO, 1), (libc::EINVAL, 10)] {
        let mut fixture = Fixture::new();
        assert_eq!(
            fixture.flush(0..20, |segments| (segments > 1).then_some(code)),
            Outcome::default()
        );
        assert_eq!(fixture.arrived(), Vec::from_iter(0..20));
        assert_eq!(fixture.sender.max_segments, segments_after);
    }
}

#[test]
fn no_packet_is_lost_when_a_message_exceeds_the_kernels_limit_on_segments() {
    let mut fixture = Fixture::new();
    fixture.sender.max_segments = 1000;
    assert_eq!(fixture.flush(0..190, |_| None), Outcome::default());
    assert_eq!(fixture.arrived(), Vec::from_iter(0..190));
    assert_eq!(fixture.sender.max_segments, 95);
}

#[test]
fn media_is_dropped_while_the_socket_is_full_and_control_packets_are_sent_first_afterwards() {
    let mut fixture = Fixture::new();
    assert_eq!(fixture.flush([1, 200, 2], |_| Some(libc::EAGAIN)).queue_full, 2);
    assert_eq!(fixture.flush([3, 201], |_| Some(libc::EAGAIN)).queue_full, 1);
    assert_eq!(fixture.flush([4], |_| None), Outcome::default());
    assert_eq!(fixture.arrived(), [200, 201, 4]);
}

#[test]
fn a_full_socket_drops_the_lowest_priority_media_first_and_keeps_the_order() {
    let mut fixture = Fixture { has_priorities: true, ..Fixture::new() };
    assert_eq!(fixture.flush([1, 51, 101, 200, 151, 2], |_| Some(libc::EAGAIN)).queue_full, 2);
    fixture.now = 45 * MILLISECOND;
    assert_eq!(fixture.flush([52, 3], |_| Some(libc::ENOBUFS)).queue_full, 2);
    fixture.now = 82 * MILLISECOND;
    assert_eq!(fixture.flush([4], |_| None).queue_full, 1);
    assert_eq!(fixture.arrived(), [200, 151, 52, 4]);
}

#[test]
fn after_a_persistent_error_the_packets_count_as_failed_and_the_reason_is_reported() {
    let outcome = Fixture::new().flush(0..3, |_| Some(libc::ENETUNREACH));
    let fault = Some(Fault { reason: "no_route", reporter: None });
    assert_eq!(outcome, Outcome { failed: 3, fault, ..Outcome::default() });
}
