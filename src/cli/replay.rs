//! `mb2u replay`.

use super::Usage;
use super::flags::{interrupted, look_up, positive};
use super::flows::FlowFlags;
use super::text::count;
use crate::capture::{Flow, Flows, Input};
use crate::tools::replay::{Options, Pace, replay};
use anyhow::Result;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Replay {
    /// A capture (pcap, pcapng, snoop or rtpdump, compressed or not), or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// Where to send it, such as 127.0.0.1:5004 or localhost:5004
    #[arg(long, value_name = "ADDR")]
    to: String,
    #[command(flatten)]
    flows: FlowFlags,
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
        let to = look_up("--to", &self.to, self.from)?;
        let (first_port, step) = if self.port_step == 0 {
            (self.from.map_or(0, |from| from.port()), 1)
        } else {
            (to.port(), self.port_step)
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
        let (mut input, mut flows) = (Input::open(&self.input)?, Flows::default());
        // One pass of a pipe may be live traffic, which never ends.
        let is_surveyed = !input.is_pipe() || self.passes != 1;
        if is_surveyed {
            input = input.kept()?;
            flows = Flows::survey(input.read()?)?;
            self.show(flows.all())?;
        }
        crate::sys::raise_open_file_limit()?;
        let options = Options {
            to,
            choices: self.flows.choices.clone(),
            from: self.from,
            pace,
            passes: self.passes,
            groups: self.groups,
            port_step: self.port_step,
        };
        let stop = interrupted()?;
        let replayed = replay(&input.until(stop.clone()), flows, &options, &stop)?;
        if !is_surveyed {
            self.show(&replayed.flows)?;
        }
        replayed.capture.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let (seconds, late_ms) =
            (replayed.elapsed.as_secs_f64(), replayed.most_late.as_secs_f64() * 1000.0);
        write!(
            out,
            "{} packets sent in {seconds:.3} s, at most {late_ms:.1} ms late",
            count(replayed.packets)
        )?;
        if replayed.refused > 0 {
            write!(out, "; at least {} did not arrive", count(replayed.refused))?;
        }
        Ok(writeln!(out)?)
    }

    fn show(&self, flows: &[Flow]) -> Result<()> {
        self.flows.check(flows)?;
        io::stderr().write_all(self.flows.list(flows).as_bytes())?;
        if self.flows.choices.is_empty() && flows.len() > 1 {
            tracing::warn!(
                "all {} flows go to one port, as one call; pick one with --flow",
                flows.len()
            );
        }
        Ok(())
    }
}
