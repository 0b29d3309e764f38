//! The urgency and pre-emption priority of a conversation.

use crate::wire::floor::{Floor, FloorKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The urgency of a conversation, from the latest Floor Indicator (TS 24.380 clause 8.2). The
/// values are in ascending order.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Urgency {
    /// Neither an imminent peril call nor an emergency call.
    #[default]
    Normal,
    /// The Floor Indicator marks an imminent peril call.
    ImminentPeril,
    /// The Floor Indicator marks an emergency call.
    Emergency,
}

impl Urgency {
    /// Returns the urgency after a floor control message. A Floor Request can raise the urgency but
    /// not lower it. The floor control server's Floor Taken and Floor Idle can do either.
    pub(crate) fn after(self, floor: Floor) -> Self {
        let flagged = match (floor.is_emergency(), floor.is_imminent_peril()) {
            (true, _) => Self::Emergency,
            (_, true) => Self::ImminentPeril,
            _ => Self::Normal,
        };
        match floor.kind {
            FloorKind::Taken | FloorKind::Idle => flagged,
            FloorKind::Request => flagged.max(self),
            FloorKind::ReleaseMultiTalker => self,
        }
    }
}

/// Decides which conversation may pre-empt another. Urgency is compared first, then the call's
/// configured priority, and the higher value wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PreemptionPriority {
    pub urgency: Urgency,
    pub priority: u8,
}
