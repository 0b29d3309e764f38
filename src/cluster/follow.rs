//! Keeping a standby's copy of the rows up to date.

use super::Shared;
use super::etcd::{Change, UNAVAILABLE};
use crate::collections::lock;
use crate::store::Table;
use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

/// For the watch to bring a new leader up to date, before it lists the rows instead.
const CATCHING_UP: Duration = Duration::from_millis(50);
const WHILE_LEADING: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_millis(100);

impl Shared {
    /// From now on the rows are another's, and are listed anew.
    pub(super) fn distrust_mirror(&self) {
        let mut mirror = lock(&self.mirror);
        (mirror.revision, mirror.is_own) = (0, false);
        mirror.doubtful.clear();
    }

    pub(super) fn list(&self) -> io::Result<()> {
        let ((entries, revision), mut rows) =
            (self.etcd.list(&self.key("rows/"))?, BTreeMap::new());
        for entry in entries {
            if let Some(place) = self.place_of(&entry.key) {
                let value = self.value_of(&place, entry)?;
                rows.insert(place, value);
            }
        }
        let mut mirror = lock(&self.mirror);
        if !mirror.is_own && revision > mirror.revision {
            (mirror.rows, mirror.revision, mirror.version) = (rows, revision, mirror.version + 1);
        }
        Ok(())
    }

    /// For one that was elected at this revision.
    pub(super) fn lead_from(&self, revision: i64) -> io::Result<()> {
        let deadline = Instant::now() + CATCHING_UP;
        if lock(&self.mirror).is_own {
            self.distrust_mirror();
        }
        let mut has_listed = false;
        loop {
            let mut mirror = lock(&self.mirror);
            if mirror.revision >= revision {
                mirror.is_own = true;
                return Ok(());
            }
            let is_watched = mirror.is_watched && mirror.revision > 0;
            drop(mirror);
            match is_watched && Instant::now() < deadline {
                true => std::thread::sleep(Duration::from_millis(1)),
                false if has_listed => {
                    return Err(io::Error::new(UNAVAILABLE, "the rows have gone back"));
                }
                false => self.list().map(|()| has_listed = true)?,
            }
        }
    }

    pub(super) fn keep_following(&self) -> ! {
        let mut failure = None;
        lock(&self.mirror).is_watched = true;
        loop {
            let mirror = lock(&self.mirror);
            let (revision, is_own) = (mirror.revision, mirror.is_own);
            drop(mirror);
            let result = match revision {
                _ if is_own => {
                    std::thread::sleep(WHILE_LEADING);
                    continue;
                }
                0 => self.list().inspect(|()| self.tell_news()),
                _ => self.watch_from(revision),
            };
            let Err(error) = result else { continue };
            // The lease's thread tells when etcd is lost.
            if error.kind() != UNAVAILABLE && failure.replace(error.to_string()) != failure {
                tracing::error!(%error, "cannot keep up with the active instance");
            }
            std::thread::sleep(AFTER_FAILURE);
        }
    }

    fn watch_from(&self, mut revision: i64) -> io::Result<()> {
        self.etcd.watch(&self.key(""), revision, |changes| {
            let applied = match changes.canceled {
                true => None,
                false => self.apply(revision, changes.events),
            };
            match applied {
                Some(now_at) => revision = now_at,
                None => {
                    let mut mirror = lock(&self.mirror);
                    if !mirror.is_own && mirror.revision == revision {
                        mirror.revision = 0;
                    }
                }
            }
            applied.is_some()
        })
    }

    /// Gives the revision that the rows have then. `None` if the changes do not go on from them.
    fn apply(&self, after: i64, changes: Vec<Change>) -> Option<i64> {
        let (active, mut rows) = (self.key("active"), Vec::new());
        let revision = changes.last().map_or(after, |last| last.kv.mod_revision);
        let is_vacant = changes.iter().any(|it| it.is_removal() && it.kv.key == active);
        for change in changes {
            let Some(place) = self.place_of(&change.kv.key) else { continue };
            let value = (!change.is_removal()).then(|| self.value_of(&place, change.kv));
            rows.push((place, value.transpose().ok()?));
        }
        let is_news = rows
            .iter()
            .any(|((table, _), _)| ![Table::Conversations, Table::Numbers].contains(table));
        let mut mirror =
            Some(lock(&self.mirror)).filter(|it| !it.is_own && it.revision == after)?;
        rows.into_iter().for_each(|(place, value)| mirror.set(place, value));
        (mirror.revision, mirror.version) = (revision, mirror.version + u64::from(is_news));
        drop(mirror);
        lock(&self.election).may_be_vacant |= is_vacant;
        if is_news || is_vacant {
            self.tell_news();
        }
        Some(revision)
    }
}
