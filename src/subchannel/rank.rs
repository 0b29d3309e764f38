//! Which conversation matters more.

use crate::wire::floor::{Floor, FloorKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What floor control last said of a conversation, lowest first.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Urgency {
    /// Neither of the others.
    #[default]
    Normal,
    /// The Floor Indicator marks an imminent peril call.
    ImminentPeril,
    /// It marks an emergency call.
    Emergency,
}

impl Urgency {
    /// Only the floor control server's own word lowers it.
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

/// The higher wins.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}
