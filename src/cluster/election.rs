//! Who is active.
//!
//! Whoever creates the key `active` leads, for as long as its lease lives or nobody else comes. Each
//! election starts a new epoch. The key `serial` holds the epoch and a count of the leader's tries
//! at writing, and a write is made only if it raises that. So neither a former leader's write, nor
//! a try that was given up, can land after a later one.

use super::etcd::{self, Entry, Lease, Outcome, Streamed};
use super::seat::Seat;
use super::{Cluster, FORMAT, Shared, format_key};
use crate::collections::lock;
use crate::config::Name;
use crate::store::Rows;
use serde_json::{Value, json};
use std::io;
use std::time::{Duration, Instant};

/// Renewals of the lease in its time.
const RENEWALS: u32 = 8;
/// After etcd has not answered for this long, it counts as lost.
const LOST_AFTER: Duration = Duration::from_millis(2500);
/// How often the marks are read, for telling the keys' wear, and in case etcd forgets them.
const MARKS_EVERY: Duration = Duration::from_secs(2);

/// The keys of the election, as of one revision.
#[derive(Clone, Default)]
pub(super) struct View {
    revision: i64,
    active: Option<Entry>,
    serial: Option<Entry>,
    members: Vec<Entry>,
}

impl View {
    /// The first or the second half of `serial`.
    fn number(&self, half: usize) -> u64 {
        let digits = self.serial.as_ref().and_then(|it| it.value.chunks(16).nth(half));
        digits.and_then(|it| u64::from_str_radix(str::from_utf8(it).ok()?, 16).ok()).unwrap_or(0)
    }

    fn epoch(&self) -> u64 {
        self.number(0)
    }

    /// An election of its own that it never heard the end of counts as none.
    fn is_vacant_for(&self, lease: i64) -> bool {
        self.active.as_ref().is_none_or(|active| active.lease == lease)
    }

    pub fn has_member(&self, lease: i64) -> bool {
        self.members.iter().any(|member| member.lease == lease)
    }

    /// The active instance, and the standbys.
    pub fn roles(&self) -> (Option<Name>, Vec<Name>) {
        let name = |entry: &Entry| Name::from(String::from_utf8_lossy(&entry.value));
        let standbys = self
            .members
            .iter()
            .filter(|it| self.active.as_ref().is_none_or(|active| active.lease != it.lease));
        (self.active.as_ref().map(name), standbys.map(name).collect())
    }
}

#[derive(Default)]
pub(super) struct Election {
    pub seat: Seat,
    pub view: View,
    /// Whether a watch has seen the active instance go, since the view.
    pub may_be_vacant: bool,
    pub has_left: bool,
    has_etcd_gone_back: bool,
}

fn serial(epoch: u64, tries: u64) -> String {
    format!("{epoch:016x}{tries:016x}")
}

fn revision_of(entry: &Option<Entry>) -> i64 {
    entry.as_ref().map_or(0, |entry| entry.mod_revision)
}

impl Shared {
    pub(super) fn is_leading(&self) -> bool {
        lock(&self.election).seat.is_leading()
    }

    /// The comparison and the operation that let one try at writing succeed only for the leader.
    pub(super) fn next_fence(&self) -> io::Result<(Value, Value)> {
        let (key, seat) = (self.key("serial"), &mut lock(&self.election).seat);
        seat.tries += 1;
        let serial = serial(seat.epoch.ok_or_else(not_leading)?, seat.tries);
        Ok((etcd::is_below(&key, &serial), etcd::put(&key, serial.as_bytes(), 0)))
    }

    /// The last try has succeeded.
    pub(super) fn note_written(&self) {
        let seat = &mut lock(&self.election).seat;
        seat.written = seat.tries;
    }

    /// One quick try, so that no member that hangs can cost the lease.
    fn quickly<T: serde::de::DeserializeOwned>(
        &self,
        path: &str,
        request: &Value,
    ) -> io::Result<T> {
        self.etcd.try_once(path, &request.to_string(), (self.lease / 4).min(Duration::from_secs(1)))
    }

    fn quickly_transact(&self, compare: Vec<Value>, success: Vec<Value>) -> io::Result<Outcome> {
        self.quickly("kv/txn", &etcd::transaction(compare, success, Vec::new()))
    }

    pub(super) fn look(&self) -> io::Result<View> {
        let reads = vec![
            etcd::get(&self.key("active")),
            etcd::get(&self.key("serial")),
            etcd::get_all(&self.key("members/")),
        ];
        let known = lock(&self.mirror).revision;
        let known = known.max(lock(&self.election).view.revision);
        let outcome = self.quickly_transact(Vec::new(), reads)?;
        let (revision, mut found) = (outcome.header.revision, outcome.found().into_iter());
        let mut next = || found.next().unwrap_or_default();
        let view = View { revision, active: next().pop(), serial: next().pop(), members: next() };
        // Only etcd from a backup goes back. A leader learns of that by the epoch or the count.
        if revision < known && !self.is_leading() {
            self.distrust_mirror();
        }
        let mut election = lock(&self.election);
        if revision < known && !std::mem::replace(&mut election.has_etcd_gone_back, true) {
            tracing::error!(
                "etcd has gone back to a backup or to nothing, and has forgotten objects and nonces; replace every key, and put the objects again"
            );
        }
        if revision >= election.view.revision || revision < known {
            election.view.clone_from(&view);
        }
        Ok(view)
    }

    /// Gives a lease that lives.
    pub(super) fn renew(&self) -> io::Result<i64> {
        let lease = lock(&self.election).seat.lease;
        if lease != 0 {
            let renewed: Streamed<Lease> =
                self.quickly("lease/keepalive", &json!({ "ID": lease.to_string() }))?;
            let renewed = renewed
                .result
                .ok_or_else(|| io::Error::new(etcd::UNAVAILABLE, "the lease was not renewed"))?;
            if renewed.seconds > 0 {
                return Ok(lease);
            }
        }
        let granted: Lease =
            self.quickly("lease/grant", &json!({ "TTL": self.lease.as_secs() }))?;
        lock(&self.election).seat.lease = granted.id;
        Ok(granted.id)
    }

    /// Keeps this instance enrolled, and the leader in office.
    pub(super) fn attend(&self, on_deposed: &dyn Fn()) -> io::Result<()> {
        let Seat { epoch, written, .. } = lock(&self.election).seat;
        let lease = self.renew()?;
        let (view, instance, mut writes) = (self.look()?, self.instance.as_bytes(), Vec::new());
        let (active, mut compare) = (self.key("active"), Vec::new());
        let mut election = lock(&self.election);
        if election.has_left {
            return Ok(());
        } else if epoch.is_some() && election.seat.epoch == epoch {
            if epoch != Some(view.epoch()) || view.number(1) < written || !view.is_vacant_for(lease)
            {
                election.seat.epoch = None;
                drop(election);
                on_deposed();
                self.distrust_mirror();
                return Ok(());
            } else if view.active.is_none() {
                // Its lease ran out, and nobody has come meanwhile.
                let serial = self.key("serial");
                compare = vec![
                    etcd::is_as_of(&active, 0),
                    etcd::is_below(&serial, &self::serial(view.epoch() + 1, 0)),
                ];
                writes.push(etcd::put(&active, instance, lease));
            }
        }
        if std::mem::take(&mut election.has_etcd_gone_back) {
            let check = self.key("check");
            writes.push(etcd::create(&format_key(), FORMAT.as_bytes()));
            writes.push(etcd::create(&check, &self.secret.seal(&check, b"")));
        }
        drop(election);
        if !view.has_member(lease) {
            writes.push(etcd::put(&self.key(&format!("members/{lease:x}")), instance, lease));
        }
        if !writes.is_empty() {
            self.quickly_transact(compare, writes)?;
            self.look()?;
        }
        Ok(())
    }

    pub(super) fn keep_attending(&self, on_deposed: &dyn Fn()) -> ! {
        let (mut failing, mut marks_read) = (None::<(Instant, usize)>, Instant::now());
        loop {
            let had_left = lock(&self.election).has_left;
            match if had_left { Ok(()) } else { self.attend(on_deposed) } {
                Ok(()) => {
                    failing = None;
                    self.etcd.set_problem(None);
                }
                Err(error) => {
                    let (since, tries) = failing.get_or_insert((Instant::now(), 0));
                    *tries += 1;
                    if *tries < self.etcd.members() {
                        continue;
                    } else if since.elapsed() >= LOST_AFTER {
                        self.etcd.set_problem(Some(error.to_string()));
                    }
                }
            }
            self.tell_news();
            if failing.is_none() && marks_read.elapsed() >= MARKS_EVERY {
                marks_read = Instant::now();
                self.journal.glance_at_marks(self.lease / 4);
            }
            std::thread::sleep((self.lease / RENEWALS).min(Duration::from_millis(250)));
        }
    }

    /// If it wins, it returns with all the rows that earlier leaders wrote.
    pub(super) fn campaign(&self) -> io::Result<bool> {
        let (_writing, view) = (lock(&self.writing), self.look()?);
        let lease = lock(&self.election).seat.lease;
        if lease == 0 || !view.is_vacant_for(lease) {
            return Ok(false);
        }
        let (active, serial_key, epoch) =
            (self.key("active"), self.key("serial"), view.epoch() + 1);
        let outcome = self.quickly_transact(
            vec![
                etcd::is_as_of(&active, revision_of(&view.active)),
                etcd::is_as_of(&serial_key, revision_of(&view.serial)),
            ],
            vec![
                etcd::put(&active, self.instance.as_bytes(), lease),
                etcd::put(&serial_key, serial(epoch, 0).as_bytes(), 0),
            ],
        )?;
        if outcome.succeeded {
            self.lead_from(outcome.header.revision)?;
            let Election { seat, view, .. } = &mut *lock(&self.election);
            (seat.epoch, seat.tries, seat.written) = (Some(epoch), 0, 0);
            let value = self.instance.as_bytes().into();
            (view.active, view.revision) =
                (Some(Entry { value, lease, ..Entry::default() }), outcome.header.revision);
        }
        Ok(outcome.succeeded)
    }

    /// Removes the key `active` if it is under `lease`. The removal names the key's revision, so a
    /// copy of the request that etcd applies late cannot undo a later election.
    fn vacate(&self, lease: i64) -> io::Result<()> {
        let key = self.key("active");
        let Some(own) = self.etcd.get(&key)?.filter(|active| active.lease == lease) else {
            return Ok(());
        };
        let is_unchanged = etcd::is_as_of(&key, own.mod_revision);
        self.etcd.transact(vec![is_unchanged], vec![etcd::remove(&key)]).map(drop)
    }
}

pub(super) fn not_leading() -> io::Error {
    io::Error::new(etcd::UNAVAILABLE, "another instance has become active; send changes there")
}

impl Cluster {
    pub fn is_leading(&self) -> bool {
        self.0.is_leading()
    }

    /// Tells whether this instance leads now. It asks etcd only if there is a chance.
    pub fn win_if_vacant(&self) -> io::Result<bool> {
        let mut election = lock(&self.0.election);
        if election.seat.is_leading() {
            return Ok(true);
        }
        let is_vacant = std::mem::take(&mut election.may_be_vacant)
            || election.view.is_vacant_for(election.seat.lease);
        drop(election);
        if !is_vacant || self.0.etcd.problem().is_some() { Ok(false) } else { self.0.campaign() }
    }

    /// Nothing may be sending. If etcd does not hear of it, the lease is left to run out.
    pub fn resign(&self) {
        let (_writing, mut election) = (lock(&self.0.writing), lock(&self.0.election));
        election.seat.epoch = None;
        let lease = election.seat.lease;
        drop(election);
        if self.0.vacate(lease).is_err() {
            lock(&self.0.election).seat.lease = 0;
        }
        self.0.distrust_mirror();
    }

    /// At the end of the process.
    pub fn leave(&self) {
        let mut election = lock(&self.0.election);
        (election.has_left, election.seat.epoch) = (true, None);
        let request = json!({ "ID": election.seat.lease.to_string() });
        drop(election);
        // Otherwise it runs out.
        let _ =
            self.0.etcd.check().and_then(|()| self.0.quickly::<Value>("lease/revoke", &request));
    }

    /// Fails if none could be elected, as while etcd is full.
    pub fn has_a_standby(&self) -> io::Result<bool> {
        self.0.commit(&[])?;
        let members =
            self.0.etcd.transact(Vec::new(), vec![etcd::get_all(&self.0.key("members/"))])?;
        let lease = lock(&self.0.election).seat.lease;
        Ok(members.found().iter().flatten().any(|member| member.lease != lease))
    }

    pub fn wait_for_another_active(&self, at_most: Duration) -> bool {
        let (deadline, lease) = (Instant::now() + at_most, lock(&self.0.election).seat.lease);
        while !self.0.look().is_ok_and(|view| !view.is_vacant_for(lease)) {
            if Instant::now() >= deadline {
                return false;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        true
    }
}
