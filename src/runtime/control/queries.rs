//! What the API can read.

use super::set_aside::ObjectId;
use super::{Controller, Refusal};
use crate::config::{BearerConfig, CallConfig, Kind, MemberConfig, Name, Object, Problem};
use crate::pipeline::{CallStatus, Miss};
use crate::runtime::Tapped;
use crate::runtime::worker::Request;
use crate::subchannel::Announcement;
use std::net::SocketAddr;
use std::sync::Arc;

impl Controller {
    pub fn get(&self, kind: Kind, name: &Name) -> Result<&Object, Refusal> {
        let object = self.catalog.all(kind).get(name);
        object.ok_or_else(|| self.missing(&ObjectId::object(kind, name), kind.singular()))
    }

    pub fn member(&self, call: &Name, member: &Name) -> Result<&MemberConfig, Refusal> {
        let config = self.call(call)?.members.get(member);
        config.ok_or_else(|| self.missing(&ObjectId::member(call, member), "member"))
    }

    pub(super) fn call(&self, name: &Name) -> Result<&Arc<CallConfig>, Refusal> {
        self.catalog
            .call(name)
            .ok_or_else(|| self.missing(&ObjectId::object(Kind::Call, name), "call"))
    }

    fn missing(&self, id: &ObjectId, what: &'static str) -> Refusal {
        let aside = self.aside.0.get(id);
        aside.map_or(Refusal::NotFound(what), |(_, problem)| Refusal::SetAside(problem.clone()))
    }

    pub fn call_status(&self, name: &Name) -> Result<CallStatus, Refusal> {
        self.call(name)?;
        // A standby's workers have no calls.
        let Some(mut parts) = self.planner.parts_of(name) else { return Ok(CallStatus::default()) };
        let shares = self.running()?.ask(|worker, reply| {
            let own = std::mem::take(&mut parts[worker]);
            let has_any = own.stage.is_some() || !own.conversations.is_empty();
            has_any.then(|| Request::ReportCall(own, reply))
        })?;
        Ok(shares.into_iter().fold(CallStatus::default(), CallStatus::merge))
    }

    /// What has missed a bearer since the last call.
    pub fn take_misses(&self) -> Result<Vec<Miss>, Refusal> {
        let shares = self.running()?.ask(|_, reply| Some(Request::TakeMisses(reply)))?;
        Ok(shares.into_iter().flatten().collect())
    }

    /// As it is on the air.
    pub fn active_bearer(&self, name: &Name) -> Result<Arc<BearerConfig>, Refusal> {
        let missing = || self.missing(&ObjectId::object(Kind::Bearer, name), "bearer");
        let bearer = self.catalog.bearer(name).ok_or_else(missing)?;
        if bearer.is_active() {
            return Ok(bearer.as_granted());
        }
        let problem = self.links.activation_of(name, bearer).and_then(|it| it.problem);
        let why = problem.map(|problem| format!(" ({problem})")).unwrap_or_default();
        let message = format!("the bearer is not active{why}; wait for `announcement_changed`");
        Err(Problem::conflict("", message).into())
    }

    pub fn announcement(&self, name: &Name) -> Result<Announcement, Refusal> {
        let bearer = self.active_bearer(name)?;
        Ok(Announcement::new(&bearer, self.planner.control_overhead(&bearer), &self.timers))
    }

    /// Gives the BM-SC's address.
    pub fn tap(
        &self,
        name: &Name,
        tap: tokio::sync::mpsc::Sender<Tapped>,
    ) -> Result<SocketAddr, Refusal> {
        let found = self.planner.bearer(name).zip(self.active_bearer(name)?.tunnel());
        let (at, bmsc) = found.ok_or(Refusal::NotFound("bearer"))?;
        self.workers.0[at.worker].send(Request::Tap(at.slot, tap));
        Ok(bmsc)
    }
}
