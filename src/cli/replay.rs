//! `mb2u replay`: sends the RTP and RTCP of a capture to an address.

use super::Usage;
use super::flags::{look_up, positive, watch_for_interrupt};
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
    /// The capture to read (pcap, pcapng, snoop or rtpdump, optionally compressed), or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The address and port to send to, such as 127.0.0.1:5004 or localhost:5004
    #[arg(long, value_name = "ADDR")]
    to: String,
    #[command(flatten)]
    flows: FlowFlags,
    /// The address and port to send from [default: any]
    #[arg(long, value_name = "ADDR")]
    from: Option<SocketAddr>,
    /// Send at this multiple of the capture's original speed [default: 1]
    #[arg(long, value_name = "FACTOR", group = "pace", value_parser = positive)]
    speed: Option<f64>,
    /// Send this many packets per second, in total over all groups
    #[arg(long, value_name = "N", group = "pace", value_parser = positive)]
    pps: Option<f64>,
    /// Send the packets as fast as possible
    #[arg(long, group = "pace")]
    top_speed: bool,
    /// Send the capture N times, or until interrupted if N is omitted; sequence numbers and timestamps continue across
    /// loops
    #[arg(long = "loop", value_name = "N", num_args = 0..=1, default_value_t = 1, default_missing_value = "0", hide_default_value = true)]
    passes: u64,
    /// Send the capture as N separate calls, each with its own SSRCs, timing offset and port
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    groups: u16,
    /// With --groups, the step between the destination ports; with 0, all groups use one destination port and
    /// consecutive source ports
    #[arg(long, value_name = "N", default_value_t = 2)]
    port_step: u16,
}

impl Replay {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let to = look_up("--to", &self.to, self.from)?;
        // With `--port-step 0`, the groups differ in their source ports instead of their destination ports.
        let (first_port, step) = if self.port_step == 0 {
            (self.from.map_or(0, |from| from.port()), 1)
        } else {
            (to.port(), self.port_step)
        };
        let last_port =
            (self.groups - 1).checked_mul(step).and_then(|span| span.checked_add(first_port));
        if last_port.is_none() {
            return Err(Usage(format!(
                "{} groups run past port 65535; start at a lower port",
                self.groups
            ))
            .into());
        }
        let pace = match (self.top_speed, self.pps) {
            (true, _) => Pace::TopSpeed,
            (_, Some(rate)) => Pace::PacketsPerSecond(rate),
            _ => Pace::Speed(self.speed.unwrap_or(1.0)),
        };
        let mut input = Input::open(&self.input)?;
        let mut flows = Flows::default();
        // A pipe that is sent only once may be live traffic, which never ends and so cannot be scanned for flows first.
        let is_scanned_first = !input.is_pipe() || self.passes != 1;
        if is_scanned_first {
            input = input.into_seekable()?;
            flows = Flows::scan(input.read()?)?;
            self.show(flows.all())?;
        }
        crate::sys::raise_open_file_limit()?;
        let options = Options {
            to,
            flow_selectors: self.flows.choices.clone(),
            from: self.from,
            pace,
            passes: self.passes,
            groups: self.groups,
            port_step: self.port_step,
        };
        let stop = watch_for_interrupt()?;
        let replayed = replay(&input.stopping_when(stop.clone()), flows, &options, &stop)?;
        if !is_scanned_first {
            self.show(&replayed.flows)?;
        }
        for warning in replayed.capture.warnings() {
            tracing::warn!("{warning}");
        }
        let seconds = replayed.elapsed.as_secs_f64();
        let late_ms = replayed.max_lateness.as_secs_f64() * 1000.0;
        write!(
            out,
            "{} packets sent in {seconds:.3} s, at most {late_ms:.1} ms behind schedule",
            count(replayed.packets)
        )?;
        if replayed.undelivered > 0 {
            write!(out, "; at least {} did not arrive", count(replayed.undelivered))?;
        }
        Ok(writeln!(out)?)
    }

    /// Checks `--flow` against the capture's flows, and lists the flows on standard error.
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
