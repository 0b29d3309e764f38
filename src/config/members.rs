//! A call's members. Copying them takes constant time, and comparing two versions takes time in
//! proportion to what differs.

use super::{CallConfig, MemberConfig, Name};
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "BTreeMap<Name, Arc<MemberConfig>>")]
pub(crate) struct Members(OrdMap<Name, Arc<MemberConfig>>);

/// An entry that differs between two versions of a map.
pub(crate) struct Difference<'a, K, V> {
    pub key: &'a K,
    pub old: Option<&'a V>,
    pub new: Option<&'a V>,
}

/// Returns the entries that differ between two maps. It skips the parts that the maps share, so its cost is in
/// proportion to the edits between them.
pub(crate) fn differences<'a, K: Ord, V: PartialEq>(
    old: &'a OrdMap<K, V>,
    new: &'a OrdMap<K, V>,
) -> impl Iterator<Item = Difference<'a, K, V>> {
    old.diff(new).map(|item| match item {
        DiffItem::Add(key, new) => Difference { key, old: None, new: Some(new) },
        DiffItem::Remove(key, old) => Difference { key, old: Some(old), new: None },
        DiffItem::Update { old: (_, old), new: (key, new) } => {
            Difference { key, old: Some(old), new: Some(new) }
        }
    })
}

impl Members {
    /// Creates or replaces a member, or removes the member if `config` is `None`.
    pub fn set(&mut self, name: &Name, config: Option<Arc<MemberConfig>>) {
        match (config, self.0.get_mut(name)) {
            // The stored name stays, because the indexes and the workers share it.
            (Some(config), Some(existing)) => *existing = config,
            (Some(config), None) => drop(self.0.insert(name.clone(), config)),
            (None, _) => drop(self.0.remove(name)),
        }
    }

    pub fn edit(&mut self, name: &str) -> Option<&mut MemberConfig> {
        self.0.get_mut(name).map(Arc::make_mut)
    }
}

impl From<BTreeMap<Name, Arc<MemberConfig>>> for Members {
    fn from(members: BTreeMap<Name, Arc<MemberConfig>>) -> Self {
        Self(members.into_iter().collect())
    }
}

impl Deref for Members {
    type Target = OrdMap<Name, Arc<MemberConfig>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Members {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl CallConfig {
    /// Whether the two calls differ at most in their members.
    pub fn has_same_settings(&self, other: &Self) -> bool {
        // The pattern names every field, so that a new one cannot be forgotten.
        macro_rules! are_equal {
            ($($field:ident),*) => {{
                let Self { $($field,)* members: _ } = self;
                $(*$field == other.$field)&&*
            }};
        }
        are_equal!(
            group,
            listen,
            floor_listen,
            from,
            floor_from,
            areas,
            media_key,
            floor_key_in,
            floor_key_out,
            payload_kbps,
            packet_ms,
            qci,
            priority,
            urgency,
            min_listeners,
            session_id,
            unicast_from,
            unicast_floor_from,
            unicast_dscp
        )
    }
}
