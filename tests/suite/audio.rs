//! Tests the audio that `listen` writes to files and forwards to a player.

use crate::support::pcap::{self, udp_packet};
use crate::support::*;
use nix::sys::signal::Signal;
use serde_json::json;
use std::io::Write;
use std::process::Stdio;

const PCMU: u8 = 0;
const PCMA: u8 = 8;
/// A NO_DATA frame in the AMR storage format.
const NO_DATA: u8 = 0x7c;
/// The size in bits of each frame type, from TS 26.101 (AMR) and TS 26.201 (AMR-WB). The last entry is comfort noise.
const AMR_FRAME_BITS: &[usize] = &[95, 103, 118, 134, 148, 159, 204, 244, 39];
const AMR_WB_FRAME_BITS: &[usize] = &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40];

/// A send time, counted in 20 ms frames, and the RTP packet that is sent then.
type TimedPacket = (u32, Vec<u8>);

fn with_payload_type(payload_type: u8, mut packet: Vec<u8>) -> Vec<u8> {
    packet[1] = payload_type;
    packet
}

/// Returns G.711 packets with a constant loud sample: µ-law 0x80 decodes to 32,124, and A-law 0xaa to 32,256.
fn g711(payload_type: u8, ssrc: u32, frames: impl IntoIterator<Item = u32>) -> Vec<TimedPacket> {
    let samples = [if payload_type == PCMU { 0x80 } else { 0xaa }; 160];
    let packet = |(sequence, frame): (u16, u32)| {
        let timestamp = (160 * frame).wrapping_sub(4000 * ssrc);
        (frame, with_payload_type(payload_type, rtp_with(ssrc, sequence, timestamp, &samples)))
    };
    (0..).zip(frames).map(packet).collect()
}

/// Creates a site with one call per group. Writes the groups' packets to `in.pcap`, and converts them to `out.pcap`,
/// which is a capture of an encrypted bearer.
fn site_with_bearer_capture(groups: &[(&str, Vec<TimedPacket>)]) -> Site {
    let site = Site::on_loopback();
    let mut config = keys(1..=2) + &bearer(0, "control_key = 'k2'");
    let mut records = Vec::new();
    for (n, (group, sent)) in (0..).zip(groups) {
        config += &call(n, &format!("group = '{group}'\nmedia_key = 'k1'"));
        records.extend(sent.iter().map(|(frame, packet)| {
            (u64::from(*frame) * 20_000, udp_packet(local(7004), local(5000 + n), packet))
        }));
    }
    records.sort_by_key(|record| record.0);
    site.write("mb2u.toml", config);
    site.write("in.pcap", pcap::write(&records));
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml --late-entry-ms 200");
    site
}

/// Runs `mb2u listen` on `out.pcap`, with its JSON summary in `heard.json`.
fn listen(site: &Site, flags: &str) -> CommandResult {
    site.run(&format!("listen --capture out.pcap --config mb2u.toml --report heard.json {flags}"))
}

/// Returns each run of equal samples in a WAV file, as the sample value and the run's length in frames.
fn sample_runs(wav: &[u8]) -> Vec<(i16, usize)> {
    assert_eq!((&wav[..4], &wav[20..28]), (&b"RIFF"[..], &[1, 0, 1, 0, 0x40, 0x1f, 0, 0][..]));
    assert_eq!(be32(wav, 40).swap_bytes() as usize, wav.len() - 44);
    let samples = Vec::from_iter(wav[44..].as_chunks().0.iter().copied().map(i16::from_le_bytes));
    let runs = samples.chunk_by(|a, b| a == b).inspect(|run| assert_eq!(run.len() % 160, 0));
    runs.map(|run| (run[0], run.len() / 160)).collect()
}

/// Broadcasts the packets, records them with `listen --audio`, and returns the runs of samples in the WAV file.
fn recorded_runs(sent: Vec<TimedPacket>, flags: &str) -> Vec<(i16, usize)> {
    let site = site_with_bearer_capture(&[("g", sent)]);
    let ran = listen(&site, &format!("--audio heard {flags}"));
    assert_eq!(ran.code, 0, "{}{}", ran.out, ran.err);
    sample_runs(&site.read("heard/g.wav"))
}

#[test]
fn recorded_silence_has_its_true_length_within_a_burst_and_between_pcmu_and_pcma_talkers() {
    let sent = [g711(PCMU, 1, (0..30).chain(45..50)), g711(PCMA, 2, 150..160)].concat();
    assert_eq!(
        recorded_runs(sent, ""),
        [(32_124, 30), (0, 15), (32_124, 5), (0, 100), (32_256, 10)]
    );
}

#[test]
fn reordered_packets_are_put_in_order_and_dtmf_events_are_not_decoded_as_speech() {
    let mut sent = g711(PCMU, 1, 0..40);
    // Delay one packet by three frames, and replace another with a DTMF event.
    sent[30].0 = 33;
    sent[5].1 = with_payload_type(101, [&sent[5].1[..12], &[1, 10, 0, 160]].concat());
    assert_eq!(recorded_runs(sent, ""), [(32_124, 5), (0, 1), (32_124, 34)]);
}

/// Returns two talk bursts of 50 frames with the same SSRC, 25 frames apart. The timestamps of the second burst are
/// wrong by `error_frames` frames, and its first packet has `marker` as its marker bit.
fn with_timestamps_off_by(error_frames: i32, marker: u8) -> Vec<TimedPacket> {
    let mut sent = g711(PCMU, 1, (0..50).chain(75..125));
    for (_, packet) in &mut sent[50..] {
        let timestamp = be32(packet, 4).wrapping_add_signed(160 * error_frames);
        packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
    }
    sent[50].1[1] |= marker << 7;
    sent
}

#[test]
fn arrival_time_overrides_timestamps_that_jump_go_back_or_skip_a_pause() {
    for (error_frames, marker) in [(2000, 0), (-30, 0), (-65, 0), (-100_000, 0), (-25, 1)] {
        let runs = recorded_runs(with_timestamps_off_by(error_frames, marker), "");
        assert_eq!(runs, [(32_124, 50), (0, 25), (32_124, 50)], "{error_frames}");
    }
    assert_eq!(
        recorded_runs(with_timestamps_off_by(-25, 0), ""),
        [(32_124, 100)],
        "without the marker bit, late packets are not treated as a pause"
    );
}

#[test]
fn a_fast_replay_keeps_the_pauses_of_its_timestamps() {
    let sent = g711(PCMU, 1, (0..50).chain(250..300))
        .into_iter()
        .map(|(frame, packet)| (frame / 10, packet));
    assert_eq!(recorded_runs(sent.collect(), ""), [(32_124, 50), (0, 200), (32_124, 50)]);
}

#[test]
fn a_stray_packet_barely_interrupts_the_talker_and_a_second_talker_replaces_the_first() {
    let talk = |other| recorded_runs([g711(PCMU, 1, 0..100), other].concat(), "");
    let stray = talk(g711(PCMA, 2, [50]));
    assert_eq!(
        stray.iter().filter(|run| run.0 == 32_124).map(|run| run.1).sum::<usize>(),
        99,
        "{stray:?}"
    );
    assert_eq!(talk(g711(PCMA, 2, 50..120)), [(32_124, 51), (32_256, 70)]);
}

#[test]
fn a_live_pipe_yields_complete_files_during_a_pause_and_a_summary_when_interrupted() {
    let site = site_with_bearer_capture(&[("g", g711(PCMU, 1, 0..20))]);
    let mut command = site.command("listen --capture - --config mb2u.toml --audio heard");
    let mut listener = site.spawn("listen", command.stdin(Stdio::piped()));
    let mut pipe = listener.0.stdin.take().unwrap();
    let records = pcap::read(&site.read("out.pcap"));
    pipe.write_all(&pcap::write(&records)).unwrap();
    eventually("the WAV file is complete", || {
        pipe.write_all(&pcap::write(&records[records.len() - 1..])[24..]).unwrap();
        std::fs::read(site.path("heard/g.wav")).is_ok_and(|wav| wav.len() == 44 + 20 * 320)
    });
    listener.signal(Signal::SIGINT);
    assert_eq!(listener.exit_code(), Some(0));
    assert!(site.text("listen.out").contains("Wrote heard/g.wav: 0.40 s of PCMU"));
}

#[test]
fn a_player_gets_each_packet_once_despite_two_bearers_and_pcma_is_transcoded_to_pcmu() {
    let site = site_with_bearer_capture(&[(
        "sip:g",
        [g711(PCMU, 1, 0..10), g711(PCMA, 2, 10..20)].concat(),
    )]);
    let config = keys([1]) + &bearer(0, "") + &bearer(1, "area = 'far'");
    site.write("mb2u.toml", config + &call(0, "group = 'sip:g'\nareas = ['default', 'far']"));
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml");
    let player = site.socket(7000);
    let out = listen(&site, &format!("--forward {} --group g", site.at(7000))).out;
    assert!(out.contains("40 media packets"), "{out}");
    assert!(out.contains("20 packets went"), "{out}");
    for sequence in 1..=20 {
        let packet = receive(&player);
        assert_eq!(
            (packet[1], be16(&packet, 2), &packet[12..]),
            (PCMU, sequence, &[0x80; 160][..])
        );
    }
}

#[test]
fn undecodable_traffic_is_counted_or_explained_by_a_hint() {
    let site =
        site_with_bearer_capture(&[("a", g711(PCMU, 1, 0..30)), ("b", g711(PCMU, 2, 0..30))]);
    assert!(site.run("listen --capture in.pcap").out.contains("Hint: this looks like plain RTP"));
    site.write("mb2u.toml", bearer(0, "multiplex = 'all'") + &call(0, "") + &call(1, ""));
    site.run_ok("convert in.pcap out.pcap --config mb2u.toml");
    assert!(listen(&site, "").out.contains("60 media packets belong to no known group"));
    assert!(listen(&site, "--loss 90% --burst 3").err.contains("lose at most 75%"));
}

#[test]
fn loss_and_late_entry_become_silence_so_the_file_keeps_its_length() {
    let late = recorded_runs(g711(PCMU, 1, 0..200), "--late-ms 1000");
    assert!(
        matches!(late[..], [(0, silent @ 50..=60), (32_124, loud)] if silent + loud == 200),
        "{late:?}"
    );
    for seed in 1..=5 {
        let site = site_with_bearer_capture(&[("g", g711(PCMU, 1, 0..200))]);
        listen(&site, &format!("--audio heard --loss 30% --burst 4 --seed {seed}"));
        let runs_with_loss = sample_runs(&site.read("heard/g.wav"));
        let [silent, loud] = [0, 32_124].map(|value| {
            runs_with_loss.iter().filter(|run| run.0 == value).map(|run| run.1).sum::<usize>()
        });
        assert_eq!(
            (silent + loud, json!(loud)),
            (200, site.json("heard.json")["groups"]["g"].take())
        );
        assert!(silent > 20);
    }
}

#[test]
fn the_codec_flag_overrides_the_payload_type_and_an_unsupported_codec_is_reported() {
    assert_eq!(recorded_runs(g711(PCMU, 1, 0..30), "--codec pcma"), [(5504, 30)]);
    assert_eq!(recorded_runs(g711(110, 1, 0..30), "--codec pcma"), [(32_256, 30)]);
    for (payload_type, expected) in
        [(18, "its codec is G729, which only --forward"), (110, "not unencrypted G.711 or AMR")]
    {
        let ran = listen(
            &site_with_bearer_capture(&[("g", g711(payload_type, 1, 0..30))]),
            "--audio heard",
        );
        assert_eq!(ran.code, 1, "{}", ran.out);
        assert!(ran.out.contains(expected), "{}", ran.out);
    }
}

/// Packs bit fields into octets, padding each field with zeros to a multiple of `align` bits.
fn packed(fields: &[Vec<bool>], align: usize) -> Vec<u8> {
    let mut bits = Vec::new();
    for field in fields {
        bits.extend(field);
        bits.resize(bits.len().next_multiple_of(align), false);
    }
    let octet = |bits: &[bool]| (0..).zip(bits).map(|(at, bit)| u8::from(*bit) << (7 - at)).sum();
    bits.chunks(8).map(octet).collect()
}

fn bits(value: usize, len: usize) -> Vec<bool> {
    (0..len).rev().map(|at| value >> at & 1 == 1).collect()
}

/// Returns AMR packets of one to three random frames with pauses, and the same frames in the storage format of RFC 4867
/// 5.3. `sizes` is the size in bits of each mode's frame. `align` is 8 for octet-aligned payloads, and 1 for
/// bandwidth-efficient ones.
fn amr(sizes: &[usize], modes: &[usize], align: usize) -> (Vec<TimedPacket>, Vec<u8>) {
    let mut random = fastrand::Rng::with_seed(modes[0] as u64);
    let mut sent = Vec::new();
    let mut stored = Vec::new();
    let mut frame = 0;
    for sequence in 0..40 {
        let pause = if sequence % 9 == 8 { 7 } else { 0 };
        stored.extend(vec![NO_DATA; pause]);
        frame += pause as u32;
        let count = if modes.len() > 1 { random.usize(1..=3) } else { 1 };
        let mut table_of_contents = vec![bits(15, 4)];
        let mut speech = Vec::new();
        for at in 1..=count {
            let mode = modes[random.usize(..modes.len())];
            table_of_contents.push(bits(usize::from(at < count) << 5 | mode << 1 | 1, 6));
            speech.push(Vec::from_iter((0..sizes[mode]).map(|_| random.bool())));
            stored.extend(packed(&[bits(mode << 3 | 4, 8), speech[at - 1].clone()], 8));
        }
        let payload = packed(&[table_of_contents, speech].concat(), align);
        let samples = if sizes == AMR_WB_FRAME_BITS { 320 } else { 160 };
        sent.push((frame, rtp_with(1, sequence, frame * samples, &payload)));
        frame += count as u32;
    }
    (sent, stored)
}

#[test]
fn every_mode_of_amr_and_amr_wb_in_either_packing_is_detected_and_stored() {
    for (sizes, magic, extension) in
        [(AMR_FRAME_BITS, "#!AMR\n", "amr"), (AMR_WB_FRAME_BITS, "#!AMR-WB\n", "awb")]
    {
        for align in [1, 8] {
            let speech_modes = (0..sizes.len() - 1).map(|mode| vec![mode]);
            let cases = speech_modes.chain([Vec::from_iter(0..sizes.len())]);
            let cases = Vec::from_iter(cases.map(|modes| {
                (format!("g{}-{}", modes[0], modes.len()), amr(sizes, &modes, align))
            }));
            let site = site_with_bearer_capture(&Vec::from_iter(
                cases.iter().map(|(group, (sent, _))| (&**group, sent.clone())),
            ));
            let out = listen(&site, "--audio heard").out;
            for (group, (_, stored)) in cases {
                let file = std::fs::read(site.path(&format!("heard/{group}.{extension}")));
                assert!(
                    file.ok() == Some([magic.as_bytes(), &stored].concat()),
                    "{group} {align}: {out}"
                );
            }
        }
    }
}

/// Returns AMR packets, and the same frames in the storage format. The first `silent` packets hold one NO_DATA frame
/// each, and the next `spoken` packets hold speech. `sizes` and `align` are as for [`amr`].
fn amr_after_no_data(
    sizes: &[usize],
    align: usize,
    silent: u32,
    spoken: u32,
) -> (Vec<TimedPacket>, Vec<u8>) {
    let samples = if sizes == AMR_WB_FRAME_BITS { 320 } else { 160 };
    let mut sent = Vec::new();
    let mut stored = Vec::new();
    for frame in 0..silent + spoken {
        let (mode, speech) = if frame < silent { (15, vec![]) } else { (7, vec![true; sizes[7]]) };
        let payload = packed(&[bits(15, 4), bits(mode << 1 | 1, 6), speech.clone()], align);
        sent.push((frame, rtp_with(1, frame as u16, frame * samples, &payload)));
        stored.extend(packed(&[bits(mode << 3 | 4, 8), speech], 8));
    }
    (sent, stored)
}

#[test]
fn amr_or_amr_wb_that_starts_with_no_data_frames_is_detected_and_stored_in_full() {
    let lengths = [(25, 30), (24, 30), (60, 1), (700, 30), (30, 0)];
    for (sizes, magic, extension) in
        [(AMR_FRAME_BITS, "#!AMR\n", "amr"), (AMR_WB_FRAME_BITS, "#!AMR-WB\n", "awb")]
    {
        for align in [1, 8] {
            let cases = lengths.map(|(silent, spoken)| {
                (format!("g{silent}"), amr_after_no_data(sizes, align, silent, spoken))
            });
            let site = site_with_bearer_capture(
                &cases.each_ref().map(|(group, (sent, _))| (&**group, sent.clone())),
            );
            let out = listen(&site, "--audio heard").out;
            for (group, (_, stored)) in cases {
                let file = std::fs::read(site.path(&format!("heard/{group}.{extension}")));
                let expected = [magic.as_bytes(), &stored].concat();
                assert!(file.ok() == Some(expected), "{group} {align}: {out}");
            }
        }
    }
}

#[test]
fn the_sdp_names_the_codec_of_the_speech_and_not_that_of_the_first_packets() {
    let speech = amr_after_no_data(AMR_FRAME_BITS, 8, 25, 10).0.into_iter();
    let speech = speech.map(|(frame, packet)| (frame + 2, packet));
    let site =
        site_with_bearer_capture(&[("g", g711(PCMU, 2, [0]).into_iter().chain(speech).collect())]);
    let _player = site.socket(7000);
    let out = listen(&site, &format!("--forward {}", site.at(7000))).out;
    assert!(out.contains("a=rtpmap:96 AMR/8000/1\na=fmtp:96 octet-align=1"), "{out}");
    assert!(out.contains("35 packets went"), "{out}");
}

#[test]
fn a_live_pause_after_a_stray_packet_or_no_data_frames_does_not_decide_the_codec() {
    let (amr, stored) = amr_after_no_data(AMR_FRAME_BITS, 8, 10, 30);
    let amr = Vec::from_iter(amr.into_iter().map(|(frame, packet)| (frame + 5, packet)));
    let site = site_with_bearer_capture(&[
        ("quiet", amr.clone()),
        ("stray", [g711(PCMU, 2, [0]), amr].concat()),
        ("witness", g711(PCMU, 3, 5..15)),
    ]);
    let records = pcap::read(&site.read("out.pcap"));
    let (opening, rest) = records.split_at(records.partition_point(|record| record.0 < 300_000));
    let mut command = site.command("listen --capture - --config mb2u.toml --audio heard");
    let mut listener = site.spawn("listen", command.stdin(Stdio::piped()));
    let mut pipe = listener.0.stdin.take().unwrap();
    pipe.write_all(&pcap::write(opening)).unwrap();
    // Repeat the last datagram to wake the listener, which discards it as a replay. The file of the group "witness"
    // appears when the listener has noticed the pause.
    eventually("the listener notices the pause", || {
        pipe.write_all(&pcap::write(&opening[opening.len() - 1..])[24..]).unwrap();
        site.path("heard/witness.wav").exists()
    });
    pipe.write_all(&pcap::write(rest)[24..]).unwrap();
    drop(pipe);
    assert_eq!(listener.exit_code(), Some(0));
    for group in ["quiet", "stray"] {
        assert_eq!(site.read(&format!("heard/{group}.amr")), [b"#!AMR\n", &stored[..]].concat());
    }
}

#[test]
fn a_talker_in_two_groups_under_one_key_is_recorded_in_both_and_replayed_packets_are_ignored() {
    let site = site_with_bearer_capture(&["a", "b"].map(|group| (group, g711(PCMU, 1, 0..50))));
    let records = pcap::read(&site.read("out.pcap"));
    site.write(
        "out.pcap",
        pcap::write(&Vec::from_iter(records.iter().flat_map(|record| [record, record]).cloned())),
    );
    listen(&site, "--audio heard");
    assert_eq!(site.json("heard.json")["replayed"], records.len());
    for group in ["a", "b"] {
        assert_eq!(sample_runs(&site.read(&format!("heard/{group}.wav"))), [(32_124, 50)]);
    }
}

#[test]
fn a_group_id_cannot_escape_the_directory_or_overwrite_another_file() {
    let long = "x".repeat(200);
    let ids = ["../up", "/etc/x", "sip:a/b@x", "sip:A_B@x", "..", "-rf", "link", &long];
    let site = site_with_bearer_capture(&ids.map(|id| (id, g711(PCMU, 1, 0..5))));
    std::fs::create_dir(site.path("heard")).unwrap();
    site.write("precious", "kept");
    std::os::unix::fs::symlink(site.path("precious"), site.path("heard/link.wav")).unwrap();
    assert_eq!(listen(&site, "--audio heard").code, 0);
    let names =
        std::fs::read_dir(site.path("heard")).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names = Vec::from_iter(names.map(|name| name.into_string().unwrap()));
    names.sort();
    let last = format!("{}.wav", &long[..100]);
    assert_eq!(
        names,
        [
            "A_B@x.wav",
            "a_b@x-2.wav",
            "etc_x.wav",
            "group.wav",
            "link.wav",
            "rf.wav",
            "up.wav",
            &last
        ]
    );
    assert_eq!(site.text("precious"), "kept");
}

#[test]
fn a_player_gets_one_group_as_one_stream_whoever_talks() {
    let talk = [g711(111, 1, 0..15), g711(111, 2, 20..35)].concat();
    let site = site_with_bearer_capture(&[("other", g711(PCMU, 3, 0..35)), ("g", talk.clone())]);
    let player = site.socket(7000);
    let address = site.at(7000);
    let out = listen(
        &site,
        &format!("--forward {address} --group g --codec G726-32/8000 --sdp play.sdp"),
    )
    .out;
    let sdp = site.text("play.sdp");
    let media = format!(
        "c=IN IP4 {}\nt=0 0\nm=audio 7000 RTP/AVP 111\na=rtpmap:111 G726-32/8000\n",
        site.ip
    );
    assert!(sdp.ends_with(&media), "{out}");
    assert!(out.contains(&sdp), "{out}");
    assert!(out.contains("30 packets went"), "{out}");
    for (sequence, (frame, sent)) in (1..).zip(talk) {
        assert_eq!(
            receive(&player),
            with_payload_type(111, rtp_with(be32(b"mb2u", 0), sequence, 160 * frame, &sent[12..]))
        );
    }
}

#[test]
fn listen_fails_with_a_hint_if_the_media_key_is_wrong_or_missing_and_writes_no_audio() {
    let site = site_with_bearer_capture(&[("g", g711(PCMU, 1, 0..51))]);
    let config = site.text("mb2u.toml");
    site.write("mb2u.toml", config.replace(&"01".repeat(16), &"09".repeat(16)));
    let ran = listen(&site, "--audio heard");
    assert_eq!(ran.code, 1, "{}", ran.err);
    assert!(ran.err.contains("all media of g failed authentication"), "{}", ran.err);
    assert!(ran.out.contains("51 media packets failed authentication"));
    assert!(ran.out.contains("Hint:"));
    assert!(ran.out.contains("talks, but fails authentication"), "{}", ran.out);
    site.write("mb2u.toml", keys([2]));
    let ran = listen(&site, "--audio heard");
    assert_eq!(ran.code, 1, "{}", ran.out);
    assert!(ran.out.contains("give its key with --config"), "{}", ran.out);
    assert_eq!(std::fs::read_dir(site.path("heard")).unwrap().count(), 0);
}

#[test]
fn listen_fails_on_a_capture_of_datagrams_joined_by_gso_but_not_on_packet_loss() {
    let groups =
        ["a", "b", "c"].map(|group| (group, g711(PCMU, group.as_bytes()[0].into(), 0..100)));
    let site = site_with_bearer_capture(&groups);
    for seed in 1..=5 {
        assert_eq!(listen(&site, &format!("--loss 50% --burst 70 --seed {seed}")).code, 0);
    }
    let records = pcap::read(&site.read("out.pcap"));
    let joined = records.chunk_by(|a, b| (a.0, a.1.len()) == (b.0, b.1.len())).map(|same| {
        let payloads = Vec::from_iter(same.iter().flat_map(|(_, ip)| ip[28..].to_vec()));
        (same[0].0, udp_packet(local(7004), local(6000), &payloads))
    });
    site.write("out.pcap", pcap::write(&Vec::from_iter(joined)));
    let ran = listen(&site, "");
    assert_eq!(ran.code, 1, "{}", ran.err);
    assert!(ran.err.contains("GSO"), "{}", ran.err);
    assert!(ran.err.contains("mb2u ctl tap"), "{}", ran.err);
}

#[test]
fn demo_convert_and_listen_produce_an_audio_file() {
    let site = Site::on_loopback();
    site.run_ok("demo --capture");
    assert!(site.run_ok("convert call.pcap bearer.pcap").contains("dropped: none"));
    let out = site.run_ok("listen --capture bearer.pcap --audio heard");
    assert!(out.contains("floor taken by sip:dispatch@example.org"), "{out}");
    for flow in [1, 2] {
        let wav = site.read(&format!("heard/flow-{flow}@example.org.wav"));
        let loud =
            wav[44..].as_chunks().0.iter().filter(|sample| i16::from_le_bytes(**sample) > 4000);
        assert!(loud.count() > 4000);
    }
    site.run_ok("demo --capture");
    let ran = site.run("demo --capture bearer.pcap");
    assert_eq!(ran.code, 2);
    assert!(ran.err.contains("bearer.pcap exists"));
}
