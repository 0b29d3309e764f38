//! Keeping the counters reserved ahead, and giving back what is left at the end.

use super::{Ledgers, Shared, write_corrections};
use crate::srtp::counters::CounterKind;
use crate::srtp::journal::Marks;
use crate::srtp::lock;
use crate::srtp::shared_marks::release_ranges;
use std::io;
use std::time::{Duration, Instant};

/// How far ahead an idle counter is reserved, which is what a crash forfeits. Each start halves
/// it and running restores it, so that no loop of crashes can spend faster than it grows.
pub(super) const RESERVE: std::ops::RangeInclusive<u32> = 1 << 8..=1 << 16;
const RESERVE_GROWTH_A_SECOND: u64 = 1 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Reserve {
    pub ahead: u32,
    first: u32,
    /// On the keeper's clock, from its first look.
    since: Option<Duration>,
}

impl Reserve {
    pub fn new(ahead: u32) -> Self {
        Self { ahead, first: ahead, since: None }
    }

    fn grown(&mut self, now: Duration) -> u32 {
        let seconds = now.saturating_sub(*self.since.get_or_insert(now)).as_secs();
        let grown = u64::from(self.first) + seconds * RESERVE_GROWTH_A_SECOND;
        grown.min((*RESERVE.end()).into()) as u32
    }
}

pub(super) fn at_a_start(stored: Option<u32>) -> u32 {
    stored.map_or(u32::MAX, |stored| stored / 2).clamp(*RESERVE.start(), *RESERVE.end())
}

impl Ledgers {
    /// Starts the thread that keeps them reserved ahead, for as long as they live.
    pub(crate) fn keep_reserving(&self) -> io::Result<()> {
        let (top_up, start, mut failing) = (self.keeper(), Instant::now(), false);
        let keep = move || {
            while let Some(result) = top_up(start.elapsed()) {
                match &result {
                    Err(error) if !failing => {
                        tracing::error!(%error, "cannot reserve more indexes; sending under a key stops when its reserve is spent")
                    }
                    Ok(()) if failing => tracing::info!("indexes can be reserved again"),
                    _ => {}
                }
                failing = result.is_err();
                std::thread::park_timeout(LOOK_EVERY);
            }
        };
        std::thread::Builder::new().name("mb2u-ledgers".into()).spawn(keep).map(drop)
    }

    /// A job for one thread, off the packet path, to run with the time since the start: now and
    /// then, and whenever it is unparked. It returns `None` once the ledgers are gone.
    pub(super) fn keeper(&self) -> impl Fn(Duration) -> Option<io::Result<()>> + Send + 'static {
        let shared = std::sync::Arc::downgrade(&self.0);
        move |uptime| {
            let shared = shared.upgrade()?;
            shared.counters.keeper.get_or_init(std::thread::current);
            Some(shared.top_up(uptime))
        }
    }

    /// Reserves one more SRTCP index for each of some SSRCs that are about to send all at once.
    pub(crate) fn expect(&self, ssrcs: impl Iterator<Item = u32>) -> io::Result<()> {
        let counters: Vec<_> = ssrcs.map(|ssrc| CounterKind::Srtcp.counter_of(ssrc)).collect();
        match &*lock(&self.0.reserve) {
            Some(reserve) if !counters.is_empty() => self.0.move_marks(reserve.ahead, &counters),
            _ => Ok(()),
        }
    }

    /// With shared marks, reserves from above all that anybody has used.
    pub(crate) fn take_up(&self) -> io::Result<()> {
        let Some(marks) = self.0.shared_marks() else { return Ok(()) };
        let (open, mut reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        self.0.counters.give_up_reserve();
        let floor = &open.latest_era.positions;
        let ahead = self.0.counters.reserve_shared(marks, at_a_start, floor, &[])?;
        *reserve = Some(Reserve::new(ahead));
        Ok(())
    }

    /// With shared marks, forfeits the reserve. Nothing may be sending.
    pub(crate) fn lay_down(&self) {
        if lock(&self.0.reserve).take().is_some() {
            self.0.counters.give_up_reserve();
        }
    }

    /// Ends all sending, and gives back to the journal what was reserved and not used.
    pub(crate) fn close(&self) -> io::Result<()> {
        let (mut open, mut reserve) = (lock(&self.0.open), lock(&self.0.reserve));
        // Nothing was forfeited, so the next start's halving is made up for.
        let Some(reserve) = reserve.take().map(|it| 2 * it.ahead) else { return Ok(()) };
        if let Some(marks) = self.0.shared_marks() {
            return release_ranges(marks, &self.0.counters.give_up_reserve(), reserve);
        }
        let positions = self.0.counters.close();
        let Some(journal) = &self.0.journal else { return Ok(()) };
        journal.write_marks(&Marks { positions, reserve })?;
        journal.begin_spending();
        write_corrections(&**journal, open.by_key.drain())
    }
}

impl Shared {
    /// The caller holds `reserve`.
    pub(super) fn move_marks(&self, ahead: u32, expected: &[usize]) -> io::Result<()> {
        let Some(marks) = self.shared_marks() else {
            return self.counters.reserve(ahead, expected);
        };
        let none = super::beginning().positions;
        self.counters.reserve_shared(marks, |_| ahead, &none, expected).map(drop)
    }

    /// Another sidecar's era may lie ahead of this one's ranges, and a key must use nothing before
    /// its era.
    pub(super) fn rise_to_latest_era(&self) -> io::Result<()> {
        let Some(marks) = self.shared_marks() else { return Ok(()) };
        let floor = lock(&self.open).latest_era.positions.clone();
        if !self.counters.is_below(&floor) {
            return Ok(());
        }
        let reserve = lock(&self.reserve);
        let rise = |it: &Reserve| self.counters.reserve_shared(marks, |_| it.ahead, &floor, &[]);
        reserve.as_ref().map(rise).transpose().map(drop)
    }

    fn top_up(&self, uptime: Duration) -> io::Result<()> {
        let mut reserve = lock(&self.reserve);
        let Some(reserve) = reserve.as_mut() else { return Ok(()) };
        let (grown, ahead) = (reserve.grown(uptime), reserve.ahead);
        let is_worth_a_write = grown > ahead && grown >= (2 * ahead).min(*RESERVE.end());
        if is_worth_a_write || self.counters.is_running_low() {
            self.move_marks(grown, &[])?;
            reserve.ahead = grown;
        }
        Ok(())
    }
}
