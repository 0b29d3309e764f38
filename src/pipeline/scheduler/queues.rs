//! One queue of waiting jobs per call, the order in which the queues are served, and the choice of
//! jobs to shed (drop) when not all can be served.
//!
//! A *job* is either a packet to handle or a packet's fan-out to members. It is either a *control
//! message*, which is RTCP such as floor control, or speech. *Ordinary* speech is that of a call
//! that is not an emergency.
//!
//! The queues are served in strict priority order, so a worker that lacks capacity sheds the jobs
//! of the calls that are served last. A job is shed when it has waited too long, or when the queues
//! reach their memory limit.

use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::subchannel::{PreemptionPriority, Urgency};
use foldhash::HashMap;
use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};

/// Calls of equal priority are normally served oldest job first, which absorbs a short stall with
/// the least delay. Once a job has waited this long, the calls are served oldest talk burst first,
/// so that at least some bursts stay intact.
pub(super) const BEHIND_AFTER: Nanos = 100 * MILLISECOND;
/// A call whose oldest job has waited this long is not expected to catch up.
const TOO_SLOW_AFTER: Nanos = 200 * MILLISECOND;
/// How long ordinary speech may wait before it is shed.
const SPEECH_TIMEOUT: Nanos = 400 * MILLISECOND;
/// How long speech may wait in a talk burst that has already lost speech. The timeout is short so
/// that the burst resumes with little delay.
const AFTER_LOSS_TIMEOUT: Nanos = 100 * MILLISECOND;
/// How long jobs may wait in an emergency call's queue, or in a queue that holds a control message.
const URGENT_TIMEOUT: Nanos = 800 * MILLISECOND;
/// A talk burst has ended after this much silence. AMR sends comfort noise every 160 ms.
pub(super) const BURST_ENDS_AFTER: Nanos = 500 * MILLISECOND;
/// A call is flooding when its jobs are more than this far ahead of the pace that
/// [`JobInfo::interval`] allows.
const FLOOD_TOLERANCE: Nanos = 100 * MILLISECOND;
const SWEEP_INTERVAL: Nanos = 20 * MILLISECOND;
/// The maximum memory for waiting jobs, in bytes.
pub(super) const MAX_OCTETS: usize = 32 << 20;

/// What the queues need to know about a job.
#[derive(Clone, Copy)]
pub(crate) struct JobInfo {
    /// The serial number of the call or conversation. Jobs with the same serial number stay in
    /// order.
    pub serial: u32,
    pub preemption_priority: PreemptionPriority,
    pub is_control: bool,
    /// When the job was created. All workers that share a call's fan-out get the same time, so they
    /// agree on which calls to keep intact.
    pub made_at: Nanos,
    /// The minimum average time between jobs of this kind, for a call that is not flooding.
    pub interval: Nanos,
    /// The memory that the job holds outside the queue, in bytes.
    pub octets: usize,
}

/// A queue's position in the order of service. The fields are compared in declaration order, and
/// the greatest value is served first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Precedence {
    pub is_emergency: bool,
    /// Whether the queue holds a control message that is not part of a flood. The speech ahead of
    /// that message gets the same precedence, because the message must not overtake it.
    has_control: bool,
    preemption_priority: PreemptionPriority,
    /// Whether the call is not flooding.
    pub is_within_rate: bool,
    /// Whether the current talk burst has lost nothing. Without this criterion, a talk burst would
    /// become the oldest, and so be served, only near its end, and every talk burst would lose its
    /// start.
    is_intact: bool,
    /// When the oldest job was created or, while the worker is behind, when the talk burst began.
    /// See [`BEHIND_AFTER`].
    since: Reverse<Nanos>,
    /// Identifies the queue, and breaks ties.
    serial: Reverse<u32>,
}

impl Precedence {
    /// Whether the queue is served before all ordinary speech with the given pre-emption priority.
    pub fn precedes(&self, priority: PreemptionPriority) -> bool {
        self.is_emergency || self.has_control || self.preemption_priority > priority
    }
}

pub(super) struct WaitingJob<J> {
    pub job: J,
    made_at: Nanos,
    /// The job's estimated memory in bytes, including its place in the queue.
    octets: u32,
    is_emergency: bool,
    is_control: bool,
    /// Whether the call was flooding when the job was added.
    is_flood: bool,
}

/// How many of a queue's jobs have each property, and the jobs' total memory in bytes.
#[derive(Default)]
struct Totals {
    emergencies: i32,
    /// Control messages that are part of a flood are not counted, because they would starve every
    /// other call.
    controls: i32,
    floods: i32,
    octets: isize,
}

struct Queue<J> {
    jobs: VecDeque<WaitingJob<J>>,
    totals: Totals,
    preemption_priority: PreemptionPriority,
    burst_start: Nanos,
    last_job_at: Nanos,
    /// When the last job would have finished arriving if all jobs had been spaced at
    /// [`JobInfo::interval`]. The call is flooding if this is too far in the future.
    paced_until: Nanos,
    /// Whether nothing has been shed from the current talk burst.
    is_intact: bool,
    /// Whether the oldest job had waited for [`TOO_SLOW_AFTER`] at the last sweep.
    is_too_slow: bool,
    /// The queue's entry in [`ServiceOrder::precedences`], while the queue has jobs.
    listed_precedence: Option<Precedence>,
}

impl Totals {
    /// Adds a job to the totals if `sign` is 1, or subtracts it if `sign` is -1.
    fn add<J>(&mut self, waiting: &WaitingJob<J>, sign: i32) {
        self.emergencies += sign * i32::from(waiting.is_emergency);
        self.controls += sign * i32::from(waiting.is_control && !waiting.is_flood);
        self.floods += sign * i32::from(waiting.is_flood);
        self.octets += sign as isize * waiting.octets as isize;
    }
}

impl<J> Queue<J> {
    fn new(now: Nanos) -> Self {
        Self {
            jobs: VecDeque::new(),
            totals: Totals::default(),
            preemption_priority: PreemptionPriority::default(),
            burst_start: now,
            last_job_at: now,
            paced_until: now,
            is_intact: true,
            is_too_slow: false,
            listed_precedence: None,
        }
    }

    fn push(&mut self, job_info: JobInfo, job: J) {
        let now = job_info.made_at;
        if now >= self.last_job_at + BURST_ENDS_AFTER {
            self.burst_start = now;
            self.is_intact = true;
        }
        self.last_job_at = now;
        self.preemption_priority = job_info.preemption_priority;
        // The upper limit ensures that a call stops counting as flooding soon after it slows down.
        self.paced_until =
            (self.paced_until.max(now) + job_info.interval).min(now + 2 * FLOOD_TOLERANCE);
        let waiting = WaitingJob {
            job,
            made_at: now,
            // A `VecDeque` may have twice the capacity that it needs.
            octets: (2 * size_of::<WaitingJob<J>>() + job_info.octets) as u32,
            is_emergency: job_info.preemption_priority.urgency == Urgency::Emergency,
            is_control: job_info.is_control,
            is_flood: self.paced_until > now + FLOOD_TOLERANCE,
        };
        self.totals.add(&waiting, 1);
        self.jobs.push_back(waiting);
    }

    fn pop(&mut self) -> Option<J> {
        let waiting = self.jobs.pop_front()?;
        self.totals.add(&waiting, -1);
        Some(waiting.job)
    }

    /// Sheds jobs from the front for as long as `condition` holds.
    fn shed_while(
        &mut self,
        condition: impl Fn(&Self, &WaitingJob<J>) -> bool,
        shed: &mut impl FnMut(J),
    ) {
        while self.jobs.front().is_some_and(|first| condition(self, first)) {
            let Some(job) = self.pop() else { break };
            self.is_intact = false;
            shed(job);
        }
    }

    /// Whether the queue has emergency precedence. An emergency's waiting packets keep that
    /// precedence even after a later message has ended the emergency.
    fn is_emergency(&self) -> bool {
        self.totals.emergencies > 0 || self.preemption_priority.urgency == Urgency::Emergency
    }

    /// Returns how long the queue's jobs may wait before they are shed.
    fn timeout(&self) -> Nanos {
        if self.is_emergency() || self.totals.controls > 0 {
            URGENT_TIMEOUT
        } else if self.is_intact {
            SPEECH_TIMEOUT
        } else {
            AFTER_LOSS_TIMEOUT
        }
    }

    /// Returns the queue's position in the order of service, or `None` if the queue is empty.
    fn precedence(&self, serial: u32, is_behind: bool) -> Option<Precedence> {
        let first = self.jobs.front()?;
        Some(Precedence {
            is_emergency: self.is_emergency(),
            has_control: self.totals.controls > 0,
            preemption_priority: self.preemption_priority,
            is_within_rate: self.totals.floods == 0,
            is_intact: self.is_intact,
            since: Reverse(if is_behind { self.burst_start } else { first.made_at }),
            serial: Reverse(serial),
        })
    }
}

/// The non-empty queues, sorted so that the last one is served first.
#[derive(Default)]
struct ServiceOrder {
    precedences: BTreeSet<Precedence>,
    /// Whether a job has waited for [`BEHIND_AFTER`] since all queues were last empty.
    is_behind: bool,
    /// The memory that the jobs of all queues hold, in bytes.
    octets: isize,
}

impl ServiceOrder {
    /// Applies `change` to a queue, and moves the queue to its new position in the order.
    fn update<J, T>(
        &mut self,
        serial: u32,
        queue: &mut Queue<J>,
        change: impl FnOnce(&mut Queue<J>) -> T,
    ) -> T {
        self.octets -= queue.totals.octets;
        let result = change(queue);
        self.octets += queue.totals.octets;
        let precedence = queue.precedence(serial, self.is_behind);
        if precedence != queue.listed_precedence {
            if let Some(old) = queue.listed_precedence {
                self.precedences.remove(&old);
            }
            queue.listed_precedence = precedence;
            if let Some(new) = precedence {
                self.precedences.insert(new);
            }
            if self.precedences.is_empty() {
                self.is_behind = false;
            }
        }
        result
    }
}

pub(super) struct Queues<J> {
    /// The queues, by the serial number of their call or conversation. An empty queue is removed
    /// when its talk burst has ended.
    queues: HashMap<u32, Queue<J>>,
    order: ServiceOrder,
    next_sweep: Nanos,
}

impl<J> Default for Queues<J> {
    fn default() -> Self {
        Self { queues: HashMap::default(), order: ServiceOrder::default(), next_sweep: 0 }
    }
}

impl<J> Queues<J> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.precedences.is_empty()
    }

    /// Returns how many calls have waiting jobs.
    pub fn waiting_calls(&self) -> usize {
        self.order.precedences.len()
    }

    pub fn has_any_for(&self, serial: u32) -> bool {
        self.queues.get(&serial).is_some_and(|queue| !queue.jobs.is_empty())
    }

    /// Whether the call's next speech packet may wait in the shared FIFO instead of in its own
    /// queue. The call's talk burst must be intact, and any jobs still in the call's own queue must
    /// be served before ordinary speech, so that the packet cannot overtake them.
    pub fn may_use_shared_fifo(&self, serial: u32, now: Nanos) -> bool {
        self.queues.get(&serial).is_none_or(|queue| {
            let starts_burst = now >= queue.last_job_at + BURST_ENDS_AFTER;
            // If the last job is a control message, all jobs in the queue have that precedence.
            (queue.is_intact || starts_burst)
                && queue.jobs.back().is_none_or(|last| last.is_control && !last.is_flood)
        })
    }

    /// Returns the precedence of the queue that is served next.
    #[inline]
    pub fn next_precedence(&self) -> Option<Precedence> {
        self.order.precedences.last().copied()
    }

    /// Adds a job. `shed` is called with each job that is dropped as a result.
    pub fn push(&mut self, job_info: JobInfo, job: J, shed: &mut impl FnMut(J)) {
        let queue =
            self.queues.entry(job_info.serial).or_insert_with(|| Queue::new(job_info.made_at));
        self.order.update(job_info.serial, queue, |queue| {
            if job_info.is_control && !queue.is_intact && !queue.is_emergency() {
                // Drop speech that was already being shed, so that it does not gain the control
                // message's precedence.
                queue.shed_while(|_, first| !first.is_control, shed);
            }
            queue.push(job_info, job);
        });
        if self.order.octets > MAX_OCTETS as isize {
            self.free_memory(shed);
        }
    }

    /// Returns the jobs of the queue that is served next, oldest first, and whether some of those
    /// jobs are likely to be shed.
    pub fn next_jobs(&mut self) -> Option<(impl Iterator<Item = &mut J>, bool)> {
        let Reverse(serial) = self.next_precedence()?.serial;
        let queue = self.queues.get_mut(&serial)?;
        let is_likely_to_shed = queue.is_too_slow || !queue.is_intact;
        Some((queue.jobs.iter_mut().map(|waiting| &mut waiting.job), is_likely_to_shed))
    }

    /// Takes the oldest job of the queue that is served next.
    pub fn pop(&mut self) -> Option<J> {
        let Reverse(serial) = self.next_precedence()?.serial;
        let queue = self.queues.get_mut(&serial)?;
        self.order.update(serial, queue, Queue::pop)
    }

    /// Applies a call's new pre-emption priority to the jobs that are already waiting.
    pub fn set_priority(&mut self, serial: u32, priority: PreemptionPriority) {
        if let Some(queue) = self.queues.get_mut(&serial) {
            self.order.update(serial, queue, |queue| queue.preemption_priority = priority);
        }
    }

    /// Sheds the jobs that have waited too long. Call this in every pass of the worker's event
    /// loop.
    #[inline]
    pub fn sweep(&mut self, now: Nanos, shed: &mut impl FnMut(J)) {
        let interval = if self.is_empty() { SECOND } else { SWEEP_INTERVAL };
        // The last sweep was at `next_sweep - SWEEP_INTERVAL`. Check whether `interval` has passed
        // since then.
        if now + SWEEP_INTERVAL >= self.next_sweep + interval {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.sweep_now(now, shed);
        }
    }

    fn sweep_now(&mut self, now: Nanos, shed: &mut impl FnMut(J)) {
        self.order.is_behind |= self.queues.values().any(|queue| {
            queue.jobs.front().is_some_and(|first| now >= first.made_at + BEHIND_AFTER)
        });
        self.queues.retain(|&serial, queue| {
            self.order.update(serial, queue, |queue| {
                queue.shed_while(|queue, first| now >= first.made_at + queue.timeout(), shed);
            });
            queue.is_too_slow =
                queue.jobs.front().is_some_and(|first| now >= first.made_at + TOO_SLOW_AFTER);
            if queue.jobs.capacity() > 2 * queue.jobs.len().max(32) {
                queue.jobs.shrink_to_fit();
            }
            !queue.jobs.is_empty() || now < queue.last_job_at + BURST_ENDS_AFTER
        });
    }

    /// Sheds the oldest jobs of the queues with the lowest precedence, until a quarter of the
    /// memory limit is free. Flooding calls are shed first whatever their priority, because they
    /// can fill the memory without being served.
    #[cold]
    fn free_memory(&mut self, shed: &mut impl FnMut(J)) {
        let mut victims: Vec<_> = self.order.precedences.iter().copied().collect();
        // The sort is stable, and `false` (flooding) comes first.
        victims.sort_by_key(|precedence| precedence.is_within_rate);
        for Precedence { serial: Reverse(serial), .. } in victims {
            let excess = self.order.octets - MAX_OCTETS as isize * 3 / 4;
            if excess <= 0 {
                break;
            }
            let Some(queue) = self.queues.get_mut(&serial) else { break };
            let octets_to_keep = queue.totals.octets - excess;
            self.order.update(serial, queue, |queue| {
                queue.shed_while(|queue, _| queue.totals.octets > octets_to_keep, shed);
                queue.jobs.shrink_to_fit();
            });
        }
    }
}

#[cfg(test)]
mod tests;
