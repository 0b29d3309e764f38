//! Serving a bounded number of connections, so that those who only sit there keep nobody out.

use crate::collections::lock;
use crate::runtime::most_connections;
use axum::Router;
use axum::serve::Listener;
use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// A client that has just connected, or been answered, gets this long to say or read something.
const GRACE: Duration = Duration::from_millis(20);

/// In the order in which connections make way.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ConnectionState {
    WaitingForClient,
    Streaming,
    Working,
}

type Activity = Arc<Mutex<(ConnectionState, Instant)>>;

tokio::task_local! {
    static ACTIVITY: Activity;
}

fn note(doing: ConnectionState) {
    // Outside a connection there is nothing to note.
    let _ = ACTIVITY.try_with(|activity| *lock(activity) = (doing, Instant::now()));
}

/// Keeps the present connection from being closed until its answer is ready.
pub(super) fn note_working() {
    note(ConnectionState::Working);
}

/// `patience` is how long a connection may stay quiet even when there is room.
pub(super) async fn serve(mut listener: impl Listener, router: Router, patience: Option<Duration>) {
    let mut open: Vec<(Activity, JoinHandle<()>)> = Vec::new();
    loop {
        let stream = TokioIo::new(listener.accept().await.0);
        make_room(&mut open).await;
        let routes = TowerToHyperService::new(router.clone());
        let service = service_fn(move |request| {
            note(ConnectionState::WaitingForClient);
            let answer = routes.call(request);
            async move {
                answer.await.inspect(|answer| match answer.body().size_hint().exact() {
                    Some(_) => note(ConnectionState::WaitingForClient),
                    None => note(ConnectionState::Streaming),
                })
            }
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(patience)
            .serve_connection(stream, service);
        let activity = Arc::new(Mutex::new((ConnectionState::WaitingForClient, Instant::now())));
        // A connection's failure is its client's to notice.
        let task = ACTIVITY.scope(activity.clone(), async move { drop(connection.await) });
        open.push((activity, tokio::spawn(task)));
    }
}

async fn make_room(open: &mut Vec<(Activity, JoinHandle<()>)>) {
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
