//! Unicast for members who cannot hear a bearer.

use crate::support::*;

const MEMBERS: &str = "members.deaf = { media = '127.0.0.1:8000', floor = '127.0.0.1:8001', floor_key = 'k2' }\n\
    members.hearing = { media = '127.0.0.1:8002', listening = true, floor_ssrc = 77 }";

fn ports(rig: &mut Rig) -> Vec<u16> {
    rig.unicast().iter().map(|sent| sent.0).collect()
}

#[test]
fn a_member_who_does_not_listen_gets_media_and_floor_control_under_their_own_key() {
    let mut rig = Rig::simple("", &format!("media_key = 'k1'\n{MEMBERS}"));
    [floor(TAKEN, 1), floor(TAKEN, 1), floor(REQUEST, 2), rtp(1, 0), rtp(1, 0)]
        .iter()
        .for_each(|datagram| _ = rig.send(0, datagram));
    let [(8001, taken), (8000, voice)] = &rig.unicast()[..] else { panic!("other unicast") };
    assert_eq!((open(2, taken), voice), (floor(TAKEN, 1), &media(&rig.on_air())[0]));
}

#[test]
fn all_members_get_unicast_while_the_call_has_no_subchannel() {
    let mut rig = Rig::simple("gbr_kbps = 10", MEMBERS);
    rig.send(0, &floor(TAKEN, 1)).unwrap();
    assert_eq!(be32(&rig.unicast()[1].1, 4), 77);
    rig.talk(0, 1, 0..1);
    assert_eq!(ports(&mut rig), [8000, 8002]);
    rig.reconfigure(&(keys([2]) + &bearer(0, "") + &call(0, MEMBERS)));
    rig.talk(0, 1, 1..2);
    assert_eq!((ports(&mut rig), media(&rig.on_air())), (vec![8000], vec![rtp(1, 1)]));
}

#[test]
fn a_member_whose_own_area_has_no_room_gets_unicast() {
    let mut rig = Rig::simple(
        "",
        "areas = ['default', 'west']\nmembers.m = { media = '127.0.0.1:8000', listening = true, area = 'west' }",
    );
    rig.talk(0, 1, 0..1);
    assert_eq!(ports(&mut rig), [8000]);
}

#[test]
fn a_member_who_shares_the_servers_key_does_not_share_its_ssrc() {
    let (mut rig, mut taken) =
        (Rig::simple("", &format!("floor_key_in = 'k2'\n{MEMBERS}")), Vec::new());
    let mut server = mb2u::srtp::Sender::new(&key(2), &mb2u::srtp::Ledgers::in_memory()).unwrap();
    server.protect(std::time::Duration::ZERO, &floor(TAKEN, 1), &mut taken).unwrap();
    rig.send(0, &taken).unwrap();
    assert_ne!(nonce(&rig.unicast()[0].1), nonce(&taken));
}
