//! A sample bearer request, shared by the tests and the fuzzer.

use crate::config::BearerRequest;

pub fn request(gbr_kbps: u32, service_areas: &[u16]) -> BearerRequest {
    let service_areas = service_areas.into();
    BearerRequest {
        service_areas,
        qci: 65,
        gbr_kbps,
        arp: 8,
        may_preempt: false,
        preemptable: true,
    }
}
