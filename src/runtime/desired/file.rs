//! The objects of the configuration file.

use crate::config::{Catalog, Difference, FileDigests, Kind, Name, Object, differences};
use imbl::OrdMap;

#[derive(Default)]
pub(in crate::runtime) struct File {
    /// The file's objects by name, indexed by kind.
    objects: [OrdMap<Name, Object>; 3],
    /// A catalog with the `[mb2c]` and `[mbsmf]` tables, and no objects.
    pub tables: Catalog,
    /// A digest of each object's definition. It shows whether the definition has changed since an API edit was made.
    pub digests: FileDigests,
}

impl File {
    /// Returns the next version of the file. Unchanged objects keep their allocations, which they share with the
    /// applied objects.
    pub(super) fn replaced_by(&self, catalog: &Catalog, digests: FileDigests) -> Self {
        let mut objects = self.objects.clone();
        for kind in Kind::ALL {
            for Difference { key, new, .. } in differences(self.all(kind), catalog.all(kind)) {
                match new {
                    Some(new) => objects[kind as usize].insert(key.clone(), new.clone()),
                    None => objects[kind as usize].remove(key),
                };
            }
        }
        Self { objects, tables: catalog.without_objects(), digests }
    }

    pub fn all(&self, kind: Kind) -> &OrdMap<Name, Object> {
        &self.objects[kind as usize]
    }

    pub fn has(&self, kind: Kind, name: &str) -> bool {
        self.all(kind).contains_key(name)
    }

    pub(super) fn has_member(&self, call: &str, member: &str) -> bool {
        let call = self.all(Kind::Call).get(call).and_then(Object::as_call);
        call.is_some_and(|call| call.members.contains_key(member))
    }
}
