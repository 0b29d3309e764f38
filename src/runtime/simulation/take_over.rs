//! A take-over between two simulated processes, which exchange their messages as JSON.

use super::deployment::Deployment;
use super::host::SimulatedProcess;
use super::{one_in, random_milliseconds, trace};
use crate::cluster::{Membership, Session};
use crate::runtime::{LastState, NewProcess, OldProcess, OldProcessInfo, UpgradeState};
use crate::sys::descriptors::{Incoming, Outgoing};
use crate::threads::{self, Channel, simulated};
use anyhow::{Result, ensure};
use crossbeam_channel::{Receiver, Sender, unbounded};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;

struct Socket {
    sender: Sender<Vec<u8>>,
    /// `None` after a receive has failed, which closes this end for reading.
    receiver: Option<Receiver<Vec<u8>>>,
}

impl Socket {
    fn pair() -> (Self, Self) {
        let (to_second, from_first) = unbounded();
        let (to_first, from_second) = unbounded();
        (
            Self { sender: to_second, receiver: Some(from_second) },
            Self { sender: to_first, receiver: Some(from_first) },
        )
    }

    fn send(&self, message: impl Serialize) -> Result<()> {
        simulated::notify_all();
        Ok(self.sender.send(serde_json::to_vec(&message)?)?)
    }

    fn receive<T: DeserializeOwned>(&mut self, timeout: Duration) -> Result<T> {
        let receiver = self.receiver.take().expect("the socket is not read again after a failure");
        let message = serde_json::from_slice(&threads::receive(&receiver, timeout)?)?;
        self.receiver = Some(receiver);
        Ok(message)
    }

    /// Waits for the first message from `peer`, and fails if `peer` exits without sending one. A process that has been
    /// replaced leaks its queued jobs, and with them its end of this socket. A real kernel closes that end when the
    /// process exits, but the simulation does not, so this checks whether `peer` is alive.
    fn await_first_message(&self, peer: &SimulatedProcess) -> Result<()> {
        let receiver = self.receiver.as_ref().expect("nothing has been received yet");
        let is_over = || (receiver.is_ready() || !peer.is_alive()).then_some(());
        simulated::wait_for(Duration::from_secs(60), is_over);
        ensure!(receiver.is_ready(), "the old process does not answer");
        Ok(())
    }
}

struct ToNewProcess {
    socket: Socket,
    process: Arc<SimulatedProcess>,
    descriptors: Outgoing,
}

impl NewProcess for ToNewProcess {
    fn id(&self) -> i32 {
        0
    }

    fn descriptors(&mut self) -> &mut Outgoing {
        &mut self.descriptors
    }

    fn offer(&mut self, upgrade_state: UpgradeState, _: Option<Membership>) -> Result<()> {
        self.socket.send(upgrade_state)?;
        self.socket.receive(Duration::from_secs(10))
    }

    fn send_last_state(&mut self, state: LastState, session: Option<Session>) -> Result<()> {
        self.socket.send((state, session))?;
        self.socket.receive(Duration::from_millis(200))
    }

    fn abort(&mut self, _: &anyhow::Error) {
        self.process.exit();
    }
}

impl OldProcess for Socket {
    fn receive_last_state(&mut self) -> Result<(LastState, Option<Session>)> {
        simulated::sleep(random_milliseconds(0..3000));
        ensure!(!one_in(8), "the new process fails while it gets ready");
        self.send(())?;
        self.receive(Duration::from_secs(60))
    }

    fn commit(&mut self) -> Result<()> {
        simulated::sleep(random_milliseconds(0..220));
        self.send(())
    }
}

/// Starts a new process on the host of `old`, and has `old` hand over to it.
pub fn begin(deployment: &Arc<Deployment>, old: &Arc<SimulatedProcess>) {
    let (mut to_old, to_new) = Socket::pair();
    let deployment = deployment.clone();
    let clock_and_seed = old.handle().clock_and_seed;
    let peer = old.clone();
    let process = old.host.spawn(move |process| {
        to_old.await_first_message(&peer)?;
        let upgrade_state: UpgradeState = to_old.receive(Duration::ZERO)?;
        let old_process = OldProcessInfo {
            clock_and_seed,
            is_active: upgrade_state.is_old_process_active(),
            descriptor_count: 0,
        };
        let (assembled, config) = process.assemble(&deployment, Some(old_process))?;
        Ok(assembled.take_over(config, upgrade_state, Incoming::default(), &mut to_old)?.handle)
    });
    old.run(move |old, handle| {
        let new = ToNewProcess { socket: to_new, process, descriptors: Outgoing::default() };
        let result = handle.hand_over(Box::new(new)).map_err(|error| format!("{error:#}"));
        trace(format!("{} hands over: {result:?}", old.host.name));
        simulated::notify_all();
        if result.is_ok() {
            old.exit();
        }
    });
}
