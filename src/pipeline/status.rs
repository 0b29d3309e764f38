//! Counters, and the current state of bearers and conversations.

use super::Activation;
use crate::subchannel::{Conversation, MissingResource, State, SubchannelControl, Urgency};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

/// Why a received datagram was not forwarded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DropReason {
    /// A duplicate RTP packet or floor message. A floor message whose Message Sequence Number is
    /// not ahead of the last one counts as a duplicate.
    Duplicate,
    /// The datagram is neither RTP nor RTCP, or its length fields are inconsistent.
    Malformed,
    /// The datagram was truncated by a capture's snap length or by the receive buffer.
    Truncated,
    /// No call on the receiving port has the datagram's sender as its `from`.
    UnknownSender,
    /// An RTCP packet failed authentication with `floor_key_in`.
    Authentication,
    /// The conversation's current state has no procedure for the packet (TS 24.380 clause 10.2.1).
    /// This includes RTCP other than the floor messages that mb2u handles.
    NoProcedure,
    /// A Floor Request, which starts a conversation but is never forwarded.
    FloorRequest,
    /// The call has no subchannel, and no member needs the packet by unicast.
    NoSubchannel,
    /// The packet would exceed the bearer's `mtu`, or is too long for any bearer.
    Oversize,
    /// The call exceeds its admitted rate, and the bearer has no spare bandwidth.
    OverRate,
    /// The key has no reserved SRTP or SRTCP index left.
    KeyExhausted,
    /// An encrypted call has too many SSRCs at once.
    TooManyTalkers,
    /// The cross-worker queue is full, because the worker that serves the call or its area is
    /// behind.
    QueueFull,
    /// A media packet had waited longer than `stale_ms`.
    Stale,
    /// A NAT keep-alive: STUN, or a datagram without content.
    Keepalive,
    /// A routing loop: a packet that was sent to a member came back to the same call, or the
    /// packet's sender is briefly blocked because of such a loop.
    Loop,
    /// The worker was overloaded, and dropped the packet in favour of other calls.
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

    /// Returns the reason's key in [`Status::dropped`].
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// Why a conversation's speech does not reach the listeners of a bearer, so that its members depend
/// on unicast.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum UnicastReason {
    NotAdmitted(MissingResource),
    Forced,
    BmscUnreachable,
}

impl UnicastReason {
    /// Returns `None` if the conversation is being broadcast, or is not in progress.
    pub(super) fn of(control: &SubchannelControl, conversation: &Conversation) -> Option<Self> {
        match conversation.state() {
            // An unreachable bearer still admits conversations until it is full, but more capacity
            // on it would not help.
            State::Waiting if control.are_all_bmscs_unreachable(conversation) => {
                Some(Self::BmscUnreachable)
            }
            State::Waiting => Some(Self::NotAdmitted(conversation.missing_resource())),
            State::Held => Some(Self::Forced),
            State::Active if !conversation.setup.shared.is_on_air() => Some(Self::BmscUnreachable),
            State::Active | State::Idle | State::Unmapping => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::NotAdmitted(MissingResource::Listeners) => super::event::TOO_FEW_LISTENERS,
            Self::NotAdmitted(MissingResource::Bearer) => "no_bearer",
            Self::NotAdmitted(MissingResource::SuitableQci) => "no_suitable_qci",
            Self::NotAdmitted(MissingResource::Port) => "no_port",
            Self::NotAdmitted(MissingResource::Bandwidth) => "no_bandwidth",
            Self::Forced => "forced_unicast",
            Self::BmscUnreachable => "bmsc_unreachable",
        }
    }
}

/// Counters since startup, and the current state of bearers and conversations. `packets_in` equals
/// `packets_forwarded` plus the sum of `dropped`.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// Datagrams received.
    pub packets_in: u64,
    /// Received datagrams that were forwarded to at least one bearer, member or other worker.
    pub packets_forwarded: u64,
    /// Received datagrams that were not forwarded, by reason. A reason that has not occurred is
    /// absent.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Floor messages that were ignored because they came after the eighth in one datagram.
    pub floor_messages_over_limit: u64,
    /// Unicast datagrams generated, for members and as Floor Acks.
    pub unicast_packets: u64,
    /// Datagrams counted in `unicast_packets` that could not be encrypted or sent.
    pub unicast_lost: u64,
    /// Datagrams for members that an overloaded worker shed (dropped). They are not counted in
    /// `unicast_packets`.
    pub unicast_shed: u64,
    /// How many workers have shed packets in the last half second.
    pub workers_overloaded: usize,
    /// Packets lost between workers: the cross-worker queue was full, the packet waited too long,
    /// or the area on the other worker had no subchannel for it. This has nothing to do with radio
    /// handover.
    pub handoff_lost: u64,
    /// Commands, such as map and unmap, that were ignored because they have no procedure in the
    /// conversation's current state.
    pub orders_discarded: u64,
    /// Conversations that are on unicast because no bearer has capacity for them.
    pub conversations_waiting: usize,
    /// The status of each bearer, by name.
    pub bearers: BTreeMap<Arc<str>, BearerStatus>,
    /// The status of each conversation that is not idle.
    pub conversations: Vec<ConversationStatus>,
}

impl Status {
    /// Adds another worker's counters and bearers to this status.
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
    }
}

impl ConversationStatus {
    /// Sorts conversations by call, and then by area.
    pub(crate) fn sort(conversations: &mut [Self]) {
        conversations.sort_unstable_by(|a, b| (&a.call, &a.area).cmp(&(&b.call, &b.area)));
    }
}

/// The status of one bearer. Sizes and rates count the MB2-U payload, which is what the radio
/// carries.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct BearerStatus {
    /// The name of the bearer's area.
    pub area: Arc<str>,
    /// Whether the bearer is active. It is false while the bearer waits for a BM-SC to activate it.
    pub active: bool,
    /// The bearer's TMGI in hex, while the bearer is active.
    pub tmgi: Option<String>,
    /// The BM-SC's MB2-U address and port, while the bearer is active.
    pub bmsc: Option<SocketAddr>,
    /// The status of the activation, for a bearer with `mb2c` or `mbsmf`.
    pub(crate) activation: Option<Activation>,
    /// How many conversations have a subchannel on the bearer.
    pub conversations: usize,
    /// How many ROHC context IDs (CIDs) of profile 0x0101 are in use.
    pub cids_in_use: usize,
    /// The bearer's guaranteed bit rate (GBR), in kbit/s.
    pub gbr_kbps: Option<u32>,
    /// The sum of the rates at which the bearer's conversations were admitted, in kbit/s.
    pub admitted_kbps: f64,
    /// The bearer's sending rate in the last whole second, in kbit/s.
    pub rate_kbps: f64,
    /// Whether the BM-SC is reachable. It becomes false after a failed send or an ICMP error, and
    /// true again once sending has succeeded for a few seconds. It is also false while the bearer
    /// is not active.
    pub reachable: bool,
    /// Datagrams generated for the bearer, including those counted in `lost`.
    pub packets: u64,
    /// MB2-U payload bytes of the datagrams counted in `packets`.
    pub octets: u64,
    /// How many of the datagrams counted in `packets` carried RTP.
    pub media_packets: u64,
    /// RTP packets that were sent uncompressed (ROHC profile 0x0000) because no CID was free.
    pub media_without_cid: u64,
    /// Bytes of IP, UDP and RTP header in the bearer's media packets, before compression.
    pub header_octets_before: u64,
    /// Bytes of header in the bearer's media packets, after compression.
    pub header_octets_after: u64,
    /// Packets that mb2u refused to send on the bearer, by reason: `oversize`, `over_rate` or
    /// `key_exhausted`.
    pub refused: BTreeMap<&'static str, u64>,
    /// Datagrams that were generated but not sent, by reason: `queue_full`, `send_failed` or
    /// `unreachable`.
    pub lost: BTreeMap<&'static str, u64>,
    /// Sent datagrams for which an ICMP error came back. Hosts rate-limit ICMP errors, so more
    /// datagrams may have been lost.
    pub bounced: u64,
    /// For a bearer with `control_key`, the next SRTCP index of the general purpose subchannel's
    /// SSRC. The index wraps at 2^31.
    pub control_index: Option<u32>,
    /// The bytes sent in the busiest second of each recent sample period, oldest first.
    #[serde(skip)]
    pub(crate) recent_peaks: Vec<u32>,
}

/// One call's counters, since the call was created or its group ID last changed.
#[derive(Debug, Default, Serialize, JsonSchema)]
pub(crate) struct CallStatus {
    /// Datagrams received for the call.
    pub packets_in: u64,
    /// Received datagrams that were forwarded to at least one bearer, member or other worker.
    pub packets_forwarded: u64,
    /// Received datagrams that were not forwarded, by reason. A reason that has not occurred is
    /// absent.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Floor messages that were ignored because they came after the eighth in one datagram. The
    /// field is absent if there were none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_messages_over_limit: Option<u64>,
    /// Datagrams for the call's members that an overloaded worker shed (dropped).
    pub unicast_shed: u64,
    /// The call's conversations, one per area.
    pub conversations: Vec<ConversationStatus>,
}

impl CallStatus {
    pub fn new(forwarded: u64, dropped: &DropCounts) -> Self {
        Self {
            packets_in: forwarded + dropped.iter().sum::<u64>(),
            packets_forwarded: forwarded,
            dropped: nonzero_counts(&DropReason::NAMES, dropped),
            ..Self::default()
        }
    }

    /// Combines two workers' parts of one call's status. Only the worker with the call stage counts
    /// the call's packets, so the counters are not added.
    pub fn merge(self, other: Self) -> Self {
        let (mut with_counts, rest) =
            if self.packets_in > 0 { (self, other) } else { (other, self) };
        with_counts.conversations.extend(rest.conversations);
        ConversationStatus::sort(&mut with_counts.conversations);
        with_counts
    }
}

/// The status of a conversation, which is one call in one area.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ConversationStatus {
    /// The call's name.
    pub call: Arc<str>,
    /// The call's MCPTT group ID.
    pub group: Arc<str>,
    /// The area's name.
    pub area: Arc<str>,
    /// The conversation's state.
    pub state: State,
    /// The conversation's urgency. The urgency and `priority` together determine the pre-emption
    /// priority.
    pub urgency: Urgency,
    /// The call's configured `priority`.
    pub priority: u8,
    /// Whether speech is arriving. It is true from a Floor Taken or a speech packet until a Floor
    /// Idle, or until no speech has arrived for 400 ms.
    pub talking: bool,
    /// While `talking`, the user ID that the last Floor Taken gave for the talker, if any. After a
    /// restart or a failover, it may be unknown until the next Floor Taken.
    pub talker: Option<Arc<str>>,
    /// How many of the call's members are in the area's coverage.
    pub listeners: u32,
    /// The call's configured `min_listeners`.
    pub min_listeners: u16,
    /// The bearer's name, while the conversation has a subchannel.
    pub bearer: Option<Arc<str>>,
    /// Why the call's members in this area depend on unicast, or null if the conversation is being
    /// broadcast or is not in progress: `no_bearer`, `no_suitable_qci`, `no_port`, `no_bandwidth`,
    /// `too_few_listeners`, `forced_unicast` or `bmsc_unreachable`. Later versions may add reasons.
    pub unicast_reason: Option<&'static str>,
    /// The subchannel's address and port for media, inside the MB2-U tunnel.
    pub media: Option<SocketAddr>,
    /// The subchannel's address and port for floor control, inside the MB2-U tunnel.
    pub floor: Option<SocketAddr>,
    /// The SSRC of the conversation's floor control messages on the bearer.
    pub floor_ssrc: Option<u32>,
    /// The rate at which the conversation was admitted to the bearer, in kbit/s.
    pub admitted_kbps: Option<f64>,
    /// The ROHC context IDs (CIDs) of the conversation's talkers.
    pub cids: Vec<u16>,
    /// How many of the call's packets were not sent on a bearer of this area, by reason. A packet
    /// counts even if it was sent by unicast. A reason that has not occurred is absent.
    pub not_broadcast: BTreeMap<&'static str, u64>,
    /// Why a packet for the bearer or the members was dropped in the last few seconds, if one was.
    #[serde(skip)]
    pub(crate) recent_drop: Option<DropReason>,
    /// The datagrams for the call's members, in any area, that have been shed.
    #[serde(skip)]
    pub(crate) call_unicast_shed: u64,
}

/// Pairs each count with its name, and leaves out the counts that are zero.
pub(crate) fn nonzero_counts(
    names: &[&'static str],
    counts: &[u64],
) -> BTreeMap<&'static str, u64> {
    names.iter().copied().zip(counts.iter().copied()).filter(|&(_, count)| count > 0).collect()
}

/// Packet counts, indexed by [`DropReason`].
pub(crate) type DropCounts = [u64; DropReason::NAMES.len()];

/// The counters that a shard updates per packet, from which a [`Status`] is built.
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
            dropped: nonzero_counts(&DropReason::NAMES, &self.dropped),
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
