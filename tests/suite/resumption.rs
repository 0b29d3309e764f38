//! Checks that conversations resume on the same subchannels after the sidecar is killed or its host crashes.

use crate::support::PacketKind::{Map, Unmap};
use crate::support::*;
use serde_json::{Value, json};

const NO_MAP_REPEATS: &str = "--map-repeat-ms 60000";

/// Returns the status of each conversation without its CIDs, which may differ after a restart.
fn conversations(site: &Site) -> Vec<Value> {
    let mut all = site.get("/v1/status")["conversations"].as_array().unwrap().clone();
    for conversation in &mut all {
        conversation["cids"] = Value::Null;
    }
    all
}

fn send_command(site: &Site, call: u16, command: &str) {
    assert_eq!(site.request("POST", &format!("/v1/calls/c{call}/{command}"), "").0, 204);
}

/// Summarizes a Map or an Unmap as its kind, its group's number and a port. The port of a Map is the media port that
/// the Map announces. The port of an Unmap is the floor port to which the Unmap is sent.
fn summarize(inner: &InnerPacket) -> (PacketKind, u16, u16) {
    let group = std::str::from_utf8(field(&inner.payload, GROUP_ID_FIELD).unwrap()).unwrap();
    let port = if inner.kind() == Map { inner.subchannel().2 } else { inner.to.port() };
    (inner.kind(), group[5..group.len() - 2].parse().unwrap(), port)
}

fn next_summaries<const N: usize>(bmsc: &mut Bmsc) -> [(PacketKind, u16, u16); N] {
    [(); N].map(|()| summarize(&bmsc.next()))
}

#[test]
fn after_a_kill_every_conversation_keeps_its_subchannel_and_a_new_one_gets_another() {
    for extra in ["", INNER_IPV6, "multiplex = 'all'\nsystem = 'mbs'"] {
        let site = Site::new();
        let bearers = bearer(0, extra) + &bearer(1, extra) + &bearer(2, "area = 'west'");
        let calls: String = (0..11).map(|n| call(n, "areas = ['default', 'west']")).collect();
        site.configure(&(bearers + &calls));
        let flags = format!("--workers 2 {NO_MAP_REPEATS}");
        let sidecar = site.start(&flags);
        let mut bmscs = [0, 1, 2].map(|n| site.bmsc(n));
        for call in [7, 2, 9, 0, 4, 1, 8, 3, 6, 5] {
            send_command(&site, call, "map");
        }
        let maps = |bmscs: &mut [Bmsc; 3]| -> Vec<Vec<u8>> {
            let counts = bmscs.iter_mut().zip([5, 5, 10]);
            counts.flat_map(|(bmsc, n)| (0..n).map(|_| bmsc.next().payload)).collect()
        };
        let before = conversations(&site);
        let first_maps = maps(&mut bmscs);
        drop(sidecar);
        // Restart twice, to check that the first restarted process stores the state that it recovered.
        drop(site.start(&flags));
        assert_eq!(maps(&mut bmscs), first_maps);
        let _sidecar = site.start(&flags);
        assert_eq!((maps(&mut bmscs), conversations(&site)), (first_maps, before.clone()));
        send_command(&site, 10, "map");
        for new in conversations(&site).iter().filter(|conversation| conversation["call"] == "c10")
        {
            assert!(before.iter().all(|old| old["floor_ssrc"] != new["floor_ssrc"]));
        }
    }
}

#[test]
fn a_resumed_conversation_ends_by_silence_and_stays_ended() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    send_command(&site, 0, "map");
    drop(sidecar);
    let sidecar = site.start(&format!("{NO_MAP_REPEATS} --silence-ms 100 --unmap-repeats 1"));
    assert_eq!(
        next_summaries(&mut bmsc),
        [(Map, 0, 40002), (Map, 0, 40002), (Unmap, 0, 40003), (Unmap, 0, 40003)]
    );
    drop(sidecar);
    // The sidecar cannot know whether the last Unmap was sent before the kill, so it sends another.
    let sidecar = site.start(NO_MAP_REPEATS);
    assert_eq!((next_summaries(&mut bmsc), conversations(&site)), ([(Unmap, 0, 40003)], vec![]));
    sidecar.stop();
    let _sidecar = site.start(NO_MAP_REPEATS);
    send_command(&site, 0, "map");
    assert_eq!(next_summaries(&mut bmsc), [(Map, 0, 40004)]);
}

#[test]
fn forced_unicast_survives_a_kill_and_a_stop_and_the_waiting_queue_survives_a_kill() {
    let site = Site::new();
    let calls: String = (0..4).map(|n| call(n, "")).collect();
    site.configure(&(bearer(0, "subchannel_ports = '40002-40003'") + &calls));
    let sidecar = site.start("");
    let _bmsc = site.bmsc(0);
    for (call, command) in [(0, "unicast?hold=true"), (3, "map"), (2, "map"), (1, "map")] {
        send_command(&site, call, command);
    }
    drop(sidecar);
    let states = || {
        json!(
            conversations(&site)
                .iter()
                .map(|conversation| &conversation["state"])
                .collect::<Vec<_>>()
        )
    };
    let sidecar = site.start("");
    site.socket(7004).send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(site.status_after_packets(1)["dropped"]["no_subchannel"], 1);
    assert_eq!(states(), json!(["held", "waiting", "waiting", "active"]));
    send_command(&site, 3, "unmap");
    assert_eq!(states(), json!(["held", "waiting", "active"]));
    sidecar.stop();
    let _sidecar = site.start("");
    assert_eq!(states(), json!(["held"]));
}

#[test]
fn a_conversation_that_cannot_be_resumed_is_unmapped_on_its_old_subchannel() {
    let site = Site::new();
    site.configure(&(bearer(0, "") + &call(0, "") + &call(1, "")));
    let sidecar = site.start(NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    for call in 0..2 {
        send_command(&site, call, "map");
    }
    assert_eq!(next_summaries(&mut bmsc), [(Map, 0, 40002), (Map, 1, 40004)]);
    drop(sidecar);
    site.configure(&(bearer(0, "subchannel_ports = '41000-41999'") + &call(1, "")));
    let _sidecar = site.start(NO_MAP_REPEATS);
    let mut sent = next_summaries::<3>(&mut bmsc);
    sent[..2].sort_by_key(|summary| summary.1);
    assert_eq!(sent, [(Unmap, 0, 40003), (Unmap, 1, 40005), (Map, 1, 41004)]);
}

#[test]
fn a_bearer_that_becomes_available_late_still_restores_its_subchannels() {
    let site = Site::new();
    site.configure(&(call(0, "") + &call(1, "")));
    let sidecar = site.start(NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    site.put("/v1/bearers/b0", &site.table_as_json(&bearer(0, "outer_source = '127.0.0.1:6900'")));
    for (n, command) in [(0, "map"), (1, "map"), (0, "unmap")] {
        send_command(&site, n, command);
    }
    next_summaries::<3>(&mut bmsc);
    drop(sidecar);
    let occupied_port = site.socket(6900);
    let _sidecar = site.start(NO_MAP_REPEATS);
    assert_eq!(conversations(&site)[0]["state"], "waiting");
    drop(occupied_port);
    assert_eq!(next_summaries(&mut bmsc), [(Unmap, 0, 40003), (Map, 1, 40004)]);
}

#[test]
fn after_a_host_crash_every_group_is_unmapped_from_the_only_subchannel_before_its_reuse() {
    let site = Site::new();
    let calls: String = (0..3).map(|n| call(n, "")).collect();
    site.configure(&(bearer(0, "subchannel_ports = '40002-40003'") + &calls));
    let (_sidecar, mut bmsc) = crash_before_a_map_is_stored(&site);
    send_command(&site, 1, "map");
    let [first @ .., last] = next_summaries::<4>(&mut bmsc);
    assert_eq!((first, last), ([0, 1, 2].map(|group| (Unmap, group, 40003)), (Map, 1, 40002)));
}

#[test]
fn after_a_host_crash_an_emergency_is_mapped_without_waiting_for_unmaps_of_a_thousand_groups() {
    let site = Site::new();
    let idle_call =
        |n| call(n, &format!("listen = '127.0.0.1:5002'\nfrom = '192.0.2.1:{}'", 1000 + n));
    let calls: String = (0..2).map(|n| call(n, "")).chain((2..1000).map(idle_call)).collect();
    site.configure(&(bearer(0, "gbr_kbps = 256") + &calls));
    let (sidecar, mut bmsc) = crash_before_a_map_is_stored(&site);
    let emergency = with_floor_indicator(floor(TAKEN, 1), EMERGENCY);
    site.socket(7004).send_to(&emergency, site.at(5001)).unwrap();
    let [(Map, 1, port)] = next_summaries(&mut bmsc) else {
        panic!("the first packet on the bearer is not the Map of group 1")
    };
    assert!(port != 40002);
    assert_eq!(bmsc.next().kind(), PacketKind::Floor(TAKEN));
    sidecar.stop();
    assert_eq!(next_summaries(&mut bmsc), [(Unmap, 1, port + 1)]);

    // Handsets may still listen to port 40002, so it is quarantined (not assigned). The quarantine survives a clean
    // stop.
    let _sidecar = site.start(NO_MAP_REPEATS);
    for _ in 0..200 {
        send_command(&site, 1, "map");
        let mut sent = std::iter::repeat_with(|| summarize(&bmsc.next()));
        assert_ne!(sent.find(|summary| summary.0 == Map).unwrap().2, 40002);
        send_command(&site, 1, "unmap");
    }
}

/// Simulates a host crash that leaves group 0's handsets on port 40002 with no record of this in the store, and
/// restarts the sidecar.
fn crash_before_a_map_is_stored(site: &Site) -> (Process, Bmsc) {
    let sidecar = site.start(NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    wait_until_stored(site);
    let on_disk = site.read("state/state.redb");
    send_command(site, 0, "map");
    assert_eq!(next_summaries(&mut bmsc), [(Map, 0, 40002)]);
    drop(sidecar);
    site.write("state/state.redb", on_disk);
    site.simulate_reboot();
    (site.start(NO_MAP_REPEATS), bmsc)
}

/// Waits until the write-ahead logs hold only their 8-octet headers, which means that every change is in the store.
fn wait_until_stored(site: &Site) {
    eventually("the write-ahead logs are flushed to disk", || {
        site.shared_memory_files()
            .iter()
            .all(|log| log.metadata().is_ok_and(|metadata| metadata.len() == 8))
    });
}

#[test]
fn after_a_host_crash_the_conversations_on_disk_are_resumed() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    send_command(&site, 0, "map");
    wait_until_stored(&site);
    drop(sidecar);
    site.simulate_reboot();
    let _sidecar = site.start(NO_MAP_REPEATS);
    assert_eq!(next_summaries(&mut bmsc), [(Map, 0, 40002); 2]);
}

#[test]
fn an_unmap_is_repeated_before_its_subchannel_is_reused() {
    let site = Site::new();
    site.configure(&(bearer(0, "subchannel_ports = '40002-40003'") + &call(0, "") + &call(1, "")));
    let _sidecar = site.start(NO_MAP_REPEATS);
    let mut bmsc = site.bmsc(0);
    for (n, what) in [(0, "map"), (0, "unmap"), (1, "map")] {
        send_command(&site, n, what);
    }
    assert_eq!(
        next_summaries(&mut bmsc),
        [(Map, 0, 40002), (Unmap, 0, 40003), (Unmap, 0, 40003), (Map, 1, 40002)]
    );
}

#[test]
fn a_subchannel_stays_quarantined_across_a_run_in_which_its_bearer_is_not_configured() {
    let site = Site::new();
    let calls = call(0, "") + &call(1, "");
    site.configure(&(bearer(0, "gbr_kbps = 256") + &calls));
    let (sidecar, mut bmsc) = crash_before_a_map_is_stored(&site);
    sidecar.stop();
    site.configure(&calls);
    site.start(NO_MAP_REPEATS).stop();
    let _sidecar = site.start(NO_MAP_REPEATS);
    site.put("/v1/bearers/b0", &site.table_as_json(&bearer(0, "gbr_kbps = 256")));
    send_command(&site, 1, "map");
    let [(Map, 1, port)] = next_summaries(&mut bmsc) else {
        panic!("the first packet on the bearer is not the Map of group 1")
    };
    assert_ne!(port, 40002);
}
