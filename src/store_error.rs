//! How reading or writing the stored state can fail.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    /// The store did not answer, or is another instance's. The same request may work later.
    #[error("{0}")]
    Unavailable(String),
    /// The store is full or damaged, or has refused the request.
    #[error(transparent)]
    Failed(#[from] io::Error),
}

/// A write that did not clearly succeed. It does not convert to a [`StoreError`] by itself, so each
/// caller has to decide what an unknown outcome means for it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error(transparent)]
    NotStored(#[from] StoreError),
    /// The write may have been applied, or may yet be. The store undoes it as soon as it can, but
    /// if this instance ends first, the next one may find it.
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
    /// For a write that does no harm whether or not it was applied.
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
