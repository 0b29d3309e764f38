//! Applies a handset's listening report to its general purpose status, which shows the areas that the handset is in.

use super::Report;
use super::listening::is_among;
use crate::config::{Catalog, GeneralPurposeStatus, Hex, MbsMode, Name, ReportedBearer, limits};

/// Returns the active bearers that have one of these TMGIs, each with its area.
fn bearers_named<'a>(tmgis: &[Hex], catalog: &'a Catalog) -> Vec<(ReportedBearer, &'a Name)> {
    let similar = tmgis.iter().flat_map(|Hex(tmgi)| catalog.bearers_with_service_id_of(tmgi));
    let named = similar.filter(|(_, bearer)| is_among(tmgis, bearer.tmgi()));
    named
        .map(|(name, bearer)| {
            (ReportedBearer(name.clone(), Hex(bearer.tmgi().into())), &bearer.area)
        })
        .collect()
}

fn is_named(ReportedBearer(_, Hex(tmgi)): &ReportedBearer, tmgis: &[Hex]) -> bool {
    is_among(tmgis, tmgi)
}

impl Report {
    /// Returns the TMGIs on which the handset says that it hears the general purpose subchannel, or `None` if the
    /// report says no such thing.
    pub(super) fn general_purpose_tmgis(&self) -> Option<&[Hex]> {
        let status = self.listening.as_ref().filter(|status| status.is_listening)?;
        let is_general_purpose = status.general_purpose.unwrap_or(status.session_id.is_none());
        is_general_purpose.then_some(&status.tmgis)
    }

    /// Returns the areas in which a general purpose report places the handset, or `None` for any other report. The
    /// handset has left all other areas.
    pub fn reported_areas<'a>(&self, catalog: &'a Catalog) -> Option<Vec<&'a Name>> {
        let named = bearers_named(self.general_purpose_tmgis()?, catalog);
        Some(named.into_iter().map(|(_, area)| area).collect())
    }

    /// Returns the handset's general purpose status after this report. A handset has no status until it first
    /// reports that it hears a general purpose subchannel, has joined a session, or has lost a bearer.
    pub fn general_purpose_after(
        &self,
        before: Option<&GeneralPurposeStatus>,
        catalog: &Catalog,
    ) -> Option<GeneralPurposeStatus> {
        let mut status = before.cloned();
        if let Some(tmgis) = self.general_purpose_tmgis() {
            let (named, areas): (Vec<_>, Vec<_>) =
                bearers_named(tmgis, catalog).into_iter().unzip();
            // A handset that finds a second bearer in its area need not name the first one again.
            let is_still_in_reach = |reported: &ReportedBearer| {
                !named.contains(reported)
                    && reported.current(catalog).is_some_and(|bearer| areas.contains(&&bearer.area))
            };
            let status = status.get_or_insert_default();
            status.heard.retain(is_still_in_reach);
            status.suspended.retain(is_still_in_reach);
            status.heard.extend(named);
        }
        // A handset joins a multicast session when it enters the session's area. Only a listening status shows that it
        // receives a call there, so a join moves no member off unicast.
        for (joined, _) in bearers_named(&self.joined_sessions, catalog) {
            if joined
                .current(catalog)
                .is_some_and(|bearer| bearer.as_granted().mbs_mode == MbsMode::Multicast)
            {
                let status = status.get_or_insert_default();
                status.suspended.retain(|suspended| *suspended != joined);
                status.heard.push(joined);
            }
        }
        let suspending = self.suspension.as_ref().filter(|suspension| suspension.is_suspending);
        if status.is_none()
            && let Some(suspension) = suspending
        {
            // A handset reports the suspension only of a bearer that it was hearing.
            let named = bearers_named(&suspension.tmgis, catalog).into_iter();
            status.get_or_insert_default().heard.extend(named.map(|(bearer, _)| bearer));
        }
        if !self.lost_tmgis().is_empty() || !self.left_sessions.is_empty() {
            status.get_or_insert_default();
        }
        let GeneralPurposeStatus { mut heard, mut suspended } = status?;
        if let Some(suspension) = &self.suspension {
            let (from, to) = match suspension.is_suspending {
                true => (&mut heard, &mut suspended),
                false => (&mut suspended, &mut heard),
            };
            to.extend(from.extract_if(.., |reported| is_named(reported, &suspension.tmgis)));
        }
        let lost = self.lost_tmgis();
        for list in [&mut heard, &mut suspended] {
            list.retain(|reported| {
                !is_named(reported, lost) && !is_named(reported, &self.left_sessions)
            });
            list.sort();
            list.dedup();
            list.truncate(limits::TMGIS_OF_A_MEMBER);
        }
        Some(GeneralPurposeStatus { heard, suspended })
    }
}
