//! Tests late entry: what a handset receives if it tunes in during a conversation, and the bandwidth that this costs.
//! `scripts/check-outside` tests every possible tune-in point with an independent decoder.

use crate::support::PacketKind::{Floor, Map, Media};
use crate::support::*;
use mb2u::Order;
use mb2u::rohc::Format;

/// Creates a fixture with `count` calls, whose group IDs are 21 octets long.
fn fixture_with_groups(count: u16, bearer_extra: &str) -> PipelineFixture {
    let call = |n| call(n, &format!("group = 'sip:g{n:02}@example1.org.'"));
    PipelineFixture::new(
        &(keys([1]) + &bearer(0, bearer_extra) + &(0..count).map(call).collect::<String>()),
    )
}

/// Sends speech on all of the calls, each at its own offset within the 20 ms frame period.
fn all_talk(fixture: &mut PipelineFixture, calls: std::ops::Range<u16>, seconds: u64) {
    for _ in 0..1000 * seconds {
        for call in calls
            .clone()
            .filter(|call| u64::from(call * 7 % 20) == fixture.ms % 20)
            .collect::<Vec<_>>()
        {
            fixture.send(call, &rtp(call.into(), fixture.ms as u32 / 20)).unwrap();
        }
        fixture.wait(1);
    }
}

/// Returns the times, in milliseconds, at which a Map for group number `group` was sent.
fn map_times(on_air: &[InnerPacket], group: u16) -> Vec<u64> {
    let id = format!("sip:g{group:02}@example1.org.");
    let is_for_group = |map: &[u8]| field(map, GROUP_ID_FIELD) == Some(id.as_bytes());
    let maps = on_air.iter().filter(|inner| inner.kind() == Map);
    maps.filter(|inner| messages(&inner.payload).any(is_for_group)).map(|inner| inner.ms).collect()
}

fn gaps(times: &[u64]) -> Vec<u64> {
    times.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[test]
fn every_map_can_be_decompressed_without_a_rohc_context() {
    let mut fixture = fixture_with_groups(2, "");
    all_talk(&mut fixture, 0..1, 1);
    fixture.wait(280);
    all_talk(&mut fixture, 0..2, 3);
    let on_air = fixture.take_on_air();
    let mut maps = on_air.iter().filter(|inner| inner.kind() == Map);
    assert!(maps.all(|map| map.rohc.format == Format::UncompressedIr));
    assert_eq!(gaps(&map_times(&on_air, 1)), [500; 5]);
}

#[test]
fn maps_repeat_faster_only_while_someone_talks() {
    for bundle_maps in [false, true] {
        let mut fixture =
            fixture_with_groups(2, &format!("late_entry_ms = 150\nbundle_maps = {bundle_maps}"));
        fixture.command(1, Order::Map);
        all_talk(&mut fixture, 0..1, 1);
        fixture.wait(1200);
        all_talk(&mut fixture, 0..1, 1);
        let on_air = fixture.take_on_air();
        let talking_gaps_ms = gaps(&map_times(&on_air, 0));
        let silent_gaps_ms = gaps(&map_times(&on_air, 1));
        assert_eq!((&talking_gaps_ms[..6], &silent_gaps_ms[..]), (&[160; 6][..], &[500; 6][..]));
        assert_eq!(talking_gaps_ms[6], 500, "{talking_gaps_ms:?}");
        assert!(talking_gaps_ms.ends_with(&[160; 6]), "{talking_gaps_ms:?}");
    }
}

#[test]
fn ten_groups_stay_within_the_expected_overhead() {
    for (settings, max_octets_per_second) in [
        ("late_entry_ms = 350", 510),
        ("late_entry_ms = 350\nbundle_maps = true", 430),
        ("late_entry_ms = 150\nbundle_maps = true", 820),
    ] {
        let mut fixture = fixture_with_groups(10, settings);
        all_talk(&mut fixture, 0..10, 30);
        let overhead =
            |inner: &InnerPacket| inner.compressed_len - if inner.is_media() { 33 } else { 0 };
        let octets_per_second = fixture.take_on_air().iter().map(overhead).sum::<usize>() / 10 / 30;
        println!("{settings:?}: {octets_per_second} octets per second per group");
        assert!(octets_per_second <= max_octets_per_second, "{settings}: {octets_per_second}");
    }
}

#[test]
fn a_bundle_of_maps_fills_the_mtu_and_has_one_srtcp_trailer() {
    let mut fixture = fixture_with_groups(40, "bundle_maps = true\nmtu = 600\ncontrol_key = 'k1'");
    for call in 0..40 {
        fixture.command(call, Order::Map);
        fixture.wait(7);
    }
    fixture.wait(1000);
    fixture.take_on_air();
    fixture.wait(500);
    let on_air = fixture.take_on_air();
    let counts = on_air.iter().map(|bundle| messages(&decrypt(1, &bundle.payload)).count());
    // After two IP and UDP headers, the ROHC header and the SRTCP trailer, 600 octets hold eight Maps of 64 octets.
    assert_eq!(counts.collect::<Vec<_>>(), [8; 5]);
    assert!(
        on_air.iter().all(|bundle| bundle.compressed_len + 28 <= 600 && bundle.ms == on_air[0].ms)
    );
}

#[test]
fn new_conversations_do_not_change_the_map_interval_of_existing_bundles() {
    let mut fixture = fixture_with_groups(21, "late_entry_ms = 200\nbundle_maps = true");
    for frame in 0..400 {
        for call in (0..=frame / 19).take(21) {
            fixture.send(call as u16, &rtp(call, frame)).unwrap();
        }
        fixture.wait(20);
    }
    assert_eq!(gaps(&map_times(&fixture.take_on_air(), 0)), [200; 39]);
}

#[test]
fn a_new_late_entry_time_applies_from_the_next_packet() {
    let mut fixture = PipelineFixture::simple("", "");
    fixture.talk(0, 1, 0..10);
    fixture.take_on_air();
    fixture.reconfigure(&(bearer(0, "late_entry_ms = 150") + &call(0, "")));
    fixture.talk(0, 1, 10..11);
    let on_air = fixture.take_on_air();
    assert_eq!((kinds(&on_air), on_air[1].rohc.format), (vec![Map, Media], Format::Ir));
}

/// Sends one second of speech from `talkers`, and returns the SSRCs in the Floor Taken messages that follow the last
/// Map.
fn repeated_talkers(fixture: &mut PipelineFixture, talkers: &[u32]) -> Vec<u32> {
    for _ in 0..50 {
        for &ssrc in talkers {
            fixture.send(0, &rtp(ssrc, fixture.ms as u32 / 20)).unwrap();
        }
        fixture.wait(20);
    }
    let on_air = fixture.take_on_air();
    let after_map = on_air.rsplit(|inner| inner.kind() == Map).next().unwrap();
    let floor_taken_messages = after_map.iter().filter(|inner| inner.kind() == Floor(TAKEN));
    floor_taken_messages.map(|taken| be32(field(&taken.payload, SSRC_FIELD).unwrap(), 0)).collect()
}

#[test]
fn each_current_talkers_floor_taken_is_repeated() {
    // Some servers do not set the multi-talker flag. The sidecar then uses speech to tell who is still talking.
    for flags in [MULTI_TALKER, 0] {
        let mut fixture = PipelineFixture::simple("multiplex = 'all'", "");
        // Sends a floor control message about `talker`, and then speech from `talkers`. Returns the talkers whose Floor
        // Taken is repeated.
        let mut send = |subtype, number, talker, talkers: &[u32]| {
            fixture
                .send(0, &with_floor_indicator(floor_with_talker(subtype, number, talker), flags))
                .unwrap();
            repeated_talkers(&mut fixture, talkers)
        };
        assert_eq!(send(TAKEN, 1, 7, &[7]), [7]);
        assert_eq!(send(TAKEN, 2, 8, &[7, 8]), [7, 8]);
        assert_eq!(send(RELEASE_MULTI_TALKER, 3, 7, &[8]), [8]);
        assert_eq!(send(TAKEN, 4, 8, &[8]), [8]);
        assert_eq!(send(TAKEN, 5, 9, &[9]), if flags == 0 { vec![9] } else { vec![8, 9] });
        assert_eq!(send(IDLE, 6, 9, &[]), [0; 0]);
    }
}

#[test]
fn a_floor_taken_that_lists_all_talkers_replaces_their_separate_repeats() {
    for spare in [&[0][..], &[0, 0]] {
        let mut fixture = PipelineFixture::simple("multiplex = 'all'", "");
        // Field 16 lists the talkers: a count, one or two spare octets, and the SSRCs.
        let ssrcs = [&[2], spare, &7_u32.to_be_bytes(), &8_u32.to_be_bytes()].concat();
        fixture.send(0, &floor_with_talker(TAKEN, 1, 7)).unwrap();
        fixture.send(0, &with_field(floor_with_talker(TAKEN, 2, 8), 16, &ssrcs)).unwrap();
        assert_eq!(repeated_talkers(&mut fixture, &[7, 8]), [8]);
        fixture.send(0, &floor_with_talker(RELEASE_MULTI_TALKER, 3, 8)).unwrap();
        assert_eq!(repeated_talkers(&mut fixture, &[7]), [8]);
        fixture.send(0, &floor_with_talker(RELEASE_MULTI_TALKER, 4, 7)).unwrap();
        assert_eq!(repeated_talkers(&mut fixture, &[]), [0; 0]);
    }
}

#[test]
fn after_a_kill_the_current_talkers_floor_taken_is_still_repeated() {
    let site = Site::new();
    let flags = "--map-repeat-ms 60000";
    let sidecar = site.start_simple("multiplex = 'all'", "", flags);
    let mut bmsc = site.bmsc(0);
    let server = site.socket(7004);
    server.send_to(&floor_with_talker(TAKEN, 1, 7), site.at(5000)).unwrap();
    let taken = [bmsc.next(), bmsc.next()][1].payload.clone();
    drop(sidecar);
    let _sidecar = site.start(flags);
    server.send_to(&rtp(7, 0), site.at(5000)).unwrap();
    let on_air = [(); 4].map(|()| bmsc.next());
    assert_eq!((kinds(&on_air), &on_air[2].payload), (vec![Map, Map, Floor(TAKEN), Media], &taken));
}

#[test]
fn the_check_and_listen_commands_state_how_long_a_late_handset_waits_for_speech() {
    let site = Site::new();
    let datagram = |frame| pcap::udp_packet(local(7004), local(5000), &rtp(1, frame));
    let records: Vec<_> = (0..100).map(|n| (u64::from(n) * 20_000, datagram(n))).collect();
    site.write("in.pcap", pcap::write(&records));
    site.write("mb2u.toml", bearer(0, "") + &call(0, ""));
    for (flags, promised_ms, waited_ms) in [("", 500, 490), ("--late-entry-ms 350", 350, 210)] {
        let promise = format!("can play every packet that is sent {promised_ms} ms or more after");
        assert!(site.run_ok(&format!("check --config mb2u.toml {flags}")).contains(&promise));
        site.run_ok(&format!("convert in.pcap out.pcap --config mb2u.toml {flags}"));
        let listen_output =
            site.run_ok("listen --capture out.pcap --late-ms 510 --report heard.json");
        assert!(
            listen_output.contains(&format!("Wait for speech of sip:g0@x: {waited_ms} ms")),
            "{listen_output}"
        );
        assert_eq!(site.json("heard.json")["wait_for_speech_ms"]["sip:g0@x"], waited_ms);
    }
}

#[test]
fn random_lists_of_talkers_keep_the_repeats_bounded() {
    let member = "members.m = { media = '127.0.0.1:8000', user = 'a' }";
    let mut fixture = PipelineFixture::simple("multiplex = 'all'", member);
    let random = &mut fastrand::Rng::with_seed(8);
    for number in 0..5000 {
        let subtype = [TAKEN, TAKEN, RELEASE_MULTI_TALKER][random.usize(..3)];
        let mut message = with_floor_indicator(
            floor_with_talker(subtype, number, random.u32(..40)),
            MULTI_TALKER,
        );
        for _ in 0..random.u8(..3) {
            let value: Vec<_> = (0..random.u8(..)).map(|_| random.u8(..4)).collect();
            message = with_field(message, [6, 15, 16][random.usize(..3)], &value);
        }
        fixture.send(0, &message).unwrap();
        fixture.talk(0, random.u32(..4), [number.into()]);
        // Expect the floor message and the RTP packet, plus at most two Maps, each followed by up to sixteen messages.
        assert!((2..=36).contains(&fixture.take_on_air().len()));
    }
}
