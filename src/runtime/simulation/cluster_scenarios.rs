//! Tests of how a cluster reacts to failing servers, to the state of etcd, and to instances that are set up differently.

use super::deployment::{Deployment, Layout, wait_until};
use super::host::{Host, SimulatedProcess};
use super::scenarios::{MINUTE, has_member, put_member, run_scenario, run_scenario_with};
use super::server::transact;
use super::take_over;
use crate::cluster::etcd::in_memory::Space;
use crate::cluster::etcd::{Operation, Transaction, Transport};
use crate::cluster::{Cluster, WarningKind};
use crate::config::Kind;
use crate::config::Protocol;
use crate::runtime::Edit;
use crate::threads::{lock, simulated};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

fn cluster_of(process: &SimulatedProcess) -> Cluster {
    process.handle().shared.cluster.clone().unwrap()
}

fn warning(process: &SimulatedProcess, kind: WarningKind) -> Option<String> {
    cluster_of(process).warnings().remove(&kind)
}

/// Returns the instances other than `active`, once all of them have reported a healthy server.
fn standbys(deployment: &Deployment, active: &SimulatedProcess) -> Vec<Arc<SimulatedProcess>> {
    simulated::sleep(SECOND);
    let mut processes = deployment.sites[0].processes();
    processes.retain(|process| process.id != active.id);
    processes
}

fn stop_server(process: &SimulatedProcess, duration: Duration) {
    *lock(&process.host.server_down_until) = simulated::time() + duration;
}

#[test]
fn the_role_moves_to_the_only_instance_whose_server_is_healthy_and_stays_there() {
    run_scenario(Layout::Trio, |deployment, active| {
        let [unhealthy, healthy] = &standbys(deployment, &active)[..] else { unreachable!() };
        stop_server(unhealthy, MINUTE);
        simulated::sleep(2 * SECOND);
        assert_eq!(unhealthy.handle().unavailable_reason(), Some("server_down"));
        assert_eq!(healthy.handle().unavailable_reason(), None);
        stop_server(&active, 10 * SECOND);
        wait_until(2 * SECOND, "the healthy instance is active", || healthy.token().is_some());
        let token = healthy.token();
        simulated::sleep(2 * MINUTE);
        assert_eq!(healthy.token(), token);
        assert_eq!(warning(&active, WarningKind::ServerDown), None);
    });
}

#[test]
fn if_no_server_is_healthy_the_active_stays_and_a_failover_still_happens() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        let token = active.token();
        stop_server(&standby, 2 * MINUTE);
        simulated::sleep(2 * SECOND);
        stop_server(&active, 2 * MINUTE);
        simulated::sleep(MINUTE);
        assert_eq!(active.token(), token);
        assert!(warning(&active, WarningKind::ServerDown).is_some());
        active.exit();
        wait_until(3 * SECOND, "an instance is active", || deployment.sites[0].active().is_some());
    });
}

#[test]
fn servers_that_fail_in_turn_do_not_make_the_role_flap() {
    run_scenario(Layout::Pair, |deployment, active| {
        let processes = [standbys(deployment, &active).remove(0), active];
        let mut tokens = Vec::new();
        // Each server is down for 3 s in every 12 s.
        for process in processes.iter().cycle().take(30) {
            stop_server(process, 3 * SECOND);
            simulated::sleep(6 * SECOND);
            tokens.push(deployment.sites[0].active().unwrap().token());
        }
        assert!(tokens[3..].iter().all(|token| *token == tokens[3]), "{tokens:?}");
    });
}

#[test]
fn an_instance_whose_server_is_down_stays_active_if_the_healthy_standby_hangs() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        simulated::pause(standby.id, Some("mb2u-control"), MINUTE);
        stop_server(&active, 2 * MINUTE);
        let mut tenths_without_active = 0;
        for _ in 0..500 {
            simulated::sleep(SECOND / 10);
            tenths_without_active += usize::from(active.token().is_none());
        }
        assert!((1..60).contains(&tenths_without_active), "{tenths_without_active}");
        wait_until(25 * SECOND, "the standby is active", || standby.token().is_some());
    });
}

#[test]
fn a_standby_whose_server_is_down_is_refused_a_step_down_but_replaces_a_stopping_instance() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        stop_server(&standby, MINUTE);
        simulated::sleep(2 * SECOND);
        let refusal = Arc::new(OnceLock::new());
        let answer = refusal.clone();
        active.run(|_, handle| {
            handle.step_down(move |result| answer.set(result.unwrap_err().to_string()).unwrap())
        });
        simulated::sleep(SECOND);
        assert!(refusal.get().unwrap().contains("no standby has a healthy server"));
        active.stop();
        wait_until(SECOND / 3, "the standby is active", || standby.token().is_some());
    });
}

#[test]
fn a_restore_with_a_higher_revision_is_noticed_even_by_an_instance_that_looks_late() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        let backup = deployment.etcd.back_up();
        transact(&active, put_member()).unwrap().unwrap();
        wait_until(SECOND, "the standby has the member", || has_member(&standby));
        simulated::pause(standby.id, None, SECOND);
        deployment.etcd.restore_with_higher_revision(backup);
        // This write must not hide the loss of the earlier one.
        assert!(transact(&active, vec![Edit::Remove(Kind::Call, "1".into())]).unwrap().is_err());
        simulated::sleep(5 * SECOND);
        deployment.check_recovery();
        for process in [&active, &standby] {
            assert!(
                warning(process, WarningKind::EtcdRestored).unwrap().contains("replace every key")
            );
            assert!(!has_member(process));
        }
    });
}

#[test]
fn an_alarm_in_etcd_is_a_warning_for_as_long_as_it_lasts() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        deployment.etcd.set_space(Space::Full);
        // The change of health cannot be reported, but etcd is not unreachable for that.
        stop_server(&standby, 6 * SECOND);
        simulated::sleep(6 * SECOND);
        assert!(warning(&active, WarningKind::EtcdAlarm).unwrap().contains("NOSPACE"));
        assert_eq!(standby.handle().unavailable_reason(), Some("etcd_alarm"));
        deployment.etcd.set_space(Space::Free);
        simulated::sleep(3 * SECOND);
        assert!(cluster_of(&active).warnings().is_empty());
    });
}

#[test]
fn an_idle_standby_never_watches_from_an_old_revision() {
    run_scenario(Layout::Pair, |deployment, active| {
        // The active instance stores nothing while these threads are paused.
        for thread in ["mb2u-store", "mb2u-mb2c"] {
            simulated::pause(active.id, Some(thread), 2 * MINUTE);
        }
        simulated::sleep(4 * SECOND);
        deployment.etcd.take_longest_watch_backlog();
        let unrelated = Transaction::new(vec![], vec![Operation::put("other", b"", 0)]);
        for _ in 0..600 {
            deployment.etcd.transact(&unrelated, SECOND).unwrap();
            simulated::sleep(SECOND / 10);
        }
        assert!(deployment.etcd.take_longest_watch_backlog() <= 5);
    });
}

#[test]
fn a_longer_lease_than_was_asked_for_is_shown() {
    run_scenario(Layout::Pair, |deployment, active| {
        deployment.etcd.set_min_lease_lifetime(8 * SECOND);
        let host = active.host.clone();
        active.exit();
        simulated::sleep(10 * SECOND);
        let restarted = host.serving().unwrap();
        assert_eq!(cluster_of(&restarted).status().granted_lease_s, Some(8));
        // The killed process's lease lingered under the same name, which is no reason for a warning.
        assert_eq!(
            Vec::from_iter(cluster_of(&restarted).warnings().into_keys()),
            [WarningKind::LeaseExtended]
        );
    });
}

#[test]
fn both_instances_warn_while_their_files_differ() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        deployment.sites[0].file_version.fetch_add(1, Relaxed);
        active.reload(deployment);
        simulated::sleep(5 * SECOND);
        for process in [&active, &standby] {
            let message = warning(process, WarningKind::FilesDiffer).unwrap();
            assert!(
                message.contains(
                    "(keys.media is defined differently, calls.1 is defined differently)"
                ),
                "{message}"
            );
        }
        standby.reload(deployment);
        simulated::sleep(3 * SECOND);
        assert!(
            cluster_of(&active).warnings().is_empty() && cluster_of(&standby).warnings().is_empty()
        );
    });
}

/// Returns the tunnel address of the bearer that mb2u activates itself.
fn granted_tunnel(process: &SimulatedProcess) -> Option<SocketAddr> {
    process.handle().view().desired.catalog.bearer("south").unwrap().tunnel()
}

#[test]
fn the_bearer_is_kept_at_a_failover_or_a_take_over_although_the_clock_is_days_ahead() {
    for protocol in Protocol::ALL {
        assert_bearer_is_kept_although_the_clock_is_ahead(protocol);
    }
}

fn assert_bearer_is_kept_although_the_clock_is_ahead(protocol: Protocol) {
    run_scenario_with(protocol, Layout::Pair, |deployment, active| {
        let tunnel = granted_tunnel(&active);
        assert!(tunnel.is_some());
        let assert_bearer_is_kept_on = |host: &Host| {
            for _ in 0..3000 {
                // For an instant in a take-over, neither process serves the API.
                assert!(host.serving().is_none_or(|process| granted_tunnel(&process) == tunnel));
                simulated::sleep(SECOND / 100);
            }
            assert!(host.serving().unwrap().token().is_some());
        };
        let standby = standbys(deployment, &active).remove(0);
        simulated::sleep(10 * SECOND);
        simulated::step_wall_clock(standby.id, 3 * 86_400);
        active.stop();
        assert_bearer_is_kept_on(&standby.host);
        // The simulation lets some take-overs time out.
        while standby.is_alive() {
            take_over::begin(deployment, &standby);
            simulated::step_wall_clock(standby.host.processes()[1].id, 6 * 86_400);
            assert_bearer_is_kept_on(&standby.host);
        }
    });
}

#[test]
fn an_active_instance_that_is_cut_off_from_etcd_is_ready_but_not_available() {
    run_scenario(Layout::Standalone, |_, active| {
        assert_eq!(active.handle().unavailable_reason(), None)
    });
    run_scenario(Layout::Pair, |_, active| {
        lock(&active.host.etcd_faults).partition = simulated::time() + MINUTE;
        simulated::sleep(5 * SECOND);
        assert_eq!(active.handle().not_ready_reason(), None);
        assert_eq!(active.handle().unavailable_reason(), Some("etcd_unreachable"));
    });
}

#[test]
fn the_lease_of_a_dead_instance_does_not_count_as_a_live_active() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = standbys(deployment, &active).remove(0);
        simulated::sleep(10 * SECOND);
        assert!(cluster_of(&standby).has_seen_live_active());
        for host in deployment.hosts() {
            host.crash();
        }
        simulated::sleep(MINUTE);
        assert!(!cluster_of(&deployment.sites[0].active().unwrap()).has_seen_live_active());
    });
}
