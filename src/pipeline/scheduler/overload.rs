//! Reporting when a worker starts and stops shedding.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use crate::pipeline::event::Events;
use crate::pipeline::{Event, EventKind};

/// An overload has ended when nothing has been shed for this long.
const ENDS_AFTER: Nanos = 500 * MILLISECOND;

#[derive(Default)]
pub(super) struct Overload {
    /// The first call that has lost packets since the last report, and which of its packets.
    first_shed: Option<(Name, &'static str)>,
    ends_at: Option<Nanos>,
}

impl Overload {
    pub fn is_on(&self) -> bool {
        self.ends_at.is_some()
    }

    pub fn ends_at(&self) -> Option<Nanos> {
        self.ends_at
    }

    pub fn note_shed(&mut self, call: &Name, reason: &'static str) {
        self.first_shed.get_or_insert_with(|| (call.clone(), reason));
    }

    #[inline]
    pub fn report(&mut self, now: Nanos, worker: u32, events: &mut Events) {
        let event = |kind| Event { worker: Some(worker), ..Event::new(kind) };
        if let Some((call, reason)) = self.first_shed.take() {
            if self.ends_at.replace(now + ENDS_AFTER).is_none() {
                let (call, reason) = (Some(call), Some(reason));
                events.push(Event { call, reason, ..event(EventKind::Overloaded) });
            }
        } else if self.ends_at.take_if(|end| now >= *end).is_some() {
            events.push(event(EventKind::OverloadEnded));
        }
    }
}
