//! The `/metrics`, `/live` and `/ready` endpoints. No series is labelled by call, so the number of series grows only
//! with the number of bearers.

use super::escape_control_characters;
use super::request::{ApiResult, query};
use crate::cluster::WarningKind;
use crate::pipeline::{ActivationState, BearerStatus, DropReason, Loss};
use crate::runtime::{Handle, Io, LiveStatus, MbsmfStatus, Role};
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
    // A hung worker makes the process exit, so any response proves that the process is alive.
    Router::new()
        .route("/live", get(async || "live\n"))
        .route(
            "/ready",
            get(async |State::<Handle>(handle)| probe("ready", handle.not_ready_reason())),
        )
        .route(
            "/available",
            get(async |State::<Handle>(handle)| probe("available", handle.unavailable_reason())),
        )
        .route("/metrics", get(metrics))
        .with_state(handle)
}

/// Answers a probe with one word: `success`, or the reason for its failure.
fn probe(success: &str, failure: Option<&str>) -> (StatusCode, String) {
    match failure {
        None => (StatusCode::OK, format!("{success}\n")),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

async fn metrics(State(handle): State<Handle>) -> ApiResult {
    let status = query(handle, Handle::status).await?;
    let mut registry = Registry::with_prefix("mb2u");
    registry.register_collector(Box::new(Snapshot(status)));
    let mut body = String::new();
    text::encode(&mut body, &registry).expect("writing to a string cannot fail");
    Ok(([(CONTENT_TYPE, OPEN_METRICS)], body).into_response())
}

#[derive(Debug)]
struct Snapshot(LiveStatus);

/// The labels of one series, as pairs of a name and a value, and the series' value.
type Sample<'a> = (Vec<(&'static str, &'a str)>, f64);
/// A per-bearer metric: its name, type and help text, and the function that reads its value.
type BearerMetric = (&'static str, MetricType, &'static str, fn(&BearerStatus) -> Option<f64>);

#[rustfmt::skip]
const BEARER_METRICS: [BearerMetric; 18] = [
    ("bearer_packets", Counter, "MB2-U datagrams made for the bearer, including any that could not be sent.",
        |b| Some(b.packets as f64)),
    ("bearer_bytes", Counter, "MB2-U payload bytes made for the bearer, including any that could not be sent.",
        |b| Some(b.octets as f64)),
    ("bearer_media_packets", Counter, "RTP packets put on the bearer.",
        |b| Some(b.media_packets as f64)),
    ("bearer_media_without_cid", Counter, "RTP packets put on the bearer uncompressed because no ROHC CID was free.",
        |b| Some(b.media_without_cid as f64)),
    ("bearer_header_before_bytes", Counter, "IP, UDP and RTP header bytes of the bearer's media, before compression.",
        |b| Some(b.header_octets_before as f64)),
    ("bearer_header_after_bytes", Counter, "Header bytes of the bearer's media, after compression.",
        |b| Some(b.header_octets_after as f64)),
    ("bearer_rate_bytes_per_second", Gauge, "The bearer's MB2-U payload bytes in the last whole second.",
        |b| Some(b.rate_kbps * BYTES_PER_KILOBIT)),
    ("bearer_admitted_bytes_per_second", Gauge, "Bandwidth reserved for the bearer's conversations, in bytes/s.",
        |b| Some(b.admitted_kbps * BYTES_PER_KILOBIT)),
    ("bearer_budget_bytes_per_second", Gauge, "The bearer's guaranteed bit rate (GBR) in bytes/s, if it has one.",
        |b| b.gbr_kbps.map(|kbps| f64::from(kbps) * BYTES_PER_KILOBIT)),
    ("bearer_cids_in_use", Gauge, "ROHC context IDs (CIDs) in use on the bearer for the RTP profile, 0x0101.",
        |b| Some(b.cids_in_use as f64)),
    ("bearer_conversations", Gauge, "Conversations that have a subchannel on the bearer.",
        |b| Some(b.conversations as f64)),
    ("bearer_bounced", Counter, "MB2-U datagrams sent on the bearer that caused an ICMP error.",
        |b| Some(b.bounced as f64)),
    ("bearer_control_index_ratio", Gauge, "SRTCP index of the bearer's general purpose SSRC, from 0 to 1 (wrap).",
        |b| Some(f64::from(b.control_index.unwrap_or(0)) / SRTCP_INDEXES)),
    ("bearer_active", Gauge, "1 if the bearer is active, and 0 while it waits for the BM-SC or MB-SMF.",
        |b| Some(u8::from(b.active).into())),
    ("bearer_activations", Counter, "Times that the BM-SC or MB-SMF has activated the bearer.",
        |b| Some(b.activation.as_ref()?.activations as f64)),
    ("bearer_mb2c_refusals", Counter, "Requests for the bearer that the BM-SC or MB-SMF refused or did not answer.",
        |b| Some(b.activation.as_ref()?.refusals as f64)),
    ("bearer_mb2c_problem", Gauge,
        "1 after the BM-SC or MB-SMF has refused a request or ended the bearer, until it is active as configured.",
        |b| Some(u8::from(b.activation.as_ref()?.problem.is_some()).into())),
    ("bearer_reachable", Gauge, "1 if the bearer's BM-SC is reachable; 0 if sending fails or the bearer is inactive.",
        |b| Some(u8::from(b.reachable).into())),
];

/// Encodes one metric, with all of its series.
fn encode_metric<'a>(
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

/// Returns one sample per reason. Every reason has a series from the start, so that Prometheus sees its first increase.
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
        let live = &self.0;
        let status = &live.pipeline;
        let encoder = &mut encoder;
        for (name, kind, help, value) in [
            ("packets_in", Counter, "Datagrams received on the calls' ports.", status.packets_in),
            (
                "packets_forwarded",
                Counter,
                "Received datagrams that were forwarded to at least one bearer, member or other worker.",
                status.packets_forwarded,
            ),
            (
                "kernel_dropped",
                Counter,
                "Datagrams that the kernel dropped before mb2u could read them.",
                live.kernel_dropped,
            ),
            (
                "floor_messages_over_limit",
                Counter,
                "Floor messages that were ignored because their datagram had more than eight.",
                status.floor_messages_over_limit,
            ),
            (
                "handoff_lost",
                Counter,
                "Packets lost between two worker threads, because the receiving worker was overloaded or had no \
                 subchannel for them.",
                status.handoff_lost,
            ),
            (
                "unicast_packets",
                Counter,
                "Unicast datagrams made for members, plus Floor Acks.",
                status.unicast_packets,
            ),
            (
                "unicast_lost",
                Counter,
                "Unicast datagrams for members, and Floor Acks, that could not be encrypted or sent.",
                status.unicast_lost,
            ),
            (
                "unicast_shed",
                Counter,
                "Unicast datagrams for members that an overloaded worker dropped.",
                status.unicast_shed,
            ),
            (
                "workers_overloaded",
                Gauge,
                "Workers that have dropped packets because of overload in the last half second.",
                status.workers_overloaded as u64,
            ),
            (
                "xdp_fill_ring_empty",
                Counter,
                "Times that the driver found no free AF_XDP frame to receive into.",
                live.xdp_fill_ring_empty,
            ),
            ("xdp_received", Counter, "Datagrams received through AF_XDP.", live.xdp_received),
            ("xdp_sent", Counter, "Datagrams submitted to AF_XDP for sending.", live.xdp_sent),
            (
                "xdp_refused",
                Gauge,
                "1 if xdp_interface is set but AF_XDP is not attached to the interface, and otherwise 0.",
                live.xdp_problem.is_some().into(),
            ),
            ("calls", Gauge, "Calls that are configured and not set aside.", live.calls as u64),
            (
                "users",
                Gauge,
                "Users whose areas are known from their general purpose reports.",
                live.users as u64,
            ),
            (
                "conversations_waiting",
                Gauge,
                "Conversations that stay on unicast because no bearer has capacity for them.",
                status.conversations_waiting as u64,
            ),
            (
                "objects_set_aside",
                Gauge,
                "Configured objects that cannot be applied at present, and are being retried (set aside).",
                live.set_aside.len() as u64,
            ),
            (
                "reload_refused",
                Gauge,
                "1 if the last reload of the configuration file was refused, and otherwise 0.",
                live.reload_error.is_some().into(),
            ),
            (
                "log_lines_dropped",
                Counter,
                "Log lines dropped because standard error was read too slowly.",
                live.log_lines_dropped,
            ),
            (
                "history_missed",
                Counter,
                "Talk bursts, events and changes that could not be stored in the history.",
                live.history.missed,
            ),
            (
                "history_failing",
                Gauge,
                "1 while the history cannot be written or cannot keep up, and otherwise 0.",
                live.history.problem.is_some().into(),
            ),
            (
                "history_bytes",
                Gauge,
                "The size of the history's files, in bytes.",
                live.history.bytes,
            ),
        ] {
            encode_metric(encoder, name, kind, help, [(vec![], value as f64)])?;
        }
        let io_modes = [("sockets", Io::Sockets), ("xdp", Io::Xdp)]
            .map(|(name, io)| (vec![("io", name)], u8::from(live.io == io).into()));
        encode_metric(
            encoder,
            "io",
            Gauge,
            "1 for the packet I/O mode in use (sockets or AF_XDP), and 0 for the other.",
            io_modes,
        )?;
        let links = live.mb2c.iter();
        let links =
            links.map(|(name, link)| (vec![("mb2c", &**name)], u8::from(link.connected).into()));
        encode_metric(
            encoder,
            "mb2c_connected",
            Gauge,
            "1 while the MB2-C Diameter connection is open, and otherwise 0.",
            links,
        )?;
        let per_mbsmf = |value: fn(&MbsmfStatus) -> f64| {
            live.mbsmf.iter().map(move |(name, link)| (vec![("mbsmf", &**name)], value(link)))
        };
        let help = "1 while at least one URL of the [mbsmf] table is connected, and otherwise 0.";
        let connected = per_mbsmf(|link| u8::from(link.connected).into());
        encode_metric(encoder, "mbsmf_connected", Gauge, help, connected)?;
        let help = "Requests on notify_listen that were malformed or had no known correlation ID.";
        let rejected = per_mbsmf(|link| link.rejected_notifications as f64);
        encode_metric(encoder, "mbsmf_rejected_notifications", Counter, help, rejected)?;
        let help = "The highest fraction of its SRTP or SRTCP index space that any key has used, from 0 to 1.";
        encode_metric(encoder, "key_spent_ratio", Gauge, help, [(vec![], live.key_spent)])?;
        encode_metric(
            encoder,
            "packets_dropped",
            Counter,
            "Received datagrams that were dropped, by reason.",
            by_reason(None, &DropReason::NAMES, &status.dropped),
        )?;
        let bearers = || status.bearers.iter().map(|(name, bearer)| (&**name, bearer));
        for (name, kind, help, value) in BEARER_METRICS {
            encode_metric(
                encoder,
                name,
                kind,
                help,
                bearers()
                    .filter_map(|(name, bearer)| Some((vec![("bearer", name)], value(bearer)?))),
            )?;
        }
        let states =
            bearers().filter_map(|(name, bearer)| Some((name, bearer.activation.as_ref()?.state)));
        let states = states.flat_map(|(name, state)| {
            let sample = move |(at, label)| {
                (vec![("bearer", name), ("state", label)], u8::from(at == state as usize).into())
            };
            ActivationState::NAMES.into_iter().enumerate().map(sample)
        });
        let help = "1 for the bearer's current activation state, and 0 for the other states.";
        encode_metric(encoder, "bearer_mb2c_state", Gauge, help, states)?;
        let refusals = [DropReason::Oversize, DropReason::OverRate, DropReason::KeyExhausted]
            .map(DropReason::name);
        let refused =
            bearers().flat_map(|(name, bearer)| by_reason(Some(name), &refusals, &bearer.refused));
        encode_metric(
            encoder,
            "bearer_refused",
            Counter,
            "Packets that were not admitted to the bearer, by reason.",
            refused,
        )?;
        let lost =
            bearers().flat_map(|(name, bearer)| by_reason(Some(name), &Loss::NAMES, &bearer.lost));
        encode_metric(
            encoder,
            "bearer_lost",
            Counter,
            "MB2-U datagrams made for the bearer that could not be sent, by reason.",
            lost,
        )?;
        self.encode_cluster(encoder)?;
        self.encode_latency(encoder)
    }
}

impl Snapshot {
    fn encode_cluster(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let Some(cluster) = &self.0.cluster else { return Ok(()) };
        let gauges: [(&str, &str, usize); 3] = [
            (
                "cluster_active",
                "1 if this is the cluster's active instance, and otherwise 0.",
                (self.0.role == Role::Active).into(),
            ),
            (
                "cluster_standbys",
                "Standby instances in the cluster, as last reported by etcd.",
                cluster.standbys.len(),
            ),
            (
                "cluster_etcd_reachable",
                "1 while etcd is reachable, and otherwise 0.",
                cluster.problem.is_none().into(),
            ),
        ];
        for (name, help, value) in gauges {
            encode_metric(
                encoder,
                name,
                Gauge,
                help,
                [(vec![("name", &*cluster.name)], value as f64)],
            )?;
        }
        let warnings = WarningKind::ALL.map(|kind| {
            let is_present = cluster.warnings.iter().any(|warning| warning.kind == kind);
            (vec![("name", &*cluster.name), ("reason", kind.name())], f64::from(is_present))
        });
        let help =
            "1 while the cluster has this fault, which puts failover at risk, and otherwise 0.";
        encode_metric(encoder, "cluster_warning", Gauge, help, warnings)
    }

    fn encode_latency(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let bounds = LATENCY_BOUNDS_US.iter().map(|&bound| bound as f64 / 1e6);
        let mut buckets: Vec<_> =
            bounds.chain([f64::INFINITY]).map(|bound| (bound, 0_u64)).collect();
        let (mut sum, mut count) = (0.0, 0);
        for recorded in
            self.0.latency_histogram.iter().flat_map(|histogram| histogram.iter_recorded())
        {
            let microseconds = recorded.value_iterated_to();
            let packets = recorded.count_at_value();
            let index = LATENCY_BOUNDS_US.partition_point(|&bound| bound < microseconds);
            let (_, packets_in_bucket) = &mut buckets[index];
            *packets_in_bucket += packets;
            sum += microseconds as f64 * packets as f64 / 1e6;
            count += packets;
        }
        let help = "Seconds from the kernel's receipt of a packet until mb2u sends it.";
        encoder
            .encode_descriptor("latency_seconds", help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)
    }
}
