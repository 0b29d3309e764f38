//! The snapshot of the state that readers use. The control thread publishes it, and readers never wait for that thread.

use super::Refusal;
use super::control::LinkStatuses;
use super::desired::Desired;
use super::lifecycle::State;
use crate::config::{BearerConfig, Name, Problem, Timers};
use crate::pipeline::Placement;
use crate::subchannel::{Announcement, CallsOfArea};
use crate::threads::lock;
use std::sync::{Arc, Mutex};

pub(crate) struct View {
    pub(super) state: State,
    pub desired: Desired,
    pub(super) placement: Placement,
    pub(super) timers: Timers,
    pub(super) links: LinkStatuses,
}

/// The latest view. Its lock is held only while the pointer is copied or replaced.
#[derive(Clone)]
pub(super) struct PublishedView(Arc<Mutex<Arc<View>>>);

impl PublishedView {
    pub fn new(state: State) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(View {
            state,
            desired: Desired::default(),
            placement: Placement::default(),
            timers: Timers::default(),
            links: LinkStatuses::default(),
        }))))
    }

    pub fn latest(&self) -> Arc<View> {
        lock(&self.0).clone()
    }

    pub fn replace(&self, view: View) {
        // The earlier view is dropped only after the lock has been released, because freeing it may take a while.
        let earlier = std::mem::replace(&mut *lock(&self.0), Arc::new(view));
        drop(earlier);
    }
}

impl View {
    /// Returns a bearer's configuration, with the values that the network has granted filled in. Fails if the bearer
    /// is not active.
    pub fn active_bearer(&self, name: &Name) -> Result<Arc<BearerConfig>, Refusal> {
        let bearer = self.desired.bearer(name)?;
        if bearer.is_active() {
            return Ok(bearer.as_granted());
        }
        let problem =
            self.links.activation_of(name, bearer).and_then(|activation| activation.problem);
        let why = problem.map(|problem| format!(" ({problem})")).unwrap_or_default();
        let message =
            format!("the bearer is not active{why}; wait for its `announcement_changed` event");
        Err(Problem::conflict("", message).into())
    }

    /// Returns the values for a bearer's announcement to the handsets. Fails if the bearer is not active.
    pub fn announcement(&self, name: &Name) -> Result<Announcement, Refusal> {
        let bearer = self.active_bearer(name)?;
        let overheads_of = |key: &_| self.placement.overheads_of(key);
        let calls = CallsOfArea::new(&self.desired.catalog, &bearer.area, overheads_of);
        Ok(Announcement::new(
            &bearer,
            overheads_of(&bearer.control_key).srtcp,
            &self.timers,
            &calls,
        ))
    }
}
