//! Generates the events for when a worker starts and stops shedding packets.

use crate::clock::{MILLISECOND, Nanos};
use crate::config::Name;
use crate::pipeline::event::Events;
use crate::pipeline::{Event, EventKind};

/// An overload has ended when nothing has been shed for this long.
const ENDS_AFTER: Nanos = 500 * MILLISECOND;

#[derive(Default)]
pub(super) struct Overload {
    /// The first call whose packets were shed since [`Self::update`] last ran, and whether those
    /// packets were `broadcast` or `unicast`.
    first_shed: Option<(Name, &'static str)>,
    /// When the overload ends unless more is shed. `None` if the worker is not overloaded.
    ends_at: Option<Nanos>,
}

impl Overload {
    pub fn is_overloaded(&self) -> bool {
        self.ends_at.is_some()
    }

    pub fn ends_at(&self) -> Option<Nanos> {
        self.ends_at
    }

    pub fn record_shed(&mut self, call: &Name, reason: &'static str) {
        self.first_shed.get_or_insert_with(|| (call.clone(), reason));
    }

    /// Starts, extends or ends the overload, and generates an event for a start or an end.
    #[inline]
    pub fn update(&mut self, now: Nanos, worker: u32, events: &mut Events) {
        let event = |kind| Event { worker: Some(worker), ..Event::new(kind) };
        if let Some((call, reason)) = self.first_shed.take() {
            let was_overloaded = self.ends_at.is_some();
            self.ends_at = Some(now + ENDS_AFTER);
            if !was_overloaded {
                events.push(Event {
                    call: Some(call),
                    reason: Some(reason),
                    ..event(EventKind::Overloaded)
                });
            }
        } else if self.ends_at.is_some_and(|end| now >= end) {
            self.ends_at = None;
            events.push(event(EventKind::OverloadEnded));
        }
    }
}
