//! Checks that the SRTP receiver rejects forged packets, and that every packet that the sender
//! protects gets a unique index and decrypts to the original.
#![no_main]

use mb2u::srtp::{Error, Key, Ledgers, Receiver, Roc, Sender};
use mb2u_fuzz::packets;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let roc = if choice & 1 == 0 { Roc::Carried } else { Roc::Implied };
    let key = Key::new([1; 16], [2; 12])
        .with_mki(&[0; 12][..usize::from(choice >> 1) % 13])
        .with_roc(roc);
    let mut sender = Sender::new(&key, &Ledgers::in_memory()).unwrap();
    let mut receiver = Receiver::new(&key);
    for (now, packet) in packets(input) {
        let (mut protected, mut clear) = (Vec::new(), Vec::new());
        assert!(receiver.unprotect(packet, &mut clear).is_err() && clear.is_empty());
        match sender.protect(now, packet, &mut protected) {
            Err(error) => assert!(matches!(error, Error::Malformed | Error::TooManyStreams)),
            Ok(()) => {
                receiver.unprotect(&protected, &mut clear).unwrap();
                // With an implied ROC, a stream whose sequence numbers go back is renumbered.
                let same_from = if roc == Roc::Carried { 0 } else { 4 };
                assert_eq!(clear[same_from..], packet[same_from..]);
            }
        }
    }
});
