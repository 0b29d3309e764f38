//! Checks that SRTP rollover counters (ROCs) and SRTCP indexes only increase, and are neither wasted nor repeated.
//! `scripts/check-outside` checks that a single libsrtp receiver keeps working through every kind of key change.

use crate::support::*;
use mb2u::srtp::{Key, Ledgers, Receiver, Roc, Sender};
use mb2u::{Config, DropReason, Output};
use serde_json::json;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// Returns the TOML table of test key `n` under a different name.
fn named_key(name: &str, n: u8) -> String {
    keys([n]).replace(&format!("keys.k{n}"), &format!("keys.{name}"))
}

fn protect(sender: &mut Sender, packet: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    sender.protect(Duration::ZERO, packet, &mut out).unwrap();
    out
}

#[test]
fn srtp_and_srtcp_indexes_continue_when_a_key_in_any_role_is_replaced_or_another_is_selected() {
    let config = |name: &str, n| {
        let roles = ["media_key", "floor_key_out", "members.m.floor_key"];
        let roles = roles.map(|role| format!("{role} = '{name}'\n")).concat();
        named_key(name, n)
            + &bearer(0, &format!("control_key = '{name}'"))
            + &call(0, &(roles + "members.m.media = '127.0.0.1:8000'"))
    };
    let mut fixture = PipelineFixture::new(&config("a", 1));
    let mut last_index_by_stream = HashMap::new();
    for (turn, (name, n)) in (0..).zip([("a", 1), ("a", 2), ("b", 3), ("a", 1)]) {
        fixture.reconfigure(&config(name, n));
        fixture.send(0, &floor(TAKEN, turn as u16)).unwrap();
        fixture.talk(0, 7, 65_520 + 30 * turn..65_550 + 30 * turn);
        let floor_control_to_members = fixture
            .take_unicast()
            .into_iter()
            .map(|sent| sent.1)
            .filter(|packet| packet[1] == RTCP_APP);
        for packet in fixture
            .take_on_air()
            .into_iter()
            .map(|inner| inner.payload)
            .chain(floor_control_to_members)
        {
            let (key, is_rtcp, ssrc, index) = nonce(&packet);
            let last = last_index_by_stream.insert((is_rtcp, ssrc), index);
            assert_eq!(key, n, "{ssrc:x} {last:?} {index}");
            assert!(last.is_none_or(|last| index == last + 1), "{ssrc:x} {last:?} {index}");
        }
    }
    assert_eq!(last_index_by_stream.len(), 4);
}

#[test]
fn an_implied_roc_continues_under_a_new_key() {
    let config =
        |n| named_key("k", n) + "roc = 'implied'\n" + &bearer(0, "") + &call(0, "media_key = 'k'");
    let mut fixture = PipelineFixture::new(&config(1));
    fixture.talk(0, 7, 65_534..65_538);
    fixture.talk(0, 8, 0..1);
    fixture.reconfigure(&config(2));
    fixture.talk(0, 7, 65_538..65_539);
    let with_roc_1 = [&media(&fixture.take_on_air())[5][..], &[0, 0, 0, 1]].concat();
    assert_eq!(decrypt(2, &with_roc_1), rtp(7, 65_538));
}

#[test]
fn the_roc_never_decreases_for_a_talker_who_switches_groups_and_returns() {
    let calls = call(0, "media_key = 'k1'") + &call(1, "media_key = 'k2'");
    let mut fixture =
        PipelineFixture::new(&(keys([1, 2]) + &bearer(0, "multiplex = 'all'") + &calls));
    for (turn, call) in (0..).zip([0, 1, 0, 1]) {
        fixture.talk(call, 7, 10 * turn..10 * turn + 10);
        fixture.wait(300);
    }
    assert!(media(&fixture.take_on_air()).iter().map(|packet| nonce(packet).3).is_sorted());
}

#[test]
fn a_talker_cannot_exhaust_the_rocs_by_repeating_a_sequence_number() {
    let mut fixture = PipelineFixture::simple("", "media_key = 'k1'");
    for ms in 0..10_000 {
        for n in 0..20 {
            _ = fixture.send(0, &rtp_with(7, 0, ms * 20 + n, &[]));
        }
        fixture.wait(1);
    }
    assert!(nonce(media(&fixture.take_on_air()).last().unwrap()).3 >> 16 < 4000);
}

#[test]
fn members_share_an_srtcp_index_only_if_their_keys_differ() {
    let member = |(n, key)| {
        format!("members.m{n} = {{ media = '127.0.0.1:800{n}', floor_key = 'k{key}' }}\n")
    };
    let mut fixture =
        PipelineFixture::simple("", &(0..).zip([1, 2, 1, 3]).map(member).collect::<String>());
    for number in 1..3 {
        fixture.send(0, &floor(TAKEN, number)).unwrap();
    }
    let nonces = fixture
        .take_unicast()
        .iter()
        .map(|sent| nonce(&sent.1))
        .map(|(key, _, _, index)| (key, index as u8))
        .collect::<Vec<_>>();
    // Each pair is a key and an index. Members 0 and 2 have the same key, so they need different indexes.
    assert_eq!(nonces, [(1, 0), (2, 0), (1, 1), (3, 0), (1, 2), (2, 2), (1, 3), (3, 2)]);
}

#[test]
fn a_replaced_floor_key_still_decrypts_and_acks_messages_for_five_seconds() {
    let config = |n| named_key("spk", n) + &bearer(0, "") + &call(0, "floor_key_in = 'spk'");
    let mut fixture = PipelineFixture::new(&config(1));
    let ledgers = Ledgers::in_memory();
    let mut servers = [1, 2, 3].map(|n| Sender::new(&key(n), &ledgers).unwrap());
    let mut number = 0;
    let mut send = |fixture: &mut PipelineFixture, n: u8| {
        number += 1;
        let taken = protect(&mut servers[usize::from(n - 1)], &floor(TAKEN | ACK_WANTED, number));
        let result = fixture.send(0, &taken);
        if result.is_ok() {
            assert_eq!(decrypt(n, &fixture.take_unicast()[0].1)[0], FLOOR_ACK_FIRST_OCTET);
        }
        result
    };
    fixture.reconfigure(&config(2));
    fixture.wait(1000);
    fixture.reconfigure(&config(3));
    fixture.wait(3900);
    assert_eq!([1, 2, 3].map(|n| send(&mut fixture, n)), [Ok(()); 3]);
    fixture.wait(200);
    assert_eq!(
        [1, 2, 3].map(|n| send(&mut fixture, n)),
        [Err(DropReason::Authentication), Ok(()), Ok(())]
    );
}

#[test]
fn two_sidecars_with_the_same_group_use_different_ack_ssrcs_and_each_keeps_its_own() {
    let ack_ssrc = |_| {
        let mut fixture = PipelineFixture::simple("", "");
        let mut ssrcs = HashSet::new();
        for number in 0..2 {
            fixture.send(0, &floor(TAKEN | ACK_WANTED, number)).unwrap();
            ssrcs.insert(be32(&fixture.take_unicast()[0].1, 4));
            fixture.reconfigure(&(bearer(0, "") + &call(0, "payload_kbps = 13")));
        }
        assert_eq!(ssrcs.len(), 1);
        ssrcs
    };
    assert_ne!(ack_ssrc(0), ack_ssrc(1));
}

#[test]
fn a_used_key_cannot_be_changed_to_an_implied_roc() {
    let implied = keys([1]) + "roc = 'implied'\n" + &bearer(0, "") + &call(0, "media_key = 'k1'");
    let mut fixture = PipelineFixture::simple("", "media_key = 'k1'");
    fixture.talk(0, 7, 0..1);
    let config = Config::from_toml(&implied).unwrap();
    let refusal = fixture.pipeline.reconfigure(Duration::ZERO, &config, &mut Output::default());
    assert!(refusal.unwrap_err().to_string().starts_with("keys.k1.roc: this key has been used"));

    let site = Site::new();
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    let mut assert_forwarded = |frame| {
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        assert_eq!(decrypt(1, &bmsc.next_media()), rtp(7, frame));
    };
    assert_forwarded(0);
    let responses = [1, 2].map(|n| {
        let mut key = key_json(n);
        key["roc"] = "implied".into();
        let (status, body) = site.request("PUT", &format!("/v1/keys/k{n}"), &key.to_string());
        (status, body["field"].clone())
    });
    // Key k1 has encrypted a packet, and key k2 has not.
    assert_eq!(responses, [(409, json!("roc")), (200, json!(null))]);
    site.configure(&implied);
    sidecar.signal(nix::sys::signal::Signal::SIGHUP);
    site.wait_for_log("run", "configuration reloaded");
    assert_forwarded(1);
    sidecar.stop();
    let _sidecar = site.start("");
    assert!(site.set_aside()[0].starts_with("keys.k1.roc"));
}

#[test]
fn starts_that_send_nothing_consume_no_indexes_however_they_end() {
    let site = Site::new();
    // Runs the sidecar for one packet. Returns the SRTCP index of the Map and the SRTP index of the packet.
    let first_indexes = || {
        let sidecar =
            site.start_simple("control_key = 'k1'", "media_key = 'k1'", "--map-repeat-ms 60000");
        let mut bmsc = site.bmsc(0);
        site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
        let indexes = [(); 2].map(|()| nonce(&bmsc.next().payload).3 & !(1 << 31));
        sidecar.stop();
        indexes
    };
    assert_eq!(first_indexes(), [0, 0]);
    for _ in 0..3 {
        let _metrics = std::net::TcpListener::bind(site.at(9469)).unwrap();
        assert_eq!(
            site.run(&format!("run --config mb2u.toml --metrics {}", site.at(9469))).code,
            1
        );
        drop(site.start(""));
        let _port = site.socket(5000);
        assert_eq!(site.run("run --config mb2u.toml").code, 1);
    }
    // Only the first run consumed anything: two SRTCP indexes for a Map and an Unmap, and four ROCs for one stream.
    assert_eq!(first_indexes(), [2, 4 << 16]);
}

#[test]
fn no_flipped_bit_in_the_store_repeats_a_nonce() {
    let site = Site::new();
    let random = &mut fastrand::Rng::with_seed(11);
    let sidecar = site.start_simple("", "media_key = 'k1'", "");
    let mut bmsc = site.bmsc(0);
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    let used_index = nonce(&bmsc.next_media()).3;
    drop(sidecar);
    // Create a second store through the library. Its last commit is the index reservation itself.
    let library = site.path("library");
    let mut sender = Sender::new(&key(1), &mb2u::store::open_ledgers(&library).unwrap()).unwrap();
    assert_eq!(nonce(&protect(&mut sender, &rtp(7, 0))).3, used_index);
    let mut opened = 0;
    let mut refused = 0;
    for intact in [site.read("state/state.redb"), site.read("library/state.redb")] {
        // Flip every bit of redb's flags, some random bits of its two commit slots, and some random bits of its pages.
        let nonzero_offsets: Vec<_> = (0..intact.len()).filter(|&at| intact[at] != 0).collect();
        let mut bits: Vec<_> = (72..80).collect();
        bits.extend((0..16).map(|_| random.usize(..320 * 8)));
        bits.extend((0..16).map(|_| {
            nonzero_offsets[random.usize(..nonzero_offsets.len())] * 8 + random.usize(..8)
        }));
        for bit in bits {
            let copy = Site::new();
            let mut flipped = intact.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            copy.create_state_directory("2", &flipped);
            match mb2u::store::open_ledgers(copy.path("state")) {
                Ok(ledgers) => {
                    let mut sender = Sender::new(&key(1), &ledgers).unwrap();
                    assert!(nonce(&protect(&mut sender, &rtp(7, 0))).3 > used_index, "bit {bit}");
                    opened += 1;
                }
                Err(error) => refused += u32::from(error.to_string().contains("damaged")),
            }
        }
    }
    assert!(opened >= 16, "{opened} {refused}");
    assert_eq!(opened + refused, 80, "{opened} {refused}");
}

/// Creates a format 1 store with high-water marks. Each entry of `marks` is a test key's number, with its marks for the
/// ROC and for the SRTCP index.
fn store_high_water_marks(site: &Site, marks: &[(u8, (u32, u32))]) {
    site.create_format_1_state();
    let database = redb::Database::open(site.path("state/state.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    for (n, mark) in marks {
        let digest_input = [&b"mb2u index ledger"[..], &[*n; 16]].concat();
        let digest = ring::digest::digest(&ring::digest::SHA256, &digest_input);
        let table = redb::TableDefinition::<&[u8; 32], (u32, u32)>::new("marks");
        transaction
            .open_table(table)
            .unwrap()
            .insert(<&[u8; 32]>::try_from(digest.as_ref()).unwrap(), mark)
            .unwrap();
    }
    transaction.commit().unwrap();
}

#[test]
fn a_nearly_exhausted_key_is_reported_and_its_replacement_continues_from_its_index() {
    let site = Site::new();
    let high_index = 1_900_000_000;
    store_high_water_marks(&site, &[(1, (5, high_index)), (2, (5, 1 << 31))]);
    site.configure(
        &(named_key("msc", 1)
            + &named_key("spent", 2)
            + &bearer(0, "control_key = 'msc'")
            + &call(0, "")),
    );
    let flags = format!("--map-repeat-ms 60000 --metrics {}", site.at(9469));
    let _sidecar = site.start(&flags);
    let mut bmsc = site.bmsc(0);
    site.wait_for_log("run", "event=\"key_running_out\" key=\"msc\"");
    let metrics = crate::api::scrape(&site, "/metrics");
    assert!(metrics.contains("mb2u_key_spent_ratio 0.88"));
    assert!(site.run_ok("ctl status").contains("has used 88%"));
    assert!(metrics.contains("mb2u_bearer_control_index_ratio{bearer=\"b0\"} 0.88"));
    site.put("/v1/keys/msc", &key_json(3));
    site.run_ok("ctl map c0");
    let (key, _, _, index) = nonce(&bmsc.next().payload);
    assert_eq!((key, index & !(1 << 31)), (3, high_index.into()));
    assert_eq!(site.get("/v1/status")["keys_running_out"]["msc"], json!(null));
    site.put("/v1/bearers/b0", &site.table_as_json(&bearer(0, "control_key = 'spent'")));
    site.run_ok("ctl unmap c0");
    assert_eq!(site.get("/v1/status")["bearers"]["b0"]["refused"]["key_exhausted"], 1);
}

#[test]
fn maps_sent_together_without_rohc_stay_in_srtcp_index_order() {
    let site = Site::new();
    let calls = (0..400)
        .map(|n| call(n, &format!("group = 'sip:{}{n}@x'", "g".repeat(usize::from(n) % 5 * 4))));
    site.configure(
        &(keys([1])
            + &bearer(0, "compression = 'none'\ncontrol_key = 'k1'")
            + &calls.collect::<String>()),
    );
    let sidecar = site.start("--map-repeat-ms 60000");
    let bmsc = site.socket(6000);
    for call in 0..400 {
        site.request("POST", &format!("/v1/calls/c{call}/map"), "");
        receive(&bmsc);
    }
    drop(sidecar);
    let _sidecar = site.start("");
    let mut handset = Receiver::new(&key(1));
    let maps: Vec<_> = (0..400).map(|_| receive(&bmsc).split_off(28)).collect();
    for map in &maps {
        handset.unprotect(map, &mut Vec::new()).unwrap();
    }
    assert!(maps.iter().map(|map| nonce(map).3).is_sorted());
}

#[test]
fn a_key_that_changes_from_an_implied_roc_to_a_carried_roc_does_not_repeat_a_nonce() {
    let ledgers = Ledgers::in_memory();
    let key = Key::new([1; 16], [2; 12]);
    let implied = protect(
        &mut Sender::new(&key.clone().with_roc(Roc::Implied), &ledgers).unwrap(),
        &rtp(7, 0),
    );
    let carried = protect(&mut Sender::new(&key, &ledgers).unwrap(), &rtp(7, 0));
    assert_ne!(implied, carried[..implied.len()]);
}
