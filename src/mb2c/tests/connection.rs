//! Tests of the Diameter base protocol.

use super::simulation::{Simulation, bytes_of};
use crate::clock::SECOND;
use crate::mb2c::diameter::dictionary::*;
use crate::mb2c::diameter::{Avps, Message};
use crate::wire::from_hex;

/// Builds an AVP that is not in the dictionary. `flags` is its flags octet in hexadecimal.
fn unknown_avp(flags: &str) -> Avps {
    Avps::parse(&from_hex(&format!("0000270f {flags}00000c 00000001")), 0).unwrap()
}

#[test]
fn the_first_request_after_the_capabilities_exchange_is_a_heartbeat() {
    let sim = Simulation::with_bearer();
    // Command 257 is Capabilities-Exchange, and 8388662 is GCS-Action.
    assert_eq!([sim.link.sent[0].command, sim.link.sent[1].command], [257, 8_388_662]);
    let avps = &sim.link.sent[1].avps;
    assert_eq!(
        (avps.number(RESTART_COUNTER), avps.group(TMGI_ALLOCATION_REQUEST)),
        (Some(7), None)
    );
}

#[test]
fn a_silent_peer_gets_one_watchdog_request_and_is_then_dropped() {
    let mut sim = Simulation::with_bearer();
    sim.run_seconds(100);
    assert!(sim.link.close_reasons.is_empty());
    // Command 280 is Device-Watchdog.
    assert!(sim.link.sent.iter().any(|message| message.command == 280));
    sim.link.sent.clear();
    sim.link.inbound = Box::new(|_| None);
    let silent_since = sim.now;
    while sim.link.close_reasons.is_empty() {
        sim.tick();
    }
    assert!((8 * SECOND..=24 * SECOND).contains(&(sim.now - silent_since)));
    assert_eq!(sim.link.sent.iter().filter(|message| message.command == 280).count(), 1);
    assert_eq!(sim.link.close_reasons, ["the peer does not answer the watchdog"]);
    assert!(sim.sidecar.applied_grants.contains_key("b"));
}

#[test]
fn an_invalid_request_gets_an_error_answer_and_has_no_effect() {
    type Change = fn(&mut Message);
    let cases: [(Change, u32); 7] = [
        (|message| message.command = 272, 3001),
        (|message| message.avps.0.insert(1, DESTINATION_HOST.text("other.example.org")), 3002),
        (|message| message.application = 4, 3007),
        (|message| message.flags |= Message::ERROR, 3008),
        (|message| message.avps.0.extend(unknown_avp("40").0), 5001),
        (|message| message.avps.0.retain(|avp| *avp != ORIGIN_REALM.text("example.org")), 5005),
        // The control case: an unknown AVP without the M bit is valid, so this request takes
        // effect.
        (|message| message.avps.0.extend(unknown_avp("00").0), 2001),
    ];
    for (change, code) in cases {
        let mut sim = Simulation::with_bearer();
        let expiry = TMGI_EXPIRY.group([TMGI.octets(&sim.sidecar.applied_grants["b"].tmgi.0)]);
        let mut request = sim.notification([expiry, PROXY_INFO.octets([1; 8])]);
        change(&mut request);
        let answer = sim.deliver(request.clone());
        assert_eq!(answer.avps.number(RESULT_CODE), Some(code));
        assert_eq!(answer.flags, if code / 1000 == 3 { 0x60 } else { 0x40 });
        assert_eq!(
            (answer.hop_by_hop, &answer.avps.0[0]),
            (request.hop_by_hop, &request.avps.0[0])
        );
        assert_eq!(answer.avps.octets(PROXY_INFO), Some(&[1; 8][..]));
        assert_eq!(answer.avps.octets(FAILED_AVP).is_some(), code > 5000);
        sim.tick();
        assert_eq!(sim.take_events().is_empty(), code != 2001);
    }
}

#[test]
fn a_malformed_message_is_a_connection_error_that_names_the_fault() {
    let header = |len: usize| format!("01{len:06x} 80000118 00000000 00000001 00000001");
    let nested = (0..10).fold(TMGI.octets([1; 6]), |inner, _| TMGI_EXPIRY.group([inner]));
    let nested = nested.to_bytes();
    for (text, cause) in [
        ("16030100".into(), "version 22, so it is not Diameter"),
        ("01fffffc".into(), "16777212 octets, and the limit is 262144"),
        ("01000010".into(), "its length as 16"),
        ("01000015".into(), "its length as 21"),
        (header(24) + "00000108", "header is cut short"),
        (header(28) + "00000108 40000004", "AVP 264 gives its length as 4"),
        (header(28) + "00000108 40000040", "AVP 264 gives its length as 64"),
        (header(28) + "00000384 c0000008", "AVP 900 gives its length as 8"),
        (header(32) + "0000010c 4000000a 07d10000", "RESULT_CODE (268) cannot have 2 octets"),
        (header(32) + "00000101 4000000c 00017f00", "HOST_IP_ADDRESS (257) cannot have 4"),
        (header(20 + nested.len()) + &hex::encode(&nested), "nested more than 8 deep"),
    ] {
        let mut sim = Simulation::with_bearer();
        let why = sim.link.client.exchange.receive(sim.now, &from_hex(&text)).unwrap_err();
        assert!(why.contains(cause), "{why}");
    }
}

#[test]
fn a_message_is_parsed_when_it_arrives_one_octet_at_a_time() {
    let mut sim = Simulation::with_bearer();
    let expiry = TMGI_EXPIRY.group([TMGI.octets(&sim.sidecar.applied_grants["b"].tmgi.0)]);
    for octet in bytes_of([sim.notification([expiry])]) {
        sim.link.client.exchange.receive(sim.now, &[octet]).unwrap();
    }
    sim.tick();
    assert_eq!(sim.take_events(), ["bearer_ended tmgi_expired"]);
}

#[test]
fn a_peer_is_dropped_if_it_refuses_the_connection_or_lacks_mb2c() {
    type Change = fn(&mut Avps);
    let cases: [(Change, &str); 2] = [
        (
            |avps| avps.0.insert(0, RESULT_CODE.number(3010)),
            "does not know this `origin_host` (3010)",
        ),
        (|avps| drop(avps.0.pop()), "offers neither MB2-C nor relaying"),
    ];
    for (change, cause) in cases {
        let mut sim = Simulation::new();
        sim.link.inbound = Box::new(move |mut answer| {
            change(&mut answer.avps);
            Some(answer)
        });
        sim.tick();
        assert!(sim.link.close_reasons[0].contains(cause), "{:?}", sim.link.close_reasons);
    }
}
