//! Sends and receives take-over messages, with file descriptors, over a Unix stream socket.
//!
//! A message starts with two big-endian u32 values: the length of its JSON and the number of its descriptors. The JSON
//! follows, and then the descriptors.

use super::messages::Message;
use crate::sys::descriptors::{Incoming, Outgoing};
use crate::wire::be32;
use anyhow::{Result, anyhow, ensure};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, Uid};
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

const MAX_MESSAGE_OCTETS: u32 = 1 << 30;

/// Why no more messages arrive from the other process.
#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectionLost {
    #[error("the other process has ended")]
    Ended,
    #[error("the other process does not answer")]
    TimedOut,
}

fn classify_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            ConnectionLost::Ended.into()
        }
        ErrorKind::WouldBlock | ErrorKind::TimedOut => ConnectionLost::TimedOut.into(),
        _ => error.into(),
    }
}

pub(super) struct Channel {
    stream: UnixStream,
    /// The other process's ID, or zero if that process is in another PID namespace.
    pub peer: Pid,
    pub user: Uid,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let credentials = getsockopt(&stream, PeerCredentials)?;
        Ok(Self { stream, peer: Pid::from_raw(credentials.pid()), user: credentials.uid().into() })
    }

    /// Sets the timeout of every later read and write.
    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.stream.set_read_timeout(Some(timeout))?;
        self.stream.set_write_timeout(Some(timeout))
    }

    pub fn send(&self, message: &Message) -> Result<()> {
        self.send_with(message, &Outgoing::default())
    }

    pub fn send_with(&self, message: &Message, descriptors: &Outgoing) -> Result<()> {
        let mut bytes = vec![0; 8];
        serde_json::to_writer(&mut bytes, message)?;
        let lengths = [bytes.len() - 8, descriptors.len()].map(|len| (len as u32).to_be_bytes());
        bytes[..8].copy_from_slice(lengths.as_flattened());
        let sent = (&self.stream).write_all(&bytes).and_then(|()| descriptors.send(&self.stream));
        // If the other process has closed the connection, it may have sent a `Refusal` with the reason first.
        sent.map_err(classify_error).map_err(|error| match error.downcast_ref() {
            Some(ConnectionLost::Ended) => self.receive().err().unwrap_or(error),
            _ => error,
        })
    }

    /// Receives the next message and its descriptors. A `Refusal` message is returned as an error.
    pub fn receive(&self) -> Result<(Message, Incoming)> {
        let mut lengths = [0; 8];
        (&self.stream).read_exact(&mut lengths).map_err(classify_error)?;
        ensure!(
            be32(&lengths, 0) <= MAX_MESSAGE_OCTETS,
            "the other process on the upgrade socket is not mb2u"
        );
        let mut json = vec![0; be32(&lengths, 0) as usize];
        (&self.stream).read_exact(&mut json).map_err(classify_error)?;
        let descriptors =
            Incoming::receive(&self.stream, be32(&lengths, 4) as usize).map_err(classify_error)?;
        // The parser's error text is left out, because it may quote the message's contents.
        let unreadable = |error: serde_json::Error| {
            anyhow!("cannot parse a take-over message, at octet {}", error.column())
        };
        match serde_json::from_slice(&json).map_err(unreadable)? {
            Message::Refusal(why) => Err(anyhow!(why)),
            message => Ok((message, descriptors)),
        }
    }

    /// Makes the other process's later sends fail. Messages that it has already sent can still be received.
    pub fn shut_down_reading(&self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Read)
    }
}

pub(super) fn unexpected_message() -> anyhow::Error {
    anyhow!("the other process sent an unexpected take-over message")
}
