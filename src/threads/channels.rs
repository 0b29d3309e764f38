//! Waiting on channels.

use crossbeam_channel::{Receiver, RecvTimeoutError, Select};
use std::time::Duration;

/// The receiving end of a channel of any type.
pub(crate) trait Channel {
    fn add_to<'a>(&'a self, select: &mut Select<'a>);

    /// Whether the channel has a message or is closed. Call this only while no other thread is running.
    #[cfg(test)]
    fn is_ready(&self) -> bool;
}

impl<T> Channel for Receiver<T> {
    fn add_to<'a>(&'a self, select: &mut Select<'a>) {
        select.recv(self);
    }

    #[cfg(test)]
    fn is_ready(&self) -> bool {
        // `try_recv` is reached only if the channel is empty, so it cannot consume a message.
        !self.is_empty() || self.try_recv().is_err_and(|error| error.is_disconnected())
    }
}

pub(crate) fn receive<T>(receiver: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
    when_simulated!(super::simulated::receive(receiver, timeout));
    receiver.recv_timeout(timeout)
}

/// Returns when one of the channels has a message or is closed, or when the timeout expires. It receives nothing, so
/// the caller can poll the channels in its own order.
pub(crate) fn wait_for_any(channels: &[&dyn Channel], timeout: Duration) {
    when_simulated!(
        _ = super::simulated::wait_for(timeout, || channels
            .iter()
            .find(|channel| channel.is_ready()))
    );
    let mut select = Select::new();
    for channel in channels {
        channel.add_to(&mut select);
    }
    let _ = select.ready_timeout(timeout);
}
