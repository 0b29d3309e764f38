//! The status of a live sidecar.

use super::mb2c::Mb2cStatus;
use super::review::RUNNING_OUT;
use super::{Controller, Refusal};
use crate::cluster::ClusterStatus;
use crate::config::{Kind, Name, Problem};
use crate::pipeline::Status;
use crate::runtime::worker::Request;
use crate::runtime::{LogQueue, latency_histogram};
use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;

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

impl Controller {
    pub fn status(&self, with_conversations: bool) -> Result<LiveStatus, Refusal> {
        let (mut pipeline, mut latency, mut tap_missed) =
            (Status::default(), latency_histogram(), 0);
        for report in
            self.running()?.ask(|_, reply| Some(Request::Report { with_conversations, reply }))?
        {
            pipeline.merge(report.status);
            latency += report.latency_us;
            tap_missed += report.tap_missed;
        }
        for (name, status) in &mut pipeline.bearers {
            let bearer = self.catalog.bearer(name);
            status.activation = bearer.and_then(|bearer| self.links.activation_of(name, bearer));
        }
        let problems =
            self.aside.0.values().map(|entry| &entry.1).chain(self.address_problems.values());
        let worn = self.planner.wear().filter(|(_, spent)| *spent >= RUNNING_OUT);
        let xdp = self.sockets.xdp_status();
        Ok(LiveStatus {
            pipeline,
            role: if self.is_active() { Role::Active } else { Role::Standby },
            cluster: self.cluster.as_ref().map(|(cluster, _)| cluster.status()),
            kernel_dropped: self.sockets.kernel_drops() + xdp.dropped,
            io: if xdp.is_attached { Io::Xdp } else { Io::Sockets },
            xdp_problem: xdp.problem,
            xdp_received: xdp.received,
            xdp_sent: xdp.sent,
            xdp_zero_copy: xdp.is_zero_copy,
            xdp_fill_ring_empty: xdp.fill_ring_empty,
            tap_missed,
            mb2c: self.links.statuses(),
            last_event: 0,
            workers: self.workers.len(),
            calls: self.catalog.all(Kind::Call).len(),
            latency_us: Percentiles::of(&latency),
            set_aside: problems.map(Problem::to_string).collect(),
            reload_error: self.reload_error.clone(),
            key_spent: self.planner.wear().map(|(_, spent)| spent).fold(0.0, f64::max),
            keys_running_out: worn.map(|(name, spent)| (name.clone(), spent)).collect(),
            log_lines_dropped: LogQueue::dropped(),
            latency_histogram: Some(latency),
        })
    }
}
