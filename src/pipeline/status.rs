//! Counters, and the present state of bearers and conversations.

use super::Activation;
use crate::subchannel::{State, Urgency};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

/// Why a datagram went nowhere.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// A copy of RTP, or a floor message whose number is not ahead of the last.
    Duplicate,
    /// Neither RTP nor RTCP, or its lengths do not add up.
    Malformed,
    /// Cut short by a capture's snap length or by the receive buffer.
    Truncated,
    /// No call on that port has this sender as its `from`.
    UnknownSender,
    /// RTCP that is not authentic under `floor_key_in`.
    Authentication,
    /// The conversation has no procedure for it in its present state.
    NoProcedure,
    /// A Floor Request, which starts a conversation but is never sent on.
    FloorRequest,
    /// The call has no subchannel and no unicast member.
    NoSubchannel,
    /// Too long for the bearer's `mtu`.
    Oversize,
    /// Beyond the call's admitted rate, on a bearer with none to spare.
    OverRate,
    /// The key has no reserved index left.
    KeyExhausted,
    /// Too many SSRCs at once in one encrypted call.
    TooManyTalkers,
    /// The worker that has the call's area is behind.
    QueueFull,
    /// Media that had waited longer than `stale_ms`.
    Stale,
    /// STUN, or a datagram with nothing in it, which senders use to keep a NAT open.
    Keepalive,
    /// The call's own unicast that has come back to it, or more from the sender that brought it.
    Loop,
    /// The worker was overloaded, and other calls took precedence.
    Shed,
}

impl DropReason {
    pub(crate) const NAMES: [&'static str; 17] = [
        "duplicate",
        "malformed",
        "truncated",
        "unknown_sender",
        "authentication",
        "no_procedure",
        "floor_request",
        "no_subchannel",
        "oversize",
        "over_rate",
        "key_exhausted",
        "too_many_talkers",
        "queue_full",
        "stale",
        "keepalive",
        "loop",
        "shed",
    ];

    /// Its name in [`Status::dropped`].
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// Counters since the start. `packets_in` equals `packets_forwarded` plus the sum of `dropped`.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// Datagrams that arrived.
    pub packets_in: u64,
    /// Those passed on to at least one bearer, member or other worker.
    pub packets_forwarded: u64,
    /// The others, by reason. A reason that has not occurred is absent.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Floor messages that were ignored because their datagram had more than eight.
    pub floor_messages_over_limit: u64,
    /// Datagrams made for unicast members, and Floor Acks.
    pub unicast_packets: u64,
    /// Those of them that could not be protected or sent.
    pub unicast_lost: u64,
    /// Datagrams for members that an overloaded worker shed. They are not in `unicast_packets`.
    pub unicast_shed: u64,
    /// How many workers have shed packets in the last half second.
    pub workers_overloaded: usize,
    /// Packets that an area on another worker did not get in time, or had no subchannel for.
    pub handoff_lost: u64,
    /// Orders that had no procedure in a conversation's state.
    pub orders_discarded: u64,
    /// Conversations that are on unicast for want of room.
    pub conversations_waiting: usize,
    /// By name.
    pub bearers: BTreeMap<Arc<str>, BearerStatus>,
    /// Those that are not idle.
    pub conversations: Vec<ConversationStatus>,
}

impl Status {
    /// Adds another worker's share.
    pub(crate) fn merge(&mut self, other: Self) {
        self.packets_in += other.packets_in;
        self.packets_forwarded += other.packets_forwarded;
        for (reason, count) in other.dropped {
            *self.dropped.entry(reason).or_default() += count;
        }
        self.floor_messages_over_limit += other.floor_messages_over_limit;
        self.unicast_packets += other.unicast_packets;
        self.unicast_lost += other.unicast_lost;
        self.unicast_shed += other.unicast_shed;
        self.workers_overloaded += other.workers_overloaded;
        self.handoff_lost += other.handoff_lost;
        self.orders_discarded += other.orders_discarded;
        self.conversations_waiting += other.conversations_waiting;
        self.bearers.extend(other.bearers);
        self.conversations.extend(other.conversations);
        self.conversations.sort_by(|a, b| (&a.call, &a.area).cmp(&(&b.call, &b.area)));
    }
}

/// One bearer. Octets are those of the MB2-U payload, which is what the radio carries.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct BearerStatus {
    /// Its area.
    pub area: Arc<str>,
    /// False while a BM-SC has yet to activate it.
    pub active: bool,
    /// Its TMGI in hex, while it is active.
    pub tmgi: Option<String>,
    /// Where its datagrams go, while it is active.
    pub bmsc: Option<SocketAddr>,
    /// With `mb2c`, how it stands at the BM-SC.
    pub(crate) activation: Option<Activation>,
    /// Conversations that hold a subchannel.
    pub conversations: usize,
    /// CIDs of profile 0x0101 in use.
    pub cids_in_use: usize,
    /// Its budget.
    pub gbr_kbps: Option<u32>,
    /// The sum of the rates at which its conversations were admitted.
    pub admitted_kbps: f64,
    /// Its rate in the last whole second.
    pub rate_kbps: f64,
    /// False from a failed send or an ICMP error until sending has gone well for a few seconds, and
    /// while it is not active.
    pub reachable: bool,
    /// Datagrams made for it, lost ones included.
    pub packets: u64,
    /// Their octets.
    pub octets: u64,
    /// The RTP packets among them.
    pub media_packets: u64,
    /// RTP packets that went by profile 0x0000 for want of a CID.
    pub media_without_cid: u64,
    /// The IP, UDP and RTP header octets of the media.
    pub header_octets_before: u64,
    /// What stood for those octets on the bearer.
    pub header_octets_after: u64,
    /// Packets that it did not take: `oversize`, `over_rate`, `key_exhausted`.
    pub refused: BTreeMap<&'static str, u64>,
    /// Datagrams made and not sent: `queue_full`, `send_failed`, `unreachable`.
    pub lost: BTreeMap<&'static str, u64>,
    /// Datagrams that were sent and drew an ICMP error. Hosts limit those, so more may be lost.
    pub bounced: u64,
    /// With `control_key`, the next SRTCP index of its general purpose SSRC. It wraps at 2^31.
    pub control_index: Option<u32>,
}

/// One call's counters, since it was created or changed its group.
#[derive(Debug, Default, Serialize, JsonSchema)]
pub(crate) struct CallStatus {
    /// Datagrams that arrived for it.
    pub packets_in: u64,
    /// Those passed on to at least one bearer, member or other worker.
    pub packets_forwarded: u64,
    /// The others, by reason. A reason that has not occurred is absent.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Floor messages that were ignored because their datagram had more than eight. It is absent
    /// if there were none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_messages_over_limit: Option<u64>,
    /// Datagrams for the call's members that an overloaded worker shed.
    pub unicast_shed: u64,
    /// One for each of its areas.
    pub conversations: Vec<ConversationStatus>,
}

impl CallStatus {
    pub fn new(forwarded: u64, dropped: &DropCounts) -> Self {
        Self {
            packets_in: forwarded + dropped.iter().sum::<u64>(),
            packets_forwarded: forwarded,
            dropped: occurred(&DropReason::NAMES, dropped),
            ..Self::default()
        }
    }

    /// Adds another worker's share. Only one of them counts the call's packets.
    pub fn merge(self, other: Self) -> Self {
        let (mut sum, rest) = if self.packets_in > 0 { (self, other) } else { (other, self) };
        sum.conversations.extend(rest.conversations);
        sum.conversations.sort_by(|a, b| a.area.cmp(&b.area));
        sum
    }
}

/// One call in one area.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ConversationStatus {
    /// The call's name.
    pub call: Arc<str>,
    /// Its group ID.
    pub group: Arc<str>,
    /// The area's name.
    pub area: Arc<str>,
    /// Where it stands.
    pub state: State,
    /// With `priority`, its rank.
    pub urgency: Urgency,
    /// Its call's.
    pub priority: u8,
    /// The bearer, while it has a subchannel.
    pub bearer: Option<Arc<str>>,
    /// The inner destination of its media.
    pub media: Option<SocketAddr>,
    /// The inner destination of its floor control.
    pub floor: Option<SocketAddr>,
    /// The SSRC of its floor control.
    pub floor_ssrc: Option<u32>,
    /// The rate at which it was admitted.
    pub admitted_kbps: Option<f64>,
    /// The CIDs of its talkers.
    pub cids: Vec<u16>,
    /// The call's packets that were not put on a bearer of this area, by reason, whether or not
    /// they went by unicast. A reason that has not occurred is absent.
    pub not_broadcast: BTreeMap<&'static str, u64>,
}

/// The counts that are not zero, by name.
pub(crate) fn occurred(names: &[&'static str], counts: &[u64]) -> BTreeMap<&'static str, u64> {
    names.iter().copied().zip(counts.iter().copied()).filter(|&(_, count)| count > 0).collect()
}

/// By [`DropReason`].
pub(crate) type DropCounts = [u64; DropReason::NAMES.len()];

/// A shard's running form of [`Status`].
#[derive(Default)]
pub(crate) struct Counters {
    pub forwarded: u64,
    pub dropped: DropCounts,
    pub floor_messages_over_limit: u64,
    pub unicast_packets: u64,
    pub unicast_lost: u64,
    pub unicast_shed: u64,
    pub handoff_lost: u64,
    pub orders_discarded: u64,
}

impl Counters {
    pub fn to_status(&self) -> Status {
        Status {
            packets_in: self.forwarded + self.dropped.iter().sum::<u64>(),
            packets_forwarded: self.forwarded,
            dropped: occurred(&DropReason::NAMES, &self.dropped),
            floor_messages_over_limit: self.floor_messages_over_limit,
            unicast_packets: self.unicast_packets,
            unicast_lost: self.unicast_lost,
            unicast_shed: self.unicast_shed,
            handoff_lost: self.handoff_lost,
            orders_discarded: self.orders_discarded,
            ..Status::default()
        }
    }
}
