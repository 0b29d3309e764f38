//! What the present connection is doing, and whether it is to pause.

use crate::threads::lock;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;
use tokio::time::Instant;

/// In the order in which connections make way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ConnectionState {
    WaitingForClient,
    Streaming,
    Working,
}

pub(super) type Activity = Arc<Mutex<(ConnectionState, Instant)>>;

tokio::task_local! {
    pub(super) static CONNECTION: (Activity, watch::Receiver<bool>);
}

fn note(doing: ConnectionState) {
    // Outside a connection there is nothing to note.
    let _ = CONNECTION.try_with(|(activity, _)| *lock(activity) = (doing, Instant::now()));
}

pub(super) fn note_waiting() {
    note(ConnectionState::WaitingForClient);
}

/// Keeps the present connection from being closed until its answer is ready.
pub(super) fn note_working() {
    note(ConnectionState::Working);
}

/// Lets it be closed only after those that are idle.
pub(super) fn note_streaming() {
    note(ConnectionState::Streaming);
}

pub(super) fn is_paused() -> bool {
    CONNECTION.try_with(|(_, pause)| *pause.borrow()).unwrap_or(false)
}

/// Ends when the present connection is to come to the end of its answer.
pub(super) async fn paused() {
    match CONNECTION.try_with(|(_, pause)| pause.clone()) {
        Ok(pause) => until_paused(pause).await,
        Err(_) => std::future::pending().await,
    }
}

pub(super) async fn until_paused(mut pause: watch::Receiver<bool>) {
    if pause.wait_for(|is_paused| *is_paused).await.is_err() {
        std::future::pending().await
    }
}
