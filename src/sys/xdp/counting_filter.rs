//! The XDP program for the receiving end of the benchmark's network link. The program runs on the core of the relay
//! that is being measured, and so must be very cheap. It redirects the datagrams for a few ports to a queue, and counts
//! and drops the rest.

use super::assembler::Condition::{Above, Differs, Equal};
use super::assembler::Size::{U16, U32, U64};
use super::loader::LoadedProgram;
use super::object_file::MapDefinition;
use super::xdp_code::*;
use crate::wire::ip::{IPV4_LEN, UDP_LEN};
use anyhow::Result;
use aya::maps::{Array, MapData};

const COUNT: &str = "mb2u_count";
const UDP: i16 = IP + IPV4_LEN as i16;

pub(crate) struct CountingFilter {
    pub program: LoadedProgram,
    count: Array<MapData, u64>,
}

impl CountingFilter {
    /// Loads the program. The interface must have one queue, and all its IPv4 traffic must be UDP.
    ///
    /// Datagrams for ports up to `last_port_to_keep` are redirected to the queue. The others are dropped, and are
    /// counted unless they end in the octets `uncounted`.
    pub fn load(last_port_to_keep: u16, uncounted: [u8; 4]) -> Result<Self> {
        let code = program(|code, pass| {
            let count = code.label();
            let discard = code.label();
            need_octets(code, i32::from(UDP) + UDP_LEN as i32, pass);
            code.load(U16, SCRATCH, FRAME, ETHER_TYPE);
            code.jump_if(SCRATCH, Differs, i32::from(0x0800_u16.to_be()), pass);
            code.load_big_endian_u16(SCRATCH, FRAME, UDP + 2);
            code.jump_if(SCRATCH, Above, i32::from(last_port_to_keep), count);
            redirect(code, pass);
            code.place(count);
            // Advance `FRAME` by the UDP length, so that the datagram ends at offset `UDP`. The BPF verifier requires
            // an upper bound on that length.
            code.load_big_endian_u16(SCRATCH, FRAME, UDP + 4);
            code.jump_if(SCRATCH, Above, 1 << 14, discard);
            code.add(FRAME, SCRATCH);
            need_octets(code, UDP.into(), discard);
            code.load(U32, SCRATCH, FRAME, UDP - 4);
            code.jump_if(SCRATCH, Equal, i32::from_ne_bytes(uncounted), discard);
            look_up_the_only_value(code, COUNT, pass);
            code.load(U64, SCRATCH, RESULT, 0);
            code.add(SCRATCH, 1);
            code.store(U64, RESULT, 0, SCRATCH);
            code.place(discard);
            code.exit_with(XDP_DROP);
        });
        let mut program = LoadedProgram::new(&code, vec![MapDefinition::array(COUNT, 8, 1)], 1)?;
        Ok(Self { count: program.take_map(COUNT)?, program })
    }

    pub fn counted(&self) -> Result<u64> {
        Ok(self.count.get(&0, 0)?)
    }
}
