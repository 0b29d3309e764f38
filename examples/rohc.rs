//! Uses the ROHC module on its own: compresses one second of a voice stream, loses three packets,
//! and decompresses the rest.

use mb2u::rohc::{Compressor, Decompressor, Error, Settings};
use std::time::Duration;

/// Returns a packet with IPv4, UDP and RTP headers and 33 octets of speech.
fn voice_packet(frame: u16) -> Vec<u8> {
    let ipv4 = [0x45, 0, 0, 73, 0, 0, 0x40, 0, 64, 17, 0x89, 0x93, 192, 0, 2, 4, 239, 10, 0, 2];
    let udp = [0x9c, 0x42, 0x9c, 0x42, 0, 53, 0, 0];
    let sequence = frame.to_be_bytes();
    let timestamp = (u32::from(frame) * 320).to_be_bytes();
    [&ipv4[..], &udp, &[0x80, 96], &sequence, &timestamp, b"SSRC", &[0x55; 33]].concat()
}

fn main() -> Result<(), Error> {
    let mut settings = Settings::default();
    settings.join = Duration::from_millis(500);
    settings.loss_burst = 3;
    let mut compressor = Compressor::new(settings)?;
    let mut decompressor = Decompressor::new(settings.max_cid)?;

    for frame in 0..50 {
        let packet = voice_packet(frame);
        let mut compressed = Vec::new();
        let rohc_header = compressor.compress(
            Duration::from_millis(20) * frame.into(),
            &packet,
            &mut compressed,
        )?;
        print!(
            "packet {frame:2}  {:<10} header compressed from 40 to {:2} octets",
            rohc_header.format.name(),
            rohc_header.header_len
        );
        if (10..13).contains(&frame) {
            println!("  lost");
            continue;
        }
        let mut rebuilt = Vec::new();
        decompressor.decompress(&compressed, &mut rebuilt)?;
        assert_eq!(rebuilt, packet);
        println!("  decompressed");
    }
    Ok(())
}
