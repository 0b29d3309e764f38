//! The MB2-C activation status of a bearer that has the `mb2c` setting.

use crate::config::{BearerConfig, BearerRequest, Grant};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

/// The status of a bearer's activation at its BM-SC, over MB2-C.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Activation {
    /// The name of the `[mb2c]` table that the bearer uses.
    pub mb2c: Arc<str>,
    pub state: ActivationState,
    /// Why the last MB2-C request was refused, or why the bearer ended. The field is cleared once
    /// the bearer is active as configured.
    pub problem: Option<String>,
    /// When the bearer's TMGI expires unless it is renewed, in seconds since the Unix epoch.
    pub tmgi_expires: Option<u64>,
    /// How many times the bearer has been activated since the sidecar started.
    pub activations: u64,
    /// How many MB2-C requests for the bearer were refused or not answered.
    pub refusals: u64,
}

impl Activation {
    /// Recomputes `state` from the bearer's current configuration, and from what the BM-SC has
    /// granted. The stored state can be out of date, because changes to the bearer and status
    /// updates from the MB2-C client both take time to arrive.
    pub fn updated_for(self, bearer: &BearerConfig) -> Self {
        let is_refused = self.state == ActivationState::Refused;
        let state = ActivationState::of(bearer.grant.as_deref(), &bearer.request(), is_refused);
        Self { state, ..self }
    }
}

/// The state of a bearer's activation at its BM-SC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ActivationState {
    /// Activation has been requested, or is waiting for the Diameter connection.
    #[default]
    Activating,
    /// The BM-SC refused the activation, which will be retried.
    Refused,
    /// The bearer is active as configured.
    Active,
    /// The bearer is active and carries conversations, but the BM-SC has not yet granted a
    /// modification.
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
