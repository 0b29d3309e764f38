//! Measures SRTP, ROHC and the whole pipeline without any I/O, and compares them with bare AES-GCM
//! encryption.
//!
//! The benchmarks run interleaved in short turns, so that their ratios stay valid on a machine
//! whose speed drifts. The calls send in a shuffled sequence, because real calls send at random
//! offsets.

use arrayvec::ArrayVec;
use mb2u::{Config, Output, Pipeline, rohc, srtp};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::fmt::Write;
use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

const CALLS_PER_BEARER: u32 = 25;
const PACKETS_PER_TURN: usize = 200 * PACKETS_PER_SLICE;
/// How many packets are prepared at once. The number is small, so that the list does not evict the
/// measured code's state from the cache.
const PACKETS_PER_SLICE: usize = 1024;
const TURNS: usize = 21;
/// How many datagrams one `recvmmsg` returns.
const BATCH: usize = 64;
const RTP_LEN: usize = 12 + 33;

/// A packet to process. `frame` counts the call's 20 ms speech frames, and `now` is the simulated
/// arrival time.
#[derive(Clone, Copy)]
struct ScheduledPacket {
    call: u32,
    frame: u32,
    now: Duration,
}

impl ScheduledPacket {
    fn write_rtp_header(&self, rtp: &mut [u8]) {
        let words = [0x8060_0000 | self.frame & 0xffff, self.frame.wrapping_mul(320), self.call];
        rtp[..12].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}

/// The measured code, which processes one batch of packets.
type Work = Box<dyn FnMut(&[ScheduledPacket]) + Send>;

struct Benchmark {
    work: Work,
    /// The numbers of all calls, in the sequence in which they send.
    order: Vec<u32>,
    /// The number of packets processed so far.
    sent: usize,
}

impl Benchmark {
    fn new(calls: u32, make: fn(u32) -> Work) -> Self {
        let mut order: Vec<u32> = (0..calls).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        let mut benchmark = Self { work: make(calls), order, sent: 0 };
        // Warm up until the first IR packets have been sent and the duplicate filters are full.
        while benchmark.sent < 100 * calls as usize {
            benchmark.run_turn();
        }
        benchmark
    }

    /// Runs one turn, and returns the time per packet in nanoseconds.
    fn run_turn(&mut self) -> f64 {
        let calls = self.order.len();
        let schedule = |number: usize| ScheduledPacket {
            call: self.order[number % calls],
            frame: (number / calls) as u32,
            now: Duration::from_nanos((number as u64 * 20_000_000) / calls as u64),
        };
        let mut elapsed = Duration::ZERO;
        for first in
            (self.sent..).step_by(PACKETS_PER_SLICE).take(PACKETS_PER_TURN / PACKETS_PER_SLICE)
        {
            let packets: Vec<_> = (first..first + PACKETS_PER_SLICE).map(schedule).collect();
            let start = Instant::now();
            // A batch never holds two packets of one call, so that the clock advances between a
            // call's packets.
            packets.chunks(BATCH.min(calls)).for_each(&mut self.work);
            elapsed += start.elapsed();
        }
        self.sent += PACKETS_PER_TURN;
        elapsed.as_nanos() as f64 / PACKETS_PER_TURN as f64
    }
}

fn key_of(call: u32) -> [u8; 16] {
    u128::from(call).to_be_bytes()
}

/// Bare AES-GCM encryption, with one key per call.
fn seal(calls: u32) -> Work {
    let key = |call| LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &key_of(call)).unwrap());
    let keys: Vec<_> = (0..calls).map(key).collect();
    let mut rtp = [0; RTP_LEN];
    Box::new(move |batch| {
        for scheduled in batch {
            scheduled.write_rtp_header(&mut rtp);
            let (header, payload) = rtp.split_at_mut(12);
            let nonce = Nonce::try_assume_unique_for_key(header).unwrap();
            let tag = keys[scheduled.call as usize].seal_in_place_separate_tag(
                nonce,
                Aad::from(header),
                payload,
            );
            black_box(&tag.unwrap());
        }
    })
}

/// SRTP encryption, with one key per call.
fn protect(calls: u32) -> Work {
    let ledgers = srtp::Ledgers::in_memory();
    let sender = |call| {
        srtp::Sender::new(&srtp::Key::new(key_of(call), [1; 12]).with_mki(&[2; 8]), &ledgers)
            .unwrap()
    };
    let mut senders: Vec<_> = (0..calls).map(sender).collect();
    let mut rtp = [0; RTP_LEN];
    let mut out = Vec::new();
    Box::new(move |batch| {
        out.clear();
        for scheduled in batch {
            scheduled.write_rtp_header(&mut rtp);
            senders[scheduled.call as usize].protect(scheduled.now, &rtp, &mut out).unwrap();
        }
        black_box(&out);
    })
}

/// ROHC compression through the library's public API, which also parses the IP packet and looks up
/// its flow.
fn compress(calls: u32) -> Work {
    let mut settings = rohc::Settings::default();
    settings.max_cid = CALLS_PER_BEARER as u16;
    let bearers = 0..calls.div_ceil(CALLS_PER_BEARER);
    let mut compressors: Vec<_> =
        bearers.map(|_| rohc::Compressor::new(settings).unwrap()).collect();
    let mut packet =
        hex::decode("450000490000400040118993c0000204ef0a00029c429c4200350000").unwrap();
    packet.resize(28 + RTP_LEN, 0);
    let mut packets = vec![packet; BATCH];
    let mut out = Vec::new();
    Box::new(move |batch| {
        out.clear();
        for (scheduled, packet) in batch.iter().zip(&mut packets) {
            scheduled.write_rtp_header(&mut packet[28..]);
        }
        for (scheduled, packet) in batch.iter().zip(&packets) {
            let sent = compressors[(scheduled.call / CALLS_PER_BEARER) as usize].compress(
                scheduled.now,
                packet,
                &mut out,
            );
            assert_eq!(sent.unwrap().format.profile(), 0x0101);
        }
        black_box(&out);
    })
}

fn source_of(call: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(0x0a00_0001 + call), 7004).into()
}

/// The whole pipeline. Each call is encrypted under its own key and compressed, and the repeated
/// Map Group To Bearer messages are encrypted too.
fn pipeline(calls: u32) -> Work {
    let mut text = String::new();
    let mut key = |name: String, number: u32| {
        let (key, salt) = (hex::encode(key_of(number)), "01".repeat(12));
        writeln!(text, "keys.{name} = {{ master_key = '{key}', master_salt = '{salt}', mki = '0123456789abcdef' }}").unwrap();
    };
    let bearers = 0..calls.div_ceil(CALLS_PER_BEARER);
    for call in 0..calls {
        key(format!("c{call}"), call);
    }
    for bearer in bearers.clone() {
        key(format!("b{bearer}"), !bearer);
    }
    for bearer in bearers {
        text += &format!(
            "[bearers.b{bearer}]\ntmgi = '000001'\nbmsc = '127.0.0.1:{}'\nsource = '192.0.2.4'\n\
             general_purpose = '239.10.0.1:40000'\ngeneral_purpose_ssrc = 1\nsubchannel_address = '239.10.0.2'\n\
             subchannel_ports = '40002-40999'\narea = 'a{bearer}'\nmax_cid = 127\ncontrol_key = 'b{bearer}'\n",
            6000 + bearer
        );
    }
    for call in 0..calls {
        text += &format!(
            "[calls.c{call}]\ngroup = 'sip:group-{call}@example.org'\nlisten = '127.0.0.1:5004'\nfrom = '{}'\n\
             areas = ['a{}']\nmedia_key = 'c{call}'\n",
            source_of(call),
            call / CALLS_PER_BEARER
        );
    }
    let mut pipeline =
        Pipeline::new(&Config::from_toml(&text).unwrap(), &srtp::Ledgers::in_memory()).unwrap();
    let local = "127.0.0.1:5004".parse().unwrap();
    let mut packets = [[0; RTP_LEN]; BATCH];
    let mut out = Output::default();
    Box::new(move |batch| {
        out.clear();
        for (scheduled, packet) in batch.iter().zip(&mut packets) {
            scheduled.write_rtp_header(packet);
        }
        pipeline.handle_timeout(batch[0].now, &mut out);
        let mut datagrams = ArrayVec::<_, BATCH>::new();
        datagrams.extend(
            batch
                .iter()
                .zip(&packets)
                .map(|(scheduled, packet)| (local, source_of(scheduled.call), &packet[..])),
        );
        pipeline.receive_all(batch[0].now, &datagrams, &mut out);
        assert!(out.iter().len() >= batch.len());
    })
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Returns the packet rate of two workers, each with its own areas, divided by that of one worker.
fn two_worker_speedup(calls_each: u32) -> f64 {
    let mut benchmarks = [(); 2].map(|()| Benchmark::new(calls_each, pipeline));
    let cores = core_affinity::get_core_ids().unwrap();
    let rate = |benchmarks: &mut [Benchmark]| {
        std::thread::scope(|scope| {
            let mut workers = Vec::new();
            for (benchmark, &core) in benchmarks.iter_mut().zip(cores.iter().cycle()) {
                workers.push(scope.spawn(move || {
                    core_affinity::set_for_current(core);
                    1.0 / (0..3).map(|_| benchmark.run_turn()).sum::<f64>()
                }));
            }
            workers.into_iter().map(|worker| worker.join().unwrap()).sum::<f64>()
        })
    };
    median((0..TURNS).map(|_| rate(&mut benchmarks) / rate(&mut benchmarks[..1])))
}

fn main() {
    let stages = [
        ("AES-GCM", seal as fn(u32) -> Work),
        ("SRTP", protect),
        ("ROHC", compress),
        ("pipeline", pipeline),
    ];
    let mut benchmarks =
        [1, 1000, 10_000].map(|calls| stages.map(|(_, make)| Benchmark::new(calls, make)));
    let turns: Vec<_> = (0..TURNS)
        .map(|_| benchmarks.each_mut().map(|row| row.each_mut().map(Benchmark::run_turn)))
        .collect();
    println!("Nanoseconds per packet, and in brackets the ratio to bare AES-GCM encryption");
    println!("{:<10} {:>21} {:>21} {:>21}", "Stage", "1 call", "1,000 calls", "10,000 calls");
    let ns = |size: usize, stage: usize| median(turns.iter().map(|turn| turn[size][stage])).round();
    for (stage, (name, _)) in stages.iter().enumerate() {
        let cell = |size| format!("{} ({:.2})", ns(size, stage), ns(size, stage) / ns(size, 0));
        println!("{name:<10} {:>21} {:>21} {:>21}", cell(0), cell(1), cell(2));
    }
    println!(
        "Pipeline time per packet, ratio of 10,000 calls to 1,000 calls: {:.2}",
        ns(2, 3) / ns(1, 3)
    );
    drop(benchmarks);
    println!("Packet rate, ratio of two workers to one worker: {:.2}", two_worker_speedup(1000));
}
