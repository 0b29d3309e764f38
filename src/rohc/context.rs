//! The control fields of a profile 0x0101 flow (RFC 5225 6.3), which both the compressor and the
//! decompressor keep, and the decompressor's [`Context`], which adds the fields of the flow's last
//! header.
//!
//! The MSN (master sequence number) is the RTP sequence number.

use super::encoding::Lsb;
use super::header::{DynamicFields, MAX_CSRC_OCTETS};
use super::{Error, ReorderRatio, crc};
use arrayvec::ArrayVec;

pub(super) const TS_STRIDE_DEFAULT: u32 = 160;

/// The IP-ID behaviour (RFC 5225 6.3.3). IPv6 counts as `Random`, although it has no IP-ID to send.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum IpIdBehavior {
    Sequential,
    SequentialSwapped,
    #[default]
    Random,
    Zero,
}

impl IpIdBehavior {
    pub fn from_bits(bits: u8) -> Self {
        [Self::Sequential, Self::SequentialSwapped, Self::Random, Self::Zero][usize::from(bits & 3)]
    }

    pub fn is_sequential(self) -> bool {
        matches!(self, Self::Sequential | Self::SequentialSwapped)
    }

    /// Swaps an IP-ID's two bytes if the behaviour is `SequentialSwapped`, and otherwise returns
    /// the IP-ID unchanged (RFC 5225 6.6.12). This converts the header's value to one that counts
    /// up, and back again.
    pub fn swap_bytes_if_needed(self, ip_id: u16) -> u16 {
        if self == Self::SequentialSwapped { ip_id.swap_bytes() } else { ip_id }
    }
}

impl ReorderRatio {
    pub(super) fn from_bits(bits: u8) -> Self {
        [Self::None, Self::Quarter, Self::Half, Self::ThreeQuarters][usize::from(bits & 3)]
    }
}

/// The values that govern how a flow's headers are encoded: the RFC's control fields, and two
/// properties of the flow that decide which fields are sent.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct ControlFields {
    /// The unit in which a scaled RTP timestamp is counted.
    pub ts_stride: u32,
    pub ip_id_behavior: IpIdBehavior,
    pub reorder_ratio: ReorderRatio,
    /// Whether the flow's UDP checksum is non-zero, so that every compressed header carries it.
    pub checksum_used: bool,
    /// Whether the flow is IPv6, which has no IP-ID and no DF flag.
    pub ipv6: bool,
}

impl ControlFields {
    /// Returns the CRC-3 of the RFC's control fields (RFC 5225 6.6.11). Following erratum 2703,
    /// only IPv4 has an octet for the IP-ID behaviour. The CRC also covers `time_stride`, which is
    /// always zero in mb2u.
    pub fn crc3(&self) -> u8 {
        // reorder_ratio (1 octet), ts_stride (4), time_stride (4) and ip_id_behavior (1).
        let mut fields = [0; 10];
        fields[0] = self.reorder_ratio as u8;
        fields[1..5].copy_from_slice(&self.ts_stride.to_be_bytes());
        fields[9] = self.ip_id_behavior as u8;
        crc::crc3(&fields[..if self.ipv6 { 9 } else { 10 }])
    }

    /// Returns the IP-ID minus the MSN. A sequential IP-ID is sent as this offset, which changes
    /// little.
    pub fn ip_id_offset(&self, fields: &DynamicFields) -> u16 {
        self.ip_id_behavior.swap_bytes_if_needed(fields.ip_id).wrapping_sub(fields.msn)
    }
}

/// The decompressor's context. Each packet is read into a clone of the context, and the clone
/// replaces the original if the CRC matches.
#[derive(Clone, Default)]
pub(super) struct Context {
    pub control: ControlFields,
    pub fields: DynamicFields,
    pub csrc_list: ArrayVec<u8, MAX_CSRC_OCTETS>,
    /// The CSRC item table (RFC 5225 6.6.13.2).
    pub csrc_items: [Option<u32>; 16],
}

impl Context {
    /// Sets a sequential IP-ID from the MSN and the IP-ID offset. `received` is the offset's
    /// encoding and the bits that the packet carried, or `None` if the offset is the same as in
    /// `old`, the context before this packet.
    pub fn derive_ip_id(&mut self, old: &Self, received: Option<(Lsb, u32)>) {
        let reference = self.control.ip_id_offset(&old.fields);
        let offset =
            received.map_or(reference, |(lsb, bits)| lsb.decode(bits, reference.into()) as u16);
        let ip_id = offset.wrapping_add(self.fields.msn);
        self.fields.ip_id = self.control.ip_id_behavior.swap_bytes_if_needed(ip_id);
    }

    /// Sets the timestamp from its scaled value (RFC 5225 6.6.8). `decode` turns the old scaled
    /// value into the new one.
    pub fn unscale_timestamp(&mut self, decode: impl Fn(u32) -> u32) -> Result<(), Error> {
        let (reference, stride) = (self.fields.timestamp, self.control.ts_stride);
        let scaled = reference
            .checked_div(stride)
            .ok_or(Error::Malformed("a scaled timestamp although ts_stride is 0"))?;
        self.fields.timestamp =
            decode(scaled).wrapping_mul(stride).wrapping_add(reference % stride);
        Ok(())
    }
}
