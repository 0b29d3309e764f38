//! The `--flow` flag, and the table of a capture's RTP flows from which the user chooses.

use super::Usage;
use super::text::{count, table};
use crate::capture::{Flow, FlowSelector};

#[derive(clap::Args)]
pub(super) struct FlowFlags {
    /// Use only these RTP flows of the capture: by flow number, by SSRC such as 0x1a2b3c4d, or by address with or
    /// without a port
    #[arg(long = "flow", value_name = "WHICH", value_delimiter = ',')]
    pub choices: Vec<FlowSelector>,
}

impl FlowFlags {
    pub fn chosen<'a>(&'a self, flows: &'a [Flow]) -> impl Iterator<Item = &'a Flow> {
        flows.iter().filter(|flow| FlowSelector::any_selects(&self.choices, flow))
    }

    /// Fails if a value of `--flow` matches none of `flows`.
    pub fn check(&self, flows: &[Flow]) -> Result<(), Usage> {
        match self.choices.iter().find(|choice| !flows.iter().any(|flow| choice.matches(flow))) {
            Some(choice) => Err(Usage(format!(
                "--flow {choice} matches none of the capture's flows:\n{}",
                self.list(flows).trim_end()
            ))),
            None => Ok(()),
        }
    }

    /// Formats `flows` as a table, and marks the flows that `--flow` leaves out.
    pub fn list(&self, flows: &[Flow]) -> String {
        let row = |flow: &Flow| {
            let (first_packet_at, last_packet_at) = flow.span;
            let more = if flow.ssrcs.len() > 1 { " and more" } else { "" };
            [
                flow.number.to_string(),
                flow.source.to_string(),
                flow.destination.to_string(),
                format!("{:#010x}{more}", flow.ssrcs[0]),
                flow.payload_type.to_string(),
                count(flow.packets),
                format!("{:.1}", (last_packet_at - first_packet_at) as f64 / 1e9),
                if FlowSelector::any_selects(&self.choices, flow) { "" } else { "left out" }.into(),
            ]
        };
        table(
            ["flow", "from", "to", "SSRC", "payload type", "packets", "seconds", ""],
            4,
            flows.iter().map(row),
        )
    }
}
