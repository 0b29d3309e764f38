//! The part of a link that depends on its protocol.

use super::messages::{LinkCommand, SidecarAccess};
use super::status::LinkStatus;
use crate::activation::Keeper;
use crate::clock::Nanos;
use crate::config::LinkConfig;
use crate::pipeline::Event;
use crossbeam_channel::Receiver;
use std::time::Duration;

/// A protocol's client together with its connections. In every method, `now` is the time since the Unix epoch.
pub(super) trait Driver: Send {
    fn keeper(&mut self) -> &mut Keeper;

    fn config(&self) -> LinkConfig;

    /// Applies a table that differs from the current one. The table is always of the driver's own protocol.
    fn configure(&mut self, now: Nanos, config: LinkConfig);

    /// Whether every request has been answered.
    fn is_idle(&self) -> bool;

    fn connect_if_due(&mut self, now: Nanos);

    /// Starts to close the connections, and returns whether they are closed.
    fn disconnect(&mut self, now: Nanos) -> bool;

    /// Sends what the client has written.
    fn flush(&mut self, now: Nanos);

    /// Returns when there is input or a command, or when the timeout expires.
    fn wait(&self, commands: &Receiver<LinkCommand>, timeout: Duration);

    /// Handles only the input that is already queued, so that a flood cannot delay the timers.
    fn handle_queued_input(&mut self, now: Nanos);

    /// Lets the client handle its timers and update the sidecar, without starting any request.
    fn process_events(&mut self, now: Nanos, sidecar: &mut SidecarAccess);

    /// Like [`Self::process_events`], and also starts the requests that are due.
    fn process_and_send(&mut self, now: Nanos, sidecar: &mut SidecarAccess);

    /// Removes and returns the events about the connections.
    fn take_events(&mut self) -> Vec<Event>;

    fn status(&self, now: Nanos) -> LinkStatus;
}
