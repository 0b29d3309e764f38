//! Measures resident and peak memory, and the time that provisioning and a restart take.

use super::deployment::Deployment;
use super::pair::{Pair, Roles};
use super::reload::reload;
use super::results::{Figure, Measure, Reading, Results, Size, Target, Unit};
use super::sidecar::Sidecar;
use anyhow::Result;

/// The two memory targets apply at national size: 1,000 bearers, 10,000 calls and 200,000 members.
const RESIDENT_TARGET_MIB: f64 = 120.0;
const PEAK_TARGET_MIB: f64 = 180.0;
/// The target for a figure that grows with the network. The large network is ten times the size of
/// the small one. The limit allows 20% more for noise.
const LINEAR_GROWTH: Target = Target::RatioBelow(12.0);

/// Labels a memory reading with the instance that was measured, and when.
struct Occasion<'a> {
    measure: Measure,
    name: &'a str,
    description: &'a str,
}

pub(super) fn measure_standalone(deployment: &mut Deployment, results: &mut Results) -> Result<()> {
    tracing::info!("measuring memory after loading, a restart and SIGHUP");
    let size = deployment.size;
    let occasion = |name, description| Occasion { measure: Measure::Memory, name, description };
    measure_and_record(
        &deployment.sidecar,
        occasion("after_loading", "after loading"),
        size,
        results,
    )?;

    let last_call = deployment.last_call_path();
    let restart_time = deployment.sidecar.restart(&last_call)?;
    measure_and_record(
        &deployment.sidecar,
        occasion("after_restart", "after a restart"),
        size,
        results,
    )?;
    deployment.verify()?;

    reload(&deployment.sidecar)?;
    measure_and_record(
        &deployment.sidecar,
        occasion("after_reload", "after SIGHUP"),
        size,
        results,
    )?;

    for (name, description, time) in [
        (
            "load_time",
            "Time to load the calls and reports through the API",
            deployment.provisioning_time,
        ),
        ("restart_time", "Time from a restart until everything is loaded", restart_time),
    ] {
        let figure = Figure {
            measure: Measure::Memory,
            name: name.into(),
            description: description.into(),
            unit: Unit::Milliseconds,
            target: Some(LINEAR_GROWTH),
        };
        results.record(figure, size, Reading::milliseconds(time, 1));
    }
    Ok(())
}

/// Records the memory of both instances after an event, such as provisioning. `event` goes into
/// each figure's machine-readable name, and `when` into its description.
pub(super) fn measure_pair(
    pair: &Pair,
    event: &str,
    when: &str,
    results: &mut Results,
) -> Result<()> {
    let Roles { active, standby } = pair.roles()?;
    for (role, sidecar) in [("active", active), ("standby", standby)] {
        let occasion = Occasion {
            measure: Measure::ClusterMemory,
            name: &format!("{role}_after_{event}"),
            description: &format!("of the {role} instance {when}"),
        };
        measure_and_record(sidecar, occasion, pair.deployment.size, results)?;
    }
    Ok(())
}

/// Waits until the sidecar is idle, and then reads and records its resident and peak memory.
fn measure_and_record(
    sidecar: &Sidecar,
    occasion: Occasion,
    size: Size,
    results: &mut Results,
) -> Result<()> {
    sidecar.process.wait_until_idle()?;
    let memory = sidecar.process.memory()?;
    for (kind, quantity, value, limit) in [
        ("resident", "Resident memory", memory.resident_mib, RESIDENT_TARGET_MIB),
        ("peak", "Peak memory", memory.peak_mib, PEAK_TARGET_MIB),
    ] {
        let target = if results.is_national_size() { Target::AtMost(limit) } else { LINEAR_GROWTH };
        let figure = Figure {
            measure: occasion.measure,
            name: format!("{kind}_{}", occasion.name),
            description: format!("{quantity} {}", occasion.description),
            unit: Unit::Mebibytes,
            target: Some(target),
        };
        results.record(figure, size, Reading { value, samples: 1 });
    }
    Ok(())
}
