//! Measures the gap in speech on a bearer when the active instance steps down, and when its
//! successor immediately steps down too.

use super::Options;
use super::http::Request;
use super::pair::{Pair, Roles};
use super::results::{Figure, Measure, Reading, Results, Target, Unit};
use super::speech::Speech;
use super::waiting::wait_for;
use anyhow::Result;
use serde_json::Value;
use std::time::Duration;

/// The longest gaps in speech over all rounds.
#[derive(Default)]
struct Gaps {
    /// The gap when no instance steps down, for comparison.
    undisturbed: Duration,
    step_down: Duration,
    /// The gap when an instance steps down immediately after becoming active.
    second_step_down: Duration,
}

pub(super) fn measure(options: &Options, pair: &Pair, results: &mut Results) -> Result<()> {
    tracing::info!("measuring the silence at a step-down");
    let mut gaps = Gaps::default();
    Speech::during(&pair.deployment, |speech| {
        // Gaps while the conversations start do not count.
        speech.take_longest_gap()?;
        for _ in 0..options.rounds {
            pair.wait_until_idle()?;
            let gap = speech.take_longest_gap()?;
            gaps.undisturbed = gaps.undisturbed.max(gap);

            step_down(pair)?;
            pair.wait_until_idle()?;
            let gap = speech.take_longest_gap()?;
            gaps.step_down = gaps.step_down.max(gap);

            // Two step-downs in a row. The second one follows as soon as speech has resumed, and
            // makes the same instance active again.
            step_down(pair)?;
            let gap = speech.take_longest_gap()?;
            gaps.step_down = gaps.step_down.max(gap);
            step_down(pair)?;
            pair.wait_until_idle()?;
            let gap = speech.take_longest_gap()?;
            gaps.second_step_down = gaps.second_step_down.max(gap);
        }
        Ok(())
    })?;

    let mut record = |name: &str, occasion: &str, target, gap, samples| {
        let figure = Figure {
            measure: Measure::StepDown,
            name: name.into(),
            description: format!("Longest silence on a bearer {occasion}"),
            unit: Unit::Milliseconds,
            target,
        };
        results.record(figure, pair.deployment.size, Reading::milliseconds(gap, samples));
    };
    let target = Some(Target::AtMost(300.0));
    let rounds = options.rounds;
    record("undisturbed", "with no step-down", None, gaps.undisturbed, rounds);
    record("step_down", "at a step-down", target, gaps.step_down, 2 * rounds);
    record(
        "straight_back",
        "at an immediate second step-down",
        target,
        gaps.second_step_down,
        rounds,
    );
    Ok(())
}

/// Makes the active instance step down, and waits until the other instance is active. The request
/// is refused until the other instance is standing by, so it is repeated.
fn step_down(pair: &Pair) -> Result<()> {
    let Roles { active, standby } = pair.roles()?;
    let request = Request::new("POST", "/v1/cluster/step-down", Value::Null);
    let mut client = active.client();
    wait_for("the active instance to step down", Duration::from_millis(20), || {
        let response = client.send(&request)?;
        if matches!(response.status, 409 | 503) {
            let reason = String::from_utf8_lossy(&response.body);
            tracing::info!(%reason, "a step-down was refused");
            // Stop asking if the other instance has become active anyway.
            return standby.is_ready();
        }
        response.ensure_success(request.method, &request.path)?;
        Ok(true)
    })?;
    standby.wait_until_ready()
}
