//! Periodic log lines about the packets that `mb2u run` has lost. The number of lines is bounded, however many packets
//! are lost.

use crate::history::NewEvent;
use crate::pipeline::BroadcastDrop;
use crate::runtime::Handle;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

/// The drop reasons that are part of normal operation, and are not logged.
const ROUTINE: [&str; 5] =
    ["duplicate", "no_procedure", "floor_request", "no_subchannel", "keepalive"];
/// The losses that no talk burst or event shows, and that therefore get a record of their own in the history.
const NOT_IN_BURSTS: [&str; 6] =
    ["kernel_dropped", "malformed", "truncated", "loop", "unicast_lost", "bearer_lost"];
/// How many combinations of call, area and reason get a log line of their own in one check.
const MAX_BROADCAST_DROP_LINES: usize = 10;

pub(super) struct LossLog {
    /// The total for each reason at the previous check.
    totals: BTreeMap<&'static str, u64>,
    /// When the previous check was made. A reload postpones the next check, so the interval is measured.
    checked_at: Instant,
}

impl LossLog {
    pub fn new() -> Self {
        Self { totals: BTreeMap::new(), checked_at: Instant::now() }
    }

    /// Logs the packets that have been lost since the previous check.
    pub fn log_new_losses(&mut self, handle: &Handle) {
        let Ok(live) = handle.status() else { return };
        // Taking the drops resets their counts, so they are taken only once the status is at hand.
        let Ok(broadcast_drops) = handle.take_broadcast_drops() else { return };
        let seconds = self.checked_at.elapsed().as_secs();
        self.checked_at = Instant::now();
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
                tracing::warn!(reason, packets, "in the last {seconds} s, {}", describe(reason));
            }
            if packets > 0 && NOT_IN_BURSTS.contains(&reason) {
                let event = NewEvent::of_sidecar("packets_lost")
                    .with("reason", reason)
                    .with("packets", packets);
                handle.history.add_event(
                    event.with("detail", format!("in the last {seconds} s, {}", describe(reason))),
                );
            }
        }
        log_broadcast_drops(broadcast_drops, seconds);
    }
}

/// Returns the part of a reason's log message that follows "in the last 10 s,". The count is in the `packets` field.
fn describe(reason: &str) -> &'static str {
    match reason {
        "loop" => {
            "mb2u dropped a call's own unicast packets that looped back to the call; \
             find the call whose status shows `loop`, and correct its members' addresses"
        }
        "floor_messages_over_limit" => {
            "mb2u ignored floor messages because their datagram had more than eight; \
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
            "mb2u dropped packets from an unknown sender; check `from` in the calls that listen on the port"
        }
        "malformed" => {
            "mb2u dropped packets that are not valid RTP or RTCP; check what is sent to the calls' ports"
        }
        "truncated" => "mb2u dropped packets that were too long for the receive buffer",
        "authentication" => {
            "mb2u dropped floor control that failed authentication; check that `floor_key_in` is the server's key"
        }
        "oversize" => "mb2u dropped packets that are too long for the bearer's `mtu`",
        "over_rate" => {
            "mb2u dropped packets beyond a call's admitted rate, on a bearer with no spare bandwidth; \
             check the call's `payload_kbps` and `packet_ms`"
        }
        "key_exhausted" => {
            "mb2u dropped packets because no SRTP or SRTCP index was available to encrypt them; \
             replace the key if the status shows it as used up, \
             and otherwise check that mb2u can write to its state directory or to etcd"
        }
        "too_many_talkers" => {
            "mb2u dropped packets because an encrypted call had too many SSRCs or stream restarts within a second"
        }
        "queue_full" => {
            "mb2u dropped packets because the queue to another worker was full; that worker is overloaded"
        }
        "stale" => {
            "mb2u dropped media that had waited longer than `stale_ms`; the process was paused or is overloaded"
        }
        "kernel_dropped" => {
            "the kernel dropped packets before mb2u could read them; check the CPU load and net.core.rmem_max"
        }
        "handoff_lost" => {
            "packets were lost between two worker threads, because the receiving worker was overloaded \
             or had no subchannel for them; check the CPU load of the workers"
        }
        "unicast_lost" => {
            "mb2u could not encrypt or could not send some unicast datagrams (to members, or Floor Acks to the \
             server); check the members' addresses and routes, and look for `key_exhausted` events"
        }
        "bearer_lost" => {
            "mb2u could not send datagrams to the BM-SC; see `lost` in each bearer's status"
        }
        _ => "mb2u dropped packets; see `dropped` in the status",
    }
}

/// Logs the largest counts of `drops` one by one, and then the sum of the remaining counts.
fn log_broadcast_drops(mut drops: Vec<BroadcastDrop>, seconds: u64) {
    drops.sort_by_key(|entry| Reverse(entry.packets));
    let remaining = drops.split_off(drops.len().min(MAX_BROADCAST_DROP_LINES));
    for BroadcastDrop { call, area, reason, packets } in drops {
        let reason = reason.name();
        tracing::warn!(
            ?call,
            ?area,
            reason,
            packets,
            "in the last {seconds} s, packets of this call were not broadcast in this area"
        );
    }
    if !remaining.is_empty() {
        tracing::warn!(
            packets = remaining.iter().map(|entry| entry.packets).sum::<u64>(),
            "in the last {seconds} s, further packets were not broadcast, besides the {MAX_BROADCAST_DROP_LINES} \
             largest counts that were logged by call, area and reason; \
             see `not_broadcast` in each conversation's status"
        );
    }
}
