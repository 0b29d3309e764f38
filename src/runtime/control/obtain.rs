//! Getting what one object needs from outside: its key file, its address and its sockets.

use super::Controller;
use super::open_sockets::OpenError;
use crate::config::{BearerConfig, Catalog, MemberConfig, Name, Object, Problem};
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
        let object = match object {
            Object::Key(key) => match &key.unread {
                Some(file) => Object::Key(Arc::new(file.read()?)),
                None => object.clone(),
            },
            Object::Bearer(bearer) => {
                match bearer.bmsc.name().map(|it| self.resolver.address(it)) {
                    Some(Ok(address)) => {
                        let bmsc = bearer.bmsc.at(address);
                        Object::Bearer(Arc::new(BearerConfig { bmsc, ..(**bearer).clone() }))
                    }
                    Some(Err(unresolved)) => {
                        catalog.check_put(name, object)?;
                        let cause =
                            if unresolved.is_pending { Cause::NamePending } else { Cause::Other };
                        return Err(Unobtainable { problem: unresolved.problem, cause });
                    }
                    None => object.clone(),
                }
            }
            Object::Call(_) => object.clone(),
        };
        catalog.check_put(name, &object)?;
        self.sockets.open_for(name, &object, &self.catalog, opened)?;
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
