//! A worker's memory of where its flows go. A path is used only while nothing is known to have
//! changed. In any doubt the flow goes by socket, where the kernel decides.

use super::frame::Path;
use super::messages::{Answer, Line, Question};
use crate::clock::{MILLISECOND, Nanos, SECOND};
use crate::runtime::io::sockets::Flow;
use foldhash::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// The kernel tells of no redirect, and probes only neighbours that are in use. A question costs
/// as much as some twenty packets.
const ASK_EVERY: Nanos = 5 * SECOND;
/// The first packet, which goes by socket, makes the kernel find the neighbour.
const ASK_AGAIN: Nanos = 10 * MILLISECOND;
const LIFETIME: Nanos = 2 * ASK_EVERY;

#[derive(Default)]
struct Known {
    path: Option<Path>,
    /// Of the path.
    network_version: u64,
    usable_from: Nanos,
    usable_until: Nanos,
    /// When the last question was asked.
    asked_at: Nanos,
    asked_in_version: u64,
    /// The time until the next, which doubles from nothing.
    patience: Nanos,
}

#[derive(Default)]
pub(super) struct Paths {
    flows: HashMap<Flow, Known>,
    network_version: u64,
    next_sweep: Nanos,
    has_asked: bool,
}

impl Paths {
    /// Call this before a round's [`Self::get`].
    pub fn update(&mut self, now: Nanos, line: &Line) {
        while let Ok(Answer { question, path, network_version }) = line.answers.try_recv() {
            if let Some(known) = self.flows.get_mut(&question.flow) {
                (known.path, known.network_version) = (path, network_version);
                known.usable_until = question.asked_at + LIFETIME;
                known.patience = if path.is_some() { ASK_EVERY } else { known.patience };
            }
        }
        self.network_version = line.network_version.load(Relaxed);
        if now >= self.next_sweep {
            self.next_sweep = now + LIFETIME;
            self.flows.retain(|_, known| now < known.usable_from.max(known.asked_at + LIFETIME));
        }
    }

    #[inline]
    pub fn get(&mut self, now: Nanos, flow: Flow, line: &Line) -> Option<Path> {
        let known = self.flows.entry(flow).or_default();
        if known.asked_in_version != self.network_version {
            known.patience = 0;
        }
        if known.patience == 0 || now >= known.asked_at + known.patience {
            (known.asked_at, known.asked_in_version) = (now, self.network_version);
            known.patience = (2 * known.patience).clamp(ASK_AGAIN, ASK_EVERY);
            let question = Question { worker: line.worker, flow, asked_at: now };
            match line.questions.try_send(question) {
                Ok(()) => self.has_asked = true,
                Err(_) => known.patience = known.patience.min(SECOND),
            }
        }
        let is_usable = known.network_version == self.network_version
            && (known.usable_from..known.usable_until).contains(&now);
        known.path.filter(|_| is_usable)
    }

    /// Leaves a flow to the sockets for a time.
    pub fn rest(&mut self, flow: Flow, until: Nanos) {
        self.flows.entry(flow).and_modify(|it| it.usable_from = it.usable_from.max(until));
    }

    /// Leaves a flow to the sockets until the kernel has been asked again.
    pub fn doubt(&mut self, flow: Flow) {
        self.flows.entry(flow).and_modify(|known| (known.path, known.patience) = (None, 0));
    }

    /// Call this after a round's [`Self::get`].
    pub fn finish(&mut self, line: &Line) {
        if std::mem::take(&mut self.has_asked) {
            line.wake_keeper();
        }
    }
}
