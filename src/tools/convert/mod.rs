//! `mb2u convert`: assigns a capture's packets to calls, runs the pipeline on them, and summarises
//! the result.

mod bearer_use;
mod converter;
mod group_rate;

pub(crate) use bearer_use::BearerUse;
pub(crate) use converter::CallSavings;

use super::report::{FormatUse, Trace};
use crate::capture::{CaptureCounts, ClassifiedPacket, Classifier, Flow, FlowSelector};
use crate::clock::{MILLISECOND, Nanos};
use crate::config::{Config, Kind, Name, Object};
use crate::pipeline::Status;
use anyhow::{Result, bail};
use converter::Converter;
use foldhash::HashSet;
use serde::Serialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

/// The `listen` address of the calls that are created from flows. The capture's own addresses are
/// not used, because they may not be valid in a configuration.
const FLOW_LISTEN_ADDRESS: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 5004);

#[derive(Serialize)]
pub(crate) struct Conversion {
    #[serde(flatten)]
    pub status: Status,
    pub calls: BTreeMap<Name, CallSavings>,
    /// Where the octets went until the last input packet, by bearer.
    pub octets: BTreeMap<Name, BearerUse>,
    /// The media packets, by ROHC packet format.
    pub formats: BTreeMap<&'static str, FormatUse>,
    pub capture: CaptureCounts,
    /// All flows in the capture, including those that were not selected.
    pub flows: Vec<Flow>,
    /// The numbers of packets that were not passed to any call, by kind.
    pub left_out: BTreeMap<String, u64>,
    #[serde(skip)]
    pub trace: Trace,
    /// The rate of one group during speech, in kbit/s: first with ROHC, and then without.
    #[serde(skip)]
    pub group_kbps: Option<[f64; 2]>,
}

/// Returns the largest number of ROHC context IDs (CIDs) that these flows could use at once. A
/// talker keeps a CID until the conversation ends.
pub(crate) fn cids_needed<'a>(config: &Config, flows: impl Iterator<Item = &'a Flow>) -> usize {
    let silence = Nanos::from(config.timers.silence_ms) * MILLISECOND;
    // A flow needs its CIDs from its first packet until the silence timer ends the conversation.
    // Each change is a time, and the number of CIDs that are taken (positive) or freed (negative).
    let changes = flows.flat_map(|flow| {
        let talkers = flow.ssrcs.len().min(crate::subchannel::MAX_TALKERS) as isize;
        let (first_packet_at, last_packet_at) = flow.span;
        [(first_packet_at, talkers), (last_packet_at + silence + 1, -talkers)]
    });
    let mut changes = Vec::from_iter(changes);
    changes.sort_unstable();
    let in_use = changes.iter().scan(0, |in_use, (_, change)| {
        *in_use += change;
        Some(*in_use)
    });
    in_use.max().unwrap_or(0) as usize
}

/// The numbers of packets that were not passed to any call, by kind.
type LeftOut = BTreeMap<&'static str, u64>;

pub(crate) fn convert(
    config: &Config,
    mut packets: Classifier,
    selectors: &[FlowSelector],
    output: impl Write,
) -> Result<Conversion> {
    let mut converter = Converter::new(config, output)?;
    let has_calls = config.catalog.calls().next().is_some();
    let left_out = if has_calls && selectors.is_empty() {
        feed_all(&mut converter, &mut packets)?
    } else {
        feed_flows(&mut converter, config, &mut packets, selectors)?
    };
    // The Maps that follow the capture would dominate the shares of a short one.
    let octets = std::mem::take(&mut converter.octets);
    converter.run_timers(Nanos::MAX)?;
    converter.writer.out.flush()?;
    let status = converter.pipeline.status(Duration::from_nanos(converter.now));
    let capture = packets.reader.counts();
    let input_name = packets.reader.name();
    let flows = packets.flows.all();
    let accounted_for = status.packets_in + left_out.values().sum::<u64>();
    let other_contents = capture.unused_by_kind(accounted_for);
    let fragments = ("datagrams that lack a fragment", capture.incomplete_fragmented);
    let left_out = left_out.into_iter().chain([fragments]).filter(|&(_, count)| count > 0);
    if status.packets_in == 0 && has_calls {
        let contents = match flows.first() {
            Some(flow) => format!("The first RTP flow goes to {}", flow.destination),
            None => format!("The capture holds {}", capture.describe()),
        };
        bail!(
            "nothing in {input_name} is addressed to a call's `listen`; set `listen` to the destination of the \
             packets (0.0.0.0 matches any address). {contents}"
        );
    }
    Ok(Conversion {
        status,
        calls: converter.calls,
        octets,
        formats: converter
            .trace
            .formats
            .iter()
            .map(|(format, used)| (format.name(), *used))
            .collect(),
        flows: flows.into(),
        left_out: left_out
            .map(|(kind, count)| (kind.into(), count))
            .chain(other_contents)
            .collect(),
        capture,
        trace: converter.trace,
        group_kbps: converter.group_rate.kbps(),
    })
}

const FOR_NO_CALL: &str = "RTP and RTCP for no call";

/// Passes each datagram, even one that is not RTP, to the configured call that listens on the
/// datagram's destination.
fn feed_all(converter: &mut Converter<impl Write>, packets: &mut Classifier) -> Result<LeftOut> {
    let mut left_out_rtcp = 0;
    while let Some(captured) = packets.reader.next()? {
        let may_be_media = packets.flows.observe(&captured);
        let is_rtcp = may_be_media && packets.flows.is_rtcp(&captured);
        let has_call = converter.feed(&captured, captured.source, captured.destination)?;
        left_out_rtcp += u64::from(is_rtcp && !has_call);
    }
    let flows = packets.flows.all().iter();
    let for_no_call =
        flows.filter(|flow| converter.pipeline.look_up_port(flow.destination).is_none());
    let left_out_rtp: u64 = for_no_call.map(|flow| flow.packets).sum();
    Ok([(FOR_NO_CALL, left_out_rtcp + left_out_rtp)].into())
}

/// Passes the selected flows to the pipeline. If no calls are configured, a call is created for
/// each flow.
fn feed_flows(
    converter: &mut Converter<impl Write>,
    config: &Config,
    packets: &mut Classifier,
    selectors: &[FlowSelector],
) -> Result<LeftOut> {
    let has_calls = config.catalog.calls().next().is_some();
    let areas: BTreeSet<_> = config.catalog.bearers().map(|(_, bearer)| &bearer.area).collect();
    let mut left_out = LeftOut::new();
    let mut flows_with_a_call = HashSet::default();
    while let Some(ClassifiedPacket { captured, flow }) = packets.next()? {
        let left_out_as = match flow.map(|at| &packets.flows.all()[at]) {
            None => Some("RTCP of no flow"),
            Some(flow) if !FlowSelector::any_selects(selectors, flow) => {
                Some("of flows that were not chosen")
            }
            Some(_) if has_calls => {
                let has_call = converter.feed(&captured, captured.source, captured.destination)?;
                (!has_call).then_some(FOR_NO_CALL)
            }
            Some(flow) => {
                // The calls share one port, so each flow gets its own made-up source address.
                let from =
                    SocketAddr::from((Ipv4Addr::from(0x7f01_0000 + flow.number as u32), 5004));
                let is_new_flow = flows_with_a_call.insert(flow.number);
                if is_new_flow {
                    let name: Name = format!("flow-{}", flow.number).into();
                    let call = json!({ "group": format!("sip:{name}@example.org"), "listen": FLOW_LISTEN_ADDRESS, "from": from, "areas": areas });
                    converter.add_call(name.clone(), Object::parse(Kind::Call, &call)?)?;
                    converter.calls.entry(name).or_default().flow = Some(format!(
                        "{} > {} SSRC {:08x}",
                        flow.source, flow.destination, flow.ssrcs[0]
                    ));
                }
                converter.feed(&captured, from, FLOW_LISTEN_ADDRESS)?;
                None
            }
        };
        if let Some(kind) = left_out_as {
            *left_out.entry(kind).or_default() += 1;
        }
    }
    Ok(left_out)
}
