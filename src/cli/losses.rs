//! Periodic log lines about the packets that `mb2u run` has lost. The number of lines is bounded, however many packets
//! are lost.

use crate::pipeline::BroadcastDrop;
use crate::runtime::Handle;
use std::cmp::Reverse;
use std::collections::BTreeMap;

/// The drop reasons that are part of normal operation, and are not logged.
const ROUTINE: [&str; 5] =
    ["duplicate", "no_procedure", "floor_request", "no_subchannel", "keepalive"];
/// The most pairs of a call and an area that get a log line of their own in one check.
const MAX_LINES_OF_MISSES: usize = 10;

#[derive(Default)]
pub(super) struct LossLog {
    /// The total for each reason at the previous check.
    totals: BTreeMap<&'static str, u64>,
}

impl LossLog {
    /// Logs the packets that have been lost since the previous check.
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
            let previous = self.totals.insert(reason, total).unwrap_or(0);
            let packets = total.saturating_sub(previous);
            if packets > 0 {
                tracing::warn!(reason, packets, "{}", describe(reason));
            }
        }
        log_misses(misses);
    }
}

/// Returns the log message for a reason. The line's `packets` field counts the losses since the previous check.
fn describe(reason: &str) -> &'static str {
    match reason {
        "loop" => {
            "dropped packets that a call had sent to a member and that looped back to the call; \
             check the members' addresses of each call whose status shows `loop`"
        }
        "floor_messages_over_limit" => {
            "ignored floor messages because their datagram had more than eight; \
             make the server send at most eight per datagram"
        }
        "shed" => {
            "an overloaded worker shed packets of the calls with the lowest priority; \
             see `dropped` in each call's status"
        }
        "unicast_shed" => {
            "an overloaded worker shed datagrams for members; see `unicast_shed` in each call's status"
        }
        "unknown_sender" => {
            "dropped packets from an unknown sender; check `from` in the calls that listen on the port"
        }
        "malformed" => {
            "dropped packets that are not valid RTP or RTCP; check what is sent to the calls' ports"
        }
        "truncated" => "dropped packets that were too long for the receive buffer",
        "authentication" => {
            "dropped floor control that failed authentication; check that `floor_key_in` is the server's key"
        }
        "oversize" => "dropped packets that are too long for the bearer's `mtu`",
        "over_rate" => {
            "dropped packets beyond a call's admitted rate, on a bearer with no spare bandwidth; \
             check the call's `payload_kbps` and `packet_ms`"
        }
        "key_exhausted" => {
            "dropped packets because their key has no reserved index left; \
             replace the key, or check that the state can be stored"
        }
        "too_many_talkers" => {
            "dropped packets because an encrypted call had too many SSRCs or stream restarts within a second"
        }
        "queue_full" => {
            "dropped packets because the queue to another worker was full; that worker is overloaded"
        }
        "stale" => {
            "dropped media that had waited longer than `stale_ms`; the process was paused or is overloaded"
        }
        "kernel_dropped" => {
            "the kernel dropped packets before mb2u could read them; check the CPU load and net.core.rmem_max"
        }
        "handoff_lost" => {
            "lost packets that were forwarded to another worker, which was behind or had no subchannel for them"
        }
        "unicast_lost" => "could not encrypt or send unicast datagrams for members, or Floor Acks",
        "bearer_lost" => {
            "could not send datagrams to the BM-SC; see `lost` in each bearer's status"
        }
        _ => "dropped packets; see `dropped` in the status",
    }
}

fn log_misses(mut misses: Vec<BroadcastDrop>) {
    misses.sort_by_key(|miss| Reverse(miss.packets));
    let others = misses.split_off(misses.len().min(MAX_LINES_OF_MISSES));
    for BroadcastDrop { call, area, reason, packets } in misses {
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
            "packets of other calls were also not broadcast; see `not_broadcast` in the status"
        );
    }
}
