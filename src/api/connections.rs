//! Accepts and serves a bounded number of connections, closing idle ones so that they cannot lock other clients out.
//! For a take-over, connections are parked: each is stopped between two requests and kept open, so that either process
//! can resume it.

use super::activity::{Activity, CONNECTION, ConnectionState, until_paused};
use super::http::{ClientStream, ConnectionOptions, ParkedConnection, serve_connection};
use crate::runtime::max_connections;
use crate::threads::lock;
use axum::Router;
use futures_util::future::{Either, select};
use socket2::Socket;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// A client that has just connected, or just received a response, has this long to send or read something before its
/// connection may be closed to admit another client.
const GRACE: Duration = Duration::from_millis(20);
/// When the server pauses, how long a client has to finish sending its request or reading the response.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Each open connection's activity and task. A task returns its connection if the connection was parked.
type OpenConnections = Vec<(Activity, JoinHandle<Option<ParkedConnection>>)>;

/// Serves connections until the server pauses, and returns those that can be resumed later.
pub(super) async fn serve(
    listener: &AsyncFd<Arc<Socket>>,
    parked: Vec<ParkedConnection>,
    router: &Router,
    options: &ConnectionOptions,
    pause: &watch::Receiver<bool>,
) -> Vec<ParkedConnection> {
    let spawn_connection = |parked| {
        let activity = Arc::new(Mutex::new((ConnectionState::WaitingForClient, Instant::now())));
        let router = router.clone();
        let options = options.clone();
        let connection =
            async { serve_connection(ClientStream::new(parked).ok()?, router, options).await };
        (activity.clone(), tokio::spawn(CONNECTION.scope((activity, pause.clone()), connection)))
    };
    let mut open: OpenConnections = parked.into_iter().map(spawn_connection).collect();
    // A connection that is waiting for a free slot. It is kept outside `accept`, so that a pause does not lose it.
    let mut accepted = None;
    let accept = async {
        loop {
            match listener.async_io(Interest::READABLE, |listener| listener.accept()).await {
                Ok((socket, _)) => {
                    accepted = Some(ParkedConnection { socket: socket.into(), unread: Vec::new() })
                }
                Err(_) => tokio::time::sleep(ACCEPT_RETRY_DELAY).await,
            }
            wait_for_free_slot(&mut open).await;
            open.extend(accepted.take().map(spawn_connection));
        }
    };
    // `accept` never completes, so this returns only when the server pauses.
    let Either::Left(_) = select(pin!(until_paused(pause.clone())), pin!(accept)).await;
    open.extend(accepted.map(spawn_connection));
    collect_parked(open).await
}

/// Waits for each connection to park or close. A connection is aborted if its client is too slow, but not while
/// the sidecar is still working on its request.
async fn collect_parked(open: OpenConnections) -> Vec<ParkedConnection> {
    let paused_at = Instant::now();
    let mut parked = Vec::new();
    for (activity, mut task) in open {
        let mut deadline = paused_at + PAUSE_TIMEOUT;
        loop {
            if let Ok(ended) = tokio::time::timeout_at(deadline, &mut task).await {
                parked.extend(ended.ok().flatten());
                break;
            }
            let (state, _) = *lock(&activity);
            if state != ConnectionState::Working {
                task.abort();
                break;
            }
            deadline = Instant::now() + PAUSE_TIMEOUT;
        }
    }
    parked
}

/// Returns once there are fewer open connections than the limit, closing the idlest ones if necessary.
async fn wait_for_free_slot(open: &mut OpenConnections) {
    loop {
        open.retain(|(_, task)| !task.is_finished());
        if open.len() < max_connections() {
            return;
        }
        // The minimum is the connection that has been longest in the state that is closed first.
        let idlest =
            open.iter().enumerate().map(|(index, (activity, _))| (*lock(activity), index)).min();
        let Some(((state, since), index)) = idlest else { return };
        if state != ConnectionState::Working && since.elapsed() >= GRACE {
            let (_, task) = open.swap_remove(index);
            task.abort();
            // The connection's file descriptor is released only when its task has ended.
            let _ = task.await;
        } else {
            tokio::time::sleep(GRACE / 4).await;
        }
    }
}
