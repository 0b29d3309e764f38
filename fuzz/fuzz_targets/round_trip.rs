//! Checks that ROHC restores arbitrary IP packets bit for bit, despite any loss of up to
//! `loss_burst` consecutive packets.
#![no_main]

use mb2u::rohc::{Compressor, Decompressor, ReorderRatio, Settings};
use mb2u_fuzz::{FIELDS, packets, rtp_packet};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&[choice, burst], input)) = input.split_first_chunk() else { return };
    let mut settings = Settings::default();
    settings.max_cid = [0, 1, 15, 300][usize::from(choice & 3)];
    let ratios = [
        ReorderRatio::None,
        ReorderRatio::Quarter,
        ReorderRatio::Half,
        ReorderRatio::ThreeQuarters,
    ];
    settings.reorder_ratio = ratios[usize::from(choice >> 2 & 3)];
    settings.loss_burst = burst % 16;
    let mut compressor = Compressor::new(settings).unwrap();
    let mut decompressor = Decompressor::new(settings.max_cid).unwrap();
    let mut fields = [0_u8; FIELDS];
    let mut lost_in_a_row = [0; 301];
    for (now, step) in packets(input) {
        let Some((&flags, changes)) = step.split_first() else { continue };
        // The input encodes changes to the fields, so that the fuzzer easily produces steady flows.
        let sequence = u16::from_be_bytes([fields[9], fields[10]]).wrapping_add(1);
        let timestamp =
            u32::from_be_bytes([fields[11], fields[12], fields[13], fields[14]]).wrapping_add(160);
        fields[9..11].copy_from_slice(&sequence.to_be_bytes());
        fields[11..15].copy_from_slice(&timestamp.to_be_bytes());
        for change in changes.chunks_exact(2) {
            let field = &mut fields[usize::from(change[0]) % FIELDS];
            *field = field.wrapping_add(change[1]);
        }
        let packet = if flags & 2 == 0 { rtp_packet(&fields) } else { changes.to_vec() };
        let (mut compressed, mut rebuilt) = (Vec::new(), Vec::new());
        let Ok(sent) = compressor.compress(now, &packet, &mut compressed) else { continue };
        let lost = &mut lost_in_a_row[usize::from(sent.cid)];
        if flags & 1 != 0 && *lost < settings.loss_burst {
            *lost += 1;
            continue;
        }
        *lost = 0;
        assert_eq!(decompressor.decompress(&compressed, &mut rebuilt), Ok(sent));
        assert_eq!(rebuilt, packet);
    }
});
