//! Laying what the API created over the configuration file.

use crate::config::{Catalog, Kind, Name, Object, Problem, from_value};
use crate::store::Stored;
use std::sync::Arc;

/// Adds stored objects to the file's, which win. One that no longer fits the file must not keep
/// an emergency service from starting, so it stays in the store and is returned with the reason.
pub(super) fn overlay(catalog: &mut Catalog, mut stored: Vec<Stored>) -> Vec<Problem> {
    stored.sort_by_key(|object| object.kind);
    let mut set_aside = Vec::new();
    for records in stored.chunk_by(|a, b| (a.kind, &a.name) == (b.kind, &b.name)) {
        let (kind, name) = (records[0].kind, &records[0].name);
        if let Err(problem) = add(catalog, kind, name, records) {
            set_aside.push(problem.within(&[kind.plural(), name]));
        }
    }
    set_aside
}

/// `records` are an object's own, if it has one, and then its members'.
fn add(catalog: &mut Catalog, kind: Kind, name: &Name, records: &[Stored]) -> Result<(), Problem> {
    let mut object = match (catalog.all(kind).get(name), &records[0]) {
        (Some(from_file), _) => from_file.clone(),
        (None, Stored { member: None, value, .. }) => Object::parse(kind, value)?,
        (None, _) => {
            return Err(Problem::new(
                "",
                "members are stored for this call, which has left the file",
            ));
        }
    };
    if let Object::Call(call) = &mut object {
        for (member, record) in
            records.iter().filter_map(|record| Some((record.member.as_ref()?, record)))
        {
            let config = from_value(&record.value)
                .map_err(|problem| problem.within(&["members", member]))?;
            Arc::make_mut(call).members.entry(member.clone()).or_insert(config);
        }
    }
    catalog.put(name.clone(), object)
}
