//! `mb2u demo`: runs a short demonstration over loopback, or writes a sample capture.

use super::Usage;
use super::flags::is_standard_stream;
use super::text::ratio;
use crate::clock::{MILLISECOND, Nanos};
use crate::tools::demo::{self, Handset, LATE_ENTRY, LATE_JOIN};
use anyhow::{Context, Result, ensure};
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Demo {
    /// Instead of running the demo, write a sample capture of two groups whose talkers hum tunes; - is standard output
    /// [default: call.pcap]
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "call.pcap")]
    capture: Option<PathBuf>,
}

impl Demo {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let Some(path) = self.capture else { return show(out) };
        let capture = demo::sample_capture()?;
        let name = path.display();
        if is_standard_stream(&path) {
            return Ok(out.write_all(&capture)?);
        }
        // Never overwrite a different file: it may be a real capture, which cannot be made again.
        let existing_len =
            path.metadata().map_or(0, |file| if file.is_file() { file.len() } else { 0 });
        if existing_len > 0 {
            let is_same_capture =
                existing_len == capture.len() as u64 && std::fs::read(&path)? == capture;
            if !is_same_capture {
                return Err(Usage(format!("{name} exists; remove it, or name another file")).into());
            }
        }
        std::fs::write(&path, capture).with_context(|| format!("cannot write {name}"))?;
        Ok(writeln!(
            out,
            "Wrote {name}: two groups in G.711, with floor control. Next: mb2u convert {name} bearer.pcap"
        )?)
    }
}

fn show(out: &mut dyn Write) -> Result<()> {
    writeln!(out, "Two groups talk for a few seconds through the real sidecar, over loopback.")?;
    writeln!(
        out,
        "They share one bearer and one port. Everything on the bearer is encrypted, and ROHCv2 compresses the media."
    )?;
    let outcome = demo::run()?;
    let (early, late) = (&outcome.early, &outcome.late);
    timeline("A handset that listens from the start hears:", early, out)?;
    timeline(&format!("A handset that tunes in at {:.3} s hears:", seconds(LATE_JOIN)), late, out)?;
    let wait_ms = late.late_entry_delays.in_ms().into_values().max().unwrap_or(0);
    writeln!(
        out,
        "\nMedia:       {} packets sent, {} arrived identical, {} differ, {} missing",
        outcome.sent, early.identical, early.different, early.missing
    )?;
    writeln!(
        out,
        "Late entry:  speech after {wait_ms} ms (late_entry_ms is {}); of the later packets, {} differ, {} missing",
        LATE_ENTRY / MILLISECOND,
        late.different,
        late.missing
    )?;
    writeln!(
        out,
        "Floor:       the server sends each floor message once per member; mb2u left out {} duplicates, as intended",
        outcome.status.dropped.get("duplicate").unwrap_or(&0)
    )?;
    for bearer in outcome.status.bearers.values() {
        let saved = bearer.header_octets_before.saturating_sub(bearer.header_octets_after);
        let [before, after] = [bearer.header_octets_before, bearer.header_octets_after]
            .map(|octets| ratio(octets, bearer.media_packets));
        writeln!(
            out,
            "Headers:     {after:.1} octets instead of {before:.0}, which saves {saved} octets, or {:.0}% of the \
             bearer's traffic",
            100.0 * ratio(saved, bearer.octets + saved)
        )?;
    }
    writeln!(
        out,
        "Latency:     {} us at the median, {} us at p99",
        outcome.latency_us.p50, outcome.latency_us.p99
    )?;
    ensure!(
        [early, late].iter().all(|handset| handset.different + handset.missing == 0),
        "the simulated handsets did not receive exactly the packets that were sent"
    );
    Ok(())
}

fn seconds(time: Nanos) -> f64 {
    time as f64 / 1e9
}

fn timeline(heading: &str, handset: &Handset, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "\n{heading}")?;
    handset.timeline.iter().try_for_each(|(at, heard)| {
        writeln!(out, "{:7.3} s  {:<23} {}", seconds(*at), heard.group, heard.kind)
    })
}
