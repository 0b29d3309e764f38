//! Task-local state of the current connection: what it is doing, and whether the server is pausing for a take-over.

use crate::threads::lock;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;
use tokio::time::Instant;

/// What a connection is doing. When there are too many connections, they are closed in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ConnectionState {
    WaitingForClient,
    Streaming,
    Working,
}

/// A connection's state, and the time at which it entered that state.
pub(super) type Activity = Arc<Mutex<(ConnectionState, Instant)>>;

tokio::task_local! {
    // The current connection's activity, and the flag that is true while the server is pausing.
    pub(super) static CONNECTION: (Activity, watch::Receiver<bool>);
}

fn set_state(state: ConnectionState) {
    // Outside a connection's task there is no state to set.
    let _ = CONNECTION.try_with(|(activity, _)| *lock(activity) = (state, Instant::now()));
}

pub(super) fn set_waiting() {
    set_state(ConnectionState::WaitingForClient);
}

/// Protects the current connection from being closed until its response is ready.
pub(super) fn set_working() {
    set_state(ConnectionState::Working);
}

/// Marks the current connection as streaming. To admit another client, idle connections are closed before this one.
pub(super) fn set_streaming() {
    set_state(ConnectionState::Streaming);
}

pub(super) fn is_paused() -> bool {
    CONNECTION.try_with(|(_, pause)| *pause.borrow()).unwrap_or(false)
}

/// Completes when the server is pausing, and the current connection must finish its response.
pub(super) async fn paused() {
    match CONNECTION.try_with(|(_, pause)| pause.clone()) {
        Ok(pause) => until_paused(pause).await,
        Err(_) => std::future::pending().await,
    }
}

pub(super) async fn until_paused(mut pause: watch::Receiver<bool>) {
    let is_server_gone = pause.wait_for(|is_paused| *is_paused).await.is_err();
    // A server that has been dropped never pauses.
    if is_server_gone {
        std::future::pending().await
    }
}
