//! A summary of a configuration file, with which the instances of a cluster compare their files.

use super::digests::UNKNOWN;
use ring::digest;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Instances exchange this as JSON, so its fields cannot be renamed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FileSummary {
    /// A digest of all of `objects`.
    pub digest: u64,
    /// The digest of each table, by a path such as `keys.media`. It is `None` if the tables have been left out.
    objects: Option<BTreeMap<String, u64>>,
}

impl FileSummary {
    pub(super) fn new(objects: BTreeMap<String, u64>) -> Self {
        let mut context = digest::Context::new(&digest::SHA256);
        for (path, object_digest) in &objects {
            context.update(&(path.len() as u64).to_be_bytes());
            context.update(path.as_bytes());
            context.update(&object_digest.to_be_bytes());
        }
        let digest = u64::from_be_bytes(crate::wire::octets(context.finish().as_ref(), 0));
        Self { digest, objects: Some(objects) }
    }

    pub fn without_objects(&self) -> Self {
        Self { digest: self.digest, objects: None }
    }

    /// Describes each difference from the file of another instance, with keys first.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Some((here, there)) = self.objects.as_ref().zip(other.objects.as_ref()) else {
            let unnamed = "the files are too large for the differences to be named";
            return Vec::from_iter((self.digest != other.digest).then(|| unnamed.into()));
        };
        let mut paths = Vec::from_iter(
            here.keys().chain(there.keys().filter(|path| !here.contains_key(*path))),
        );
        paths.sort_by_key(|path| !path.starts_with("keys."));
        let describe = |path: &String| {
            let how = match (here.get(path), there.get(path)) {
                (Some(_), None) => "is only in this instance's file",
                (None, Some(_)) => "is missing from this instance's file",
                (Some(&UNKNOWN), _) | (_, Some(&UNKNOWN)) => return None,
                (own, other) if own == other => return None,
                _ => "is defined differently",
            };
            Some(format!("{} {how}", path.escape_debug()))
        };
        paths.into_iter().filter_map(describe).collect()
    }
}
