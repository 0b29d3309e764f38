//! `mb2u convert`.

use super::flags::{TuningFlags, create, is_standard_stream, write_json};
use super::text::{count, counts, ratio, table};
use crate::capture::Reader;
use crate::config::{Config, Purpose};
use crate::tools::convert::{Conversion, convert};
use crate::tools::report::Page;
use anyhow::Result;
use std::io::{self, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Convert {
    /// A pcap or pcapng file, gzipped or not, or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The pcap file to write, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// Calls, bearers and test keys. Without calls, each RTP flow becomes one
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write the counters as JSON
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write a page with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Convert {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        let config =
            Config::load_for(Purpose::Offline, self.config.as_deref(), &self.tuning.with(&()))?;
        let (reader, inputs) =
            (Reader::open(&self.input)?, [Some(&self.input), self.config.as_ref()]);
        let conversion = convert(&config, reader, create(&self.output, &inputs)?)?;
        conversion.capture.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let summary = summarize(&conversion);
        if let Some(path) = &self.report {
            write_json(create(path, &inputs)?, &conversion)?;
        }
        if let Some(path) = &self.html {
            let title =
                format!("mb2u convert {}", self.input.file_name().unwrap_or_default().display());
            Page { title: &title, summary: &summary, trace: &conversion.trace, latency_us: &[] }
                .write(create(path, &inputs)?)?;
        }
        let is_taken = [Some(&self.output), self.report.as_ref(), self.html.as_ref()]
            .into_iter()
            .flatten()
            .any(|path| is_standard_stream(path));
        Ok(if is_taken {
            io::stderr().write_all(summary.as_bytes())
        } else {
            out.write_all(summary.as_bytes())
        }?)
    }
}

fn summarize(conversion: &Conversion) -> String {
    let (status, calls) = (&conversion.status, &conversion.calls);
    let mut text = format!(
        "{} packets in, {} forwarded, dropped: {}\n",
        count(status.packets_in),
        count(status.packets_forwarded),
        counts(status.dropped.iter().map(|(reason, count)| (*reason, *count)))
    );
    let others = conversion.capture.records.saturating_sub(status.packets_in);
    if others > 0 {
        text += &format!("{} other records in the capture were for no call\n", count(others));
    }
    let mut rows: Vec<_> = calls
        .iter()
        .map(|(name, call)| {
            (
                &**name,
                call.flow.as_deref().unwrap_or(""),
                [
                    call.media_packets,
                    call.header_octets_before,
                    call.header_octets_after,
                    call.octets,
                ],
            )
        })
        .collect();
    rows.sort_by_key(|row| (row.0.len(), row.0));
    rows.push(("all", "", [0, 1, 2, 3].map(|at| rows.iter().map(|row| row.2[at]).sum())));
    let row = |(name, flow, [packets, before, after, octets]): (&str, &str, [u64; 4])| {
        let header = format!("{:.2} of {:.0}", ratio(after, packets), ratio(before, packets));
        let saved =
            100.0 * (before as f64 - after as f64) / (octets + before - after).max(1) as f64;
        [name.into(), flow.into(), count(packets), header, format!("{saved:.1}%")]
    };
    text + "\n"
        + &table(
            ["call", "", "media packets", "mean header", "saved"],
            2,
            rows.into_iter().map(row),
        )
}
