//! Getting what one object needs from outside: its key file, its address or grant, its ports
//! and its sockets.

use super::Controller;
use super::chosen_ports::chosen_ports_of;
use super::open_sockets::OpenError;
use super::resolver::Unresolved;
use crate::config::{Catalog, Kind, MemberConfig, Name, Object, Problem};
use crate::runtime::io::NewSockets;
use std::sync::Arc;

/// Why an object cannot be had.
pub(super) struct Unobtainable {
    pub problem: Problem,
    pub cause: Cause,
}

#[derive(PartialEq)]
pub(super) enum Cause {
    PortTaken,
    /// The name server has not answered yet.
    NamePending,
    Other,
}

impl From<Problem> for Unobtainable {
    fn from(problem: Problem) -> Self {
        Self { problem, cause: Cause::Other }
    }
}

impl From<OpenError> for Unobtainable {
    fn from(OpenError { problem, is_taken }: OpenError) -> Self {
        Self { problem, cause: if is_taken { Cause::PortTaken } else { Cause::Other } }
    }
}

/// Members that do not fit, and why.
pub(crate) type LeftOutMembers = Vec<(Name, MemberConfig, Problem)>;

impl Controller {
    /// The object as it can go into `catalog`, with its sockets in `opened`.
    pub(super) fn obtain(
        &self,
        catalog: &Catalog,
        name: &Name,
        object: &Object,
        opened: &mut NewSockets,
    ) -> Result<Object, Unobtainable> {
        let object = self.resolve(catalog, name, object)?;
        if object.kind() == Kind::Call && !self.has_calls_to_serve() {
            return Ok(object);
        }
        let opening = self.sockets.open_for(name, &object, &self.catalog, opened);
        // A port that the sidecar has chosen is no mistake in the file.
        let is_chosen = matches!(&object, Object::Call(call) if chosen_ports_of(call) != [0; 2]);
        opening.map_err(|it| OpenError { is_taken: it.is_taken && !is_chosen, ..it })?;
        Ok(object)
    }

    /// The same without the sockets.
    pub(super) fn resolve(
        &self,
        catalog: &Catalog,
        name: &Name,
        object: &Object,
    ) -> Result<Object, Unobtainable> {
        // A port is not even tried for a call that must be refused.
        if matches!(object, Object::Call(call) if call.lacks_port()) {
            catalog.check_alone(object)?;
        }
        let mut object = object.clone();
        match &mut object {
            Object::Key(key) => {
                if let Some(file) = &key.unread {
                    *key = Arc::new(file.read()?);
                }
            }
            Object::Bearer(bearer) if bearer.mb2c.is_some() => {
                Arc::make_mut(bearer).grant = self.links.grant_for(name, bearer);
            }
            Object::Bearer(bearer) => {
                let host = bearer.named_host();
                match host.and_then(|it| Some((it, self.resolver.address(it.name()?)))) {
                    Some((host, Ok(address))) => {
                        Arc::make_mut(bearer).bmsc = Some(host.at(address))
                    }
                    Some((_, Err(Unresolved { problem, is_pending }))) => {
                        catalog.check_put(name, &object)?;
                        let cause = if is_pending { Cause::NamePending } else { Cause::Other };
                        return Err(Unobtainable { problem, cause });
                    }
                    None => {}
                }
            }
            Object::Call(call) => {
                let inlets = self.chosen_ports.fill_in(catalog, name, call)?;
                if let [Some(listen), floor_listen] = inlets
                    && inlets != call.inlets()
                {
                    let call = Arc::make_mut(call);
                    (call.listen, call.floor_listen) = (listen, floor_listen);
                }
            }
        }
        catalog.check_put(name, &object)?;
        Ok(object)
    }

    /// The same, but a call does without the members that would keep it out.
    pub(super) fn obtain_most(
        &self,
        catalog: &Catalog,
        name: &Name,
        object: &Object,
        opened: &mut NewSockets,
    ) -> Result<(Object, LeftOutMembers), Unobtainable> {
        let (mut object, mut left_out) = (object.clone(), LeftOutMembers::new());
        loop {
            let unobtainable = match self.obtain(catalog, name, &object, opened) {
                Ok(object) => return Ok((object, left_out)),
                Err(unobtainable) => unobtainable,
            };
            let member = match (&mut object, &unobtainable.problem.path[..]) {
                (Object::Call(call), [table, member, ..]) if table == "members" => {
                    Arc::make_mut(call).members.remove_entry(member.as_str())
                }
                _ => None,
            };
            match member {
                Some((name, config)) => left_out.push((name, config, unobtainable.problem)),
                None => return Err(unobtainable),
            }
        }
    }
}
