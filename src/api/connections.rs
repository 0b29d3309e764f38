//! Serving a bounded number of connections, so that those who only sit there keep nobody out.

use super::Access;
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
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;
use tokio::time::Instant;

/// A client that has just connected, or been answered, gets this long to say or read something.
const GRACE: Duration = Duration::from_millis(20);
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);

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

/// Lets it be closed only after those that are idle.
pub(super) fn note_streaming() {
    note(ConnectionState::Streaming);
}

#[derive(Default)]
pub(super) struct Terms {
    /// How long a connection may stay quiet even when there is room.
    pub patience: Option<Duration>,
    /// Says whether there is TLS.
    pub access: Option<Access>,
}

pub(super) async fn serve(mut listener: impl Listener, router: Router, terms: Terms) {
    let mut open: Vec<(Activity, JoinHandle<()>)> = Vec::new();
    loop {
        let stream = listener.accept().await.0;
        make_room(&mut open).await;
        let (router, patience) = (router.clone(), terms.patience);
        let tls = terms.access.as_ref().and_then(Access::tls);
        let connection = async move {
            let Some(tls) = tls else { return converse(stream, router, patience).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE_WITHIN, tls.accept(stream)).await
            {
                converse(stream, router, patience).await
            }
        };
        let activity = Arc::new(Mutex::new((ConnectionState::WaitingForClient, Instant::now())));
        open.push((activity.clone(), tokio::spawn(ACTIVITY.scope(activity, connection))));
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    patience: Option<Duration>,
) {
    let routes = TowerToHyperService::new(router);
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
    // A connection's failure is its client's to notice.
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(patience)
        .serve_connection(TokioIo::new(stream), service)
        .await;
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
