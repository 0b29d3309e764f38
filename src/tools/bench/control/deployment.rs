//! A sidecar that has been provisioned, through its API, with a synthetic network of bearers, calls
//! and members.

use super::Options;
use super::addresses::Range;
use super::batch::send_in_batches;
use super::http::Request;
use super::network::{AT_HOME, Network, Shape, bearer_name, call_path, put_bearer};
use super::results::Size;
use super::sidecar::Sidecar;
use super::waiting::wait_for;
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

pub(super) struct Deployment {
    pub sidecar: Sidecar,
    pub network: Network,
    pub size: Size,
    /// For each bearer, the socket that stands in for the BM-SC and receives the sidecar's MB2-U
    /// datagrams. The list is empty if the bearers are activated over MB2-C, because the simulated
    /// BM-SC then owns the sockets.
    pub bearer_sockets: Vec<UdpSocket>,
    /// How long it took to create the users, the calls and their keys, and to send a listening
    /// report for every member.
    pub provisioning_time: Duration,
}

impl Deployment {
    /// Starts a sidecar without a cluster, and provisions it.
    pub fn start_and_provision(options: &Options, size: Size, shape: Shape) -> Result<Self> {
        let extra_toml = "";
        Self::provision(Sidecar::start(options, extra_toml)?, size, shape)
    }

    /// Provisions a running sidecar with bearers and calls. The bearers have fixed TMGIs and
    /// tunnels, so they need no activation over MB2-C.
    pub fn provision(sidecar: Sidecar, size: Size, shape: Shape) -> Result<Self> {
        let mut bearer_sockets = Vec::new();
        let mut requests = Vec::new();
        for bearer in 0..shape.bearers {
            let address = (Range::Bearers.host(bearer), 0).into();
            let (socket, _) = crate::sys::bind_receiver(address)
                .with_context(|| format!("cannot open a socket for bearer {bearer}"))?;
            let tmgi = format!("{:06x}99f907", bearer + 1);
            requests
                .extend(put_bearer(bearer, json!({ "tmgi": tmgi, "bmsc": socket.local_addr()? })));
            bearer_sockets.push(socket);
        }
        sidecar.wait_until_ready()?;
        send_in_batches(&mut sidecar.client(), requests)?;
        let deployment = Self::provision_calls(sidecar, size, shape)?;
        Ok(Self { bearer_sockets, ..deployment })
    }

    /// Waits until the sidecar's bearers are active. Then sends a general purpose report for every
    /// user, creates the calls, and sends a listening report for every member.
    pub fn provision_calls(sidecar: Sidecar, size: Size, shape: Shape) -> Result<Self> {
        tracing::info!(calls = shape.calls(), members = shape.members(), "loading a network");
        let mut network = Network::new(shape)?;
        network.tmgis = wait_for_tmgis(&sidecar, shape)?;
        let start = Instant::now();
        let mut client = sidecar.client();
        let users =
            (0..shape.registered_users()).map(|user| network.general_purpose_report(user, AT_HOME));
        send_in_batches(&mut client, users).context("cannot send the users' reports")?;
        let call_requests = (0..shape.calls()).flat_map(|call| network.create_call(call));
        send_in_batches(&mut client, call_requests).context("cannot create the calls")?;
        let members = (0..shape.calls()).flat_map(|call| shape.members_of_call(call));
        let listening_reports = members.map(|member| network.listening_report(member));
        send_in_batches(&mut client, listening_reports)
            .context("cannot send the members' reports")?;
        let provisioning_time = start.elapsed();
        let deployment =
            Self { sidecar, network, size, bearer_sockets: Vec::new(), provisioning_time };
        deployment.verify()?;
        deployment.sidecar.process.wait_until_idle()?;
        Ok(deployment)
    }

    /// Returns the API path of the call that was created last.
    pub fn last_call_path(&self) -> String {
        call_path(self.network.shape.calls() - 1)
    }

    /// Checks that the sidecar has every call and user, and that the last call's members are listening.
    pub fn verify(&self) -> Result<()> {
        let shape = self.network.shape;
        let status = self.sidecar.status()?;
        let users = &status["users"];
        ensure!(
            *users == shape.registered_users(),
            "the sidecar has {users} of {} users",
            shape.registered_users()
        );
        let calls = &status["calls"];
        ensure!(*calls == shape.calls(), "the sidecar has {calls} of {} calls", shape.calls());
        let last_call =
            self.sidecar.client().send_for_json(&Request::get(self.last_call_path()))?;
        let members = last_call["members"]
            .as_object()
            .context("the response for the last call has no `members` object")?;
        let listeners = members.values().filter(|member| member["listening"] == true).count();
        let expected = shape.members() / shape.calls();
        ensure!(listeners == expected, "the last call has {listeners} of {expected} listeners");
        Ok(())
    }
}

/// Waits until every bearer has a TMGI. Returns the TMGIs, indexed by bearer.
fn wait_for_tmgis(sidecar: &Sidecar, shape: Shape) -> Result<Vec<String>> {
    let mut tmgis = Vec::new();
    wait_for("all bearers to become active", Duration::from_millis(100), || {
        let status = sidecar.status()?;
        let tmgi_of = |bearer| status["bearers"][bearer_name(bearer)]["tmgi"].as_str();
        tmgis = (0..shape.bearers).filter_map(tmgi_of).map(String::from).collect();
        Ok(tmgis.len() == shape.bearers)
    })?;
    Ok(tmgis)
}
