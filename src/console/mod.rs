//! The web console: its page, and the data that the page shows. The module `api` serves both.

mod files;
mod filter;
mod groups;
mod overview;

pub(crate) use files::{SECURITY_HEADERS, file};
pub(crate) use filter::{Filter, Show};
pub(crate) use groups::{Listing, Snapshot};
pub(crate) use overview::Overview;
