//! The status of a live sidecar.

use super::control::Mb2cStatus;
use super::{Handle, Refusal};
use crate::cluster::ClusterStatus;
use crate::config::{Kind, Name, Problem};
use crate::pipeline::Status;
use crate::runtime::worker::Request;
use crate::runtime::{LogQueue, latency_histogram};
use crate::threads::lock;
use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;

/// The share of a key's life after which it is time to replace it.
pub(super) const RUNNING_OUT: f64 = 0.75;

/// The pipeline's status, and what only a live sidecar has.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct LiveStatus {
    #[serde(flatten)]
    pub pipeline: Status,
    /// Without a cluster, always `active`.
    pub role: Role,
    /// As this instance last saw it.
    pub cluster: Option<ClusterStatus>,
    /// Datagrams that the kernel dropped before they could be read. They are not in `packets_in`.
    pub kernel_dropped: u64,
    /// Packets that a slow reader of a tap missed.
    pub tap_missed: u64,
    /// The way to the wire.
    pub io: Io,
    /// Why `xdp_interface` is not attached, if it is set and is not.
    pub xdp_problem: Option<String>,
    /// Datagrams that came by AF_XDP.
    pub xdp_received: u64,
    /// Datagrams that were given to AF_XDP to send.
    pub xdp_sent: u64,
    /// Whether AF_XDP is attached in zero-copy mode.
    pub xdp_zero_copy: bool,
    /// How often the driver found no free AF_XDP frame to receive into. In zero-copy mode the card
    /// then drops packets, and `kernel_dropped` does not count them.
    pub xdp_fill_ring_empty: u64,
    /// By the name of its table, each Diameter connection.
    pub mb2c: BTreeMap<Name, Mb2cStatus>,
    /// The `id` of an event from just before this status. Go on from there.
    pub last_event: u64,
    pub workers: usize,
    pub calls: usize,
    /// From the kernel's receipt of a packet to its sending, since the start.
    pub latency_us: Percentiles,
    /// What is wanted and cannot be had, and why. Each is tried again every few seconds.
    pub set_aside: Vec<String>,
    /// Why the file was refused when it was last read, if it was.
    pub reload_error: Option<String>,
    /// The share of its life that the most worn key has spent, from 0 to 1.
    pub key_spent: f64,
    /// The same for each key that has spent three quarters.
    pub keys_running_out: BTreeMap<Name, f64>,
    /// Log lines that standard error did not take in time.
    pub log_lines_dropped: u64,
    #[serde(skip)]
    pub latency_histogram: Option<Histogram<u64>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Io {
    Sockets,
    Xdp,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Active,
    Standby,
}

#[derive(Debug, Clone, Copy, Serialize, JsonSchema)]
pub(crate) struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Percentiles {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| histogram.value_at_quantile(quantile));
        Self { p50, p90, p99, p999, max }
    }
}

impl Handle {
    /// It waits only for the workers.
    pub fn status(&self, with_conversations: bool) -> Result<LiveStatus, Refusal> {
        let shared = &*self.shared;
        let reports =
            self.ask_workers(|_, reply| Some(Request::Report { with_conversations, reply }))?;
        let view = self.view();
        let mut pipeline = Status::default();
        let mut latency = latency_histogram();
        let mut tap_missed = 0;
        for report in reports {
            pipeline.merge(report.status);
            latency += report.latency_us;
            tap_missed += report.tap_missed;
        }
        for (name, status) in &mut pipeline.bearers {
            let bearer = view.desired.catalog.bearer(name);
            status.activation = bearer.and_then(|bearer| view.links.activation_of(name, bearer));
        }
        let mut key_spent = 0.0;
        let mut keys_running_out = BTreeMap::new();
        for (name, used) in view.placement.key_usage(&shared.ledgers) {
            key_spent = used.max(key_spent);
            if used >= RUNNING_OUT {
                keys_running_out.insert(name.clone(), used);
            }
        }
        let problems = lock(&shared.problems).clone();
        let set_aside = view.desired.set_aside.0.values().map(|entry| &entry.problem);
        let xdp = shared.xdp.as_ref().map(|xdp| xdp.status()).unwrap_or_default();
        Ok(LiveStatus {
            pipeline,
            role: if self.is_active(&view) { Role::Active } else { Role::Standby },
            cluster: shared.cluster.as_ref().map(|cluster| cluster.status()),
            kernel_dropped: shared.kernel_drops.total() + xdp.dropped,
            io: if xdp.is_attached { Io::Xdp } else { Io::Sockets },
            xdp_problem: xdp.problem,
            xdp_received: xdp.received,
            xdp_sent: xdp.sent,
            xdp_zero_copy: xdp.is_zero_copy,
            xdp_fill_ring_empty: xdp.fill_ring_empty,
            tap_missed,
            mb2c: view.links.connections.clone().into_iter().collect(),
            last_event: 0,
            workers: shared.workers.len(),
            calls: view.desired.catalog.all(Kind::Call).len(),
            latency_us: Percentiles::of(&latency),
            set_aside: set_aside
                .chain(problems.addresses.values())
                .map(Problem::to_string)
                .collect(),
            reload_error: problems.reload,
            key_spent,
            keys_running_out,
            log_lines_dropped: LogQueue::dropped(),
            latency_histogram: Some(latency),
        })
    }
}
