//! The JSON body of every error response.

use crate::config::{Name, Problem, hide_keys};
use crate::runtime::Refusal;
use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Serialize;

/// Why a request was refused.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(super) struct ApiError {
    #[serde(skip)]
    status: StatusCode,
    /// What went wrong and, where possible, how to correct it.
    error: String,
    /// The field at fault, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// In a batch, the index of the request at fault, counting from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    /// In a response from a standby, the name of the active instance.
    #[serde(skip_serializing_if = "Option::is_none")]
    active: Option<Name>,
    /// Present and true if the change may have been stored despite the error. The client should repeat the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome_unknown: Option<bool>,
}

impl ApiError {
    pub fn new(status: StatusCode, error: impl AsRef<str>) -> Self {
        Self {
            status,
            error: hide_keys(error.as_ref()),
            field: None,
            index: None,
            active: None,
            outcome_unknown: None,
        }
    }

    /// Attributes the error to the request with this index in a batch, if an index is given.
    pub fn of_request(self, index: Option<usize>) -> Self {
        let prefix = index.map(|index| format!("request {index}: ")).unwrap_or_default();
        Self { error: prefix + &self.error, index, ..self }
    }
}

impl From<Problem> for ApiError {
    fn from(problem: Problem) -> Self {
        let status = if problem.conflict { StatusCode::CONFLICT } else { StatusCode::BAD_REQUEST };
        Self {
            status,
            error: problem.to_string(),
            field: Some(problem.field()).filter(|field| !field.is_empty()),
            index: None,
            active: None,
            outcome_unknown: None,
        }
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Invalid(problem) => return problem.into(),
            Refusal::NotFound(..) | Refusal::SetAside(_) => StatusCode::NOT_FOUND,
            Refusal::Standby(ref active) => {
                let refused = Self::new(StatusCode::SERVICE_UNAVAILABLE, refusal.to_string());
                return Self { active: active.clone(), ..refused };
            }
            Refusal::OutcomeUnknown(_) => {
                let refused = Self::new(StatusCode::SERVICE_UNAVAILABLE, refusal.to_string());
                return Self { outcome_unknown: Some(true), ..refused };
            }
            Refusal::StoreFailed(_) => StatusCode::INSUFFICIENT_STORAGE,
            Refusal::StoreUnavailable(_) | Refusal::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, refusal.to_string())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
