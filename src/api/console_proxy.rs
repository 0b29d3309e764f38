//! Serves the console on loopback, and takes its data from the control socket.
//!
//! Other local users can connect to the port, so data is served only with a random token. The token
//! travels in the address's fragment and then in a header, and never in a cookie, which a browser
//! would also send to the host's other ports. Another web site can neither set that header nor read
//! a response, and a request with another site's name in `Host` (DNS rebinding) is refused.

use super::Client;
use super::access::Token;
use super::console::{self, PREFIX};
use super::error::ApiError;
use super::http::{ClientStream, ConnectionOptions, ParkedConnection, serve_connection};
use anyhow::{Context, Result};
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::HOST;
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Router, middleware};
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const SIDECAR_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after a failure to accept a connection, such as a lack of file descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

pub(crate) struct ConsoleProxy {
    listener: TcpListener,
    /// The address to open in a browser, with the token.
    pub url: String,
    upstream: Arc<Upstream>,
}

struct Upstream {
    client: Client,
    token: Token,
}

impl ConsoleProxy {
    /// Binds the port. With port 0, the kernel chooses one.
    pub fn bind(client: Client, port: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on 127.0.0.1:{port}; choose another --port"))?;
        listener.set_nonblocking(true)?;
        let token = hex::encode(crate::srtp::random::octets::<16>());
        let url = format!("http://{}{PREFIX}#token={token}", listener.local_addr()?);
        Ok(Self {
            listener,
            url,
            upstream: Arc::new(Upstream { client, token: Token::new(&token) }),
        })
    }

    /// Serves the console until the process ends.
    pub fn serve(self) -> Result<()> {
        let router = Router::new()
            .fallback(answer)
            .layer(middleware::map_response(console::add_security_headers))
            .with_state(self.upstream);
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::TcpListener::from_std(self.listener)?;
            loop {
                let stream = listener.accept().await.and_then(|(stream, _)| {
                    let socket = Arc::new(stream.into_std()?.into());
                    ClientStream::new(ParkedConnection { socket, unread: Vec::new() })
                });
                let options = ConnectionOptions { idle_timeout: Some(IDLE_TIMEOUT), access: None };
                match stream {
                    Ok(stream) => {
                        drop(tokio::spawn(serve_connection(stream, router.clone(), options)))
                    }
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY_DELAY).await,
                }
            }
        })
    }
}

/// Whether the request names a loopback host. Any port is accepted, because an SSH tunnel may change it.
fn is_for_loopback(request: &Request) -> bool {
    let host =
        request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| ["127.0.0.1", "localhost", "[::1]"].contains(&host.host()))
}

async fn answer(
    State(upstream): State<Arc<Upstream>>,
    request: Request,
) -> Result<Response, ApiError> {
    let refuse = |status, why| Err(ApiError::new(status, why));
    if !is_for_loopback(&request) {
        return refuse(StatusCode::FORBIDDEN, "the console answers only at 127.0.0.1 or localhost");
    } else if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return refuse(StatusCode::METHOD_NOT_ALLOWED, "the console is read-only");
    } else if matches!(request.uri().path(), "/" | "/console") {
        return Ok(Redirect::temporary(PREFIX).into_response());
    } else if !request.uri().path().starts_with(PREFIX) {
        return refuse(StatusCode::NOT_FOUND, "only the console is served here, under /console/");
    }
    let own_file = console::file(request.uri());
    if own_file.is_none() && !upstream.token.is_bearer_token_of(request.headers()) {
        return refuse(
            StatusCode::UNAUTHORIZED,
            "the token is missing or wrong; open the address that mb2u printed",
        );
    }
    // The page's files come from the sidecar too, so that they match its data after an upgrade.
    let path = request.uri().path_and_query().map_or(PREFIX, |path| path.as_str()).to_owned();
    let sent = upstream.client.send(Method::GET, &path, Vec::new());
    match (tokio::time::timeout(SIDECAR_TIMEOUT, sent).await, own_file) {
        (Ok(Ok(response)), _) => Ok(response.map(Body::new)),
        (_, Some(file)) => Ok(file),
        (_, None) => {
            refuse(StatusCode::BAD_GATEWAY, "the sidecar does not answer on its control socket")
        }
    }
}
