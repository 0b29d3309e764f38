//! Checks that neither another call nor an unknown sender can harm a call.

use crate::support::*;
use mb2u::DropReason;

#[test]
fn calls_that_share_a_port_are_distinguished_by_sender_and_unknown_senders_are_dropped() {
    let call_on_shared_port =
        |n, from| call(n, &format!("listen = '127.0.0.1:5000'\nfrom = '{from}'"));
    let mut fixture = PipelineFixture::new(
        &(bearer(0, "")
            + &call_on_shared_port(0, "127.0.0.1:7004")
            + &call_on_shared_port(1, "127.0.0.1")),
    );
    fixture.send_from(local(7006), 5000, &rtp(1, 0)).unwrap();
    fixture.send_from(local(7004), 5000, &rtp(1, 0)).unwrap();
    assert_eq!(
        fixture.send_from("127.0.0.2:7004".parse().unwrap(), 5000, &rtp(1, 0)),
        Err(DropReason::UnknownSender)
    );
    assert_eq!(fixture.take_events(), ["mapped c1 b0", "mapped c0 b0"]);
}

#[test]
fn a_flood_of_speech_uses_only_spare_gbr_and_does_not_displace_floor_control() {
    let mut fixture =
        PipelineFixture::new(&(bearer(0, "gbr_kbps = 100") + &call(0, "") + &call(1, "")));
    for frame in 0..500 {
        for n in 0..100 {
            _ = fixture.send(0, &rtp(9, frame * 100 + n));
        }
        if frame % 25 == 0 {
            fixture.send(0, &floor(TAKEN, frame as u16)).unwrap();
        }
        fixture.talk(1, 1, [frame]);
    }
    let on_air = fixture.take_on_air();
    let bits = 8 * on_air
        .iter()
        .filter(|inner| (2000..10_000).contains(&inner.ms))
        .map(|inner| inner.compressed_len)
        .sum::<usize>();
    assert!((780_000..=805_000).contains(&bits), "{bits}");
    assert_eq!(
        on_air.iter().filter(|inner| inner.kind() == PacketKind::Map && inner.ms < 10_000).count(),
        40
    );
    let status = fixture.status();
    assert_eq!(status.dropped["over_rate"], 50_500 - status.bearers["b0"].media_packets);
    // The flooding call recovers as soon as the flood ends.
    fixture.talk(0, 9, 60_000..60_050);
}

#[test]
fn a_flood_of_new_ssrcs_takes_no_cid_from_other_calls_and_does_not_exhaust_the_key() {
    let mut fixture = PipelineFixture::new(
        &(keys([1])
            + &bearer(0, "max_cid = 3")
            + &(0..3).map(|n| call(n, "media_key = 'k1'")).collect::<String>()),
    );
    for frame in 0..200 {
        for n in 0..50 {
            _ = fixture.send(0, &rtp(1000 + frame * 50 + n, 0));
        }
        for call in 1..3 {
            fixture.talk(call, call.into(), [frame]);
        }
    }
    let on_air = fixture.take_on_air();
    let other_calls_media =
        on_air.iter().filter(|inner| inner.is_media() && be32(&inner.payload, 8) < 3);
    assert_eq!(
        other_calls_media.filter(|inner| inner.rohc.format.profile() == 0x0101).count(),
        400
    );
    assert!(fixture.status().dropped["too_many_talkers"] > 9700);
}

#[test]
fn packets_cross_between_workers_in_order_with_the_map_first() {
    let site = Site::new();
    let areas = "areas = ['default', 'west']\nmedia_key = 'k1'";
    site.configure(
        &(keys([1, 2])
            + &bearer(0, "control_key = 'k2'")
            + &bearer(1, "area = 'west'\ncontrol_key = 'k2'")
            + &call(0, areas)),
    );
    let _sidecar = site.start("--workers 2");
    let mut bmscs = [0, 1].map(|n| site.bmsc(n));
    let talker = site.socket(7004);
    let mut map_nonces = Vec::new();
    for burst in 0..20 {
        let frames = burst * 50..burst * 50 + 50;
        for frame in frames.clone() {
            talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        }
        for bmsc in &mut bmscs {
            if burst == 0 {
                map_nonces.push(nonce(&bmsc.next().payload));
            }
            for frame in frames.clone() {
                assert_eq!(decrypt(1, &bmsc.next_media()), rtp(7, frame));
            }
        }
    }
    // The first packet on each bearer is SRTCP, and the two have different nonces.
    assert!(map_nonces[0].1);
    assert!(map_nonces[1].1);
    assert!(map_nonces[0] != map_nonces[1]);
    let status = site.get("/v1/status");
    assert_eq!(
        ["workers", "packets_in", "packets_forwarded", "handoff_lost"].map(|name| &status[name]),
        [2, 1000, 1000, 0]
    );
}

#[test]
fn kernel_drops_are_counted_and_the_sidecar_recovers() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "");
    let talker = site.socket(7004);
    sidecar.signal(nix::sys::signal::Signal::SIGSTOP);
    for _ in 0..1000 {
        talker.send_to(&[0; 50_000], site.at(5000)).unwrap();
    }
    sidecar.signal(nix::sys::signal::Signal::SIGCONT);
    let dropped = site.get("/v1/status")["kernel_dropped"].as_u64().unwrap();
    assert!(dropped > 0);
    assert_eq!(site.status_after_packets(1000 - dropped)["dropped"]["malformed"], 1000 - dropped);
    let mut bmsc = site.bmsc(0);
    talker.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    assert_eq!(bmsc.next_media(), rtp(7, 0));
}

#[test]
fn clients_that_never_read_block_nothing_and_logs_are_rate_limited() {
    let site = Site::new();
    let sidecar = site.start_simple("", "", "--batch-us 0");
    let mut bmsc = site.bmsc(0);
    let talker = site.socket(7004);
    let _stalled = ["/v1/events", "/v1/bearers/b0/tap"]
        .map(|path| site.send_request("GET", path, "", "").unwrap());
    for frame in 0..4000 {
        let packet = rtp_with(7, frame, 0, &[0; 1000]);
        talker.send_to(&packet, site.at(5000)).unwrap();
        assert_eq!(bmsc.next_media(), packet);
        if frame % 10 == 0 {
            site.request("POST", "/v1/calls/c0/unmap", "");
        }
    }
    assert!(site.get("/v1/status")["tap_missed"].as_u64().unwrap() > 0);
    sidecar.stop();
    let log = site.text("run.log");
    assert!(log.lines().count() < 400, "{log}");
    assert!(log.contains("were not logged"), "{log}");
}
