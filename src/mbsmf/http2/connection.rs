//! One HTTP/2 connection to an MB-SMF or a NEF.

use super::credentials::H2;
use crate::config::Url;
use crate::mbsmf::problem::quote;
use crate::mbsmf::transport::{MAX_BODY_KIB, Request, RequestError, Response};
use bytes::Bytes;
use futures_util::future::{Either, select};
use h2::client::SendRequest;
use h2::{Ping, PingPong, Reason};
use hyper::Method;
use hyper::header::{self, HeaderName, HeaderValue};
use serde_json::Value;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

/// The time for TCP, TLS and the first HTTP/2 round trip together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// TS 29.500 5.2.6 allows no more frequent PINGs.
const PING_INTERVAL: Duration = Duration::from_secs(60);
/// The kernel closes a connection whose data has not been acknowledged for this long.
const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection that takes no new requests may stay open for its last answers.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_HEADER_OCTETS: u32 = 16 << 10;
/// TS 29.500 5.2.2.2 puts the type of the network function first.
const USER_AGENT: &str = concat!("AF-mb2u/", env!("CARGO_PKG_VERSION"));

/// The side of a connection that sends requests.
#[derive(Clone)]
pub struct Connection {
    url: Url,
    sender: SendRequest<Bytes>,
    /// Tells the [`Watchdog`] that the peer has sent a GOAWAY.
    going_away: Arc<Notify>,
}

/// The side of a connection that notices its end. Dropping it closes the connection.
pub struct Watchdog {
    /// The one task that reads and writes the socket.
    driver: JoinSet<Result<(), h2::Error>>,
    pings: PingPong,
    going_away: Arc<Notify>,
}

/// Describes an error. A GOAWAY can carry text from the peer.
fn describe(error: &h2::Error) -> String {
    quote(&error.to_string())
}

/// Removes the token from an error response, whose text goes to the log.
fn hide_token(response: &mut Response, token: &str) {
    const HIDDEN: &str = "(the token)";
    // JSON has several ways to write a character, so both texts are written again in the same way.
    let body = serde_json::from_slice::<Value>(&response.body).map(|body| body.to_string());
    let quoted_token = Value::from(token).to_string();
    if let Ok(body) = body {
        response.body = body.replace(&quoted_token[1..quoted_token.len() - 1], HIDDEN).into();
    }
    response.location = response.location.as_ref().map(|location| location.replace(token, HIDDEN));
}

async fn connect_tcp(url: &Url, attempt: usize) -> io::Result<TcpStream> {
    let address = match url.host.known_address() {
        Some(address) => address,
        None => {
            let host = url.host.clone();
            let addresses = tokio::task::spawn_blocking(move || host.look_up()).await?;
            let addresses = addresses.map_err(io::Error::other)?;
            addresses[attempt % addresses.len()]
        }
    };
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(UNACKNOWLEDGED_TIMEOUT))?;
    Ok(stream)
}

impl Connection {
    /// Connects, and waits until the peer has shown that it speaks HTTP/2. Successive values of
    /// `attempt` cycle through the addresses of a host name.
    pub async fn open(
        url: &Url,
        attempt: usize,
        tls: Option<TlsConnector>,
    ) -> Result<(Self, Watchdog), String> {
        let open = async {
            let stream = connect_tcp(url, attempt).await;
            let stream = stream.map_err(|error| format!("cannot connect: {error}"))?;
            let Some(tls) = tls else { return Self::handshake(url, stream).await };
            let name = ServerName::try_from(url.host_name.to_string())
                .map_err(|error| error.to_string())?;
            let stream = tls.connect(name, stream).await;
            let stream = stream.map_err(|error| format!("the TLS handshake failed: {error}"))?;
            if stream.get_ref().1.alpn_protocol() != Some(H2) {
                return Err("the peer does not offer HTTP/2 in its TLS handshake".into());
            }
            Self::handshake(url, stream).await
        };
        let seconds = CONNECT_TIMEOUT.as_secs();
        let too_slow = |_| format!("the peer did not complete a connection within {seconds} s");
        timeout(CONNECT_TIMEOUT, open).await.map_err(too_slow)?
    }

    async fn handshake(
        url: &Url,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(Self, Watchdog), String> {
        let refuse = |why: String| {
            format!(
                "the HTTP/2 handshake failed ({why}); check the scheme and the port of `url`, and that the peer \
                 speaks HTTP/2"
            )
        };
        let mut builder = h2::client::Builder::new();
        builder.enable_push(false).max_header_list_size(MAX_HEADER_OCTETS);
        let (sender, mut connection) =
            builder.handshake(stream).await.map_err(|error| refuse(describe(&error)))?;
        let pings = connection.ping_pong().expect("this is the first call");
        let mut driver = JoinSet::new();
        driver.spawn(connection);
        let going_away = Arc::new(Notify::new());
        let mut watchdog = Watchdog { driver, pings, going_away: going_away.clone() };
        if watchdog.pings.ping(Ping::opaque()).await.is_err() {
            let why = end_of(&mut watchdog.driver).await.err();
            return Err(refuse(why.unwrap_or("it closed the connection".into())));
        }
        Ok((Self { url: url.clone(), sender, going_away }, watchdog))
    }

    pub async fn send(
        &self,
        request: Request,
        token: Option<&str>,
    ) -> Result<Response, RequestError> {
        let head = self.head_of(&request, token);
        let head = head.map_err(|error| {
            RequestError::Failed(format!("the request cannot be written: {error}"))
        })?;
        let mut response = self.exchange(head, request.body.into()).await.map_err(|error| {
            // RFC 9113 8.7 guarantees that the peer has not processed the requests in these two cases.
            if error.is_go_away() && error.is_remote() {
                self.going_away.notify_one();
                RequestError::NotProcessed
            } else if error.reason() == Some(Reason::REFUSED_STREAM) {
                RequestError::NotProcessed
            } else {
                RequestError::Failed(format!(
                    "the request failed before its answer came: {}",
                    describe(&error)
                ))
            }
        })?;
        if let Some(token) = token.filter(|_| !response.status.is_success()) {
            hide_token(&mut response, token);
        }
        Ok(response)
    }

    fn head_of(
        &self,
        request: &Request,
        token: Option<&str>,
    ) -> hyper::http::Result<hyper::Request<()>> {
        let mut head = hyper::Request::builder()
            .method(&request.method)
            .uri(format!("{}{}", self.url, request.path))
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT, "application/json, application/problem+json");
        if !request.body.is_empty() {
            let is_patch = request.method == Method::PATCH;
            let media_type =
                if is_patch { "application/json-patch+json" } else { "application/json" };
            head = head.header(header::CONTENT_TYPE, media_type);
            head = head.header(header::CONTENT_LENGTH, request.body.len());
        }
        if let Some(token) = token {
            let mut value = HeaderValue::try_from(format!("Bearer {token}"))?;
            value.set_sensitive(true);
            head = head.header(header::AUTHORIZATION, value);
        }
        head.body(())
    }

    async fn exchange(&self, head: hyper::Request<()>, body: Bytes) -> Result<Response, h2::Error> {
        let mut sender = self.sender.clone().ready().await?;
        let (response, mut body_sender) = sender.send_request(head, body.is_empty())?;
        if !body.is_empty() {
            body_sender.send_data(body, true)?;
        }
        let (head, mut incoming) = response.await?.into_parts();
        let text = |name: HeaderName| Some(head.headers.get(name)?.to_str().ok()?.to_string());
        let mut response = Response {
            location: text(header::LOCATION),
            retry_after: text(header::RETRY_AFTER),
            date: text(header::DATE),
            ..Response::empty(head.status)
        };
        while let Some(chunk) = incoming.data().await.transpose()? {
            if response.body.len() + chunk.len() > MAX_BODY_KIB << 10 {
                return Ok(Response { body: Vec::new(), is_too_large: true, ..response });
            }
            response.body.extend_from_slice(&chunk);
            incoming.flow_control().release_capacity(chunk.len())?;
        }
        Ok(response)
    }
}

/// Waits for the end of a connection's task. An error is the reason for a disorderly end.
async fn end_of(driver: &mut JoinSet<Result<(), h2::Error>>) -> Result<(), String> {
    match driver.join_next().await {
        Some(Ok(result)) => result.map_err(|error| describe(&error)),
        _ => Err("the connection's task ended unexpectedly".into()),
    }
}

impl Watchdog {
    /// Returns when the connection takes no more requests. An error is the reason for a disorderly end.
    pub async fn wait_for_end(self, ping_timeout: Duration) -> Result<(), String> {
        let Self { mut driver, mut pings, going_away } = self;
        let silence = async {
            loop {
                sleep(PING_INTERVAL).await;
                if timeout(ping_timeout, pings.ping(Ping::opaque())).await.is_err() {
                    return format!(
                        "the peer did not answer a PING within {} s",
                        ping_timeout.as_secs()
                    );
                }
            }
        };
        match select(pin!(end_of(&mut driver)), select(pin!(silence), pin!(going_away.notified())))
            .await
        {
            Either::Left((result, _)) => return result,
            Either::Right((Either::Left((why, _)), _)) => return Err(why),
            Either::Right((Either::Right(_), _)) => {}
        }
        tokio::spawn(async move { timeout(DRAIN_TIMEOUT, end_of(&mut driver)).await });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_echoed_token_is_hidden_however_it_is_escaped() {
        let body = br#"{"detail":"a\/b or \u0061/b"}"#.into();
        let mut response = Response { body, ..Response::default() };
        hide_token(&mut response, "a/b");
        assert_eq!(response.body, br#"{"detail":"(the token) or (the token)"}"#);
    }
}
