//! Tests of how sessions are created, changed, checked and deleted.

use super::simulation::{MbsmfLink, NOTHING, Simulation, is_creation, problem, request};
use crate::activation::tests::simulation::{HALF_LIFETIME_S, Link};
use crate::clock::SECOND;
use crate::config::{BearerRequest, MbsMode};
use crate::mbsmf::json::area;
use crate::mbsmf::transport::{Request, Response};
use crate::pipeline::ActivationState;
use hyper::{Method, StatusCode};
use serde_json::{Value, json};

fn is_patch(request: &Request) -> bool {
    request.method == Method::PATCH
}

fn is_allocation_or_renewal(request: &Request) -> bool {
    request.method == Method::POST && request.path.ends_with("/tmgi")
}

#[test]
fn a_bearer_is_kept_and_released_through_a_nef() {
    let mut sim = Simulation::with_setting("af_id", json!("mb2u"));
    sim.assert_stays_on_the_air(HALF_LIFETIME_S);
    sim.want("b", None);
    sim.run_seconds(2);
    assert_eq!(sim.take_network_actions(), ["1 renewed", "1 deactivated", "1 released"]);
    assert!(sim.link.sent.iter().all(|(_, request)| request.path.starts_with("/3gpp-mbs-")));
}

#[test]
fn a_refused_patch_leads_to_a_new_session_without_a_gap() {
    for status in [400, 403, 500, 501] {
        let mut sim = Simulation::with_bearer();
        sim.refuse(is_patch, problem(status, json!({})));
        sim.want("b", Some(request(256, &[2])));
        sim.assert_stays_on_the_air(3);
        let actions = ["2 allocated", "2 active", "1 deactivated", "1 released"];
        assert_eq!(sim.take_network_actions(), actions, "{status}");
        assert_eq!(sim.sidecar.applied_grants["b"].request, request(256, &[2]));
        assert_eq!(sim.problem_of_bearer(), "");
    }
}

#[test]
fn a_patch_that_was_not_considered_is_repeated() {
    for status in [401, 429, 503, 504] {
        let mut sim = Simulation::with_bearer();
        sim.refuse(is_patch, problem(status, json!({})));
        sim.want("b", Some(request(256, &[2])));
        sim.assert_stays_on_the_air(5);
        sim.stop_refusing();
        sim.assert_stays_on_the_air(15);
        let mut actions = sim.take_network_actions();
        actions.retain(|action| action != "1 renewed");
        assert_eq!(actions, ["1 modified"], "{status}");
    }
}

#[test]
fn correcting_an_unknown_area_keeps_the_session() {
    let mut sim = Simulation::with_bearer();
    let unknown_area = problem(404, json!({ "cause": "UNKNOWN_MBS_SERVICE_AREA" }));
    sim.refuse(|request| is_patch(request) || is_creation(request), unknown_area);
    sim.want("b", Some(request(256, &[9])));
    sim.assert_stays_on_the_air(10);
    assert_eq!(sim.sidecar.statuses["b"].state, ActivationState::Changing);
    sim.want("b", Some(request(256, &[1])));
    sim.assert_stays_on_the_air(60);
    let mut actions = sim.take_network_actions();
    actions.retain(|action| action != "1 renewed");
    assert_eq!(actions, ["2 allocated", "2 released"]);
    assert_eq!(sim.problem_of_bearer(), "");
}

#[test]
fn a_new_mode_needs_a_new_session() {
    let mut sim = Simulation::with_bearer();
    sim.want("b", Some(BearerRequest { mbs_mode: MbsMode::Multicast, ..request(256, &[1]) }));
    sim.assert_stays_on_the_air(3);
    let tunnel = sim.sidecar.applied_grants["b"].address.tunnel;
    let session = sim.link.mbsmfs[0].session_at(tunnel).unwrap();
    assert_eq!(
        [&session["serviceType"], &session["anyUeInd"]],
        [&json!("MULTICAST"), &json!(true)]
    );
    assert_eq!(sim.user_plane.tunnels.len(), 1);
}

#[test]
fn a_session_without_a_usable_tunnel_is_deleted_and_reported() {
    for tunnel in [
        Value::Null,
        json!([]),
        json!([{ "ipv4Addr": "192.0.2.1" }]),
        json!([{ "ipv4Addr": "0.0.0.0", "portNumber": 6000 }]),
        json!([{ "ipv4Addr": "192.0.2.1", "portNumber": 70_000 }]),
    ] {
        let mut sim = Simulation::new();
        sim.edit_responses(is_creation, move |body| {
            body["mbsSession"]["ingressTunAddr"] = tunnel.clone()
        });
        sim.want("b", Some(request(256, &[1])));
        sim.run_seconds(1);
        assert_eq!(sim.take_events(), ["bearer_refused unusable"]);
        assert!(sim.problem_of_bearer().contains("ingressTunAddr"));
        assert_eq!(
            sim.take_network_actions(),
            ["1 allocated", "1 active", "1 deactivated", "1 released"]
        );
    }
}

#[test]
fn a_reduced_area_lasts_until_the_area_is_changed() {
    let mut sim = Simulation::new();
    let part = request(256, &[1]).mbs_area;
    let reduced = area(&part);
    sim.edit_responses(is_creation, move |body| {
        body["mbsSession"]["redMbsServArea"] = reduced.clone()
    });
    for (wanted, expected) in [
        (request(256, &[1, 2]), Some(&part)),
        (BearerRequest { arp: 1, ..request(256, &[1, 2]) }, Some(&part)),
        (request(256, &[1, 3]), None),
    ] {
        sim.want("b", Some(wanted));
        sim.run_seconds(1);
        let status = &sim.sidecar.statuses["b"];
        assert_eq!(
            (status.state, status.reduced_area.as_ref()),
            (ActivationState::Active, expected)
        );
    }
    sim.refuse(is_patch, problem(200, json!({ "reducedMbsServArea": area(&part) })));
    sim.want("b", Some(request(256, &[1, 4])));
    sim.run_seconds(1);
    sim.kill_and_restart_client();
    assert_eq!(sim.sidecar.applied_grants["b"].reduced_area, Some(part));
}

#[test]
fn a_renewal_is_accepted_with_an_empty_list_and_without_a_time() {
    let mut sim = Simulation::with_bearer();
    sim.edit_responses(is_allocation_or_renewal, |body| *body = json!({ "tmgiList": [] }));
    sim.assert_stays_on_the_air(3 * HALF_LIFETIME_S);
    assert_eq!(sim.take_network_actions(), ["1 renewed"; 3]);
}

#[test]
fn a_service_id_is_sent_back_as_the_mbsmf_wrote_it() {
    for text in ["0000ab", "0000AB"] {
        let mut sim = Simulation::new();
        sim.link.mbsmfs[0].last_service_id = 0xaa;
        sim.edit_responses(is_allocation_or_renewal, move |body| {
            body["tmgiList"][0]["mbsServiceId"] = text.into()
        });
        sim.activate_bearer();
        sim.kill_and_restart_client();
        sim.want("b", None);
        sim.run_seconds(3);
        let has_text = |(_, request): &&(usize, Request)| {
            request.path.contains(text) || String::from_utf8_lossy(&request.body).contains(text)
        };
        // These are the creation, the confirmation after the restart, and the deallocation.
        assert_eq!(sim.link.sent.iter().filter(has_text).count(), 3);
    }
}

#[test]
fn the_lifetime_is_counted_on_the_peers_clock() {
    for lead_s in [250, 7200] {
        let mut sim = Simulation::new();
        sim.client_clock_lead = lead_s * SECOND;
        sim.activate_bearer();
        sim.run_seconds(HALF_LIFETIME_S - 3);
        assert_eq!(sim.take_network_actions(), NOTHING);
        sim.run_seconds(3);
        assert_eq!(sim.take_network_actions(), ["1 renewed"]);
    }
}

#[test]
fn a_proxys_error_page_does_not_end_a_session() {
    let mut sim = Simulation::with_bearer();
    let page = Response {
        body: "<html>Not Found</html>".into(),
        ..Response::empty(StatusCode::NOT_FOUND)
    };
    sim.refuse(|_| true, page);
    sim.assert_stays_on_the_air(HALF_LIFETIME_S + 10);
    assert_eq!(
        sim.problem_of_bearer(),
        "renewing the TMGI failed: the MB-SMF answered 404 Not Found"
    );
}

#[test]
fn a_404_without_a_body_ends_a_session_only_if_its_tmgi_can_be_renewed() {
    let mut sim = Simulation::with_bearer();
    sim.refuse(|_| true, Response::empty(StatusCode::NOT_FOUND));
    sim.run_seconds(200);
    assert!(!sim.take_events().iter().any(|event| event.starts_with("bearer_ended")));
    sim.terminate_all();
    sim.refuse(is_patch, Response::empty(StatusCode::NOT_FOUND));
    let end = sim.now + 70 * SECOND;
    while sim.user_plane.tunnels.is_empty() {
        assert!(sim.now < end);
        sim.tick();
    }
}

#[test]
fn a_tmgi_in_doubt_is_confirmed_before_a_session_is_created_on_it() {
    let mut sim = Simulation::with_bearer();
    sim.restart_network();
    sim.link.mbsmfs[0].last_service_id = 0x50;
    // This MB-SMF does not say that the TMGI is the reason.
    let names_old_tmgi = |request: &Request| {
        is_creation(request)
            && String::from_utf8_lossy(&request.body).contains(r#""mbsServiceId":"000001""#)
    };
    sim.refuse(names_old_tmgi, problem(400, json!({})));
    sim.run_seconds(35);
    assert_eq!(sim.take_network_actions().last().unwrap(), "51 active");
}

#[test]
fn a_refused_confirmation_is_reported_and_does_not_block_a_change_for_ever() {
    let mut sim = Simulation::with_bearer();
    sim.refuse(is_allocation_or_renewal, problem(500, json!({})));
    sim.close_connection();
    sim.want("b", Some(request(256, &[2])));
    sim.run_seconds(1);
    assert!(
        sim.problem_of_bearer().starts_with("renewing the TMGI failed: the MB-SMF answered 500")
    );
    sim.assert_stays_on_the_air(10);
    assert_eq!(sim.take_network_actions(), ["1 modified"]);
    assert_eq!(sim.problem_of_bearer(), "");
}

#[test]
fn a_patch_that_reaches_the_next_holder_of_its_reference_is_corrected() {
    let mut sim = Simulation::with_bearer();
    sim.restart_network();
    sim.link.mbsmfs[0].last_service_id = 0x50;
    sim.want("a", Some(request(256, &[7])));
    sim.tick();
    sim.want("b", Some(request(256, &[2])));
    sim.run_seconds(5);
    assert!(MbsmfLink::has_granted_parameters(&sim));
    assert_eq!(sim.user_plane.tunnels.len(), 2);
}

#[test]
fn a_problem_is_described_in_one_bounded_line() {
    let mut sim = Simulation::new();
    let details = json!({
        "title": "Not allowed",
        "detail": "first\nsecond",
        "cause": "MBS_SERVICE_INFO_NOT_AUTHORIZED",
        "invalidParams": [{ "param": "/5qi", "reason": "too high" }],
    });
    sim.refuse(is_creation, problem(403, details));
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_refused qos_refused"]);
    assert_eq!(
        sim.problem_of_bearer(),
        "activation failed: the MB-SMF answered 403 Forbidden: cause MBS_SERVICE_INFO_NOT_AUTHORIZED; \
         Not allowed; first second; /5qi is invalid (too high)"
    );
    sim.refuse(is_creation, problem(400, json!({ "detail": "é".repeat(100_000) })));
    sim.run_seconds(1);
    assert!(sim.problem_of_bearer().chars().count() < 500);
}

#[test]
fn a_session_whose_creation_is_answered_late_is_deleted() {
    let mut sim = Simulation::new();
    // Like 5G-MAG's later revisions, this MB-SMF does not release a TMGI that has a session.
    sim.refuse(|request| request.path.contains("tmgi-list"), problem(403, json!({})));
    sim.link.inbound = Box::new(|request, response| (!is_creation(request)).then_some(response));
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(6);
    assert_eq!(sim.take_events()[0], "bearer_refused no_answer");
    sim.deliver_held_back();
    sim.run_seconds(2);
    assert_eq!(sim.user_plane.tunnels, [sim.sidecar.applied_grants["b"].address.tunnel].into());
}

#[test]
fn a_creation_that_crosses_a_goaway_is_sent_again_without_a_complaint() {
    let mut sim = Simulation::new();
    sim.refuse(is_creation, Response::default());
    sim.link.inbound = Box::new(|request, response| (!is_creation(request)).then_some(response));
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(1);
    sim.stop_refusing();
    sim.turn_away_held_back();
    sim.close_in_an_orderly_way();
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_activated"]);
    assert_eq!(sim.take_network_actions(), ["1 allocated", "1 active"]);
}

#[test]
fn a_deletion_that_is_never_answered_does_not_keep_the_tmgi() {
    let mut sim = Simulation::with_bearer();
    let is_deletion =
        |request: &Request| request.method == Method::DELETE && !request.path.contains('?');
    sim.refuse(is_deletion, Response::default());
    sim.link.inbound =
        Box::new(move |request, response| (!is_deletion(request)).then_some(response));
    sim.want("b", None);
    sim.run_seconds(30);
    assert_eq!(sim.take_requests().iter().filter(|request| *request == "DELETE 1").count(), 3);
    assert!(sim.sidecar.disk.is_empty() && sim.user_plane.tunnels.is_empty());
}

#[test]
fn a_reference_from_before_a_restart_is_neither_patched_nor_deleted() {
    for wanted in [None, Some(request(256, &[2]))] {
        let mut sim = Simulation::with_bearer();
        sim.restart_network();
        sim.link.mbsmfs[0].last_service_id = 0x50;
        sim.close_in_an_orderly_way();
        sim.take_requests();
        sim.want("b", wanted);
        sim.run_seconds(5);
        assert!(sim.take_requests().iter().all(|request| request.starts_with("POST")));
    }
}

#[test]
fn one_heartbeat_reveals_a_restart_behind_a_nef_even_if_patches_are_refused() {
    for refuses_patches in [false, true] {
        let mut sim = Simulation::new();
        if refuses_patches {
            sim.refuse(is_patch, problem(403, json!({})));
        }
        for number in 0..100 {
            sim.want(&format!("b{number}"), Some(request(256, &[number])));
        }
        sim.run_seconds(45);
        sim.restart_network();
        sim.link.mbsmfs[0].last_service_id = 0x1000;
        sim.run_seconds(20);
        assert_eq!(sim.user_plane.tunnels.len(), 100, "{refuses_patches}");
    }
}

#[test]
fn idle_sessions_and_routine_reconnections_cost_the_same_for_any_number_of_sessions() {
    let mut sim = Simulation::new();
    for number in 0..100 {
        sim.want(&format!("b{number}"), Some(request(256, &[number])));
    }
    sim.run_seconds(10);
    sim.take_requests();
    sim.link.client.events.clear();
    sim.run_seconds(60);
    assert_eq!(sim.take_requests().len(), 2);
    sim.close_in_an_orderly_way();
    sim.run_seconds(10);
    assert_eq!(sim.take_requests().len(), 2);
    assert!(sim.link.client.events.is_empty());
}
