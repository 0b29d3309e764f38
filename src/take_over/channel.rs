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

const HEADER_OCTETS: usize = 8;
const MAX_MESSAGE_OCTETS: u32 = 1 << 30;

/// Why no more messages arrive from the other process.
#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectionLost {
    #[error("the other process of the take-over has ended")]
    Ended,
    #[error("the other process of the take-over did not answer in time")]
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
    pub peer_pid: Pid,
    /// The user that the other process runs as.
    pub peer_uid: Uid,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let credentials = getsockopt(&stream, PeerCredentials)?;
        Ok(Self {
            stream,
            peer_pid: Pid::from_raw(credentials.pid()),
            peer_uid: credentials.uid().into(),
        })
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
        let mut bytes = vec![0; HEADER_OCTETS];
        serde_json::to_writer(&mut bytes, message)?;
        let json_len = (bytes.len() - HEADER_OCTETS) as u32;
        let descriptor_count = descriptors.len() as u32;
        let header = [json_len.to_be_bytes(), descriptor_count.to_be_bytes()];
        bytes[..HEADER_OCTETS].copy_from_slice(header.as_flattened());
        let sent = (&self.stream).write_all(&bytes).and_then(|()| descriptors.send(&self.stream));
        let Err(error) = sent.map_err(classify_error) else { return Ok(()) };
        // If the other process has closed the connection, it may have sent a `Refusal` with the reason first.
        if matches!(error.downcast_ref(), Some(ConnectionLost::Ended)) {
            self.receive()?;
        }
        Err(error)
    }

    /// Receives the next message and its descriptors. A `Refusal` message is returned as an error.
    pub fn receive(&self) -> Result<(Message, Incoming)> {
        let mut header = [0; HEADER_OCTETS];
        (&self.stream).read_exact(&mut header).map_err(classify_error)?;
        let json_len = be32(&header, 0);
        let descriptor_count = be32(&header, 4) as usize;
        ensure!(
            json_len <= MAX_MESSAGE_OCTETS,
            "the other process on the upgrade socket is not mb2u"
        );
        let mut json = vec![0; json_len as usize];
        (&self.stream).read_exact(&mut json).map_err(classify_error)?;
        let descriptors =
            Incoming::receive(&self.stream, descriptor_count).map_err(classify_error)?;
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
