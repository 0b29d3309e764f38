//! The values of TS 29.061 and TS 29.212 that MB2-C carries.

use super::diameter::codes::THREE_GPP;
use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps};
use crate::config::{BearerRequest, Hex};

/// MBMS-StartStop-Indication.
pub const START: u32 = 0;
pub const STOP: u32 = 1;
pub const UPDATE: u32 = 2;

const DAY_S: u32 = 86_400;

/// What names a bearer at the BM-SC.
#[derive(Debug, Clone, PartialEq)]
pub struct BearerId {
    pub tmgi: Hex,
    pub flow: Hex,
}

impl BearerId {
    pub fn read(avps: &Avps) -> Option<Self> {
        let flow = avps.octets(MBMS_FLOW_IDENTIFIER).filter(|flow| flow.len() <= 8)?;
        Some(Self { tmgi: tmgis(avps).next()?, flow: Hex(flow.into()) })
    }

    pub fn avps(&self) -> [Avp; 2] {
        [TMGI.octets(&self.tmgi.0), MBMS_FLOW_IDENTIFIER.octets(&self.flow.0)]
    }
}

/// Those of a length that a Map can carry.
pub fn tmgis(avps: &Avps) -> impl Iterator<Item = Hex> {
    avps.all_octets(TMGI).filter(|it| matches!(it.len(), 3 | 6)).map(|it| Hex(it.into()))
}

/// The only feature is the heartbeat.
pub fn supported_features() -> Avp {
    let members = [VENDOR_ID.number(THREE_GPP), FEATURE_LIST_ID.number(1), FEATURE_LIST.number(1)];
    SUPPORTED_FEATURES.group(members)
}

/// `areas` are 1 to 256.
pub fn service_area(areas: &[u16]) -> Avp {
    let codes = areas.iter().flat_map(|area| area.to_be_bytes());
    MBMS_SERVICE_AREA.octets(Vec::from_iter([(areas.len() - 1) as u8].into_iter().chain(codes)))
}

pub fn read_service_area(avps: &Avps) -> Option<Vec<u16>> {
    let (&last, codes) = avps.octets(MBMS_SERVICE_AREA)?.split_first()?;
    let areas = codes.as_chunks().0.iter().map(|code| u16::from_be_bytes(*code));
    (codes.len() == 2 * (usize::from(last) + 1)).then(|| areas.collect())
}

/// 17 bits of seconds, and 7 of days.
pub fn session_duration(seconds: u32) -> Avp {
    MBMS_SESSION_DURATION.octets(&(((seconds % DAY_S) << 7) | (seconds / DAY_S)).to_be_bytes()[1..])
}

/// In seconds, with 0 for no end.
pub fn read_session_duration(avps: &Avps) -> Option<u32> {
    let &[high, middle, low] = avps.octets(MBMS_SESSION_DURATION)? else { return None };
    let bits = u32::from_be_bytes([0, high, middle, low]);
    Some((bits >> 7) + (bits & 0x7f) * DAY_S)
}

/// On an MBMS bearer the most and the guaranteed rate are the same. For pre-emption, 0 is yes.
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
