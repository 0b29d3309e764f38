//! Loading the file, and following the rows that another instance writes.

use super::Controller;
use crate::cluster::RowVersions;
use crate::config::{Config, Kind, Name};
use crate::runtime::Refusal;
use crate::runtime::desired::Outdated;
use crate::runtime::worker::Request;
use crate::store::{Batch, Table};
use crate::store_error::StoreError;
use std::sync::Arc;

impl Controller {
    /// Applies the file and all that is stored.
    pub fn load(&mut self, config: Config) -> Result<(), Refusal> {
        self.links.load_grants(&self.services.store)?;
        self.load_file(config, true).map(drop)
    }

    /// Its cost follows the file, and not what the API has stored. Returns how many objects changed.
    pub(super) fn reload(&mut self, config: Config) -> Result<usize, Refusal> {
        let mut runtime = config.runtime.clone();
        let is_active = self.state().is_active();
        if is_active {
            self.start_overdue_links();
            self.links.prepare(&self.services.store, config.catalog.mb2c())?;
        }
        let has_new_tables = config.catalog.mb2c() != self.desired.catalog.mb2c();
        let changes = self.load_file(config, false)?;
        if is_active {
            if has_new_tables {
                self.configure_links();
            }
            self.forget_ended_tmgis();
            self.warn_of_unserved_area();
        }
        runtime.batch_us = self.runtime.batch_us;
        runtime.stale_ms = self.runtime.stale_ms;
        if runtime != self.runtime {
            tracing::warn!("of [runtime], only batch_us and stale_ms change without a restart");
        }
        Ok(changes)
    }

    fn load_file(&mut self, config: Config, is_first: bool) -> Result<usize, Refusal> {
        let Config { runtime, timers, catalog: file, digests, .. } = config;
        self.sockets.budget.mb2c_tables = file.mb2c().len();
        let may_store = self.state().may_store();
        let (mut prepared, findings) = self.prepare(self.rows(), |draft| {
            let mut outdated = Outdated::default();
            draft.replace_file(&file, digests, may_store, &mut outdated)?;
            if is_first {
                draft.add_all_stored(&mut outdated)?;
            }
            Ok(draft.reconcile_all(outdated)?)
        })?;
        if let Some(problem) = findings.taken_port {
            return Err(problem.into());
        }
        self.warn_of_ended_edits(&findings.ended_edits);
        let key_warnings = self.desired.catalog.key_warnings(&prepared.staged.next.catalog);
        prepared.timers = timers;
        let changes = self.commit(prepared)?;
        for (_, warning) in key_warnings.iter().filter(|_| may_store) {
            tracing::warn!("{warning}");
        }
        let (batch_us, stale_ms) = (runtime.batch_us, runtime.stale_ms);
        self.services.workers.tell(|| Request::Tune { batch_us, stale_ms });
        self.runtime.batch_us = batch_us;
        self.runtime.stale_ms = stale_ms;
        Ok(changes)
    }

    /// Call this before the change is committed. Each object is named once.
    fn warn_of_ended_edits(&self, ended: &[(Kind, Name)]) {
        for (kind, name) in ended {
            let first_row = crate::store::RowKey::new(Table::FileEdits, &[kind.plural(), name]);
            let next_row = self.unstored.range(first_row.clone()..).next();
            if !next_row.is_some_and(|row| row.starts_with(&first_row)) {
                tracing::warn!(
                    object = ?format!("{}.{name}", kind.plural()),
                    "the API changed this when another file was in force; once this process is active, its own file counts"
                );
            }
        }
    }

    /// For the file's calls. The API has warned of its own when they were put.
    pub(super) fn warn_of_unserved_area(&self) {
        let catalog = &self.desired.catalog;
        let mut calls = self.desired.file.all(Kind::Call).keys();
        if let Some(warning) = calls.find_map(|name| catalog.warning_for(name, catalog.call(name)?))
        {
            tracing::warn!("{warning}");
        }
    }

    /// Applies the rows that have changed since this last succeeded.
    pub(super) fn follow_rows(&mut self) -> Result<(), Refusal> {
        let Some(cluster) = self.services.cluster.clone() else { return Ok(()) };
        let Some(versions) = cluster.row_versions() else { return Ok(()) };
        let outdated = self.outdated_between(&versions)?;
        if !outdated.is_empty() {
            let rows = Batch::over(Arc::new(versions.latest.clone()));
            let (prepared, findings) =
                self.prepare(rows, |draft| Ok(draft.reconcile_all(outdated)?))?;
            self.warn_of_ended_edits(&findings.ended_edits);
            self.commit(prepared)?;
        }
        cluster.note_applied(versions.latest);
        Ok(())
    }

    /// Also takes in the grants that have changed.
    pub(super) fn outdated_between(
        &mut self,
        versions: &RowVersions,
    ) -> Result<Outdated, StoreError> {
        let mut outdated = Outdated::default();
        for key in versions.applied.changed_keys(&versions.latest) {
            outdated.add_row(&key);
            if let (Table::Leases, &[mb2c, bearer]) = (key.table(), &key.parts()[..])
                && !bearer.is_empty()
            {
                self.links.load_grant(mb2c, bearer, versions.latest.value(&key))?;
                outdated.add(Kind::Bearer, &bearer.into());
            }
        }
        Ok(outdated)
    }
}
