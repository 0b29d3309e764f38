//! Numbering the workers' events, keeping the latest for clients, and logging them.

use crate::pipeline::{Event, EventKind};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use foldhash::HashMap;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::VecDeque;
use std::time::{Duration, Instant};
use tokio::sync::watch;

const KEPT: usize = 16_384;
/// Log lines of one kind in one period.
const LINES: u32 = 20;
const PERIOD: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, JsonSchema)]
pub(crate) struct NumberedEvent {
    /// Rises by one within a run, and jumps ahead at a restart.
    pub id: u64,
    #[serde(flatten)]
    pub event: Event,
}

pub(crate) struct EventLog {
    kept: VecDeque<Event>,
    pub last_id: u64,
}

impl EventLog {
    pub(crate) fn new(earlier_runs: u64) -> Self {
        Self { kept: VecDeque::new(), last_id: earlier_runs << 32 }
    }

    pub fn before_first(&self) -> u64 {
        self.last_id - self.kept.len() as u64
    }

    /// The event after `id`, or a gap if that one is no longer kept.
    pub fn after(&self, id: u64) -> Option<NumberedEvent> {
        let before_first = self.before_first();
        if !(before_first..=self.last_id).contains(&id) {
            return Some(NumberedEvent { id: before_first, event: Event::new(EventKind::Gap) });
        }
        Some(NumberedEvent {
            id: id + 1,
            event: self.kept.get((id - before_first) as usize)?.clone(),
        })
    }

    fn push(&mut self, event: Event) {
        if self.kept.len() == KEPT {
            self.kept.pop_front();
        }
        self.kept.push_back(event);
        self.last_id += 1;
    }
}

/// Runs until the workers have ended.
pub(crate) fn pump(events: &Receiver<Event>, log: &watch::Sender<EventLog>) {
    let (mut counts, mut period_end) =
        (HashMap::<EventKind, u32>::default(), Instant::now() + PERIOD);
    loop {
        let received = events.recv_deadline(period_end);
        let ended = received == Err(RecvTimeoutError::Disconnected);
        if ended || Instant::now() >= period_end {
            for (kind, count) in counts.drain().filter(|counted| counted.1 > LINES) {
                tracing::info!(
                    event = kind.name(),
                    count = count - LINES,
                    "more events of this kind were not logged"
                );
            }
            period_end = Instant::now() + PERIOD;
        }
        if let Ok(event) = received {
            log.send_modify(|log| log.push(event.clone()));
            let count = counts.entry(event.event).or_default();
            *count += 1;
            if *count <= LINES {
                event.log();
            }
        } else if ended {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_who_falls_behind_or_spans_a_restart_gets_a_gap_and_goes_on() {
        let mut log = EventLog::new(1);
        (0..KEPT + 5).for_each(|_| log.push(Event::new(EventKind::Mapped)));
        for stale in [7, (1 << 32) + 4, 5 << 32] {
            let gap = log.after(stale).unwrap();
            assert_eq!((gap.id, gap.event.event), ((1 << 32) + 5, EventKind::Gap));
            assert_eq!(log.after(gap.id).unwrap().event.event, EventKind::Mapped);
        }
        assert!(log.after(log.last_id).is_none());
    }
}
