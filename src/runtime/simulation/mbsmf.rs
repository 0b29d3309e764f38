//! A simulated MB-SMF and its HTTP connections. It shares a thread and the tunnels with the simulated BM-SC.

use super::bmsc::{Bmsc, TMGI_LIFETIME_S};
use crate::activation::Tunnels;
use crate::clock::Nanos;
use crate::mbsmf::{Command, Input, OpenTransport, SimpleMbsmf, Transport};
use crate::threads::simulated::{self, ProcessId};
use crossbeam_channel::{Receiver, Sender, unbounded};
use std::sync::Arc;

struct Client {
    process: ProcessId,
    commands: Receiver<Command>,
    inputs: Sender<Input>,
    is_connected: bool,
}

pub struct Mbsmf {
    node: SimpleMbsmf,
    clients: Vec<Client>,
}

impl Default for Mbsmf {
    fn default() -> Self {
        Self { node: SimpleMbsmf::new(TMGI_LIFETIME_S), clients: Vec::new() }
    }
}

impl Mbsmf {
    pub fn serve(&mut self, now: Nanos, tunnels: &mut impl Tunnels) {
        self.clients.retain_mut(|client| {
            simulated::notify(client.process);
            client.commands.try_iter().all(|command| {
                let input = match command {
                    Command::Connect { peer } => {
                        client.is_connected = true;
                        Input::Connected { peer }
                    }
                    Command::Send { id, request, .. } if client.is_connected => {
                        Input::Response { id, result: Ok(self.node.answer(now, &request, tunnels)) }
                    }
                    Command::Send { .. } | Command::Cancel { .. } => return true,
                };
                client.inputs.send(input).is_ok()
            })
        });
    }

    /// Loses every TMGI, session and connection. The sessions' references start again, but the TMGIs do not, because
    /// nothing in the API would show that one site's old TMGI now belongs to the other site.
    pub fn restart(&mut self) {
        let last_service_id = self.node.last_service_id;
        self.node = SimpleMbsmf::new(TMGI_LIFETIME_S);
        self.node.last_service_id = last_service_id;
        for client in &mut self.clients {
            if std::mem::take(&mut client.is_connected) {
                let _ =
                    client.inputs.send(Input::ConnectionFailed { peer: 0, why: "reset".into() });
            }
        }
    }
}

struct SimulatedTransport {
    network: Bmsc,
    commands: Sender<Command>,
    inputs: Receiver<Input>,
}

impl Transport for SimulatedTransport {
    fn execute(&mut self, command: Command) {
        self.commands.send(command).unwrap();
        self.network.wake();
    }

    fn inputs(&self) -> &Receiver<Input> {
        &self.inputs
    }
}

pub fn transport_to(network: &Bmsc) -> OpenTransport {
    let network = network.clone();
    Arc::new(move |_| {
        let (command_sender, commands) = unbounded();
        let (input_sender, inputs) = unbounded();
        let process = simulated::this_process();
        let client = Client { process, commands, inputs: input_sender, is_connected: false };
        network.with_mbsmf(|mbsmf| mbsmf.clients.push(client));
        Ok(Box::new(SimulatedTransport {
            network: network.clone(),
            commands: command_sender,
            inputs,
        }))
    })
}
