use super::*;
use crate::collections::Slot;
use crate::config::{Catalog, Config};
use crate::pipeline::{Arrival, EventKind, Loss, Planner, PortChange, Status, Via};
use crate::runtime::io::{NewSockets, SendingSockets, TunnelSocket, UnicastSockets, WAKER};
use crate::srtp::Ledgers;
use crate::store::{Directory, Disk, Store};
use crate::subchannel::Rank;

const CONFIG: &str = r#"
    [bearers.north]
    tmgi = "00000199f907"
    bmsc = "127.0.0.1:47000"
    source = "192.0.2.4"
    general_purpose = "239.10.0.1:40000"
    general_purpose_ssrc = 1
    subchannel_address = "239.10.0.2"
    subchannel_ports = "40002-40999"
    compression = "none"

    [calls.fire]
    group = "sip:fire@example.org"
    listen = "127.0.0.1:47002"
"#;

/// Has no socket. It brings some datagrams, and at its second wait it ends the worker.
struct InMemory<'a> {
    port: Option<Slot>,
    inbox: Vec<Vec<u8>>,
    sent: &'a mut Vec<Vec<u8>>,
    /// What it says of the first bearer that it sends on.
    verdict: fn(Slot) -> Vec<Feedback>,
    waits: u32,
    mailbox: &'a Mailbox,
    last_requests: Vec<Request>,
}

impl Device for InMemory<'_> {
    type Batch = Vec<Vec<u8>>;

    fn change_port(
        &mut self,
        change: PortChange,
        _: &NewSockets,
        _: &mut Vec<Feedback>,
    ) -> io::Result<()> {
        if let PortChange::Open { slot, .. } = change {
            self.port = Some(slot);
        }
        Ok(())
    }

    fn share_port(&mut self, _: Slot, _: Arc<std::net::UdpSocket>) -> io::Result<()> {
        Ok(())
    }

    fn put_tunnel(&mut self, _: Slot, _: TunnelSocket, _: &mut Vec<Feedback>) {}

    fn remove_tunnel(&mut self, _: Slot) {}

    fn vacate(&mut self, _: u16) -> bool {
        false
    }

    fn pause(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn resume(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn sending_sockets(&self) -> SendingSockets {
        SendingSockets::default()
    }

    fn inherit(&mut self, _: Nanos, _: UnicastSockets, _: &[Slot]) {}

    fn wait(&mut self, _: Duration) -> io::Result<()> {
        self.waits += 1;
        if self.waits == 2 {
            self.last_requests.drain(..).for_each(|request| self.mailbox.send(request));
        }
        Ok(())
    }

    fn has_input(&self) -> bool {
        self.port.is_some() && !self.inbox.is_empty()
    }

    fn receive<'a>(
        &mut self,
        batch: &'a mut Self::Batch,
        arrivals: &mut Arrivals<'a>,
    ) -> io::Result<()> {
        *batch = std::mem::take(&mut self.inbox);
        let (port, from) = (self.port.unwrap(), "127.0.0.1:47004".parse().unwrap());
        arrivals.extend(batch.iter().map(|bytes| Arrival {
            port,
            from,
            to: None,
            bytes,
            truncated: false,
            at: 0,
        }));
        Ok(())
    }

    fn send(
        &mut self,
        _: Nanos,
        out: &Output,
        _: &dyn Fn(Slot, Slot) -> Option<Rank>,
        feedback: &mut Vec<Feedback>,
    ) {
        for packet in &out.packets {
            if let (Via::Bearer(bearer), true) = (packet.via, self.sent.is_empty()) {
                feedback.extend((self.verdict)(bearer));
            }
            self.sent.push(out.payload(packet).to_vec());
        }
    }

    fn has_backlog(&self) -> bool {
        false
    }

    fn next_check(&self) -> Nanos {
        Nanos::MAX
    }

    fn check(&mut self, _: Nanos, _: &mut Vec<Feedback>) {}
}

fn rtp(sequence: u8) -> Vec<u8> {
    [&[0x80, 96, 0, sequence, 0, 0, 0, sequence][..], b"SSRC", b"speech"].concat()
}

/// Gives what the device was to send, the events, and the status at the end.
fn run(
    inbox: Vec<Vec<u8>>,
    verdict: fn(Slot) -> Vec<Feedback>,
) -> (Vec<Vec<u8>>, Vec<EventKind>, Status) {
    let changes = Catalog::default().changes_to(&Config::from_toml(CONFIG).unwrap().catalog);
    let mut planner = Planner::new(1, Ledgers::in_memory(), 0);
    let commands = planner.plan(None, &changes, planner.prepare(&changes).unwrap()).0.remove(0);

    let (poll, state) = (mio::Poll::new().unwrap(), tempfile::tempdir().unwrap());
    let waker = mio::Waker::new(poll.registry(), WAKER).unwrap();
    let mailboxes: Arc<[_]> = Arc::new([Mailbox::new(waker)]);
    let done = crossbeam_channel::unbounded().0;
    mailboxes[0].send(Request::Apply { commands, sockets: Arc::default(), done });

    let ((events, published), (reply, report)) =
        (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
    let disk = Disk::open(Directory::lock(state.path()).unwrap()).unwrap();
    let setup = WorkerSetup {
        index: 0,
        core: usable_cores()[0],
        mailboxes: mailboxes.clone(),
        events,
        origin: Instant::now(),
        conversation_log: ConversationLog::new(Store::on_disk(disk.into())).unwrap(),
        mode: Mode::OnAir,
        follows_another: false,
        hash_seed: 0,
    };
    let last_requests = vec![Request::Report { with_conversations: true, reply }, Request::Exit];
    let (mut sent, mailbox) = (Vec::new(), &mailboxes[0]);
    let device =
        InMemory { port: None, inbox, sent: &mut sent, verdict, waits: 0, mailbox, last_requests };
    Worker::run(setup, device).unwrap();
    (sent, published.iter().map(|event| event.event).collect(), report.recv().unwrap().status)
}

#[test]
fn a_worker_broadcasts_through_a_device_that_has_no_socket() {
    let (sent, events, status) = run(vec![rtp(1), rtp(1), rtp(2)], |_| Vec::new());
    let inner_ports: Vec<_> = sent.iter().map(|packet| crate::wire::be16(packet, 22)).collect();
    assert_eq!(inner_ports, [40000, 40002, 40002]);
    assert_eq!([&sent[1][28..], &sent[2][28..]], [rtp(1), rtp(2)]);
    assert_eq!(events, [EventKind::Mapped]);
    assert_eq!((status.packets_in, status.dropped["duplicate"]), (3, 1));
}

#[test]
fn what_a_device_reports_shows_in_the_events_and_the_status() {
    let (_, events, status) = run(vec![rtp(1)], |bearer| {
        vec![
            Feedback::Lost(bearer, Loss::QueueFull, 2),
            Feedback::Bounced(bearer, 3),
            Feedback::UnicastLost(4),
            Feedback::Unreachable(bearer, "no_route"),
        ]
    });
    assert_eq!(events, [EventKind::Mapped, EventKind::BmscUnreachable]);
    let north = &status.bearers["north"];
    assert_eq!((north.lost["queue_full"], north.bounced, status.unicast_lost), (2, 3, 4));
    assert!(!north.reachable);
}
