//! Sample bearer requests, shared by the tests and the fuzzer.

use crate::config::{BearerRequest, MbsArea, MbsMode};

/// Returns a request for an LTE bearer.
pub fn request(gbr_kbps: u32, service_areas: &[u16]) -> BearerRequest {
    BearerRequest {
        service_areas: service_areas.into(),
        mbs_area: MbsArea::default(),
        mbs_mode: MbsMode::Broadcast,
        qci: 65,
        gbr_kbps,
        arp: 8,
        may_preempt: false,
        preemptable: true,
    }
}

/// Returns a request for a 5G session in the tracking areas that have these codes.
pub fn session_request(gbr_kbps: u32, codes: &[u16]) -> BearerRequest {
    let area = |code| format!("999-70-{code:06x}").parse().expect("this is a tracking area");
    let mbs_area = MbsArea::new(codes.iter().map(area).collect(), vec![]);
    BearerRequest { mbs_area, ..request(gbr_kbps, &[]) }
}
