//! Encoding and decoding of the AVPs that MB2-C takes from TS 29.061 and TS 29.212.

use super::diameter::codes::THREE_GPP;
use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps};
use crate::activation::BearerId;
use crate::config::{BearerRequest, Hex};

/// The values of MBMS-StartStop-Indication.
pub const START: u32 = 0;
pub const STOP: u32 = 1;
pub const UPDATE: u32 = 2;

const DAY_S: u32 = 86_400;

impl BearerId {
    pub(super) fn read(avps: &Avps) -> Option<Self> {
        let flow = avps.octets(MBMS_FLOW_IDENTIFIER).filter(|flow| flow.len() <= 8)?;
        let tmgi = tmgis(avps).next()?;
        Some(Self { tmgi, flow: Hex(flow.into()) })
    }

    pub(super) fn avps(&self) -> [Avp; 2] {
        [TMGI.octets(&self.tmgi.0), MBMS_FLOW_IDENTIFIER.octets(&self.flow.0)]
    }
}

/// Returns the TMGIs in `avps` that have 3 or 6 octets. A Map Group To Bearer message cannot carry
/// other lengths.
pub fn tmgis(avps: &Avps) -> impl Iterator<Item = Hex> {
    avps.all_octets(TMGI).filter(|tmgi| matches!(tmgi.len(), 3 | 6)).map(|tmgi| Hex(tmgi.into()))
}

/// Builds Supported-Features. The only feature that it announces is the heartbeat.
pub fn supported_features() -> Avp {
    let members = [VENDOR_ID.number(THREE_GPP), FEATURE_LIST_ID.number(1), FEATURE_LIST.number(1)];
    SUPPORTED_FEATURES.group(members)
}

/// Builds MBMS-Service-Area from 1 to 256 service area codes. Its first octet is the number of
/// codes minus one.
pub fn service_area(areas: &[u16]) -> Avp {
    let codes = areas.iter().flat_map(|area| area.to_be_bytes());
    MBMS_SERVICE_AREA.octets(Vec::from_iter([(areas.len() - 1) as u8].into_iter().chain(codes)))
}

pub fn read_service_area(avps: &Avps) -> Option<Vec<u16>> {
    let (&count_minus_one, codes) = avps.octets(MBMS_SERVICE_AREA)?.split_first()?;
    let areas = codes.as_chunks().0.iter().map(|code| u16::from_be_bytes(*code));
    (codes.len() == 2 * (usize::from(count_minus_one) + 1)).then(|| areas.collect())
}

/// Builds MBMS-Session-Duration, which has 17 bits of seconds followed by 7 bits of days.
pub fn session_duration(seconds: u32) -> Avp {
    let bits = ((seconds % DAY_S) << 7) | (seconds / DAY_S);
    MBMS_SESSION_DURATION.octets(&bits.to_be_bytes()[1..])
}

/// Reads MBMS-Session-Duration, in seconds. 0 means that the session never expires.
pub fn read_session_duration(avps: &Avps) -> Option<u32> {
    let &[high, middle, low] = avps.octets(MBMS_SESSION_DURATION)? else { return None };
    let bits = u32::from_be_bytes([0, high, middle, low]);
    Some((bits >> 7) + (bits & 0x7f) * DAY_S)
}

/// Builds QoS-Information. On an MBMS bearer the maximum and guaranteed bit rates are equal. In the
/// two pre-emption AVPs, 0 means enabled.
pub fn qos(request: &BearerRequest) -> Avp {
    QOS_INFORMATION.group([
        QOS_CLASS_IDENTIFIER.number(request.qci.into()),
        MAX_REQUESTED_BANDWIDTH_DL.number(request.gbr_kbps * 1000),
        GUARANTEED_BITRATE_DL.number(request.gbr_kbps * 1000),
        ALLOCATION_RETENTION_PRIORITY.group([
            PRIORITY_LEVEL.number(request.arp.into()),
            PRE_EMPTION_CAPABILITY.number((!request.may_preempt).into()),
            PRE_EMPTION_VULNERABILITY.number((!request.preemptable).into()),
        ]),
    ])
}
