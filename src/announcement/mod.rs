//! The SIP bodies that a server and its handsets exchange about a bearer (TS 24.379 clause 14 and annex F.2). The
//! modules `xml` and `sdp` build the announcement, `report` parses a handset's listening report, and `listening`
//! and `general_purpose` apply that report to a member and to a user. This module does no I/O.

mod general_purpose;
mod listening;
mod report;
mod sdp;
mod xml;

pub(crate) use listening::ListeningStatus;
pub(crate) use report::Report;
pub(crate) use sdp::sdp;
pub(crate) use xml::{Vocabulary, xml};

use crate::config::BearerConfig;
use std::sync::Arc;

/// Whether a bearer's change from `old` to `new` needs a new announcement to the handsets.
pub(crate) fn has_changed(
    old: Option<&Arc<BearerConfig>>,
    new: Option<&Arc<BearerConfig>>,
) -> bool {
    // Everything that an announcement tells the handsets, or `None` if the bearer is absent or inactive.
    let announced = |bearer: Option<&Arc<BearerConfig>>| {
        let bearer = bearer.filter(|bearer| bearer.is_active())?.as_granted();
        let cancels = false;
        let bodies = (xml(&bearer, cancels), sdp(&bearer));
        Some((bodies, bearer.control_key.clone(), bearer.general_purpose_ssrc))
    };
    match (old, new) {
        // A bearer without service areas has no XML body, so the server announces that bearer without mb2u's help.
        (Some(only), None) | (None, Some(only)) if !only.has_area_to_announce() => false,
        _ => announced(old) != announced(new),
    }
}
