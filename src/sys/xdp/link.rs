//! A BPF link, which attaches a program to an interface. This type holds the link as a file descriptor, so that it can
//! be passed to another process. The link type of the crate `aya` does not allow that.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::Arc;

const BPF_LINK_CREATE: libc::c_int = 28;
const BPF_LINK_UPDATE: libc::c_int = 29;
const BPF_XDP: u32 = 37;

/// The program is detached from the interface when the last copy of the descriptor is closed.
#[derive(Clone)]
pub(crate) struct Link {
    pub descriptor: Arc<OwnedFd>,
    pub interface: u32,
}

/// Calls bpf(2). `attributes` are the first words of `union bpf_attr`, and none of them may be a pointer.
fn bpf(command: libc::c_int, attributes: [u32; 4]) -> io::Result<RawFd> {
    // SAFETY: the kernel reads that many octets of `attributes`, and takes the rest to be zero.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, &raw const attributes, size_of_val(&attributes))
    };
    Ok(nix::errno::Errno::result(result)? as RawFd)
}

impl Link {
    /// Attaches a program in native (driver) mode if the driver supports XDP, and otherwise in generic mode.
    pub(super) fn create(program: BorrowedFd, interface: u32) -> io::Result<Self> {
        let created = bpf(BPF_LINK_CREATE, [program.as_raw_fd() as u32, interface, BPF_XDP, 0])?;
        // SAFETY: the kernel has just opened the descriptor, and nothing else owns it.
        Ok(Self { descriptor: Arc::new(unsafe { OwnedFd::from_raw_fd(created) }), interface })
    }

    /// Replaces the program atomically. Unlike detaching and attaching, this makes no driver reset the network link.
    pub(super) fn replace_program(&self, program: BorrowedFd) -> io::Result<()> {
        let [link, program] =
            [self.descriptor.as_fd(), program].map(|descriptor| descriptor.as_raw_fd() as u32);
        bpf(BPF_LINK_UPDATE, [link, program, 0, 0]).map(drop)
    }
}
