//! Keeping what the API has done to objects of the file, through a take-over or a failover.

use super::Reading;
use crate::config::{FileDigests, Kind, Name, Object, from_value};
use crate::store::{FileEdit, FileEditKind, Store};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

/// By kind.
pub(super) type Objects = [BTreeMap<Name, Object>; 3];

pub(super) struct FileEdits(Vec<FileEdit>);

impl FileEdits {
    /// Those that still count, and the objects of the others.
    pub fn recall(
        store: &Store,
        file: &FileDigests,
        reading: Reading,
    ) -> io::Result<(Self, BTreeSet<(Kind, Name)>)> {
        let counts =
            |it: &FileEdit| reading == Reading::Again && file.fits(it.kind, &it.name, it.digest);
        let (kept, ended): (_, Vec<_>) = store.file_edits()?.into_iter().partition(counts);
        Ok((Self(kept), ended.into_iter().map(|it| (it.kind, it.name)).collect()))
    }

    /// For the file's objects, before the stored ones are laid over them.
    pub fn edit_objects(&self, file: &mut Objects) {
        for FileEdit { kind, name, edit, .. } in &self.0 {
            let objects = &mut file[*kind as usize];
            match (edit, objects.get_mut(name)) {
                (FileEditKind::Hidden, _) => drop(objects.remove(name)),
                (FileEditKind::Fields(fields), Some(object)) => {
                    let Ok(mut edited) = Object::parse(*kind, fields) else { continue };
                    if let (Object::Call(edited), Object::Call(call)) = (&mut edited, &*object) {
                        Arc::make_mut(edited).members = call.members.clone();
                    }
                    *object = edited;
                }
                _ => {}
            }
        }
    }

    /// For afterwards.
    pub fn edit_members(&self, wanted: &mut Objects) {
        for FileEdit { name, edit, .. } in &self.0 {
            let call = wanted[Kind::Call as usize].get_mut(name);
            if let (FileEditKind::Member(member, value), Some(Object::Call(call))) = (edit, call) {
                let members = &mut Arc::make_mut(call).members;
                match value.as_ref().map(from_value) {
                    Some(Ok(config)) => drop(members.insert(member.clone(), config)),
                    Some(Err(_)) => {}
                    None => drop(members.remove(member)),
                }
            }
        }
    }
}
