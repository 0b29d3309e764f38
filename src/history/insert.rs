//! The SQL statements that store one burst, event or run.

use super::database::Result;
use super::records::Run;
use super::{Cursor, NewEvent, RunEnding};
use crate::clock::MILLISECOND;
use crate::pipeline::{Burst, NotBroadcast};
use rusqlite::{Transaction, params};
use std::collections::BTreeMap;

pub(super) fn store_burst(
    transaction: &Transaction,
    id: Cursor,
    burst: &Burst,
    with_talker: bool,
) -> Result<()> {
    // The update leaves out the columns that cannot change, so it does not touch the index.
    let mut statement = transaction.prepare_cached(
        "INSERT INTO bursts (id, call, group_id, area, key_fingerprint, listeners, end_ms, in_progress, bearer,
             talker, ssrc, urgency, packets_in, packets_broadcast, packets_unicast, not_broadcast, unicast_reason,
             longest_pause_ms, unicast_shed)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19)
         ON CONFLICT (id) DO UPDATE SET end_ms = ?7, in_progress = ?8, bearer = ?9, talker = ?10, ssrc = ?11,
             urgency = ?12, packets_in = ?13, packets_broadcast = ?14, packets_unicast = ?15, not_broadcast = ?16,
             unicast_reason = ?17, longest_pause_ms = ?18, unicast_shed = ?19",
    )?;
    let labels = &*burst.labels;
    let counts = NotBroadcast::NAMES.into_iter().zip(burst.not_broadcast);
    let not_broadcast: BTreeMap<_, _> = counts.filter(|&(_, packets)| packets > 0).collect();
    // The end is derived from the length, so that a step of the wall clock cannot distort the burst.
    let end = id.time().plus_ms(((burst.end - burst.start) / MILLISECOND) as i64);
    statement.execute(params![
        id,
        &*labels.call,
        &*labels.group,
        &*labels.area,
        labels.key_fingerprint.map(|fingerprint| fingerprint.to_string()),
        labels.listeners,
        end.ms(),
        burst.is_in_progress,
        labels.bearer.as_deref(),
        labels.talker.as_deref().filter(|_| with_talker),
        burst.ssrc,
        burst.urgency.name(),
        burst.packets_in() as i64,
        burst.packets_broadcast,
        burst.packets_unicast,
        (!not_broadcast.is_empty()).then(|| serde_json::json!(not_broadcast).to_string()),
        burst.unicast_reason.map(|reason| reason.name()),
        burst.longest_pause_ms,
        burst.unicast_shed,
    ])?;
    Ok(())
}

pub(super) fn store_event(transaction: &Transaction, id: Cursor, event: &NewEvent) -> Result<()> {
    // An ID is taken only if a change has over 65,536 records. The next millisecond's is used then.
    let mut statement = transaction.prepare_cached(
        "INSERT INTO events (id, event, subject, call, area, bearer, fields) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
         ON CONFLICT (id) DO NOTHING",
    )?;
    let subject = event.subject.column();
    let fields = event.fields_as_json();
    let [call, area, bearer] = [&event.call, &event.area, &event.bearer].map(Option::as_deref);
    let mut id = id;
    while statement.execute(params![id, event.kind, subject, call, area, bearer, fields])? == 0 {
        id = id.a_millisecond_later();
    }
    Ok(())
}

pub(super) fn store_run(transaction: &Transaction, run: &Run) -> Result<()> {
    let mut statement =
        transaction.prepare_cached("INSERT OR REPLACE INTO runs VALUES (?1, ?2, ?3, ?4)")?;
    let ending = run.ending.map(RunEnding::name);
    statement.execute(params![run.start.ms(), run.end.ms(), run.role.name(), ending])?;
    Ok(())
}
