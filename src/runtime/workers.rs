//! Sends requests to the workers, and waits for their replies.

use crate::pipeline::Plan;
use crate::runtime::Refusal;
use crate::runtime::io::NewSockets;
use crate::runtime::worker::{Mailbox, Request};
use crate::threads;
use crossbeam_channel::{Sender, bounded};
use std::sync::Arc;
use std::time::Duration;

/// How long to wait for a worker's reply. The watchdog ends the process sooner than this if a worker hangs.
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(crate) struct Workers(pub Arc<[Mailbox]>);

impl Workers {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn send_to(&self, worker: usize, request: Request) {
        self.0[worker].send(request);
    }

    pub fn send_to_all(&self, request: impl Fn() -> Request) {
        for mailbox in self.0.iter() {
            mailbox.send(request());
        }
    }

    /// Sends each worker its commands from `plan`, and waits until the workers have carried them out.
    pub fn deliver(&self, mut plan: Plan, sockets: &Arc<NewSockets>) -> Result<(), Refusal> {
        let request = |worker: usize, done| {
            let commands = std::mem::take(&mut plan.0[worker]);
            (!commands.is_empty()).then(|| Request::Apply {
                commands,
                sockets: sockets.clone(),
                done,
            })
        };
        self.ask(request).map(drop)
    }

    /// Builds a request for each worker with `request`, sends the requests, and waits for the replies. If `request`
    /// returns `None`, that worker is skipped. The replies are in the order of their arrival.
    pub fn ask<T>(
        &self,
        mut request: impl FnMut(usize, Sender<T>) -> Option<Request>,
    ) -> Result<Vec<T>, Refusal> {
        let (reply, replies) = bounded(self.len());
        let mut asked = 0;
        for (worker, mailbox) in self.0.iter().enumerate() {
            if let Some(request) = request(worker, reply.clone()) {
                mailbox.send(request);
                asked += 1;
            }
        }
        (0..asked)
            .map(|_| threads::receive(&replies, TIMEOUT).map_err(|_| Refusal::Unavailable))
            .collect()
    }
}
