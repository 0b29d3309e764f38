//! `mb2u demo`: runs a short demonstration over loopback, shows the console on a made-up city, or writes a
//! sample capture.

use super::Usage;
use super::flags::is_standard_stream;
use super::text::ratio;
use crate::api::{Client, ConsoleProxy, Server};
use crate::clock::{MILLISECOND, Nanos};
use crate::runtime::{Sidecar, StateStore};
use crate::tools::demo::{self, City, Handset, LATE_ENTRY, LATE_JOIN};
use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Demo {
    /// Instead of running the demo, write a sample capture of two groups whose talkers hum tunes; - is standard output
    /// [default: call.pcap]
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "call.pcap")]
    capture: Option<PathBuf>,
    /// Instead, run a made-up city with an emergency and a bearer fault, and serve the web console until interrupted.
    /// Only errors are logged, unless --log-level is given
    #[arg(long, conflicts_with = "capture")]
    pub console: bool,
    /// With --console, the number of groups in the city. There is one bearer for every ten
    #[arg(long, requires = "console", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=i64::from(City::MAX_GROUPS)))]
    groups: u32,
    /// With --console, the TCP port on 127.0.0.1 [default: any free port]
    #[arg(long, requires = "console", default_value_t = 0, hide_default_value = true)]
    port: u16,
}

impl Demo {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        if self.console {
            return self.show_console(out);
        }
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

    fn show_console(&self, out: &mut dyn Write) -> Result<()> {
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
        let directory = tempfile::tempdir()?;
        let state_dir = directory.path().join("state");
        let control_socket = state_dir.join("api");
        let proxy = ConsoleProxy::bind(Client(control_socket.clone()), self.port)?;
        let city = City::new(self.groups as usize)?;
        let mut config = city.config()?;
        config.runtime.state_dir = Some(state_dir);
        config.runtime.workers = Some(1);
        // The temporary directory may be in memory.
        config.history.max_mib = 64;
        let state_store = StateStore::open(&config)?;
        let mut server = Server::bind(&control_socket, &config, None)?;
        let sidecar = Sidecar::start(config, &state_store)?;
        server.start(&sidecar.handle)?;
        writeln!(
            out,
            "{} groups of a made-up city are talking through the real sidecar, over loopback.",
            self.groups
        )?;
        writeln!(
            out,
            "Every 90 seconds, one group has an emergency, and one bearer's BM-SC fails for half a minute."
        )?;
        writeln!(out, "The console is at {}", proxy.url)?;
        writeln!(
            out,
            "For the same in a terminal: mb2u ctl history {} --control-socket {}",
            City::call_with_fault(),
            control_socket.display()
        )?;
        writeln!(out, "Press Ctrl-C to stop.")?;
        out.flush()?;
        let serving =
            std::thread::Builder::new().name("mb2u-console".into()).spawn(|| proxy.serve())?;
        let played = city.run(|| serving.is_finished() || signals.pending().next().is_some());
        sidecar.stop()?;
        if serving.is_finished() {
            serving.join().map_err(|_| anyhow::anyhow!("the console's thread has panicked"))??;
        }
        played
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
