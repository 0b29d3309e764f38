//! The compressor for one flow of profile 0x0101. It sends the shortest header that every receiver
//! within the `join` and `loss_burst` guarantees can decode.

use super::context::{Control, IpIdBehavior, TS_STRIDE_DEFAULT};
use super::crc::{self, HeaderCrc};
use super::encoding::Lsb;
use super::formats::{self, Layout};
use super::former_context::FormerContext;
use super::framing::{self, Cid};
use super::header::{DynamicFields, Header, StaticFields};
use super::ip_id::IpIdLearner;
use super::refresh::{RefreshBooking, RefreshSchedule};
use super::stride::Strides;
use super::window::{Change, Unconfirmed, Window};
use super::{Format, Settings, chains, co_common};
use crate::clock::Nanos;

/// A lower bound on the size of a `co_repair` header, in octets.
const SHORTEST_CO_REPAIR: usize = 15;
/// After this many late packets in a row, the sender is assumed to have restarted its sequence
/// numbers, and IRs are sent.
const MAX_LATE_PACKETS: u8 = 32;
/// After this many packets with the larger headers that guard against a [`FormerContext`], one more
/// IR is cheaper.
const MAX_GUARDED_PACKETS: u8 = 16;

/// The compressor's state for one flow. A steady-state packet touches only the fields up to
/// `steady`, which share a cache line.
#[repr(C, align(64))]
pub(super) struct Flow {
    last: DynamicFields,
    last_sent: Nanos,
    ir_due: Nanos,
    last_udp_len: usize,
    control: Control,
    last_crc: HeaderCrc,
    /// Whether the flow is in the steady state: every header in the window followed predictably
    /// from the one before. While this is set, `window` is not updated.
    steady: bool,

    started: bool,
    /// Before the first packet: whether the context that handsets have from another compressor is
    /// known to be this same flow.
    is_adopted: bool,
    steady_packets: u8,
    late_packets: u8,
    guarded_packets: u8,
    unconfirmed: Unconfirmed,
    window: Window,
    strides: Strides,
    ip_ids: IpIdLearner,
    former: FormerContext,
    pub booking: RefreshBooking,
    statics: StaticFields,
    last_csrc_list: Vec<u8>,
}

impl Flow {
    pub fn new(settings: &Settings, former: FormerContext) -> Self {
        Self {
            last: DynamicFields::default(),
            last_sent: 0,
            ir_due: 0,
            last_udp_len: 0,
            control: Control { reorder_ratio: settings.reorder_ratio, ..Control::default() },
            last_crc: HeaderCrc::default(),
            steady: false,
            started: false,
            is_adopted: false,
            steady_packets: 0,
            late_packets: 0,
            guarded_packets: 0,
            unconfirmed: Unconfirmed::default(),
            window: Window::new(settings.loss_burst),
            strides: Strides::new(0),
            ip_ids: IpIdLearner::default(),
            former,
            booking: RefreshBooking::default(),
            statics: StaticFields::default(),
            last_csrc_list: Vec::new(),
        }
    }

    /// Reuses the context for a new flow.
    pub fn restart(&mut self, statics: StaticFields) {
        if self.started {
            self.former = FormerContext::Known(self.statics, self.control, self.last);
        }
        self.statics = statics;
        self.is_adopted = false;
        self.started = false;
        self.steady = false;
        self.steady_packets = 0;
        self.last_udp_len = 0;
    }

    pub fn is_established(&self) -> bool {
        self.is_adopted || !self.former.needs_crc7()
    }

    /// Starts a flow whose static fields the handsets already have on this CID.
    pub fn adopt(&mut self, statics: StaticFields, last_sent: Nanos) {
        self.restart(statics);
        self.is_adopted = true;
        self.last_sent = last_sent;
    }

    pub fn last_sent(&self) -> Nanos {
        self.last_sent
    }

    /// Makes the next packet an IR.
    pub fn refresh(&mut self) {
        self.ir_due = 0;
    }

    /// Prefetches the whole struct, if its first cache line shows that the next packet will need
    /// the rest.
    #[inline]
    pub fn prefetch_for_change(&self, now: Nanos) {
        if !self.steady || now >= self.ir_due {
            crate::collections::prefetch(self, size_of::<Self>() / 64);
        }
    }

    /// Appends the ROHC header, without the payload.
    #[inline]
    pub fn compress(
        &mut self,
        now: Nanos,
        cid: Cid,
        header: &Header,
        schedule: &mut RefreshSchedule,
        out: &mut Vec<u8>,
    ) -> Format {
        let format = if self.steady && self.continues_run(header) {
            self.last_crc = self.crc_by_difference(&header.fields);
            if now < self.ir_due {
                cid.write_with(formats::pt_0_crc3(header.fields.msn, self.last_crc), out);
                chains::write_irregular(&self.control, &header.fields, out);
                Format::Pt0Crc3
            } else {
                self.write_ir(now, cid, header, schedule, out)
            }
        } else {
            self.compress_change(now, cid, header, schedule, out)
        };
        self.last = header.fields;
        self.last_sent = now;
        format
    }

    /// Whether only the sequence number, timestamp and checksum changed, and the first two by their
    /// expected steps.
    #[inline]
    fn continues_run(&self, header: &Header) -> bool {
        let (old, new) = (&self.last, &header.fields);
        new.msn == old.msn.wrapping_add(1)
            && old.timestamp.checked_add(self.control.ts_stride) == Some(new.timestamp)
            && !new.marker
            && (new.checksum != 0) == self.control.checksum_used
            && self.differs_only_in_numbers(header)
    }

    /// Whether the header differs from the last one at most in its sequence number, timestamp,
    /// marker and checksum, so that [`Self::crc_by_difference`] applies. Assumes that the last
    /// header had no CSRCs.
    #[inline]
    fn differs_only_in_numbers(&self, header: &Header) -> bool {
        header.fields.rare == self.last.rare
            && header.fields.ip_id == self.last.ip_id
            && header.udp_len() == self.last_udp_len
            && header.csrc_list.is_empty()
    }

    #[inline]
    fn crc_by_difference(&self, new: &DynamicFields) -> HeaderCrc {
        let old = &self.last;
        self.last_crc
            .flip(4, (old.timestamp ^ new.timestamp).to_be_bytes())
            .flip(8, (old.msn ^ new.msn).to_be_bytes())
            .flip(10, [u8::from(old.marker ^ new.marker) << 7])
            .flip(12, (old.checksum ^ new.checksum).to_be_bytes())
    }

    fn compress_change(
        &mut self,
        now: Nanos,
        cid: Cid,
        header: &Header,
        schedule: &mut RefreshSchedule,
        out: &mut Vec<u8>,
    ) -> Format {
        if std::mem::take(&mut self.steady) {
            self.window.refill(&self.control, &self.last);
            self.strides.confirm(self.control.ts_stride, self.last.msn);
            self.ip_ids = IpIdLearner::default();
        }
        let had_no_list = self.last_csrc_list.is_empty();
        let continues = self.started && had_no_list && self.continues_run(header);
        self.last_crc = if had_no_list && self.differs_only_in_numbers(header) {
            self.crc_by_difference(&header.fields)
        } else {
            HeaderCrc::of(&header.to_bytes(&self.statics))
        };
        let is_late = self.started && self.note_order(header.fields.msn);
        if self.started {
            self.note_changes(now, header);
        } else {
            self.start(&header.fields);
        }
        let is_opening = self.unconfirmed.has(Change::Static);
        let is_guarded = self.former.needs_crc7() && !is_opening;
        self.guarded_packets += u8::from(is_guarded);
        let is_due =
            now >= self.ir_due || (is_guarded && self.guarded_packets > MAX_GUARDED_PACKETS);
        let compressed = (!is_opening && !is_due).then(|| self.write_safe(cid, header, out));
        let format = compressed.flatten().unwrap_or_else(|| {
            if !is_opening {
                self.former = FormerContext::Nothing;
            }
            self.write_ir(now, cid, header, schedule, out)
        });
        if !is_late {
            self.unconfirmed.count_packet();
        }
        self.window.push(&self.control, &header.fields, is_late);
        self.last_udp_len = header.udp_len();
        self.last_csrc_list.clear();
        self.last_csrc_list.extend_from_slice(header.csrc_list);
        self.steady_packets =
            if continues && !is_late { self.steady_packets.saturating_add(1) } else { 0 };
        self.steady = self.steady_packets >= self.window.len()
            && self.unconfirmed.is_empty()
            && !self.former.needs_crc7()
            && (self.control.ipv6 || self.control.ip_id_behavior == IpIdBehavior::Zero)
            && Lsb::msn(4, self.control.reorder_ratio).reach() >= self.window.len().into();
        format
    }

    /// Counts consecutive late packets. Returns whether a decompressor may treat this packet as
    /// late.
    fn note_order(&mut self, msn: u16) -> bool {
        self.late_packets = if self.window.is_late(msn) { self.late_packets + 1 } else { 0 };
        if self.late_packets > MAX_LATE_PACKETS {
            self.late_packets = 0;
            self.unconfirmed.set(Change::Static, self.window.len());
        }
        self.late_packets > 0
    }

    fn start(&mut self, fields: &DynamicFields) {
        self.started = true;
        self.late_packets = 0;
        self.guarded_packets = 0;
        if std::mem::take(&mut self.is_adopted) {
            self.former = FormerContext::Nothing;
        }
        self.strides = Strides::new(fields.msn);
        self.ip_ids = IpIdLearner::default();
        self.control.ipv6 = self.statics.ipv6;
        self.control.ts_stride = TS_STRIDE_DEFAULT;
        self.control.ip_id_behavior = IpIdLearner::first_behavior(self.statics.ipv6, fields.ip_id);
        self.control.checksum_used = fields.checksum != 0;
        self.unconfirmed = Unconfirmed::default();
        self.unconfirmed.set(Change::Static, self.window.len());
    }

    fn note_changes(&mut self, now: Nanos, header: &Header) {
        let (old, new) = (&self.last, &header.fields);
        let before = self.control;
        let gap = now.saturating_sub(self.last_sent);
        let stride = self.strides.choose(old, new, gap, self.window.len());
        let behavior = self.ip_ids.behavior(&before, old.ip_id, new.ip_id);
        let checksum_used = new.checksum != 0;
        self.control =
            Control { ts_stride: stride, ip_id_behavior: behavior, checksum_used, ..before };
        let mut note = |change, happened| {
            if happened {
                self.unconfirmed.set(change, self.window.len());
            }
        };
        note(Change::ChecksumUsed, checksum_used != before.checksum_used);
        note(Change::IpIdBehavior, behavior != before.ip_id_behavior);
        note(Change::TsStride, stride != before.ts_stride);
        note(Change::TsOffset, new.timestamp % stride != old.timestamp % stride);
        note(Change::CsrcList, !header.csrc_list.iter().eq(&self.last_csrc_list));
        let (old, new) = (&old.rare, &new.rare);
        note(Change::Df, new.df != old.df);
        note(Change::TosTc, new.tos_tc != old.tos_tc);
        note(Change::TtlHopl, new.ttl_hopl != old.ttl_hopl);
        note(Change::PayloadType, new.payload_type != old.payload_type);
        note(Change::PadOrExtension, (new.pad_bit, new.extension) != (old.pad_bit, old.extension));
    }

    /// Writes a compressed header, unless the packet would also pass its CRC under the CID's former
    /// context. In that case it writes nothing and returns `None`.
    fn write_safe(&self, cid: Cid, header: &Header, out: &mut Vec<u8>) -> Option<Format> {
        let start = out.len();
        let format = self.write_compressed(cid, header, out);
        if !self.former.needs_crc7() {
            return Some(format);
        }
        let end = out.len();
        out.extend_from_slice(header.payload);
        let is_safe = !self.former.would_pass(cid, &out[start..]);
        out.truncate(if is_safe { end } else { start });
        is_safe.then_some(format)
    }

    fn write_compressed(&self, cid: Cid, header: &Header, out: &mut Vec<u8>) -> Format {
        let (control, fields, crc) = (&self.control, &header.fields, self.last_crc);
        if self.unconfirmed.has(Change::ChecksumUsed)
            || matches!(self.former, FormerContext::Unknown)
        {
            return self.write_co_repair(cid, header, out);
        }
        let distances = self.window.distances(control, fields);
        if self.unconfirmed.is_empty()
            && let Some(layout) =
                Layout::shortest(control, fields.marker, self.former.needs_crc7(), &distances)
        {
            cid.frame(out, |out| layout.write(control, fields, crc, out));
            chains::write_irregular(control, fields, out);
            return layout.format;
        }
        let start = out.len();
        cid.frame(out, |out| {
            co_common::write(control, header, crc, &self.unconfirmed, &distances, out)
        });
        chains::write_irregular(control, fields, out);
        let end = out.len();
        if end - start > SHORTEST_CO_REPAIR {
            self.write_co_repair(cid, header, out);
            if out.len() - end <= end - start {
                out.drain(start..end);
                return Format::CoRepair;
            }
            out.truncate(end);
        }
        Format::CoCommon
    }

    /// Writes a `co_repair` header (RFC 5225 6.8.2.2).
    fn write_co_repair(&self, cid: Cid, header: &Header, out: &mut Vec<u8>) -> Format {
        cid.write_with(framing::CO_REPAIR, out);
        out.extend([self.last_crc.crc7(), self.control.crc3()]);
        chains::write_dynamic(&self.control, header, out);
        Format::CoRepair
    }

    /// Writes an IR header (RFC 5225 6.8.1), and schedules the next one.
    fn write_ir(
        &mut self,
        now: Nanos,
        cid: Cid,
        header: &Header,
        schedule: &mut RefreshSchedule,
        out: &mut Vec<u8>,
    ) -> Format {
        self.ir_due = schedule.book(now, &mut self.booking);
        let start = out.len();
        cid.write_with(framing::IR_RTP, out);
        out.extend([framing::PROFILE_RTP, 0]);
        let crc_at = out.len() - 1;
        chains::write_static(&self.statics, out);
        chains::write_dynamic(&self.control, header, out);
        out[crc_at] = crc::crc8(&out[start..]);
        Format::Ir
    }
}
