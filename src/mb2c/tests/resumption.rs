//! Tests of a client that resumes stored leases with another clock or another Origin-Host.

use super::simulation::{FIRST_TMGI, LIFETIME_S, NOTHING, ORIGIN, Simulation};
use crate::clock::SECOND;
use crate::mb2c::Resumption;
use crate::mb2c::diameter::dictionary::*;

const OTHER_ORIGIN: &str = "standby.example.org";

fn resume_an_hour_ahead(sim: &mut Simulation, resumption: Resumption) {
    sim.client_clock_lead = 3600 * SECOND;
    sim.replace_client(resumption, ORIGIN);
}

/// Runs for `seconds`, during which bearer `b` must always have a tunnel that the BM-SC knows.
fn assert_stays_on_the_air(sim: &mut Simulation, seconds: u64) {
    let end = sim.now + seconds * SECOND;
    while sim.now < end {
        assert!(sim.user_plane.tunnels.contains(&sim.sidecar.applied_grants["b"].tunnel));
        sim.tick();
    }
}

#[test]
fn after_a_clock_step_a_take_over_renews_the_tmgi_and_keeps_sending() {
    let mut sim = Simulation::with_bearer();
    resume_an_hour_ahead(&mut sim, Resumption::FromLiveProcess);
    assert_stays_on_the_air(&mut sim, 60);
    assert_eq!(sim.take_bmsc_actions()[0], "1 renewed");
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn after_a_stop_a_tmgi_that_appears_expired_is_used_only_once_it_has_been_renewed() {
    let mut sim = Simulation::with_bearer();
    sim.is_reachable = false;
    resume_an_hour_ahead(&mut sim, Resumption::AfterStop);
    sim.run_seconds(5);
    assert!(sim.sidecar.applied_grants.is_empty());
    sim.is_reachable = true;
    sim.run_seconds(1);
    assert_stays_on_the_air(&mut sim, 60);
    assert_eq!(*sim.sidecar.applied_grants["b"].tmgi.0, FIRST_TMGI);
    assert_eq!(sim.take_events(), ["bearer_activated"]);
}

#[test]
fn a_tmgi_that_appears_expired_ends_if_the_bmsc_does_not_renew_it() {
    let mut sim = Simulation::with_bearer();
    sim.is_reachable = false;
    resume_an_hour_ahead(&mut sim, Resumption::FromLiveProcess);
    sim.run_seconds(15);
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired"]);

    let mut sim = Simulation::with_bearer();
    sim.now += u64::from(LIFETIME_S) * SECOND;
    sim.bmsc_connection = None;
    sim.bmsc.expire(sim.now, [].into_iter(), &mut sim.user_plane);
    sim.kill_and_restart_client();
    sim.run_seconds(2);
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired", "bearer_activated"]);
}

#[test]
fn an_inherited_bearer_is_kept_and_is_checked_because_its_notifications_go_elsewhere() {
    let mut sim = Simulation::with_bearer();
    sim.replace_client(Resumption::FromLiveProcess, OTHER_ORIGIN);
    // This BM-SC takes both instances for the same client.
    sim.outbound = Box::new(|mut message| {
        message.avps.0.insert(0, ORIGIN_HOST.text(ORIGIN));
        Some(message)
    });
    assert_stays_on_the_air(&mut sim, LIFETIME_S.into());
    assert_eq!(sim.take_events(), NOTHING);
    sim.bmsc.terminate_all(&mut sim.user_plane);
    sim.run_seconds(31);
    assert_eq!(sim.take_events(), ["bearer_ended lost", "bearer_activated"]);
}

#[test]
fn a_bearer_that_the_bmsc_keeps_for_another_origin_host_is_replaced_without_a_gap() {
    let mut sim = Simulation::with_bearer();
    sim.replace_client(Resumption::FromLiveProcess, OTHER_ORIGIN);
    assert_stays_on_the_air(&mut sim, 60);
    assert_eq!(sim.take_events(), ["bearer_refused unauthorized", "bearer_activated"]);
    assert_ne!(*sim.sidecar.applied_grants["b"].tmgi.0, FIRST_TMGI);
    assert_eq!((sim.client.tmgis_held(), &sim.sidecar.statuses["b"].problem), (1, &None));
}

#[test]
fn a_lease_that_was_stored_without_its_origin_host_gets_that_of_the_stored_table() {
    let mut sim = Simulation::with_bearer();
    let field = format!(r#""origin_host":"{ORIGIN}","#);
    let stored = sim.sidecar.disk.get_mut("b").unwrap();
    assert!(stored.contains(&field));
    *stored = stored.replace(&field, "");
    sim.kill_and_restart_client();
    sim.tick();
    assert!(sim.sidecar.disk["b"].contains(&field));
}
