//! Waiting on channels.

use crossbeam_channel::{Receiver, RecvTimeoutError, Select};
use std::time::Duration;

pub(crate) fn receive<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    when_simulated!(super::simulated::receive(receiver, timeout));
    receiver.recv_timeout(timeout)
}

/// Returns when one of the channels has a message or is closed, or when the time is up. The caller
/// then tries each in its own order.
pub(crate) fn wait_for_any(channels: &mut Select, timeout: Duration) {
    when_simulated!(_ = super::simulated::wait_for(timeout, || channels.try_ready().ok()));
    let _ = channels.ready_timeout(timeout);
}
