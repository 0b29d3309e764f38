//! Tests listeners whose ROHC context is stale or differs from the compressor's.

use crate::support::pcap::udp_packet;
use crate::support::*;
use mb2u::rohc::{Compressor, Decompressor, Format, Settings};
use std::time::Duration;

/// Compresses RTP packets, each given with its send time in milliseconds. Returns each IP packet with its ROHC packet.
fn compress(settings: Settings, rtp: impl Iterator<Item = (u64, Vec<u8>)>) -> Vec<[Vec<u8>; 2]> {
    let mut compressor = Compressor::new(settings).unwrap();
    let send = |(ms, rtp): (u64, Vec<u8>)| {
        let ip = udp_packet(local(1), local(2), &rtp);
        let mut on_air = Vec::new();
        compressor.compress(Duration::from_millis(ms), &ip, &mut on_air).unwrap();
        [ip, on_air]
    };
    rtp.map(send).collect()
}

fn decoded(listener: &mut Decompressor, on_air: &[u8]) -> Option<Vec<u8>> {
    let mut ip = Vec::new();
    listener.decompress(on_air, &mut ip).ok().map(|_| ip)
}

#[test]
fn a_listener_who_misses_the_first_irs_of_a_reused_cid_never_decodes_with_the_old_context() {
    let mut settings = Settings::default();
    let random = &mut fastrand::Rng::with_seed(5);
    settings.max_cid = 1;
    let talkers: Vec<_> = (0..1000).map(|_| (random.u32(..), random.u32(..))).collect();
    let turn = |(turn, &(ssrc, first)): (u64, &(u32, u32))| {
        (0..30).map(move |n| (2000 * turn + 20 * u64::from(n), rtp(ssrc, first / 2 + n)))
    };
    let sent = compress(settings, (0..).zip(&talkers).flat_map(turn));
    let mut listener = Decompressor::new(1).unwrap();
    for turn in sent.chunks(30) {
        let decompressed =
            turn[4..].iter().filter_map(|[ip, on_air]| Some((ip, decoded(&mut listener, on_air)?)));
        assert!(decompressed.inspect(|(sent, rebuilt)| assert_eq!(*sent, rebuilt)).count() >= 12);
    }
}

#[test]
fn after_a_restart_a_flow_uses_co_repair_packets_until_an_early_ir() {
    let site = Site::new();
    // Runs the sidecar once, and returns the ROHC formats of media packets 19, 20 and 23.
    let formats = || {
        let sidecar = site.start_simple("join_ms = 60000", "", "");
        let mut bmsc = site.bmsc(0);
        for frame in 0..24 {
            _ = site.socket(7004).send_to(&rtp(7, frame), site.at(5000));
        }
        let media = std::iter::repeat_with(|| bmsc.next()).filter(InnerPacket::is_media);
        let formats: Vec<_> = media.take(24).map(|inner| inner.rohc.format).collect();
        sidecar.stop();
        [formats[19], formats[20], formats[23]]
    };
    assert_eq!(
        [formats(), formats()],
        [[Format::Pt0Crc3; 3], [Format::CoRepair, Format::Ir, Format::Pt0Crc3]]
    );
}

#[test]
fn a_backward_sequence_jump_loses_nothing_at_a_decompressor_that_ignores_late_packets() {
    for (jump_back, lost) in [1, 2, 5, 20, 32, 33, 500, 30_000]
        .into_iter()
        .flat_map(|jump_back| [(jump_back, 0), (jump_back, 3)])
    {
        let frame = |n: u32| 40_000 + n - if n < 50 { 0 } else { jump_back };
        let stream =
            (0..130).map(|n| (20 * u64::from(n), rtp_with(7, frame(n) as u16, 320 * n, &[])));
        let sent = compress(Settings::default(), stream);
        // Model a decompressor whose context ignores late packets: for each packet, build a new decompressor from the
        // earlier packets that were not late. An IR, whose first octet is 0xfd, always updates the context.
        let mut accepted = Vec::<&[u8]>::new();
        let mut highest = 0;
        for (n, [ip, on_air]) in (0..).zip(&sent).filter(|(n, _)| !(50 - lost..50).contains(n)) {
            let mut listener = Decompressor::new(15).unwrap();
            for earlier in &accepted {
                decoded(&mut listener, earlier);
            }
            assert_eq!(
                decoded(&mut listener, on_air).as_ref(),
                Some(ip),
                "{jump_back} back, at {n}"
            );
            if frame(n) > highest || on_air[0] == 0xfd {
                highest = frame(n);
                accepted.push(on_air);
            }
        }
        assert_eq!(sent[128..].iter().map(|[_, on_air]| on_air.len()).min(), Some(1));
    }
}

#[test]
fn g729_with_pauses_uses_a_10_ms_stride_only_while_that_shortens_the_headers() {
    let mean_header_octets = |burst_frames: std::ops::Range<u32>| {
        let random = &mut fastrand::Rng::with_seed(2);
        let mut frames = vec![];
        let mut tens_of_ms = 0;
        while frames.len() < 3000 {
            let talk = random.u32(burst_frames.clone());
            let pause = random.u32(1..6);
            for n in 0..talk + pause {
                let packet = rtp_with(7, frames.len() as u16, 12_345 + 80 * tens_of_ms, &[]);
                frames.push((10 * u64::from(tens_of_ms), packet));
                tens_of_ms += if n < talk { 2 } else { random.u32(3..10) };
            }
        }
        let mut settings = Settings::default();
        settings.join = Duration::from_secs(3600);
        let sent = compress(settings, frames.into_iter());
        let mut listener = Decompressor::new(15).unwrap();
        assert!(
            sent.iter().all(|[ip, on_air]| decoded(&mut listener, on_air).as_ref() == Some(ip))
        );
        sent.iter().map(|[_, on_air]| on_air.len()).sum::<usize>() as f64 / sent.len() as f64
    };
    // Speech packets are 20 ms apart, and pauses last a multiple of 10 ms. Always using 10 ms as the timestamp stride
    // would cost two octets per packet.
    let means = [3..15, 200..400].map(mean_header_octets);
    assert!(means[0] < 2.3, "{means:?}");
    assert!(means[1] < 1.2, "{means:?}");
}
