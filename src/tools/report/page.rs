//! The page around the plots.

use super::{Trace, plots};
use anyhow::Result;
use hdrhistogram::Histogram;
use std::fmt::Write;

const STYLE: &str = "body{font:15px/1.4 sans-serif;color:#222;max-width:900px;margin:1.5em auto;padding:0 1em}\
h1{font-size:1.4em}h2{font-size:1.1em;margin:1em 0 0}svg{max-width:100%;height:auto}\
pre{background:#f5f6f7;padding:.8em;overflow-x:auto;font-size:12px}";

pub(crate) struct Page<'a> {
    pub title: &'a str,
    /// The report that the terminal gets.
    pub summary: &'a str,
    pub trace: &'a Trace,
    pub latency_us: &'a [(&'a str, &'a Histogram<u64>)],
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl Page<'_> {
    pub fn write(&self, mut out: impl std::io::Write) -> Result<()> {
        let (title, trace) = (escape(self.title), self.trace);
        let mut html = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
             <title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
        );
        let mut section =
            |heading: &str, body: String| writeln!(html, "<h2>{}</h2>\n{body}", escape(heading));
        for (name, bins) in &trace.bearers {
            section(&format!("Rate of bearer {name}"), plots::rate(trace, bins)?)?;
        }
        if !trace.formats.is_empty() {
            section("Media headers by ROHC format", plots::headers(trace)?)?;
        }
        section(
            "Conversations: on a subchannel (pale), and talking",
            plots::conversations(trace)?,
        )?;
        if !self.latency_us.is_empty() {
            section("Latency from the time each packet was due", plots::latency(self.latency_us)?)?;
        }
        section("Figures", format!("<pre>{}</pre></html>", escape(self.summary)))?;
        out.write_all(html.as_bytes())?;
        Ok(out.flush()?)
    }
}
