//! The CPU time and wall time to reactivate all bearers after a restart of the BM-SC.

use super::Options;
use super::addresses::Range;
use super::batch::send_in_batches;
use super::bmsc::Bmsc;
use super::deployment::Deployment;
use super::http::Request;
use super::network::{Shape, bearer_name, put_bearer};
use super::results::{Figure, Measure, Reading, Results, Size, Target, Unit};
use super::sidecar::Sidecar;
use super::waiting::wait_for;
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(super) fn measure(options: &Options, results: &mut Results) -> Result<()> {
    for size in Size::BOTH {
        let mut bmsc = Bmsc::bind()?;
        let address = bmsc.address()?;
        let deployment =
            bmsc.serve_during(Range::Bearers, |_| start_and_provision(options, size, address))?;
        let process = &deployment.sidecar.process;
        tracing::info!(pid = %process.pid(), "restarting the BM-SC");
        let cpu_before = process.cpu_time()?;
        let start = Instant::now();
        bmsc.serve_during(Range::BearersAfterRestart, |open_tunnels| {
            wait_for_reactivation(&deployment, open_tunnels)?;
            let wall_time = start.elapsed();
            process.wait_until_idle()?;
            let cpu_time = process.cpu_time()? - cpu_before;
            ensure_listening_status_cleared(&deployment)?;

            let bearers = deployment.network.shape.bearers;
            let cpu_figure = figure("cpu_time", "CPU time", Some(Target::AtMost(3000.0)));
            results.record(cpu_figure, size, Reading::milliseconds(cpu_time, bearers));
            let wall_figure = figure("wall_time", "Wall time", None);
            results.record(wall_figure, size, Reading::milliseconds(wall_time, bearers));
            Ok(())
        })?;
    }
    Ok(())
}

fn figure(name: &str, quantity: &str, target: Option<Target>) -> Figure {
    Figure {
        measure: Measure::Reactivation,
        name: name.into(),
        description: format!("{quantity} to reactivate all bearers"),
        unit: Unit::Milliseconds,
        target,
    }
}

/// Starts a sidecar, and provisions it with calls and with bearers that it activates over MB2-C.
fn start_and_provision(options: &Options, size: Size, bmsc: SocketAddr) -> Result<Deployment> {
    let shape = Shape::national(options.scale, size);
    let table = format!(
        "[mb2c.core]\npeer = \"{bmsc}\"\norigin_host = \"mb2u.example.org\"\n\
         origin_realm = \"example.org\"\n"
    );
    let sidecar = Sidecar::start(options, &table)?;
    let bearers = (0..shape.bearers)
        .flat_map(|bearer| put_bearer(bearer, json!({ "mb2c": "core", "gbr_kbps": 512 })));
    send_in_batches(&mut sidecar.client(), bearers)?;
    Deployment::provision_calls(sidecar, size, shape)
}

/// Waits until all bearers are active again. A status request costs the sidecar CPU time, so the
/// status is not read until the BM-SC has opened every tunnel.
fn wait_for_reactivation(deployment: &Deployment, open_tunnels: &AtomicUsize) -> Result<()> {
    let bearers = deployment.network.shape.bearers;
    wait_for("the sidecar to request all bearers again", Duration::from_millis(5), || {
        deployment.sidecar.process.ensure_running()?;
        Ok(open_tunnels.load(Relaxed) >= bearers)
    })?;
    // The restarted BM-SC opens its tunnels on higher addresses than before.
    let first_new_host = Range::BearersAfterRestart.host(0);
    wait_for("all bearers to become active again", Duration::from_millis(50), || {
        let status = deployment.sidecar.status()?;
        Ok((0..bearers).all(|bearer| {
            let bearer = &status["bearers"][bearer_name(bearer)];
            let tunnel = bearer["bmsc"].as_str().and_then(|text| text.parse::<SocketAddr>().ok());
            bearer["active"] == true && tunnel.is_some_and(|tunnel| tunnel.ip() >= first_new_host)
        }))
    })
}

/// Checks, on one member of the last user, that members no longer count as listening to the old
/// TMGIs. Clearing their listening status is part of the measured work.
fn ensure_listening_status_cleared(deployment: &Deployment) -> Result<()> {
    let shape = deployment.network.shape;
    let path = shape.membership(shape.users() - 1, 0).path();
    let member = deployment.sidecar.client().send_for_json(&Request::get(&path))?;
    ensure!(member["listening"] != true, "{path} still listens to a TMGI that has ended");
    Ok(())
}
