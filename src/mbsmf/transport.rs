//! The interface between the client and its HTTP connections. A peer is identified by the position
//! of its URL in the `[mbsmf]` table.

use crate::config::MbsmfConfig;
use crossbeam_channel::Receiver;
use hyper::{Method, StatusCode};
use serde_json::Value;
use std::io;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// The size limit of every body that mb2u receives.
pub const MAX_BODY_KIB: usize = 256;

#[derive(Debug, Clone)]
pub struct Request {
    pub method: Method,
    /// The path and the query, without any path that the peer's URL has.
    pub path: String,
    /// JSON, or nothing.
    pub body: Vec<u8>,
}

impl Request {
    pub fn new(method: Method, path: String, body: Option<Value>) -> Self {
        Self { method, path, body: body.map(|body| body.to_string().into()).unwrap_or_default() }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Response {
    pub status: StatusCode,
    pub location: Option<String>,
    pub retry_after: Option<String>,
    pub date: Option<String>,
    pub body: Vec<u8>,
    /// Whether the body exceeded [`MAX_BODY_KIB`]. If so, `body` is empty.
    pub is_too_large: bool,
}

impl Response {
    pub fn empty(status: StatusCode) -> Self {
        Self { status, ..Self::default() }
    }

    pub fn json(status: StatusCode, body: &Value) -> Self {
        Self { body: body.to_string().into(), ..Self::empty(status) }
    }
}

/// Why a request has no response.
#[derive(Debug)]
pub enum RequestError {
    /// The peer has certainly not processed the request, so it can be sent again.
    NotProcessed,
    /// The request may or may not have been carried out. The string says what went wrong.
    Failed(String),
}

#[derive(Debug)]
pub enum Command {
    /// Leads to [`Input::Closed`], with or without an [`Input::Connected`] before it.
    Connect {
        peer: usize,
    },
    /// Leads to an [`Input::Response`] with the same `id`, unless it is cancelled or the peer never
    /// answers.
    Send {
        peer: usize,
        id: u64,
        request: Request,
    },
    Cancel {
        id: u64,
    },
}

/// A request that one of mb2u's own servers has received.
pub struct ServerRequest {
    pub request: Request,
    pub reply: oneshot::Sender<Response>,
    /// Counts the request against the server's limit until the request is dropped.
    pub _permit: Option<OwnedSemaphorePermit>,
}

#[cfg(any(test, fuzzing))]
impl Input {
    /// Returns a notification with this body, and the channel on which its response will come.
    pub fn notification(body: Vec<u8>) -> (Self, oneshot::Receiver<Response>) {
        let (reply, response) = oneshot::channel();
        let request = Request { method: Method::POST, path: "/".into(), body };
        (Self::Notification(ServerRequest { request, reply, _permit: None }), response)
    }
}

pub enum Input {
    Connected {
        peer: usize,
    },
    /// The peer has ended an open connection without an error.
    Closed {
        peer: usize,
    },
    /// A connection could not be opened, or has broken.
    ConnectionFailed {
        peer: usize,
        why: String,
    },
    Response {
        id: u64,
        result: Result<Response, RequestError>,
    },
    Notification(ServerRequest),
    /// A request on `notify_listen` was refused because its body was too large or incomplete.
    UnreadableNotification,
    /// Why `notify_listen` is not open, or `None` once it is.
    ListenerProblem(Option<String>),
}

/// The connections of one `[mbsmf]` table, and its listener for notifications. Dropping the
/// transport closes them all.
pub trait Transport: Send {
    fn execute(&mut self, command: Command);
    fn inputs(&self) -> &Receiver<Input>;
}

pub type OpenTransport =
    Arc<dyn Fn(Arc<MbsmfConfig>) -> io::Result<Box<dyn Transport>> + Send + Sync>;
