//! `mb2u convert`: runs the pipeline on a capture, and reports what was broadcast and what header compression saved.

use super::flags::{TuningFlags, is_standard_stream, write_json};
use super::flows::FlowFlags;
use super::outputs::{Outputs, is_standard_output};
use super::text::{ABOUT_DROP_REASONS, count, named_counts, ratio, table};
use crate::capture::{Classifier, Flows, Input};
use crate::config::{BearerConfig, Compression, Config, Object, Purpose};
use crate::subchannel::Part;
use crate::tools::convert::{BearerUse, CallSavings, Conversion, cids_needed, convert};
use crate::tools::report::Page;
use anyhow::Result;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

/// The bandwidth assumed when reporting how many groups fit on a bearer that has no `gbr_kbps`.
const ASSUMED_BEARER_KBPS: u32 = 1000;

#[derive(clap::Args)]
pub(super) struct Convert {
    /// The capture to read (pcap, pcapng, snoop or rtpdump, optionally compressed), or - for standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The pcap file to write, or - for standard output
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// A configuration file with calls, bearers and test keys. If it has no calls, each RTP flow becomes a call
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flows: FlowFlags,
    /// Write the counters as JSON to this file
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write an HTML report with plots to this file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Convert {
    pub fn run(self, out: &mut dyn Write) -> Result<()> {
        // This command has no flags for [runtime].
        let overrides = self.tuning.overrides_with(&());
        let mut config = Config::load_for(Purpose::Offline, self.config.as_deref(), &overrides)?;
        let has_calls = config.catalog.calls().next().is_some();
        let has_flow_flag = !self.flows.choices.is_empty();
        let mut input = Input::open(&self.input)?;
        let mut flows = Flows::default();
        let mut remark = None;
        // Input from a pipe with output to a pipe may be live traffic, which never ends and so cannot be scanned for
        // flows first.
        let may_be_live = input.is_pipe() && is_standard_stream(&self.output);
        let needs_flows = !has_calls || has_flow_flag;
        if needs_flows && !may_be_live {
            input = input.into_seekable()?;
            flows = Flows::scan(input.read()?)?;
            self.flows.check(flows.all())?;
        }
        if config.has_default_bearer && !overrides.bearer.contains_key("max_cid") {
            let cids_for_flows = cids_needed(&config, self.flows.chosen(flows.all()));
            let talkers = cids_for_flows.max(config.catalog.calls().count());
            remark = raise_max_cid_for(talkers, &mut config)?;
        }
        let packets = Classifier::new(input.read()?, flows);
        let is_stdout_in_use = [Some(&self.output), self.report.as_ref(), self.html.as_ref()]
            .into_iter()
            .flatten()
            .any(|path| is_standard_output(path));
        let mut outputs = Outputs::new([Some(&self.input), self.config.as_ref()]);
        let conversion = outputs
            .write(&self.output, |file| convert(&config, packets, &self.flows.choices, file))?;
        self.flows.check(&conversion.flows)?;
        log_warnings(&conversion);
        let mut summary = totals(&conversion) + &remark.unwrap_or_default();
        // Without calls or --flow, each flow is a call, so the table of calls already lists the flows.
        if (has_calls || has_flow_flag) && !conversion.flows.is_empty() {
            summary += &format!("\n{}", self.flows.list(&conversion.flows));
        }
        summary += &format!("\n{}", savings(&conversion));
        if !conversion.octets.is_empty() {
            summary += &format!("\n{}", octets_by_part(&conversion));
        }
        if let Some(path) = &self.report {
            outputs.write(path, |file| write_json(file, &conversion))?;
        }
        if let Some(path) = &self.html {
            let title =
                format!("mb2u convert {}", self.input.file_name().unwrap_or_default().display());
            let result = &headline(&config, &conversion);
            let trace = &conversion.trace;
            let octets = &conversion.octets;
            let page =
                Page { title: &title, result, summary: &summary, trace, relays: &[], octets };
            outputs.write(path, |file| page.write(file))?;
        }
        outputs.commit()?;
        if is_stdout_in_use {
            io::stderr().write_all(summary.as_bytes())?;
        } else {
            out.write_all(summary.as_bytes())?;
        }
        Ok(())
    }
}

/// Raises the default bearer's MAX_CID if it is too low for this many simultaneous talkers. Returns a remark for the
/// user if it was raised.
fn raise_max_cid_for(talkers: usize, config: &mut Config) -> Result<Option<String>> {
    let lacks_cids = |bearer: &BearerConfig| {
        bearer.compression == Compression::Rohc && talkers > bearer.max_cid.into()
    };
    let Some((name, bearer)) = config.catalog.bearers().find(|(_, bearer)| lacks_cids(bearer))
    else {
        return Ok(None);
    };
    let max_cid = ((talkers + 1).next_power_of_two() - 1).min(crate::rohc::MAX_CID.into()) as u16;
    let name = name.clone();
    let bearer = BearerConfig { max_cid, ..BearerConfig::clone(bearer) };
    config.catalog.put(name, Object::Bearer(Arc::new(bearer)))?;
    Ok(Some(format!(
        "MAX_CID is {max_cid}, since up to {} talkers need a CID at once. Give `listen` --max-cid {max_cid} too.\n",
        count(talkers as u64)
    )))
}

fn log_warnings(conversion: &Conversion) {
    for warning in conversion.capture.warnings() {
        tracing::warn!("{warning}");
    }
    for (name, bearer) in
        conversion.status.bearers.iter().filter(|(_, bearer)| bearer.media_without_cid > 0)
    {
        let packets = count(bearer.media_without_cid);
        tracing::warn!(bearer = ?name, "{packets} media packets found no free CID, and were sent uncompressed; \
            raise --max-cid");
    }
}

/// Returns a sentence about the speech that no bearer took, if there was any.
fn refused_speech(conversion: &Conversion) -> Option<String> {
    let CallSavings { media_packets, media_refused, .. } = all_calls(conversion);
    let all_packets = media_packets + media_refused;
    let share = match 100.0 * ratio(media_refused, all_packets) {
        0.0 => return None,
        ..0.1 => "Under 0.1%".into(),
        percent @ (..10.0 | 99.0..100.0) => format!("{:.1}%", percent.min(99.9)),
        percent => format!("{percent:.0}%"),
    };
    Some(format!(
        "{share} of the speech was refused and not broadcast ({} of {} packets).",
        count(media_refused),
        count(all_packets)
    ))
}

fn totals(conversion: &Conversion) -> String {
    let Conversion { status, left_out, .. } = conversion;
    let mut text = format!(
        "{} packets in, {} forwarded, dropped: {}\n",
        count(status.packets_in),
        count(status.packets_forwarded),
        named_counts(status.dropped.iter().map(|(reason, count)| (*reason, *count)))
    );
    if !status.dropped.is_empty() {
        text += ABOUT_DROP_REASONS;
    }
    if let Some(sentence) = refused_speech(conversion) {
        text += &format!("{sentence}\n");
    }
    if !left_out.is_empty() {
        text += &format!(
            "Left out: {}\n",
            named_counts(left_out.iter().map(|(kind, count)| (&**kind, *count)))
        );
    }
    text
}

/// Returns the sum of all calls' savings.
fn all_calls(conversion: &Conversion) -> CallSavings {
    let sum = |part: fn(&CallSavings) -> u64| conversion.calls.values().map(part).sum();
    CallSavings {
        flow: None,
        media_packets: sum(|call| call.media_packets),
        media_refused: sum(|call| call.media_refused),
        header_octets_before: sum(|call| call.header_octets_before),
        header_octets_after: sum(|call| call.header_octets_after),
        octets: sum(|call| call.octets),
    }
}

/// Returns what header compression saved, as a percentage of the uncompressed size of the whole packets.
fn percent_saved(call: &CallSavings) -> f64 {
    let uncompressed = call.octets + call.header_octets_before - call.header_octets_after;
    100.0 * (uncompressed as f64 - call.octets as f64) / uncompressed.max(1) as f64
}

/// Formats the table of what header compression saved in each call.
fn savings(conversion: &Conversion) -> String {
    let all = all_calls(conversion);
    let mut calls: Vec<_> = conversion.calls.iter().map(|(name, call)| (&**name, call)).collect();
    // Shorter names come first, so that a name that ends in 2 precedes one that ends in 10.
    calls.sort_by_key(|(name, _)| (name.len(), *name));
    let row = |(name, call): (&str, &CallSavings)| {
        let [before, after] = [call.header_octets_before, call.header_octets_after]
            .map(|octets| ratio(octets, call.media_packets));
        [
            name.into(),
            call.flow.clone().unwrap_or_default(),
            count(call.media_packets),
            format!("{after:.2} of {before:.0}"),
            format!("{:.1}%", percent_saved(call)),
        ]
    };
    let rows = calls.into_iter().chain([("all", &all)]).map(row);
    table(["call", "", "media packets", "mean header octets", "saved of whole packets"], 2, rows)
}

/// Formats the table of where each bearer's octets went.
fn octets_by_part(conversion: &Conversion) -> String {
    let [speech, trailers, headers, maps, floor] = Part::ALL.map(Part::label);
    let rows = conversion.octets.iter().map(|(name, BearerUse(bearer))| {
        let shares = bearer
            .parts()
            .map(|(_, octets)| format!("{:.1}%", 100.0 * ratio(octets, bearer.total())));
        let [speech, trailers, headers, maps, floor] = shares;
        [name.to_string(), count(bearer.total()), speech, trailers, headers, maps, floor]
    });
    table(["bearer", "octets", speech, trailers, headers, maps, floor], 1, rows)
}

/// Returns the main result, for the top of the HTML report. Refused speech matters most, so it comes first.
fn headline(config: &Config, conversion: &Conversion) -> String {
    let compression = compression_result(config, conversion);
    match refused_speech(conversion) {
        Some(refused) => format!("{refused} {compression}"),
        None => compression,
    }
}

/// Returns what header compression achieves on the first bearer, in one sentence.
fn compression_result(config: &Config, conversion: &Conversion) -> String {
    let all = all_calls(conversion);
    let bearer = match config.catalog.bearers().next() {
        Some((_, bearer)) if all.media_packets > 0 => bearer,
        _ => return "No media reached a bearer.".into(),
    };
    let mut text = match percent_saved(&all) {
        _ if bearer.compression != Compression::Rohc => {
            "The sidecar compresses nothing on this bearer".into()
        }
        saved @ 0.0.. => format!("Header compression saves {saved:.0}% of the media"),
        cost => format!(
            "Because there are too few CIDs, header compression adds {:.1}% to the media",
            -cost
        ),
    };
    if let Some(kbps) = conversion.group_kbps {
        let bearer_kbps = bearer.gbr_kbps.unwrap_or(ASSUMED_BEARER_KBPS);
        let groups_that_fit = |group_kbps: f64| count((f64::from(bearer_kbps) / group_kbps) as u64);
        let [with_rohc, without_rohc] = kbps.map(groups_that_fit);
        let groups = if with_rohc == "1" { "group" } else { "groups" };
        text += &format!(
            ", so a bearer of {} kbit/s fits {with_rohc} such {groups} talking at once",
            count(bearer_kbps.into())
        );
        if with_rohc != without_rohc {
            text += &format!(" instead of {without_rohc}");
        }
    }
    let wait_ms = bearer.late_entry_ms(&config.timers);
    format!(
        "{text}, and a handset that tunes in late hears speech within {} ms.",
        count(wait_ms.into())
    )
}
