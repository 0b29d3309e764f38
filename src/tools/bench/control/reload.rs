//! Measures the cost of SIGHUP when the configuration file is small and has not changed.

use super::deployment::Deployment;
use super::probes::Probes;
use super::results::{Figure, Measure, Reading, Results, Target, Unit};
use super::sidecar::Sidecar;
use super::waiting;
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use std::time::{Duration, Instant};

/// The minimum wait for a reload. The sidecar first sleeps for 100 ms to make sure that the file is
/// completely written, and looks idle during that time.
const MIN_RELOAD_WAIT: Duration = Duration::from_millis(200);

/// The cost of a reload, from the signal until the sidecar is idle again.
pub(super) struct Cost {
    cpu_time: Duration,
    wall_time: Duration,
}

/// Sends SIGHUP, waits until the sidecar is idle, and checks that the reload succeeded.
pub(super) fn reload(sidecar: &Sidecar) -> Result<Cost> {
    let cpu_before = sidecar.process.cpu_time()?;
    let start = Instant::now();
    sidecar.process.signal(Signal::SIGHUP)?;
    waiting::sleep(MIN_RELOAD_WAIT)?;
    sidecar.process.wait_until_idle()?;
    let cpu_time = sidecar.process.cpu_time()? - cpu_before;
    let wall_time = start.elapsed();
    let error = &sidecar.status()?["reload_error"];
    ensure!(error.is_null(), "the sidecar refused to reload its configuration: {error}");
    Ok(Cost { cpu_time, wall_time })
}

/// Reloads twice: first to measure the CPU time, and then to measure response times. One reload
/// cannot serve for both, because answering the probes costs CPU time.
pub(super) fn measure(deployment: &Deployment, results: &mut Results) -> Result<()> {
    let sidecar = &deployment.sidecar;
    tracing::info!(pid = %sidecar.process.pid(), "measuring SIGHUP");
    let cost = reload(sidecar)?;
    let figure = Figure {
        measure: Measure::Reload,
        name: "cpu_time".into(),
        description: "CPU time of SIGHUP with an unchanged file".into(),
        unit: Unit::Milliseconds,
        target: Some(Target::RatioBelow(2.0)),
    };
    results.record(figure, deployment.size, Reading::milliseconds(cost.cpu_time, 1));

    let response_times = Probes::new(sidecar, deployment.last_call_path()).during(|| {
        sidecar.process.signal(Signal::SIGHUP)?;
        waiting::sleep(cost.wall_time * 3 / 2)
    })?;
    response_times.record(Measure::Reload, "during SIGHUP", deployment.size, results);
    sidecar.process.wait_until_idle()
}
