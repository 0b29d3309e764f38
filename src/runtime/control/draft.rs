//! What the edits of a transaction have done so far.

use super::set_aside::ObjectId;
use crate::config::{Catalog, Change, Kind, Name, Object, Problem};
use crate::store::Write;
use crate::subchannel::Order;
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Draft {
    /// The position of the edit that is being tried.
    pub edit: usize,
    /// What each object was, and the last edit of it.
    pub touched: BTreeMap<(Kind, Name), (Option<Object>, usize)>,
    pub writes: Vec<Write>,
    pub orders: Vec<(Name, Order)>,
    pub newly_aside: Vec<(ObjectId, Problem)>,
}

impl Draft {
    /// Notes that the present edit concerns an object, before that changes.
    pub fn touch(&mut self, catalog: &Catalog, kind: Kind, name: &Name) {
        let before = catalog.all(kind).get(name).cloned();
        self.touched.entry((kind, name.clone())).or_insert((before, 0)).1 = self.edit;
    }

    /// Tries a change that has been checked.
    pub fn commit(&mut self, catalog: &mut Catalog, change: Change) {
        let (kind, name) = change.subject();
        self.touch(catalog, kind, name);
        catalog.commit(change);
    }
}
