//! Why a request was not carried out.

use crate::config::{Name, Problem};
use crate::store_error::{StoreError, WriteError};

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Problem),
    /// The kind of object, and the name that was asked for.
    #[error("there is no {0} named {1:?}")]
    NotFound(&'static str, Name),
    #[error("the object is set aside (configured, but not applied): {0}")]
    SetAside(Problem),
    #[error("{0}")]
    StoreUnavailable(String),
    #[error("{0}")]
    StoreFailed(String),
    #[error(
        "{0}; it is not known whether the change was stored, so a restart or a failover may or may not find it; \
         repeat the request"
    )]
    OutcomeUnknown(String),
    #[error("the sidecar is stopping, or its workers do not answer")]
    Unavailable,
    #[error("this instance is a standby, and {}", match .0 {
        Some(active) => format!("{active:?} is active; send changes there"),
        None => "no instance is active at the moment; try again".into(),
    })]
    Standby(Option<Name>),
}

/// A refused transaction, with the index of the edit that caused the refusal, if one did.
#[derive(Debug, Clone)]
pub(crate) struct RefusedTransaction {
    pub edit: Option<usize>,
    pub refusal: Refusal,
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unavailable(why) => Self::StoreUnavailable(why),
            StoreError::Failed(error) => Self::StoreFailed(error.to_string()),
        }
    }
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::NotStored(cause) => cause.into(),
            WriteError::OutcomeUnknown(cause) => Self::OutcomeUnknown(cause.to_string()),
        }
    }
}

impl From<Refusal> for RefusedTransaction {
    fn from(refusal: Refusal) -> Self {
        Self { edit: None, refusal }
    }
}
