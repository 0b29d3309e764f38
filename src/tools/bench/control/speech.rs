//! Sends speech in a few calls, each on a different bearer, and measures the gaps in that speech on
//! the bearers.

use super::addresses::Range;
use super::deployment::Deployment;
use super::network::media_mki;
use super::waiting::{StopOnDrop, join, wait_for};
use crate::clock::Nanos;
use crate::sys::{ReceiveBatch, unix_time};
use crate::threads::lock;
use anyhow::{Context, Result, ensure};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

const TALKING_CALLS: usize = 10;
const PACKET_TIME: Duration = Duration::from_millis(20);
/// The size of an AMR-WB payload at 12.65 kbit/s.
const PAYLOAD_BYTES: usize = 33;
const PAYLOAD_TYPE: u8 = 96;
const SAMPLES_PER_PACKET: u32 = 320;

/// The arrival times of speech on one bearer, from the kernel's timestamps.
#[derive(Clone, Default)]
struct Arrivals {
    latest: Option<Nanos>,
    longest_gap: Nanos,
}

pub(super) struct Speech {
    bearers: Mutex<Vec<Arrivals>>,
    should_stop: AtomicBool,
}

impl Speech {
    /// Sends speech in up to `TALKING_CALLS` calls while `work` runs.
    pub fn during<T>(deployment: &Deployment, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let mut talkers = Vec::new();
        // For these first calls, call N is on bearer N.
        for (call, bearer) in deployment.bearer_sockets.iter().enumerate().take(TALKING_CALLS) {
            talkers.push(Talker {
                call,
                socket: UdpSocket::bind((Range::Talkers.host(call), 0))?,
                destination: deployment.network.listen_address(),
                bearer,
            });
        }
        let speech = Self {
            bearers: Mutex::new(vec![Arrivals::default(); talkers.len()]),
            should_stop: AtomicBool::new(false),
        };
        thread::scope(|scope| {
            let thread = scope.spawn(|| {
                let _stop = StopOnDrop(&speech.should_stop);
                speech.talk(&talkers)
            });
            let stop = StopOnDrop(&speech.should_stop);
            let outcome = work(&speech);
            drop(stop);
            join(thread).context("the benchmark's talkers failed")?;
            outcome
        })
    }

    /// Waits until new speech has arrived on every bearer.
    fn wait_for_new_speech(&self) -> Result<()> {
        let start = unix_time();
        wait_for("speech on every talking call's bearer", Duration::from_millis(5), || {
            ensure!(!self.should_stop.load(Relaxed), "the talkers have stopped");
            Ok(lock(&self.bearers).iter().all(|arrivals| arrivals.latest > Some(start)))
        })
    }

    /// Waits for new speech. Returns the longest gap on any bearer since this function last ran,
    /// and resets the measurement.
    pub fn take_longest_gap(&self) -> Result<Duration> {
        self.wait_for_new_speech()?;
        let mut longest = 0;
        for arrivals in lock(&self.bearers).iter_mut() {
            longest = longest.max(arrivals.longest_gap);
            arrivals.longest_gap = 0;
        }
        Ok(Duration::from_nanos(longest))
    }

    /// Sends speech and reads the bearers, until `should_stop` is set.
    fn talk(&self, talkers: &[Talker]) -> Result<()> {
        let mut batch = ReceiveBatch::default();
        let start = Instant::now();
        let mut packet_number = 0;
        while !self.should_stop.load(Relaxed) {
            for (index, talker) in talkers.iter().enumerate() {
                talker.send(packet_number)?;
                let mut arrivals = lock(&self.bearers);
                talker.receive(&mut batch, &mut arrivals[index])?;
            }
            packet_number += 1;
            thread::sleep((PACKET_TIME * packet_number).saturating_sub(start.elapsed()));
        }
        Ok(())
    }
}

struct Talker<'a> {
    call: usize,
    socket: UdpSocket,
    destination: SocketAddr,
    /// The socket on which the call's bearer arrives.
    bearer: &'a UdpSocket,
}

impl Talker<'_> {
    /// Sends one RTP packet (RFC 3550 5.1).
    fn send(&self, packet_number: u32) -> Result<()> {
        let ssrc = 0x2000_0000 + self.call as u32;
        let mut packet = vec![0x80, PAYLOAD_TYPE];
        packet.extend((packet_number as u16).to_be_bytes());
        packet.extend(packet_number.wrapping_mul(SAMPLES_PER_PACKET).to_be_bytes());
        packet.extend(ssrc.to_be_bytes());
        packet.extend((0..PAYLOAD_BYTES).map(|_| fastrand::u8(..)));
        self.socket.send_to(&packet, self.destination)?;
        Ok(())
    }

    /// Reads the bearer and records the gaps in speech. Speech is recognised by the MKI of the
    /// call's media key, so a Map Group To Bearer message does not end a gap.
    fn receive(&self, batch: &mut ReceiveBatch, arrivals: &mut Arrivals) -> Result<()> {
        let mki = media_mki(self.call);
        while batch.receive(self.bearer, ReceiveBatch::CAPACITY)? > 0 {
            for datagram in batch.iter() {
                if !datagram.bytes.windows(mki.len()).any(|window| window == mki) {
                    continue;
                }
                if let Some(previous) = arrivals.latest {
                    let gap = datagram.at.saturating_sub(previous);
                    arrivals.longest_gap = arrivals.longest_gap.max(gap);
                }
                arrivals.latest = Some(datagram.at);
            }
        }
        Ok(())
    }
}
