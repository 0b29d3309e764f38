//! Tests floor control messages: duplicates, acknowledgements, repeats, ports and keys.

use crate::support::PacketKind::{Floor, Map};
use crate::support::*;
use mb2u::DropReason;
use mb2u::srtp::{Ledgers, Sender};
use std::time::Duration;

#[test]
fn each_message_is_broadcast_once_with_the_floor_ssrc_across_the_sequence_wrap() {
    let mut fixture = PipelineFixture::simple("", "");
    let messages = [(TAKEN, 65534), (RELEASE_MULTI_TALKER, 65535), (IDLE, 0), (TAKEN, 1)];
    for (subtype, number) in messages {
        assert_eq!(
            [0; 3].map(|_| fixture.send(0, &floor(subtype | ACK_WANTED, number)).is_ok()),
            [true, false, false]
        );
    }
    let on_air = fixture.take_on_air();
    let (floor_port, floor_ssrc, _) = on_air[0].subchannel();
    assert_eq!(on_air.len(), 5);
    for (inner, (subtype, number)) in on_air[1..].iter().zip(messages) {
        let expected =
            [&floor(subtype, number)[..4], &floor_ssrc.to_be_bytes(), &floor(subtype, number)[8..]]
                .concat();
        assert_eq!(
            (inner.to.port(), &inner.payload, inner.rohc.cid),
            (floor_port, &expected, on_air[0].rohc.cid)
        );
    }
}

#[test]
fn every_message_that_requests_an_ack_gets_one_even_if_it_is_a_duplicate() {
    let mut fixture = PipelineFixture::simple("", "");
    for message in [
        floor(TAKEN | ACK_WANTED, 1),
        floor(TAKEN | ACK_WANTED, 1),
        floor(IDLE | ACK_WANTED, 2),
        floor(TAKEN, 3),
    ] {
        _ = fixture.send(0, &message);
    }
    // Compare each Floor Ack without its SSRC. Its last field holds the subtype of the acknowledged message.
    let acks: Vec<_> = fixture
        .take_unicast()
        .into_iter()
        .map(|(port, ack)| (port, hex::encode([&ack[..4], &ack[8..]].concat())))
        .collect();
    assert_eq!(
        acks,
        [2, 2, 5].map(|subtype| (7004, format!("8acc00044d4350540a0200010c020{subtype}00")))
    );
}

#[test]
fn a_new_call_or_conversation_resets_the_expected_sequence_number() {
    let mut fixture = PipelineFixture::simple("", "");
    fixture.send(0, &floor(TAKEN, 500)).unwrap();
    fixture.reconfigure(&(bearer(0, "") + &call(0, "payload_kbps = 13")));
    assert_eq!(fixture.send(0, &floor(TAKEN, 400)), Err(DropReason::Duplicate));
    fixture.reconfigure(&(bearer(0, "") + &call(0, "group = 'sip:other@x'")));
    fixture.send(0, &floor(TAKEN, 400)).unwrap();
    fixture.wait(31_000);
    fixture.send(0, &floor(TAKEN, 300)).unwrap();
    fixture.command(0, mb2u::Order::Unmap);
    fixture.send(0, &floor(TAKEN, 200)).unwrap();
}

#[test]
fn repeats_of_a_floor_message_are_100_ms_apart_and_stop_at_the_next_message() {
    let mut fixture = PipelineFixture::new(
        &("timers.floor_repeats = 2\n".to_string() + &bearer(0, "") + &call(0, "")),
    );
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.wait(150);
    fixture.send(0, &floor(IDLE, 2)).unwrap();
    fixture.wait(340);
    let sent: Vec<_> = fixture.take_on_air().iter().map(|inner| (inner.ms, inner.kind())).collect();
    assert_eq!(
        sent,
        [
            (0, Map),
            (0, Floor(TAKEN)),
            (100, Floor(TAKEN)),
            (150, Floor(IDLE)),
            (250, Floor(IDLE)),
            (350, Floor(IDLE))
        ]
    );
}

#[test]
fn a_datagram_with_several_messages_is_split_and_counted_once() {
    let mut fixture = PipelineFixture::simple("", "");
    fixture.send(0, &[floor(GRANTED, 0), floor(TAKEN, 1), floor(IDLE, 2)].concat()).unwrap();
    assert_eq!(
        (kinds(&fixture.take_on_air()), fixture.status().packets_in),
        (vec![Map, Floor(TAKEN), Floor(IDLE)], 1)
    );
}

#[test]
fn with_rtcp_mux_floor_control_uses_the_media_port_and_the_uncompressed_profile() {
    let mut fixture = PipelineFixture::simple("rtcp_mux = true\nfloor_ssrc_field = false", "");
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.send(0, &rtp(1, 0)).unwrap();
    let on_air = fixture.take_on_air();
    assert_eq!(
        hex::encode(field(&on_air[0].payload, SUBCHANNEL_FIELD).unwrap()),
        "100000009c42ef0a0002"
    );
    assert_eq!(
        [1, 2].map(|at| (on_air[at].to.port(), on_air[at].rohc.format.profile())),
        [(40002, 0x0000), (40002, 0x0101)]
    );
}

#[test]
fn multiplexed_groups_differ_by_floor_ssrc_and_floor_taken_is_repeated_on_a_shared_media_port() {
    for (multiplex, second_media_port, repeated) in
        [("floor", 40004, vec![Map, Map]), ("all", 40002, vec![Map, Floor(TAKEN), Map])]
    {
        let mut fixture = PipelineFixture::new(
            &(bearer(0, &format!("multiplex = '{multiplex}'")) + &call(0, "") + &call(1, "")),
        );
        for call in 0..2 {
            fixture.send(call, &floor(TAKEN, 1)).unwrap();
        }
        fixture.send(1, &floor(IDLE, 2)).unwrap();
        let on_air = fixture.take_on_air();
        // Each tuple holds the floor port, the floor SSRC and the media port.
        let first = on_air[0].subchannel();
        let second = on_air[2].subchannel();
        assert_eq!(
            (first.0, second.0, first.2, second.2),
            (40003, 40003, 40002, second_media_port)
        );
        assert!(first.1 != second.1);
        assert!((be32(&on_air[1].payload, 4), be32(&on_air[3].payload, 4)) == (first.1, second.1));
        fixture.wait(500);
        assert_eq!(kinds(&fixture.take_on_air()), repeated);
    }
}

#[test]
fn floor_control_is_reencrypted_and_forged_messages_have_no_effect() {
    let mut fixture =
        PipelineFixture::simple("control_key = 'k3'", "floor_key_in = 'k1'\nfloor_key_out = 'k2'");
    let mut server = Sender::new(&key(1), &Ledgers::in_memory()).unwrap();
    let mut taken = Vec::new();
    server.protect(Duration::ZERO, &floor(TAKEN | ACK_WANTED, 7), &mut taken).unwrap();
    let forged = [&taken[..20], &[!taken[20]], &taken[21..]].concat();
    assert_eq!(fixture.send(0, &forged), Err(DropReason::Authentication));
    assert_eq!(
        (
            fixture.take_on_air().len(),
            fixture.take_unicast().len(),
            fixture.status().conversations.len()
        ),
        (0, 0, 0)
    );
    fixture.send(0, &taken).unwrap();
    fixture.command(0, mb2u::Order::Unicast);
    assert_eq!(
        fixture.send(0, &taken),
        Err(DropReason::Duplicate),
        "a replay starts no conversation"
    );
    // Expect a Map, the Floor Taken, two Application Paging messages and an Unmap.
    let decrypted: Vec<_> = fixture
        .take_on_air()
        .iter()
        .zip([3, 2, 3, 3, 3])
        .map(|(inner, key_number)| decrypt(key_number, &inner.payload))
        .collect();
    assert_eq!(
        decrypted.iter().map(|clear| (&clear[8..12], clear[0] & 0x1f)).collect::<Vec<_>>(),
        [(&b"MCMC"[..], 0), (b"MCPT", 2), (b"MCMC", 2), (b"MCMC", 2), (b"MCMC", 1)]
    );
    let ack = decrypt(1, &fixture.take_unicast()[0].1);
    assert_eq!(ack[0], FLOOR_ACK_FIRST_OCTET);
    assert!(be32(&ack, 4) != SERVER_SSRC);
}

#[test]
fn a_floor_port_accepts_the_configured_source_port_and_the_next_higher_one() {
    let mut fixture =
        PipelineFixture::simple("", "from = '127.0.0.1:7004'\nfloor_listen = '127.0.0.1:5900'");
    let accepted = [(7004, 5900), (7005, 5900), (7006, 5900), (7005, 5000)]
        .map(|(from, port)| fixture.send_from(local(from), port, &floor(TAKEN, from)).is_ok());
    assert_eq!(
        (accepted, fixture.status().dropped["unknown_sender"]),
        ([true, true, false, false], 2)
    );
}

/// Returns a Floor Taken with `ssrc` in its RTCP header.
fn taken_with_ssrc(ssrc: u32, number: u16) -> Vec<u8> {
    let message = floor(TAKEN, number);
    [&message[..4], &ssrc.to_be_bytes(), &message[8..]].concat()
}

#[test]
fn each_message_is_broadcast_once_when_the_controlling_function_restarts() {
    let mut fixture = PipelineFixture::simple("", "");
    // Sends speech for `speech_ms`, and then one Floor Taken per pair of an SSRC and a sequence number. Returns the
    // pairs that were forwarded.
    let mut forwarded = |speech_ms: u32, arrivals: &[(u32, u16)]| {
        let first = fixture.ms as u32 / 20;
        fixture.talk(0, 7, first..first + speech_ms / 20);
        let sent = arrivals
            .iter()
            .filter(|&&(ssrc, number)| fixture.send(0, &taken_with_ssrc(ssrc, number)).is_ok());
        sent.copied().collect::<Vec<_>>()
    };
    // The server sends each message once per recipient, and one of these duplicates arrives late.
    assert_eq!(
        forwarded(0, &[(1, 499), (2, 499), (1, 500), (3, 499), (2, 500), (3, 500)]),
        [(1, 499), (1, 500)]
    );
    assert_eq!(forwarded(3000, &[(3, 500), (2, 499)]), []);
    assert_eq!(
        forwarded(0, &[(11, 1), (12, 1), (1, 500), (11, 2), (13, 1), (12, 2)]),
        [(11, 1), (11, 2)]
    );
    assert_eq!(forwarded(3000, &[(2, 500), (13, 2), (13, 3)]), [(13, 3)]);
    // The controlling function may restart again, and may even resume with the same sequence number.
    assert_eq!(forwarded(2000, &[(21, 3), (22, 3), (21, 4)]), [(21, 3), (21, 4)]);
}

#[test]
fn keepalives_and_the_rtcp_reports_of_an_srtp_call_are_not_counted_as_malformed() {
    let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[7; 12]].concat();
    let mut talker = Sender::new(&key(9), &Ledgers::in_memory()).unwrap();
    let mut sender_report = Vec::new();
    talker
        .protect(Duration::ZERO, &[&[0x80, 200, 0, 6][..], &[7; 24]].concat(), &mut sender_report)
        .unwrap();
    for (extra, expected_reason) in [
        ("", DropReason::NoProcedure),
        ("floor_key_in = 'k1'", DropReason::NoProcedure),
        ("media_key = 'k1'", DropReason::Malformed),
    ] {
        let mut fixture = PipelineFixture::simple("", extra);
        for keepalive in [&stun[..], b"", b"\0\0\0\0", b"\r\n\r\n"] {
            assert_eq!(fixture.send(0, keepalive), Err(DropReason::Keepalive));
        }
        assert_eq!(
            [&sender_report[..], &stun[1..]].map(|datagram| fixture.send(0, datagram)),
            [Err(expected_reason), Err(DropReason::Malformed)]
        );
        assert!(fixture.take_on_air().is_empty());
    }
}

#[test]
fn duplicates_without_a_sequence_number_are_broadcast_once_until_the_next_floor_taken() {
    let mut fixture = PipelineFixture::simple("", "");
    let floor_release = |ssrc: u32, ack| {
        let header = [&[0x8f | ack, RTCP_APP, 0, 2][..], &ssrc.to_be_bytes(), b"MCPT"].concat();
        with_field(header, 6, b"sip:001@ex")
    };
    for number in 1..3 {
        fixture.send(0, &floor(TAKEN, number)).unwrap();
        let verdicts = [(1, 0), (2, ACK_WANTED), (3, 0)]
            .map(|(ssrc, ack)| fixture.send(0, &floor_release(ssrc, ack)));
        assert_eq!(verdicts, [Ok(()), Err(DropReason::Duplicate), Err(DropReason::Duplicate)]);
    }
}

#[test]
fn without_floor_ssrc_field_floor_control_shares_the_ssrc_and_indexes_of_the_maps() {
    let mut fixture = PipelineFixture::simple(
        "floor_ssrc_field = false\ncontrol_key = 'k1'",
        "floor_key_out = 'k2'",
    );
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.wait(500);
    let nonces = fixture.take_on_air().into_iter().map(|inner| nonce(&inner.payload));
    let expected = [(1, 0), (2, 1), (1, 2)].map(|(key, index)| (key, 0x1122_3344, index));
    assert!(nonces.map(|(key, _, ssrc, index)| (key, ssrc, index as u8)).eq(expected));
}

#[test]
fn without_floor_ssrc_field_a_5g_map_carries_the_general_purpose_ssrc_as_the_floor_ssrc() {
    let mut fixture = PipelineFixture::simple("system = 'mbs'\nfloor_ssrc_field = false", "");
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    let [map, taken] = &fixture.take_on_air()[..] else {
        panic!("expected only a Map and a Floor Taken")
    };
    assert_eq!(map.subchannel(), (40003, 0x1122_3344, 40002));
    assert_eq!(be32(&taken.payload, 4), 0x1122_3344);
}

/// Sets the SSRC in a message's RTCP header to the one that the server uses towards one recipient.
fn for_recipient(ssrc: u32, mut message: Vec<u8>) -> Vec<u8> {
    message[4..8].copy_from_slice(&ssrc.to_be_bytes());
    message
}

#[test]
fn with_per_recipient_numbering_each_message_is_sent_once_after_the_first_recipient_leaves() {
    let mut fixture = PipelineFixture::simple("", "");
    let turns = [(TAKEN, 7), (IDLE, 0), (TAKEN, 8), (IDLE, 0), (TAKEN, 9), (IDLE, 0)];
    for (position, (subtype, talker)) in (0..).zip(turns) {
        for (ssrc, first) in [(1, 40), (2, 1)].into_iter().skip(usize::from(position >= 3)) {
            let _ = fixture.send(
                0,
                &for_recipient(ssrc, floor_with_talker(subtype, first + position, talker)),
            );
            fixture.wait(1);
        }
        fixture.wait(2200);
    }
    let sent = fixture.take_on_air().into_iter().filter(|inner| inner.kind() != Map);
    let sent =
        sent.map(|inner| (inner.kind(), be32(field(&inner.payload, SSRC_FIELD).unwrap(), 0)));
    assert_eq!(sent.collect::<Vec<_>>(), turns.map(|(subtype, talker)| (Floor(subtype), talker)));
}

#[test]
fn each_message_is_broadcast_once_however_its_duplicates_are_numbered_and_ordered() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut fixture = PipelineFixture::simple("", "");
        let has_shared_numbering = seed % 3 == 0;
        // Each recipient has an SSRC and a last sequence number. A talker gets no Floor Taken, so even sequence numbers
        // that start equal drift apart.
        let first = random.u16(..);
        let mut recipients: Vec<_> = (1..=6)
            .map(|ssrc| (ssrc, if seed % 3 == 2 { random.u16(..) } else { first }))
            .collect();
        let mut expected = Vec::new();
        for turn in 1..=24 {
            let is_taken = turn % 2 == 1;
            let (subtype, talker) = if is_taken { (TAKEN, random.u32(1..=6)) } else { (IDLE, 0) };
            if recipients.len() > 2 && random.u8(..6) == 0 {
                recipients.remove(0);
            }
            random.shuffle(&mut recipients);
            for (ssrc, last) in recipients.iter_mut().filter(|(ssrc, _)| *ssrc != talker) {
                *last = if has_shared_numbering {
                    first.wrapping_add(turn)
                } else {
                    last.wrapping_add(1)
                };
                let message = for_recipient(*ssrc, floor_with_talker(subtype, *last, talker));
                for _ in 0..random.u8(1..=2) {
                    let _ = fixture.send(0, &message);
                }
            }
            expected.push((Floor(subtype), talker));
            fixture.wait([30, 300, 1500, 4000][random.usize(..4)]);
        }
        let sent = fixture.take_on_air().into_iter().filter(|inner| inner.kind() != Map);
        let sent =
            sent.map(|inner| (inner.kind(), be32(field(&inner.payload, SSRC_FIELD).unwrap(), 0)));
        assert_eq!(sent.collect::<Vec<_>>(), expected, "seed {seed}");
    }
}
