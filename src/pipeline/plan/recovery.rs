//! From the last run's memos to commands, as their calls and bearers come into force.

use crate::config::{Kind, Name};
use crate::pipeline::area::memo::{Entry, Memo, Turn};
use crate::pipeline::{Command, Plan, Planner};
use crate::subchannel::Inheritance;
use std::collections::BTreeMap;

/// The memos that no worker has taken over yet.
#[derive(Default)]
pub(crate) struct Resumption {
    memos: Vec<Memo>,
    is_incomplete: bool,
    /// Until the first plan has been made.
    is_starting: bool,
}

impl Resumption {
    pub fn new(mut memos: Vec<Memo>, is_incomplete: bool) -> Self {
        // A conversation goes on even if its subchannel cannot be had.
        let in_line = memos.iter().filter_map(|memo| match memo.clone() {
            Memo::Subchannel { conversation: Some(conversation), group, .. } => {
                Some(Memo::OnUnicast { conversation, group, is_held: false })
            }
            _ => None,
        });
        memos.extend(in_line.collect::<Vec<_>>());
        memos.sort_by_key(|memo| match memo {
            Memo::OnUnicast { is_held: true, .. } => 0,
            Memo::OnUnicast { conversation, .. }
            | Memo::Subchannel { conversation: Some(conversation), .. } => conversation.ticket,
            _ => u64::MAX,
        });
        Self { memos, is_incomplete, is_starting: true }
    }

    /// The bearer of each Map or Unmap that is still to be sent.
    pub fn notices(&self) -> impl Iterator<Item = &Name> {
        self.memos.iter().filter_map(|memo| match memo {
            Memo::Subchannel { bearer, .. } => Some(bearer),
            _ => None,
        })
    }

    /// Adds to a plan what the planner now has a place for. Gives the entries that end others.
    pub fn extend(&mut self, planner: &Planner, plan: &mut Plan) -> Vec<Entry> {
        let (mut inheritances, mut ended) = (BTreeMap::<Name, Inheritance>::new(), Vec::new());
        if std::mem::take(&mut self.is_starting) {
            inheritances.extend(planner.bearer_names().map(|name| (name.clone(), <_>::default())));
        }
        let leg = |turn: &Turn, group: &Name| planner.leg(&turn.call, &turn.area, group);
        self.memos.retain(|memo| {
            match memo {
                Memo::OnUnicast { conversation, .. } if !planner.has_call(&conversation.call) => {
                    return true;
                }
                Memo::Subchannel { bearer, .. } | Memo::LastLane { bearer, .. }
                    if planner.bearer(bearer).is_none() =>
                {
                    return true;
                }
                Memo::OnUnicast { conversation, group, is_held } => {
                    match leg(conversation, group) {
                        Some(at) => plan
                            .push(at, Command::ResumeLeg(at.slot, conversation.resumed(*is_held))),
                        None => ended.push(memo.dropped()),
                    }
                }
                Memo::Subchannel { bearer, group, conversation, .. } => {
                    let worker = planner.bearer(bearer).map(|place| place.worker);
                    let at = conversation.as_ref().and_then(|turn| leg(turn, group));
                    let slot = at.filter(|at| Some(at.worker) == worker).map(|at| at.slot);
                    let inheritance = inheritances.entry(bearer.clone()).or_default();
                    inheritance.subchannels.extend(memo.place().map(|place| (place, slot)));
                }
                Memo::LastLane { bearer, lane } => {
                    inheritances.entry(bearer.clone()).or_default().last_lane = Some(*lane)
                }
            }
            false
        });
        for (bearer, inheritance) in inheritances {
            let inheritance = Inheritance { is_incomplete: self.is_incomplete, ..inheritance };
            if let Some(place) = planner.bearer(&bearer) {
                plan.push(place, Command::Inherit(place.slot, Box::new(inheritance)));
            }
        }
        ended
    }

    /// Ends the memos of objects that are no longer expected.
    pub fn give_up(&mut self, is_expected: impl Fn(Kind, &Name) -> bool) -> Vec<Entry> {
        let is_orphan = |memo: &mut Memo| match memo {
            Memo::OnUnicast { conversation, .. } => !is_expected(Kind::Call, &conversation.call),
            Memo::Subchannel { bearer, .. } | Memo::LastLane { bearer, .. } => {
                !is_expected(Kind::Bearer, bearer)
            }
        };
        self.memos.extract_if(.., is_orphan).map(|memo| memo.dropped()).collect()
    }
}
