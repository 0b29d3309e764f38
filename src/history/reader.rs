//! Queries of the history.

use super::database::{Result, open_for_reading};
use super::records::{Run, Subject};
use super::{BurstRecord, EventRecord, RunEnding, RunRole, Time};
use crate::config::{CallConfig, Name, Urgency};
use crate::pipeline::MAX_BURST_LENGTH;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use rusqlite::{Connection, Row, ToSql, named_params};
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::{Duration, Instant};

/// A query is abandoned after this long. It would otherwise keep the write-ahead log from being
/// emptied, and delay a take-over.
const TIME_LIMIT: Duration = Duration::from_secs(3);
const IDS_PER_MS: i64 = 1 << 16;
const IDS_PER_MINUTE: i64 = 60_000 * IDS_PER_MS;

/// The ID of a record, which sorts by the record's time. In JSON it is a string, because it has more
/// digits than some parsers keep of a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Cursor(i64);

impl Cursor {
    pub(super) fn new(time: Time, number: u16) -> Self {
        Self(time.ms() * IDS_PER_MS + i64::from(number))
    }

    /// Returns the lowest ID that a record of this time can have.
    pub(super) fn at(time: Time) -> Self {
        Self::new(time, 0)
    }

    pub(super) fn time(self) -> Time {
        Time::from_ms(self.0 / IDS_PER_MS)
    }

    pub(super) fn a_millisecond_later(self) -> Self {
        Self(self.0 + IDS_PER_MS)
    }
}

impl std::str::FromStr for Cursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl TryFrom<String> for Cursor {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Cursor> for String {
    fn from(Cursor(id): Cursor) -> Self {
        id.to_string()
    }
}

impl ToSql for Cursor {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        self.0.to_sql(target)
    }
}

impl FromSql for Cursor {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

/// The call that a query is about.
#[derive(Clone)]
pub(crate) struct CallScope {
    pub name: Name,
    /// The call's configuration, if the call exists now.
    pub config: Option<std::sync::Arc<CallConfig>>,
}

/// Selects records. `from` is included, and `to` is not.
#[derive(Clone)]
pub(crate) struct Query {
    pub call: Option<CallScope>,
    pub area: Option<String>,
    pub from: Time,
    pub to: Time,
    pub after: Option<Cursor>,
    pub limit: usize,
}

/// A connection for the queries of one request, which all see the same records.
pub(crate) struct Reader {
    connection: Connection,
    /// When this process started. An earlier burst cannot be in progress, whatever its record says.
    process_started: Time,
}

impl CallScope {
    /// Returns the subjects of the events that concern the call as it is configured now.
    fn subjects(&self) -> Vec<Subject> {
        let name = &self.name;
        let mut subjects =
            vec![Subject::Call(name.clone()), Subject::KeysOfCall(name.clone()), Subject::Sidecar];
        if let Some(config) = &self.config {
            subjects.extend(config.areas.iter().cloned().map(Subject::Area));
            subjects.extend(config.ports().map(|(_, listen, _)| Subject::Port(listen.to_string())));
        }
        subjects
    }
}

impl Reader {
    pub(super) fn open(path: &Path, process_started: Time) -> Result<Self> {
        let mut connection = open_for_reading(path)?;
        let deadline = Instant::now() + TIME_LIMIT;
        connection.progress_handler(10_000, Some(move || Instant::now() > deadline))?;
        connection.execute_batch("BEGIN")?;
        Ok(Self { connection, process_started })
    }

    /// Returns the bursts that overlap the query's period, in the order of their start.
    pub fn bursts(&self, query: &Query) -> Result<Vec<BurstRecord>> {
        let source = match query.call {
            Some(_) => {
                "bursts INDEXED BY bursts_by_call WHERE minute = :minute AND call = :call AND"
            }
            None => "bursts NOT INDEXED WHERE :minute IS NOT NULL AND :call IS NULL AND",
        };
        let sql = format!(
            "SELECT id, call, group_id, area, bearer, end_ms, in_progress, talker, ssrc, urgency, key_fingerprint,
                 listeners, packets_in, packets_broadcast, packets_unicast, not_broadcast, unicast_reason,
                 longest_pause_ms, unicast_shed
             FROM {source} id >= :first AND id < :end AND end_ms >= :from AND (:area IS NULL OR area = :area)
             ORDER BY id LIMIT :limit"
        );
        let earliest_start = query.from.minus(MAX_BURST_LENGTH);
        let from_ms = query.from.ms();
        let parameters = named_params! { ":from": from_ms };
        self.by_minute("bursts", &sql, parameters, earliest_start, query, |row| {
            self.burst_from(row)
        })
    }

    /// Returns the events of the query's period, oldest first. For a call, these include the events
    /// of its areas' bearers, of its ports, and of the whole sidecar.
    pub fn events(&self, query: &Query) -> Result<Vec<EventRecord>> {
        let Some(call) = &query.call else {
            let condition = "NOT INDEXED WHERE :minute IS NOT NULL AND :call IS NULL AND (:area IS NULL OR area = :area)";
            return self.events_where(condition, &[], query);
        };
        // The call's bursts show which areas it had then, even if it has been changed or removed.
        let condition = "INDEXED BY events_by_subject WHERE minute = :minute AND subject IN (
                SELECT value FROM json_each(:subjects)
                UNION SELECT 'area:' || area FROM bursts INDEXED BY bursts_by_call WHERE minute = :minute AND call = :call
            ) AND (:area IS NULL OR area IS NULL OR area = :area)";
        let subjects = Vec::from_iter(call.subjects().iter().map(Subject::column));
        let subjects = serde_json::json!(subjects).to_string();
        self.events_where(condition, named_params! { ":subjects": subjects }, query)
    }

    /// Returns only the changes of the keys of the query's call.
    pub(super) fn key_changes(&self, query: &Query) -> Result<Vec<EventRecord>> {
        let condition =
            "INDEXED BY events_by_subject WHERE minute = :minute AND subject = 'keys:' || :call
            AND (:area IS NULL OR area IS NULL)";
        self.events_where(condition, &[], query)
    }

    fn events_where(
        &self,
        condition: &str,
        parameters: &[(&str, &dyn ToSql)],
        query: &Query,
    ) -> Result<Vec<EventRecord>> {
        let sql = format!(
            "SELECT id, event, call, area, bearer, fields FROM events {condition} AND id >= :first AND id < :end
             ORDER BY id LIMIT :limit"
        );
        self.by_minute("events", &sql, parameters, query.from, query, event_from)
    }

    /// Runs `sql` for each minute in which `table` has records, from `earliest` to the end of the
    /// query's period, until the query's limit is reached. The indexes start with the minute, so one
    /// statement could not use them for a longer period.
    fn by_minute<T>(
        &self,
        table: &str,
        sql: &str,
        own_parameters: &[(&str, &dyn ToSql)],
        earliest: Time,
        query: &Query,
        convert: impl Fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut next_id =
            self.connection.prepare(&format!("SELECT min(id) FROM {table} WHERE id >= ?1"))?;
        let mut statement = self.connection.prepare(sql)?;
        let after = query.after.map_or(0, |Cursor(id)| id.saturating_add(1));
        let mut position = Cursor::at(earliest).0.max(after);
        let Cursor(period_end) = Cursor::at(query.to);
        let call = query.call.as_ref().map(|call| &*call.name);
        let mut records = Vec::new();
        while records.len() < query.limit {
            let next: Option<i64> = next_id.query_row([position], |row| row.get(0))?;
            let Some(first) = next.filter(|&id| id < period_end) else { break };
            let minute = first / IDS_PER_MINUTE;
            position = (minute + 1) * IDS_PER_MINUTE;
            let end = position.min(period_end);
            let limit = (query.limit - records.len()) as i64;
            let common = named_params! {
                ":minute": minute, ":first": first, ":end": end, ":limit": limit, ":call": call, ":area": query.area,
            };
            for record in statement.query_map(&[common, own_parameters].concat()[..], &convert)? {
                records.push(record?);
            }
        }
        Ok(records)
    }

    fn burst_from(&self, row: &Row) -> rusqlite::Result<BurstRecord> {
        let cursor: Cursor = row.get("id")?;
        let urgency: String = row.get("urgency")?;
        let not_broadcast: Option<String> = row.get("not_broadcast")?;
        Ok(BurstRecord {
            cursor,
            call: row.get("call")?,
            group: row.get("group_id")?,
            area: row.get("area")?,
            bearer: row.get("bearer")?,
            start: cursor.time(),
            end: Time::from_ms(row.get("end_ms")?),
            in_progress: row.get("in_progress")? && cursor.time() >= self.process_started,
            talker: row.get("talker")?,
            ssrc: row.get("ssrc")?,
            urgency: Urgency::ALL
                .into_iter()
                .find(|known| known.name() == urgency)
                .unwrap_or_default(),
            key_fingerprint: row.get("key_fingerprint")?,
            listeners: row.get("listeners")?,
            packets_in: row.get("packets_in")?,
            packets_broadcast: row.get("packets_broadcast")?,
            packets_unicast: row.get("packets_unicast")?,
            unicast_shed: row.get("unicast_shed")?,
            not_broadcast: not_broadcast
                .and_then(|json| serde_json::from_str(&json).ok())
                .unwrap_or_default(),
            unicast_reason: row.get("unicast_reason")?,
            longest_pause_ms: row.get("longest_pause_ms")?,
        })
    }

    /// Returns the runs that overlap a period, preceded by the last run before it.
    pub(super) fn runs(&self, from: Time, to: Time) -> Result<Vec<Run>> {
        let mut statement = self.connection.prepare(
            "SELECT start_ms, end_ms, role, ending FROM runs
             WHERE start_ms >= coalesce((SELECT max(start_ms) FROM runs WHERE start_ms <= ?1), 0) AND start_ms < ?2
             ORDER BY start_ms",
        )?;
        let runs = statement.query_map([from.ms(), to.ms()], |row| {
            let (start_ms, end_ms, role, ending): (i64, i64, String, Option<String>) =
                row.try_into()?;
            Ok(Run {
                start: Time::from_ms(start_ms),
                end: Time::from_ms(end_ms),
                role: RunRole::ALL
                    .into_iter()
                    .find(|known| known.name() == role)
                    .unwrap_or(RunRole::Active),
                ending: RunEnding::ALL
                    .into_iter()
                    .find(|known| Some(known.name()) == ending.as_deref()),
            })
        })?;
        Ok(runs.collect::<rusqlite::Result<_>>()?)
    }

    /// Returns the time before which records were not made or have been deleted.
    pub(super) fn coverage_start(&self) -> Result<Time> {
        let sql = "SELECT coalesce(max(start_ms), 0) FROM coverage";
        Ok(Time::from_ms(self.connection.query_row(sql, [], |row| row.get(0))?))
    }

    pub(super) fn process_started(&self) -> Time {
        self.process_started
    }
}

fn event_from(row: &Row) -> rusqlite::Result<EventRecord> {
    let cursor: Cursor = row.get("id")?;
    let fields: String = row.get("fields")?;
    Ok(EventRecord {
        cursor,
        time: cursor.time(),
        event: row.get("event")?,
        call: row.get("call")?,
        area: row.get("area")?,
        bearer: row.get("bearer")?,
        fields: serde_json::from_str(&fields).unwrap_or_default(),
    })
}
