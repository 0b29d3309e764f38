//! `/metrics`, `/live` and `/ready`. No series names a call, so their number follows the bearers.

use super::escape_control_characters;
use super::request::{Answer, query};
use crate::pipeline::{ActivationState, BearerStatus, DropReason, Loss};
use crate::runtime::{Handle, Io, LiveStatus, Role};
use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use std::fmt;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const LATENCY_BOUNDS_US: [u64; 12] =
    [50, 100, 250, 500, 1000, 2000, 3000, 5000, 7500, 10_000, 25_000, 100_000];
const BYTES_PER_KILOBIT: f64 = 125.0;
const SRTCP_INDEXES: f64 = (1_u64 << 31) as f64;

pub(super) fn router(handle: Handle) -> Router {
    // A worker that hangs ends the process, so an answer is proof of life.
    Router::new()
        .route("/live", get(async || "live\n"))
        .route("/ready", get(ready))
        .route("/metrics", get(metrics))
        .with_state(handle)
}

async fn ready(State(handle): State<Handle>) -> impl IntoResponse {
    match handle.unreadiness() {
        None => (StatusCode::OK, "ready\n".into()),
        Some(word) => (StatusCode::SERVICE_UNAVAILABLE, format!("{word}\n")),
    }
}

async fn metrics(State(handle): State<Handle>) -> Answer {
    let (mut registry, mut body) = (Registry::with_prefix("mb2u"), String::new());
    registry.register_collector(Box::new(Snapshot(
        query(handle, |handle| handle.status(false)).await?,
    )));
    text::encode(&mut body, &registry).expect("writing to a string cannot fail");
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], body).into_response())
}

#[derive(Debug)]
struct Snapshot(LiveStatus);

type Sample<'a> = (Vec<(&'static str, &'a str)>, f64);
type OfBearer = (&'static str, MetricType, &'static str, fn(&BearerStatus) -> Option<f64>);

#[rustfmt::skip]
const OF_BEARER: [OfBearer; 18] = [
    ("bearer_packets", Counter, "Datagrams made for the bearer.", |b| Some(b.packets as f64)),
    ("bearer_bytes", Counter, "Their MB2-U payload.", |b| Some(b.octets as f64)),
    ("bearer_media_packets", Counter, "The RTP packets among them.", |b| Some(b.media_packets as f64)),
    ("bearer_media_without_cid", Counter, "RTP packets sent whole for want of a CID.", |b| Some(b.media_without_cid as f64)),
    ("bearer_header_before_bytes", Counter, "IP, UDP and RTP headers of the media.", |b| Some(b.header_octets_before as f64)),
    ("bearer_header_after_bytes", Counter, "What stood for those headers on the bearer.", |b| Some(b.header_octets_after as f64)),
    ("bearer_rate_bytes_per_second", Gauge, "The rate in the last whole second.", |b| Some(b.rate_kbps * BYTES_PER_KILOBIT)),
    ("bearer_admitted_bytes_per_second", Gauge, "The rate promised to conversations.", |b| Some(b.admitted_kbps * BYTES_PER_KILOBIT)),
    ("bearer_budget_bytes_per_second", Gauge, "The guaranteed rate, where one is set.", |b| b.gbr_kbps.map(|kbps| f64::from(kbps) * BYTES_PER_KILOBIT)),
    ("bearer_cids_in_use", Gauge, "CIDs of profile 0x0101 in use.", |b| Some(b.cids_in_use as f64)),
    ("bearer_conversations", Gauge, "Conversations that hold a subchannel.", |b| Some(b.conversations as f64)),
    ("bearer_bounced", Counter, "Datagrams that were sent and drew an ICMP error.", |b| Some(b.bounced as f64)),
    ("bearer_control_index_ratio", Gauge, "How near the SRTCP index of its Maps is to wrapping.", |b| Some(f64::from(b.control_index.unwrap_or(0)) / SRTCP_INDEXES)),
    ("bearer_active", Gauge, "0 while a BM-SC has yet to activate it.", |b| Some(u8::from(b.active).into())),
    ("bearer_activations", Counter, "How often a BM-SC has activated it.", |b| Some(b.activation.as_ref()?.activations as f64)),
    ("bearer_mb2c_refusals", Counter, "Requests for it that were refused or had no answer.", |b| Some(b.activation.as_ref()?.refusals as f64)),
    ("bearer_mb2c_problem", Gauge, "1 from a refusal or its end until it is as its table asks.", |b| Some(u8::from(b.activation.as_ref()?.problem.is_some()).into())),
    ("bearer_reachable", Gauge, "0 while sending to the BM-SC fails.", |b| Some(u8::from(b.reachable).into())),
];

fn family<'a>(
    encoder: &mut DescriptorEncoder,
    name: &str,
    kind: MetricType,
    help: &str,
    samples: impl IntoIterator<Item = Sample<'a>>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        let escaped = |(label, value)| (label, escape_control_characters(value));
        let labels: Vec<_> = labels.into_iter().map(escaped).collect();
        let mut sample = family.encode_family(&labels)?;
        match kind {
            Counter => sample.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)?,
            _ => sample.encode_gauge(&value)?,
        }
    }
    Ok(())
}

/// Every reason has a series from the start, so that its first rise shows as one.
fn by_reason<'a>(
    bearer: Option<&'a str>,
    reasons: &'a [&'static str],
    counts: &'a std::collections::BTreeMap<&str, u64>,
) -> impl Iterator<Item = Sample<'a>> {
    reasons.iter().map(move |&reason| {
        let labels = bearer.map(|name| ("bearer", name)).into_iter().chain([("reason", reason)]);
        (labels.collect(), counts.get(reason).copied().unwrap_or(0) as f64)
    })
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let (live, status, encoder) = (&self.0, &self.0.pipeline, &mut encoder);
        for (name, kind, help, value) in [
            ("packets_in", Counter, "Datagrams that arrived.", status.packets_in),
            ("packets_forwarded", Counter, "Datagrams passed on.", status.packets_forwarded),
            (
                "kernel_dropped",
                Counter,
                "Datagrams that the kernel dropped before they were read.",
                live.kernel_dropped,
            ),
            (
                "floor_messages_over_limit",
                Counter,
                "Floor messages that were ignored because their datagram had more than eight.",
                status.floor_messages_over_limit,
            ),
            ("handoff_lost", Counter, "Packets lost between workers.", status.handoff_lost),
            (
                "unicast_packets",
                Counter,
                "Datagrams made for members, and Floor Acks.",
                status.unicast_packets,
            ),
            ("unicast_lost", Counter, "Those of them that were not sent.", status.unicast_lost),
            (
                "unicast_shed",
                Counter,
                "Datagrams for members that an overloaded worker shed.",
                status.unicast_shed,
            ),
            (
                "workers_overloaded",
                Gauge,
                "Workers that have shed packets in the last half second.",
                status.workers_overloaded as u64,
            ),
            (
                "xdp_fill_ring_empty",
                Counter,
                "Times that the driver found no free AF_XDP frame to receive into.",
                live.xdp_fill_ring_empty,
            ),
            ("xdp_received", Counter, "Datagrams that came by AF_XDP.", live.xdp_received),
            ("xdp_sent", Counter, "Datagrams given to AF_XDP to send.", live.xdp_sent),
            (
                "xdp_refused",
                Gauge,
                "1 if xdp_interface is set and is not attached.",
                live.xdp_problem.is_some().into(),
            ),
            ("calls", Gauge, "Calls in force.", live.calls as u64),
            (
                "conversations_waiting",
                Gauge,
                "Conversations on unicast for want of room.",
                status.conversations_waiting as u64,
            ),
            (
                "objects_set_aside",
                Gauge,
                "Objects that cannot be had, and are tried again.",
                live.set_aside.len() as u64,
            ),
            (
                "reload_refused",
                Gauge,
                "1 if the file was refused when it was last read.",
                live.reload_error.is_some().into(),
            ),
            (
                "log_lines_dropped",
                Counter,
                "Lines that standard error did not take in time.",
                live.log_lines_dropped,
            ),
        ] {
            family(encoder, name, kind, help, [(vec![], value as f64)])?;
        }
        let ways = [("sockets", Io::Sockets), ("xdp", Io::Xdp)]
            .map(|(name, io)| (vec![("io", name)], u8::from(live.io == io).into()));
        family(encoder, "io", Gauge, "1 for the way to the wire that is in use.", ways)?;
        let links = live.mb2c.iter();
        let links =
            links.map(|(name, it)| (vec![("mb2c", &**name)], u8::from(it.connected).into()));
        family(
            encoder,
            "mb2c_connected",
            Gauge,
            "1 while the Diameter connection is open.",
            links,
        )?;
        let help = "The share of its life that the most worn key has spent.";
        family(encoder, "key_spent_ratio", Gauge, help, [(vec![], live.key_spent)])?;
        family(
            encoder,
            "packets_dropped",
            Counter,
            "Datagrams that went nowhere.",
            by_reason(None, &DropReason::NAMES, &status.dropped),
        )?;
        let bearers = || status.bearers.iter().map(|(name, bearer)| (&**name, bearer));
        for (name, kind, help, value) in OF_BEARER {
            family(
                encoder,
                name,
                kind,
                help,
                bearers()
                    .filter_map(|(name, bearer)| Some((vec![("bearer", name)], value(bearer)?))),
            )?;
        }
        let states = bearers().filter_map(|(name, it)| Some((name, it.activation.as_ref()?.state)));
        let states = states.flat_map(|(name, state)| {
            let sample = move |(at, label)| {
                (vec![("bearer", name), ("state", label)], u8::from(at == state as usize).into())
            };
            ActivationState::NAMES.into_iter().enumerate().map(sample)
        });
        family(encoder, "bearer_mb2c_state", Gauge, "1 for where it stands at the BM-SC.", states)?;
        let refusals = [DropReason::Oversize, DropReason::OverRate, DropReason::KeyExhausted]
            .map(DropReason::name);
        let refused =
            bearers().flat_map(|(name, bearer)| by_reason(Some(name), &refusals, &bearer.refused));
        family(
            encoder,
            "bearer_refused",
            Counter,
            "Packets that the bearer did not take.",
            refused,
        )?;
        let lost =
            bearers().flat_map(|(name, bearer)| by_reason(Some(name), &Loss::NAMES, &bearer.lost));
        family(encoder, "bearer_lost", Counter, "Datagrams made and not sent.", lost)?;
        self.encode_cluster(encoder)?;
        self.encode_latency(encoder)
    }
}

impl Snapshot {
    fn encode_cluster(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let Some(cluster) = &self.0.cluster else { return Ok(()) };
        [
            (
                "cluster_active",
                "1 if this instance is the active one.",
                (self.0.role == Role::Active).into(),
            ),
            ("cluster_standbys", "The standbys that etcd last told of.", cluster.standbys.len()),
            (
                "cluster_etcd_reachable",
                "0 while etcd does not answer.",
                cluster.problem.is_none().into(),
            ),
        ]
        .into_iter()
        .try_for_each(|(name, help, value)| {
            family(encoder, name, Gauge, help, [(vec![("name", &*cluster.name)], value as f64)])
        })
    }

    fn encode_latency(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let bounds = LATENCY_BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6);
        let mut buckets: Vec<_> = bounds.chain([f64::INFINITY]).map(|bound| (bound, 0)).collect();
        let (mut sum, mut count) = (0.0, 0);
        for recorded in
            self.0.latency_histogram.iter().flat_map(|histogram| histogram.iter_recorded())
        {
            let (microseconds, packets) = (recorded.value_iterated_to(), recorded.count_at_value());
            buckets[LATENCY_BOUNDS_US.partition_point(|&bound| bound < microseconds)].1 += packets;
            sum += microseconds as f64 * packets as f64 / 1e6;
            count += packets;
        }
        let help = "From the kernel's receipt of a packet to its sending.";
        encoder
            .encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}
