//! Access control for the API on TCP: the bearer token, and TLS.

use super::error::ApiError;
use crate::config::{ApiConfig, Problem, read_text};
use crate::pem;
use crate::threads::lock;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONNECTION, WWW_AUTHENTICATE};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ring::hmac;
use std::path::Path;
use std::sync::{Arc, Mutex};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

const SHORT_TOKEN: usize = 16;

/// The token and the TLS configuration, read from the files that the `[api]` table names.
#[derive(Clone)]
pub(crate) struct Credentials {
    /// An HMAC of the token, which itself is not kept. Comparing HMACs takes the same time whatever a client sends.
    token: (hmac::Key, hmac::Tag),
    tls: Option<TlsAcceptor>,
}

impl Credentials {
    /// Reads the credentials. Returns `None` if the API is not served on TCP.
    pub fn read(config: &ApiConfig) -> Result<Option<Self>, Problem> {
        let Some(file) = config.token_file.as_ref().filter(|_| config.listen.is_some()) else {
            return Ok(None);
        };
        let tls = config.tls_cert.as_ref().zip(config.tls_key.as_ref());
        let read = || {
            let tls = tls.map(|(certificate, key)| read_tls(certificate, key)).transpose()?;
            Ok(Some(Self { token: read_token(file)?, tls }))
        };
        read().map_err(|problem: Problem| problem.within(&["api"]))
    }
}

fn read_token(file: &Path) -> Result<(hmac::Key, hmac::Tag), Problem> {
    let refuse = |why: String| Problem::new("token_file", why);
    let text = read_text(file).map_err(|error| refuse(error.to_string()))?;
    let token = text.trim();
    if token.is_empty() || !token.bytes().all(|octet| octet.is_ascii_graphic()) {
        let remedy = "must hold one word of ASCII; generate a token with `openssl rand -hex 32`";
        return Err(refuse(format!("{} {remedy}", file.display())));
    } else if token.len() < SHORT_TOKEN {
        tracing::warn!("the API's token is short, and could be guessed");
    }
    let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::srtp::random::octets::<32>());
    let tag = hmac::sign(&key, token.as_bytes());
    Ok((key, tag))
}

fn read_tls(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Problem> {
    let chain = pem::certificates("tls_cert", certificate)?;
    let private = pem::private_key("tls_key", key)?;
    let config = ServerConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|error| {
            Problem::new(
                "tls_key",
                format!("this private key cannot be used with `tls_cert`: {error}"),
            )
        })?;
    Ok(Arc::new(config).into())
}

/// The current credentials, which a reload can replace.
#[derive(Clone)]
pub(crate) struct Access(Arc<Mutex<Credentials>>);

impl Access {
    pub fn new(credentials: Credentials) -> Self {
        Self(Arc::new(Mutex::new(credentials)))
    }

    /// Replaces the token and the certificate. TLS is neither turned on nor off, because the listening address, which
    /// may require TLS, does not change either.
    pub fn renew(&self, new: Credentials) {
        let mut old = lock(&self.0);
        old.token = new.token;
        old.tls = old.tls.take().map(|old| new.tls.unwrap_or(old));
    }

    pub(super) fn tls(&self) -> Option<TlsAcceptor> {
        lock(&self.0).tls.clone()
    }

    fn admits(&self, request: &Request) -> Option<()> {
        let (scheme, token) =
            request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let (key, tag) = &lock(&self.0).token;
        let is_right = hmac::verify(key, token.trim().as_bytes(), tag.as_ref()).is_ok();
        (is_right && scheme.eq_ignore_ascii_case("bearer")).then_some(())
    }
}

/// Middleware that checks the token. It runs before routing, so even an unknown path needs the token.
pub(super) async fn guard(State(access): State<Access>, request: Request, next: Next) -> Response {
    if access.admits(&request).is_some() {
        return next.run(request).await;
    }
    let remedy = "the token is missing or wrong; send the token from `token_file`, as Authorization: Bearer TOKEN";
    let headers = [(WWW_AUTHENTICATE, "Bearer"), (CONNECTION, "close")];
    (headers, ApiError::new(StatusCode::UNAUTHORIZED, remedy)).into_response()
}
