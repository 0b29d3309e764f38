//! The status of a live sidecar.

use super::control::{Mb2cStatus, MbsmfStatus};
use super::{Handle, Refusal};
use crate::cluster::ClusterStatus;
use crate::config::{Kind, Name, Problem};
use crate::history::HistoryStatus;
use crate::pipeline::{Activation, ConversationStatus, Status};
use crate::runtime::worker::Request;
use crate::runtime::{LogQueue, latency_histogram};
use crate::threads::lock;
use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;

/// A key is reported as running out once it has used this fraction of its SRTP index space.
pub(super) const KEY_RUNNING_OUT_THRESHOLD: f64 = 0.75;

/// How many conversations a worker describes between two rounds of packets.
const CONVERSATIONS_PER_REQUEST: u32 = 256;

/// The status of a running sidecar: the pipeline's status, and the role, I/O and health of the process.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct LiveStatus {
    #[serde(flatten)]
    pub pipeline: Status,
    /// Whether this instance is active or a standby. Without a cluster the role is always `active`.
    pub role: Role,
    /// The state of the cluster as this instance last saw it, or null without a cluster.
    pub cluster: Option<ClusterStatus>,
    /// Datagrams that the kernel dropped before mb2u could read them. They are not counted in `packets_in`.
    pub kernel_dropped: u64,
    /// Datagrams that were not copied to a bearer's tap because the API client read the tap too slowly.
    pub tap_missed: u64,
    /// How packets are received and sent: through UDP sockets or through AF_XDP.
    pub io: Io,
    /// Why AF_XDP is not attached, if `xdp_interface` is set but is not in use.
    pub xdp_problem: Option<String>,
    /// Datagrams received through AF_XDP.
    pub xdp_received: u64,
    /// Datagrams passed to AF_XDP for sending.
    pub xdp_sent: u64,
    /// Whether AF_XDP is attached in zero-copy mode.
    pub xdp_zero_copy: bool,
    /// How many times the driver found no free AF_XDP frame to receive into. In zero-copy mode the network card then
    /// drops packets, and `kernel_dropped` does not count them.
    pub xdp_fill_ring_empty: u64,
    /// The status of each Diameter connection, by the name of its `[mb2c]` table.
    pub mb2c: BTreeMap<Name, Mb2cStatus>,
    /// The status of the connections to each MB-SMF or NEF, by the name of its `[mbsmf]` table.
    pub mbsmf: BTreeMap<Name, MbsmfStatus>,
    /// The `id` of an event from just before this status was taken. A client that reads the events after that ID misses
    /// no change.
    pub last_event: u64,
    pub workers: usize,
    pub calls: usize,
    /// How many users' areas are known from their general purpose reports.
    pub users: usize,
    /// The time from the kernel's receipt of a packet until mb2u sends it, in microseconds, since the process started.
    pub latency_us: Percentiles,
    /// The objects and listening addresses that are configured but cannot be applied, each with the reason. They are
    /// retried every few seconds.
    pub set_aside: Vec<String>,
    /// Why the configuration file was refused at the last reload, if it was.
    pub reload_error: Option<String>,
    /// The largest fraction of its SRTP index space that any key has used, from 0 to 1.
    pub key_spent: f64,
    /// The used fraction of the SRTP index space, by key name, for each key that has used at least 0.75.
    pub keys_running_out: BTreeMap<Name, f64>,
    /// Log lines that were dropped because they could not be written to standard error in time.
    pub log_lines_dropped: u64,
    pub history: HistoryStatus,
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
    /// Collects the conversations, sorted by call and area. The workers describe a few at a time, so the result is not
    /// from a single instant.
    pub fn conversations(&self, with_idle: bool) -> Result<Vec<ConversationStatus>, Refusal> {
        let mut conversations = Vec::new();
        for first in (0..).step_by(CONVERSATIONS_PER_REQUEST as usize) {
            let slots = first..first + CONVERSATIONS_PER_REQUEST;
            let request = |_, reply| {
                Some(Request::ReportConversations { slots: slots.clone(), with_idle, reply })
            };
            let pages = self.ask_workers(request)?;
            let has_more = pages.iter().any(|page| page.has_more);
            conversations.extend(pages.into_iter().flat_map(|page| page.conversations));
            if !has_more {
                break;
            }
        }
        ConversationStatus::sort(&mut conversations);
        Ok(conversations)
    }

    /// Collects the status. It waits for the workers, but never for the control thread. The result has no
    /// `conversations` and no `last_event`, and a caller that needs those fields must fill them in.
    pub fn status(&self) -> Result<LiveStatus, Refusal> {
        let shared = &*self.shared;
        let worker_statuses = self.ask_workers(|_, reply| Some(Request::Report(reply)))?;
        let view = self.view();
        let mut pipeline = Status::default();
        let mut latency = latency_histogram();
        let mut tap_missed = 0;
        for worker in worker_statuses {
            pipeline.merge(worker.status);
            latency += worker.latency_us;
            tap_missed += worker.tap_missed;
        }
        for (name, status) in &mut pipeline.bearers {
            let bearer = view.desired.catalog.bearer(name);
            let activation = bearer.and_then(|bearer| view.links.activation_of(name, bearer));
            // The view is newer than the workers' statuses, so it may have a grant that they do not show yet.
            status.activation =
                if status.active { activation } else { activation.map(Activation::before_grant) };
        }
        let mut key_spent = 0.0;
        let mut keys_running_out = BTreeMap::new();
        for (name, used) in view.placement.key_usage(&shared.ledgers) {
            key_spent = used.max(key_spent);
            if used >= KEY_RUNNING_OUT_THRESHOLD {
                keys_running_out.insert(name.clone(), used);
            }
        }
        let problems = lock(&shared.problems).clone();
        let set_aside = view.desired.set_aside.entries.values().map(|entry| &entry.problem);
        let xdp = shared.xdp.as_ref().map(|xdp| xdp.status()).unwrap_or_default();
        let (mb2c, mbsmf) = view.links.by_protocol();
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
            mb2c,
            mbsmf,
            // The API fills this in, with an ID that it reads before it collects the status.
            last_event: 0,
            workers: shared.workers.len(),
            calls: view.desired.catalog.all(Kind::Call).len(),
            users: view.desired.user_count(),
            latency_us: Percentiles::of(&latency),
            set_aside: set_aside
                .chain(problems.addresses.values())
                .map(Problem::to_string)
                .collect(),
            reload_error: problems.reload,
            key_spent,
            keys_running_out,
            log_lines_dropped: LogQueue::dropped(),
            history: self.history.status(),
            latency_histogram: Some(latency),
        })
    }
}
