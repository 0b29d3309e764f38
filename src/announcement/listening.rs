//! Applies a handset's listening report to a member's listening status. If the result is uncertain, the member gets
//! unicast: at worst, the handset then receives the speech twice.

use super::Report;
use super::report::ReportedListening;
use crate::config::{
    BearerConfig, Catalog, GeneralPurposeStatus, Hex, MemberConfig, Name, Tmgis, limits,
};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Whether two TMGIs name the same bearer. A TMGI of three octets omits the PLMN ID, so if either TMGI is that short,
/// only the service IDs are compared.
fn are_same_tmgi(one: &[u8], other: &[u8]) -> bool {
    one == other || ([one.len(), other.len()].contains(&3) && one.get(..3) == other.get(..3))
}

pub(super) fn is_among(tmgis: &[Hex], tmgi: &[u8]) -> bool {
    tmgis.iter().any(|named| are_same_tmgi(&named.0, tmgi))
}

/// Whether one of `bearers` has this TMGI.
fn is_known(tmgi: &Hex, bearers: &[&BearerConfig]) -> bool {
    bearers.iter().any(|bearer| are_same_tmgi(&tmgi.0, bearer.tmgi()))
}

/// Whether the bearer is within reach of the member: the bearer is in the member's area, or the member has no area.
fn is_within_reach(bearer: &BearerConfig, member: &MemberConfig) -> bool {
    member.area.as_ref().is_none_or(|area| *area == bearer.area)
}

/// Returns the TMGIs of the active bearers that satisfy `is_wanted`. Each TMGI is copied from the bearer, so it keeps
/// any PLMN ID that a listening report omitted.
fn tmgis_of(bearers: &[&BearerConfig], is_wanted: impl Fn(&BearerConfig) -> bool) -> Vec<Hex> {
    let wanted = bearers.iter().filter(|bearer| bearer.is_active() && is_wanted(bearer));
    let mut tmgis: Vec<_> = wanted.map(|bearer| Hex(bearer.tmgi().into())).collect();
    tmgis.sort();
    tmgis.dedup();
    tmgis
}

impl Report {
    /// Returns the session identity of the call that the report is about, if it is about one.
    pub fn session_id(&self) -> Option<&str> {
        self.listening.as_ref()?.session_id.as_deref()
    }

    /// Whether the report says that the handset has stopped listening, to a call or to bearers.
    pub fn is_not_listening(&self) -> bool {
        self.listening.as_ref().is_some_and(|status| !status.is_listening)
    }

    /// Returns the TMGIs of the bearers that the handset no longer hears at all.
    pub(super) fn lost_tmgis(&self) -> &[Hex] {
        match &self.listening {
            Some(status) if !status.is_listening && status.is_about_bearers() => &status.tmgis,
            _ => &[],
        }
    }

    /// Whether the listening report affects all of the user's calls, and not only the call for which it was sent.
    pub fn covers_all_calls(&self) -> bool {
        self.suspension.is_some()
            || !self.joined_sessions.is_empty()
            || !self.left_sessions.is_empty()
            || !self.lost_tmgis().is_empty()
            || self.general_purpose_tmgis().is_some()
    }

    /// Whether the listening report says that the handset listens to the call, but names none of the call's active
    /// `bearers`.
    pub fn names_no_bearer_of(&self, bearers: &[&BearerConfig]) -> bool {
        self.listening.as_ref().is_some_and(|status| {
            let named = tmgis_of(bearers, |bearer| is_among(&status.tmgis, bearer.tmgi()));
            status.is_listening && status.session_id.is_some() && named.is_empty()
        })
    }

    /// Returns the member's listening status after this report. `bearers` are the bearers of the member's call.
    /// `is_for_this_call` is true if the report was sent for that call, and false for another call of the same user.
    pub fn apply(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_for_this_call: bool,
        catalog: &Catalog,
    ) -> ListeningStatus {
        let mut status = self.apply_to_call(member, bearers, is_for_this_call, catalog);
        if member.user.is_none() {
            let after = self.general_purpose_after(member.general_purpose.as_deref(), catalog);
            status.general_purpose = after.map(GeneralPurposeStatus::shared);
        }
        status
    }

    /// Like [`Self::apply`], but leaves the general purpose status unchanged.
    fn apply_to_call(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_for_this_call: bool,
        catalog: &Catalog,
    ) -> ListeningStatus {
        // The server may have set `listening` without naming any TMGI.
        let are_tmgis_assumed = member.listening && member.tmgis.is_empty();
        let listened_before = match member.listening {
            true if are_tmgis_assumed => self.assumed_tmgis(member, bearers, is_for_this_call),
            true => member.tmgis.to_vec(),
            false => vec![],
        };
        // The code below applies the report to these two lists: the TMGIs that the handset listens to, and the TMGIs
        // whose bearers are suspended.
        let mut listened = listened_before.clone();
        let mut suspended = member.suspended_tmgis.to_vec();
        // Whether this report states which bearers the handset receives the call on.
        let mut is_confirmed = false;
        match &self.listening {
            Some(status)
                if status.is_listening && status.session_id.is_some() && is_for_this_call =>
            {
                listened = tmgis_of(bearers, |bearer| is_among(&status.tmgis, bearer.tmgi()));
                suspended = vec![];
                is_confirmed = true;
            }
            Some(status)
                if !status.is_listening && (is_for_this_call || status.is_about_bearers()) =>
            {
                listened.retain(|tmgi| !is_among(&status.tmgis, &tmgi.0));
                suspended.retain(|tmgi| !is_among(&status.tmgis, &tmgi.0));
            }
            _ => {}
        }
        let reported_areas = self.reported_areas(catalog);
        let has_left =
            |area: &Name| reported_areas.as_ref().is_some_and(|areas| !areas.contains(&area));
        if let Some(named) = self.general_purpose_tmgis() {
            let is_still_in_reach = |Hex(tmgi): &Hex| {
                let mut with_tmgi =
                    bearers.iter().filter(|bearer| are_same_tmgi(tmgi, bearer.tmgi()));
                is_among(named, tmgi) || with_tmgi.any(|bearer| !has_left(&bearer.area))
            };
            listened.retain(is_still_in_reach);
            suspended.retain(is_still_in_reach);
        }
        if let Some(suspension) = &self.suspension {
            let (from, to) = match suspension.is_suspending {
                true => (&mut listened, &mut suspended),
                false => (&mut suspended, &mut listened),
            };
            let moved = from.extract_if(.., |tmgi| is_among(&suspension.tmgis, &tmgi.0));
            to.extend(moved);
        }
        listened.retain(|tmgi| !is_among(&self.left_sessions, &tmgi.0));
        suspended.retain(|tmgi| !is_among(&self.left_sessions, &tmgi.0));
        suspended.truncate(limits::TMGIS_OF_A_MEMBER);
        let is_in_own_area = member.area.as_ref().is_some_and(|area| !has_left(area));
        // While the bearers are inactive, they have no TMGIs that could be removed from `listened`.
        let has_left_assumed_bearers = are_tmgis_assumed
            && reported_areas.is_some()
            && bearers
                .iter()
                .all(|bearer| !is_within_reach(bearer, member) || has_left(&bearer.area));
        if listened == listened_before && !is_confirmed && !has_left_assumed_bearers {
            return ListeningStatus {
                suspended_tmgis: suspended.into(),
                has_area: is_in_own_area,
                ..ListeningStatus::of(member)
            };
        }
        // Drop the TMGIs that were only assumed. The member would otherwise be recorded as listening to them, although
        // no report has said so.
        if are_tmgis_assumed && !is_confirmed {
            listened.retain(|tmgi| !listened_before.contains(tmgi));
        }
        listened.truncate(limits::TMGIS_OF_A_MEMBER);
        let is_listened_to_in_area = |bearer: &&BearerConfig| {
            is_within_reach(bearer, member) && is_among(&listened, bearer.tmgi())
        };
        // The member's `area` is removed if the handset listens only to bearers outside that area.
        let has_area =
            is_in_own_area && (listened.is_empty() || bearers.iter().any(is_listened_to_in_area));
        ListeningStatus {
            listening: !listened.is_empty(),
            tmgis: listened.into(),
            suspended_tmgis: suspended.into(),
            has_area,
            ..ListeningStatus::of(member)
        }
    }

    /// Returns the TMGIs that a member may be listening to when the server has set `listening` without naming any.
    /// These are the TMGIs of all the active bearers within reach. The report may also name TMGIs that none of
    /// `bearers` has. Those are added in two cases: if the report is for this call, and if a bearer within reach is
    /// inactive, so that its TMGI is not known.
    fn assumed_tmgis(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_for_this_call: bool,
    ) -> Vec<Hex> {
        let mut tmgis = tmgis_of(bearers, |bearer| is_within_reach(bearer, member));
        if is_for_this_call
            || bearers.iter().any(|bearer| !bearer.is_active() && is_within_reach(bearer, member))
        {
            let named = self.listening.iter().flat_map(|status| &status.tmgis);
            let named =
                named.chain(self.suspension.iter().flat_map(|suspension| &suspension.tmgis));
            let named = named.chain(&self.left_sessions);
            tmgis.extend(named.filter(|tmgi| !is_known(tmgi, bearers)).cloned());
        }
        tmgis
    }
}

impl ReportedListening {
    /// Whether the status is about the bearers as a whole, and not only about one call on them.
    fn is_about_bearers(&self) -> bool {
        self.session_id.is_none() || self.general_purpose == Some(false)
    }
}

/// A member's listening status: the fields of a member that listening reports change. This struct's serialized form is
/// stored.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct ListeningStatus {
    listening: bool,
    tmgis: Tmgis,
    suspended_tmgis: Tmgis,
    /// False once the handset has left the area that the server set for the member.
    has_area: bool,
    /// Only for a member without a `user`. A user's general purpose status is stored once, for all of their calls.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    general_purpose: Option<Arc<GeneralPurposeStatus>>,
}

impl ListeningStatus {
    pub fn of(member: &MemberConfig) -> Self {
        Self {
            listening: member.listening,
            tmgis: member.tmgis.clone(),
            suspended_tmgis: member.suspended_tmgis.clone(),
            has_area: member.area.is_some(),
            general_purpose: member.general_purpose.clone().filter(|_| member.user.is_none()),
        }
    }

    /// The status of a member whose handset has not yet reported that it listens to the call.
    pub fn unicast(member: &MemberConfig) -> Self {
        Self {
            listening: false,
            tmgis: Tmgis::default(),
            suspended_tmgis: Tmgis::default(),
            ..Self::of(member)
        }
    }

    /// Writes this status into `member`. The first time, the values that the server had written are saved to
    /// `member.before_reports`.
    pub fn apply_to(&self, member: &mut MemberConfig) {
        if member.before_reports.is_none() {
            member.before_reports = Some(member.listening_fields().shared());
        }
        member.listening = self.listening;
        member.tmgis.clone_from(&self.tmgis);
        member.suspended_tmgis.clone_from(&self.suspended_tmgis);
        if !self.has_area {
            member.area = None;
        }
        if member.user.is_none() {
            member.general_purpose =
                self.general_purpose.as_deref().cloned().map(GeneralPurposeStatus::shared);
        }
    }

    /// Returns the member's status without the TMGIs that none of `bearers` has, or `None` if there is no such TMGI to
    /// remove.
    pub fn without_unknown_tmgis(member: &MemberConfig, bearers: &[&BearerConfig]) -> Option<Self> {
        let mut all_tmgis = member.tmgis.iter().chain(member.suspended_tmgis.iter());
        if all_tmgis.all(|tmgi| is_known(tmgi, bearers)) {
            return None;
        }
        let known = |tmgis: &Tmgis| {
            Vec::from_iter(tmgis.iter().filter(|tmgi| is_known(tmgi, bearers)).cloned())
        };
        let mut status = Self::of(member);
        status.tmgis = known(&member.tmgis).into();
        status.suspended_tmgis = known(&member.suspended_tmgis).into();
        let has_lost_all_tmgis = !member.tmgis.is_empty() && status.tmgis.is_empty();
        if has_lost_all_tmgis {
            status.listening = false;
        }
        Some(status)
    }
}
