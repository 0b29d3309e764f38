//! The bodies that a server and its handsets exchange over SIP about a bearer (TS 24.379 14 and
//! annex F.2): the `xml` and `sdp` of the announcement, and a handset's `report`. It does no I/O.

mod listening;
mod report;
mod sdp;
mod xml;

pub(crate) use listening::Hearing;
pub(crate) use report::Report;
pub(crate) use sdp::sdp;
pub(crate) use xml::{Vocabulary, xml};

use crate::config::BearerConfig;
use std::sync::Arc;

/// Whether handsets that were told of `old` must be told of `new`.
pub(crate) fn has_changed(
    old: Option<&Arc<BearerConfig>>,
    new: Option<&Arc<BearerConfig>>,
) -> bool {
    let told = |bearer: Option<&Arc<BearerConfig>>| {
        let bearer = bearer.filter(|bearer| bearer.is_active())?.as_granted();
        let bodies = (xml(&bearer, &bearer.service_areas), sdp(&bearer));
        Some((bodies, bearer.control_key.clone(), bearer.general_purpose_ssrc))
    };
    match (old, new) {
        // Without service areas there is no body, so the server announces it by itself.
        (Some(only), None) | (None, Some(only)) if only.service_areas.is_empty() => false,
        _ => told(old) != told(new),
    }
}
