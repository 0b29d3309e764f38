//! An XDP program that is loaded into the kernel. It is detached when it is dropped, or when the process ends.

use super::Link;
use super::assembler::Assembler;
use super::object_file::{self, MapDefinition, MapKind};
use super::xdp_code::QUEUES;
use anyhow::{Context, Result, ensure};
use aya::maps::{Map, MapError, XskMap};
use aya::programs::Xdp;
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};
use std::os::fd::{AsFd, RawFd};

pub(crate) struct LoadedProgram(Ebpf, Option<Link>);

impl LoadedProgram {
    pub(super) fn new(code: &Assembler, mut maps: Vec<MapDefinition>, queues: u32) -> Result<Self> {
        // Before Linux 5.9, an attached program would outlive the process.
        ensure!(
            KernelVersion::current()? >= KernelVersion::new(5, 9, 0),
            "AF_XDP needs Linux 5.9 or later"
        );
        maps.push(MapDefinition {
            kind: MapKind::Sockets,
            ..MapDefinition::array(QUEUES, 4, queues)
        });
        let mut loaded =
            Self(EbpfLoader::new().btf(None).load(&object_file::write(code, &maps))?, None);
        loaded.program()?.load()?;
        Ok(loaded)
    }

    fn program(&mut self) -> Result<&mut Xdp> {
        Ok(self
            .0
            .program_mut(object_file::PROGRAM)
            .context("the BPF object has no XDP program")?
            .try_into()?)
    }

    pub(super) fn take_map<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M> {
        Ok(self.0.take_map(name).context("the BPF object lacks a map")?.try_into()?)
    }

    /// Sets the AF_XDP socket of a queue. Without a socket, the queue's frames go to the network stack.
    pub fn set_queue(&mut self, number: u32, socket: Option<RawFd>) -> Result<()> {
        let mut queues =
            XskMap::try_from(self.0.map_mut(QUEUES).context("the BPF object lacks a map")?)?;
        match socket {
            Some(socket) => Ok(queues.set(number, socket, 0)?),
            None => Ok(queues.unset(number)?),
        }
    }

    /// Attaches the program. If `inherited` is still attached to this interface, its program is replaced instead.
    pub fn attach(&mut self, interface: u32, inherited: Option<Link>) -> Result<()> {
        let program = self.program()?.fd()?.as_fd();
        if let Some(link) = inherited
            && link.interface == interface
            && link.replace_program(program).is_ok()
        {
            self.1 = Some(link);
            return Ok(());
        }
        self.1 = Some(Link::create(program, interface)?);
        Ok(())
    }

    pub fn link(&self) -> Option<&Link> {
        self.1.as_ref()
    }
}
