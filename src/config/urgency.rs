//! The urgency of a call or a conversation.

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

/// The urgency of a call or a conversation, which the server sets through the API or with the Floor Indicator
/// (TS 24.380 clause 8.2). The values are in ascending order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Urgency {
    /// Neither an imminent peril call nor an emergency call.
    #[default]
    Normal,
    /// An imminent peril call.
    ImminentPeril,
    /// An emergency call.
    Emergency,
}

impl Urgency {
    /// All values, in ascending order.
    pub(crate) const ALL: [Self; 3] = [Self::Normal, Self::ImminentPeril, Self::Emergency];

    /// Returns the urgency's name as it appears in JSON.
    pub(crate) fn name(self) -> &'static str {
        ["normal", "imminent_peril", "emergency"][self as usize]
    }
}

/// Accepts the names in any letter case, like the configuration's other keywords.
impl<'de> Deserialize<'de> for Urgency {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let is_named = |urgency: &Self| text.trim().eq_ignore_ascii_case(urgency.name());
        Self::ALL.into_iter().find(is_named).ok_or_else(|| {
            de::Error::custom("write one of \"normal\", \"imminent_peril\", \"emergency\"")
        })
    }
}
