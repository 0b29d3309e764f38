//! Tests of single faults at chosen moments, which random seeds would seldom produce or could not check.

use super::deployment::{Deployment, Layout, wait_until};
use super::host::SimulatedProcess;
use super::server::{NORTH, general_purpose_report, transact};
use crate::cluster::etcd::in_memory::Space;
use crate::config::Kind;
use crate::config::Protocol;
use crate::runtime::{Edit, Refusal};
use crate::subchannel::Order;
use crate::threads::{lock, simulated};
use serde_json::json;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(super) const MINUTE: Duration = Duration::from_secs(60);

type Scenario = fn(&Arc<Deployment>, Arc<SimulatedProcess>);

/// Runs a scenario with a few seeds, each time after an instance has become active.
pub(super) fn run_scenario(layout: Layout, scenario: Scenario) {
    run_scenario_with(Protocol::Mb2c, layout, scenario);
}

pub(super) fn run_scenario_with(protocol: Protocol, layout: Layout, scenario: Scenario) {
    for seed in 0..4 {
        simulated::run(seed, move || {
            let deployment = Deployment::start(layout, protocol);
            deployment.check_recovery();
            scenario(&deployment, deployment.sites[0].active().unwrap());
        });
    }
}

pub(super) fn put_member() -> Vec<Edit> {
    vec![Edit::Member("0".into(), "added".into(), Some(json!({ "media": "127.0.0.2:7002" })))]
}

pub(super) fn has_member(process: &SimulatedProcess) -> bool {
    process.handle().view().desired.member(&"0".into(), &"added".into()).is_ok()
}

#[test]
fn an_instance_that_is_elected_and_then_hangs_gives_up_its_lease() {
    run_scenario(Layout::Trio, |deployment, active| {
        active.exit();
        let is_leading = |process: &Arc<SimulatedProcess>| {
            process.handle().shared.cluster.as_ref().unwrap().is_leading()
        };
        let elected = loop {
            simulated::sleep(Duration::from_micros(200));
            if let Some(elected) = deployment.sites[0].processes().into_iter().find(is_leading) {
                break elected;
            }
        };
        simulated::pause(elected.id, Some("mb2u-control"), MINUTE);
        assert_eq!(elected.token(), None);
        wait_until(Duration::from_secs(12), "another instance is active", || {
            deployment.sites[0].active().is_some()
        });
        simulated::sleep(MINUTE);
        assert_eq!(elected.token(), None);
        deployment.check_recovery();
    });
}

#[test]
fn a_change_whose_answer_is_lost_has_an_unknown_outcome_and_is_undone() {
    run_scenario(Layout::Pair, |deployment, active| {
        let standby = deployment.sites[0]
            .processes()
            .into_iter()
            .find(|other| other.id != active.id)
            .unwrap();
        // Pause the standby's control thread, so that there is no failover during the partition.
        simulated::pause(standby.id, Some("mb2u-control"), Duration::from_secs(10));
        let host = active.host.clone();
        simulated::start_thread_in(deployment.network, "partition", move || {
            // After this delay, the request has already been sent.
            simulated::sleep(Duration::from_micros(50));
            lock(&host.etcd_faults).partition = simulated::time() + Duration::from_secs(6);
        });
        assert!(matches!(transact(&active, put_member()), Some(Err(Refusal::OutcomeUnknown(_)))));
        assert!(matches!(transact(&active, put_member()), Some(Err(Refusal::StoreUnavailable(_)))));
        let force_unicast = vec![Edit::Order("0".into(), Order::HoldOnUnicast)];
        assert!(matches!(transact(&active, force_unicast), Some(Err(Refusal::OutcomeUnknown(_)))));
        simulated::sleep(Duration::from_secs(12));
        active.exit();
        deployment.check_recovery();
        assert!(!has_member(&deployment.sites[0].active().unwrap()));
    });
}

#[test]
fn an_instance_that_is_cut_off_from_etcd_does_not_acknowledge_a_report_that_seems_to_change_nothing()
 {
    run_scenario(Layout::Pair, |_, active| {
        let report = || vec![general_purpose_report("sip:u@x", NORTH)];
        for _ in 0..2 {
            transact(&active, report()).unwrap().unwrap();
        }
        lock(&active.host.etcd_faults).partition = simulated::time() + MINUTE;
        assert!(matches!(transact(&active, report()), Some(Err(Refusal::StoreUnavailable(_)))));
    });
}

#[test]
fn when_a_change_fills_etcd_the_response_matches_what_was_stored() {
    run_scenario(Layout::Pair, |deployment, active| {
        deployment.etcd.set_space(Space::NearlyFull);
        let is_stored = transact(&active, put_member()).unwrap().is_ok();
        let delete = vec![Edit::Remove(Kind::Call, "1".into())];
        assert!(matches!(transact(&active, delete), Some(Err(Refusal::StoreFailed(_)))));
        active.exit();
        deployment.etcd.set_space(Space::Free);
        deployment.check_recovery();
        let successor = deployment.sites[0].active().unwrap();
        assert_eq!(has_member(&successor), is_stored);
        assert!(successor.handle().view().desired.catalog.call("1").is_some());
    });
}

#[test]
fn the_format_key_is_written_again_after_a_restore_even_if_the_first_attempt_fails() {
    run_scenario(Layout::Pair, |deployment, _| {
        // No instance may become active, because the record of the subchannels in use is lost too.
        for process in deployment.sites[0].processes() {
            simulated::pause(process.id, Some("mb2u-control"), MINUTE);
        }
        deployment.etcd.set_space(Space::Full);
        deployment.etcd.lose_all_keys();
        simulated::sleep(Duration::from_secs(2));
        assert!(!deployment.etcd.contains("mb2u/format"));
        deployment.etcd.set_space(Space::Free);
        wait_until(Duration::from_secs(2), "the format key is back", || {
            deployment.etcd.contains("mb2u/format")
        });
    });
}

#[test]
fn status_requests_do_not_wait_for_the_control_thread() {
    run_scenario(Layout::Standalone, |_, active| {
        simulated::pause(active.id, Some("mb2u-control"), MINUTE);
        let call_count = Arc::new(OnceLock::new());
        let answer = call_count.clone();
        active.run(move |_, handle| {
            handle.call_status(&"0".into()).unwrap();
            answer.set(handle.status().unwrap().calls).unwrap();
        });
        simulated::sleep(Duration::from_millis(1));
        assert_eq!(call_count.get(), Some(&super::deployment::GROUPS));
    });
}

#[test]
fn a_user_is_forgotten_everywhere_a_day_after_their_last_report_and_their_last_call() {
    run_scenario(Layout::Pair, |deployment, active| {
        let site = &deployment.sites[0];
        // Lets time pass on the wall clocks, and returns how many users each instance then knows.
        let users_after = |hours: i64| {
            simulated::sleep(Duration::from_secs(3));
            for process in site.processes() {
                simulated::step_wall_clock(process.id, hours * 3600);
            }
            simulated::sleep(Duration::from_secs(5));
            Vec::from_iter(
                site.processes().iter().map(|process| process.handle().view().desired.user_count()),
            )
        };
        let member = json!({ "media": "127.0.0.2:7002", "user": "sip:in-call@x" });
        let edits = vec![
            general_purpose_report("sip:idle@x", NORTH),
            general_purpose_report("sip:in-call@x", NORTH),
            Edit::Member("0".into(), "added".into(), Some(member)),
        ];
        transact(&active, edits).unwrap().unwrap();
        assert_eq!(users_after(23), [2, 2]);
        assert_eq!(users_after(3), [1, 1]);
        assert_eq!(users_after(7), [1, 1]);
        transact(&active, vec![Edit::Member("0".into(), "added".into(), None)]).unwrap().unwrap();
        assert_eq!(users_after(23), [1, 1]);
        assert_eq!(users_after(3), [0, 0]);
    });
}
