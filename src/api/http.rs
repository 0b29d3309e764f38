//! Serves HTTP on one connection, until it closes or is parked. A parked connection is stopped between two requests
//! and kept open, so that it can be resumed by the new process of a take-over, or by this one if the take-over fails.

use super::Access;
use super::activity::{is_paused, paused, set_streaming, set_waiting};
use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::CONNECTION;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Body;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::Socket;
use std::io::{self, Read};
use std::net::Shutdown;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a TLS connection stays open after the server pauses. TLS state cannot be passed to another process, so a
/// busy client's next request within this time is answered with `Connection: close`.
const TLS_LINGER_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Default)]
pub(super) struct ConnectionOptions {
    /// How long a connection may stay idle, even when the connection limit has not been reached.
    pub idle_timeout: Option<Duration>,
    /// The credentials of the API on TCP, which decide whether the connection uses TLS.
    pub access: Option<Access>,
}

/// A connection that is paused between two requests.
pub(crate) struct ParkedConnection {
    pub socket: Arc<Socket>,
    /// The bytes already read of the next request.
    pub unread: Vec<u8>,
}

/// A client's Unix or TCP stream, which first replays any bytes that were read before it was parked.
pub(super) struct ClientStream {
    socket: AsyncFd<Arc<Socket>>,
    unread: Vec<u8>,
    /// Whether the last write is still waiting for the socket to become writable.
    is_blocked: Arc<AtomicBool>,
}

impl ClientStream {
    pub fn new(ParkedConnection { socket, unread }: ParkedConnection) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // This fails on a Unix socket, which has no such option. On TCP, a failure only delays the end of a response.
        let _ = socket.set_tcp_nodelay(true);
        Ok(Self { socket: crate::sys::for_tokio(socket)?, unread, is_blocked: Arc::default() })
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let len = self.unread.len().min(out.remaining());
            out.put_slice(self.unread.drain(..len).as_slice());
            return Poll::Ready(Ok(()));
        }
        loop {
            let mut ready = ready!(self.socket.poll_read_ready(context))?;
            if let Ok(read) =
                ready.try_io(|socket| (&**socket.get_ref()).read(out.initialize_unfilled()))
            {
                return Poll::Ready(read.map(|len| out.advance(len)));
            }
        }
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_blocked.store(true, Relaxed);
        loop {
            let mut ready = ready!(self.socket.poll_write_ready(context))?;
            if let Ok(sent) =
                ready.try_io(|socket| socket.get_ref().send_with_flags(bytes, libc::MSG_NOSIGNAL))
            {
                self.is_blocked.store(false, Relaxed);
                return Poll::Ready(sent);
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.get_ref().shutdown(Shutdown::Write))
    }
}

/// Serves one connection. If the connection is still open when the server pauses, it is parked and returned. A TLS
/// connection is closed instead.
pub(super) async fn serve_connection(
    client: ClientStream,
    router: Router,
    options: ConnectionOptions,
) -> Option<ParkedConnection> {
    let is_blocked = client.is_blocked.clone();
    let Some(tls) = options.access.as_ref().and_then(Access::tls) else {
        let (client, mut unread) = serve_http(client, &is_blocked, router, &options).await?;
        unread.extend(client.unread);
        return Some(ParkedConnection { socket: client.socket.into_inner(), unread });
    };
    let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(client)).await.ok()?;
    let stream = handshake.ok()?;
    let (mut stream, _) = serve_http(stream, &is_blocked, router, &options).await?;
    // A failed shutdown is left for the client to notice.
    let _ = std::future::poll_fn(|context| Pin::new(&mut stream).poll_shutdown(context)).await;
    None
}

/// Serves HTTP on a stream. If the server pauses, returns the stream once it is between two requests, with the bytes
/// already read of the next.
async fn serve_http<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    is_blocked: &AtomicBool,
    router: Router,
    options: &ConnectionOptions,
) -> Option<(S, Vec<u8>)> {
    let has_tls = options.access.as_ref().and_then(Access::tls).is_some();
    let routes = TowerToHyperService::new(router);
    // Each request holds a clone until its response has ended, so the reference count shows requests in progress.
    let exchanges = Arc::new(());
    let service = service_fn(|request| {
        set_waiting();
        let answer = routes.call(request);
        let exchange = exchanges.clone();
        async move {
            let Ok(mut answer) = answer.await;
            let has_known_length = answer.body().size_hint().exact().is_some();
            if has_known_length {
                set_waiting()
            } else {
                set_streaming()
            }
            if has_tls && is_paused() {
                answer.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            // This closure changes no error. It only keeps `exchange` alive for as long as the response's body.
            let keep_exchange = move |error| {
                let _exchange = &exchange;
                error
            };
            Ok::<_, std::convert::Infallible>(answer.map(|body| body.map_err(keep_exchange)))
        }
        .boxed()
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(options.idle_timeout)
        .serve_connection(TokioIo::new(stream), service);
    let linger = if has_tls { TLS_LINGER_TIME } else { Duration::ZERO };
    let mut pause = pin!(paused().then(|()| tokio::time::sleep(linger)).fuse());
    let mut is_pausing = false;
    // This future returns false if the connection has closed, and true once it can be parked.
    let until_closed_or_parked = std::future::poll_fn(|context| {
        is_pausing |= pause.poll_unpin(context).is_ready();
        let has_closed = connection.poll_unpin(context).is_ready();
        if has_closed {
            return Poll::Ready(false);
        }
        let is_between_requests = Arc::strong_count(&exchanges) == 1 && !is_blocked.load(Relaxed);
        if is_pausing && is_between_requests { Poll::Ready(true) } else { Poll::Pending }
    });
    let is_parked = until_closed_or_parked.await;
    if !is_parked {
        return None;
    }
    let parts = connection.into_parts();
    Some((parts.io.into_inner(), parts.read_buf.into()))
}
