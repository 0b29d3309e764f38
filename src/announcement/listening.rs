//! What a report means for a member. In doubt they get unicast, which at worst they hear twice.

use super::Report;
use crate::config::{BearerConfig, Hex, MemberConfig};

/// A TMGI of three octets leaves out the network.
fn are_same(one: &[u8], other: &[u8]) -> bool {
    one == other || ([one.len(), other.len()].contains(&3) && one.get(..3) == other.get(..3))
}

fn is_among(tmgis: &[Hex], tmgi: &[u8]) -> bool {
    tmgis.iter().any(|named| are_same(&named.0, tmgi))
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
            || self.listening.as_ref().is_some_and(|it| {
                !it.is_listening && (!it.has_session || it.general_purpose == Some(false))
            })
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
        member: &mut MemberConfig,
        bearers: &[&BearerConfig],
        is_reported_on: bool,
    ) {
        // Whoever was set to listen by the server may hear any bearer within reach.
        let heard_before = match &member.tmgis[..] {
            _ if !member.listening => vec![],
            [] => tmgis_of(bearers, |it| member.area.as_ref().is_none_or(|area| *area == it.area)),
            tmgis => tmgis.to_vec(),
        };
        let (mut heard, mut suspended) = (heard_before.clone(), member.suspended_tmgis.clone());
        let mut is_confirmed = false;
        match &self.listening {
            Some(it) if it.is_listening && it.has_session && is_reported_on => {
                heard = tmgis_of(bearers, |bearer| is_among(&it.tmgis, bearer.tmgi()));
                (suspended, is_confirmed) = (vec![], true);
            }
            Some(it) if !it.is_listening => {
                let is_about_bearers = !it.has_session || it.general_purpose == Some(false);
                let stays = |tmgi: &Hex| {
                    !is_among(&it.tmgis, &tmgi.0) || !(is_reported_on || is_about_bearers)
                };
                heard.retain(stays);
                suspended.retain(stays);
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
        if heard == heard_before && !is_confirmed {
            member.suspended_tmgis = suspended;
            return;
        }
        // Nobody has said that the handset hears those that remain.
        if member.listening && member.tmgis.is_empty() && !is_confirmed {
            heard.retain(|tmgi| !heard_before.contains(tmgi));
        }
        let mut areas = bearers.iter().filter(|it| is_among(&heard, it.tmgi())).map(|it| &it.area);
        if let Some(first) = areas.next() {
            member.area = areas.all(|area| area == first).then(|| first.clone());
        }
        (member.listening, member.tmgis, member.suspended_tmgis) =
            (!heard.is_empty(), heard, suspended);
    }
}
