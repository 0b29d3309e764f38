//! The sending end of one ROHC channel: its context IDs (CIDs), its compressed RTP flows of profile
//! 0x0101, and its uncompressed packets of profile 0x0000.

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
    /// The free CIDs whose encoding takes at most one octet.
    short_cids: IdlePool,
    /// The free CIDs whose encoding takes two octets.
    long_cids: IdlePool,
    schedule: RefreshSchedule,
    /// The CID of profile 0x0000. It is the channel's highest CID that fits in one octet. That
    /// choice leaves CID 0 for media, because a channel with small CIDs needs no octet at all to
    /// encode CID 0.
    uncompressed_cid: Cid,
    /// How many of the `loss_burst + 1` opening IRs of profile 0x0000 are still to be sent.
    uncompressed_opening_irs: u8,
    /// When the next periodic IR of profile 0x0000 is due.
    uncompressed_ir_due: Nanos,
    /// What handsets may still hold for a CID before this channel first uses it.
    former: FormerContext,
}

impl Channel {
    /// Creates a channel. The caller must have checked that the settings are within their limits.
    pub fn new(settings: Settings) -> Self {
        let uncompressed_cid = settings.max_cid.min(LARGEST_ONE_OCTET_CID);
        Self {
            settings,
            flows: Vec::new(),
            short_cids: IdlePool::new(0..uncompressed_cid.into()),
            long_cids: IdlePool::new(
                u32::from(uncompressed_cid) + 1..u32::from(settings.max_cid) + 1,
            ),
            schedule: RefreshSchedule::new(nanos(settings.join)),
            uncompressed_cid: Cid::new(uncompressed_cid, settings.max_cid),
            uncompressed_opening_irs: settings.loss_burst + 1,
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

    /// Opens a flow of profile 0x0101 and returns its CID, or `None` if no CID is free. CIDs of at
    /// most one octet are preferred. Among CIDs of equal length, the one that has been idle longest
    /// is taken.
    pub fn open(&mut self, statics: StaticFields) -> Option<u16> {
        let cid = match self.short_cids.take() {
            Some(cid) => cid as u16,
            None => self.long_cids.take()? as u16,
        };
        self.flow_for(cid).restart(statics);
        Some(cid)
    }

    /// Whether handsets have the context of this CID's current flow, and not that of an earlier
    /// flow. This holds for every handset that the `join` and `loss_burst` guarantees of
    /// [`Settings`] cover.
    pub fn is_established(&self, cid: u16) -> bool {
        self.flows[usize::from(cid)].is_established()
    }

    /// Opens a flow that another compressor has already established on `cid`, and returns whether
    /// the flow was opened. It is not opened if `cid` is not one of this channel's CIDs for profile
    /// 0x0101, or if this channel has already used `cid` or a higher CID of the same pool
    /// (`short_cids` or `long_cids`).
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

    /// Returns the flow on `cid`, first growing `flows` if that vector is too short.
    fn flow_for(&mut self, cid: u16) -> &mut Flow {
        let cid = usize::from(cid);
        if self.flows.len() <= cid {
            // Grow in large steps, because each reallocation leaves a hole in the heap. Never grow
            // beyond MAX_CID.
            let capacity =
                (cid + 1).next_power_of_two().max(32).min(usize::from(self.settings.max_cid) + 1);
            self.flows.reserve_exact(capacity - self.flows.len());
            self.flows.resize_with(cid + 1, || Flow::new(&self.settings, self.former));
        }
        &mut self.flows[cid]
    }

    pub fn has_free_cid(&self) -> bool {
        // There are `max_cid + 1` CIDs, and one of them belongs to profile 0x0000.
        self.cids_in_use() < self.settings.max_cid.into()
    }

    /// Returns the number of open flows of profile 0x0101.
    pub fn cids_in_use(&self) -> usize {
        usize::from(self.settings.max_cid)
            - self.short_cids.available_count()
            - self.long_cids.available_count()
    }

    pub fn close(&mut self, cid: u16) {
        self.schedule.cancel(&mut self.flows[usize::from(cid)].refresh_phase);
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

    /// Prefetches the first cache line of a flow, which is all that a steady-state packet needs.
    #[inline]
    pub fn prefetch(&self, cid: u16) {
        crate::collections::prefetch(&self.flows[usize::from(cid)], 1);
    }

    /// Prefetches the rest of a flow, if an IR is due or the flow is not in the steady state.
    #[inline]
    pub fn prefetch_for_change(&self, now: Nanos, cid: u16) {
        self.flows[usize::from(cid)].prefetch_for_change(now);
    }

    /// Compresses a packet of the flow that is open on `cid`, and appends it to `out`.
    #[inline]
    pub fn compress(&mut self, now: Nanos, cid: u16, header: &Header, out: &mut Vec<u8>) -> Packet {
        let start = out.len();
        let encoded_cid = Cid::new(cid, self.settings.max_cid);
        let format = self.flows[usize::from(cid)].compress(
            now,
            encoded_cid,
            header,
            &mut self.schedule,
            out,
        );
        let header_len = out.len() - start;
        out.extend_from_slice(header.payload);
        Packet { cid, format, header_len }
    }

    /// Calls `write_ip` to append an IP packet to `out`, and frames that packet in the uncompressed
    /// profile 0x0000 (RFC 5795 5.4).
    pub fn write_uncompressed(
        &mut self,
        now: Nanos,
        out: &mut Vec<u8>,
        write_ip: impl FnOnce(&mut Vec<u8>),
    ) -> Packet {
        let cid = self.uncompressed_cid;
        if self.uncompressed_opening_irs == 0 && now < self.uncompressed_ir_due {
            cid.frame(out, write_ip);
            return Packet {
                cid: cid.number,
                format: Format::UncompressedNormal,
                header_len: cid.len(),
            };
        }
        self.uncompressed_opening_irs = self.uncompressed_opening_irs.saturating_sub(1);
        self.uncompressed_ir_due = now + nanos(self.settings.join);
        let start = out.len();
        cid.write_with(framing::IR_UNCOMPRESSED, out);
        out.push(framing::PROFILE_UNCOMPRESSED);
        let crc = crc::crc8(&out[start..]);
        out.push(crc);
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
        let cid_len = Cid::new(settings.max_cid, settings.max_cid).len();
        // Whether this many bits of the MSN can still be decoded after `loss_burst` lost packets.
        let survives_burst =
            |bits| Lsb::msn(bits, settings.reorder_ratio).max_delta() > settings.loss_burst.into();
        let base_header_len = match settings.loss_burst {
            // pt_0_crc3
            _ if survives_burst(4) => 1,
            // pt_0_crc7
            _ if survives_burst(5) => 2,
            // pt_2_rnd, whose six timestamp bits can encode a step of up to 48 strides
            ..=47 => 3,
            // co_common
            _ => 7,
        };
        let udp_checksum_len = if ipv6 || with_checksum { 2 } else { 0 };
        Self {
            steady: cid_len + base_header_len + udp_checksum_len,
            ir: cid_len + if ipv6 { 59 } else { 36 },
            // An IR of profile 0x0000 has a packet type, a profile and a CRC.
            uncompressed: cid_len + 3,
        }
    }
}
