//! Going on the air with what the store has, and leaving the air to another.

use super::events::EventLog;
use super::{Controller, Reading, Refusal};
use crate::config::{Change, Config, Kind};
use crate::pipeline::Recovery;
use crate::runtime::io::NewSockets;
use crate::runtime::worker::Request;
use crate::store::{Recovered, Write};
use crate::subchannel::Saved;
use std::time::{Duration, Instant};

/// How long packets that wait for a full queue may keep the workers from holding still.
const SETTLING: Duration = Duration::from_millis(100);

pub(super) enum Duty {
    Active,
    /// It stores nothing, and the workers have no calls, so it takes none of their ports.
    Standby,
    /// The workers have all, and wait to take another process's place. So do these writes.
    Heir(Vec<Write>),
}

impl Controller {
    pub(crate) fn is_active(&self) -> bool {
        matches!(self.duty, Duty::Active)
    }

    pub(super) fn has_calls_to_serve(&self) -> bool {
        !matches!(self.duty, Duty::Standby)
    }

    pub(super) fn require_active(&self) -> Result<(), Refusal> {
        self.running()?;
        match &self.cluster {
            Some((cluster, _)) if !(self.is_active() && cluster.is_leading()) => {
                Err(Refusal::Standby(cluster.status().active))
            }
            _ => self.is_active().then_some(()).ok_or(Refusal::Unavailable),
        }
    }

    /// The file in force, if this is an instance of a cluster.
    pub(crate) fn file(&self) -> Option<Config> {
        self.cluster.as_ref().map(|(_, file)| file.clone())
    }

    /// Returns with the file's and the stored objects in force, and the last run's conversations
    /// on the air.
    pub(crate) fn go_on_air(&mut self, config: Config, reading: Reading) -> Result<(), Refusal> {
        self.running()?;
        self.ledgers.take_up()?;
        let runs_before = self.store.count_run()?;
        let Recovered { entries, was_cut_short, is_incomplete, doubt } =
            self.conversation_log.open(Saved::after_crash)?;
        if is_incomplete {
            tracing::warn!(
                "the last run ended before it had stored its latest Maps; the subchannels that it may have used are quarantined"
            );
        }
        if self.cluster.is_some() || (was_cut_short && !is_incomplete) {
            self.sockets.be_patient();
        }
        // Those of an instance that has yet to be active are numbered from zero.
        let run = runs_before + u64::from(self.cluster.is_some());
        self.events.iter().for_each(|pump| _ = pump.with_log(move |log| *log = EventLog::new(run)));
        let saved = entries.iter().filter_map(|value| Saved::parse(value));
        self.recovery = Recovery::new(saved.collect(), !doubt.is_zero());
        self.workers.tell(|| Request::BeginRun { doubt, has_run_before: runs_before > 0 });
        self.workers.tell(|| Request::GoOnAir);
        let calls = self.catalog.all(Kind::Call).keys();
        let unserved: Vec<_> = calls.map(|name| Change::Remove(Kind::Call, name.clone())).collect();
        self.catalog.commit_all(&unserved);
        (self.duty, self.has_a_tmgi_ended) = (Duty::Active, true);
        self.load(config, reading)?;
        if !doubt.is_zero() {
            // New conversations need the bearers' new reservations, as the old ones are quarantined.
            self.conversation_log.flush();
        }
        Ok(())
    }

    /// The workers take no more from the sockets, send on what they have, and hold still.
    pub(super) fn settle_workers(&self) -> Result<(), Refusal> {
        let deadline = Instant::now() + SETTLING;
        // A packet may cross twice: to its call's worker, and to its area's.
        for round in 1.. {
            let had_nothing = self.running()?.ask(|_, reply| Some(Request::Settle(reply)))?;
            if !had_nothing.contains(&false) || (round >= 3 && Instant::now() >= deadline) {
                break;
            }
        }
        Ok(())
    }

    /// Sends on what has arrived, and leaves the store as the next active instance needs it. No
    /// Unmap is sent.
    pub(crate) fn leave_the_air(&mut self) -> Result<(), Refusal> {
        self.running()?.ask(|_, done| Some(Request::StopReading(done)))?;
        self.settle_workers()?;
        self.workers.tell(|| Request::Mute);
        self.workers.tell(|| Request::ResumeReading);
        self.conversation_log.close()?;
        Ok(self.ledgers.close()?)
    }

    /// Forgets all conversations and lets the ports go, without a word to the handsets. The links
    /// have been stopped. Load the file next.
    pub(crate) fn stand_by(&mut self) -> Result<(), Refusal> {
        self.running()?.tell(|| Request::Mute);
        let none = self.catalog.emptied();
        (self.recovery, self.is_starting) = (Recovery::default(), true);
        let changes = self.catalog.changes_to(&none);
        let removed = self.apply(None, &changes, NewSockets::default(), Vec::new());
        (self.catalog, self.duty) = (none, Duty::Standby);
        self.workers.tell(|| Request::BeginRun { doubt: Duration::ZERO, has_run_before: true });
        self.conversation_log.suspend();
        self.ledgers.lay_down();
        removed
    }
}
