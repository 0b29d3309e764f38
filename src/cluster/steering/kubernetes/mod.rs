//! Points the Kubernetes Service `kubernetes_service` at the active instance's pod, by writing its EndpointSlice.

mod api;
mod slice;
#[cfg(test)]
mod tests;

use super::{Leadership, Role, Steering};
use crate::cluster::WarningKind;
use crate::config::Problem;
use api::{ApiError, ApiServer, variable};
use slice::Target;

pub(in crate::cluster) struct EndpointSlice {
    server: ApiServer,
    target: Target,
    /// The epoch of the last election that this instance won.
    last_epoch: Option<u64>,
}

impl EndpointSlice {
    /// Fails if this process is not in a pod that has a service account.
    pub fn new(service: &str) -> Result<Self, Problem> {
        let refuse = |why: String| Problem::new("kubernetes_service", why);
        let server = ApiServer::from_environment().map_err(refuse)?;
        server.connect().map_err(refuse)?;
        let address = match variable("POD_IP") {
            Some(text) => text.parse().ok(),
            None => server.local_address(),
        };
        let unknown =
            "the pod's IP address is unknown; set the variable POD_IP from the field status.podIP";
        let address = address.ok_or_else(|| refuse(unknown.into()))?;
        let target = Target { service: service.into(), address, node: variable("NODE_NAME") };
        Ok(Self { server, target, last_epoch: None })
    }

    fn reconcile(&mut self, role: Role, leadership: &dyn Leadership) -> Result<(), String> {
        let api = self.server.connect().map_err(ApiError::from);
        let result = api.and_then(|api| match role {
            Role::Active(epoch) => {
                self.last_epoch = Some(epoch);
                self.target.claim(&api, epoch, leadership)
            }
            // A standby writes nothing, but finds most mistakes before a failover does.
            Role::Standby => self.target.check(&api),
        });
        let service = &self.target.service;
        result.map_err(|error| {
            format!("this instance cannot point the Service {service:?} at its pod: {error}")
        })
    }
}

impl Steering for EndpointSlice {
    fn warning_kind(&self) -> WarningKind {
        WarningKind::EndpointSliceFailed
    }

    fn change_role(
        &mut self,
        role: Role,
        is_superseded: bool,
        leadership: &dyn Leadership,
    ) -> Result<(), String> {
        if is_superseded {
            return Ok(());
        }
        self.reconcile(role, leadership)
    }

    fn maintain(&mut self, role: Role, leadership: &dyn Leadership) -> Option<Result<(), String>> {
        Some(self.reconcile(role, leadership))
    }

    /// Kubernetes may give the pod's address to another pod, which must not get the calls' packets.
    fn withdraw(&mut self) {
        let Some(epoch) = self.last_epoch else { return };
        let api = self.server.connect().map_err(ApiError::from);
        if let Err(error) = api.and_then(|api| self.target.release(&api, epoch)) {
            tracing::warn!(%error, "cannot remove this pod from the Service's EndpointSlice before stopping");
        }
    }
}
