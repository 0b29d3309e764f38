//! The pipeline and the listener on captures.

mod convert;
mod listen;

pub(crate) use convert::{Conversion, convert};
pub(crate) use listen::{Hearing, ListenOptions, Loss, Session};
