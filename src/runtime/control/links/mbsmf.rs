//! The driver of an `[mbsmf]` table. It passes commands and input between the client and its HTTP transport.

use super::driver::Driver;
use super::messages::{LinkCommand, SidecarAccess};
use super::status::{LinkStatus, MbsmfStatus};
use crate::activation::Keeper;
use crate::clock::Nanos;
use crate::config::LinkConfig;
use crate::mbsmf::{Client, OpenTransport, Transport};
use crate::pipeline::Event;
use crate::threads;
use crossbeam_channel::Receiver;
use std::time::Duration;

pub(super) struct MbsmfDriver {
    client: Client,
    open_transport: OpenTransport,
    transport: Option<Box<dyn Transport>>,
    /// Why the last attempt to open the transport failed, if it did.
    transport_problem: Option<String>,
}

impl MbsmfDriver {
    pub fn new(client: Client, open_transport: OpenTransport) -> Self {
        Self { client, open_transport, transport: None, transport_problem: None }
    }
}

impl Driver for MbsmfDriver {
    fn keeper(&mut self) -> &mut Keeper {
        &mut self.client.keeper
    }

    fn config(&self) -> LinkConfig {
        LinkConfig::Mbsmf(self.client.config().clone())
    }

    fn configure(&mut self, now: Nanos, config: LinkConfig) {
        let LinkConfig::Mbsmf(config) = config else { return };
        self.transport = None;
        self.client.configure(now, config);
    }

    fn is_idle(&self) -> bool {
        self.client.is_idle()
    }

    fn connect_if_due(&mut self, now: Nanos) {
        if self.transport.is_none() {
            let opened = (self.open_transport)(self.client.config().clone());
            let describe = |error| format!("cannot start the thread for the connections: {error}");
            self.transport_problem = opened.as_ref().err().map(describe);
            self.transport = opened.ok();
        }
        if self.transport.is_some() {
            self.client.connect_if_due(now);
        }
    }

    fn disconnect(&mut self, now: Nanos) -> bool {
        if self.transport.is_some() {
            self.configure(now, self.config());
        }
        true
    }

    fn flush(&mut self, _: Nanos) {
        let Some(transport) = &mut self.transport else { return };
        for command in self.client.take_commands() {
            transport.execute(command);
        }
    }

    fn wait(&self, commands: &Receiver<LinkCommand>, timeout: Duration) {
        match &self.transport {
            Some(transport) => threads::wait_for_any(&[commands, transport.inputs()], timeout),
            None => threads::wait_for_any(&[commands], timeout),
        }
    }

    fn handle_queued_input(&mut self, now: Nanos) {
        let Some(inputs) = self.transport.as_ref().map(|transport| transport.inputs()) else {
            return;
        };
        for input in inputs.try_iter().take(inputs.len()) {
            self.client.handle_input(now, input);
        }
    }

    fn process_events(&mut self, now: Nanos, sidecar: &mut SidecarAccess) {
        self.client.process_events(now, sidecar);
    }

    fn process_and_send(&mut self, now: Nanos, sidecar: &mut SidecarAccess) {
        self.client.process_and_send(now, sidecar);
    }

    fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.client.events)
    }

    fn status(&self, now: Nanos) -> LinkStatus {
        let urls = self.client.connected_urls();
        let mut problems = self.client.problems(now);
        problems.extend(self.transport_problem.clone());
        LinkStatus::Mbsmf(MbsmfStatus {
            connected: !urls.is_empty(),
            urls,
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
            tmgis: self.client.keeper.tmgis_held(),
            rejected_notifications: self.client.rejected_notifications,
        })
    }
}
