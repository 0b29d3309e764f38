//! Tests how much of a busy city's speech is broadcast. `MB2U_CITY_SEEDS` sets the number of seeds, and `--show-output`
//! prints the figures.

use crate::support::city::{BUSY_CITY_GROUPS, City};
use crate::support::*;

const GBR_BITS_PER_MS: u64 = 256;

#[derive(Default)]
struct Totals {
    speech: usize,
    broadcast: usize,
    most_that_fit: usize,
    /// The longest that a packet would wait for a bearer that transmits at exactly its GBR.
    longest_queue_ms: u64,
    /// The most that was sent within any one second.
    peak_kbps: u64,
}

impl Totals {
    fn percent(&self, packets: usize) -> f64 {
        100.0 * packets as f64 / self.speech as f64
    }
}

fn run(timers: &str, city: &City) -> Totals {
    let mut fixture = PipelineFixture::new(&format!("{timers}\n{}", city.config));
    for (ms, call, datagram) in &city.datagrams {
        fixture.wait(ms - fixture.ms);
        _ = fixture.send(*call, datagram);
    }
    let on_air = fixture.take_on_air();
    let mut totals = Totals {
        speech: city.speech_packets,
        broadcast: on_air.iter().filter(|inner| inner.is_media()).count(),
        most_that_fit: city.most_that_fit,
        ..Totals::default()
    };
    // The queue is measured in bits, as the time at which it empties multiplied by the GBR.
    let mut empty_at = 0;
    let mut bits_in_last_second = 0;
    let mut oldest = on_air.iter().peekable();
    for inner in &on_air {
        let bits = 8 * inner.compressed_len as u64;
        empty_at = empty_at.max(inner.ms * GBR_BITS_PER_MS) + bits;
        totals.longest_queue_ms =
            totals.longest_queue_ms.max(empty_at / GBR_BITS_PER_MS - inner.ms);
        bits_in_last_second += bits;
        while let Some(old) = oldest.next_if(|old| old.ms + 1000 <= inner.ms) {
            bits_in_last_second -= 8 * old.compressed_len as u64;
        }
        totals.peak_kbps = totals.peak_kbps.max(bits_in_last_second.div_ceil(1000));
    }
    totals
}

/// Runs a city with each seed, and asserts that no second carries more than the GBR. Prints the totals, and returns the
/// lowest share that any seed broadcasts of the speech that would fit, in percent.
fn run_seeds(timers: &str, groups: u16, default_seeds: u64) -> f64 {
    let seeds =
        std::env::var("MB2U_CITY_SEEDS").map_or(default_seeds, |text| text.parse().unwrap());
    let mut all = Totals::default();
    let mut worst_percent = f64::MAX;
    for seed in 0..seeds {
        let totals = run(timers, &City::new(groups, seed));
        assert!(totals.peak_kbps <= GBR_BITS_PER_MS, "seed {seed}: {} kbit/s", totals.peak_kbps);
        worst_percent =
            worst_percent.min(100.0 * totals.broadcast as f64 / totals.most_that_fit as f64);
        all.speech += totals.speech;
        all.broadcast += totals.broadcast;
        all.most_that_fit += totals.most_that_fit;
        all.longest_queue_ms = all.longest_queue_ms.max(totals.longest_queue_ms);
        all.peak_kbps = all.peak_kbps.max(totals.peak_kbps);
    }
    println!(
        "{groups} groups, {seeds} seeds, {timers:?}: {:.2}% broadcast, and at most {:.2}% would fit; in the worst \
         seed, {worst_percent:.2}% of what would fit; peak {} kbit/s, longest queue {} ms",
        all.percent(all.broadcast),
        all.percent(all.most_that_fit),
        all.peak_kbps,
        all.longest_queue_ms
    );
    worst_percent
}

#[test]
fn with_default_timers_at_least_99_percent_of_the_speech_that_fits_is_broadcast() {
    assert!(run_seeds("", BUSY_CITY_GROUPS, 6) >= 99.0);
}

/// A burst of 4 s holds its place for 5 s, so a bearer that is always full carries speech four fifths of the time.
#[test]
fn a_busier_city_loses_little_more_than_its_hang_times() {
    for factor in [2, 3] {
        assert!(run_seeds("", factor * BUSY_CITY_GROUPS, 1) >= 75.0);
    }
}

#[test]
fn the_shortest_hang_time_comes_close_to_the_best_possible_policy() {
    for factor in [1, 2, 3] {
        assert!(run_seeds("timers.hang_time_ms = 0", factor * BUSY_CITY_GROUPS, 1) >= 95.0);
    }
}

#[test]
fn with_a_hang_time_as_long_as_the_silence_timer_silent_groups_keep_much_speech_off_the_bearer() {
    for factor in [1, 2, 3] {
        assert!(run_seeds("timers.hang_time_ms = 30000", factor * BUSY_CITY_GROUPS, 1) < 60.0);
    }
}
