//! Tests unicast delivery to members who are not receiving the call on a bearer.

use crate::support::*;

/// Two members: `deaf` does not listen to the bearer, and `hearing` does.
const MEMBERS: &str = "members.deaf = { media = '127.0.0.1:8000', floor = '127.0.0.1:8001', floor_key = 'k2' }\n\
    members.hearing = { media = '127.0.0.1:8002', listening = true, floor_ssrc = 77 }";

/// Removes the unicast datagrams that have been sent so far, and returns their destination ports.
fn take_unicast_ports(fixture: &mut PipelineFixture) -> Vec<u16> {
    fixture.take_unicast().iter().map(|sent| sent.0).collect()
}

#[test]
fn a_member_who_does_not_listen_gets_unicast_with_floor_control_under_their_own_key() {
    let mut fixture = PipelineFixture::simple("", &format!("media_key = 'k1'\n{MEMBERS}"));
    for datagram in &[floor(TAKEN, 1), floor(TAKEN, 1), floor(REQUEST, 2), rtp(1, 0), rtp(1, 0)] {
        _ = fixture.send(0, datagram);
    }
    let [(8001, taken), (8000, voice)] = &fixture.take_unicast()[..] else {
        panic!("expected one Floor Taken and one RTP packet by unicast")
    };
    assert_eq!((decrypt(2, taken), voice), (floor(TAKEN, 1), &media(&fixture.take_on_air())[0]));
}

#[test]
fn all_members_get_unicast_while_the_call_has_no_subchannel() {
    let mut fixture = PipelineFixture::simple("gbr_kbps = 10", MEMBERS);
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    assert_eq!(be32(&fixture.take_unicast()[1].1, 4), 77);
    fixture.talk(0, 1, 0..1);
    assert_eq!(take_unicast_ports(&mut fixture), [8000, 8002]);
    fixture.reconfigure(&(keys([2]) + &bearer(0, "") + &call(0, MEMBERS)));
    fixture.talk(0, 1, 1..2);
    assert_eq!(
        (take_unicast_ports(&mut fixture), media(&fixture.take_on_air())),
        (vec![8000], vec![rtp(1, 1)])
    );
}

#[test]
fn a_member_whose_area_cannot_broadcast_the_call_gets_unicast() {
    let mut fixture = PipelineFixture::simple(
        "",
        "areas = ['default', 'west']\nmembers.m = { media = '127.0.0.1:8000', listening = true, area = 'west' }",
    );
    fixture.talk(0, 1, 0..1);
    assert_eq!(take_unicast_ports(&mut fixture), [8000]);
}

#[test]
fn floor_control_to_a_member_with_the_servers_key_does_not_reuse_the_servers_nonce() {
    let mut fixture = PipelineFixture::simple("", &format!("floor_key_in = 'k2'\n{MEMBERS}"));
    let mut taken = Vec::new();
    let mut server = mb2u::srtp::Sender::new(&key(2), &mb2u::srtp::Ledgers::in_memory()).unwrap();
    server.protect(std::time::Duration::ZERO, &floor(TAKEN, 1), &mut taken).unwrap();
    fixture.send(0, &taken).unwrap();
    assert_ne!(nonce(&fixture.take_unicast()[0].1), nonce(&taken));
}

#[test]
fn a_member_who_talks_gets_neither_their_speech_nor_their_floor_taken() {
    let members = "members.a = { media = '127.0.0.1:8000', user = 'sip:007@ex' }\n\
        members.b = { media = '127.0.0.1:8001', user = 'sip:008@ex' }\n\
        members.c = { media = '127.0.0.1:8002', ssrc = 9 }\nmedia_key = 'k1'";
    let mut fixture = PipelineFixture::simple("", members);
    let mut number = 0;
    // Gives the floor to `user`, who then talks with `ssrc`. Returns the ports that received the Floor Taken and the
    // speech.
    let mut turn = |fixture: &mut PipelineFixture, user: u32, ssrc: u32| {
        number += 1;
        let mut taken = floor_with_talker(TAKEN, number, user);
        taken[30..34].copy_from_slice(&ssrc.to_be_bytes());
        fixture.send(0, &taken).unwrap();
        let recipients = take_unicast_ports(fixture);
        fixture.talk(0, ssrc, [number.into()]);
        assert_eq!(take_unicast_ports(fixture), recipients);
        recipients
    };
    assert_eq!(turn(&mut fixture, 7, 70), [8001, 8002]);
    // A server may give each talker the same SSRC.
    assert_eq!(turn(&mut fixture, 8, 70), [8000, 8002]);
    assert_eq!(turn(&mut fixture, 9, 9), [8000, 8001]);
    assert_eq!(turn(&mut fixture, 5, 50), [8000, 8001, 8002]);
    let talker_joins =
        format!("{members}\nmembers.d = {{ media = '127.0.0.1:8003', user = 'sip:005@ex' }}");
    fixture.reconfigure(&(keys([1]) + &bearer(0, "") + &call(0, &talker_joins)));
    fixture.talk(0, 50, [9]);
    assert_eq!(take_unicast_ports(&mut fixture), [8000, 8001, 8002]);
    fixture.send(0, &floor_with_talker(IDLE, 9, 5)).unwrap();
    assert_eq!(take_unicast_ports(&mut fixture).len(), 4);
    let unnamed = with_field(floor(TAKEN, 0)[..12].into(), SSRC_FIELD, &[0, 0, 0, 50, 0, 0]);
    for datagram in &[unnamed, rtp(50, 10)] {
        fixture.send(0, datagram).unwrap();
    }
    assert_eq!(
        take_unicast_ports(&mut fixture).len(),
        8,
        "if Floor Taken names no user, all four members get both packets"
    );
}

#[test]
fn unicast_leaves_from_the_configured_ports_and_calls_on_different_workers_may_share_them() {
    let site = Site::new();
    let member = "members.m = { media = '127.0.0.1:8000', floor = '127.0.0.1:8001' }";
    let sending = |n, from: &str| call(n, &format!("areas = ['{n}']\n{member}\n{from}"));
    let shared = "unicast_from = '127.0.0.1:5100'\nunicast_floor_from = '127.0.0.1:5101'";
    site.configure(
        &(sending(0, shared)
            + &sending(1, shared)
            + &sending(2, "unicast_from = '127.0.0.1:5002'")),
    );
    let _sidecar = site.start("--workers 2");
    let server = site.socket(7004);
    let member = [8000, 8001].map(|port| site.socket(port));
    let mut number = 0;
    // Returns the source ports from which a call sends speech and floor control to its member.
    let mut source_ports = |call: u16| {
        number += 1;
        [(rtp(1, number.into()), &member[0]), (floor(TAKEN, number), &member[1])].map(
            |(sent, to)| {
                server.send_to(&sent, site.at(5000 + call)).unwrap();
                let from = receive_source(to);
                assert_eq!(from.ip(), site.ip);
                from.port()
            },
        )
    };
    assert_eq!([0, 1, 2].map(&mut source_ports), [[5100, 5101], [5100, 5101], [5002, 5002]]);
    site.run_ok("ctl delete calls c0");
    assert_eq!(source_ports(1), [5100, 5101]);
    site.put("/v1/calls/c1", &site.table_as_json(&sending(1, "unicast_from = '127.0.0.1:5002'")));
    assert_eq!(source_ports(1), [5002, 5002]);
    let _now_free = [5100, 5101].map(|port| site.socket(port));
    let (status, refusal) =
        site.request("PUT", "/v1/calls/c0", &site.table_as_json(&sending(0, shared)).to_string());
    assert_eq!((status, refusal["field"].as_str()), (409, Some("unicast_from")));
}

#[test]
fn an_invalid_unicast_from_is_refused() {
    for (lines, cause) in [
        ("'127.0.0.1:5100'\nmembers.m.media = '[::1]:8000'", "members.m.media: its IP version"),
        ("'0.0.0.0:5000'", "unicast_from: the call has this port on another address"),
    ] {
        let text = call(0, &format!("unicast_from = {lines}"));
        let refusal = mb2u::Config::from_toml(&text).err().unwrap().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_listening_member_with_floor_unicast_gets_floor_control_by_unicast_and_speech_on_the_bearer() {
    let member = "members.m = { media = '127.0.0.1:8000', listening = true, floor_key = 'k2', floor_unicast = true }";
    let mut fixture = PipelineFixture::simple("", &format!("floor_key_out = 'k3'\n{member}"));
    fixture.send(0, &floor(TAKEN, 1)).unwrap();
    fixture.talk(0, 1, 0..5);
    let [(8000, taken)] = &fixture.take_unicast()[..] else {
        panic!("expected only the Floor Taken by unicast")
    };
    assert_eq!((decrypt(2, taken), media(&fixture.take_on_air()).len()), (floor(TAKEN, 1), 5));
}

#[test]
fn a_listening_member_in_an_unknown_area_gets_unicast_unless_the_call_is_mapped_in_every_area() {
    let distinct_tmgi = "tmgi = '00000199f907'";
    let shared_tmgi = "tmgi = '00000099f907'";
    for (west_tmgi, is_west_full, member_fields, unicast_packets) in [
        (distinct_tmgi, true, "", 12),
        (distinct_tmgi, false, "", 0),
        (distinct_tmgi, true, ", area = 'default'", 0),
        (distinct_tmgi, true, ", tmgis = ['00000099f907']", 0),
        (distinct_tmgi, true, ", tmgis = ['00000199f907']", 12),
        // A TMGI that both areas use does not tell which of them the member is in.
        (shared_tmgi, true, ", tmgis = ['00000099f907']", 12),
        (shared_tmgi, false, ", tmgis = ['00000099f907']", 0),
    ] {
        let gbr = if is_west_full { 1 } else { 256 };
        let west = bearer(1, &format!("area = 'west'\ngbr_kbps = {gbr}\n{west_tmgi}"));
        let fields = format!(
            "areas = ['default', 'west']\nmembers.m = {{ media = '127.0.0.1:8000', listening = true{member_fields} }}"
        );
        let mut fixture = PipelineFixture::new(&(bearer(0, "") + &west + &call(0, &fields)));
        fixture.talk(0, 1, 0..12);
        assert_eq!(
            fixture.take_unicast().len(),
            unicast_packets,
            "{west_tmgi} {is_west_full} {member_fields}"
        );
    }
}
