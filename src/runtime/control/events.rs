//! The event thread, which numbers the events, keeps the latest ones for API clients, logs them, and adds them to the
//! history.

mod snapshot;

pub(crate) use snapshot::EventsSnapshot;

use crate::config::{Catalog, Sender as AcceptedSender};
use crate::history::{History, MAX_NAMED_CALLS, Time};
use crate::pipeline::{Event, EventKind};
use crate::runtime::view::PublishedView;
use crate::threads::{self, RunningThread};
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use foldhash::HashMap;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::Duration;
use tokio::sync::watch;

const MAX_KEPT_EVENTS: usize = 16_384;
const QUEUE_CAPACITY: usize = 1024;
/// The maximum number of log lines per event kind in one log period.
const MAX_LINES_PER_PERIOD: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct NumberedEvent {
    /// The event's ID. IDs increase by one, also across a take-over, and jump ahead at a restart or a failover. Without
    /// `all=true`, the IDs of the omitted events are skipped.
    pub id: u64,
    /// When the event happened.
    pub time: Time,
    #[serde(flatten)]
    pub event: Event,
}

pub(crate) struct EventLog {
    kept: VecDeque<(Time, Event)>,
    pub last_id: u64,
}

impl EventLog {
    /// Creates an empty log. `run_number` rises at each restart or failover. It forms the upper 32 bits of each ID, so
    /// no ID is reused.
    pub(crate) fn new(run_number: u64) -> Self {
        Self { kept: VecDeque::new(), last_id: run_number << 32 }
    }

    /// Returns the ID just before that of the oldest kept event.
    pub fn id_before_oldest(&self) -> u64 {
        self.last_id - self.kept.len() as u64
    }

    /// Returns the event after `id`, or a `gap` event if the log cannot continue from `id`. Returns `None` if `id` is
    /// the latest event.
    pub fn after(&self, id: u64) -> Option<NumberedEvent> {
        let id_before_oldest = self.id_before_oldest();
        if !(id_before_oldest..=self.last_id).contains(&id) {
            let time = self.kept.front().map_or_else(Time::now, |&(time, _)| time);
            return Some(NumberedEvent {
                id: id_before_oldest,
                time,
                event: Event::new(EventKind::Gap),
            });
        }
        let (time, event) = self.kept.get((id - id_before_oldest) as usize)?;
        Some(NumberedEvent { id: id + 1, time: *time, event: event.clone() })
    }

    /// Like [`Self::after`], but unless `all` is set it leaves out what older clients do not know.
    pub fn next_for_client(&self, id: u64, all: bool) -> Option<NumberedEvent> {
        let mut later = std::iter::successors(self.after(id), |last| self.after(last.id));
        later.find_map(|NumberedEvent { id, time, event }| {
            let event = if all { event } else { event.for_older_clients()? };
            Some(NumberedEvent { id, time, event })
        })
    }

    /// Returns the kept events from `since` on, newest first.
    pub fn latest_since(&self, since: Time) -> impl Iterator<Item = &Event> {
        self.kept.iter().rev().take_while(move |(time, _)| *time >= since).map(|(_, event)| event)
    }

    fn push(&mut self, time: Time, event: Event) {
        if self.kept.len() == MAX_KEPT_EVENTS {
            self.kept.pop_front();
        }
        self.kept.push_back((time, event));
        self.last_id += 1;
    }
}

/// A function that another thread asks the event thread to run on the event log.
type Visit = Box<dyn FnOnce(&mut EventLog) + Send>;

/// A handle to the thread that owns the event log. The thread ends once this handle and the workers are gone.
pub(crate) struct EventPump {
    pub events: Sender<Event>,
    visits: Sender<Visit>,
}

impl EventPump {
    /// Starts the event thread. Returns this handle, a receiver from which to read the event log, and the thread.
    pub(in crate::runtime) fn start(
        view: PublishedView,
        history: History,
    ) -> io::Result<(Self, watch::Receiver<EventLog>, RunningThread)> {
        let (events, event_receiver) = bounded(QUEUE_CAPACITY);
        let (visits, visit_receiver) = unbounded();
        let (log, readers) = watch::channel(EventLog::new(0));
        let thread = threads::spawn("mb2u-events", move || {
            pump(&event_receiver, visit_receiver, &log, &view, &history)
        })?;
        Ok((Self { events, visits }, readers, thread))
    }

    /// Runs `visit` on the event log, after all events published so far have been added. Returns `None` if the event
    /// thread has died.
    pub fn with_log<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut EventLog) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.visits.send(Box::new(move |log| _ = reply.send(visit(log)))).ok()?;
        threads::receive(&answer, threads::FOREVER).ok()
    }
}

/// Adds `calls` and `reason` to an `unknown_sender` event. A worker knows only the calls that it serves itself.
fn name_calls_on_port(event: &mut Event, catalog: &Catalog) {
    let Some((listen, source)) = event.listen.zip(event.source) else { return };
    let has_same_address = |(_, accepted): &(_, AcceptedSender)| match accepted {
        AcceptedSender::Port(from) => from.ip().to_canonical() == source.ip(),
        _ => false,
    };
    let is_wrong_port = catalog.calls_on(listen).any(|call| has_same_address(&call));
    let candidates =
        catalog.calls_on(listen).filter(|call| !is_wrong_port || has_same_address(call));
    let names = BTreeSet::from_iter(candidates.take(MAX_NAMED_CALLS).map(|(name, _)| name.clone()));
    event.calls = Some(names.into_iter().collect());
    event.reason = Some(if is_wrong_port { "wrong_port" } else { "wrong_address" });
}

/// The event thread's loop. It returns once every sender of events has been dropped.
fn pump(
    events: &Receiver<Event>,
    mut visits: Receiver<Visit>,
    log: &watch::Sender<EventLog>,
    view: &PublishedView,
    history: &History,
) {
    let mut counts = HashMap::<EventKind, u32>::default();
    let mut period_end = threads::now() + LOG_PERIOD;
    loop {
        threads::wait_for_any(
            &[events, &visits],
            period_end.saturating_duration_since(threads::now()),
        );
        // Take the visit before the events, so that it sees every event that was published before it.
        let visit = visits.try_recv();
        let mut has_ended = false;
        // Try to receive at least once, because that is how a disconnected channel is noticed.
        for _ in 0..events.len().max(1) {
            let event = events.try_recv();
            has_ended = matches!(event, Err(TryRecvError::Disconnected));
            let Ok(mut event) = event else { break };
            let time = Time::now();
            let view = view.latest();
            let catalog = &view.desired.catalog;
            name_calls_on_port(&mut event, catalog);
            let bearer = event.bearer.as_ref().and_then(|bearer| catalog.bearer(bearer));
            history.add_stream_event(time, &event, bearer.map(|bearer| bearer.area.clone()));
            log.send_modify(|log| log.push(time, event.clone()));
            let count = counts.entry(event.event).or_default();
            *count += 1;
            if *count <= MAX_LINES_PER_PERIOD {
                event.log();
            }
        }
        match visit {
            Ok(visit) => log.send_modify(visit),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => visits = crossbeam_channel::never(),
        }
        if has_ended || threads::now() >= period_end {
            for (kind, count) in counts.drain().filter(|(_, count)| *count > MAX_LINES_PER_PERIOD) {
                tracing::info!(
                    event = kind.name(),
                    count = count - MAX_LINES_PER_PERIOD,
                    "some events of this kind were not logged, to limit the log rate; the API's event stream has them"
                );
            }
            period_end = threads::now() + LOG_PERIOD;
        }
        if has_ended {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_is_too_old_or_from_another_run_yields_a_gap_event_and_then_the_kept_events() {
        let mut log = EventLog::new(1);
        for _ in 0..MAX_KEPT_EVENTS + 5 {
            log.push(Time::now(), Event::new(EventKind::Mapped));
        }
        for stale in [7, (1 << 32) + 4, 5 << 32] {
            let gap = log.after(stale).unwrap();
            assert_eq!((gap.id, gap.event.event), ((1 << 32) + 5, EventKind::Gap));
            assert_eq!(log.after(gap.id).unwrap().event.event, EventKind::Mapped);
        }
        assert!(log.after(log.last_id).is_none());
    }
}
