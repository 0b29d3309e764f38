//! The sending end of one ROHC channel: its CID space, its flows, and profile 0x0000.

use super::encoding::Lsb;
use super::flow::Flow;
use super::former_context::FormerContext;
use super::framing::{self, Cid, LARGEST_ONE_OCTET_CID};
use super::header::{Header, StaticFields};
use super::refresh::RefreshSchedule;
use super::{Format, Packet, Settings, crc};
use crate::clock::{Nanos, nanos};
use crate::collections::IdlePool;

pub(crate) struct Channel {
    settings: Settings,
    /// The flows, indexed by CID.
    flows: Vec<Flow>,
    short_cids: IdlePool,
    long_cids: IdlePool,
    schedule: RefreshSchedule,
    /// The CID of profile 0x0000. It is the last of the CIDs of at most one octet, so that media
    /// gets small CID 0, which takes no octet.
    uncompressed_cid: Cid,
    uncompressed_irs_owed: u8,
    uncompressed_ir_due: Nanos,
    /// The context that handsets may have on the CIDs that this channel has not used yet.
    former: FormerContext,
}

impl Channel {
    /// The caller has checked that the settings are within their limits.
    pub fn new(settings: Settings) -> Self {
        let shared = settings.max_cid.min(LARGEST_ONE_OCTET_CID);
        Self {
            settings,
            flows: Vec::new(),
            short_cids: IdlePool::new(0..shared.into()),
            long_cids: IdlePool::new(u32::from(shared) + 1..u32::from(settings.max_cid) + 1),
            schedule: RefreshSchedule::new(nanos(settings.join)),
            uncompressed_cid: Cid::new(shared, settings.max_cid),
            uncompressed_irs_owed: settings.loss_burst + 1,
            uncompressed_ir_due: 0,
            former: FormerContext::Nothing,
        }
    }

    /// Creates a channel whose handsets may still have contexts from another compressor, for
    /// example from before a restart.
    pub fn with_unknown_contexts(settings: Settings) -> Self {
        Self { former: FormerContext::Unknown, ..Self::new(settings) }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Opens a flow of profile 0x0101 on the CID that has been idle longest. Returns `None` if no
    /// CID is free.
    pub fn open(&mut self, statics: StaticFields) -> Option<u16> {
        let cid = self.short_cids.take().or_else(|| self.long_cids.take())? as u16;
        self.flow_for(cid).restart(statics);
        Some(cid)
    }

    /// Whether every handset within the `join` and `loss_burst` guarantees has the context of this
    /// CID's current flow, and not that of an earlier one.
    pub fn is_established(&self, cid: u16) -> bool {
        self.flows[usize::from(cid)].is_established()
    }

    /// Opens a flow that another compressor has already established on `cid`. Returns false if this
    /// channel has used that CID, or a higher one with the same encoded length.
    pub fn adopt(&mut self, cid: u16, statics: StaticFields, last_sent: Nanos) -> bool {
        let is_free = self.pool_of(cid).take_unused(cid.into());
        if is_free {
            self.flow_for(cid).adopt(statics, last_sent);
        }
        is_free
    }

    fn pool_of(&mut self, cid: u16) -> &mut IdlePool {
        if cid > LARGEST_ONE_OCTET_CID { &mut self.long_cids } else { &mut self.short_cids }
    }

    fn flow_for(&mut self, cid: u16) -> &mut Flow {
        let cid = usize::from(cid);
        if self.flows.len() <= cid {
            // Grow in few steps, because each reallocation leaves a hole in the heap, and never
            // beyond MAX_CID.
            let capacity =
                (cid + 1).next_power_of_two().max(32).min(usize::from(self.settings.max_cid) + 1);
            self.flows.reserve_exact(capacity - self.flows.len());
            self.flows.resize_with(cid + 1, || Flow::new(&self.settings, self.former));
        }
        &mut self.flows[cid]
    }

    pub fn has_free_cid(&self) -> bool {
        self.cids_in_use() < self.settings.max_cid.into()
    }

    pub fn cids_in_use(&self) -> usize {
        usize::from(self.settings.max_cid) - self.short_cids.len() - self.long_cids.len()
    }

    pub fn close(&mut self, cid: u16) {
        self.schedule.cancel(&mut self.flows[usize::from(cid)].booking);
        self.pool_of(cid).release(cid.into());
    }

    pub fn last_sent(&self, cid: u16) -> Nanos {
        self.flows[usize::from(cid)].last_sent()
    }

    /// Makes the next packet of every context an IR. This is for losses that exceed `loss_burst`.
    pub fn refresh(&mut self) {
        for flow in &mut self.flows {
            flow.refresh();
        }
        self.refresh_uncompressed();
    }

    /// Makes the next packet of profile 0x0000 an IR, which a handset can decode without a context.
    pub fn refresh_uncompressed(&mut self) {
        self.uncompressed_ir_due = 0;
    }

    #[inline]
    pub fn prefetch(&self, cid: u16) {
        crate::collections::prefetch(&self.flows[usize::from(cid)], 1);
    }

    #[inline]
    pub fn prefetch_for_change(&self, now: Nanos, cid: u16) {
        self.flows[usize::from(cid)].prefetch_for_change(now);
    }

    /// Compresses a packet of the flow that is open on `cid`, and appends it to `out`.
    #[inline]
    pub fn compress(&mut self, now: Nanos, cid: u16, header: &Header, out: &mut Vec<u8>) -> Packet {
        let start = out.len();
        let framing = Cid::new(cid, self.settings.max_cid);
        let format =
            self.flows[usize::from(cid)].compress(now, framing, header, &mut self.schedule, out);
        let header_len = out.len() - start;
        out.extend_from_slice(header.payload);
        Packet { cid, format, header_len }
    }

    /// Calls `write_ip` to append an IP packet to `out`, and frames it in the uncompressed profile
    /// 0x0000 (RFC 5795 5.4).
    pub fn write_uncompressed(
        &mut self,
        now: Nanos,
        out: &mut Vec<u8>,
        write_ip: impl FnOnce(&mut Vec<u8>),
    ) -> Packet {
        let cid = self.uncompressed_cid;
        if self.uncompressed_irs_owed == 0 && now < self.uncompressed_ir_due {
            cid.frame(out, write_ip);
            return Packet {
                cid: cid.number,
                format: Format::UncompressedNormal,
                header_len: cid.len(),
            };
        }
        self.uncompressed_irs_owed = self.uncompressed_irs_owed.saturating_sub(1);
        self.uncompressed_ir_due = now + nanos(self.settings.join);
        let start = out.len();
        cid.write_with(framing::IR_UNCOMPRESSED, out);
        out.push(framing::PROFILE_UNCOMPRESSED);
        out.push(crc::crc8(&out[start..]));
        let header_len = out.len() - start;
        write_ip(out);
        Packet { cid: cid.number, format: Format::UncompressedIr, header_len }
    }
}

/// Upper bounds on the ROHC header size in octets, including the CID, for packets made by
/// [`Header::of_rtp`].
pub(crate) struct HeaderCosts {
    /// The header size while the timestamp advances by its stride.
    pub steady: usize,
    /// The size of an IR header with a stride of up to 16383 and no CSRCs.
    pub ir: usize,
    /// The most that profile 0x0000 adds to an IP packet.
    pub uncompressed: usize,
}

impl HeaderCosts {
    pub fn new(settings: &Settings, ipv6: bool, with_checksum: bool) -> Self {
        let cid = Cid::new(settings.max_cid, settings.max_cid).len();
        let covers =
            |bits| Lsb::msn(bits, settings.reorder_ratio).reach() > settings.loss_burst.into();
        // The arms are for pt_0_crc3, pt_0_crc7, pt_2_rnd with its six timestamp bits, and
        // co_common.
        let base = match settings.loss_burst {
            _ if covers(4) => 1,
            _ if covers(5) => 2,
            ..=47 => 3,
            _ => 7,
        };
        Self {
            steady: cid + base + if ipv6 || with_checksum { 2 } else { 0 },
            ir: cid + if ipv6 { 59 } else { 36 },
            uncompressed: cid + 3,
        }
    }
}
