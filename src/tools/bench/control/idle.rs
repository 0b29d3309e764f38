//! The CPU load and the response times of an idle sidecar, as a baseline for the other measures.

use super::Options;
use super::deployment::Deployment;
use super::probes::Probes;
use super::results::{Figure, Measure, Reading, Results, Unit};
use super::waiting;
use anyhow::Result;

pub(super) fn measure(
    options: &Options,
    deployment: &Deployment,
    results: &mut Results,
) -> Result<()> {
    let process = &deployment.sidecar.process;
    tracing::info!(pid = %process.pid(), "measuring an idle sidecar");
    let cpu_before = process.cpu_time()?;
    waiting::sleep(options.duration)?;
    let share_of_core = (process.cpu_time()? - cpu_before).div_duration_f64(options.duration);
    let figure = Figure {
        measure: Measure::Idle,
        name: "cpu_load".into(),
        description: "CPU load with no requests".into(),
        unit: Unit::PercentOfCore,
        target: None,
    };
    results.record(figure, deployment.size, Reading { value: share_of_core * 100.0, samples: 1 });

    let probes = Probes::new(&deployment.sidecar, deployment.last_call_path());
    let response_times = probes.during(|| waiting::sleep(options.duration))?;
    response_times.record(Measure::Idle, "when idle", deployment.size, results);
    Ok(())
}
