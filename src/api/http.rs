//! HTTP on one connection, until it closes or can be put down for another process to take up.

use super::Access;
use super::activity::{is_paused, note_streaming, note_waiting, paused};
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

const HANDSHAKE_WITHIN: Duration = Duration::from_secs(10);
/// TLS cannot be passed on. A client that is busy asks again within this, and is told to reconnect.
const TLS_LINGERS: Duration = Duration::from_millis(200);

#[derive(Clone, Default)]
pub(super) struct Terms {
    /// How long a connection may stay quiet even when there is room.
    pub patience: Option<Duration>,
    /// Says whether there is TLS.
    pub access: Option<Access>,
}

/// A connection between two requests.
pub(crate) struct Parked {
    pub socket: Arc<Socket>,
    /// What has been read of the next.
    pub unread: Vec<u8>,
}

/// A Unix or TCP stream.
pub(super) struct Wire {
    socket: AsyncFd<Arc<Socket>>,
    unread: Vec<u8>,
    /// Whether its last write has had to wait.
    is_blocked: Arc<AtomicBool>,
}

impl Wire {
    pub fn new(Parked { socket, unread }: Parked) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // A Unix socket has no such option, and failing only delays the end of an answer.
        let _ = socket.set_tcp_nodelay(true);
        Ok(Self { socket: crate::sys::for_tokio(socket)?, unread, is_blocked: Arc::default() })
    }
}

impl AsyncRead for Wire {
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
            if let Ok(read) = ready.try_io(|it| (&**it.get_ref()).read(out.initialize_unfilled())) {
                return Poll::Ready(read.map(|len| out.advance(len)));
            }
        }
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_blocked.store(true, Relaxed);
        loop {
            let mut ready = ready!(self.socket.poll_write_ready(context))?;
            if let Ok(sent) =
                ready.try_io(|it| it.get_ref().send_with_flags(bytes, libc::MSG_NOSIGNAL))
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

/// Gives the connection back if it is still open at a pause.
pub(super) async fn converse(wire: Wire, router: Router, terms: Terms) -> Option<Parked> {
    let is_blocked = wire.is_blocked.clone();
    let Some(tls) = terms.access.as_ref().and_then(Access::tls) else {
        let (wire, mut unread) = speak_http(wire, &is_blocked, router, &terms).await?;
        unread.extend(wire.unread);
        return Some(Parked { socket: wire.socket.into_inner(), unread });
    };
    let stream = tokio::time::timeout(HANDSHAKE_WITHIN, tls.accept(wire)).await.ok()?.ok()?;
    let (mut stream, _) = speak_http(stream, &is_blocked, router, &terms).await?;
    // A connection's failure is its client's to notice.
    let _ = std::future::poll_fn(|context| Pin::new(&mut stream).poll_shutdown(context)).await;
    None
}

/// Gives the stream, and what has been read from it, once it is between two requests at a pause.
async fn speak_http<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    is_blocked: &AtomicBool,
    router: Router,
    terms: &Terms,
) -> Option<(S, Vec<u8>)> {
    let has_tls = terms.access.as_ref().and_then(Access::tls).is_some();
    // Each request holds a clone until the end of its answer.
    let (routes, exchanges) = (TowerToHyperService::new(router), Arc::new(()));
    let service = service_fn(|request| {
        note_waiting();
        let (answer, exchange) = (routes.call(request), exchanges.clone());
        async move {
            let Ok(mut answer) = answer.await;
            if answer.body().size_hint().exact().is_some() {
                note_waiting()
            } else {
                note_streaming()
            }
            if has_tls && is_paused() {
                answer.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            let hold = move |error| (&exchange, error).1;
            Ok::<_, std::convert::Infallible>(answer.map(|body| body.map_err(hold)))
        }
        .boxed()
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(terms.patience)
        .serve_connection(TokioIo::new(stream), service);
    let linger = if has_tls { TLS_LINGERS } else { Duration::ZERO };
    let mut pause = pin!(paused().then(|()| tokio::time::sleep(linger)).fuse());
    let mut is_due = false;
    let is_parked = std::future::poll_fn(|context| {
        is_due |= pause.poll_unpin(context).is_ready();
        match connection.poll_unpin(context) {
            Poll::Ready(_) => Poll::Ready(false),
            _ if is_due && Arc::strong_count(&exchanges) == 1 && !is_blocked.load(Relaxed) => {
                Poll::Ready(true)
            }
            _ => Poll::Pending,
        }
    });
    let parts = is_parked.await.then(|| connection.into_parts())?;
    Some((parts.io.into_inner(), parts.read_buf.into()))
}
