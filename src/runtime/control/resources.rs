//! The resources that a real host provides for objects: key files, addresses, grants, ports and sockets.

use super::Controller;
use super::open_sockets::cannot_open;
use crate::config::{BearerConfig, Change, Grant, KeyConfig, KeyFile, Kind, Name, Object, Problem};
use crate::runtime::desired::{ApplyError, Resources};
use crate::runtime::io::NewSockets;
use crate::store_error::StoreError;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

pub(super) struct HostResources<'a> {
    pub controller: &'a Controller,
    pub opened: NewSockets,
}

impl Resources for HostResources<'_> {
    fn wall_clock_s(&self) -> u64 {
        crate::threads::wall_clock().as_secs()
    }

    fn read_key_file(&mut self, file: &KeyFile) -> Result<KeyConfig, Problem> {
        file.read()
    }

    fn unusable_keys(&mut self, changes: &[Change]) -> Result<Vec<(Name, Problem)>, StoreError> {
        let keys = self.controller.planner.prepare_keys(changes)?;
        Ok(keys.unusable().map(|(name, problem)| (name.clone(), problem)).collect())
    }

    fn address_of(&mut self, host_name: &str) -> Result<SocketAddr, ApplyError> {
        self.controller.services.resolver.address(host_name)
    }

    fn grant_for(&mut self, name: &Name, bearer: &BearerConfig) -> Option<Arc<Grant>> {
        self.controller.links.grant_for(name, bearer)
    }

    fn try_port(&mut self, field: &str, address: SocketAddr) -> Result<Option<u16>, ApplyError> {
        match crate::sys::probe_bind(address) {
            Ok(bound) => Ok(Some(bound.port())),
            Err(error) if error.kind() == ErrorKind::AddrInUse => Ok(None),
            Err(error) => Err(cannot_open(field, address, &error)),
        }
    }

    fn open_sockets(&mut self, name: &Name, object: &Object) -> Result<(), ApplyError> {
        let Controller { sockets, desired, .. } = self.controller;
        if object.kind() == Kind::Call && !self.controller.state().has_open_ports() {
            return Ok(());
        }
        sockets.open_for(name, object, &desired.catalog, &mut self.opened)
    }
}
