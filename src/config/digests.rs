//! Telling whether a table of the file is the one that another process read.

use super::{Kind, Name};
use ring::digest;
use serde_json::Value;
use std::collections::BTreeMap;

/// Of each object's table as it is written, so that no release's defaults change it.
#[derive(Clone, Default)]
pub(crate) struct FileDigests([BTreeMap<Name, u64>; 3]);

impl FileDigests {
    pub(super) fn add(&mut self, kind: Kind, name: Name, table: &Value) {
        let text = zeroize::Zeroizing::new(table.to_string());
        let digest = digest::digest(&digest::SHA256, text.as_bytes());
        self.0[kind as usize]
            .insert(name, u64::from_be_bytes(crate::wire::octets(digest.as_ref(), 0)));
    }

    pub fn of(&self, kind: Kind, name: &str) -> Option<u64> {
        self.0[kind as usize].get(name).copied()
    }
}
