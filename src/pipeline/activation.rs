//! The activation status of a bearer that has the setting `mb2c` or `mbsmf`.

use crate::config::{BearerConfig, BearerRequest, Grant, LinkId, MbsArea, Protocol};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

/// The status of a bearer's activation at its BM-SC or its MB-SMF.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
pub(crate) struct Activation {
    /// The name of the `[mb2c]` table that the bearer uses. It is empty if the bearer has `mbsmf`.
    pub mb2c: Arc<str>,
    /// The name of the `[mbsmf]` table that the bearer uses, if it uses one.
    pub mbsmf: Option<Arc<str>>,
    pub state: ActivationState,
    /// Why the last request was refused, or why the bearer ended. The field is cleared once
    /// the bearer is active as configured.
    pub problem: Option<String>,
    /// When the bearer's TMGI expires unless it is renewed, in seconds since the Unix epoch.
    pub tmgi_expires: Option<u64>,
    /// The part of the requested area that the MB-SMF has accepted, if that is not all of it. Both
    /// lists are empty if the MB-SMF has described the part in another form.
    pub reduced_area: Option<MbsArea>,
    /// How many times the bearer has been activated since the sidecar started.
    pub activations: u64,
    /// How many requests for the bearer were refused or not answered.
    pub refusals: u64,
}

impl Activation {
    /// Returns the status of a bearer for which nothing has been requested yet.
    pub fn new(link: &LinkId) -> Self {
        let mb2c = link.name_if(Protocol::Mb2c).unwrap_or_default();
        Self { mb2c, mbsmf: link.name_if(Protocol::Mbsmf), ..Self::default() }
    }

    /// Recomputes `state` and `reduced_area` from the bearer's current configuration, and from what
    /// the network has granted. The stored values can be out of date, because changes to the bearer
    /// and status updates from its link both take time to arrive.
    pub fn updated_for(self, bearer: &BearerConfig) -> Self {
        let is_refused = self.state == ActivationState::Refused;
        let grant = bearer.grant.as_deref();
        let state = ActivationState::of(grant, &bearer.request(), is_refused);
        Self { state, reduced_area: grant.and_then(|grant| grant.reduced_area.clone()), ..self }
    }

    /// Returns this status for a bearer whose worker has not applied any grant yet.
    pub fn before_grant(self) -> Self {
        match self.state {
            ActivationState::Activating | ActivationState::Refused => self,
            _ => Self { state: ActivationState::Activating, reduced_area: None, ..self },
        }
    }
}

/// The state of a bearer's activation at its BM-SC or its MB-SMF.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ActivationState {
    /// Activation has been requested, or is waiting for a connection.
    #[default]
    Activating,
    /// The network refused the activation, which will be retried.
    Refused,
    /// The bearer is active as configured.
    Active,
    /// The bearer is active and carries conversations, but the network has not yet granted a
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
