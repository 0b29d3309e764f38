//! Tests of how bearers are renewed, modified, replaced, resumed and released. Each of the network's
//! actions is written as the TMGI's number and one word, such as `1 allocated` or `1 released`.

use super::simulation::{FIRST_TMGI, HALF_LIFETIME_S, LIFETIME_S, Link, NOTHING, Simulation};
use crate::activation::Resumption;
use crate::clock::SECOND;
use crate::config::BearerRequest;

for_both_protocols!(
    a_tmgi_is_renewed_at_half_its_lifetime,
    without_a_connection_a_bearer_lasts_as_long_as_its_tmgi,
    the_client_detects_a_termination_that_it_missed_while_disconnected_or_killed,
    killing_the_client_at_any_point_of_a_replacement_leaves_exactly_one_bearer,
    a_bearer_is_released_only_after_the_release_has_been_stored,
    after_a_clock_step_a_take_over_renews_the_tmgi_and_keeps_sending,
    after_a_stop_a_tmgi_that_appears_expired_is_used_only_once_it_has_been_renewed,
    a_tmgi_that_appears_expired_ends_if_the_network_does_not_renew_it,
    areas_and_priority_change_in_place_but_a_new_bit_rate_is_make_before_break,
    an_unanswered_change_of_priority_is_undone_if_it_is_no_longer_wanted,
    a_new_bearer_does_not_wait_for_the_checks_of_a_thousand_others,
);

fn resume_an_hour_ahead(sim: &mut Simulation<impl Link>, resumption: Resumption) {
    sim.client_clock_lead = 3600 * SECOND;
    sim.replace_client(resumption);
}

fn a_tmgi_is_renewed_at_half_its_lifetime<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    for _ in 0..3 {
        sim.run_seconds(HALF_LIFETIME_S - 2);
        assert_eq!(sim.take_network_actions(), NOTHING);
        sim.run_seconds(2);
        assert_eq!(sim.take_network_actions(), ["1 renewed"]);
    }
    assert_eq!(sim.take_events(), NOTHING);
}

fn without_a_connection_a_bearer_lasts_as_long_as_its_tmgi<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.is_reachable = false;
    sim.close_connection();
    sim.run_seconds(2 * HALF_LIFETIME_S - 2);
    assert!(sim.sidecar.applied_grants.contains_key("b"));
    assert!(sim.take_events().is_empty());
    sim.run_seconds(2);
    assert!(sim.sidecar.applied_grants.is_empty());
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired"]);
}

fn the_client_detects_a_termination_that_it_missed_while_disconnected_or_killed<L: Link>() {
    for interruption in
        [Simulation::<L>::close_connection, Simulation::<L>::kill_and_restart_client]
    {
        let mut sim = Simulation::<L>::with_bearer();
        sim.terminate_all();
        interruption(&mut sim);
        sim.run_seconds(2);
        assert_eq!(sim.take_events(), ["bearer_ended lost", "bearer_activated"]);
        assert!(sim.user_plane.tunnels.contains(&sim.sidecar.applied_grants["b"].address.tunnel));
    }
}

fn killing_the_client_at_any_point_of_a_replacement_leaves_exactly_one_bearer<L: Link>() {
    for (ticks, is_disk_full) in (0..20).flat_map(|ticks| [(ticks, false), (ticks, true)]) {
        let mut sim = Simulation::<L>::with_bearer();
        sim.sidecar.is_disk_full = is_disk_full;
        sim.want("b", Some(L::request(512, &[1])));
        for _ in 0..ticks {
            sim.tick();
        }
        sim.sidecar.is_disk_full = false;
        sim.kill_and_restart_client();
        assert!(sim.user_plane.tunnels.contains(&sim.sidecar.applied_grants["b"].address.tunnel));
        sim.run_seconds(5);
        let grant = &sim.sidecar.applied_grants["b"];
        assert_eq!(
            (grant.request.gbr_kbps, &sim.user_plane.tunnels),
            (512, &[grant.address.tunnel].into())
        );
    }
}

fn a_bearer_is_released_only_after_the_release_has_been_stored<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.sidecar.is_disk_full = true;
    sim.want("b", None);
    sim.run_seconds(60);
    // Another instance that reads the store still finds the bearer, and may be sending on it.
    assert!(sim.sidecar.disk.contains_key("b"));
    assert_eq!((sim.take_network_actions(), sim.user_plane.tunnels.len()), (vec![], 1));
    sim.sidecar.is_disk_full = false;
    sim.run_seconds(60);
    assert!(sim.sidecar.disk.is_empty());
    assert!(sim.user_plane.tunnels.is_empty());
}

fn after_a_clock_step_a_take_over_renews_the_tmgi_and_keeps_sending<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    resume_an_hour_ahead(&mut sim, Resumption::FromLiveProcess);
    sim.assert_stays_on_the_air(60);
    assert_eq!(sim.take_network_actions()[0], "1 renewed");
    assert_eq!(sim.take_events(), NOTHING);
}

fn after_a_stop_a_tmgi_that_appears_expired_is_used_only_once_it_has_been_renewed<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.is_reachable = false;
    resume_an_hour_ahead(&mut sim, Resumption::AfterStop);
    sim.run_seconds(5);
    assert!(sim.sidecar.applied_grants.is_empty());
    sim.is_reachable = true;
    sim.run_seconds(1);
    sim.assert_stays_on_the_air(60);
    assert_eq!(*sim.sidecar.applied_grants["b"].tmgi.0, FIRST_TMGI);
    assert_eq!(sim.take_events(), ["bearer_activated"]);
}

fn a_tmgi_that_appears_expired_ends_if_the_network_does_not_renew_it<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.is_reachable = false;
    resume_an_hour_ahead(&mut sim, Resumption::FromLiveProcess);
    sim.run_seconds(15);
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired"]);

    let mut sim = Simulation::<L>::with_bearer();
    sim.now += u64::from(LIFETIME_S) * SECOND;
    sim.link.replace_client(sim.now);
    sim.is_reachable = false;
    sim.tick();
    sim.is_reachable = true;
    sim.kill_and_restart_client();
    sim.run_seconds(2);
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired", "bearer_activated"]);
}

fn areas_and_priority_change_in_place_but_a_new_bit_rate_is_make_before_break<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.want("b", Some(L::request(256, &[1, 2])));
    sim.assert_stays_on_the_air(1);
    sim.want("b", Some(BearerRequest { arp: 2, ..L::request(256, &[1, 2]) }));
    sim.assert_stays_on_the_air(1);
    assert_eq!(sim.take_network_actions(), ["1 modified"; 2]);
    sim.want("b", Some(L::request(512, &[1])));
    sim.assert_stays_on_the_air(3);
    assert_eq!(
        sim.take_network_actions(),
        ["2 allocated", "2 active", "1 deactivated", "1 released"]
    );
    sim.want("b", None);
    sim.run_seconds(2);
    assert_eq!(sim.take_network_actions(), ["2 deactivated", "2 released"]);
    assert!(sim.sidecar.disk.is_empty());
    assert!(sim.sidecar.applied_grants.is_empty());
}

fn an_unanswered_change_of_priority_is_undone_if_it_is_no_longer_wanted<L: Link>() {
    let mut sim = Simulation::<L>::with_bearer();
    sim.want("b", Some(BearerRequest { arp: 2, ..L::request(256, &[1]) }));
    sim.tick();
    sim.want("b", Some(L::request(256, &[1])));
    // The network has applied the change, and the client dies before it reads the answer.
    let stored_before_answer = sim.sidecar.disk.clone();
    assert!(stored_before_answer["b"].contains(r#""is_priority_in_doubt":true"#));
    sim.kill_and_restart_client();
    sim.run_seconds(2);
    assert!(!sim.sidecar.disk["b"].contains(r#""is_priority_in_doubt":true"#));
    let last_change = sim.user_plane.log_lines.iter().rfind(|line| line.contains("modified"));
    assert!(last_change.unwrap().ends_with("priority 8"));
}

fn a_new_bearer_does_not_wait_for_the_checks_of_a_thousand_others<L: Link>() {
    let mut sim = Simulation::<L>::new();
    for number in 0..1000 {
        sim.want(&format!("a{number}"), Some(L::request(256, &[number])));
    }
    sim.run_seconds(8);
    assert_eq!(sim.sidecar.applied_grants.len(), 1000);
    sim.replace_client(Resumption::FromLiveProcess);
    sim.want("b", Some(L::request(256, &[1])));
    for _ in 0..6 {
        sim.tick();
    }
    assert!(sim.sidecar.applied_grants.contains_key("b"));
}
