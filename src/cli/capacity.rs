//! Describes a bearer's capacity for `mb2u check`.

use super::text::{count, table};
use crate::config::Compression;
use crate::subchannel::{Alternative, Demand, Estimate, Part};
use std::io::{self, Write};

/// At most this many kinds of call are described for each bearer.
const MAX_KINDS_SHOWN: usize = 3;

/// Describes a bearer's capacity for its most common kinds of call.
pub(super) fn describe(estimates: &[Estimate], out: &mut dyn Write) -> io::Result<()> {
    for estimate in estimates.iter().take(MAX_KINDS_SHOWN) {
        describe_rate(estimate, out)?;
        describe_capacity(estimate, out)?;
    }
    if estimates.len() > MAX_KINDS_SHOWN {
        writeln!(
            out,
            "\nThis bearer has {} kinds of call. --json lists them all.",
            estimates.len()
        )?;
    }
    Ok(())
}

fn describe_rate(estimate: &Estimate, out: &mut dyn Write) -> io::Result<()> {
    let Demand { payload_kbps, packet_ms, srtp_overhead, .. } = estimate.scenario.demand;
    let subject = match (&estimate.example, estimate.calls) {
        (None, _) => {
            writeln!(out, "No call in the file may use this bearer.")?;
            "A typical call".into()
        }
        (Some(name), 1) => format!("Call {name:?}"),
        (Some(name), calls) => format!("Each of {} calls like {name:?}", count(calls as u64)),
    };
    let encryption = if srtp_overhead > 0 { ", encrypted" } else { "" };
    let total = estimate.capacity.kbps_each;
    writeln!(
        out,
        "\n{subject} ({payload_kbps} kbit/s in {packet_ms} ms packets{encryption}) takes {total:.1} kbit/s:"
    )?;
    let parts = Part::ALL.map(|part| {
        let kbps = estimate.kbps[part.key()];
        [part.label().into(), format!("{kbps:.1}"), format!("{:.0}%", 100.0 * kbps / total)]
    });
    write_indented(&table(["part", "kbit/s", "share"], 1, parts), out)?;
    writeln!(
        out,
        "  The Floor Taken and Floor Idle of each talk burst add about {} octets, which are not reserved.",
        estimate.scenario.floor_octets_per_burst()
    )
}

fn describe_capacity(estimate: &Estimate, out: &mut dyn Write) -> io::Result<()> {
    let Estimate { scenario, capacity, alternatives, .. } = estimate;
    let limit = match scenario.bearer.gbr_kbps {
        Some(gbr_kbps) if capacity.conversations < scenario.subchannels() => {
            format!("gbr_kbps = {gbr_kbps}")
        }
        _ => "the number of subchannels".into(),
    };
    let conversations = count(capacity.conversations as u64);
    let groups = if capacity.conversations == 1 { "group" } else { "groups" };
    writeln!(
        out,
        "Capacity: {conversations} such {groups} can talk at once. The limit is {limit}."
    )?;
    if scenario.bearer.compression == Compression::Rohc
        && capacity.compressed < capacity.conversations
    {
        writeln!(
            out,
            "  max_cid guarantees header compression for {} of them. The others may be sent uncompressed.",
            count(capacity.compressed as u64)
        )?;
    }
    let rows = alternatives.iter().map(|Alternative { settings, conversations, kbps_each }| {
        [settings.clone(), format!("{kbps_each:.1}"), count(*conversations as u64)]
    });
    write_indented(&table(["with these settings instead", "kbit/s each", "groups"], 1, rows), out)
}

fn write_indented(text: &str, out: &mut dyn Write) -> io::Result<()> {
    text.lines().try_for_each(|line| writeln!(out, "  {line}"))
}
