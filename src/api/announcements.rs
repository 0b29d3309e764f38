//! The handlers that return the XML and SDP bodies of a bearer's SIP announcement.

use super::openapi::TEXT;
use super::request::{ApiResult, Target, negotiate};
use crate::announcement::{self, Vocabulary};
use crate::config::Problem;
use crate::runtime::Handle;
use axum::extract::State;
use axum::http::HeaderMap;

pub(super) const SDP: &str = "application/sdp";

pub(super) async fn xml(
    State(handle): State<Handle>,
    target: Target,
    headers: HeaderMap,
) -> ApiResult {
    let cancels = target.flag("cancel")?;
    let bearer = handle.view().active_bearer(&target.name)?;
    if !bearer.has_area_to_announce() && !cancels {
        let remedy = "the bearer has no service areas, and a body without them cancels the announcement; \
            add them to the bearer";
        return Err(Problem::conflict("service_areas", remedy).into());
    }
    let body = announcement::xml(&bearer, cancels);
    Ok(negotiate(&headers, Vocabulary::of(bearer.system).media_type, TEXT, body))
}

pub(super) async fn sdp(
    State(handle): State<Handle>,
    target: Target,
    headers: HeaderMap,
) -> ApiResult {
    let bearer = handle.view().active_bearer(&target.name)?;
    Ok(negotiate(&headers, SDP, TEXT, announcement::sdp(&bearer)))
}
