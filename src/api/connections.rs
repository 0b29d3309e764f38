//! Accepts and serves a bounded number of connections, closing idle ones so that they cannot lock other clients out.
//! For a take-over, connections are parked between two requests.

use super::activity::{Activity, CONNECTION, ConnectionState, until_paused};
use super::http::{Parked, Terms, Wire, converse};
use crate::runtime::most_connections;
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
/// connection may be closed for another.
const GRACE: Duration = Duration::from_millis(20);
/// When the server pauses, how long a client has to finish sending its request or reading the response.
const LAST_CALL: Duration = Duration::from_secs(2);
const AFTER_FAILURE: Duration = Duration::from_millis(100);

type Open = Vec<(Activity, JoinHandle<Option<Parked>>)>;

/// Serves connections until the server pauses, and returns those that can be resumed later.
pub(super) async fn serve(
    listener: &AsyncFd<Arc<Socket>>,
    parked: Vec<Parked>,
    (router, options): (&Router, &Terms),
    pause: &watch::Receiver<bool>,
) -> Vec<Parked> {
    let begin = |parked| {
        let activity = Arc::new(Mutex::new((ConnectionState::WaitingForClient, Instant::now())));
        let router = router.clone();
        let options = options.clone();
        let connection = async { converse(Wire::new(parked).ok()?, router, options).await };
        (activity.clone(), tokio::spawn(CONNECTION.scope((activity, pause.clone()), connection)))
    };
    let mut open: Open = parked.into_iter().map(begin).collect();
    let mut accepted = None;
    let accept = async {
        loop {
            match listener.async_io(Interest::READABLE, |listener| listener.accept()).await {
                Ok((socket, _)) => {
                    accepted = Some(Parked { socket: socket.into(), unread: Vec::new() })
                }
                Err(_) => tokio::time::sleep(AFTER_FAILURE).await,
            }
            make_room(&mut open).await;
            open.extend(accepted.take().map(begin));
        }
    };
    let Either::Left(_) = select(pin!(until_paused(pause.clone())), pin!(accept)).await;
    open.extend(accepted.map(begin));
    collect(open).await
}

/// Waits for each connection to park or close. One whose client is too slow is aborted.
async fn collect(open: Open) -> Vec<Parked> {
    let paused_at = Instant::now();
    let mut parked = Vec::new();
    for (activity, mut task) in open {
        let mut deadline = paused_at + LAST_CALL;
        loop {
            if let Ok(ended) = tokio::time::timeout_at(deadline, &mut task).await {
                parked.extend(ended.ok().flatten());
                break;
            } else if lock(&activity).0 != ConnectionState::Working {
                task.abort();
                break;
            }
            deadline = Instant::now() + LAST_CALL;
        }
    }
    parked
}

/// Returns once there are fewer open connections than the limit, closing the idlest ones if necessary.
async fn make_room(open: &mut Open) {
    loop {
        open.retain(|(_, task)| !task.is_finished());
        let idlest = (0..open.len()).map(|at| (*lock(&open[at].0), at)).min();
        match idlest.filter(|_| open.len() >= most_connections()) {
            None => return,
            Some(((state, since), at))
                if state != ConnectionState::Working && since.elapsed() >= GRACE =>
            {
                let (_, task) = open.swap_remove(at);
                task.abort();
                // The connection's file descriptor is released only when its task has ended.
                let _ = task.await;
            }
            Some(_) => tokio::time::sleep(GRACE / 4).await,
        }
    }
}
