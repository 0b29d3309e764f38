//! What passes between the two processes, in this order.
//!
//! They are of different releases. So `Hello`, `Welcome` and `Refusal` never change, and the JSON of
//! the others, with all that they hold, changes only with [`VERSION`]. A field may be added within a
//! version if it has a default and an earlier release can do without it.

use crate::api::PassedServer;
use crate::clock::Nanos;
use crate::cluster::Seat;
use crate::config::Name;
use crate::runtime::{Estate, LastState};
use serde::{Deserialize, Serialize};

pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    /// From the heir, with the versions that it can take.
    Hello {
        versions: Vec<u32>,
        release: String,
    },
    /// The answer comes at once, so that `clock` is the time on the workers' clock.
    Welcome {
        version: u32,
        release: String,
        clock: Nanos,
        cluster: Option<Name>,
    },
    /// The heir has found nothing against it so far.
    Proceed,
    Offer(Box<Offer>),
    Prepared,
    LastState {
        state: Box<LastState>,
        seat: Option<Seat>,
    },
    Commit,
    /// From either, in place of its next message.
    Refusal(String),
}

/// Each number is a descriptor's position.
#[derive(Serialize, Deserialize)]
pub(super) struct Offer {
    pub directory: usize,
    pub entrance: usize,
    pub hash_seed: u64,
    pub server: PassedServer,
    pub estate: Estate,
}
