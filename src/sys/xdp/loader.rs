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

pub(crate) struct LoadedProgram {
    object: Ebpf,
    /// `None` until the program is attached.
    link: Option<Link>,
}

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
        let object = EbpfLoader::new().btf(None).load(&object_file::write(code, &maps))?;
        let mut loaded = Self { object, link: None };
        loaded.program()?.load()?;
        Ok(loaded)
    }

    fn program(&mut self) -> Result<&mut Xdp> {
        let program = self.object.program_mut(object_file::PROGRAM);
        let program = program.context("the BPF object has no XDP program")?;
        Ok(program.try_into()?)
    }

    pub(super) fn take_map<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M> {
        let map = self.object.take_map(name);
        let map = map.with_context(|| format!("the BPF object lacks the map {name}"))?;
        Ok(map.try_into()?)
    }

    /// Sets the AF_XDP socket of a queue. Without a socket, the queue's frames go to the network stack.
    pub fn set_queue(&mut self, number: u32, socket: Option<RawFd>) -> Result<()> {
        let map = self.object.map_mut(QUEUES).context("the BPF object lacks the map of queues")?;
        let mut queues = XskMap::try_from(map)?;
        match socket {
            Some(socket) => Ok(queues.set(number, socket, 0)?),
            None => Ok(queues.unset(number)?),
        }
    }

    /// Attaches the program. If the link `inherited` is still attached to this interface, replaces that link's program
    /// instead.
    pub fn attach(&mut self, interface: u32, inherited: Option<Link>) -> Result<()> {
        let program = self.program()?.fd()?.as_fd();
        if let Some(link) = inherited
            && link.interface == interface
        {
            let is_replaced = link.replace_program(program).is_ok();
            if is_replaced {
                self.link = Some(link);
                return Ok(());
            }
        }
        self.link = Some(Link::create(program, interface)?);
        Ok(())
    }

    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }
}
