//! Errors from reading or writing the stored state.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    /// The store did not respond, or belongs to another instance. The same request may succeed
    /// later.
    #[error("{0}")]
    Unavailable(String),
    /// The store is full or damaged, or has refused the request.
    #[error(transparent)]
    Failed(#[from] io::Error),
}

/// A write that did not clearly succeed. It has no implicit conversion to [`StoreError`], so each
/// caller must decide how to handle an unknown outcome.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error(transparent)]
    NotStored(#[from] StoreError),
    /// The write may have been applied, or may be applied later. The store rolls it back as soon as
    /// it can, but if this instance stops first, the next one may see the write.
    #[error(transparent)]
    OutcomeUnknown(StoreError),
}

impl StoreError {
    pub fn failed(why: impl Into<String>) -> Self {
        Self::Failed(io::Error::other(why.into()))
    }

    pub fn is_unavailable(&self) -> bool {
        matches!(self, Self::Unavailable(_))
    }
}

impl WriteError {
    /// Returns the underlying error. Use this only for a write that is harmless whether or not it
    /// was applied.
    pub fn into_cause(self) -> StoreError {
        match self {
            Self::NotStored(cause) | Self::OutcomeUnknown(cause) => cause,
        }
    }
}

/// The library's public functions return `io::Error`.
impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unavailable(why) => Self::new(io::ErrorKind::NotConnected, why),
            StoreError::Failed(error) => error,
        }
    }
}
