//! Finds the largest number of calls that a relay can carry without loss.

use super::trial::{self, Trial};
use super::{Capacity, Relay, Stand};
use anyhow::Result;

/// A relay with this much latency at the 99th percentile is overloaded, even if buffers still
/// prevent loss.
const FALLING_BEHIND_US: u64 = 50_000;
/// The search ends when the limit is known to within this fraction.
const RESOLUTION: f64 = 0.05;
const MOST_CALLS: usize = 48_000;

/// Doubles the number of calls until a trial fails, and then bisects.
pub(super) fn find_capacity(stand: &Stand, relay: &Relay, first: usize) -> Result<Capacity> {
    let (mut held, mut failed, mut generator_was_the_limit) = (0, None, true);
    let mut calls = first;
    while calls > held
        && failed.is_none_or(|failed| (failed - held) as f64 > RESOLUTION * failed as f64)
    {
        let holds = |trial: &Trial| {
            trial.lost() == 0
                && !trial.generator_was_the_limit
                && trial.latency_us.value_at_quantile(0.99) < FALLING_BEHIND_US
        };
        // A single failure may be caused by a pause of the whole machine, so a failed trial is
        // repeated.
        let mut trial = trial::run(stand, relay, calls)?;
        if !holds(&trial) {
            trial = trial::run(stand, relay, calls)?;
        }
        tracing::info!(
            calls,
            lost = trial.lost(),
            generator_lag_us = trial.generator_lag_us,
            "{} {}",
            relay.name(),
            if holds(&trial) { "carried this load" } else { "failed at this load" }
        );
        if holds(&trial) {
            held = calls;
        } else {
            (failed, generator_was_the_limit) = (Some(calls), trial.generator_was_the_limit);
        }
        calls = failed.map_or((2 * held).min(MOST_CALLS), |failed| (held + failed) / 2);
    }
    Ok(Capacity { calls: held, generator_was_the_limit })
}
