//! `mb2u replay`.

use super::Usage;
use super::flags::{interrupted, is_standard_stream, positive};
use super::text::count;
use crate::tools::replay::{Options, Pace, replay};
use anyhow::Result;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Replay {
    /// A pcap or pcapng file, gzipped or not, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Where to send it
    #[arg(long, value_name = "ADDR")]
    to: SocketAddr,
    /// The address and port to send from [default: any]
    #[arg(long, value_name = "ADDR")]
    from: Option<SocketAddr>,
    /// This many times the capture's pace [default: 1]
    #[arg(long, value_name = "FACTOR", group = "pace", value_parser = positive)]
    speed: Option<f64>,
    /// This many packets a second, over all groups
    #[arg(long, value_name = "N", group = "pace", value_parser = positive)]
    pps: Option<f64>,
    /// As fast as they can be sent
    #[arg(long, group = "pace")]
    top_speed: bool,
    /// Send the capture N times, or without N until interrupted; its numbers go on across loops
    #[arg(long = "loop", value_name = "N", num_args = 0..=1, default_value_t = 1, default_missing_value = "0", hide_default_value = true)]
    passes: u64,
    /// Make N calls of it, each with its own SSRCs, phase and port
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    groups: u16,
    /// How far apart the groups' ports are; with 0 they share it, and come from consecutive ports
    #[arg(long, value_name = "N", default_value_t = 2)]
    port_step: u16,
}

impl Replay {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let (first_port, step) = if self.port_step == 0 {
            (self.from.map_or(0, |from| from.port()), 1)
        } else {
            (self.to.port(), self.port_step)
        };
        if (self.groups - 1)
            .checked_mul(step)
            .and_then(|span| span.checked_add(first_port))
            .is_none()
        {
            return Err(
                Usage(format!("{} groups run past port 65535; start lower", self.groups)).into()
            );
        }
        let pace = match (self.top_speed, self.pps) {
            (true, _) => Pace::TopSpeed,
            (_, Some(rate)) => Pace::PacketsPerSecond(rate),
            _ => Pace::Speed(self.speed.unwrap_or(1.0)),
        };
        // Each pass reads the capture again, so a pipe is kept in a file first.
        let mut copy = (is_standard_stream(&self.input) && self.passes != 1)
            .then(tempfile::NamedTempFile::new)
            .transpose()?;
        copy.as_mut().map(|copy| io::copy(&mut io::stdin(), copy)).transpose()?;
        crate::sys::raise_open_file_limit()?;
        let options = Options {
            to: self.to,
            from: self.from,
            pace,
            passes: self.passes,
            groups: self.groups,
            port_step: self.port_step,
        };
        let replayed = replay(
            copy.as_ref().map_or(&self.input, |copy| copy.path()),
            &options,
            &interrupted()?,
        )?;
        replayed.capture.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let (seconds, late_ms) =
            (replayed.elapsed.as_secs_f64(), replayed.most_late.as_secs_f64() * 1000.0);
        Ok(writeln!(
            out,
            "{} packets sent in {seconds:.3} s, at most {late_ms:.1} ms late",
            count(replayed.packets)
        )?)
    }
}
