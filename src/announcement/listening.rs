//! What a report means for a member. In doubt they get unicast, which at worst they hear twice.

use super::Report;
use super::report::Listening;
use crate::config::{BearerConfig, Hex, MemberConfig, Tmgis, limits};
use serde::{Deserialize, Serialize};

/// A TMGI of three octets leaves out the network.
fn are_same(one: &[u8], other: &[u8]) -> bool {
    one == other || ([one.len(), other.len()].contains(&3) && one.get(..3) == other.get(..3))
}

fn is_among(tmgis: &[Hex], tmgi: &[u8]) -> bool {
    tmgis.iter().any(|named| are_same(&named.0, tmgi))
}

fn is_known(tmgi: &Hex, bearers: &[&BearerConfig]) -> bool {
    bearers.iter().any(|bearer| are_same(&tmgi.0, bearer.tmgi()))
}

fn is_within_reach(bearer: &BearerConfig, member: &MemberConfig) -> bool {
    member.area.as_ref().is_none_or(|area| *area == bearer.area)
}

/// The TMGIs of those bearers that are wanted, as the bearers have them.
fn tmgis_of(bearers: &[&BearerConfig], is_wanted: impl Fn(&BearerConfig) -> bool) -> Vec<Hex> {
    let wanted = bearers.iter().filter(|bearer| bearer.is_active() && is_wanted(bearer));
    let mut tmgis: Vec<_> = wanted.map(|bearer| Hex(bearer.tmgi().into())).collect();
    tmgis.sort();
    tmgis.dedup();
    tmgis
}

impl Report {
    /// Whether it says more than how the handset hears one call.
    pub fn covers_all_calls(&self) -> bool {
        self.suspension.is_some()
            || !self.left.is_empty()
            || self.listening.as_ref().is_some_and(|it| !it.is_listening && it.is_about_bearers())
    }

    /// Whether it says that the handset hears the call, and names none of its `bearers`.
    pub fn is_astray(&self, bearers: &[&BearerConfig]) -> bool {
        self.listening.as_ref().is_some_and(|it| {
            let named = tmgis_of(bearers, |bearer| is_among(&it.tmgis, bearer.tmgi()));
            it.is_listening && it.has_session && named.is_empty()
        })
    }

    /// `bearers` are those of the member's call, which is the one reported on or another of the
    /// same user.
    pub fn apply(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_reported_on: bool,
    ) -> Hearing {
        let is_unconfirmed = member.listening && member.tmgis.is_empty();
        let heard_before = match member.listening {
            true if is_unconfirmed => self.perhaps_heard(member, bearers, is_reported_on),
            true => member.tmgis.to_vec(),
            false => vec![],
        };
        let (mut heard, mut suspended) = (heard_before.clone(), member.suspended_tmgis.to_vec());
        let mut is_confirmed = false;
        match &self.listening {
            Some(it) if it.is_listening && it.has_session && is_reported_on => {
                heard = tmgis_of(bearers, |bearer| is_among(&it.tmgis, bearer.tmgi()));
                (suspended, is_confirmed) = (vec![], true);
            }
            Some(it) if !it.is_listening && (is_reported_on || it.is_about_bearers()) => {
                heard.retain(|tmgi| !is_among(&it.tmgis, &tmgi.0));
                suspended.retain(|tmgi| !is_among(&it.tmgis, &tmgi.0));
            }
            _ => {}
        }
        if let Some(it) = &self.suspension {
            let (from, to) = match it.is_suspending {
                true => (&mut heard, &mut suspended),
                false => (&mut suspended, &mut heard),
            };
            to.extend(from.extract_if(.., |tmgi| is_among(&it.tmgis, &tmgi.0)));
        }
        heard.retain(|tmgi| !is_among(&self.left, &tmgi.0));
        suspended.retain(|tmgi| !is_among(&self.left, &tmgi.0));
        suspended.truncate(limits::TMGIS_OF_A_MEMBER);
        if heard == heard_before && !is_confirmed {
            return Hearing { suspended_tmgis: suspended.into(), ..Hearing::of(member) };
        }
        // Nobody has said that the handset hears those that remain.
        if is_unconfirmed && !is_confirmed {
            heard.retain(|tmgi| !heard_before.contains(tmgi));
        }
        heard.truncate(limits::TMGIS_OF_A_MEMBER);
        let is_there =
            |it: &&BearerConfig| is_within_reach(it, member) && is_among(&heard, it.tmgi());
        let has_area = member.area.is_some() && (heard.is_empty() || bearers.iter().any(is_there));
        Hearing {
            listening: !heard.is_empty(),
            tmgis: heard.into(),
            suspended_tmgis: suspended.into(),
            has_area,
        }
    }

    /// Whoever the server has set to listen may hear any bearer within reach, and the TMGI of one
    /// that is not active just now is not known.
    fn perhaps_heard(
        &self,
        member: &MemberConfig,
        bearers: &[&BearerConfig],
        is_reported_on: bool,
    ) -> Vec<Hex> {
        let mut tmgis = tmgis_of(bearers, |bearer| is_within_reach(bearer, member));
        if is_reported_on || bearers.iter().any(|it| !it.is_active() && is_within_reach(it, member))
        {
            let named = self.listening.iter().flat_map(|it| &it.tmgis);
            let named = named.chain(self.suspension.iter().flat_map(|it| &it.tmgis));
            let named = named.chain(&self.left);
            tmgis.extend(named.filter(|tmgi| !is_known(tmgi, bearers)).cloned());
        }
        tmgis
    }
}

impl Listening {
    fn is_about_bearers(&self) -> bool {
        !self.has_session || self.general_purpose == Some(false)
    }
}

/// The part of a member that reports change. It is stored as it is.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Hearing {
    listening: bool,
    tmgis: Tmgis,
    suspended_tmgis: Tmgis,
    /// False once the handset has left the area that the server gave it.
    has_area: bool,
}

impl Hearing {
    pub fn of(member: &MemberConfig) -> Self {
        Self {
            listening: member.listening,
            tmgis: member.tmgis.clone(),
            suspended_tmgis: member.suspended_tmgis.clone(),
            has_area: member.area.is_some(),
        }
    }

    /// For a member whose handset has yet to say that it hears the call.
    pub fn unicast(member: &MemberConfig) -> Self {
        Self {
            listening: false,
            tmgis: Tmgis::default(),
            suspended_tmgis: Tmgis::default(),
            ..Self::of(member)
        }
    }

    pub fn put_on(&self, member: &mut MemberConfig) {
        if member.before_reports.is_none() {
            member.before_reports = Some(member.listening_fields().shared());
        }
        member.listening = self.listening;
        member.tmgis.clone_from(&self.tmgis);
        member.suspended_tmgis.clone_from(&self.suspended_tmgis);
        member.area.take_if(|_| !self.has_area);
    }

    /// `None` if `bearers` have all the TMGIs of the member.
    pub fn without_ended(member: &MemberConfig, bearers: &[&BearerConfig]) -> Option<Self> {
        member
            .tmgis
            .iter()
            .chain(member.suspended_tmgis.iter())
            .find(|it| !is_known(it, bearers))?;
        let known = |tmgis: &Tmgis| {
            Vec::from_iter(tmgis.iter().filter(|tmgi| is_known(tmgi, bearers)).cloned())
        };
        let mut hearing = Self::of(member);
        hearing.tmgis = known(&member.tmgis).into();
        hearing.suspended_tmgis = known(&member.suspended_tmgis).into();
        hearing.listening &= member.tmgis.is_empty() || !hearing.tmgis.is_empty();
        Some(hearing)
    }
}
