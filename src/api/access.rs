//! Access control for the API on TCP: the HTTP bearer token, and TLS.

use super::error::ApiError;
use crate::config::{ApiConfig, Problem, read_text, token_in};
use crate::pem;
use crate::threads::lock;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONNECTION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use std::path::Path;
use std::sync::{Arc, Mutex};
use tokio_rustls::TlsAcceptor;

/// A token with fewer characters than this is accepted with a warning.
const MIN_SAFE_TOKEN_LEN: usize = 16;

/// An HMAC of a token, which itself is not kept. Comparing HMACs takes the same time whatever a client sends.
#[derive(Clone)]
pub(super) struct Token(hmac::Key, hmac::Tag);

/// Returns the credentials in a request's `Authorization` header, if the header has this scheme.
fn credentials_in<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given_scheme, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given_scheme.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
}

impl Token {
    pub fn new(token: &str) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &crate::srtp::random::octets::<32>());
        let tag = hmac::sign(&key, token.as_bytes());
        Self(key, tag)
    }

    fn is(&self, given: &[u8]) -> bool {
        hmac::verify(&self.0, given, self.1.as_ref()).is_ok()
    }

    pub fn is_bearer_token_of(&self, headers: &HeaderMap) -> bool {
        credentials_in(headers, "bearer").is_some_and(|given| self.is(given.as_bytes()))
    }

    /// Whether the token is the password of a request with Basic authentication (RFC 7617). Any user name will do.
    fn is_password_of(&self, headers: &HeaderMap) -> bool {
        let decoded = credentials_in(headers, "basic")
            .and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
        let decoded = decoded.unwrap_or_default();
        decoded.splitn(2, |&octet| octet == b':').nth(1).is_some_and(|password| self.is(password))
    }
}

/// The token and the TLS configuration, read from the files that the `[api]` table names.
#[derive(Clone)]
pub(crate) struct Credentials {
    token: Token,
    tls: Option<TlsAcceptor>,
}

impl Credentials {
    /// Reads the credentials. Returns `None` if the API is not served on TCP.
    pub fn read(config: &ApiConfig) -> Result<Option<Self>, Problem> {
        let (Some(_), Some(token_file)) = (&config.listen, &config.token_file) else {
            return Ok(None);
        };
        let in_api_table = |problem: Problem| problem.within(&["api"]);
        let tls = match (&config.tls_cert, &config.tls_key) {
            (Some(certificate), Some(key)) => {
                Some(read_tls(certificate, key).map_err(in_api_table)?)
            }
            _ => None,
        };
        let token = read_token(token_file).map_err(in_api_table)?;
        Ok(Some(Self { token, tls }))
    }
}

fn read_token(file: &Path) -> Result<Token, Problem> {
    let refuse = |why: String| Problem::new("token_file", why);
    let text = read_text(file).map_err(|error| {
        let remedy =
            if file.exists() { "" } else { "; create it with `openssl rand -hex 32 > FILE`" };
        refuse(format!("{error}{remedy}"))
    })?;
    let Some(token) = token_in(&text) else {
        let remedy = "must hold one word of ASCII; generate a token with `openssl rand -hex 32`";
        return Err(refuse(format!("{} {remedy}", file.display())));
    };
    if token.len() < MIN_SAFE_TOKEN_LEN {
        tracing::warn!(
            "the API's token is short, and could be guessed; generate one with `openssl rand -hex 32`"
        );
    }
    Ok(Token::new(token))
}

fn read_tls(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Problem> {
    Ok(Arc::new(pem::server_config(["tls_cert", "tls_key"], certificate, key)?).into())
}

/// The current credentials, which a reload can replace.
#[derive(Clone)]
pub(crate) struct Access(Arc<Mutex<Credentials>>);

impl Access {
    pub fn new(credentials: Credentials) -> Self {
        Self(Arc::new(Mutex::new(credentials)))
    }

    /// Replaces the token and the certificate. TLS stays on or off as it was, because a reload does not change
    /// the listening address, and that address may require TLS.
    pub fn renew(&self, new: Credentials) {
        let mut old = lock(&self.0);
        old.token = new.token;
        if old.tls.is_some() && new.tls.is_some() {
            old.tls = new.tls;
        }
    }

    pub(super) fn tls(&self) -> Option<TlsAcceptor> {
        lock(&self.0).tls.clone()
    }
}

/// Middleware that checks the token. It runs before routing, so even an unknown path needs the token.
pub(super) async fn guard(State(access): State<Access>, request: Request, next: Next) -> Response {
    // A browser can send the token only as a password. It then adds that password even to requests that another site
    // makes, so a password is accepted only for reading the console.
    let path = request.uri().path();
    let is_for_console = request.method() == Method::GET
        && (path == "/console" || path.starts_with(super::console::PREFIX));
    let token = lock(&access.0).token.clone();
    if token.is_bearer_token_of(request.headers())
        || (is_for_console && token.is_password_of(request.headers()))
    {
        return next.run(request).await;
    }
    let (challenge, remedy) = if is_for_console {
        (
            "Basic realm=\"mb2u\"",
            "give the token from `token_file` as the password, with any user name",
        )
    } else {
        ("Bearer", "send the token from `token_file`, as Authorization: Bearer TOKEN")
    };
    let headers = [(WWW_AUTHENTICATE, challenge), (CONNECTION, "close")];
    let error =
        ApiError::new(StatusCode::UNAUTHORIZED, format!("the token is missing or wrong; {remedy}"));
    (headers, error).into_response()
}
