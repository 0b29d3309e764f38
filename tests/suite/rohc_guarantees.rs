//! Tests the guarantees of `join_ms` and `loss_burst` at every position in a stream.

use crate::support::pcap::udp_packet;
use crate::support::streams::random_channel;
use crate::support::{local, rtp};
use mb2u::rohc::{Compressor, Decompressor, Format, Packet, Settings};
use std::collections::BTreeSet;
use std::time::Duration;

struct Sent {
    at: Duration,
    ip: Vec<u8>,
    on_air: Vec<u8>,
    packet_info: Packet,
}

fn compress(settings: Settings, packets: Vec<(Duration, Vec<u8>)>) -> Vec<Sent> {
    let mut compressor = Compressor::new(settings).unwrap();
    let send = |(at, ip): (Duration, Vec<u8>)| {
        let mut on_air = Vec::new();
        let packet = compressor.compress(at, &ip, &mut on_air).unwrap();
        Sent { at, ip, on_air, packet_info: packet }
    };
    packets.into_iter().map(send).collect()
}

fn channel(seed: u64, packets: usize) -> (Settings, Vec<Sent>) {
    let (settings, packets) = random_channel(seed, packets);
    (settings, compress(settings, packets))
}

/// Returns whether the packet can be decompressed. Panics if it decompresses to anything but the original.
fn decodes(decompressor: &mut Decompressor, sent: &Sent) -> bool {
    let mut ip = Vec::new();
    let result = decompressor.decompress(&sent.on_air, &mut ip);
    assert!(
        result.is_err() || (result, &ip) == (Ok(sent.packet_info), &sent.ip),
        "the decompressed packet differs from the original"
    );
    result.is_ok()
}

#[test]
fn random_streams_round_trip_exactly_and_use_every_format() {
    let mut formats = BTreeSet::new();
    for seed in 0..400 {
        let (settings, stream) = channel(seed, 400);
        let mut decompressor = Decompressor::new(settings.max_cid).unwrap();
        assert!(stream.iter().all(|sent| decodes(&mut decompressor, sent)), "seed {seed}");
        formats.extend(stream.iter().map(|sent| sent.packet_info.format));
    }
    assert_eq!(formats.len(), 14, "{formats:?}");
}

#[test]
fn any_loss_of_up_to_loss_burst_packets_causes_no_further_loss() {
    for seed in 0..60 {
        let (settings, stream) = channel(seed, 150);
        for cid in stream.iter().map(|sent| sent.packet_info.cid).collect::<BTreeSet<_>>() {
            let flow: Vec<_> = stream.iter().filter(|sent| sent.packet_info.cid == cid).collect();
            for (first_lost, burst) in (0..flow.len()).flat_map(|first_lost| {
                (1..=settings.loss_burst).map(move |burst| (first_lost, usize::from(burst)))
            }) {
                let mut decompressor = Decompressor::new(settings.max_cid).unwrap();
                let mut arriving =
                    flow[..first_lost].iter().chain(flow.iter().skip(first_lost + burst).take(40));
                assert!(
                    arriving.all(|sent| decodes(&mut decompressor, sent)),
                    "seed {seed}, {burst} packets lost, starting at packet {first_lost}"
                );
            }
        }
    }
}

#[test]
fn a_listener_who_tunes_in_at_any_moment_decodes_everything_after_the_join_time() {
    for seed in 0..80 {
        let (settings, stream) = channel(seed, 250);
        for first in 1..stream.len() {
            // The worst time to tune in is just after the previous packet.
            let mut decompressor = Decompressor::new(settings.max_cid).unwrap();
            let join_deadline = stream[first - 1].at + settings.join;
            assert!(
                stream[first..]
                    .iter()
                    .all(|sent| decodes(&mut decompressor, sent) || sent.at < join_deadline),
                "seed {seed} at {first}"
            );
        }
    }
}

#[test]
fn flows_that_start_together_spread_their_refreshes() {
    let flows = 60;
    let mut settings = Settings::default();
    settings.max_cid = 127;
    let frame = |frame: u32| {
        (0..flows).map(move |ssrc| {
            (Duration::from_millis(20) * frame, udp_packet(local(1), local(2), &rtp(ssrc, frame)))
        })
    };
    let stream = compress(settings, (0..300).flat_map(frame).collect());
    for frame in stream.chunks(flows as usize).skip(20) {
        // Each of the 60 flows is refreshed once per 15 frames, which makes four IRs per frame.
        assert_eq!(frame.iter().filter(|sent| sent.packet_info.format == Format::Ir).count(), 4);
    }
}
