//! Tests of several URLs, redirections and `Retry-After`.

use super::simulation::{NOTHING, Simulation, URLS, is_creation, problem, request};
use crate::activation::tests::simulation::HALF_LIFETIME_S;
use crate::mbsmf::transport::Response;
use serde_json::json;

fn with_both_urls() -> Simulation {
    let mut sim = Simulation::new();
    sim.configure("url", json!(URLS));
    sim
}

fn redirection(status: u16, location: String) -> Response {
    Response { location: Some(location), ..problem(status, json!({})) }
}

fn retry_after(status: u16, value: &str) -> Response {
    Response { retry_after: Some(value.into()), ..problem(status, json!({})) }
}

#[test]
fn a_session_moves_to_the_second_url_when_the_first_stays_unreachable() {
    let mut sim = with_both_urls();
    sim.activate_bearer();
    sim.take_down(0);
    sim.assert_stays_on_the_air(14);
    assert!(sim.problem_of_bearer().contains("cannot be reached"));
    assert_eq!(sim.take_network_actions(), NOTHING);
    sim.assert_stays_on_the_air(10);
    assert_eq!(sim.take_network_actions(), ["101 allocated", "101 active"]);
    sim.link.is_down[0] = false;
    sim.assert_stays_on_the_air(3);
    assert_eq!(sim.take_network_actions(), ["1 renewed", "1 deactivated", "1 released"]);
    assert_eq!(sim.problem_of_bearer(), "");
}

#[test]
fn a_session_is_not_replaced_after_an_outage_of_its_only_url() {
    let mut sim = Simulation::with_bearer();
    sim.take_down(0);
    sim.assert_stays_on_the_air(100);
    sim.link.is_down[0] = false;
    sim.assert_stays_on_the_air(10);
    assert_eq!((sim.take_network_actions(), sim.take_events()), (vec!["1 renewed".into()], vec![]));
    let kinds = Vec::from_iter(sim.link.client.events.iter().map(|event| event.event.name()));
    // The connection was first reset, and then refused.
    assert_eq!(
        kinds,
        ["mbsmf_connected", "mbsmf_disconnected", "mbsmf_disconnected", "mbsmf_connected"]
    );
}

/// Makes the first MB-SMF ignore every request, although its connection stays open.
fn hang_first_url(sim: &mut Simulation) {
    const IGNORED: u16 = 599;
    sim.link.intercept = Box::new(|site, _| (site == 0).then(|| problem(IGNORED, json!({}))));
    sim.link.inbound = Box::new(|_, response| (response.status != IGNORED).then_some(response));
}

#[test]
fn a_url_that_answers_nothing_does_not_hold_up_the_other() {
    let mut sim = with_both_urls();
    sim.link.mbsmfs[1].last_service_id = 0x1000;
    for number in 0..400 {
        sim.want(&format!("b{number:03}"), Some(request(256, &[number])));
    }
    sim.run_seconds(5);
    hang_first_url(&mut sim);
    sim.run_seconds(120);
    assert_eq!(sim.user_plane.tunnels.len(), 800);
    sim.want("b399", None);
    sim.run_seconds(2);
    assert_eq!(sim.user_plane.tunnels.len(), 799);
}

#[test]
fn a_url_that_holds_nothing_does_not_keep_its_problem_for_ever() {
    let mut sim = with_both_urls();
    hang_first_url(&mut sim);
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(10);
    assert_eq!(
        sim.link.client.problems(sim.now),
        [format!("{}: a request got no answer", URLS[0])]
    );
    sim.run_seconds(70);
    assert_eq!(sim.link.client.problems(sim.now), NOTHING);
}

#[test]
fn a_long_pause_at_one_url_leaves_no_bearer_silent() {
    let mut sim = with_both_urls();
    sim.activate_bearer();
    sim.link.intercept = Box::new(|site, request| {
        (site == 0 && is_creation(request)).then(|| retry_after(503, "3600"))
    });
    sim.want("new", Some(request(256, &[2])));
    sim.assert_stays_on_the_air(20);
    assert_eq!(sim.take_network_actions(), ["2 allocated", "101 allocated", "101 active"]);
    sim.assert_stays_on_the_air(2 * HALF_LIFETIME_S);
}

#[test]
fn a_refused_allocation_is_repeated_at_the_next_url() {
    let mut sim = with_both_urls();
    sim.link.intercept = Box::new(|site, _| (site == 0).then(|| problem(403, json!({}))));
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(2);
    assert_eq!(sim.take_network_actions(), ["101 allocated", "101 active"]);
}

#[test]
fn a_redirection_to_a_configured_url_is_followed_and_the_tmgi_stays_there() {
    for status in [307, 308] {
        let mut sim = with_both_urls();
        sim.link.intercept = Box::new(move |site, request| {
            (site == 0).then(|| {
                redirection(status, format!("HTTP://two.example.org:80/api{}", request.path))
            })
        });
        sim.activate_bearer();
        sim.want("b", None);
        sim.run_seconds(2);
        assert_eq!(Vec::from_iter(sim.link.sent.iter().map(|(site, _)| *site)), [0, 1, 1, 1, 1]);
        assert!(sim.user_plane.tunnels.is_empty());
    }
}

#[test]
fn only_a_permanent_redirection_moves_an_existing_tmgi() {
    for (status, host) in [(307, URLS[0]), (308, URLS[1])] {
        let mut sim = with_both_urls();
        sim.activate_bearer();
        sim.link.mbsmfs.swap(0, 1);
        sim.link.intercept =
            Box::new(move |site, _| (site == 0).then(|| redirection(status, URLS[1].into())));
        sim.assert_stays_on_the_air(HALF_LIFETIME_S);
        assert_eq!(sim.take_network_actions(), ["1 renewed"]);
        assert_eq!(&*sim.link.client.keeper.leases().next().unwrap().host, host);
    }
}

#[test]
fn any_other_redirection_is_refused() {
    for (status, location, sent) in [
        (307, "http://other.example.org/nmbsmf-tmgi/v1/tmgi", 1),
        (307, "https://one.example.org/nmbsmf-tmgi/v1/tmgi", 1),
        (307, "http://one.example.org.other.example.org/", 1),
        (307, "http://one.example.org@other.example.org/", 1),
        (307, "http://two.example.org/apiary/nmbsmf-tmgi/v1/tmgi", 1),
        (308, "", 1),
        (302, URLS[1], 1),
        (307, "/nmbsmf-tmgi/v1/tmgi", 4),
    ] {
        let mut sim = with_both_urls();
        sim.refuse(|_| true, redirection(status, location.into()));
        sim.want("b", Some(request(256, &[1])));
        sim.run_seconds(1);
        assert_eq!(sim.take_events(), ["bearer_refused redirected"], "{location}");
        assert_eq!(sim.take_requests().len(), sent, "{location}");
    }
}

#[test]
fn an_overloaded_peer_gets_no_request_until_its_retry_after() {
    // The simulation starts at 08:00:00 on that day.
    for (status, value) in [(503, "45"), (429, "Fri, 15 Jan 2027 08:00:46 GMT")] {
        let mut sim = Simulation::with_bearer();
        sim.refuse(|_| true, retry_after(status, value));
        sim.want("new", Some(request(256, &[2])));
        sim.tick();
        sim.stop_refusing();
        sim.take_requests();
        sim.want("b", Some(request(256, &[3])));
        sim.assert_stays_on_the_air(44);
        assert_eq!(sim.take_requests(), NOTHING);
        assert!(sim.link.client.problems(sim.now)[0].contains("Retry-After"));
        sim.run_seconds(2);
        assert_eq!(sim.user_plane.tunnels.len(), 2);
    }
}

#[test]
fn the_retry_after_of_a_refusal_delays_only_that_bearer() {
    let mut sim = Simulation::new();
    sim.refuse(is_creation, retry_after(403, "45"));
    sim.want("refused", Some(request(256, &[2])));
    sim.run_seconds(1);
    sim.stop_refusing();
    sim.take_events();
    sim.activate_bearer();
    sim.close_connection();
    sim.run_seconds(43);
    assert_eq!(sim.user_plane.tunnels.len(), 1);
    sim.run_seconds(1);
    assert_eq!(sim.user_plane.tunnels.len(), 2);
}

#[test]
fn a_new_url_for_the_same_mbsmf_keeps_the_session() {
    let mut sim = Simulation::with_bearer();
    sim.link.mbsmfs.swap(0, 1);
    sim.configure("url", json!(URLS[1]));
    sim.assert_stays_on_the_air(2 * HALF_LIFETIME_S);
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn the_url_of_another_mbsmf_replaces_the_session_without_a_gap() {
    let mut sim = Simulation::with_bearer();
    sim.configure("url", json!(URLS[1]));
    sim.take_requests();
    sim.assert_stays_on_the_air(60);
    assert_eq!(sim.take_events(), ["bearer_refused unauthorized", "bearer_activated"]);
    assert!(sim.link.sent.iter().all(|(site, request)| *site == 1 && request.method != "DELETE"));
    assert_eq!((sim.link.client.keeper.tmgis_held(), sim.problem_of_bearer()), (1, ""));
}
