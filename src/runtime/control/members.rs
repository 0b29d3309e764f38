//! Trying the edit of a member.

use super::draft::Draft;
use super::edits::{Effect, Outcome};
use super::kept_reports::{keep_reports_if_repeated, report_write};
use super::set_aside::{ObjectId, WantedObject};
use super::{Controller, Refusal};
use crate::config::{CallConfig, Change, Kind, MemberConfig, Name, Object, from_value};
use crate::store::Write;
use serde_json::Value;
use std::sync::Arc;

impl Controller {
    /// Puts or removes a member, both in the call that is in force and in one that is set aside.
    pub(super) fn try_member(
        &mut self,
        call: &Name,
        member: &Name,
        value: Option<Value>,
        draft: &mut Draft,
    ) -> Result<Outcome, Refusal> {
        let waiting = match self.aside.object(Kind::Call, call) {
            Some(Object::Call(waiting)) => Some(waiting),
            _ => None,
        };
        let (id, in_force) = (ObjectId::member(call, member), self.catalog.call(call));
        let has_member = |call: &Arc<CallConfig>| call.members.contains_key(member);
        let (existed, is_aside) =
            (in_force.is_some_and(has_member), self.aside.0.contains_key(&id));
        if in_force.or(waiting).is_none() && !(is_aside && value.is_none()) {
            return Err(Refusal::NotFound("call"));
        } else if value.is_none() && !(existed || is_aside || waiting.is_some_and(has_member)) {
            return Err(Refusal::NotFound("member"));
        }
        let mut config: Option<MemberConfig> = value.as_ref().map(from_value).transpose()?;
        if let Some((config, old)) = config.as_mut().zip(in_force.or(waiting)) {
            keep_reports_if_repeated(old.members.get(member), config);
        }
        let edited = |call: &Arc<CallConfig>| {
            let mut call = (**call).clone();
            match &config {
                Some(config) => call.members.insert(member.clone(), config.clone()),
                None => call.members.remove(member),
            };
            Object::Call(Arc::new(call))
        };
        let (in_force, waiting) = (in_force.map(edited), waiting.map(edited));
        let checked = match (&in_force, waiting.as_ref().filter(|_| value.is_some())) {
            (Some(object), _) => {
                self.catalog.check_put(call, object).map(|()| Effect::of_put(existed))
            }
            (None, Some(object)) => self.catalog.check_alone(object).map(|()| Effect::SetAside),
            (None, None) => Ok(Effect::Done),
        };
        let effect = checked.map_err(|problem| problem.seen_from(&["members", member]))?;
        if let Some(object) = in_force {
            draft.commit(&mut self.catalog, Change::Put(call.clone(), object));
        }
        self.aside.0.remove(&id);
        if let Some((entry, object)) =
            self.aside.0.get_mut(&ObjectId::object(Kind::Call, call)).zip(waiting)
        {
            entry.0 = WantedObject::Object(object);
        }
        draft.writes.push(Write::Member(call.clone(), member.clone(), value));
        draft.writes.extend(self.latest_call(call).and_then(|it| report_write(call, it, member)));
        Ok(config.map_or(Outcome::DONE, |config| Outcome::of_member(effect, config)))
    }
}
