//! Getting what one object needs from outside: its key file, its address and its sockets.

use super::Controller;
use super::sockets::Unopened;
use crate::config::{BearerConfig, Catalog, MemberConfig, Name, Object, Problem};
use crate::runtime::io::new_sockets::Opened;
use std::sync::Arc;

/// Why an object cannot be had.
pub(crate) struct Lacking {
    pub problem: Problem,
    pub cause: Cause,
}

#[derive(PartialEq)]
pub(crate) enum Cause {
    PortTaken,
    /// The name server has not answered yet.
    NamePending,
    Other,
}

impl From<Problem> for Lacking {
    fn from(problem: Problem) -> Self {
        Self { problem, cause: Cause::Other }
    }
}

impl From<Unopened> for Lacking {
    fn from(Unopened { problem, is_taken }: Unopened) -> Self {
        Self { problem, cause: if is_taken { Cause::PortTaken } else { Cause::Other } }
    }
}

/// Members that do not fit, and why.
pub(crate) type LeftOut = Vec<(Name, MemberConfig, Problem)>;

impl Controller {
    /// The object as it can go into `catalog`, with its sockets in `opened`.
    pub(crate) fn obtain(
        &self,
        catalog: &Catalog,
        name: &Name,
        object: &Object,
        opened: &mut Opened,
    ) -> Result<Object, Lacking> {
        let object = match object {
            Object::Key(key) => match &key.unread {
                Some(file) => Object::Key(Arc::new(file.read()?)),
                None => object.clone(),
            },
            Object::Bearer(bearer) => match bearer.bmsc.name().map(|it| self.names.address(it)) {
                Some(Ok(address)) => {
                    let bmsc = bearer.bmsc.at(address);
                    Object::Bearer(Arc::new(BearerConfig { bmsc, ..(**bearer).clone() }))
                }
                Some(Err(unresolved)) => {
                    catalog.check_put(name, object)?;
                    let cause =
                        if unresolved.is_pending { Cause::NamePending } else { Cause::Other };
                    return Err(Lacking { problem: unresolved.problem, cause });
                }
                None => object.clone(),
            },
            Object::Call(_) => object.clone(),
        };
        catalog.check_put(name, &object)?;
        self.sockets.open_for(name, &object, &self.catalog, opened)?;
        Ok(object)
    }

    /// The same, but a call does without the members that would keep it out.
    pub(crate) fn obtain_most(
        &self,
        catalog: &Catalog,
        name: &Name,
        object: &Object,
        opened: &mut Opened,
    ) -> Result<(Object, LeftOut), Lacking> {
        let (mut object, mut left_out) = (object.clone(), LeftOut::new());
        loop {
            let lacking = match self.obtain(catalog, name, &object, opened) {
                Ok(object) => return Ok((object, left_out)),
                Err(lacking) => lacking,
            };
            let member = match (&mut object, &lacking.problem.path[..]) {
                (Object::Call(call), [table, member, ..]) if table == "members" => {
                    Arc::make_mut(call).members.remove_entry(member.as_str())
                }
                _ => None,
            };
            match member {
                Some((name, config)) => left_out.push((name, config, lacking.problem)),
                None => return Err(lacking),
            }
        }
    }
}
