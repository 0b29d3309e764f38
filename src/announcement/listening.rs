//! Applies a handset's report to a member's listening status. When in doubt, the member gets unicast: at worst, the
//! handset then receives the speech twice.

use super::Report;
use super::report::Listening;
use crate::config::{BearerConfig, Hex, MemberConfig, Tmgis, limits};
use serde::{Deserialize, Serialize};

/// Whether two TMGIs name the same bearer. A TMGI of three octets omits the PLMN ID, so only its service ID is
/// compared.
fn are_same(one: &[u8], other: &[u8]) -> bool {
    one == other || ([one.len(), other.len()].contains(&3) && one.get(..3) == other.get(..3))
}

fn is_among(tmgis: &[Hex], tmgi: &[u8]) -> bool {
    tmgis.iter().any(|named| are_same(&named.0, tmgi))
}

fn is_known(tmgi: &Hex, bearers: &[&BearerConfig]) -> bool {
    bearers.iter().any(|bearer| are_same(&tmgi.0, bearer.tmgi()))
}

/// Whether the bearer is in the member's area. A member without an area may be within reach of any bearer.
fn is_within_reach(bearer: &BearerConfig, member: &MemberConfig) -> bool {
    member.area.as_ref().is_none_or(|area| *area == bearer.area)
}

/// Returns the TMGIs of the active bearers that satisfy `is_wanted`, in the form that the bearers have them.
fn tmgis_of(bearers: &[&BearerConfig], is_wanted: impl Fn(&BearerConfig) -> bool) -> Vec<Hex> {
    let wanted = bearers.iter().filter(|bearer| bearer.is_active() && is_wanted(bearer));
    let mut tmgis: Vec<_> = wanted.map(|bearer| Hex(bearer.tmgi().into())).collect();
    tmgis.sort();
    tmgis.dedup();
    tmgis
}

impl Report {
    /// Whether the report affects all of the user's calls, and not only the call that it was sent for.
    pub fn covers_all_calls(&self) -> bool {
        self.suspension.is_some()
            || !self.left.is_empty()
            || self
                .listening
                .as_ref()
                .is_some_and(|status| !status.is_listening && status.is_about_bearers())
    }

    /// Whether the report says that the handset listens to the call, but names none of the call's `bearers`.
    pub fn names_no_bearer_of(&self, bearers: &[&BearerConfig]) -> bool {
        self.listening.as_ref().is_some_and(|status| {
            let named = tmgis_of(bearers, |bearer| is_among(&status.tmgis, bearer.tmgi()));
            status.is_listening && status.has_session && named.is_empty()
        })
    }

    /// Returns the member's listening status after this report. `bearers` are those of the member's call.
    /// `is_reported_on` is true if the report was sent for that call, and false for another call of the same user.
    pub fn apply(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_reported_on: bool,
    ) -> ListeningStatus {
        let is_unconfirmed = member.listening && member.tmgis.is_empty();
        let heard_before = match member.listening {
            true if is_unconfirmed => self.assumed_tmgis(member, bearers, is_reported_on),
            true => member.tmgis.to_vec(),
            false => vec![],
        };
        let mut heard = heard_before.clone();
        let mut suspended = member.suspended_tmgis.to_vec();
        let mut is_confirmed = false;
        match &self.listening {
            Some(status) if status.is_listening && status.has_session && is_reported_on => {
                heard = tmgis_of(bearers, |bearer| is_among(&status.tmgis, bearer.tmgi()));
                suspended = vec![];
                is_confirmed = true;
            }
            Some(status)
                if !status.is_listening && (is_reported_on || status.is_about_bearers()) =>
            {
                heard.retain(|tmgi| !is_among(&status.tmgis, &tmgi.0));
                suspended.retain(|tmgi| !is_among(&status.tmgis, &tmgi.0));
            }
            _ => {}
        }
        if let Some(suspension) = &self.suspension {
            let (from, to) = match suspension.is_suspending {
                true => (&mut heard, &mut suspended),
                false => (&mut suspended, &mut heard),
            };
            to.extend(from.extract_if(.., |tmgi| is_among(&suspension.tmgis, &tmgi.0)));
        }
        heard.retain(|tmgi| !is_among(&self.left, &tmgi.0));
        suspended.retain(|tmgi| !is_among(&self.left, &tmgi.0));
        suspended.truncate(limits::TMGIS_OF_A_MEMBER);
        if heard == heard_before && !is_confirmed {
            return ListeningStatus {
                suspended_tmgis: suspended.into(),
                ..ListeningStatus::of(member)
            };
        }
        // The TMGIs that remain were only assumed: no report has confirmed that the handset listens to them.
        if is_unconfirmed && !is_confirmed {
            heard.retain(|tmgi| !heard_before.contains(tmgi));
        }
        heard.truncate(limits::TMGIS_OF_A_MEMBER);
        let is_there = |bearer: &&BearerConfig| {
            is_within_reach(bearer, member) && is_among(&heard, bearer.tmgi())
        };
        let has_area = member.area.is_some() && (heard.is_empty() || bearers.iter().any(is_there));
        ListeningStatus {
            listening: !heard.is_empty(),
            tmgis: heard.into(),
            suspended_tmgis: suspended.into(),
            has_area,
        }
    }

    /// Returns the TMGIs that a member may be listening to when the server has set `listening` without naming any.
    /// These are all the bearers within reach. Unknown TMGIs in the report may count too, because the TMGI of a bearer
    /// that is inactive at the moment is not known.
    fn assumed_tmgis(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_reported_on: bool,
    ) -> Vec<Hex> {
        let mut tmgis = tmgis_of(bearers, |bearer| is_within_reach(bearer, member));
        if is_reported_on
            || bearers.iter().any(|bearer| !bearer.is_active() && is_within_reach(bearer, member))
        {
            let named = self.listening.iter().flat_map(|status| &status.tmgis);
            let named =
                named.chain(self.suspension.iter().flat_map(|suspension| &suspension.tmgis));
            let named = named.chain(&self.left);
            tmgis.extend(named.filter(|tmgi| !is_known(tmgi, bearers)).cloned());
        }
        tmgis
    }
}

impl Listening {
    /// Whether the status is about the bearers as a whole, and not only about one call on them.
    fn is_about_bearers(&self) -> bool {
        !self.has_session || self.general_purpose == Some(false)
    }
}

/// A member's listening status: the fields of a member that reports change. It is stored in this form.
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

    /// Writes this status into `member`, and remembers the values that the server had written.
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

    /// Returns the member's status without the TMGIs that none of `bearers` has any more, or `None` if there are no
    /// such TMGIs.
    pub fn without_unknown_tmgis(member: &MemberConfig, bearers: &[&BearerConfig]) -> Option<Self> {
        member
            .tmgis
            .iter()
            .chain(member.suspended_tmgis.iter())
            .find(|tmgi| !is_known(tmgi, bearers))?;
        let known = |tmgis: &Tmgis| {
            Vec::from_iter(tmgis.iter().filter(|tmgi| is_known(tmgi, bearers)).cloned())
        };
        let mut status = Self::of(member);
        status.tmgis = known(&member.tmgis).into();
        status.suspended_tmgis = known(&member.suspended_tmgis).into();
        status.listening &= member.tmgis.is_empty() || !status.tmgis.is_empty();
        Some(status)
    }
}
