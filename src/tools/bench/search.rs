//! Finds the largest number of calls that a relay can carry without loss.

use super::trial::{self, Trial};
use super::{Capacity, Relay, Testbed};
use anyhow::Result;

/// A relay with this much latency at the 99th percentile is overloaded, even if buffers still
/// prevent loss.
const FALLING_BEHIND_US: u64 = 50_000;
/// The search ends when the capacity is known to within this fraction.
const RESOLUTION: f64 = 0.05;
const MAX_CALLS: usize = 48_000;

/// Starts with `starting_calls` calls, doubles their number until a trial fails, and then bisects.
pub(super) fn find_capacity(
    testbed: &Testbed,
    relay: &Relay,
    starting_calls: usize,
) -> Result<Capacity> {
    // The largest number of calls that has passed, and the smallest number that has failed.
    let mut carried = 0;
    let mut failed = None;
    // This starts as true because, if no trial fails, the search stops at `MAX_CALLS` and the
    // result is only a lower bound.
    let mut generator_was_the_limit = true;
    let mut calls = starting_calls;
    while calls > carried
        && failed.is_none_or(|failed| (failed - carried) as f64 > RESOLUTION * failed as f64)
    {
        let passes = |trial: &Trial| {
            trial.lost() == 0
                && !trial.generator_was_the_limit
                && trial.latency_us.value_at_quantile(0.99) < FALLING_BEHIND_US
        };
        // A single failure may be caused by a pause of the whole machine, so a failed trial is
        // repeated.
        let mut trial = trial::run(testbed, relay, calls)?;
        if !passes(&trial) {
            trial = trial::run(testbed, relay, calls)?;
        }
        tracing::info!(
            calls,
            lost = trial.lost(),
            generator_lag_us = trial.generator_lag_us,
            "{} {}",
            relay.name(),
            if passes(&trial) { "carried this load" } else { "failed at this load" }
        );
        if passes(&trial) {
            carried = calls;
        } else {
            failed = Some(calls);
            generator_was_the_limit = trial.generator_was_the_limit;
        }
        calls = failed.map_or((2 * carried).min(MAX_CALLS), |failed| (carried + failed) / 2);
    }
    Ok(Capacity { calls: carried, generator_was_the_limit })
}
