//! Parses a GCS-Notification-Request (TS 29.468 6.6.4).

use super::diameter::Avps;
use super::diameter::dictionary::*;
use super::fields;
use crate::activation::{BearerId, Notification};

/// This and the next two constants are bits of MBMS-Bearer-Event.
const TERMINATED: u32 = 1;
const ACTIVATED: u32 = 2;
const ACTIVATION_FAILED: u32 = 8;

/// The value of MBMS-Bearer-Event-Diagnostic-Info for an expired TMGI.
const TMGI_EXPIRED: u32 = 0;

/// Descriptions of the values of MBMS-Bearer-Event-Diagnostic-Info, indexed by value.
const CAUSES: [&str; 7] = [
    "the TMGI has expired",
    "the MBMS gateway did not establish the bearer",
    "the path to the MBMS gateway had a transient failure",
    "the path to the MBMS gateway has failed",
    "the user plane has failed at the MBMS gateway",
    "the MBMS gateway has a permanent error",
    "the MBMS gateway has a transient error",
];

impl Notification {
    pub(super) fn read_all(request: &Avps) -> impl Iterator<Item = Self> {
        let expired =
            request.all_groups(TMGI_EXPIRY).flat_map(fields::tmgis).map(Self::TmgiExpired);
        expired
            .chain(request.all_groups(MBMS_BEARER_EVENT_NOTIFICATION).filter_map(Self::of_bearer))
    }

    fn of_bearer(avps: &Avps) -> Option<Self> {
        let id = BearerId::read(avps)?;
        let event = avps.number(MBMS_BEARER_EVENT)?;
        let diagnostic = avps.number(MBMS_BEARER_EVENT_DIAGNOSTIC_INFO);
        let is_terminated = event & TERMINATED != 0;
        if is_terminated && diagnostic == Some(TMGI_EXPIRED) {
            return Some(Self::TmgiExpired(id.tmgi));
        }
        let summary = if is_terminated {
            "the BM-SC has terminated the bearer"
        } else if event & ACTIVATION_FAILED != 0 {
            "the BM-SC could not activate the bearer"
        } else {
            return (event & ACTIVATED != 0).then_some(Self::Activated(id));
        };
        let cause = diagnostic.and_then(|code| CAUSES.get(code as usize));
        Some(Self::Ended(id, cause.map_or(summary.into(), |cause| format!("{summary}: {cause}"))))
    }
}
