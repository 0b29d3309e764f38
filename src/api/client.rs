//! A blocking client of the control API.

use super::warnings;
use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::WARNING;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use std::io::Write;
use std::path::PathBuf;

/// Builds a path from `/v1/` and the segments, each percent-encoded.
pub(crate) fn path<'a>(segments: impl IntoIterator<Item = &'a str>) -> String {
    segments.into_iter().fold("/v1".into(), |path, segment| {
        format!("{path}/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC))
    })
}

/// Appends the parameters that have a value to a path, percent-encoded.
pub(crate) fn with_query<'a>(
    path: String,
    parameters: impl IntoIterator<Item = (&'a str, Option<&'a str>)>,
) -> String {
    let present = parameters.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(present).finish();
    if query.is_empty() { path } else { format!("{path}?{query}") }
}

/// A response with an error status.
#[derive(Debug, thiserror::Error)]
#[error("{message} ({status})")]
pub(crate) struct Refused {
    message: String,
    status: StatusCode,
    /// Whether the request was refused because another instance is the active one.
    pub is_from_standby: bool,
}

/// A client of the control socket at this path.
pub(crate) struct Client(pub PathBuf);

impl Client {
    /// Sends a request on a new connection, and returns the response whatever its status.
    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>> {
        let socket = tokio::net::UnixStream::connect(&self.0).await.with_context(|| {
            format!(
                "cannot reach the sidecar at {}; start it, or give --control-socket \
                    or --config",
                self.0.display()
            )
        })?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("host", "mb2u")
            .header("content-type", "application/json");
        let request = request.body(Full::new(Bytes::from(body)))?;
        Ok(sender.send_request(request).await?)
    }

    /// Sends a request, and writes the response's body to `out` as it arrives. An error status becomes an error.
    pub fn stream(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
        out: &mut dyn Write,
    ) -> Result<()> {
        tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
            let (answer, mut body) = self.send(method, path, body).await?.into_parts();
            for warning in answer.headers.get_all(WARNING).iter().filter_map(warnings::text_of) {
                tracing::warn!("{warning}");
            }
            if !answer.status.is_success() {
                let text = body.collect().await?.to_bytes();
                let refusal: Value = serde_json::from_slice(&text).unwrap_or_default();
                let message = refusal["error"].as_str().unwrap_or("refused").into();
                let is_from_standby = refusal["active"].is_string();
                bail!(Refused { message, status: answer.status, is_from_standby });
            }
            while let Some(frame) = body.frame().await {
                let frame = frame.context("the sidecar has stopped")?;
                out.write_all(&frame.into_data().unwrap_or_default())?;
                out.flush()?;
            }
            Ok(())
        })
    }

    /// Sends a request, and returns the response's JSON, or `Null` if the response has no body.
    pub fn json(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Value> {
        let mut answer = Vec::new();
        self.stream(method, path, body, &mut answer)?;
        Ok(if answer.is_empty() { Value::Null } else { serde_json::from_slice(&answer)? })
    }
}
