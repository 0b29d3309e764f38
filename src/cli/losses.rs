//! Logging the packets that `mb2u run` has lost, a few lines at a time however many there are.

use crate::pipeline::Miss;
use crate::runtime::Handle;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// Drops that are part of normal running.
const ROUTINE: [&str; 5] =
    ["duplicate", "no_procedure", "floor_request", "no_subchannel", "keepalive"];
/// How many calls and areas one look names.
const MAX_LINES_OF_MISSES: usize = 10;

#[derive(Default)]
pub(super) struct LossLog {
    /// By reason, the total at the last look.
    totals: BTreeMap<&'static str, u64>,
}

impl LossLog {
    /// Logs what has been lost since the last call.
    pub fn log_new_losses(&mut self, handle: &Handle) {
        let (Ok(live), Ok(misses)) = (handle.status(false), handle.take_misses()) else {
            return;
        };
        let status = live.pipeline;
        let lost_on_bearers = status.bearers.values().flat_map(|bearer| bearer.lost.values());
        let mut totals = status.dropped;
        totals.extend([
            ("kernel_dropped", live.kernel_dropped),
            ("handoff_lost", status.handoff_lost),
            ("unicast_lost", status.unicast_lost),
            ("unicast_shed", status.unicast_shed),
            ("bearer_lost", lost_on_bearers.sum()),
            ("floor_messages_over_limit", status.floor_messages_over_limit),
        ]);
        for (reason, total) in totals.into_iter().filter(|(reason, _)| !ROUTINE.contains(reason)) {
            let packets = total.saturating_sub(self.totals.insert(reason, total).unwrap_or(0));
            if packets > 0 {
                tracing::warn!(reason, packets, "{}", describe(reason));
            }
        }
        log_misses(misses);
    }
}

fn describe(reason: &str) -> &'static str {
    match reason {
        "loop" => {
            "dropped packets that a call had sent to a member and that came back to it; check the members' addresses of each call whose status shows `loop`"
        }
        "floor_messages_over_limit" => {
            "ignored floor messages because their datagram had more than eight; have the server send fewer together"
        }
        "shed" => {
            "an overloaded worker shed packets of the calls with the lowest priority; see `dropped` in each call's status"
        }
        "unicast_shed" => {
            "an overloaded worker shed datagrams for members; see `unicast_shed` in each call's status"
        }
        _ => "packets were lost since the last such line",
    }
}

fn log_misses(mut misses: Vec<Miss>) {
    misses.sort_by_key(|miss| Reverse(miss.packets));
    let others = misses.split_off(misses.len().min(MAX_LINES_OF_MISSES));
    for Miss { call, area, reason, packets } in misses {
        let reason = reason.name();
        tracing::warn!(
            ?call,
            ?area,
            reason,
            packets,
            "packets of a call were not broadcast in an area"
        );
    }
    if !others.is_empty() {
        tracing::warn!(
            packets = others.iter().map(|miss| miss.packets).sum::<u64>(),
            "packets of further calls were not broadcast; see `not_broadcast` in the status"
        );
    }
}
