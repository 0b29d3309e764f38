//! Warning of a change of key that handsets cannot follow.

use super::{Catalog, Change, KeyConfig, Kind, Name, Object};
use std::collections::BTreeMap;

const REMEDY: &str = "handsets select a key by that, so those that hold the old one cannot decrypt; give each new key an ID or MKI of its own";

fn key_in(object: Option<&Object>) -> Option<&KeyConfig> {
    match object? {
        Object::Key(key) => Some(key),
        _ => None,
    }
}

impl Catalog {
    /// A warning for each of `changes` that puts other key material under the same key ID or MKI,
    /// with the object that it concerns. Call this before they are committed.
    pub fn key_warnings(&self, changes: &[Change]) -> Vec<((Kind, Name), String)> {
        let puts = changes.iter().filter_map(|change| match change {
            Change::Put(name, object) => Some((name, object)),
            Change::Remove(..) => None,
        });
        let new_keys: BTreeMap<_, _> =
            puts.clone().filter(|(_, object)| object.kind() == Kind::Key).collect();
        let is_mistaken = |old: &Name, new: &Name| {
            let keys = self.all(Kind::Key);
            let new = key_in(new_keys.get(new).copied().or(keys.get(new)));
            new.zip(key_in(keys.get(old))).is_some_and(|(new, old)| new.is_mistaken_for(old))
        };
        let mut warnings = Vec::new();
        for (name, object) in puts {
            let kind = object.kind();
            let Some(old) = self.all(kind).get(name) else { continue };
            if kind == Kind::Key && is_mistaken(name, name) {
                let warning =
                    format!("key {name:?} has new material under the same ID or MKI; {REMEDY}");
                warnings.push(((kind, name.clone()), warning));
            }
            let (used_before, used_now) = (old.keys(), object.keys());
            if used_before == used_now {
                continue;
            }
            let old_keys: BTreeMap<_, _> = used_before
                .into_iter()
                .map(|(member, field, key)| ((member, field), key))
                .collect();
            for (member, field, key) in used_now {
                if let Some(&old_key) = old_keys.get(&(member, field))
                    && old_key != key
                    && is_mistaken(old_key, key)
                {
                    let warning = format!(
                        "the {field} of {} {name:?} has changed from {old_key:?} to {key:?}, which has other material under the same ID or MKI; {REMEDY}",
                        kind.singular()
                    );
                    warnings.push(((kind, name.clone()), warning));
                }
            }
        }
        warnings
    }
}
