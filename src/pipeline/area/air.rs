//! The area stage's sending side: it puts media and floor control on the bearers.

use super::leg::Leg;
use super::memo::Memos;
use super::talkers::STOPPED;
use super::tunnel::{Bearer, air_time};
use crate::clock::{Nanos, SECOND};
use crate::collections::{Slot, Slots};
use crate::pipeline::event::Events;
use crate::pipeline::output::write_rtcp;
use crate::pipeline::{DropReason, Event, EventKind, Output};
use crate::rohc::StaticFields;
use crate::subchannel::Grant;
use crate::wire::floor;
use crate::wire::rtp::Rtp;
use std::net::SocketAddr;

/// How far ahead of its admitted rate a conversation's media may run. Its floor control may run
/// further, so that a flood of media cannot crowd it out.
const MEDIA_BURST: Nanos = SECOND;
const FLOOR_BURST: Nanos = 3 * SECOND;

#[derive(Default)]
pub(crate) struct Areas {
    pub bearers: Slots<Bearer>,
    pub legs: Slots<Leg>,
    pub events: Events,
    pub memos: Memos,
    pub rtcp: Vec<u8>,
    /// Whether handsets may have ROHC contexts from an earlier run.
    pub has_run_before: bool,
}

impl Areas {
    /// Starts loading the ROHC context of a leg's first talker.
    #[inline]
    pub fn prefetch_flow(&self, leg: Slot) -> Option<()> {
        let leg = self.legs.get(leg)?;
        let channel = self.bearers.get(leg.grant.as_ref()?.bearer)?.channel.as_ref()?;
        leg.talkers.cids().next().map(|cid| channel.prefetch(cid))
    }
}

/// [`Areas`] at one moment, with somewhere to write.
pub(crate) struct Sending<'a> {
    pub now: Nanos,
    pub areas: &'a mut Areas,
    pub out: &'a mut Output,
}

impl Sending<'_> {
    #[inline]
    pub fn send_media(&mut self, slot: Slot, rtp: Rtp) -> Result<(), DropReason> {
        // An IR lists the CSRCs, with an index for each.
        let list_len = if rtp.csrc_count() == 0 { 0 } else { 1 + rtp.csrc_count() };
        let own_share = self.admit(slot, rtp.bytes().len() + list_len, MEDIA_BURST)?;
        let cid = self.areas.legs[slot]
            .talkers
            .cid_of(rtp.ssrc())
            .or_else(|| self.add_talker(slot, rtp.ssrc()));
        let leg = &mut self.areas.legs[slot];
        let grant = leg.grant.as_ref().ok_or(DropReason::NoSubchannel)?;
        let sent = self.areas.bearers[grant.bearer].send_media(
            self.now,
            slot,
            grant.media(),
            cid,
            rtp,
            self.out,
        );
        if own_share {
            self.charge(slot, sent);
        }
        Ok(())
    }

    pub fn send_floor(&mut self, slot: Slot, message: &[u8]) -> Result<(), DropReason> {
        let Areas { legs, rtcp, .. } = self.areas;
        let grant = legs[slot].grant.ok_or(DropReason::NoSubchannel)?;
        rtcp.clear();
        let write = |out: &mut Vec<u8>| floor::write_forwarded(message, grant.floor_ssrc, out);
        if write_rtcp(legs[slot].setup.floor_key.as_deref(), None, rtcp, write).is_err() {
            return Err(self.key_exhausted(slot, &grant, "floor_key_out"));
        }
        let own_share = self.admit(slot, self.areas.rtcp.len(), FLOOR_BURST)?;
        let sent = self.send_rtcp(slot, &grant, grant.floor());
        if own_share {
            self.charge(slot, sent);
        }
        Ok(())
    }

    pub fn send_rtcp(&mut self, slot: Slot, grant: &Grant, to: SocketAddr) -> usize {
        self.areas.bearers[grant.bearer].send_rtcp(self.now, slot, to, &self.areas.rtcp, self.out)
    }

    /// Checks a packet's size and the rate before any context changes. Tells whether it is to be
    /// charged to the conversation's own share of a budget.
    #[inline]
    fn admit(&mut self, slot: Slot, len: usize, burst: Nanos) -> Result<bool, DropReason> {
        let leg = &self.areas.legs[slot];
        let bearer =
            &mut self.areas.bearers[leg.grant.as_ref().ok_or(DropReason::NoSubchannel)?.bearer];
        if let Err(sizes) = bearer.check_size(len) {
            return Err(self.oversize(slot, sizes));
        }
        if !bearer.has_budget() {
            return Ok(false);
        }
        let own_share = leg.busy_until <= self.now + burst;
        if own_share || bearer.can_lend(self.now) {
            Ok(own_share)
        } else {
            Err(bearer.refuse(DropReason::OverRate))
        }
    }

    /// A tenth of slack covers a codec that is a little over its stated rate.
    fn charge(&mut self, slot: Slot, octets: usize) {
        let leg = &mut self.areas.legs[slot];
        if let Some(grant) = &leg.grant {
            leg.busy_until =
                leg.busy_until.max(self.now) + air_time(octets, grant.bits_per_second * 11 / 10);
        }
    }

    /// With no CID free, a talker gets that of one who has stopped. A conversation that was admitted
    /// with a CID may also take one from those who were not.
    #[cold]
    fn add_talker(&mut self, slot: Slot, ssrc: u32) -> Option<u16> {
        let Areas { legs, bearers, .. } = self.areas;
        let grant = legs[slot].grant?;
        let bearer = &mut bearers[grant.bearer];
        let flow = StaticFields::new(bearer.inner_source(grant.media()), grant.media(), ssrc);
        let channel = bearer.channel.as_mut()?;
        let has_stopped = |last_sent| last_sent + STOPPED <= self.now;
        let quietest = |leg: Slot| legs[leg].talkers.quietest(channel);
        if !channel.has_free_cid() && !quietest(slot).is_some_and(has_stopped) {
            let mut lender = None;
            if self.now >= bearer.next_cid_search {
                let all = bearer.legs.iter().filter_map(|&leg| Some((quietest(leg)?, leg)));
                let (last_sent, leg) = all.min().unwrap_or((self.now, slot));
                bearer.next_cid_search = last_sent + STOPPED;
                lender = has_stopped(last_sent).then_some(leg);
            }
            if lender.is_none() && grant.with_cid && quietest(slot).is_none() {
                lender = bearer.legs.iter().copied().find(|&other| legs[other].has_spare_cid());
            }
            legs[lender?].talkers.close_quietest(Nanos::MAX, channel);
        }
        legs[slot].talkers.add(self.now, ssrc, flow, channel)
    }

    #[cold]
    pub fn oversize(&mut self, slot: Slot, sizes: (u32, u16)) -> DropReason {
        let leg = &mut self.areas.legs[slot];
        let Some(bearer) = leg.grant.map(|grant| &mut self.areas.bearers[grant.bearer]) else {
            return DropReason::Oversize;
        };
        if !std::mem::replace(&mut leg.oversize_reported, true) {
            let event = leg.event(EventKind::Oversize, Some(&bearer.setup.name));
            self.areas.events.push(Event { size_and_mtu: Some(sizes), ..event });
        }
        bearer.refuse(DropReason::Oversize)
    }

    #[cold]
    pub fn key_exhausted(&mut self, slot: Slot, grant: &Grant, field: &'static str) -> DropReason {
        if !std::mem::replace(&mut self.areas.legs[slot].exhaustion_reported, true) {
            self.report(slot, EventKind::KeyExhausted, Some(field));
        }
        self.areas.bearers[grant.bearer].refuse(DropReason::KeyExhausted)
    }

    pub fn report(&mut self, slot: Slot, kind: EventKind, reason: Option<&'static str>) {
        let leg = &self.areas.legs[slot];
        let bearer = leg.grant.map(|grant| &self.areas.bearers[grant.bearer].setup.name);
        self.areas.events.push(Event { reason, ..leg.event(kind, bearer) });
    }
}
