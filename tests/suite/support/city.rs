//! A simulated busy city: many groups on one encrypted 256 kbit/s bearer for ten minutes.
//!
//! In each group, an exchange starts after a random wait, which is exponential with a mean of 150 s. An exchange has
//! one to three talk bursts of 4 s, 1.5 s apart, each with a Floor Taken and a Floor Idle.

use super::{IDLE, TAKEN, bearer, call, floor_with_talker, keys, rtp_with};

/// With this many groups, three talk at once on average.
pub const BUSY_CITY_GROUPS: u16 = 60;
/// How many groups the bearer can carry at once.
pub const BUSY_CITY_CAPACITY: usize = 9;
const DURATION_MS: u64 = 600_000;
const PACKETS_PER_BURST: u64 = 200;

pub struct City {
    pub config: String,
    /// The time in milliseconds, the call's number and the payload of each datagram, in order of time.
    pub datagrams: Vec<(u64, u16, Vec<u8>)>,
    pub speech_packets: usize,
    /// How many speech packets a policy that knew the future could broadcast.
    pub most_that_fit: usize,
}

impl City {
    pub fn new(groups: u16, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut config = keys(1..=2) + &bearer(0, "gbr_kbps = 256\ncontrol_key = 'k2'");
        let mut datagrams = Vec::new();
        // The number of talkers in each 20 ms of the run.
        let mut talkers = vec![0; DURATION_MS as usize / 10];
        for group in 0..groups {
            config += &call(group, "payload_kbps = 14\nmedia_key = 'k1'\nfloor_key_out = 'k2'");
            let mut ms = 0;
            let mut bursts = 0;
            loop {
                ms += (-150_000.0 * (1.0 - random.f64()).ln()) as u64;
                if ms >= DURATION_MS {
                    break;
                }
                for _ in 0..random.u8(1..=3) {
                    bursts += 1;
                    let ssrc = u32::from(group) * 10 + random.u32(1..10);
                    datagrams.push((ms, group, floor_with_talker(TAKEN, 2 * bursts, ssrc % 1000)));
                    for frame in 0..PACKETS_PER_BURST {
                        let sequence = (u64::from(bursts) * PACKETS_PER_BURST + frame) as u16;
                        datagrams.push((
                            ms,
                            group,
                            rtp_with(ssrc, sequence, ms as u32 * 16, &[0; 35]),
                        ));
                        talkers[ms as usize / 20] += 1;
                        ms += 20;
                    }
                    datagrams.push((
                        ms,
                        group,
                        floor_with_talker(IDLE, 2 * bursts + 1, ssrc % 1000),
                    ));
                    ms += 1500;
                }
            }
        }
        datagrams.sort_by_key(|(ms, ..)| *ms);
        let most_that_fit =
            talkers.iter().map(|&count: &usize| count.min(BUSY_CITY_CAPACITY)).sum();
        Self { config, datagrams, speech_packets: talkers.iter().sum(), most_that_fit }
    }
}
