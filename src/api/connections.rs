//! Serving a bounded number of connections, so that those who only sit there keep nobody out, and
//! putting them down between two requests.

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

/// A client that has just connected, or been answered, gets this long to say or read something.
const GRACE: Duration = Duration::from_millis(20);
/// In a pause, how long a client may take over its request or the answer.
const LAST_CALL: Duration = Duration::from_secs(2);
const AFTER_FAILURE: Duration = Duration::from_millis(100);

type Open = Vec<(Activity, JoinHandle<Option<Parked>>)>;

/// Runs until the pause, and gives the connections that can be taken up again.
pub(super) async fn serve(
    listener: &AsyncFd<Arc<Socket>>,
    parked: Vec<Parked>,
    (router, terms): (&Router, &Terms),
    pause: &watch::Receiver<bool>,
) -> Vec<Parked> {
    let begin = |parked| {
        let activity = Arc::new(Mutex::new((ConnectionState::WaitingForClient, Instant::now())));
        let (router, terms) = (router.clone(), terms.clone());
        let connection = async { converse(Wire::new(parked).ok()?, router, terms).await };
        (activity.clone(), tokio::spawn(CONNECTION.scope((activity, pause.clone()), connection)))
    };
    let (mut open, mut accepted): (Open, _) = (parked.into_iter().map(begin).collect(), None);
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

async fn collect(open: Open) -> Vec<Parked> {
    let (paused_at, mut parked) = (Instant::now(), Vec::new());
    for (activity, mut task) in open {
        let mut deadline = paused_at + LAST_CALL;
        loop {
            if let Ok(ended) = tokio::time::timeout_at(deadline, &mut task).await {
                break parked.extend(ended.ok().flatten());
            } else if lock(&activity).0 != ConnectionState::Working {
                break task.abort();
            }
            deadline = Instant::now() + LAST_CALL;
        }
    }
    parked
}

async fn make_room(open: &mut Open) {
    loop {
        open.retain(|(_, task)| !task.is_finished());
        let idlest = (0..open.len()).map(|at| (*lock(&open[at].0), at)).min();
        match idlest.filter(|_| open.len() >= most_connections()) {
            None => return,
            Some(((doing, since), at))
                if doing != ConnectionState::Working && since.elapsed() >= GRACE =>
            {
                let (_, task) = open.swap_remove(at);
                task.abort();
                // Its descriptor is free only then.
                let _ = task.await;
            }
            Some(_) => tokio::time::sleep(GRACE / 4).await,
        }
    }
}
