//! How a bearer with `mb2c` stands at its BM-SC, for the status.

use crate::config::{BearerConfig, BearerRequest, Grant};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

/// A bearer at its BM-SC.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Activation {
    /// The name of its `[mb2c]` table.
    pub mb2c: Arc<str>,
    pub state: ActivationState,
    /// The last refusal, or why it ended, until it is as its table asks.
    pub problem: Option<String>,
    /// When its TMGI would expire, in seconds since 1970.
    pub tmgi_expires: Option<u64>,
    /// How often it has been activated since the start.
    pub activations: u64,
    /// How many requests for it have been refused or had no answer.
    pub refusals: u64,
}

impl Activation {
    /// The link may not have heard of the bearer's last change yet, nor told of its own.
    pub fn in_step_with(self, bearer: &BearerConfig) -> Self {
        let is_refused = self.state == ActivationState::Refused;
        let state = ActivationState::of(bearer.grant.as_deref(), &bearer.request(), is_refused);
        Self { state, ..self }
    }
}

/// Where a bearer stands at its BM-SC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ActivationState {
    /// It is being asked for, or waits for the connection.
    #[default]
    Activating,
    /// It was refused, and is tried again.
    Refused,
    /// It is as its table asks.
    Active,
    /// It carries conversations, and a change is still to be granted.
    Changing,
}

impl ActivationState {
    pub const NAMES: [&str; 4] = ["activating", "refused", "active", "changing"];

    pub fn of(grant: Option<&Grant>, wanted: &BearerRequest, is_refused: bool) -> Self {
        match grant {
            Some(grant) if grant.request == *wanted => Self::Active,
            Some(_) => Self::Changing,
            None if is_refused => Self::Refused,
            None => Self::Activating,
        }
    }
}
