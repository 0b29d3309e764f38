//! Compares this instance's configuration file with those of the other instances.
//!
//! An instance's report in etcd has one digest of its whole file. If two instances' digests differ, each stores a
//! summary of its file in etcd and reads the other's, so that the warning can name the differences.

use super::etcd::{EtcdError, Operation, Range, Transaction};
use super::view::Instance;
use super::{Cluster, Shared, WarningKind};
use crate::config::FileSummary;
use crate::threads::lock;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A larger summary would be near etcd's limit for a request, so it is stored without its objects.
const MAX_SUMMARY_OCTETS: usize = 1 << 20;
const MAX_DIFFERENCES_NAMED: usize = 3;

#[derive(Default)]
pub(super) struct FileComparison {
    /// The lease and the digest of the summary that this instance last stored.
    stored: Option<(i64, u64)>,
    /// How two files differ. The key is the digest of this instance's file, and that of the other instance's.
    differences: BTreeMap<(u64, u64), Vec<String>>,
}

fn summary_key(shared: &Shared, lease: i64) -> String {
    shared.key(&format!("files/{lease:x}"))
}

fn describe(instance: &str, differences: &[String]) -> String {
    let named = &differences[..differences.len().min(MAX_DIFFERENCES_NAMED)];
    let mut list = named.join(", ");
    if differences.len() > named.len() {
        list += &format!(", and {} more", differences.len() - named.len());
    }
    format!("the configuration file of instance {instance:?} differs from this instance's ({list})")
}

impl FileComparison {
    pub fn run(&mut self, shared: &Shared) -> Result<(), EtcdError> {
        let election = lock(&shared.election);
        let lease = election.session.lease;
        let others = Vec::from_iter(election.view.others(lease).cloned());
        let Some(own) = election.file.clone().filter(|_| lease != 0) else { return Ok(()) };
        drop(election);
        // A summary can be large, so it is stored only once another instance needs it.
        let differing = Vec::from_iter(others.into_iter().filter_map(|other| {
            let digest = other.report.file.filter(|&digest| digest != own.digest)?;
            Some((other, digest))
        }));
        if !differing.is_empty() {
            self.store(shared, lease, &own)?;
        }
        let mut known = std::mem::take(&mut self.differences);
        let mut descriptions = Vec::new();
        for (other, digest) in differing {
            let digests = (own.digest, digest);
            let differences = if let Some(differences) = known.remove(&digests) {
                differences
            } else if let Some(summary) = read_summary(shared, &other, digest)? {
                own.differences(&summary)
            } else {
                continue;
            };
            if !differences.is_empty() {
                descriptions.push(describe(&other.name, &differences));
            }
            self.differences.insert(digests, differences);
        }
        let message = (!descriptions.is_empty()).then(|| {
            let remedy =
                "a failover would change what is broadcast, so make the files the same, and reload";
            format!("{}; {remedy}", descriptions.join("; "))
        });
        shared.set_warning(WarningKind::FilesDiffer, message);
        Ok(())
    }

    fn store(
        &mut self,
        shared: &Shared,
        lease: i64,
        summary: &FileSummary,
    ) -> Result<(), EtcdError> {
        if self.stored == Some((lease, summary.digest)) {
            return Ok(());
        }
        let to_json =
            |summary: &FileSummary| serde_json::to_vec(summary).expect("its map has text keys");
        let mut json = to_json(summary);
        if json.len() > MAX_SUMMARY_OCTETS {
            json = to_json(&summary.without_objects());
        }
        // The summary is encrypted, because it has digests of keys.
        let key = summary_key(shared, lease);
        let put = Operation::put(&key, &shared.secret.seal(&key, &json), lease);
        shared.etcd.transact(&Transaction::new(Vec::new(), vec![put]))?;
        self.stored = Some((lease, summary.digest));
        Ok(())
    }
}

/// Returns `None` if the instance has not yet stored the summary that has this digest.
fn read_summary(
    shared: &Shared,
    instance: &Instance,
    digest: u64,
) -> Result<Option<FileSummary>, EtcdError> {
    let key = summary_key(shared, instance.lease);
    let entry = shared.etcd.range(&Range::key(&key))?.kvs.pop();
    let json = entry.and_then(|entry| shared.secret.open(&key, &entry.value));
    let summary = json.and_then(|json| serde_json::from_slice::<FileSummary>(&json).ok());
    Ok(summary.filter(|summary| summary.digest == digest))
}

impl Cluster {
    /// Sets the summary of the configuration file that this instance has applied.
    pub fn set_file(&self, summary: FileSummary) {
        lock(&self.0.election).file = Some(Arc::new(summary));
    }
}
