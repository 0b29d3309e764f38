//! The summary that `mb2u listen` prints at the end, and the decision whether the run has failed.

use super::text::{count, table};
use crate::tools::audio::Recording;
use crate::tools::listen::ListenReport;
use anyhow::{Result, bail, ensure};
use std::io::{self, Write};

pub(super) fn summarize(report: &ListenReport, out: &mut dyn Write) -> io::Result<()> {
    let failed = report.failed.values().sum();
    let [datagrams, skipped, decompressed, failed] =
        [report.datagrams, report.skipped, report.decompressed, failed].map(count);
    writeln!(
        out,
        "\n{datagrams} datagrams: {decompressed} decompressed, {failed} failed, {skipped} skipped by --loss \
         or --late-ms"
    )?;
    let no_context = crate::rohc::Error::NoContext.to_string();
    for (cause, number) in &report.failed {
        let lacks_ir = *cause == no_context;
        let remark = if lacks_ir { " (normal after tuning in late, or after loss)" } else { "" };
        writeln!(out, "  {} failed: {cause}{remark}", count(*number))?;
    }
    let [media, decrypted, unreadable, replayed] =
        [report.media_packets, report.decrypted, report.unreadable, report.replayed].map(count);
    writeln!(
        out,
        "{media} media packets; {decrypted} packets decrypted, {unreadable} SRTCP packets that no key decrypts, \
         {replayed} rejected by SRTP replay protection"
    )?;
    if report.failed_authentication > 0 {
        writeln!(
            out,
            "  {} media packets failed authentication",
            count(report.failed_authentication)
        )?;
    }
    if report.media_without_group > 0 {
        writeln!(
            out,
            "  {} media packets belong to no known group: no Map had been received or, on a shared port, no \
             Floor Taken",
            count(report.media_without_group)
        )?;
    }
    if !report.groups.is_empty() {
        let rows =
            report.groups.iter().map(|(group, packets)| [group.to_string(), count(*packets)]);
        write!(out, "\n{}", table(["group", "media packets"], 1, rows))?;
    }
    for (group, ms) in &report.wait_for_speech_ms {
        writeln!(out, "Wait for speech of {}: {} ms", group.escape_debug(), count(*ms))?;
    }
    for (group, recording) in &report.audio_output.audio {
        writeln!(out, "{}", describe(group, recording))?;
    }
    let mut files =
        report.audio_output.audio.values().filter_map(|recording| recording.file.as_ref());
    if let Some(file) = files.find(|file| !file.ends_with(".wav")) {
        let decoder = if file.ends_with(".awb") { "amrwb" } else { "amrnb" };
        writeln!(
            out,
            "ffmpeg's own AMR decoder may skip pauses. To keep the pauses: ffplay -codec:a libopencore_{decoder} {file}"
        )?;
    }
    if let Some(packets) = report.audio_output.forwarded {
        writeln!(out, "{} packets went to the player", count(packets))?;
    }
    if let Some(hint) = report.hint {
        writeln!(out, "Hint: {hint}.")?;
    }
    Ok(())
}

fn describe(group: &str, Recording { file, codec, seconds, left_out }: &Recording) -> String {
    let group = group.escape_debug();
    match (file, codec) {
        (Some(file), Some(codec)) if *left_out == 0 => {
            format!("Wrote {file}: {seconds:.2} s of {codec}")
        }
        (Some(file), Some(codec)) => format!(
            "Wrote {file}: {seconds:.2} s of {codec}, without {} packets of another codec or of an interrupted talker",
            count(*left_out)
        ),
        (_, Some(codec)) => {
            format!("No file for {group}: its codec is {codec}, which only --forward can play")
        }
        (_, None) => format!(
            "No file for {group}: its media is not unencrypted G.711 or AMR; \
             give its key with --config, or use --codec or --forward"
        ),
    }
}

/// Returns an error if the report shows that listening failed. `wants_files` is whether `--audio` was given.
pub(super) fn check_outcome(report: &ListenReport, wants_files: bool) -> Result<()> {
    ensure!(
        report.datagrams > 0 || report.elsewhere == 0,
        "no datagram was addressed to the `bmsc` of a configured bearer; name the bearer with --bearer"
    );
    ensure!(
        report.joined == 0,
        "{} datagrams of the capture each consist of several joined datagrams, because they were captured on the \
         sending host before segmentation offload (GSO) split them; capture with `mb2u ctl tap` instead",
        count(report.joined)
    );
    ensure!(
        report.decompressed > 0 || report.failed.is_empty(),
        "no datagram could be decompressed"
    );
    if let Some(group) = report.group_with_wrong_key() {
        bail!(
            "all media of {} failed authentication; the group's key in the configuration differs from the sender's",
            group.escape_debug()
        );
    }
    ensure!(
        !wants_files
            || report.audio_output.audio.values().any(|recording| recording.file.is_some()),
        "no audio file was written: none of the chosen groups had speech that can be saved; \
         if you give --group, write the whole group ID, such as sip:fire@example.org"
    );
    ensure!(
        report.audio_output.forwarded != Some(0),
        "no speech was received to forward to the player"
    );
    Ok(())
}
