//! Measures the duration of a take-over (an in-service upgrade), and the response times of GET
//! requests during it.

use super::deployment::Deployment;
use super::probes::Probes;
use super::results::{Figure, Measure, Reading, Results, Unit};
use anyhow::Result;
use std::time::{Duration, Instant};

pub(super) fn measure(deployment: &mut Deployment, results: &mut Results) -> Result<()> {
    tracing::info!(pid = %deployment.sidecar.process.pid(), "measuring a take-over");
    let mut wall_time = Duration::ZERO;
    let probes = Probes::new(&deployment.sidecar, deployment.last_call_path());
    let response_times = probes.during(|| {
        let start = Instant::now();
        deployment.sidecar.take_over()?;
        wall_time = start.elapsed();
        Ok(())
    })?;
    deployment.verify()?;
    let figure = Figure {
        measure: Measure::TakeOver,
        name: "wall_time".into(),
        description: "Wall time of a take-over".into(),
        unit: Unit::Milliseconds,
        target: None,
    };
    results.record(figure, deployment.size, Reading::milliseconds(wall_time, 1));
    response_times.record(Measure::TakeOver, "during a take-over", deployment.size, results);
    deployment.sidecar.process.wait_until_idle()
}
