//! The time from sending a change to the active instance until it can be read on the standby.

use super::http::Request;
use super::network::put_key;
use super::pair::{Pair, Roles};
use super::results::{Figure, Measure, Reading, Results, Target, Unit};
use anyhow::{Result, ensure};
use std::time::{Duration, Instant};

/// How many objects of each kind are created and timed.
const CHANGES: usize = 9;

pub(super) fn measure(pair: &Pair, results: &mut Results) -> Result<()> {
    tracing::info!("measuring the time until a change is visible on the standby");
    let network = &pair.deployment.network;
    let new_key = |number: usize| put_key(&format!("new-{number}"), &number.to_be_bytes());
    measure_change(pair, "key", new_key, results)?;
    let new_member = |number| network.put_member(network.shape.newcomer(number, number));
    measure_change(pair, "member", new_member, results)
}

fn measure_change(
    pair: &Pair,
    object_kind: &str,
    creation_request: impl Fn(usize) -> Request,
    results: &mut Results,
) -> Result<()> {
    let mut delays = Vec::new();
    for number in 0..CHANGES {
        delays.push(create_and_measure_delay(pair, &creation_request(number))?);
    }
    delays.sort();
    for (statistic, delay) in [("median", delays[CHANGES / 2]), ("longest", delays[CHANGES - 1])] {
        let figure = Figure {
            measure: Measure::Replication,
            name: format!("{object_kind}_put_{statistic}"),
            description: format!("Time until the standby shows a {object_kind} PUT, {statistic}"),
            unit: Unit::Milliseconds,
            target: Some(Target::AtMost(100.0)),
        };
        results.record(figure, pair.deployment.size, Reading::milliseconds(delay, CHANGES));
    }
    Ok(())
}

/// Creates an object on the active instance, and returns the time until the standby shows it.
fn create_and_measure_delay(pair: &Pair, creation: &Request) -> Result<Duration> {
    let Roles { active, standby } = pair.roles()?;
    let path = &creation.path;
    ensure!(!standby.client().can_get(path), "the standby has {path} before its creation");
    let start = Instant::now();
    active.client().send_for_json(creation)?;
    standby.wait_until_readable(path)?;
    let delay = start.elapsed();
    standby.process.wait_until_idle()?;
    Ok(delay)
}
