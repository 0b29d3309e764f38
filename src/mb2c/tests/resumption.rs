//! Tests of a client that resumes stored leases with another Origin-Host.

use super::simulation::{FIRST_TMGI, LIFETIME_S, NOTHING, ORIGIN, Simulation};
use crate::mb2c::diameter::dictionary::*;

const OTHER_ORIGIN: &str = "standby.example.org";

#[test]
fn an_inherited_bearer_is_kept_and_is_checked_because_its_notifications_go_elsewhere() {
    let mut sim = Simulation::with_bearer();
    sim.fail_over_to(OTHER_ORIGIN);
    // This BM-SC takes both instances for the same client.
    sim.link.outbound = Box::new(|mut message| {
        message.avps.0.insert(0, ORIGIN_HOST.text(ORIGIN));
        Some(message)
    });
    sim.assert_stays_on_the_air(LIFETIME_S.into());
    assert_eq!(sim.take_events(), NOTHING);
    sim.terminate_all();
    sim.run_seconds(31);
    assert_eq!(sim.take_events(), ["bearer_ended lost", "bearer_activated"]);
}

#[test]
fn a_bearer_that_the_bmsc_keeps_for_another_origin_host_is_replaced_without_a_gap() {
    let mut sim = Simulation::with_bearer();
    sim.fail_over_to(OTHER_ORIGIN);
    sim.assert_stays_on_the_air(60);
    assert_eq!(sim.take_events(), ["bearer_refused unauthorized", "bearer_activated"]);
    assert_ne!(*sim.sidecar.applied_grants["b"].tmgi.0, FIRST_TMGI);
    assert_eq!(
        (sim.link.client.keeper.tmgis_held(), &sim.sidecar.statuses["b"].problem),
        (1, &None)
    );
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
