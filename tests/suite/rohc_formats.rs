//! Checks that the ROHC compressor sends the shortest header that meets its guarantees.

use crate::support::pcap::udp_packet;
use crate::support::{local, rtp, rtp_with};
use mb2u::rohc::{Compressor, Decompressor, Error, Format, Settings};
use std::time::Duration;

fn packet(rtp: &[u8]) -> Vec<u8> {
    udp_packet(local(5004), local(40002), rtp)
}

/// Returns a function that compresses an IP packet and checks that it decompresses to the original. The function
/// returns the packet's ROHC format, header length in octets, and CID.
fn channel(max_cid: u16, loss_burst: u8) -> impl FnMut(&[u8]) -> (Format, usize, u16) {
    let mut settings = Settings::default();
    settings.max_cid = max_cid;
    settings.loss_burst = loss_burst;
    let mut compressor = Compressor::new(settings).unwrap();
    let mut decompressor = Decompressor::new(max_cid).unwrap();
    move |ip| {
        let mut on_air = Vec::new();
        let mut rebuilt = Vec::new();
        let sent = compressor.compress(Duration::ZERO, ip, &mut on_air).unwrap();
        assert_eq!((decompressor.decompress(&on_air, &mut rebuilt), &rebuilt[..]), (Ok(sent), ip));
        (sent.format, sent.header_len, sent.cid)
    }
}

#[test]
fn a_new_flow_starts_with_irs_then_sends_its_stride_and_then_has_one_octet_headers() {
    let mut send = channel(15, 3);
    let sizes: Vec<_> = (0..8).map(|frame| send(&packet(&rtp(1, frame))).1).collect();
    assert_eq!(sizes, [34, 36, 36, 36, 8, 1, 1, 1]);
}

#[test]
fn the_steady_state_format_depends_on_the_loss_burst() {
    for (loss_burst, format) in [
        (13, Format::Pt0Crc3),
        (14, Format::Pt0Crc7),
        (29, Format::Pt0Crc7),
        (47, Format::Pt2Rnd),
        (48, Format::CoCommon),
    ] {
        let mut send = channel(15, loss_burst);
        let formats: Vec<_> = (0..200).map(|frame| send(&packet(&rtp(1, frame))).0).collect();
        assert_eq!(formats[199], format, "{loss_burst}");
    }
}

#[test]
fn the_header_size_after_silence_depends_on_the_timestamp_jump() {
    for (strides, octets) in
        [(24, 2), (25, 3), (48, 3), (49, 5), (96, 5), (97, 6), (12_288, 6), (12_289, 7)]
    {
        let mut send = channel(15, 0);
        for frame in 0..5 {
            send(&packet(&rtp(1, frame)));
        }
        assert_eq!(
            send(&packet(&rtp_with(1, 5, (4 + strides) * 320, &[0; 33]))).1,
            octets,
            "{strides}"
        );
    }
}

#[test]
fn a_cid_takes_zero_one_or_two_octets() {
    let mut small_cids = channel(15, 0);
    assert_eq!([0, 1].map(|ssrc| small_cids(&packet(&rtp(ssrc, 0))).1), [34, 35]);
    let mut large_cids = channel(16383, 0);
    let all: Vec<_> = (0..16384).map(|ssrc| large_cids(&packet(&rtp(ssrc, 0)))).collect();
    assert_eq!(
        [all[0], all[126], all[127], all[16382]],
        [(35, 0), (35, 126), (36, 128), (36, 16383)].map(|(len, cid)| (Format::Ir, len, cid))
    );
    // CID 127 is reserved for uncompressed packets, and the last flow finds no other CID free.
    assert_eq!(all[16383], (Format::UncompressedIr, 4, 127));
}

#[test]
fn packets_that_the_rtp_profile_cannot_express_are_sent_uncompressed() {
    let intact = packet(&rtp(1, 0));
    let changed = |at: usize, value: u8| [&intact[..at], &[value], &intact[at + 1..]].concat();
    let options = changed(0, 0x46);
    let fragment = changed(6, 0x20);
    let bad_checksum = changed(11, 0);
    let short_udp = changed(25, 30);
    let version_1 = changed(28, 0x40);
    for ip in [
        options,
        fragment,
        bad_checksum,
        short_udp,
        version_1,
        changed(29, 204),
        [&intact[..], &[0]].concat(),
        vec![0x60],
    ] {
        assert_eq!(channel(15, 0)(&ip).0.profile(), 0x0000);
    }
    assert_eq!(channel(0, 0)(&intact), (Format::UncompressedIr, 3, 0));
}

#[test]
fn damaged_packets_give_errors_and_no_output() {
    let mut compressor = Compressor::new(Settings::default()).unwrap();
    let mut ir = Vec::new();
    let mut out = Vec::new();
    assert_eq!(compressor.compress(Duration::ZERO, &[0xfd], &mut ir), Err(Error::NotIp));
    let header_len =
        compressor.compress(Duration::ZERO, &packet(&rtp(1, 0)), &mut ir).unwrap().header_len;
    let mut decompressor = Decompressor::new(15).unwrap();
    for at in 0..header_len {
        assert_eq!(decompressor.decompress(&ir[..at], &mut out), Err(Error::Truncated));
        let flipped = [&ir[..at], &[ir[at] ^ 0x10], &ir[at + 1..]].concat();
        assert!(decompressor.decompress(&flipped, &mut out).is_err(), "{at}");
    }
    assert_eq!((decompressor.decompress(&[0x08], &mut out), out.len()), (Err(Error::NoContext), 0));
}
