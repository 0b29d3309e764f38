//! One self-contained HTML page with plots of a run.

mod bars;
mod page;
mod plots;
mod trace;

pub(crate) use page::Page;
pub(crate) use trace::{FormatUse, Trace};
