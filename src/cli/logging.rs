//! Logs, on standard error.

use crate::runtime::LogQueue;
use clap::{Args, ValueEnum};
use std::io::Write;
use tracing::Level;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Logs")]
pub(super) struct Logging {
    /// The least that is logged: error, warn, info, debug or trace
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// One line of text or of JSON for each entry
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

impl Logging {
    pub fn start(&self) {
        let logs = tracing_subscriber::fmt()
            .with_writer(|| LogQueue)
            .with_max_level(self.log_level)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => logs.init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
    }

    pub fn report_failure(&self, message: &str) {
        match self.log_format {
            // The exit status tells it too, if standard error is gone.
            Format::Text => drop(LogQueue.write_all(format!("mb2u: {message}\n").as_bytes())),
            Format::Json => tracing::error!("{message}"),
        }
    }
}
