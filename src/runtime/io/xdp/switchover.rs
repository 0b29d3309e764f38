//! Keeps each call's packets in order when the input switches from the UDP sockets to the AF_XDP queues.
//!
//! At that moment, every datagram in a socket is older than every frame in a queue. A call's socket and its queue may
//! belong to different workers, so no worker may read a queue until all workers have emptied their sockets.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

/// The longest that a worker waits for the others, so that an overloaded worker cannot stop all input.
const MAX_WAIT_FOR_OTHERS: Duration = Duration::from_millis(100);

/// For each worker, whether its sockets may still hold datagrams from before the switch.
#[derive(Clone)]
pub(super) struct UndrainedWorkers(Arc<[AtomicBool]>);

impl UndrainedWorkers {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| AtomicBool::new(false)).collect())
    }

    /// Marks every worker as undrained. Call this before the XDP program starts to redirect frames to the queues.
    pub fn include_all(&self) {
        for is_undrained in self.0.iter() {
            is_undrained.store(true, Release);
        }
    }

    fn is_empty(&self) -> bool {
        self.0.iter().all(|is_undrained| !is_undrained.load(Acquire))
    }
}

/// One worker's progress through the switch.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Switchover {
    DrainingOwnSockets,
    WaitingForOthers { until: Instant },
    Complete,
}

impl Switchover {
    /// Call this between two rounds, when the worker has forwarded everything that it has read.
    pub fn advance(
        &mut self,
        now: Instant,
        worker: usize,
        sockets_have_input: bool,
        undrained: &UndrainedWorkers,
    ) {
        if *self == Self::DrainingOwnSockets && !sockets_have_input {
            undrained.0[worker].store(false, Release);
            *self = Self::WaitingForOthers { until: now + MAX_WAIT_FOR_OTHERS };
        }
        if let Self::WaitingForOthers { until } = *self
            && (undrained.is_empty() || now >= until)
        {
            *self = Self::Complete;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts a switch of two workers, in which only worker 0 has emptied its sockets.
    fn start(now: Instant) -> (UndrainedWorkers, [Switchover; 2]) {
        let undrained = UndrainedWorkers::new(2);
        undrained.include_all();
        let mut workers = [Switchover::DrainingOwnSockets; 2];
        for (worker, sockets_have_input) in [(0, false), (1, true)] {
            workers[worker].advance(now, worker, sockets_have_input, &undrained);
        }
        assert!(!workers.contains(&Switchover::Complete));
        (undrained, workers)
    }

    #[test]
    fn no_worker_reads_its_queues_until_all_have_emptied_their_sockets() {
        let now = Instant::now();
        let (undrained, mut workers) = start(now);
        for worker in [1, 0] {
            workers[worker].advance(now, worker, false, &undrained);
        }
        assert!(workers == [Switchover::Complete; 2]);
    }

    #[test]
    fn a_worker_that_never_empties_its_sockets_delays_the_others_only_briefly() {
        let now = Instant::now();
        let (undrained, mut workers) = start(now);
        workers[0].advance(now + MAX_WAIT_FOR_OTHERS, 0, false, &undrained);
        assert!(workers[0] == Switchover::Complete);
    }
}
