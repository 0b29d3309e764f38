//! A program in the kernel. It leaves its interface when this is dropped, or when the process ends.

use super::Queue;
use super::assembler::Assembler;
use super::object_file::{self, MapDefinition, MapKind};
use super::xdp_code::QUEUES;
use anyhow::{Context, Result, ensure};
use aya::maps::{Map, MapError, XskMap};
use aya::programs::{Xdp, XdpMode};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};

pub(crate) struct Loaded(Ebpf);

impl Loaded {
    pub(super) fn new(code: &Assembler, mut maps: Vec<MapDefinition>, queues: u32) -> Result<Self> {
        // Before that, the loader attaches in a way that outlives the process.
        ensure!(KernelVersion::current()? >= KernelVersion::new(5, 9, 0), "it takes Linux 5.9");
        maps.push(MapDefinition {
            kind: MapKind::Sockets,
            ..MapDefinition::array(QUEUES, 4, queues)
        });
        let mut loaded = Self(EbpfLoader::new().btf(None).load(&object_file::write(code, &maps))?);
        loaded.program()?.load()?;
        Ok(loaded)
    }

    fn program(&mut self) -> Result<&mut Xdp> {
        Ok(self
            .0
            .program_mut(object_file::PROGRAM)
            .context("the program is missing")?
            .try_into()?)
    }

    pub(super) fn take_map<M: TryFrom<Map, Error = MapError>>(&mut self, name: &str) -> Result<M> {
        Ok(self.0.take_map(name).context("a map is missing")?.try_into()?)
    }

    pub fn add_queue(&mut self, number: u32, queue: &Queue) -> Result<()> {
        let mut queues = XskMap::try_from(self.0.map_mut(QUEUES).context("a map is missing")?)?;
        Ok(queues.set(number, queue.descriptor(), 0)?)
    }

    /// In the driver if that can run it, and otherwise at the foot of the stack.
    pub fn attach(&mut self, interface: u32) -> Result<()> {
        self.program()?.attach_to_if_index(interface, XdpMode::Default)?;
        Ok(())
    }
}
