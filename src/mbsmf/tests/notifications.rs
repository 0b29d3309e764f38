//! Tests of subscriptions and notifications.

use super::simulation::{NOTHING, Simulation, is_subscription, problem, request, terminated};
use crate::mbsmf::json;
use crate::mbsmf::requests::{TMGI_EXPIRY, TUNNEL_CHANGE};
use crate::pipeline::ActivationState;
use serde_json::{Value, json};
use std::net::SocketAddr;

fn subscribed() -> Simulation {
    let sim = Simulation::with_setting("notify_listen", json!("192.0.2.9:9471"));
    assert_eq!(sim.link.mbsmfs[0].subscription_count(), 1);
    sim
}

/// Returns the notification of `report` that the MB-SMF would send to its first subscriber.
fn notification(sim: &mut Simulation, report: Value) -> Value {
    let mbsmf = &mut sim.link.mbsmfs[0];
    mbsmf.notify_all(&report);
    mbsmf.notifications.drain(..).next().unwrap().1
}

fn notify(sim: &mut Simulation, report: Value) -> u16 {
    let body = notification(sim, report).to_string();
    sim.post(body)
}

fn tunnel_change(address: SocketAddr) -> Value {
    json!({ "eventType": TUNNEL_CHANGE, "ingressTunAddrInfo": { "ingressTunAddr": json::tunnel(address) } })
}

#[test]
fn a_terminated_session_is_deleted_and_created_again_on_the_same_tmgi() {
    let mut sim = subscribed();
    let body = notification(&mut sim, terminated()).to_string();
    assert_eq!(sim.post(body.clone()), 204);
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_ended terminated", "bearer_activated"]);
    assert_eq!(
        sim.take_requests(),
        ["DELETE 2", "DELETE 1", "POST mbs-sessions", "POST subscriptions"]
    );
    // A duplicate belongs to the old session.
    assert_eq!(sim.post(body), 404);
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn an_expired_tmgi_is_replaced() {
    let mut sim = subscribed();
    assert_eq!(notify(&mut sim, json!({ "eventType": TMGI_EXPIRY })), 204);
    sim.run_seconds(1);
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired", "bearer_activated"]);
    assert_eq!(sim.sidecar.applied_grants["b"].tmgi.to_string(), "00000299f907");
}

#[test]
fn a_new_tunnel_is_used_at_once_and_is_stored_before_the_response() {
    let mut sim = subscribed();
    let address = "[2001:db8::1]:7000".parse().unwrap();
    assert_eq!(notify(&mut sim, tunnel_change(address)), 204);
    assert_eq!(sim.sidecar.applied_grants["b"].address.tunnel, address);
    assert_eq!((sim.take_events(), sim.take_requests()), (vec![], vec![]));
    sim.kill_and_restart_client();
    assert_eq!(sim.sidecar.applied_grants["b"].address.tunnel, address);
}

#[test]
fn a_new_tunnel_that_cannot_be_used_leads_to_a_new_session() {
    for address in ["192.0.2.1:6001", "0.0.0.0:1"] {
        let mut sim = subscribed();
        sim.want("other", Some(request(256, &[2])));
        sim.run_seconds(1);
        let others_grant = sim.sidecar.applied_grants["other"].clone();
        sim.take_network_actions();
        notify(&mut sim, tunnel_change(address.parse().unwrap()));
        assert!(!sim.sidecar.applied_grants.contains_key("b"));
        sim.run_seconds(1);
        assert_eq!(sim.take_network_actions()[..2], ["1 deactivated", "1 active"]);
        assert_eq!(sim.sidecar.applied_grants["other"], others_grant);
        sim.assert_stays_on_the_air(1);
    }
}

#[test]
fn a_notification_without_the_correlation_id_changes_nothing() {
    let mut sim = subscribed();
    let genuine = notification(&mut sim, terminated());
    let secret = genuine["eventList"]["notifyCorrelationId"].as_str().unwrap();
    let stored: Value = serde_json::from_str(&sim.sidecar.disk["b"]).unwrap();
    assert!(!stored.to_string().contains(secret));
    let hash = stored[0]["subscriptions"]["current"]["correlation_hash"].as_str().unwrap();
    for id in [Value::Null, json!(""), json!(secret[1..]), json!(hash), json!([secret])] {
        let mut forged = genuine.clone();
        forged["eventList"]["notifyCorrelationId"] = id;
        assert_eq!(sim.post(forged.to_string()), 404);
    }
    for body in ["", "{}", "[", r#"{"eventList":7}"#] {
        assert_eq!(sim.post(body), 400);
    }
    assert_eq!((sim.take_events(), sim.take_requests()), (vec![], vec![]));
    assert_eq!(sim.link.client.rejected_notifications, 9);
}

#[test]
fn a_restarted_client_accepts_the_old_subscription_until_it_has_made_a_new_one() {
    let mut sim = subscribed();
    let started =
        json!({ "eventType": "BROADCAST_DELIVERY_STATUS", "broadcastDelStatus": "STARTED" });
    let old = notification(&mut sim, started.clone()).to_string();
    sim.kill_and_restart_client();
    assert_eq!(sim.post(old.clone()), 204);
    sim.assert_stays_on_the_air(2);
    assert_eq!(sim.link.mbsmfs[0].subscription_count(), 1);
    assert_eq!([sim.post(old), notify(&mut sim, started)], [404, 204]);
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn a_subscription_that_the_mbsmf_has_dropped_is_replaced_without_a_complaint() {
    let mut sim = subscribed();
    let not_found = problem(404, json!({ "cause": "UNKNOWN_MBS_SESSION" }));
    sim.refuse(|request| request.path.contains("/subscriptions/"), not_found);
    sim.close_connection();
    sim.assert_stays_on_the_air(5);
    assert_eq!(sim.take_requests(), ["POST tmgi", "PATCH 1", "POST subscriptions", "DELETE 2"]);
    assert_eq!(sim.take_events(), NOTHING);
}

#[test]
fn no_bearer_deletes_a_new_subscription_that_has_the_id_of_its_old_one() {
    let mut sim = subscribed();
    sim.want("other", Some(request(256, &[2])));
    sim.run_seconds(1);
    // The old subscriptions were 2 and 4, and the new ones will be 4 and 5.
    sim.link.mbsmfs[0].drop_subscriptions(3);
    sim.kill_and_restart_client();
    sim.run_seconds(5);
    assert_eq!(sim.link.mbsmfs[0].subscription_count(), 2);
}

#[test]
fn a_subscription_that_is_answered_late_is_deleted() {
    let mut sim = Simulation::new();
    sim.configure("notify_listen", json!("192.0.2.9:9471"));
    sim.link.inbound =
        Box::new(|request, response| (!is_subscription(request)).then_some(response));
    sim.activate_bearer();
    sim.run_seconds(20);
    sim.deliver_held_back();
    sim.run_seconds(20);
    assert_eq!(sim.link.mbsmfs[0].subscription_count(), 1);
}

#[test]
fn a_missed_event_is_learned_from_the_answer_to_the_new_subscription() {
    let mut sim = subscribed();
    let address = "192.0.2.7:7000".parse().unwrap();
    sim.edit_responses(is_subscription, move |body| {
        body["eventList"] = json!({ "eventReportList": [tunnel_change(address)] })
    });
    sim.kill_and_restart_client();
    sim.run_seconds(2);
    assert_eq!(sim.sidecar.applied_grants["b"].address.tunnel, address);
}

#[test]
fn the_subscription_follows_the_table() {
    let mut sim = subscribed();
    sim.configure("notify_url", json!("https://mb2u.example.org/events"));
    sim.assert_stays_on_the_air(2);
    let mbsmf = &mut sim.link.mbsmfs[0];
    mbsmf.notify_all(&terminated());
    let urls = Vec::from_iter(mbsmf.notifications.drain(..).map(|(url, _)| url.to_string()));
    assert_eq!(urls, ["https://mb2u.example.org/events"]);
    sim.configure("notify_listen", Value::Null);
    sim.assert_stays_on_the_air(2);
    assert_eq!(sim.link.mbsmfs[0].subscription_count(), 0);
}

#[test]
fn a_subscription_is_made_again_at_half_its_lifetime() {
    let mut sim = Simulation::new();
    let expiry = json::time(sim.now + 100 * crate::clock::SECOND);
    sim.edit_responses(is_subscription, move |body| {
        body["subscription"]["expiryTime"] = expiry.clone()
    });
    sim.configure("notify_listen", json!("192.0.2.9:9471"));
    sim.activate_bearer();
    let count =
        |sim: &Simulation| sim.link.sent.iter().filter(|(_, sent)| is_subscription(sent)).count();
    sim.run_seconds(47);
    assert_eq!(count(&sim), 1);
    sim.run_seconds(3);
    assert_eq!((count(&sim), sim.link.mbsmfs[0].subscription_count()), (2, 1));
}

#[test]
fn a_refused_subscription_is_reported_without_its_secret_and_does_not_stop_the_bearer() {
    let mut sim = Simulation::new();
    sim.configure("notify_listen", json!("192.0.2.9:9471"));
    sim.link.intercept = Box::new(|_, request| {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let detail = &body["subscription"]["notifyCorrelationId"];
        is_subscription(request).then(|| problem(404, json!({ "detail": detail })))
    });
    sim.want("b", Some(request(256, &[1])));
    sim.run_seconds(1);
    sim.assert_stays_on_the_air(10);
    assert_eq!(sim.sidecar.statuses["b"].state, ActivationState::Active);
    assert!(sim.problem_of_bearer().ends_with("404 Not Found: (the correlation ID)"));
    sim.stop_refusing();
    sim.assert_stays_on_the_air(10);
    assert_eq!((sim.problem_of_bearer(), sim.link.mbsmfs[0].subscription_count()), ("", 1));
}
