//! The benchmark of the control plane. It starts real `mb2u run` processes and measures them from
//! outside, through the HTTP API, signals, UDP on loopback and `/proc`. It can therefore measure
//! another build of mb2u too.
//!
//! A figure is one measured quantity, and a [`Measure`] is a group of figures that the user can
//! select. Each figure is measured on a small synthetic network and on one that is ten times as
//! large. "National size" is 1,000 bearers, 10,000 calls, 200,000 members and 200,000 users.

mod addresses;
mod batch;
mod bmsc;
mod child;
mod deployment;
mod etcd;
mod http;
mod idle;
mod memory;
mod network;
mod operations;
mod pair;
mod probes;
mod reactivation;
mod reload;
mod replication;
mod results;
mod sidecar;
mod speech;
mod stalls;
mod step_down;
mod take_over;
mod throughput;
mod waiting;

pub(crate) use results::{Measure, Reading, Results, Row, Target, Unit};

use anyhow::{Context, Result};
use child::find_in_path;
use deployment::Deployment;
use network::Shape;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use pair::Pair;
use results::Size;
use std::path::PathBuf;
use std::time::Duration;

pub(crate) struct Options {
    /// The `mb2u` program to measure.
    pub program: PathBuf,
    /// Where the temporary directories are created.
    pub directory: PathBuf,
    /// The large network's size, as a multiple of national size.
    pub scale: f64,
    pub measures: Vec<Measure>,
    /// How many operations of each kind are timed at each size.
    pub operations: usize,
    /// How many times the step-down measurement is repeated.
    pub rounds: usize,
    /// How long listening reports are sent to measure their rate, and how long an idle sidecar is
    /// probed.
    pub duration: Duration,
}

impl Options {
    fn selects(&self, measure: Measure) -> bool {
        self.measures.contains(&measure)
    }

    fn selected_among(&self, measures: &[Measure]) -> Vec<Measure> {
        measures.iter().copied().filter(|&measure| self.selects(measure)).collect()
    }

    fn temporary_directory(&self) -> Result<tempfile::TempDir> {
        let created = tempfile::Builder::new().prefix("mb2u-bench-").tempdir_in(&self.directory);
        created
            .with_context(|| format!("cannot create a directory in {}", self.directory.display()))
    }
}

/// A function that starts child processes, takes one or more measures on them, and ends them before
/// it returns.
type Scenario = fn(&Options, &mut Results) -> Result<()>;

const STANDALONE_MEASURES: &[Measure] = &[
    Measure::Memory,
    Measure::Operations,
    Measure::Reports,
    Measure::Idle,
    Measure::Reload,
    Measure::TakeOver,
    Measure::DiskStall,
];
const CLUSTER_MEASURES: &[Measure] =
    &[Measure::Replication, Measure::StepDown, Measure::ClusterMemory, Measure::EtcdStall];

/// Runs the selected measures. A scenario that fails is recorded in the results, and the other
/// scenarios still run.
pub(crate) fn run(options: &Options) -> Result<Results> {
    waiting::catch_signals()?;
    // A directory that cannot be used would fail every scenario, so it is tried first.
    drop(options.temporary_directory()?);
    let mut results = Results::new(options);
    let scenarios: [(&[Measure], Scenario); 4] = [
        (STANDALONE_MEASURES, measure_standalone),
        (&[Measure::LargeCall], operations::measure_large_call),
        (&[Measure::Reactivation], reactivation::measure),
        (CLUSTER_MEASURES, measure_cluster),
    ];
    for (measures, scenario) in scenarios {
        let selected = options.selected_among(measures);
        if selected.is_empty() {
            continue;
        }
        let outcome = scenario(options, &mut results);
        waiting::check_for_signal()?;
        if let Err(error) = outcome {
            results.record_failure(selected, &error);
        }
    }
    results.sort();
    Ok(results)
}

/// Takes the measures in `STANDALONE_MEASURES`. They share one sidecar of each size, because
/// provisioning a network takes a long time.
fn measure_standalone(options: &Options, results: &mut Results) -> Result<()> {
    let mut deployments = Vec::new();
    for size in Size::BOTH {
        let mut deployment =
            Deployment::start_and_provision(options, size, Shape::national(options.scale, size))?;
        // Memory comes first, since the other measures would raise the peak.
        if options.selects(Measure::Memory) {
            memory::measure_standalone(&mut deployment, results)?;
        }
        deployments.push(deployment);
    }
    if options.selects(Measure::Operations) {
        operations::measure_network(options, &deployments, results)?;
    }
    let is_on_tmpfs = statfs(&options.directory)?.filesystem_type() == TMPFS_MAGIC;
    let wants_report_rate = options.selects(Measure::Reports);
    if wants_report_rate && is_on_tmpfs {
        let reason = format!(
            "{} is a tmpfs, on which syncing takes no time; set --directory to a directory on a disk",
            options.directory.display()
        );
        results.record_omission(vec![Measure::Reports], reason);
    }
    for deployment in &mut deployments {
        if wants_report_rate && !is_on_tmpfs {
            throughput::measure(options, deployment, results)?;
        }
        if options.selects(Measure::Idle) {
            idle::measure(options, deployment, results)?;
        }
        if options.selects(Measure::Reload) {
            reload::measure(deployment, results)?;
        }
        if options.selects(Measure::TakeOver) {
            take_over::measure(deployment, results)?;
        }
    }
    if options.selects(Measure::DiskStall) {
        stalls::measure_disk(options, &deployments, results)?;
    }
    Ok(())
}

fn measure_cluster(options: &Options, results: &mut Results) -> Result<()> {
    let Some(etcd_program) = find_in_path("etcd") else {
        let reason = "there is no etcd program in PATH";
        results.record_omission(options.selected_among(CLUSTER_MEASURES), reason.into());
        return Ok(());
    };
    for size in Size::BOTH {
        let pair = Pair::start_and_provision(options, &etcd_program, size)?;
        let wants_memory = options.selects(Measure::ClusterMemory);
        if wants_memory {
            memory::measure_pair(&pair, "loading", "after loading", results)?;
        }
        if options.selects(Measure::Replication) {
            replication::measure(&pair, results)?;
        }
        // The second memory reading is taken after changes of role, so it needs the step-downs too.
        if options.selects(Measure::StepDown) || wants_memory {
            step_down::measure(options, &pair, results)?;
        }
        if wants_memory {
            memory::measure_pair(&pair, "role_changes", "after changes of role", results)?;
        }
        // The etcd stall comes last, since it may make the instances lose their leases.
        if options.selects(Measure::EtcdStall) {
            stalls::measure_etcd(&pair, results)?;
        }
    }
    Ok(())
}
