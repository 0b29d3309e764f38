//! Checks that mb2u does not have bugs that other media relays have shipped. More tests of this kind are in `captures`,
//! in `restart`, and in the unit tests of `tunnel_sender`, which cover a kernel that refuses GSO.

use crate::support::*;
use mb2u::DropReason;
use std::collections::HashSet;

fn encrypting_fixture() -> PipelineFixture {
    PipelineFixture::simple("", "media_key = 'k1'\nfloor_key_in = 'k2'")
}

/// Returns the SRTP index of each packet.
fn indexes(packets: &[Vec<u8>]) -> Vec<u64> {
    packets.iter().map(|packet| nonce(packet).3).collect()
}

#[test]
fn a_listener_who_joins_after_the_sequence_wrap_or_misses_the_start_can_decrypt() {
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 7, 65_533..65_540);
    // Each packet is decrypted by a new receiver that has seen no other packet.
    let decrypted: Vec<_> =
        media(&fixture.take_on_air()).iter().map(|packet| decrypt(1, packet)).collect();
    assert_eq!(decrypted, (65_533..65_540).map(|frame| rtp(7, frame)).collect::<Vec<_>>());
}

#[test]
fn packets_reordered_across_the_wrap_each_have_their_own_roc() {
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 7, [65_534, 65_536, 65_535, 65_537]);
    assert_eq!(indexes(&media(&fixture.take_on_air())), [65_534, 65_536, 65_535, 65_537]);
}

#[test]
fn a_returning_talker_continues_their_srtp_index() {
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 0xa, [65_535, 65_536]);
    fixture.talk(0, 0xb, [0, 1]);
    fixture.wait(60_000);
    fixture.talk(0, 0xa, [65_537]);
    assert_eq!(indexes(&media(&fixture.take_on_air()))[4], 65_537);
}

#[test]
fn a_key_replaced_in_mid_burst_leaves_no_gap() {
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 7, 0..10);
    fixture.reconfigure(
        &(keys([3]).replace("keys.k3", "keys.k1") + &bearer(0, "") + &call(0, "media_key = 'k1'")),
    );
    fixture.talk(0, 7, 10..20);
    let decrypted: Vec<_> = (0..)
        .zip(media(&fixture.take_on_air()))
        .map(|(frame, packet)| decrypt(if frame < 10 { 1 } else { 3 }, &packet))
        .collect();
    assert_eq!(
        (decrypted, fixture.take_events().len()),
        ((0..20).map(|frame| rtp(7, frame)).collect(), 1)
    );
}

#[test]
fn a_sender_who_restarts_their_sequence_numbers_is_forwarded_at_once_with_new_nonces() {
    let mut fixture = encrypting_fixture();
    let mut handset = mb2u::srtp::Receiver::new(&key(1));
    let sent: Vec<_> = (0..40)
        .flat_map(|run| (0..5).map(move |sequence| rtp_with(7, sequence, 0, &[run; 33])))
        .collect();
    for packet in &sent {
        fixture.send(0, packet).unwrap();
    }
    let on_air = media(&fixture.take_on_air());
    let mut decrypted = Vec::new();
    for packet in &on_air {
        handset.unprotect(packet, &mut decrypted).unwrap();
    }
    assert_eq!(
        (decrypted, HashSet::<u64>::from_iter(indexes(&on_air)).len()),
        (sent.concat(), 200)
    );
}

#[test]
fn extensions_csrcs_and_padding_are_preserved() {
    // Builds an RTP packet from its first octet, the CSRCs and extension after its fixed header, and its padding.
    let packet_with = |first_octet: u8, extra_header: &[u8], padding: &[u8], frame| {
        [&[first_octet], &rtp(7, frame)[1..12], extra_header, &rtp(7, frame)[12..], padding]
            .concat()
    };
    let extension = [0xbe, 0xde, 0, 1, 0x10, 0xff, 0, 0];
    let sent = [
        packet_with(0x90, &extension, &[], 0),
        packet_with(0x82, &[9; 8], &[], 1),
        packet_with(0xa0, &[], &[0, 0, 3], 2),
        packet_with(0xb1, &[&[9; 4][..], &extension].concat(), &[1], 3),
    ];
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 7, 65_000..65_010);
    fixture.take_on_air();
    for packet in &sent {
        fixture.send(0, packet).unwrap();
    }
    let on_air = media(&fixture.take_on_air());
    assert_eq!(
        (on_air.iter().map(|packet| decrypt(1, packet)).collect::<Vec<_>>(), &on_air[0][..20]),
        (sent.to_vec(), &sent[0][..20])
    );
}

#[test]
fn short_or_unencrypted_rtcp_fails_authentication_when_srtcp_is_expected() {
    let mut fixture = encrypting_fixture();
    for len in 2..=36 {
        assert_eq!(fixture.send(0, &floor(TAKEN, 1)[..len]), Err(DropReason::Authentication));
    }
    assert_eq!((fixture.take_on_air().len(), fixture.status().dropped["authentication"]), (0, 35));
}

#[test]
fn an_inner_payload_of_odd_length_has_a_correct_checksum() {
    for (extra, addresses, udp_offset) in
        [("udp_checksum = true", 12..20, 20), (INNER_IPV6, 8..40, 40)]
    {
        let mut fixture = PipelineFixture::simple(extra, "");
        fixture.talk(0, 7, 0..20);
        for InnerPacket { ip, .. } in fixture.take_on_air() {
            let pseudo_header =
                [&ip[addresses.clone()], &[0, 17], &ip[udp_offset + 4..udp_offset + 6]].concat();
            assert_eq!(pcap::checksum(&[&pseudo_header, &ip[udp_offset..]].concat()), 0);
        }
    }
}

#[test]
fn an_oversize_packet_is_dropped_reported_once_and_leaves_the_rohc_context_intact() {
    let mut fixture = encrypting_fixture();
    fixture.talk(0, 7, 0..10);
    assert_eq!(
        [10, 11].map(|sequence| fixture.send(0, &rtp_with(7, sequence, 0, &[0; 1440]))),
        [Err(DropReason::Oversize); 2]
    );
    fixture.talk(0, 7, 12..15);
    let events: Vec<_> = std::iter::from_fn(|| fixture.pipeline.poll_event())
        .filter_map(|event| event.size_and_mtu)
        .collect();
    assert_eq!((media(&fixture.take_on_air()).len(), events), (13, vec![(1537, 1500)]));
}

#[test]
fn the_largest_datagram_sent_is_within_ten_octets_of_the_mtu_and_does_not_exceed_it() {
    for extra in ["", "max_cid = 0", INNER_IPV6] {
        let mut fixture = PipelineFixture::simple(&format!("mtu = 400\njoin_ms = 0\n{extra}"), "");
        for (sequence, len) in (0..).zip(200..400) {
            let mut packet = rtp_with(7, sequence, u32::from(sequence) * 1_000_000, &vec![0; len]);
            packet[0] |= [0, 15][len % 2];
            _ = fixture.send(0, &packet);
        }
        assert!((390..=400).contains(
            &(28 + fixture.take_on_air().iter().map(|inner| inner.compressed_len).max().unwrap())
        ));
    }
}

#[test]
fn a_closed_bmsc_port_affects_no_other_bearer_and_delivery_resumes_as_soon_as_the_port_opens() {
    let site = Site::new();
    site.configure(
        &(bearer(0, "join_ms = 0")
            + &bearer(1, "area = 'west'")
            + &call(0, "areas = ['default', 'west']")),
    );
    let _sidecar = site.start("--workers 1");
    let mut west_bmsc = site.bmsc(1);
    let talker = site.socket(7004);
    let mut frame = 0;
    let mut talk = || {
        frame += 1;
        talker.send_to(&rtp(7, frame), site.at(5000)).unwrap();
        assert_eq!(west_bmsc.next_media(), rtp(7, frame));
        rtp(7, frame)
    };
    for _ in 0..10 {
        talk();
    }
    site.wait_for_log("run", "port_closed");
    assert_eq!(site.get("/v1/status")["bearers"]["b0"]["reachable"], false);
    let mut recovered_bmsc = site.bmsc(0);
    assert_eq!(talk(), recovered_bmsc.next_media());
    eventually("the BM-SC is back", || {
        talk() == recovered_bmsc.next_media() && site.text("run.log").contains("bmsc_reachable")
    });
}

#[test]
fn a_second_instance_refuses_to_start_and_names_the_directory_port_or_socket_in_use() {
    let site = Site::new();
    let _first = site.start_simple("", "", "");
    for (arguments, named) in [
        ("--config mb2u.toml", site.path("state").display().to_string()),
        ("--config mb2u.toml --state-dir other", site.at(5000).to_string()),
        ("--state-dir other --control-socket state/api", "state/api".into()),
    ] {
        let second = site.run(&format!("run {arguments}"));
        assert_eq!(second.code, 1, "{}", second.err);
        assert!(second.err.contains(&named), "{}", second.err);
    }
    assert_eq!(site.get("/v1/status")["calls"], 1);
}

#[test]
fn a_looped_replay_continues_its_sequence_numbers_and_timestamps() {
    let site = Site::new();
    let first_frame = 65_530;
    let records: Vec<_> = (0..5)
        .map(|n| {
            (
                u64::from(n) * 20_000,
                pcap::udp_packet(local(7004), local(5004), &rtp(7, first_frame + n)),
            )
        })
        .collect();
    site.write("in.pcap", pcap::write(&records));
    let groups = [5000, 5002].map(|port| site.socket(port));
    assert!(
        site.run_ok(&format!(
            "replay in.pcap --to {} --loop 3 --groups 2 --speed 10",
            site.at(5000)
        ))
        .starts_with("30 packets")
    );
    for frame in first_frame..first_frame + 15 {
        let [first_group, second_group] = groups.each_ref().map(receive);
        assert!(first_group[..12] == rtp(7, frame)[..12]);
        assert!(second_group[..8] == first_group[..8]);
        assert!(be32(&second_group, 8) != 7);
    }
}
