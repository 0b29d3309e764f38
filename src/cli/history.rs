//! `mb2u ctl history`: prints a call's timeline as text, JSON or CSV.

use super::flags::write_json;
use super::period::{Period, TimeArgument};
use crate::api::{Client, path, with_query};
use crate::history::{EntryType, Severity, Time, Timeline, TimelineEntry};
use anyhow::Result;
use hyper::Method;
use jiff::tz::TimeZone;
use std::collections::BTreeSet;
use std::io::Write;

#[derive(clap::Args)]
pub(super) struct History {
    /// The name of the call. It need not exist any more
    call: String,
    /// Show only this area
    #[arg(long)]
    area: Option<String>,
    /// The start of the period: a local time such as 10:02 or "2027-01-31 10:02", a time ago such as -15m, or
    /// RFC 3339 [default: an hour before the end]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<TimeArgument>,
    /// The end of the period, written like --from [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<TimeArgument>,
    /// Leave out the entries in which nothing was wrong
    #[arg(long)]
    problems: bool,
    /// Print JSON, with times in UTC
    #[arg(long)]
    json: bool,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl History {
    pub fn run(&self, client: &Client, out: &mut dyn Write) -> Result<()> {
        let zone = TimeZone::system();
        let period = Period::new(self.from, self.to, Time::now(), &zone)?;
        let mut timeline = self.fetch(client, period)?;
        timeline.entries.retain(|entry| !self.problems || entry.severity != Severity::Ok);
        if self.json {
            write_json(out, &serde_json::to_value(&timeline)?)
        } else if self.csv {
            write_csv(&timeline, &zone, out)
        } else {
            write_text(&timeline, &zone, out)
        }
    }

    /// Fetches all pages of the timeline, and joins them.
    fn fetch(&self, client: &Client, period: Period) -> Result<Timeline> {
        let fetch_from = |from: Time| -> Result<Timeline> {
            let [from, to] = [from, period.to].map(|time| time.to_string());
            let parameters = [
                ("call", Some(&*self.call)),
                ("area", self.area.as_deref()),
                ("from", Some(&from)),
                ("to", Some(&to)),
            ];
            let path = with_query(path(["history", "timeline"]), parameters);
            Ok(serde_json::from_value(client.json(Method::GET, &path, vec![])?)?)
        };
        let mut timeline = fetch_from(period.from)?;
        while let Some(next) = timeline.next {
            let page = fetch_from(next)?;
            timeline.entries.extend(page.entries);
            timeline = Timeline { to: page.to, next: page.next, ..timeline };
        }
        let mut seen = BTreeSet::new();
        timeline
            .entries
            .retain(|entry| entry.burst.as_ref().is_none_or(|burst| seen.insert(burst.cursor)));
        Ok(timeline)
    }
}

fn local(time: Time, zone: &TimeZone, format: &str) -> String {
    time.timestamp().to_zoned_datetime(zone.clone()).strftime(format).to_string()
}

/// Escapes control characters and the like. Names come from the network, and must not reach a
/// terminal raw.
fn printable(text: &str) -> String {
    let escape = |letter: char| match letter {
        '"' | '\'' | '\\' => letter.to_string(),
        // The space keeps a combining mark from being escaped, as it would be at the start of a string.
        _ => format!(" {letter}").escape_debug().skip(1).collect(),
    };
    text.chars().map(escape).collect()
}

fn write_text(timeline: &Timeline, zone: &TimeZone, out: &mut dyn Write) -> Result<()> {
    let [from, to] = [timeline.from, timeline.to].map(|time| local(time, zone, "%F %T %Z"));
    writeln!(out, "Call {}, from {from} to {to}", printable(&timeline.call))?;
    if let Some(note) = &timeline.note {
        writeln!(out, "{}", printable(note))?;
    }
    let area_of = |entry: &TimelineEntry| printable(entry.area.as_deref().unwrap_or(""));
    let area_width =
        timeline.entries.iter().map(|entry| area_of(entry).chars().count()).max().unwrap_or(0);
    let mut day = local(timeline.from, zone, "%F %Z");
    for entry in &timeline.entries {
        let entry_day = local(entry.start, zone, "%F %Z");
        if entry_day != day {
            writeln!(out, "{entry_day}")?;
            day = entry_day;
        }
        let kind = match entry.kind {
            EntryType::Burst => "burst",
            EntryType::Event => "event",
            EntryType::Gap => "gap",
        };
        let mark = match entry.severity {
            Severity::Ok => "",
            Severity::Warning => "WARNING ",
            Severity::Problem => "PROBLEM ",
        };
        let start = local(entry.start, zone, "%T%.3f");
        writeln!(
            out,
            "{start}  {kind:<5}  {:<area_width$}  {mark}{}",
            area_of(entry),
            printable(&entry.text)
        )?;
    }
    if timeline.entries.is_empty() {
        writeln!(out, "There is nothing to show for this period.")?;
    }
    Ok(())
}

/// Keeps a spreadsheet from running a cell as a formula, by putting an apostrophe before each sign
/// that could begin one. In some locales a semicolon begins a new cell, even within quotes.
fn spreadsheet_cell(text: &str) -> String {
    let defuse = |part: &str| {
        let begins_formula = part
            .trim_start_matches(|letter: char| letter.is_whitespace() || letter == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        if begins_formula { format!("'{part}") } else { part.into() }
    };
    Vec::from_iter(printable(text).split(';').map(defuse)).join(";")
}

fn write_csv(timeline: &Timeline, zone: &TimeZone, out: &mut dyn Write) -> Result<()> {
    const ENTRY_COLUMNS: [&str; 5] = ["type", "area", "severity", "cause", "text"];
    const BURST_COLUMNS: [&str; 13] = [
        "group",
        "bearer",
        "talker",
        "ssrc",
        "urgency",
        "key_fingerprint",
        "listeners",
        "packets_in",
        "packets_broadcast",
        "packets_unicast",
        "unicast_shed",
        "not_broadcast",
        "unicast_reason",
    ];
    let cell = |value: &serde_json::Value| match value {
        serde_json::Value::Null => String::new(),
        serde_json::Value::String(text) => spreadsheet_cell(text),
        other => other.to_string(),
    };
    // The CSV is built in memory, so that a closed pipe is reported as for any other output.
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(
        ["start", "end", "call"]
            .iter()
            .chain(&ENTRY_COLUMNS)
            .chain(&["event"])
            .chain(&BURST_COLUMNS),
    )?;
    for entry in &timeline.entries {
        let fields = serde_json::to_value(entry)?;
        let mut row =
            Vec::from([entry.start, entry.end].map(|time| local(time, zone, "%FT%T%.3f%:z")));
        row.push(spreadsheet_cell(&timeline.call));
        row.extend(ENTRY_COLUMNS.map(|column| cell(&fields[column])));
        row.push(cell(&fields["event"]["event"]));
        row.extend(BURST_COLUMNS.map(|column| cell(&fields["burst"][column])));
        csv.write_record(row)?;
    }
    Ok(out.write_all(&csv.into_inner()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_can_begin_a_formula_in_any_locale() {
        for (text, cell) in [
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-2", "'-2"),
            ("a;+cmd|x", "a;'+cmd|x"),
            ("a;\"=1\"", "a;'\"=1\""),
            ("\t=1", "\\t=1"),
            ("a\r\n=1", "a\\r\\n=1"),
            ("sip:a-b@x;user=phone", "sip:a-b@x;user=phone"),
        ] {
            assert_eq!(spreadsheet_cell(text), cell);
        }
    }

    #[test]
    fn only_characters_that_could_mislead_a_terminal_are_escaped() {
        assert_eq!(printable("it's \"Zoe\u{308}\" 消防"), "it's \"Zoe\u{308}\" 消防");
        assert_eq!(printable("\u{1b}[2J\u{202e}"), "\\u{1b}[2J\\u{202e}");
    }
}
