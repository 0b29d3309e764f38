//! The logging flags, and the setup of logging to standard error.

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
#[command(next_help_heading = "Logging")]
pub(super) struct Logging {
    /// The lowest severity that is logged: error, warn, info, debug or trace [default: info]
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<Level>,
    /// The format of log entries, which take one line each
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

impl Logging {
    pub fn start(&self, default_level: Level) {
        let logs = tracing_subscriber::fmt()
            .with_writer(|| LogQueue)
            .with_max_level(self.log_level.unwrap_or(default_level))
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => logs.init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
    }

    pub fn report_failure(&self, message: &str) {
        match self.log_format {
            // If standard error is closed, the exit status still reports the failure.
            Format::Text => drop(LogQueue.write_all(format!("mb2u: {message}\n").as_bytes())),
            Format::Json => tracing::error!("{message}"),
        }
    }
}
