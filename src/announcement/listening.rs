//! Applies a handset's listening report to a member's listening status. If the result is uncertain, the member gets
//! unicast: at worst, the handset then receives the speech twice.

use super::Report;
use super::report::ReportedListening;
use crate::config::{BearerConfig, Hex, MemberConfig, Tmgis, limits};
use serde::{Deserialize, Serialize};

/// Whether two TMGIs name the same bearer. A TMGI of three octets omits the PLMN ID, so if either TMGI is that short,
/// only the service IDs are compared.
fn are_same_tmgi(one: &[u8], other: &[u8]) -> bool {
    one == other || ([one.len(), other.len()].contains(&3) && one.get(..3) == other.get(..3))
}

fn is_among(tmgis: &[Hex], tmgi: &[u8]) -> bool {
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
    /// Whether the listening report affects all of the user's calls, and not only the call for which it was sent.
    pub fn covers_all_calls(&self) -> bool {
        let has_stopped_listening_to_bearers = self
            .listening
            .as_ref()
            .is_some_and(|status| !status.is_listening && status.is_about_bearers());
        self.suspension.is_some()
            || !self.left_sessions.is_empty()
            || has_stopped_listening_to_bearers
    }

    /// Whether the listening report says that the handset listens to the call, but names none of the call's active
    /// `bearers`.
    pub fn names_no_bearer_of(&self, bearers: &[&BearerConfig]) -> bool {
        self.listening.as_ref().is_some_and(|status| {
            let named = tmgis_of(bearers, |bearer| is_among(&status.tmgis, bearer.tmgi()));
            status.is_listening && status.has_session_id && named.is_empty()
        })
    }

    /// Returns the member's listening status after this report. `bearers` are the bearers of the member's call.
    /// `is_for_this_call` is true if the report was sent for that call, and false for another call of the same user.
    pub fn apply(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_for_this_call: bool,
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
            Some(status) if status.is_listening && status.has_session_id && is_for_this_call => {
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
        if listened == listened_before && !is_confirmed {
            return ListeningStatus {
                suspended_tmgis: suspended.into(),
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
        let has_area = member.area.is_some()
            && (listened.is_empty() || bearers.iter().any(is_listened_to_in_area));
        ListeningStatus {
            listening: !listened.is_empty(),
            tmgis: listened.into(),
            suspended_tmgis: suspended.into(),
            has_area,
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
        !self.has_session_id || self.general_purpose == Some(false)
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
}

impl ListeningStatus {
    pub fn of(member: &MemberConfig) -> Self {
        Self {
            listening: member.listening,
            tmgis: member.tmgis.clone(),
            suspended_tmgis: member.suspended_tmgis.clone(),
            has_area: member.area.is_some(),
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
