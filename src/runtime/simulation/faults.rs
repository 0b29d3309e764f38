//! Injects faults and operator actions at random times.

use super::deployment::Deployment;
use super::host::Host;
use super::{one_in, random, random_milliseconds, take_over, trace};
use crate::cluster::etcd::in_memory::Space;
use crate::threads::{lock, simulated};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const FAULT_PERIOD: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Kill,
    HostCrash,
    Pause,
    /// Only the control thread blocks, as it would if the file system of a key file hung.
    ControlHangs,
    Partition,
    LostAnswers,
    LateRequests,
    FullStore,
    /// etcd is compacted, and some of the disk's syncs fail. Only one of these affects a given deployment.
    StoreTrouble,
    ClockStep,
    BmscRestart,
    ServerDown,
    Restart,
    Reload,
    StepDown,
    TakeOver,
}

const ALL: [Fault; 16] = {
    use Fault::*;
    [
        Kill,
        HostCrash,
        Pause,
        ControlHangs,
        Partition,
        LostAnswers,
        LateRequests,
        FullStore,
        StoreTrouble,
        ClockStep,
        BmscRestart,
        ServerDown,
        Restart,
        Reload,
        StepDown,
        TakeOver,
    ]
};

/// Injects random faults, and returns once the last has ended. Each run uses only a few kinds of fault, so that faults
/// of those kinds often coincide. `only` replaces the random choice of kinds.
pub fn inject(deployment: &Arc<Deployment>, only: Option<&[Fault]>) {
    let mut kinds = vec![ALL[random(0..ALL.len())]];
    kinds.extend(ALL.into_iter().filter(|_| one_in(3)));
    let kinds = only.unwrap_or(&kinds);
    let max_gap_ms = [600, 1500, 4000][random(0..3)];
    let mut last_end = FAULT_PERIOD;
    while simulated::time() < FAULT_PERIOD {
        let gap =
            if one_in(3) { random_milliseconds(0..20) } else { random_milliseconds(0..max_gap_ms) };
        simulated::sleep(gap);
        let hosts = deployment.hosts();
        let site = &deployment.sites[random(0..deployment.sites.len())];
        // If the site has an active instance, choose its host half of the time.
        let host = match site.active() {
            Some(active) if one_in(2) => active.host.clone(),
            _ => hosts[random(0..hosts.len())].clone(),
        };
        let fault = kinds[random(0..kinds.len())];
        let duration = inject_one(deployment, &host, fault);
        last_end = last_end.max(simulated::time() + duration);
    }
    simulated::sleep(last_end.saturating_sub(simulated::time()));
    for host in deployment.hosts() {
        host.disk.crash_after_writes(None);
    }
    // A delayed etcd request or a take-over may still be in progress.
    simulated::sleep(Duration::from_secs(1));
}

/// Injects one fault, and returns how long it may last.
fn inject_one(deployment: &Arc<Deployment>, host: &Arc<Host>, fault: Fault) -> Duration {
    let duration =
        random_milliseconds(if fault == Fault::ControlHangs { 0..14_000 } else { 0..5000 });
    let until = simulated::time() + duration;
    let processes = host.processes();
    let serving = host.serving();
    trace(format!("{fault:?} at {}, with a duration of {duration:?} where one applies", host.name));
    match (fault, serving) {
        (Fault::Kill, _) if !processes.is_empty() => processes[random(0..processes.len())].exit(),
        (Fault::HostCrash, _) if !deployment.is_in_cluster && one_in(2) => {
            host.disk.crash_after_writes(Some(random(0..30)))
        }
        (Fault::HostCrash, _) => host.crash(),
        (Fault::Pause, _) => {
            for process in &processes {
                simulated::pause(process.id, None, duration);
            }
        }
        (Fault::ControlHangs, Some(process)) => {
            simulated::pause(process.id, Some("mb2u-control"), duration)
        }
        (Fault::Partition, _) => lock(&host.etcd_faults).partition = until,
        (Fault::LostAnswers, _) => lock(&host.etcd_faults).lost_answers = until,
        (Fault::LateRequests, _) => lock(&host.etcd_faults).late_requests = until,
        (Fault::FullStore, _) => {
            host.disk.make_full_until(until);
            deployment.etcd.set_space(Space::NearlyFull);
            let etcd = deployment.etcd.clone();
            simulated::start_thread_in(deployment.network, "operator", move || {
                simulated::sleep(duration);
                etcd.set_space(Space::Free);
            });
        }
        (Fault::StoreTrouble, _) => {
            host.disk.fail_syncs_until(until);
            deployment.etcd.compact();
        }
        (Fault::ClockStep, _) => {
            let seconds = random(0..7200) as i64 - 3600;
            for process in &processes {
                simulated::step_wall_clock(process.id, seconds);
            }
        }
        (Fault::BmscRestart, _) => deployment.bmsc.restart(),
        (Fault::ServerDown, _) => *lock(&host.server_down_until) = until,
        (Fault::Restart, Some(process)) => process.stop(),
        (Fault::Reload, Some(process)) => {
            deployment.sites[host.site].file_version.fetch_add(random(0..2), Relaxed);
            process.reload(deployment);
        }
        (Fault::StepDown, Some(process)) => process.run(|process, handle| {
            let name = process.host.name.clone();
            handle.step_down(move |result| trace(format!("{name} steps down: {result:?}")));
        }),
        (Fault::TakeOver, Some(process)) if processes.len() == 1 => {
            take_over::begin(deployment, &process)
        }
        _ => {}
    }
    duration
}
