//! Parses a request, and passes its work to the sidecar.

use super::error::ApiError;
use crate::config::{Name, Problem};
use crate::console::Filter;
use crate::runtime::{Handle, Refusal};
use axum::extract::rejection::BytesRejection;
use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode, request::Parts};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use clap::ValueEnum;
use serde_json::Value;

pub(crate) const BODY_LIMIT: usize = 1 << 20;

pub(super) type ApiResult = Result<Response, ApiError>;

/// The object and member names in a request's path, and its query string.
pub(super) struct Target {
    pub name: Name,
    pub member: Name,
    pub query: String,
}

impl FromRequestParts<Handle> for Target {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, handle: &Handle) -> Result<Self, ApiError> {
        let names = RawPathParams::from_request_parts(parts, handle).await;
        let names = names.map_err(|_| {
            ApiError::new(StatusCode::BAD_REQUEST, "a name in the path is not UTF-8")
        })?;
        let name = |at| names.iter().nth(at).map_or("", |(_, value)| value).into();
        Ok(Self { name: name(0), member: name(1), query: parts.uri.query().unwrap_or("").into() })
    }
}

impl Target {
    /// Returns the value of a query parameter, if it is present. `remedy` is the error for an invalid value.
    pub fn parameter<T: std::str::FromStr>(
        &self,
        name: &str,
        remedy: &str,
    ) -> Result<Option<T>, Problem> {
        let value = self.value_of(name);
        value.map(|value| value.parse().map_err(|_| Problem::new(name, remedy))).transpose()
    }

    /// Returns a parameter's decoded value. A name without an equals sign counts as absent.
    fn value_of(&self, name: &str) -> Option<String> {
        let pair = self
            .query
            .split('&')
            .find(|pair| pair.strip_prefix(name).is_some_and(|rest| rest.starts_with('=')))?;
        form_urlencoded::parse(pair.as_bytes()).next().map(|(_, value)| value.into())
    }

    /// Returns the value of a query parameter, unless it is absent or empty.
    pub fn text(&self, name: &str) -> Option<String> {
        self.value_of(name).filter(|value| !value.is_empty())
    }

    /// Like [`Self::parameter`], but an empty value counts as absent.
    pub fn nonempty_parameter<T: std::str::FromStr>(
        &self,
        name: &str,
        remedy: &str,
    ) -> Result<Option<T>, Problem> {
        if self.text(name).is_some() { self.parameter(name, remedy) } else { Ok(None) }
    }

    /// Returns the value of a query parameter that is one of a few words, or else the default.
    pub fn choice<T: ValueEnum + Default>(&self, name: &str) -> Result<T, Problem> {
        let Some(word) = self.text(name) else { return Ok(T::default()) };
        let ignores_case = true;
        T::from_str(&word, ignores_case).map_err(|_| {
            let choices = T::value_variants().iter().filter_map(T::to_possible_value);
            let words = Vec::from_iter(choices.map(|choice| choice.get_name().to_owned()));
            Problem::new(name, format!("write one of {}", words.join(", ")))
        })
    }

    /// Returns the filter of conversations that the parameters `search`, `area` and `show` give.
    pub fn filter(&self) -> Result<Filter, Problem> {
        Ok(Filter::new(self.text("search").as_deref(), self.text("area"), self.choice("show")?))
    }

    /// Returns the value of a boolean query parameter, which is false if it is absent.
    pub fn flag(&self, name: &str) -> Result<bool, Problem> {
        Ok(self.parameter(name, "write true or false")?.unwrap_or(false))
    }
}

/// Runs a read-only operation on a blocking thread, because it may take long or wait for the workers.
pub(super) async fn query<T: Send + 'static>(
    handle: Handle,
    work: impl FnOnce(&Handle) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, ApiError> {
    super::activity::set_working();
    let joined = tokio::task::spawn_blocking(move || work(&handle)).await;
    let result = joined.unwrap_or(Err(Refusal::Unavailable));
    result.map_err(ApiError::from)
}

/// Passes a job to the control thread through `submit`, and awaits the reply without blocking a thread.
pub(super) async fn job<T: Send + 'static>(
    submit: impl FnOnce(Box<dyn FnOnce(T) + Send>),
) -> Result<T, Refusal> {
    super::activity::set_working();
    let (reply, answer) = tokio::sync::oneshot::channel();
    submit(Box::new(move |value| _ = reply.send(value)));
    answer.await.map_err(|_| Refusal::Unavailable)
}

pub(super) fn read(body: Result<Bytes, BytesRejection>) -> Result<Bytes, ApiError> {
    body.map_err(|rejection| match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => {
            ApiError::new(status, format!("the body is over the limit of {BODY_LIMIT} octets"))
        }
        status => ApiError::new(status, "the body could not be read"),
    })
}

pub(super) fn parse(body: Result<Bytes, BytesRejection>) -> Result<Value, ApiError> {
    let body = read(body)?;
    // Windows PowerShell writes files as UTF-16, or as UTF-8 with a byte order mark.
    let from_utf_16 = crate::config::from_utf_16(&body);
    let text = from_utf_16.as_ref().map_or(&body[..], |text| text.as_bytes());
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    serde_json::from_slice(text).map_err(|error| {
        let is_text = std::str::from_utf8(text).is_ok_and(|text| !text.contains('\0'));
        let encoding = if is_text { "" } else { " in UTF-8 or UTF-16" };
        ApiError::new(StatusCode::BAD_REQUEST, format!("the body is not JSON{encoding}: {error}"))
    })
}

/// Responds with `media_type`, unless the `Accept` header names `generic_type` and not `media_type`. The OpenAPI
/// document lists `generic_type` as an alternative, for generated clients.
pub(super) fn negotiate(
    headers: &HeaderMap,
    media_type: &'static str,
    generic_type: &'static str,
    body: impl IntoResponse,
) -> Response {
    let accepted = headers.get(ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or("");
    let wants_generic = accepted.contains(generic_type) && !accepted.contains(media_type);
    ([(CONTENT_TYPE, if wants_generic { generic_type } else { media_type })], body).into_response()
}
