//! Passes file descriptors to another process (`SCM_RIGHTS` in unix(7)).

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

/// `SCM_MAX_FD`, the most descriptors per `sendmsg`. Each such batch is sent with one octet of data.
const MAX_PER_MESSAGE: usize = 253;

/// The descriptors to send with a take-over message. The message refers to each descriptor by its position.
#[derive(Default)]
pub(crate) struct Outgoing(Vec<Box<dyn AsFd + Send>>);

impl Outgoing {
    /// Adds a descriptor, and returns its position for [`Incoming::take`].
    pub fn add(&mut self, descriptor: impl AsFd + Send + 'static) -> usize {
        self.0.push(Box::new(descriptor));
        self.0.len() - 1
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn send(&self, stream: &UnixStream) -> io::Result<()> {
        for batch in self.0.chunks(MAX_PER_MESSAGE) {
            let batch: Vec<_> =
                batch.iter().map(|descriptor| descriptor.as_fd().as_raw_fd()).collect();
            let octet = [IoSlice::new(&[0])];
            let rights = [ControlMessage::ScmRights(&batch)];
            retry_if_interrupted(|| {
                sendmsg::<()>(stream.as_raw_fd(), &octet, &rights, MsgFlags::MSG_NOSIGNAL, None)
            })?;
        }
        Ok(())
    }
}

/// The descriptors that were received with a take-over message. Those that are not taken are closed when this is
/// dropped.
#[derive(Default)]
pub(crate) struct Incoming(Vec<Option<OwnedFd>>);

impl Incoming {
    pub fn receive(stream: &UnixStream, count: usize) -> io::Result<Self> {
        let mut all = Vec::new();
        let mut control_buffer = nix::cmsg_space!([RawFd; MAX_PER_MESSAGE]);
        while all.len() < count {
            let batch = retry_if_interrupted(|| {
                let mut octet = [0];
                let flags = MsgFlags::MSG_CMSG_CLOEXEC;
                let mut buffers = [IoSliceMut::new(&mut octet)];
                let message = recvmsg::<()>(
                    stream.as_raw_fd(),
                    &mut buffers,
                    Some(&mut control_buffer),
                    flags,
                )?;
                // The kernel truncates the list if this process cannot open any more files.
                let controls = message.cmsgs().map_err(|_| nix::Error::EMFILE)?;
                Ok(Vec::from_iter(controls.flat_map(|control| match control {
                    ControlMessageOwned::ScmRights(batch) => batch,
                    _ => Vec::new(),
                })))
            })?;
            if batch.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            for descriptor in batch {
                // SAFETY: the kernel has just opened the descriptor for this process, and nothing else owns it.
                all.push(Some(unsafe { OwnedFd::from_raw_fd(descriptor) }));
            }
        }
        Ok(Self(all))
    }

    /// Returns how many descriptors have not been taken.
    pub fn remaining(&self) -> usize {
        self.0.iter().flatten().count()
    }

    pub fn take<T: From<OwnedFd>>(&mut self, position: usize) -> io::Result<T> {
        let descriptor = self.0.get_mut(position).and_then(Option::take);
        descriptor.map(T::from).ok_or_else(|| {
            io::Error::other("the other process did not pass an expected file descriptor")
        })
    }
}

/// Repeats a system call that fails with `EINTR`. The kernel never restarts a system call on a socket with a timeout
/// (signal(7)).
fn retry_if_interrupted<T>(mut call: impl FnMut() -> nix::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(nix::Error::EINTR) => {}
            result => return Ok(result?),
        }
    }
}
