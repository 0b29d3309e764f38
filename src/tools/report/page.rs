//! Assembles the HTML page from the plots and the summary.

use super::bars::escape;
use super::{Trace, plots};
use crate::config::Name;
use crate::tools::bench::Measurement;
use crate::tools::convert::BearerUse;
use anyhow::Result;
use std::collections::BTreeMap;
use std::fmt::Write;

const STYLE: &str = include_str!("page.css");

pub(crate) struct Page<'a> {
    pub title: &'a str,
    /// The result in one sentence, which becomes the page's heading.
    pub result: &'a str,
    /// The summary that is also printed on the terminal.
    pub summary: &'a str,
    pub trace: &'a Trace,
    /// The measurements of a benchmark. For other commands this is empty.
    pub relays: &'a [Measurement],
    /// Where each bearer's octets went in a conversion. For other commands this is empty.
    pub octets: &'a BTreeMap<Name, BearerUse>,
}

impl Page<'_> {
    pub fn write(&self, mut out: impl std::io::Write) -> Result<()> {
        let title = escape(self.title);
        let result = escape(self.result);
        let trace = self.trace;
        let mut html = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{result}</h1>\n<p>{title}</p>\n"
        );
        let mut section =
            |heading: &str, body: String| writeln!(html, "<h2>{}</h2>\n{body}", escape(heading));
        if !self.relays.is_empty() {
            section("CPU time per packet", plots::cpu(self.relays))?;
            section(
                "Latency from each packet's scheduled send time to its arrival",
                plots::latency(self.relays)?,
            )?;
        }
        if trace.has_refused_speech() {
            section(
                "Speech that was broadcast, and speech that was refused",
                plots::refused_speech(trace)?,
            )?;
        }
        for (name, bins) in &trace.bearers {
            section(&format!("Bit rate on bearer “{name}”"), plots::rate(trace, bins)?)?;
            if let Some(octets) = self.octets.get(name) {
                section(&format!("Where the octets on bearer “{name}” go"), plots::octets(octets))?;
            }
        }
        if !trace.formats.is_empty() {
            section(
                "ROHC formats that replace the IP, UDP and RTP headers",
                plots::headers(trace),
            )?;
        }
        if !trace.calls.is_empty() {
            section("Talk activity of each call", plots::conversations(trace))?;
        }
        section("Summary", format!("<pre>{}</pre></html>", escape(self.summary)))?;
        out.write_all(html.as_bytes())?;
        Ok(out.flush()?)
    }
}
