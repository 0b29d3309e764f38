//! The periods in which something kept a call's packets from arriving or from being recorded. They
//! explain the gaps between the call's bursts.

use super::{Entry, EntryType, Explanation, REJECTION_INTERVAL_MS, Severity, duration};
use crate::history::records::Run;
use crate::history::{BurstRecord, EventRecord, RunEnding, RunRole, Time};

/// A shorter silence in which nothing was wrong is only the pause between two bursts.
const MIN_IDLE_GAP_MS: i64 = 10_000;
/// A burst is in the history at most this long after it has begun.
const STORAGE_DELAY_MS: i64 = 1000;
/// A running process stores the time at least this often.
const HEARTBEAT_SLACK_MS: i64 = 3000;

/// The causes of a gap. Where several apply, the earliest in this list is given.
const PRECEDENCE: [&str; 8] = [
    "no_history",
    "not_running",
    "standby",
    "not_recorded",
    "no_call",
    "wrong_sender",
    "authentication_failed",
    "idle",
];

struct Condition {
    start: Time,
    end: Time,
    explanation: Explanation,
}

#[derive(Default)]
pub(super) struct Conditions(Vec<Condition>);

impl Conditions {
    fn add(&mut self, start: Time, end: Time, explanation: Explanation) {
        if start < end {
            self.0.push(Condition { start, end, explanation });
        }
    }

    /// Adds the periods in which this instance was not active, or made no records.
    pub fn add_runs(
        &mut self,
        runs: &[Run],
        coverage_start: Time,
        process_started: Time,
        now: Time,
    ) {
        let text = "The history does not reach back this far.";
        self.add(
            Time::EARLIEST,
            coverage_start,
            Explanation::new(Severity::Ok, "no_history", text),
        );
        for (index, run) in runs.iter().enumerate() {
            let next_start = runs.get(index + 1).map_or(Time::LATEST, |next| next.start);
            let is_current = run.ending.is_none() && run.start >= process_started;
            let end = if is_current { run.end.plus_ms(HEARTBEAT_SLACK_MS) } else { run.end };
            if run.role == RunRole::Standby {
                let text = "This instance was a standby. The history of the active instance has this period.";
                self.add(run.start, end, Explanation::new(Severity::Warning, "standby", text));
            }
            let (severity, cause, text) = match run.ending {
                Some(RunEnding::TakenOver | RunEnding::RoleChanged) => continue,
                Some(RunEnding::Stopped) => (
                    Severity::Problem,
                    "not_running",
                    "mb2u had been stopped, or ran without a history.",
                ),
                None if is_current => {
                    (Severity::Warning, "not_recorded", "mb2u could not write its history.")
                }
                None => (
                    Severity::Problem,
                    "not_running",
                    "mb2u was not running: it was killed or crashed, or its host failed. It may also have been \
                     unable to write its history.",
                ),
            };
            self.add(end, next_start.min(now), Explanation::new(severity, cause, text));
        }
    }

    /// Adds the periods that events reveal. The events must be in order.
    pub fn add_events(&mut self, events: &[EventRecord]) {
        // Since when the call has not existed, unless it is known to exist.
        let mut missing_since = Some(Time::EARLIEST);
        let mut has_been_removed = false;
        let no_call = Explanation::new(Severity::Warning, "no_call", "The call did not exist.");
        for event in events {
            let is_about_call = event.call.is_some() && event.text("member").is_none();
            match &*event.event {
                "unknown_sender" | "authentication_failed" => self.add_rejection(event),
                "records_missed" => {
                    let since = event.text("since").and_then(|since| since.parse().ok());
                    let cause = event.text("detail").unwrap_or_default();
                    let text = format!("Bursts may be missing from the history, because {cause}.");
                    let explanation = Explanation::new(Severity::Warning, "not_recorded", text);
                    self.add(since.unwrap_or(event.time), event.time, explanation);
                }
                "removed" if is_about_call => {
                    missing_since = Some(event.time);
                    has_been_removed = true;
                }
                "created" if is_about_call => {
                    self.add(
                        missing_since.take().unwrap_or(event.time),
                        event.time,
                        no_call.clone(),
                    );
                }
                // The configuration file may define the call again.
                "started" if has_been_removed => {
                    self.add(
                        missing_since.take().unwrap_or(event.time),
                        event.time,
                        no_call.clone(),
                    );
                }
                _ => {}
            }
        }
        if let Some(since) = missing_since.filter(|_| has_been_removed) {
            self.add(since, Time::LATEST, no_call);
        }
    }

    fn add_rejection(&mut self, event: &EventRecord) {
        let source = event.text("source").unwrap_or_default();
        let explanation = if event.event == "unknown_sender" {
            let listen = event.text("listen").unwrap_or_default();
            let part = if event.text("reason") == Some("wrong_port") { "port" } else { "address" };
            let text = format!(
                "Datagrams from {source} were dropped on {listen}, because the call's `from` names another source \
                 {part}."
            );
            Explanation::new(Severity::Problem, "wrong_sender", text)
        } else {
            let text = format!(
                "Floor control from {source} was dropped, because it was not protected with the call's \
                 `floor_key_in`."
            );
            Explanation::new(Severity::Problem, "authentication_failed", text)
        };
        // A sender's first event comes at once, and each later one covers the interval before it.
        let continued = self.0.iter_mut().rfind(|earlier| earlier.explanation == explanation);
        match continued
            .filter(|earlier| event.time.ms_since(earlier.end) <= REJECTION_INTERVAL_MS + 1000)
        {
            Some(earlier) => earlier.end = event.time.max(earlier.end),
            None => {
                let is_first = event.fields.get("packets").is_none_or(|packets| packets == 1);
                let start =
                    if is_first { event.time } else { event.time.plus_ms(-REJECTION_INTERVAL_MS) };
                self.add(start, event.time.plus_ms(1000), explanation);
            }
        }
    }

    /// Returns the explanation of a condition with this cause that overlaps a burst.
    pub fn during(&self, burst: &BurstRecord, cause: &str) -> Option<&Explanation> {
        // A burst without a Floor Idle or any speech has no length, although the talker went on.
        let end = burst.end.max(burst.start.plus_ms(1000));
        let overlapping =
            self.0.iter().filter(|known| known.start <= end && burst.start < known.end);
        overlapping
            .map(|known| &known.explanation)
            .find(|explanation| explanation.cause == Some(cause))
    }

    /// Returns an entry for each part of a period that has no burst. The bursts must be in the order
    /// of their start.
    pub fn gaps(&self, bursts: &[BurstRecord], from: Time, to: Time, now: Time) -> Vec<Entry> {
        let mut gaps = Vec::new();
        let mut silent_from = from;
        for burst in bursts {
            self.explain_silence(silent_from, burst.start, now, &mut gaps);
            silent_from = silent_from.max(if burst.in_progress { to } else { burst.end });
        }
        self.explain_silence(silent_from, to, now, &mut gaps);
        gaps
    }

    /// Divides one silence by its causes.
    fn explain_silence(&self, from: Time, to: Time, now: Time, gaps: &mut Vec<Entry>) {
        let idle = Explanation::new(
            Severity::Ok,
            "idle",
            "Nothing arrived from the server. Either nobody talked, or the server sent to a port on which the call \
             does not listen.",
        );
        let overlapping =
            Vec::from_iter(self.0.iter().filter(|known| known.start < to && from < known.end));
        let precedence = |explanation: &&Explanation| {
            PRECEDENCE.iter().position(|cause| explanation.cause == Some(cause))
        };
        let mut parts: Vec<(Time, Time, &Explanation)> = Vec::new();
        let mut start = from;
        while start < to {
            let boundaries = overlapping.iter().flat_map(|known| [known.start, known.end]);
            let end = boundaries.filter(|&boundary| boundary > start).fold(to, Time::min);
            let current =
                overlapping.iter().filter(|known| known.start <= start && start < known.end);
            let explanation =
                current.map(|known| &known.explanation).min_by_key(precedence).unwrap_or(&idle);
            match parts.last_mut().filter(|(_, _, last)| *last == explanation) {
                Some((_, last_end, _)) => *last_end = end,
                None => parts.push((start, end, explanation)),
            }
            start = end;
        }
        for (start, end, explanation) in parts {
            let is_idle = *explanation == idle;
            // Someone may have begun to talk in the last moments.
            let end = if is_idle { end.min(now.plus_ms(-STORAGE_DELAY_MS)) } else { end };
            let length = end.ms_since(start);
            if length >= MIN_IDLE_GAP_MS || !is_idle {
                let lacking = match explanation.cause {
                    Some("idle") => "No talk",
                    Some("no_history" | "standby" | "not_recorded") => "No records",
                    // Somebody may well have been talking.
                    _ => "No speech was forwarded",
                };
                let text = format!("{lacking} for {}. {}", duration(length), explanation.text);
                gaps.push(Explanation { text, ..explanation.clone() }.into_entry(
                    EntryType::Gap,
                    start,
                    end,
                ));
            }
        }
    }
}
