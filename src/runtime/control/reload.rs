//! Loads and reloads the configuration file, and applies the rows that another instance writes.

use super::Controller;
use crate::cluster::RowVersions;
use crate::config::{Config, Kind, Name};
use crate::history::Origin;
use crate::runtime::Refusal;
use crate::runtime::desired::Outdated;
use crate::runtime::worker::Request;
use crate::store::{Batch, Table, lease_subject};
use crate::store_error::StoreError;
use std::sync::Arc;

impl Controller {
    /// Applies the configuration file and all stored objects.
    pub fn load(&mut self, config: Config) -> Result<(), Refusal> {
        self.links.load_all_grants(&self.services.store)?;
        let is_first_load = true;
        self.load_file(config, is_first_load).map(drop)
    }

    /// Applies a new version of the file, and returns how many objects changed. The cost depends on the size of the
    /// file, not on how much the API has stored.
    pub(super) fn reload(&mut self, config: Config) -> Result<usize, Refusal> {
        let mut runtime = config.runtime.clone();
        let is_active = self.state().is_active();
        if is_active {
            self.retry_starting_links();
            self.links.prepare(&self.services.store, config.catalog.links())?;
        }
        let has_new_tables = config.catalog.links() != self.desired.catalog.links();
        let is_first_load = false;
        let changes = self.load_file(config, is_first_load)?;
        if is_active {
            if has_new_tables {
                self.configure_links();
            }
            self.forget_ended_tmgis();
            self.warn_of_mistaken_areas();
        }
        // A reload applies these two settings, so they are left out of the comparison.
        runtime.batch_us = self.runtime.batch_us;
        runtime.stale_ms = self.runtime.stale_ms;
        if runtime != self.runtime {
            tracing::warn!(
                "some changes to [runtime] were not applied; only batch_us and stale_ms change without a restart"
            );
        }
        Ok(changes)
    }

    /// Applies the file, and returns how many objects changed. The first load also applies all stored objects.
    fn load_file(&mut self, config: Config, is_first_load: bool) -> Result<usize, Refusal> {
        let Config { runtime, timers, catalog: file, digests, .. } = config;
        self.sockets.limit.reserve_for_links(file.links());
        let may_store = self.state().may_store();
        let (mut prepared, findings) = self.prepare(self.new_batch(), |draft| {
            let mut outdated = Outdated::default();
            // The file overrides the API's edits, but only a process that may store can delete them.
            let discards_edits = may_store;
            draft.replace_file(&file, digests, discards_edits, &mut outdated)?;
            if is_first_load {
                draft.add_all_stored(&mut outdated)?;
            }
            Ok(draft.reconcile_all(outdated)?)
        })?;
        if let Some(problem) = findings.taken_port {
            return Err(problem.into());
        }
        self.warn_of_discarded_edits(&findings.discarded_edits);
        let key_warnings = self.desired.catalog.key_warnings(&prepared.staged.next.catalog);
        prepared.timers = timers;
        prepared.origin = (!is_first_load).then_some(Origin::Reload);
        let changes = self.commit(prepared)?;
        if may_store {
            for (_, warning) in &key_warnings {
                tracing::warn!("{warning}");
            }
        }
        if let Some(cluster) = &self.services.cluster {
            cluster.set_file(self.desired.file.digests.summary(file.links().keys()));
        }
        let batch_us = runtime.batch_us;
        let stale_ms = runtime.stale_ms;
        self.services.workers.send_to_all(|| Request::SetTiming { batch_us, stale_ms });
        self.runtime.batch_us = batch_us;
        self.runtime.stale_ms = stale_ms;
        Ok(changes)
    }

    /// Warns of API edits that the file overrides. Call this before the change is committed, so that each object is
    /// warned about only once.
    fn warn_of_discarded_edits(&self, discarded: &[(Kind, Name)]) {
        for (kind, name) in discarded {
            // If the removal of this object's edits is already waiting to be stored, the warning has been logged.
            let prefix = crate::store::RowKey::new(Table::FileEdits, &[kind.plural(), name]);
            let next_row = self.unstored.range(prefix.clone()..).next();
            let has_warned = next_row.is_some_and(|row| row.starts_with(&prefix));
            if !has_warned {
                tracing::warn!(
                    object = ?format!("{}.{name}", kind.plural()),
                    "this object was changed through the API while the configuration file defined it differently; once \
                     this process is active, that change is discarded and the current file applies"
                );
            }
        }
    }

    /// Warns of probable mistakes in the areas of the file's bearers and calls. An object from the API gets its warning
    /// in the API's response instead.
    pub(super) fn warn_of_mistaken_areas(&self) {
        for warning in self.desired.catalog.first_warnings(|kind| self.desired.file.all(kind)) {
            tracing::warn!("{warning}");
        }
    }

    /// Applies the rows that have changed in etcd since this function last succeeded.
    pub(super) fn follow_rows(&mut self) -> Result<(), Refusal> {
        let Some(cluster) = self.services.cluster.clone() else { return Ok(()) };
        let Some(versions) = cluster.row_versions() else { return Ok(()) };
        let outdated = self.load_grants_and_find_outdated(&versions)?;
        if !outdated.is_empty() {
            let rows = Batch::over(Arc::new(versions.latest.clone()));
            let (prepared, findings) =
                self.prepare(rows, |draft| Ok(draft.reconcile_all(outdated)?))?;
            self.warn_of_discarded_edits(&findings.discarded_edits);
            self.commit(prepared)?;
        }
        cluster.mark_applied(versions.latest);
        Ok(())
    }

    /// Returns the objects and members whose rows differ between the two versions. As a side effect, this loads the
    /// grants that have changed.
    pub(super) fn load_grants_and_find_outdated(
        &mut self,
        versions: &RowVersions,
    ) -> Result<Outdated, StoreError> {
        let mut outdated = Outdated::default();
        for key in versions.applied.changed_keys(&versions.latest) {
            outdated.add_row(&key);
            if let Some((link, bearer)) = lease_subject(&key) {
                self.links.load_grant(&link, &bearer, versions.latest.value(&key))?;
                outdated.add(Kind::Bearer, &bearer);
            }
        }
        Ok(outdated)
    }
}
