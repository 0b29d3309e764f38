//! Finds the RTP flow to which each RTCP stream belongs. A stream is the RTCP with one source,
//! destination and sender SSRC. Floor control often has its own port, and only the SDP, which is
//! not available here, links that port to the media.

use super::{Captured, Flow, Path};
use crate::clock::{Nanos, SECOND};
use crate::wire::{app, be16, be32, floor};
use arrayvec::ArrayVec;
use foldhash::HashMap;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

const MAX_STREAMS: usize = 1 << 17;
/// The maximum number of candidate flows per lookup, which bounds the time spent on one stream.
const MAX_CANDIDATE_FLOWS: usize = 256;
/// The maximum distance between a floor control port and the media port that it is matched with.
const NEARBY_PORTS: u16 = 10;

/// Whether a datagram starts with an RTCP header and an SSRC, and is as long as that header says.
/// The length is not checked if the snap length truncated the datagram.
pub(super) fn is_plausible_rtcp(captured: &Captured) -> bool {
    let payload = &captured.payload[..];
    matches!(payload, [0x80..0xc0, 200..=207, _, _, _, _, _, _, ..])
        && (captured.cut || 4 + 4 * usize::from(be16(payload, 2)) <= payload.len())
}

/// Whether the lengths of the RTCP packets in a datagram add up to the datagram's length (RFC 3550
/// A.2).
fn is_valid_compound(datagram: &[u8]) -> bool {
    app::split_compound(datagram).is_some()
}

/// Identifies an RTCP stream by its source and destination, and its sender's SSRC.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct StreamId {
    path: Path,
    sender_ssrc: u32,
}

impl StreamId {
    fn of(path: Path, datagram: &[u8]) -> Self {
        Self { path, sender_ssrc: be32(datagram, 4) }
    }
}

#[derive(Default)]
struct Stream {
    started: Nanos,
    /// Whether the stream is known to be RTCP. One cleartext datagram with consistent lengths
    /// proves that. In SRTCP, only the first header can be checked, so the proof is a second
    /// datagram with the same SSRC.
    is_confirmed: bool,
    /// Whether the stream carries floor control, or any other APP packets.
    is_floor: bool,
    /// The first few talker SSRCs that the stream's floor messages name.
    talkers: ArrayVec<u32, 4>,
    flow: Option<usize>,
    /// Whether `flow` is only a guess. When reading from a pipe, the correct flow may appear later.
    is_guessed: bool,
}

/// Matches RTCP streams with RTP flows. A flow is identified by its index in [`super::Flows::all`].
#[derive(Default)]
pub(super) struct RtcpMatcher {
    streams: BTreeMap<StreamId, Stream>,
    /// The flows, by destination host and SSRC.
    by_ssrc: HashMap<(IpAddr, u32), Vec<usize>>,
    /// The flows, by source and destination host, destination port and source port.
    by_ports: BTreeMap<([IpAddr; 2], u16, u16), usize>,
    /// The source and destination of each flow's floor control, by flow index.
    floor_paths: HashMap<usize, Path>,
    /// How often each [`port_offset`] occurs between a floor control stream and a candidate flow. A
    /// server uses the same offset for all its calls, so a flow with a more common offset is a
    /// better match.
    port_offset_counts: HashMap<u16, usize>,
    /// Whether a guess has been logged. Only the first guess is logged.
    has_guessed: bool,
}

impl RtcpMatcher {
    /// Empties the lookup tables of flows, so that they can be rebuilt with new flow indexes. The
    /// streams are kept.
    pub fn forget_flows(&mut self) {
        *self = Self { streams: std::mem::take(&mut self.streams), ..Self::default() };
    }

    /// Adds a flow to the lookup tables.
    pub fn add_flow(&mut self, flow_index: usize, flow: &Flow) {
        let Flow { source, destination, .. } = flow;
        self.by_ports.insert(
            ([source.ip(), destination.ip()], destination.port(), source.port()),
            flow_index,
        );
        for &ssrc in &flow.ssrcs {
            self.add_ssrc(flow_index, destination.ip(), ssrc);
        }
    }

    pub fn add_ssrc(&mut self, flow_index: usize, receiver: IpAddr, ssrc: u32) {
        let flows = self.by_ssrc.entry((receiver, ssrc)).or_default();
        if flows.len() < MAX_CANDIDATE_FLOWS && !flows.contains(&flow_index) {
            flows.push(flow_index);
        }
    }

    /// Records an RTCP datagram, which must have passed [`is_plausible_rtcp`].
    pub fn observe(&mut self, path: Path, time: Nanos, datagram: &[u8]) {
        let id = StreamId::of(path, datagram);
        let is_repeated = self.streams.contains_key(&id);
        if self.streams.len() >= MAX_STREAMS && !is_repeated {
            return;
        }
        let stream =
            self.streams.entry(id).or_insert(Stream { started: time, ..Stream::default() });
        stream.is_confirmed |= is_repeated || is_valid_compound(datagram);
        // SRTCP hides the floor messages, but the type of its first packet is still readable.
        stream.is_floor |= datagram[1] == app::PACKET_TYPE;
        for floor in floor::in_datagram(datagram) {
            stream.is_floor = true;
            for ssrc in floor.all_parties().filter_map(|party| party.ssrc) {
                if !stream.talkers.contains(&ssrc) && !stream.talkers.is_full() {
                    stream.talkers.push(ssrc);
                }
            }
        }
    }

    pub fn is_confirmed(&self, path: Path, datagram: &[u8]) -> bool {
        let stream = self.streams.get(&StreamId::of(path, datagram));
        stream.map_or_else(|| is_valid_compound(datagram), |stream| stream.is_confirmed)
    }

    /// Assigns the streams whose flow is certain, so that no other stream is later assigned to one
    /// of those flows by a guess. Also counts the port offsets.
    pub fn assign_certain_streams(&mut self, flows: &[Flow], by_path: &HashMap<Path, usize>) {
        let mut offsets = HashMap::default();
        for (&id, stream) in self.streams.iter().filter(|(_, stream)| stream.is_floor) {
            let candidates = BTreeSet::from_iter(
                self.flows_sharing_ssrc(id, stream).chain(self.flows_on_nearby_ports(id.path)),
            );
            for flow_index in candidates {
                *offsets.entry(port_offset(id.path, &flows[flow_index])).or_default() += 1;
            }
        }
        self.port_offset_counts = offsets;
        for id in Vec::from_iter(self.streams.keys().copied()) {
            let flow = by_path
                .get(&id.path)
                .copied()
                .or_else(|| self.certain_flow(id, &self.streams[&id], flows));
            self.assign(id, flow);
        }
    }

    /// Finds and remembers the flow of an RTCP datagram's stream. See
    /// [`super::Flows::resolve_flow`].
    pub fn resolve_flow(
        &mut self,
        path: Path,
        datagram: &[u8],
        flows: &[Flow],
        may_guess: bool,
    ) -> Option<usize> {
        let id = StreamId::of(path, datagram);
        let stream = self.streams.get(&id)?;
        let certain = match stream.flow {
            Some(assigned) if !stream.is_guessed => Some(assigned),
            _ => self.certain_flow(id, stream, flows),
        };
        // An earlier guess stands until a certain match replaces it.
        let mut flow = certain.or(stream.flow);
        if flow.is_none() && may_guess && stream.is_floor && stream.is_confirmed {
            flow = self.guess_flow(path, stream, flows);
        }
        if certain.is_none() && flow.is_some() && !self.has_guessed {
            self.has_guessed = true;
            let Path { source: from, destination: to } = path;
            tracing::info!(%from, %to, "floor control shares no SSRC with any RTP flow, so its flow is guessed from its addresses and ports");
        }
        self.streams.get_mut(&id)?.is_guessed = certain.is_none();
        self.assign(id, flow);
        flow
    }

    fn assign(&mut self, id: StreamId, flow: Option<usize>) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.flow = flow;
        if stream.is_floor
            && let Some(flow) = flow
        {
            self.floor_paths.insert(flow, id.path);
        }
    }

    /// Finds the flow that shares an SSRC with the stream, or else the flow whose ports are one
    /// below the stream's (RFC 3550 11).
    fn certain_flow(&self, id: StreamId, stream: &Stream, flows: &[Flow]) -> Option<usize> {
        let Path { source: from, destination: to } = id.path;
        let one_port_below =
            ([from.ip(), to.ip()], to.port().wrapping_sub(1), from.port().wrapping_sub(1));
        self.flows_sharing_ssrc(id, stream)
            .min_by_key(|&flow_index| self.match_distance(id.path, stream, &flows[flow_index]))
            .or_else(|| self.by_ports.get(&one_port_below).copied())
    }

    /// Guesses the stream's flow. The flow must be between the same two hosts as the stream, and
    /// must have no other floor control yet. It must also have a nearby destination port, or be the
    /// only flow between those hosts.
    fn guess_flow(&self, path: Path, stream: &Stream, flows: &[Flow]) -> Option<usize> {
        let nearby = self
            .flows_on_nearby_ports(path)
            .filter(|&flow_index| self.has_no_other_floor(flow_index, path));
        let mut all = self.flows_in_port_range(path, 0, u16::MAX);
        let first = all.next();
        let has_others = all.next().is_some();
        let only =
            first.filter(|&flow_index| !has_others && self.has_no_other_floor(flow_index, path));
        nearby
            .min_by_key(|&flow_index| self.match_distance(path, stream, &flows[flow_index]))
            .or(only)
    }

    /// Whether the flow has no floor control other than that on `path`.
    fn has_no_other_floor(&self, flow_index: usize, path: Path) -> bool {
        self.floor_paths.get(&flow_index).is_none_or(|floor| *floor == path)
    }

    fn flows_sharing_ssrc(
        &self,
        StreamId { path, sender_ssrc }: StreamId,
        stream: &Stream,
    ) -> impl Iterator<Item = usize> {
        let ssrcs = stream.talkers.iter().copied().chain([sender_ssrc]);
        ssrcs
            .filter_map(move |ssrc| self.by_ssrc.get(&(path.destination.ip(), ssrc)))
            .flatten()
            .copied()
    }

    fn flows_on_nearby_ports(&self, path: Path) -> impl Iterator<Item = usize> {
        let port = path.destination.port();
        self.flows_in_port_range(
            path,
            port.saturating_sub(NEARBY_PORTS),
            port.saturating_add(NEARBY_PORTS),
        )
        .take(MAX_CANDIDATE_FLOWS)
    }

    /// Returns the flows between the two hosts of `path` that have a destination port in
    /// `low..=high`.
    fn flows_in_port_range(&self, path: Path, low: u16, high: u16) -> impl Iterator<Item = usize> {
        let hosts = [path.source.ip(), path.destination.ip()];
        self.by_ports.range((hosts, low, 0)..=(hosts, high, u16::MAX)).map(|(_, &flow)| flow)
    }

    /// Returns a sort key that is lowest for the likeliest flow. If two flows' ports are equally
    /// close, the flow whose port is below the RTCP port wins.
    fn match_distance(&self, path: Path, stream: &Stream, flow: &Flow) -> impl Ord + use<> {
        let port_distance = |rtcp: SocketAddr, media: SocketAddr| {
            (rtcp.port().abs_diff(media.port()), media.port() > rtcp.port())
        };
        let is_from_other_host = path.source.ip() != flow.source.ip();
        let offset_count = if stream.is_floor {
            self.port_offset_counts.get(&port_offset(path, flow)).copied()
        } else {
            None
        };
        let (flow_started, _) = flow.span;
        let started_apart = stream.is_floor && stream.started.abs_diff(flow_started) > SECOND;
        (
            is_from_other_host,
            Reverse(offset_count),
            started_apart,
            port_distance(path.destination, flow.destination),
            port_distance(path.source, flow.source),
        )
    }
}

/// Returns how far the RTCP destination port is above the flow's, modulo 65536.
fn port_offset(path: Path, flow: &Flow) -> u16 {
    path.destination.port().wrapping_sub(flow.destination.port())
}
