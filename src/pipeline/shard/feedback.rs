//! Feedback from the network device about the datagrams that a shard has generated.

use super::Shard;
use crate::clock::Nanos;
use crate::collections::Slot;
use crate::pipeline::{Loss, Output};

/// A notification from the network device. Each `Slot` identifies a bearer, and each `usize` is a
/// number of datagrams.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Feedback {
    /// Datagrams for the bearer were not sent.
    Lost(Slot, Loss, usize),
    /// Unicast datagrams were not sent.
    UnicastLost(usize),
    /// Datagrams for the bearer were sent, but the network reported them as undeliverable.
    Bounced(Slot, usize),
    /// The bearer's BM-SC is unreachable, for the given reason.
    Unreachable(Slot, &'static str),
    Reachable(Slot),
    /// The bearer has nothing to send, so a probe datagram is needed to find out whether the BM-SC
    /// is reachable again.
    NeedsProbe(Slot),
}

impl Shard {
    /// Applies feedback from the device. If conversations must move to another bearer as a result,
    /// they do so at the next [`Self::handle_timeout`].
    pub fn apply_feedback(&mut self, now: Nanos, feedback: Feedback, out: &mut Output) {
        let (control, mut broadcaster) = self.area_stage(now, out);
        let tunnels = &mut broadcaster.stage.tunnels;
        match feedback {
            Feedback::Lost(bearer, loss, packets) => {
                if let Some(tunnel) = tunnels.get_mut(bearer) {
                    tunnel.handle_lost(loss, packets);
                }
            }
            Feedback::UnicastLost(packets) => self.counters.unicast_lost += packets as u64,
            Feedback::Bounced(bearer, packets) => {
                if let Some(tunnel) = tunnels.get_mut(bearer) {
                    tunnel.handle_bounced(packets);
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
