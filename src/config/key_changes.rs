//! Warnings about key changes that handsets cannot detect, because the key ID or MKI stays the same.

use super::{Catalog, Difference, Kind, Name, Object, differences};

const REMEDY: &str = "handsets select a key by its ID or MKI, so those that hold the old key cannot decrypt; \
    give each new key an ID or MKI of its own";

/// Returns each field that names a key in both versions of an object, with the old and the new key's name.
fn key_fields<'a>(old: &'a Object, new: &'a Object) -> Vec<(&'static str, &'a Name, &'a Name)> {
    let mut fields = Vec::new();
    for (field, key) in new.keys() {
        let old_key = old.keys().find(|(old_field, _)| *old_field == field);
        fields.extend(old_key.map(|(_, old_key)| (field, old_key, key)));
    }
    if let (Object::Call(old), Object::Call(new)) = (old, new) {
        for member in differences(&old.members, &new.members) {
            let [old, new] = [member.old, member.new].map(|config| config?.floor_key.as_ref());
            fields.extend(old.zip(new).map(|(old, new)| ("floor_key", old, new)));
        }
    }
    fields
}

impl Catalog {
    /// Returns a warning for each change in `next` that puts different key material under the same key ID or MKI. Each
    /// warning comes with the object that it is about.
    pub fn key_warnings(&self, next: &Self) -> Vec<((Kind, Name), String)> {
        // Whether handsets would mistake the key `new` of the next catalog for the key `old` of this one.
        let is_mistaken = |old: &Name, new: &Name| {
            next.key(new).zip(self.key(old)).is_some_and(|(new, old)| new.is_mistaken_for(old))
        };
        let mut warnings = Vec::new();
        for kind in Kind::ALL {
            for Difference { key: name, old, new } in self.differences(next, kind) {
                let Some((old, new)) = old.zip(new) else { continue };
                if kind == Kind::Key && is_mistaken(name, name) {
                    let warning =
                        format!("key {name:?} has new material under the same ID or MKI; {REMEDY}");
                    warnings.push(((kind, name.clone()), warning));
                }
                for (field, old_key, key) in key_fields(old, new) {
                    if old_key != key && is_mistaken(old_key, key) {
                        let warning = format!(
                            "the {field} of {} {name:?} has changed from {old_key:?} to {key:?}, which has different \
                             material under the same ID or MKI; {REMEDY}",
                            kind.singular()
                        );
                        warnings.push(((kind, name.clone()), warning));
                    }
                }
            }
        }
        warnings
    }
}
