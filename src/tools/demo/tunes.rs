//! Generates a sample capture for trying the tools. It has two groups, as the demo does, and their
//! talkers play tunes in G.711.

use super::floor_messages;
use crate::capture::Writer;
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::wire::{fnv1a, rtp};
use audio_codec_algorithms::encode_ulaw;
use std::f64::consts::TAU;
use std::io;
use std::net::SocketAddr;

const START: Nanos = 1_800_000_000 * SECOND;
const FRAME: Nanos = 20 * MILLISECOND;
/// The samples per frame, at 8 kHz.
const SAMPLES: usize = 160;
const FRAMES_PER_BEAT: usize = 10;
/// Each talk burst's group, talker, starting frame and tune. In a tune, a letter is a note of one
/// beat, and a doubled letter is a note of two beats. A space is a rest, during which nothing is
/// sent.
const BURSTS: [(u16, &str, usize, &str); 3] = [
    (0, "engine-7", 0, "c d e c c d e c e f gg"),
    (1, "unit-12", 40, "aa dd aa dd aa dd aa dd"),
    (0, "dispatch", 250, "g a g f e c c g cc"),
];

fn hertz(note: u8) -> f64 {
    let semitones_from_a = [0, 2, -9, -7, -5, -4, -2][usize::from(note - b'a')];
    440.0 * (f64::from(semitones_from_a) / 12.0).exp2()
}

/// Returns the G.711 samples of a note that fades in and out. `note` is its letter, repeated once
/// per beat. An overtone makes the note audible on small speakers.
fn sound(note: &[u8]) -> impl Iterator<Item = u8> {
    let len = note.len() * FRAMES_PER_BEAT * SAMPLES;
    let hertz = hertz(note[0]);
    (0..len).map(move |at| {
        let phase = TAU * hertz * at as f64 / 8000.0;
        let fade = at.min(len - at).min(200) as f64 / 200.0;
        encode_ulaw((fade * (8000.0 * phase.sin() + 3000.0 * (2.0 * phase).sin())) as i16)
    })
}

/// Returns the sample capture as a pcap file. Floor control has its own port, as in real calls.
pub(crate) fn sample_capture() -> io::Result<Vec<u8>> {
    let mut datagrams = Vec::new();
    for (burst, (group, talker, start, tune)) in (1_u16..).zip(BURSTS) {
        let media_port = 20_000 + 100 * group;
        let floor_port = media_port + 2;
        let ssrc = fnv1a(talker.as_bytes());
        let [taken, idle] = floor_messages(burst, talker, ssrc);
        datagrams.push((start, floor_port, taken));
        let mut frame = start + 1;
        let mut sequence = 1000 * burst;
        for note in tune.split(' ') {
            let audio = Vec::from_iter(sound(note.as_bytes()));
            for (index, samples) in audio.chunks(SAMPLES).enumerate() {
                let mut packet = [&[0; rtp::FIXED_LEN], samples].concat();
                // RTP version 2 and payload type 0 (PCMU), with the marker at the start of a note.
                let marker_bit = u8::from(index == 0) << 7;
                packet[..2].copy_from_slice(&[0x80, marker_bit]);
                rtp::renumber(&mut packet, sequence, (frame * SAMPLES) as u32, ssrc);
                datagrams.push((frame, media_port, packet));
                frame += 1;
                sequence += 1;
            }
            frame += FRAMES_PER_BEAT / 2;
        }
        datagrams.push((frame, floor_port, idle));
    }
    datagrams.sort_by_key(|&(frame, ..)| frame);
    let mut writer = Writer::new(Vec::new())?;
    for (frame, port, payload) in datagrams {
        let [from, to] = [1, 2].map(|host| SocketAddr::from(([192, 0, 2, host], port)));
        writer.write_udp(START + frame as Nanos * FRAME, Some(from), to, &payload)?;
    }
    Ok(writer.out)
}
