//! Checks that an independent ROHC decompressor can decode random streams from mb2u's compressor.
//! `scripts/check-outside` runs this test with `ROHC_DECODER` set. A plain `cargo test` skips it.

#[path = "suite/support/pcap.rs"]
mod pcap;
#[path = "suite/support/streams.rs"]
mod streams;

use mb2u::rohc::Compressor;
use std::collections::{BTreeMap, HashMap};
use std::process::Command;

#[test]
fn an_independent_decoder_rebuilds_every_format_despite_losses() {
    let decoder = std::env::var("ROHC_DECODER")
        .expect("set ROHC_DECODER to the path of the decoder's script");
    // For each MAX_CID, `files` holds the records of the ROHC packets and of the original IP packets. Each seed's ROHC
    // channel uses a UDP port of its own.
    let mut files = BTreeMap::<u16, (Vec<pcap::Record>, Vec<pcap::Record>)>::new();
    let mut packets_per_format = BTreeMap::new();
    for seed in 1..=500 {
        let (settings, packets) = streams::random_channel(seed, 400);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut compressor = Compressor::new(settings).unwrap();
        let mut lost_in_a_row = HashMap::new();
        let channel = ([127, 0, 0, 1], seed as u16).into();
        let file = files.entry(settings.max_cid).or_default();
        for (now, ip) in packets {
            let mut on_air = Vec::new();
            let packet_info = compressor.compress(now, &ip, &mut on_air).unwrap();
            let lost: &mut u8 = lost_in_a_row.entry(packet_info.cid).or_default();
            let is_lost = *lost < settings.loss_burst && (*lost > 0 || random.u8(..30) == 0);
            *lost = if is_lost { *lost + 1 } else { 0 };
            if !is_lost {
                *packets_per_format.entry(packet_info.format).or_insert(0) += 1;
                file.0.push((0, pcap::udp_packet(channel, channel, &on_air)));
                file.1.push((0, ip));
            }
        }
    }
    let directory = tempfile::tempdir().unwrap();
    let input = directory.path().join("in.pcap");
    let output = directory.path().join("out.pcap");
    for (max_cid, (on_air, expected)) in files {
        std::fs::write(&input, pcap::write(&on_air)).unwrap();
        let ran = Command::new("python3")
            .args([&decoder, "--max-cid", &max_cid.to_string()])
            .args([&input, &output])
            .output()
            .unwrap();
        assert!(
            ran.status.success(),
            "{}{}",
            String::from_utf8_lossy(&ran.stdout),
            String::from_utf8_lossy(&ran.stderr)
        );
        assert!(pcap::read(&std::fs::read(&output).unwrap()) == expected, "MAX_CID {max_cid}");
    }
    println!("{packets_per_format:?}");
    assert_eq!(packets_per_format.len(), 14, "{packets_per_format:?}");
    assert!(packets_per_format.values().all(|&count| count >= 100), "{packets_per_format:?}");
}
