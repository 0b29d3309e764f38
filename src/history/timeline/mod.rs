//! A call's timeline: its bursts and events, and the gaps between its bursts, each explained in
//! words. `conditions` finds what was wrong when, and the other two modules do the wording.

mod bursts;
mod conditions;
mod events;

pub(crate) use bursts::present_tense_reason;

use super::database::Result;
use super::{BurstRecord, EventRecord, Query, Reader, Time};
use crate::clock::MILLISECOND;
use crate::pipeline::REJECTION_INTERVAL;
use bursts::KeyHistory;
use conditions::Conditions;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most bursts, and the most events, in one timeline.
const MAX_RECORDS: usize = 2000;
/// How far before its period a timeline looks for a change of the call's keys.
const KEY_LOOKBACK_MS: i64 = 24 * 60 * 60 * 1000;
const REJECTION_INTERVAL_MS: i64 = (REJECTION_INTERVAL / MILLISECOND) as i64;

/// A call's bursts and events, and the gaps between its bursts.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Timeline {
    /// The call's name.
    pub call: String,
    /// The start of the period.
    pub from: Time,
    /// The end of the period that the entries cover.
    pub to: Time,
    /// If the period has too many records for one answer, the `from` with which to continue. A burst
    /// that spans this time is in both answers.
    pub next: Option<Time>,
    /// A remark about the whole timeline, if one is needed.
    pub note: Option<String>,
    /// The entries, in the order of their start.
    pub entries: Vec<Entry>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TimelineEntryType")]
pub(crate) enum EntryType {
    /// A talk burst in one area.
    Burst,
    /// An event or a change.
    Event,
    /// A period without any burst.
    Gap,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Severity {
    /// Nothing was wrong.
    Ok,
    /// Listeners may have been affected.
    Warning,
    /// Listeners missed speech, or would have if anyone had talked.
    Problem,
}

/// One line of a timeline.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "TimelineEntry")]
pub(crate) struct Entry {
    #[serde(rename = "type")]
    pub kind: EntryType,
    pub start: Time,
    /// For an event, this equals `start`.
    pub end: Time,
    /// The area, if the entry concerns only one.
    pub area: Option<String>,
    pub severity: Severity,
    /// Why a gap occurred, or what was wrong with a burst, as a code. docs/history.md lists the codes,
    /// and later versions may add some.
    pub cause: Option<String>,
    /// What happened and why, in sentences.
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub burst: Option<BurstRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<EventRecord>,
}

/// How an entry is judged and worded.
#[derive(Clone, PartialEq)]
struct Explanation {
    severity: Severity,
    cause: Option<&'static str>,
    text: String,
}

impl Explanation {
    fn new(severity: Severity, cause: &'static str, text: impl Into<String>) -> Self {
        Self { severity, cause: Some(cause), text: text.into() }
    }

    fn into_entry(self, kind: EntryType, start: Time, end: Time) -> Entry {
        let Self { severity, cause, text } = self;
        let cause = cause.map(Into::into);
        Entry { kind, start, end, area: None, severity, cause, text, burst: None, event: None }
    }
}

/// Formats a duration as in `3.2 s`, `2 min 5 s` or `3 h 10 min`.
fn duration(ms: i64) -> String {
    let seconds = (ms + 500) / 1000;
    match seconds {
        ..60 => format!("{:.1} s", ms as f64 / 1000.0),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
    }
}

/// Formats a count as in `1 packet` or `2 packets`.
fn plural(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Reader {
    /// Returns the timeline of the query's call. The query's limit is not used.
    pub fn timeline(&self, query: &Query, now: Time) -> Result<Timeline> {
        let from = query.from;
        let mut to = query.to.min(now).max(from);
        let query = Query { to, limit: MAX_RECORDS, ..query.clone() };
        let mut bursts = self.bursts(&query)?;
        // An event that counts rejected datagrams comes some time after them.
        let mut events =
            self.events(&Query { to: to.plus_ms(REJECTION_INTERVAL_MS), ..query.clone() })?;
        let last_times = [
            bursts.get(MAX_RECORDS - 1).map(|last| last.start),
            events.get(MAX_RECORDS - 1).map(|last| last.time),
        ];
        let cut = last_times.into_iter().flatten().min().map(|cut| cut.max(from.plus_ms(1)));
        let next = cut.filter(|&cut| cut < to);
        to = next.unwrap_or(to);
        bursts.retain(|burst| burst.start < to);
        let key_changes =
            self.key_changes(&Query { from: from.plus_ms(-KEY_LOOKBACK_MS), to, ..query.clone() })?;
        let mut conditions = Conditions::default();
        conditions.add_runs(
            &self.runs(from, to)?,
            self.coverage_start()?,
            self.process_started(),
            now,
        );
        conditions.add_events(&events);
        events.retain(|event| event.time < to);

        let mut entries = conditions.gaps(&bursts, from, to, now);
        for event in events {
            let entry =
                events::explain(&event).into_entry(EntryType::Event, event.time, event.time);
            entries.push(Entry { area: event.area.clone(), event: Some(event), ..entry });
        }
        let mut keys = KeyHistory::new(&key_changes);
        for burst in bursts {
            let explanation = bursts::explain(&burst, &conditions, &mut keys, now);
            let entry = explanation.into_entry(EntryType::Burst, burst.start, burst.end);
            entries.push(Entry { area: Some(burst.area.clone()), burst: Some(burst), ..entry });
        }
        entries.sort_by_key(|entry| entry.start);
        let call = query.call.as_ref().map_or_else(String::new, |call| call.name.to_string());
        Ok(Timeline { call, from, to, next, note: note_on(&query).map(Into::into), entries })
    }
}

/// Warns of what would otherwise look like a call in which nobody talks.
fn note_on(query: &Query) -> Option<&'static str> {
    let Some(config) = &query.call.as_ref()?.config else {
        return Some("No call has this name now.");
    };
    let is_in = |area: &String| config.areas.iter().any(|own| **own == **area);
    if config.areas.is_empty() {
        Some(
            "The call has no areas now. Bursts are recorded by area, so none are being recorded for it.",
        )
    } else if query.area.as_ref().is_some_and(|area| !is_in(area)) {
        Some("The call does not have this area now.")
    } else {
        None
    }
}
