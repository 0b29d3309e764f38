//! What passes between a link and the rest of the sidecar: the control thread and the store.

use super::status::LinkStatus;
use crate::activation::Sidecar;
use crate::config::{BearerRequest, Grant, LinkConfig, LinkId, Name};
use crate::pipeline::{Activation, Event};
use crate::runtime::Refusal;
use crate::store::Store;
use crate::threads;
use crossbeam_channel::{Sender, bounded};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

const STORE_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(super) enum LinkCommand {
    /// The link's table (`None` if it has been removed from the file), and what to request for each of its bearers.
    Configure(Option<LinkConfig>, BTreeMap<Name, BearerRequest>),
    /// What to request for one bearer, or `None` if the bearer is no longer wanted.
    Want(Name, Option<BearerRequest>),
    Stop,
}

/// A notification or a request from a link to the control thread.
pub(in crate::runtime) enum Message {
    Grant {
        bearer: Name,
        grant: Grant,
        reply: Sender<Result<(), Refusal>>,
    },
    /// The named bearer no longer has a grant.
    GrantEnded(Name),
    /// A bearer's name, its activation status (`None` removes the status), and the events to emit for that bearer.
    Activation(Name, Option<Activation>, Vec<Event>),
    Connection(LinkStatus),
    Event(Event),
    /// Asks whether the link may end because its table was removed. The reply is false if the table is back in the
    /// file.
    MayRetire(Sender<bool>),
    Stopped,
}

/// A message with the link that sent it.
pub(super) type Envelope = (LinkId, Message);

/// One link's channel to the control thread.
pub(super) struct Outbox {
    pub link: LinkId,
    pub messages: Sender<Envelope>,
}

impl Outbox {
    pub fn send(&self, message: Message) {
        // Sending fails only while the process is exiting.
        let _ = self.messages.send((self.link.clone(), message));
    }

    /// Sends a request, and waits for the control thread's reply. Returns `None` if the request is dropped unanswered.
    pub fn ask<T>(&self, message: impl FnOnce(Sender<T>) -> Message) -> Option<T> {
        let (reply, answer) = bounded(1);
        self.send(message(reply));
        threads::receive(&answer, threads::FOREVER).ok()
    }
}

/// A client's access to the rest of the sidecar: the store and the control thread.
pub(super) struct SidecarAccess<'a> {
    pub outbox: &'a Outbox,
    pub config: LinkConfig,
    pub store: &'a Store,
    pub store_failure: &'a mut Option<(Instant, String)>,
}

impl Sidecar for SidecarAccess<'_> {
    fn store(&mut self, leases: &BTreeMap<Name, Option<String>>) -> Result<(), String> {
        let failure = &mut *self.store_failure;
        // After a failure, the same error is returned without a new attempt until the retry delay has passed.
        let may_try = failure
            .as_ref()
            .is_none_or(|(failed_at, _)| threads::elapsed_since(*failed_at) >= STORE_RETRY_DELAY);
        if may_try {
            let config = serde_json::to_string(&self.config).map_err(|error| error.to_string())?;
            let error = self.store.set_leases(&self.outbox.link, &config, leases).err();
            if failure.is_none()
                && let Some(error) = &error
            {
                tracing::error!(
                    %error,
                    "cannot store the bearers' TMGIs; no bearer is activated or released until the store works again"
                );
            }
            *failure = error.map(|error| (threads::now(), error.to_string()));
        }
        failure.as_ref().map_or(Ok(()), |(_, error)| Err(error.clone()))
    }

    fn apply_grant(&mut self, bearer: &Name, grant: Option<&Grant>) -> Result<(), String> {
        let Some(grant) = grant.cloned() else {
            self.outbox.send(Message::GrantEnded(bearer.clone()));
            return Ok(());
        };
        let answer =
            self.outbox.ask(|reply| Message::Grant { bearer: bearer.clone(), grant, reply });
        // Without an answer the process is exiting. The grant is stored, so the next start applies it.
        answer.unwrap_or(Ok(())).map_err(|refusal| refusal.to_string())
    }

    fn publish_status(&mut self, bearer: &Name, status: Option<Activation>, events: Vec<Event>) {
        self.outbox.send(Message::Activation(bearer.clone(), status, events));
    }
}
