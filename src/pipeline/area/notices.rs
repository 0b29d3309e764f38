//! Passing on what the control module decides: to the handsets as Map, Unmap and Paging, to the
//! server as events, and to a later run as memos.

use super::air::{Areas, Sending};
use super::memo::{Memo, Turn};
use crate::collections::Slot;
use crate::pipeline::EventKind;
use crate::pipeline::event::{ending_name, lack_name};
use crate::pipeline::output::EVERY_LEG;
use crate::subchannel::{Air, Ending, Grant, Lack, State, Urgency, Vacated};
use crate::wire::subchannel::{Notice, Subchannel};
use std::net::SocketAddr;

/// No handset is in this group (RFC 2606), so its Unmap changes nothing.
const PROBE_GROUP: &str = "sip:probe@mb2u.invalid";

impl Sending<'_> {
    /// Gives an idle bearer something to send, to learn whether its BM-SC is back.
    pub fn probe(&mut self, bearer: Slot) {
        let config = &self.areas.bearers[bearer].setup.config;
        let to = config.general_purpose.0;
        let subchannel = Subchannel {
            audio_m_line: config.audio_m_line,
            floor_m_line: 0,
            floor_port: to.port(),
            floor_ssrc: config.floor_ssrc_field.then_some(config.general_purpose_ssrc),
            media_port: to.port(),
            address: to.ip(),
        };
        self.unmap_group(bearer, PROBE_GROUP, subchannel);
    }

    fn unmap_group(&mut self, bearer: Slot, group: &str, subchannel: Subchannel) {
        let (bearer, rtcp) = (&mut self.areas.bearers[bearer], &mut self.areas.rtcp);
        let to = SocketAddr::new(subchannel.address, subchannel.floor_port);
        // The bearer may have changed since the subchannel was given out.
        if to.is_ipv4() == bearer.setup.config.source.is_ipv4()
            && bearer
                .write_control(rtcp, |out| {
                    bearer.notice(Notice::Unmap, group, subchannel).write(out)
                })
                .is_ok()
            && bearer.check_size(rtcp.len()).is_ok()
        {
            bearer.send_rtcp(self.now, EVERY_LEG, to, rtcp, self.out);
        }
    }

    /// To the conversation's floor port, or else to the general purpose subchannel.
    fn send_notice(&mut self, slot: Slot, notice: Notice, on_floor_port: bool) {
        let Areas { legs, bearers, rtcp, .. } = self.areas;
        let (group, Some(grant)) = (&legs[slot].setup.group, legs[slot].grant) else { return };
        let bearer = &bearers[grant.bearer];
        let to = if on_floor_port { grant.floor() } else { bearer.setup.config.general_purpose.0 };
        let message = bearer.notice(notice, group, grant.subchannel);
        if bearer.write_control(rtcp, |out| message.write(out)).is_err() {
            self.key_exhausted(slot, &grant, "control_key");
        } else if let Err(sizes) = bearer.check_size(rtcp.len()) {
            self.oversize(slot, sizes);
        } else {
            self.send_rtcp(slot, &grant, to);
        }
    }
}

impl Air for Sending<'_> {
    fn opened(&mut self, slot: Slot, grant: &Grant) {
        let Areas { legs, bearers, memos, .. } = self.areas;
        let (leg, bearer) = (&mut legs[slot], &mut bearers[grant.bearer]);
        (leg.grant, leg.oversize_reported, leg.exhaustion_reported) = (Some(*grant), false, false);
        leg.setup.state.set_cut_off(!bearer.reachable);
        bearer.legs.push(slot);
        memos.add(|| Memo::LastLane { bearer: bearer.setup.name.clone(), lane: grant.lane }.kept());
        self.report(slot, EventKind::Mapped, None);
    }

    fn repriced(&mut self, slot: Slot, grant: &Grant) {
        self.areas.legs[slot].grant = Some(*grant);
    }

    fn closed(&mut self, slot: Slot, ending: Ending) {
        self.report(slot, EventKind::Unmapped, Some(ending_name(ending)));
        let leg = &mut self.areas.legs[slot];
        let Some(grant) = leg.grant.take() else { return };
        let bearer = &mut self.areas.bearers[grant.bearer];
        bearer.legs.retain(|&other| other != slot);
        if let Some(channel) = &mut bearer.channel {
            leg.talkers.close_all(channel);
        }
        let place = grant.vacated_by(&leg.setup.group);
        self.vacated(grant.bearer, &place);
    }

    fn refused(&mut self, slot: Slot, lack: Lack) {
        self.report(slot, EventKind::Refused, Some(lack_name(lack)));
    }

    fn entered<'a>(
        &mut self,
        slot: Slot,
        state: State,
        ticket: u64,
        urgency: Urgency,
        takens: impl Iterator<Item = &'a [u8]>,
    ) {
        let Areas { legs, bearers, memos, .. } = self.areas;
        let (setup, grant) = (&legs[slot].setup, legs[slot].grant);
        let takens: Vec<_> = takens.filter(|_| memos.0.is_some()).map(hex::encode).collect();
        let turn = || {
            let (call, area, takens) = (setup.call.clone(), setup.area.clone(), takens.clone());
            Turn { call, area, ticket, urgency, takens }
        };
        let on_unicast = || Memo::OnUnicast {
            conversation: turn(),
            group: setup.group.clone(),
            is_held: state == State::Held,
        };
        if let Some(grant) = grant {
            let (bearer, is_active) = (&bearers[grant.bearer].setup.name, state == State::Active);
            let place = || grant.vacated_by(&setup.group);
            memos.add(|| Memo::subchannel(bearer, &place(), is_active.then(turn)).kept());
        }
        match (setup.state.get(), state) {
            (_, State::Waiting | State::Held) => memos.add(|| on_unicast().kept()),
            (State::Waiting | State::Held, _) => memos.add(|| on_unicast().dropped()),
            _ => {}
        }
        setup.state.set(state);
    }

    fn send_maps(&mut self, bearer: Slot, mut slots: &[Slot]) {
        while !slots.is_empty() {
            slots = &slots[self.send_bundle(bearer, slots)..];
        }
    }

    fn send_unmap(&mut self, slot: Slot) {
        self.send_notice(slot, Notice::Unmap, true);
    }

    /// Handsets that have no Map listen only to the general purpose subchannel.
    fn send_paging(&mut self, slot: Slot) {
        [true, false]
            .into_iter()
            .for_each(|on_floor| self.send_notice(slot, Notice::Paging, on_floor));
    }

    fn repeat_floor(&mut self, slot: Slot, message: &[u8]) {
        // A repeat is no datagram that arrived, and the bearer has counted any refusal.
        let _ = self.send_floor(slot, message);
    }

    fn unmap_vacated(&mut self, bearer: Slot, place: &Vacated) {
        self.unmap_group(bearer, &place.group, place.subchannel);
    }

    fn vacated(&mut self, bearer: Slot, place: &Vacated) {
        let name = &self.areas.bearers[bearer].setup.name;
        self.areas.memos.add(|| Memo::subchannel(name, place, None).kept());
    }

    fn settled(&mut self, bearer: Slot, place: &Vacated) {
        let name = &self.areas.bearers[bearer].setup.name;
        self.areas.memos.add(|| Memo::subchannel(name, place, None).dropped());
    }
}
