//! Tests SRTP and SRTCP packet layouts, replay protection and nonce uniqueness.

use crate::support::*;
use mb2u::srtp::{Error, Key, Ledgers, Receiver, Roc, Sender};
use std::collections::HashSet;
use std::time::Duration;

fn protect(sender: &mut Sender, ms: u64, packet: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    sender.protect(Duration::from_millis(ms), packet, &mut out).unwrap();
    out
}

#[test]
fn trailer_fields_are_arranged_as_ts_33_180_specifies() {
    let mut sender = Sender::new(&key(1), &Ledgers::in_memory()).unwrap();
    // After the 16-octet tag, SRTP has the MKI and then the ROC. SRTCP has the E flag and index, and then the MKI.
    let media = protect(&mut sender, 0, &rtp(7, 5));
    let control = protect(&mut sender, 0, &floor(TAKEN, 1));
    assert_eq!(
        (&media[..12], &media[45 + 16..]),
        (&rtp(7, 5)[..12], &[1, 1, 1, 1, 0, 0, 0, 0][..])
    );
    assert_eq!(
        (&control[..8], &control[36 + 16..]),
        (&floor(TAKEN, 1)[..8], &[0x80, 0, 0, 0, 1, 1, 1, 1][..])
    );
}

#[test]
fn a_receiver_accepts_reordered_packets_once_and_rejects_too_old_or_altered_packets() {
    let mut sender = Sender::new(&key(1), &Ledgers::in_memory()).unwrap();
    let mut receiver = Receiver::new(&key(1));
    let packets: Vec<_> = (0..300).map(|frame| protect(&mut sender, 0, &rtp(7, frame))).collect();
    let mut unprotect = |packet: &[u8]| receiver.unprotect(packet, &mut Vec::new());
    assert_eq!(
        // Packet 100 is new, but older than the replay window.
        [299, 200, 200, 299, 100].map(|at| unprotect(&packets[at])),
        [Ok(()), Ok(()), Err(Error::Replayed), Err(Error::Replayed), Err(Error::Replayed)]
    );
    for at in 0..packets[250].len() {
        let mut altered = packets[250].clone();
        altered[at] ^= 4;
        assert!(unprotect(&altered).is_err(), "{at}");
        assert!(unprotect(&packets[250][..at]).is_err(), "{at}");
    }
    assert_eq!(unprotect(&packets[250]), Ok(()));
}

#[test]
fn senders_on_many_threads_with_erratic_sequence_numbers_never_share_a_nonce() {
    let ledgers = Ledgers::in_memory();
    let send = |seed| {
        let mut sender = Sender::new(&key(1), &ledgers).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sequence = 0_u16;
        let nonces = (0..20_000).map(|step| {
            sequence =
                sequence.wrapping_add([1, 1, 1, 1, 0, 65535, 65400, 30_000][random.usize(..8)]);
            let packet = if random.u8(..10) == 0 {
                floor(TAKEN, 1)
            } else {
                rtp_with(random.u32(..40), sequence, 0, &[])
            };
            nonce(&protect(&mut sender, step * 500, &packet))
        });
        nonces.collect::<Vec<_>>()
    };
    let nonces: HashSet<_> = std::thread::scope(|scope| {
        [1, 2, 3]
            .map(|seed| scope.spawn(move || send(seed)))
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    assert_eq!(nonces.len(), 60_000);
}

#[test]
fn an_implied_roc_follows_wraps_and_renumbers_a_talker_who_restarts() {
    let key = Key::new([1; 16], [2; 12]).with_roc(Roc::Implied);
    let mut sender = Sender::new(&key, &Ledgers::in_memory()).unwrap();
    let mut receiver = Receiver::new(&key);
    let sequences_on_air = [65534, 0, 65535, 1, 0, 1].map(|sequence| {
        let protected = protect(&mut sender, 0, &rtp_with(7, sequence, 0, b"voice"));
        let mut clear = Vec::new();
        receiver.unprotect(&protected, &mut clear).unwrap();
        assert_eq!((protected.len(), &clear[12..]), (12 + 5 + 16, &b"voice"[..]));
        be16(&clear, 2)
    });
    assert_eq!(sequences_on_air, [65534, 0, 65535, 1, 2, 3]);
}

#[test]
fn a_gmk_with_a_user_derives_its_master_key_and_salt_and_puts_both_ids_in_the_mki() {
    let gmk = "[keys.gmk]\nkey = 'fcfe65cd967c58d260b603ccb9a887a9'\nrand = '6819e679461120e10ac458cce67b8024'\nid = '09bf9d37'\nuser = 'sip:p25user01@etherstack.com'\n";
    let mut fixture = PipelineFixture::new(&(bearer(0, "") + &call(0, "media_key = 'gmk'") + gmk));
    fixture.talk(0, 7, 0..1);
    let master_key = 0x64837d2b4d69a266e4489d3807353ad9_u128.to_be_bytes();
    let master_salt = hex::decode("8b2f081ce8e8bdab1f8d9eb8").unwrap();
    let key = Key::new(master_key, master_salt.try_into().unwrap())
        .with_mki(&0x09bf9d37_01c8de7b_u64.to_be_bytes());
    let mut clear = Vec::new();
    Receiver::new(&key).unprotect(&media(&fixture.take_on_air())[0], &mut clear).unwrap();
    assert_eq!(clear, rtp(7, 0));
}

#[test]
fn srtp_passes_untouched_through_a_call_without_a_key() {
    let protected =
        protect(&mut Sender::new(&key(9), &Ledgers::in_memory()).unwrap(), 0, &rtp(7, 0));
    let mut fixture = PipelineFixture::simple("", "");
    fixture.send(0, &protected).unwrap();
    assert_eq!(media(&fixture.take_on_air()), [protected]);
}

#[test]
fn a_key_under_two_names_or_deleted_and_added_again_never_repeats_a_nonce() {
    let twin = keys([1]).replace("keys.k1", "keys.twin");
    let both = keys([1])
        + &twin
        + &bearer(0, "")
        + &call(0, "media_key = 'k1'")
        + &call(1, "media_key = 'twin'");
    let mut fixture = PipelineFixture::new(&both);
    for _ in 0..2 {
        fixture.reconfigure(&both);
        for call in 0..2 {
            fixture.talk(call, 7, 0..5);
        }
        fixture.reconfigure(&bearer(0, ""));
    }
    assert_eq!(
        media(&fixture.take_on_air())
            .iter()
            .map(|packet| nonce(packet))
            .collect::<HashSet<_>>()
            .len(),
        20
    );
}
