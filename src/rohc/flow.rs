//! The compressor for one flow of profile 0x0101. It sends the shortest header that every handset
//! can decode, provided that the handset has listened for the `join` time and has lost at most
//! `loss_burst` packets in a row.
//!
//! A flow opens with `loss_burst + 1` IRs. A handset that loses them all may still hold the context
//! of the CID's previous flow, a [`FormerContext`]. If there can be such a context, the flow is
//! *guarded* after its opening IRs: until the next IR, it uses only formats with a CRC-7.
//!
//! Once the headers have been predictable for a whole [`Window`] of `loss_burst + 1` packets, the
//! flow can enter the *steady state*, in which a fast path writes `pt_0_crc3`.

use super::context::{ControlFields, IpIdBehavior, TS_STRIDE_DEFAULT};
use super::crc::{self, HeaderCrc};
use super::encoding::Lsb;
use super::formats::{self, Layout};
use super::former_context::FormerContext;
use super::framing::{self, Cid};
use super::header::{DynamicFields, Header, StaticFields};
use super::ip_id::IpIdDetector;
use super::refresh::{RefreshPhase, RefreshSchedule};
use super::stride::StrideSelector;
use super::window::{Change, PendingChanges, Window};
use super::{Format, Settings, chains, co_common};
use crate::clock::Nanos;

/// A lower bound on the size of a `co_repair` header, in octets.
const MIN_CO_REPAIR_LEN: usize = 15;
/// After more than this many late packets in a row, the sender is assumed to have restarted its
/// sequence numbers, and IRs are sent.
const MAX_LATE_PACKETS: u8 = 32;
/// After this many guarded packets, an IR is sent early to end the guarding, because one IR is
/// cheaper than continuing with the larger headers that guarding needs.
const MAX_GUARDED_PACKETS: u8 = 16;

/// The compressor's state for one flow. A steady-state packet touches only the fields up to
/// `steady`, which share a cache line.
#[repr(C, align(64))]
pub(super) struct Flow {
    /// The fields of the last header that was sent.
    last: DynamicFields,
    last_sent: Nanos,
    /// When the next periodic IR is due.
    ir_due: Nanos,
    last_udp_len: usize,
    control: ControlFields,
    /// The CRCs of the last header. While a packet is being compressed, they are already those of
    /// the new header.
    last_crc: HeaderCrc,
    /// Whether the flow is in the steady state: every header in the window followed predictably
    /// from the one before. While this is set, `window` is not updated.
    steady: bool,

    /// Whether the flow has sent its first packet.
    started: bool,
    /// Whether the handsets already have this flow's context from another compressor. The flow's
    /// first packet clears this flag.
    is_adopted: bool,
    /// The number of predictable packets in a row.
    predictable_packets: u8,
    /// The number of late (reordered or duplicated) packets in a row.
    late_packets: u8,
    /// The number of packets that the flow has sent while guarded.
    guarded_packets: u8,
    pending_changes: PendingChanges,
    window: Window,
    stride_selector: StrideSelector,
    ip_id_detector: IpIdDetector,
    former: FormerContext,
    pub refresh_phase: RefreshPhase,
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
            control: ControlFields {
                reorder_ratio: settings.reorder_ratio,
                ..ControlFields::default()
            },
            last_crc: HeaderCrc::default(),
            steady: false,
            started: false,
            is_adopted: false,
            predictable_packets: 0,
            late_packets: 0,
            guarded_packets: 0,
            pending_changes: PendingChanges::default(),
            window: Window::new(settings.loss_burst),
            stride_selector: StrideSelector::new(0),
            ip_id_detector: IpIdDetector::default(),
            former,
            refresh_phase: RefreshPhase::default(),
            statics: StaticFields::default(),
            last_csrc_list: Vec::new(),
        }
    }

    /// Starts a new flow on this CID. If the previous flow has sent anything, its context becomes
    /// `former`.
    pub fn restart(&mut self, statics: StaticFields) {
        if self.started {
            self.former = FormerContext::Known(self.statics, self.control, self.last);
        }
        self.statics = statics;
        self.is_adopted = false;
        self.started = false;
        self.steady = false;
        self.predictable_packets = 0;
        // No packet has this length, so the first header's CRC is computed in full.
        self.last_udp_len = 0;
    }

    /// See [`super::Channel::is_established`].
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

    /// Prefetches the whole struct, if the next packet will need more than the first cache line.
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
        let format = if self.steady && self.is_predictable(header) {
            self.last_crc = self.incremental_crc(&header.fields);
            if now < self.ir_due {
                cid.write_with(formats::pt_0_crc3(header.fields.msn, self.last_crc), out);
                chains::write_irregular(&self.control, &header.fields, out);
                Format::Pt0Crc3
            } else {
                self.write_ir(now, cid, header, schedule, out)
            }
        } else {
            self.compress_slow_path(now, cid, header, schedule, out)
        };
        self.last = header.fields;
        self.last_sent = now;
        format
    }

    /// Whether the header is what a decompressor would predict from the last one: the sequence
    /// number has advanced by one, the timestamp has advanced by the stride, the marker is clear,
    /// and nothing else has changed except the value of the UDP checksum.
    #[inline]
    fn is_predictable(&self, header: &Header) -> bool {
        let (old, new) = (&self.last, &header.fields);
        new.msn == old.msn.wrapping_add(1)
            && old.timestamp.checked_add(self.control.ts_stride) == Some(new.timestamp)
            && !new.marker
            && (new.checksum != 0) == self.control.checksum_used
            && self.allows_incremental_crc(header)
    }

    /// Whether the header differs from the last one at most in its sequence number, timestamp,
    /// marker and checksum, so that [`Self::incremental_crc`] applies. Assumes that the last
    /// header had no CSRCs.
    #[inline]
    fn allows_incremental_crc(&self, header: &Header) -> bool {
        header.fields.rare == self.last.rare
            && header.fields.ip_id == self.last.ip_id
            && header.udp_len() == self.last_udp_len
            && header.csrc_list.is_empty()
    }

    /// Returns the new header's CRCs, by updating the last header's CRCs for the fields that
    /// differ.
    #[inline]
    fn incremental_crc(&self, new: &DynamicFields) -> HeaderCrc {
        let old = &self.last;
        // Each number is how many octets of the IP/UDP/RTP header follow the field.
        self.last_crc
            .flip(4, (old.timestamp ^ new.timestamp).to_be_bytes())
            .flip(8, (old.msn ^ new.msn).to_be_bytes())
            .flip(10, [u8::from(old.marker ^ new.marker) << 7])
            .flip(12, (old.checksum ^ new.checksum).to_be_bytes())
    }

    /// The slow path of [`Self::compress`], for every packet that does not continue the steady
    /// state. Also decides whether the flow is in the steady state afterwards.
    fn compress_slow_path(
        &mut self,
        now: Nanos,
        cid: Cid,
        header: &Header,
        schedule: &mut RefreshSchedule,
        out: &mut Vec<u8>,
    ) -> Format {
        if self.steady {
            // Catch up on the state that the fast path does not maintain.
            self.steady = false;
            self.window.refill(&self.control, &self.last);
            self.stride_selector.record_steady_run(self.control.ts_stride, self.last.msn);
            self.ip_id_detector = IpIdDetector::default();
        }
        let had_no_csrcs = self.last_csrc_list.is_empty();
        let is_predictable = self.started && had_no_csrcs && self.is_predictable(header);
        self.last_crc = if had_no_csrcs && self.allows_incremental_crc(header) {
            self.incremental_crc(&header.fields)
        } else {
            HeaderCrc::of(&header.to_bytes(&self.statics))
        };
        let mut is_late = false;
        if self.started {
            is_late = self.record_lateness(header.fields.msn);
            self.record_changes(now, header);
        } else {
            self.start(&header.fields);
        }

        let is_opening = self.pending_changes.has(Change::Static);
        let is_guarded = self.former.needs_crc7() && !is_opening;
        self.guarded_packets += u8::from(is_guarded);
        let is_ir_due =
            now >= self.ir_due || (is_guarded && self.guarded_packets > MAX_GUARDED_PACKETS);
        let compressed = if is_opening || is_ir_due {
            None
        } else {
            self.write_unless_ambiguous(cid, header, out)
        };
        let format = match compressed {
            Some(format) => format,
            None => {
                // The first IR after the opening ones ends the guarding.
                if !is_opening {
                    self.former = FormerContext::Nothing;
                }
                self.write_ir(now, cid, header, schedule, out)
            }
        };

        // A decompressor may ignore a late packet, so such a packet does not count as having
        // carried the changes.
        if !is_late {
            self.pending_changes.count_packet();
        }
        self.window.push(&self.control, &header.fields, is_late);
        self.last_udp_len = header.udp_len();
        self.last_csrc_list.clear();
        self.last_csrc_list.extend_from_slice(header.csrc_list);
        self.predictable_packets =
            if is_predictable && !is_late { self.predictable_packets.saturating_add(1) } else { 0 };
        self.steady = self.can_be_steady();
        format
    }

    /// Whether the fast path's `pt_0_crc3` is correct for any predictable packet that follows.
    fn can_be_steady(&self) -> bool {
        // Every reference in the window is from the current run of predictable packets.
        self.predictable_packets >= self.window.len()
            // No change is still being repeated.
            && self.pending_changes.is_empty()
            // A CRC-3 is enough.
            && !self.former.needs_crc7()
            // There is no IP-ID to track.
            && (self.control.ipv6 || self.control.ip_id_behavior == IpIdBehavior::Zero)
            // The format's four MSN bits can be decoded against the oldest reference.
            && Lsb::msn(4, self.control.reorder_ratio).max_delta() >= self.window.len().into()
    }

    /// Counts consecutive late packets, and makes the flow send its opening IRs again if more than
    /// [`MAX_LATE_PACKETS`] have been late. Returns whether this packet is to be treated as late.
    fn record_lateness(&mut self, msn: u16) -> bool {
        self.late_packets = if self.window.is_late(msn) { self.late_packets + 1 } else { 0 };
        if self.late_packets > MAX_LATE_PACKETS {
            self.late_packets = 0;
            self.pending_changes.set(Change::Static, self.window.len());
        }
        self.late_packets > 0
    }

    /// Initialises the context from the flow's first packet.
    fn start(&mut self, fields: &DynamicFields) {
        self.started = true;
        self.late_packets = 0;
        self.guarded_packets = 0;
        if self.is_adopted {
            self.is_adopted = false;
            self.former = FormerContext::Nothing;
        }
        self.stride_selector = StrideSelector::new(fields.msn);
        self.ip_id_detector = IpIdDetector::default();
        self.control.ipv6 = self.statics.ipv6;
        self.control.ts_stride = TS_STRIDE_DEFAULT;
        self.control.ip_id_behavior = IpIdDetector::first_behavior(self.statics.ipv6, fields.ip_id);
        self.control.checksum_used = fields.checksum != 0;
        self.pending_changes = PendingChanges::default();
        self.pending_changes.set(Change::Static, self.window.len());
    }

    /// Updates the control fields for a new header. Records which fields have changed, so that a
    /// whole window of packets will carry the new values.
    fn record_changes(&mut self, now: Nanos, header: &Header) {
        let (old, new) = (&self.last, &header.fields);
        let before = self.control;
        let gap = now.saturating_sub(self.last_sent);
        let stride = self.stride_selector.choose(old, new, gap, self.window.len());
        let behavior = self.ip_id_detector.detect(&before, old.ip_id, new.ip_id);
        let checksum_used = new.checksum != 0;
        self.control =
            ControlFields { ts_stride: stride, ip_id_behavior: behavior, checksum_used, ..before };
        let mut record = |change, has_changed| {
            if has_changed {
                self.pending_changes.set(change, self.window.len());
            }
        };
        record(Change::ChecksumUsed, checksum_used != before.checksum_used);
        record(Change::IpIdBehavior, behavior != before.ip_id_behavior);
        record(Change::TsStride, stride != before.ts_stride);
        record(Change::TsOffset, new.timestamp % stride != old.timestamp % stride);
        record(Change::CsrcList, !header.csrc_list.iter().eq(&self.last_csrc_list));
        let (old, new) = (&old.rare, &new.rare);
        record(Change::Df, new.df != old.df);
        record(Change::TosTc, new.tos_tc != old.tos_tc);
        record(Change::TtlHopl, new.ttl_hopl != old.ttl_hopl);
        record(Change::PayloadType, new.payload_type != old.payload_type);
        record(
            Change::PadOrExtension,
            (new.pad_bit, new.extension) != (old.pad_bit, old.extension),
        );
    }

    /// Writes a compressed header and returns its format. If the packet would also pass its CRC
    /// under the CID's former context, writes nothing and returns `None`.
    fn write_unless_ambiguous(
        &self,
        cid: Cid,
        header: &Header,
        out: &mut Vec<u8>,
    ) -> Option<Format> {
        let start = out.len();
        let format = self.write_compressed(cid, header, out);
        if !self.former.needs_crc7() {
            return Some(format);
        }
        let end = out.len();
        // The CRC covers the length fields, so the check needs the payload, which is removed again
        // below.
        out.extend_from_slice(header.payload);
        let is_safe = !self.former.would_pass(cid, &out[start..]);
        out.truncate(if is_safe { end } else { start });
        is_safe.then_some(format)
    }

    /// Writes the shortest suitable header other than an IR, and returns its format.
    fn write_compressed(&self, cid: Cid, header: &Header, out: &mut Vec<u8>) -> Format {
        let (control, fields, crc) = (&self.control, &header.fields, self.last_crc);
        if self.pending_changes.has(Change::ChecksumUsed)
            || matches!(self.former, FormerContext::Unknown)
        {
            return self.write_co_repair(cid, header, out);
        }
        let deltas = self.window.deltas(control, fields);
        if self.pending_changes.is_empty()
            && let Some(layout) =
                Layout::shortest(control, fields.marker, self.former.needs_crc7(), &deltas)
        {
            cid.frame(out, |out| layout.write(control, fields, crc, out));
            chains::write_irregular(control, fields, out);
            return layout.format;
        }
        let start = out.len();
        cid.frame(out, |out| {
            co_common::write(control, header, crc, &self.pending_changes, &deltas, out)
        });
        chains::write_irregular(control, fields, out);
        let end = out.len();
        let co_common_len = end - start;
        if co_common_len > MIN_CO_REPAIR_LEN {
            // A `co_repair` header might be as short or shorter. Write one too, and keep only the
            // shorter of the two.
            self.write_co_repair(cid, header, out);
            let co_repair_len = out.len() - end;
            if co_repair_len <= co_common_len {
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
        self.ir_due = schedule.reschedule(now, &mut self.refresh_phase);
        let start = out.len();
        cid.write_with(framing::IR_RTP, out);
        // The CRC field is zero while the CRC is computed.
        out.extend([framing::PROFILE_RTP, 0]);
        let crc_at = out.len() - 1;
        chains::write_static(&self.statics, out);
        chains::write_dynamic(&self.control, header, out);
        out[crc_at] = crc::crc8(&out[start..]);
        Format::Ir
    }
}
