//! What came of the datagrams that a shard has made.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Loss, Output};

/// A slot here is a bearer's, and a number counts datagrams.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Feedback {
    /// They were not sent.
    Lost(Slot, Loss, usize),
    UnicastLost(usize),
    /// They were sent, and the network said that it could not deliver them.
    Bounced(Slot, usize),
    /// Its BM-SC cannot be reached, and why.
    Unreachable(Slot, &'static str),
    Reachable(Slot),
    /// Only a datagram can show whether its BM-SC is back, and it has none to send.
    NeedsProbe(Slot),
}

impl Shard {
    /// Conversations move at the next [`Self::handle_timeout`].
    pub fn take_feedback(&mut self, now: Nanos, feedback: Feedback, out: &mut Output) {
        let (control, mut broadcaster) = self.area_stage(now, out);
        let tunnels = &mut broadcaster.stage.tunnels;
        match feedback {
            Feedback::Lost(bearer, loss, packets) => {
                if let Some(tunnel) = tunnels.get_mut(bearer) {
                    tunnel.lose(loss, packets);
                }
            }
            Feedback::UnicastLost(packets) => self.counters.unicast_lost += packets as u64,
            Feedback::Bounced(bearer, packets) => {
                if let Some(tunnel) = tunnels.get_mut(bearer) {
                    tunnel.bounce(packets);
                }
            }
            Feedback::Unreachable(bearer, fault) => {
                broadcaster.set_reachable(control, bearer, Some(fault))
            }
            Feedback::Reachable(bearer) => broadcaster.set_reachable(control, bearer, None),
            Feedback::NeedsProbe(bearer) => broadcaster.probe(bearer),
        }
    }
}
