//! A small server for HTTP/2 and HTTP/1.1, which passes each request to another thread. It receives
//! the notifications, and also the requests to the simple MB-SMF.

use crate::mbsmf::transport::{MAX_BODY_KIB, Request, Response, ServerRequest};
use crate::sys;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, LOCATION};
use hyper::{StatusCode, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

/// A further connection closes the oldest one, so that idle connections cannot shut out the MB-SMF.
pub const MAX_CONNECTIONS: usize = 16;
const MAX_STREAMS_OF_A_CONNECTION: u32 = 16;
/// The limit on requests that the other thread has not handled yet.
const MAX_QUEUED_REQUESTS: usize = 64;
const BODY_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

pub(crate) enum ServerEvent {
    /// A request, and the local address of its connection.
    Request(ServerRequest, SocketAddr),
    /// A request was refused because its body was too large or incomplete.
    Unreadable,
}

/// Opens a listening socket. Call this on a thread that runs Tokio.
pub(super) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    TcpListener::from_std(sys::listen_on_tcp(address)?.into())
}

/// Serves `listener` for ever. `tls` is called for each connection, so that it can read a renewed
/// certificate. If it fails, its last result stays in use.
pub(crate) async fn serve(
    listener: TcpListener,
    tls: impl Fn() -> Result<Option<TlsAcceptor>, String>,
    report: impl Fn(ServerEvent) + Send + Sync + 'static,
) {
    let handler =
        Arc::new(Handler { report, queue: Arc::new(Semaphore::new(MAX_QUEUED_REQUESTS)) });
    let mut connections = VecDeque::<JoinHandle<io::Result<()>>>::new();
    let mut last_tls = tls().ok();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY_DELAY).await;
            continue;
        };
        last_tls = tls().ok().or(last_tls);
        let Some(tls) = last_tls.clone() else { continue };
        connections.retain(|task| !task.is_finished());
        if connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            // Its socket is closed before another is accepted.
            let _ = oldest.await;
        }
        let handler = handler.clone();
        connections.push_back(tokio::spawn(async move {
            let local = stream.local_addr()?;
            stream.set_nodelay(true)?;
            match tls {
                Some(tls) => handler.serve(tls.accept(stream).await?, local).await,
                None => handler.serve(stream, local).await,
            }
        }));
    }
}

struct Handler<F> {
    report: F,
    queue: Arc<Semaphore>,
}

impl<F: Fn(ServerEvent) + Send + Sync + 'static> Handler<F> {
    async fn serve(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        local: SocketAddr,
    ) -> io::Result<()> {
        let service = service_fn(move |request| {
            let handler = self.clone();
            async move { to_http(handler.answer(request, local).await, local) }
        });
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http2().max_concurrent_streams(MAX_STREAMS_OF_A_CONNECTION);
        builder.serve_connection(TokioIo::new(stream), service).await.map_err(io::Error::other)
    }

    async fn answer(&self, request: hyper::Request<Incoming>, local: SocketAddr) -> Response {
        let (head, body) = request.into_parts();
        let body =
            match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_KIB << 10).collect()).await {
                Ok(Ok(body)) => body.to_bytes().into(),
                failed => {
                    (self.report)(ServerEvent::Unreadable);
                    let is_too_large =
                        matches!(failed, Ok(Err(error)) if error.is::<LengthLimitError>());
                    let status = if is_too_large {
                        StatusCode::PAYLOAD_TOO_LARGE
                    } else {
                        StatusCode::BAD_REQUEST
                    };
                    return Response::empty(status);
                }
            };
        let path = head.uri.path_and_query().map(ToString::to_string).unwrap_or_default();
        let request = Request { method: head.method, path, body };
        let (reply, response) = oneshot::channel();
        let _permit = self.queue.clone().acquire_owned().await.ok();
        (self.report)(ServerEvent::Request(ServerRequest { request, reply, _permit }, local));
        response.await.unwrap_or(Response::empty(StatusCode::SERVICE_UNAVAILABLE))
    }
}

fn to_http(
    response: Response,
    local: SocketAddr,
) -> hyper::http::Result<hyper::Response<Full<Bytes>>> {
    let mut head = hyper::Response::builder().status(response.status);
    if !response.body.is_empty() {
        let is_problem = !response.status.is_success();
        let media_type = if is_problem { "application/problem+json" } else { "application/json" };
        head = head.header(CONTENT_TYPE, media_type);
    }
    // Only the simple MB-SMF gives a location, and it has no TLS.
    if let Some(path) = response.location {
        head = head.header(LOCATION, format!("http://{local}{path}"));
    }
    head.body(Full::new(response.body.into()))
}
