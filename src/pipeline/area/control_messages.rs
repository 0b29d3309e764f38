//! Doing what subchannel control asks, which is mostly to send Map, Unmap and Paging.

use super::{AreaStage, Broadcaster};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::EVERY_CONVERSATION;
use crate::subchannel::{Actions, Conversation, Decision, VacatedSubchannel};
use crate::wire::subchannel::{MessageType, Subchannel};
use std::net::SocketAddr;

/// No handset is in this group (RFC 2606), so its Unmap changes nothing.
const PROBE_GROUP: &str = "sip:probe@mb2u.invalid";

enum Port {
    Floor,
    GeneralPurpose,
}

impl Actions for Broadcaster<'_> {
    fn send_maps(
        &mut self,
        bearer: Slot,
        conversations: &mut Slots<Conversation>,
        mut due: &[Slot],
    ) {
        while !due.is_empty() {
            due = &due[self.send_bundle(bearer, conversations, due)..];
        }
    }

    fn send_unmap(&mut self, conversation: &mut Conversation) {
        self.send_message(conversation, MessageType::Unmap, Port::Floor);
    }

    fn unmap_vacated(&mut self, bearer: Slot, vacated: &VacatedSubchannel) -> Option<usize> {
        self.unmap_group(bearer, &vacated.group, vacated.subchannel)
    }

    fn backlog(&self, bearer: Slot) -> Nanos {
        self.stage.tunnels[bearer].backlog(self.now)
    }

    /// Handsets that have no Map listen only to the general purpose subchannel.
    fn send_paging(&mut self, conversation: &mut Conversation) {
        self.send_message(conversation, MessageType::Paging, Port::Floor);
        self.send_message(conversation, MessageType::Paging, Port::GeneralPurpose);
    }

    fn repeat_floor(&mut self, conversation: &mut Conversation, message: &[u8]) {
        // A repeat is no datagram that arrived, and the tunnel has counted any refusal.
        let _ = self.send_floor(conversation, message);
    }

    fn free_cids(&mut self, conversation: &mut Conversation) {
        if let Some(mapping) = conversation.mapping()
            && let Some(channel) = &mut self.stage.tunnels[mapping.bearer].channel
        {
            conversation.talkers.close_all(channel);
        }
    }

    fn report(&mut self, conversation: &Conversation, decision: Decision) {
        self.report_decision(conversation, decision);
    }
}

impl Broadcaster<'_> {
    /// Gives an idle bearer something to send, to learn whether its BM-SC is back.
    pub fn probe(&mut self, bearer: Slot) {
        let config = &self.stage.tunnels[bearer].setup.config;
        let to = config.general_purpose.0;
        let subchannel = Subchannel {
            audio_m_line: config.audio_m_line,
            floor_m_line: 0,
            floor_port: to.port(),
            floor_ssrc: config.map_has_floor_ssrc().then_some(config.general_purpose_ssrc),
            media_port: to.port(),
            address: to.ip(),
        };
        self.unmap_group(bearer, PROBE_GROUP, subchannel);
    }

    /// Fills one datagram with Maps, and tells how many of `due` that has dealt with.
    fn send_bundle(
        &mut self,
        bearer: Slot,
        conversations: &mut Slots<Conversation>,
        due: &[Slot],
    ) -> usize {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let (tunnel, mut count) = (&mut tunnels[bearer], 0);
        let written = tunnel.write_control(rtcp, |out| {
            for conversation in due.iter().map(|&slot| &conversations[slot]) {
                let (end, Some(mapping)) = (out.len(), conversation.mapping()) else { return };
                tunnel
                    .message(MessageType::Map, conversation.group(), mapping.subchannel)
                    .write(out);
                let protected_len = out.len() + tunnel.setup.control_overhead;
                if count > 0 && tunnel.check_size(protected_len).is_err() {
                    return out.truncate(end);
                }
                count += 1;
            }
        });
        let bundled @ &[first, ..] = &due[..count] else { return 1 };
        let (to, fits) = (tunnel.setup.config.general_purpose.0, tunnel.check_size(rtcp.len()));
        if let Some(channel) = &mut tunnel.channel {
            // A Map is for those who have just tuned in, and have no context.
            channel.refresh_uncompressed();
            for &slot in bundled {
                // It is the conversation's heartbeat too, so this needs no timer of its own.
                conversations[slot].talkers.close_those_gone(self.now, channel);
            }
        }
        if written.is_err() {
            for &slot in bundled {
                self.key_exhausted(&mut conversations[slot], bearer, "control_key");
            }
        } else if let Err(sizes) = fits {
            self.oversize(&mut conversations[first], bearer, sizes);
        } else {
            self.send_rtcp(bearer, if count == 1 { first } else { EVERY_CONVERSATION }, to);
        }
        count
    }

    fn send_message(&mut self, conversation: &mut Conversation, kind: MessageType, port: Port) {
        let Some(&mapping) = conversation.mapping() else { return };
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let tunnel = &tunnels[mapping.bearer];
        let to = match port {
            Port::Floor => mapping.floor(),
            Port::GeneralPurpose => tunnel.setup.config.general_purpose.0,
        };
        let message = tunnel.message(kind, conversation.group(), mapping.subchannel);
        if tunnel.write_control(rtcp, |out| message.write(out)).is_err() {
            self.key_exhausted(conversation, mapping.bearer, "control_key");
        } else if let Err(sizes) = tunnel.check_size(rtcp.len()) {
            self.oversize(conversation, mapping.bearer, sizes);
        } else {
            self.send_rtcp(mapping.bearer, conversation.slot(), to);
        }
    }

    /// Returns the octets sent, or `None` if the control key has no index left.
    fn unmap_group(&mut self, bearer: Slot, group: &str, subchannel: Subchannel) -> Option<usize> {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let tunnel = &tunnels[bearer];
        let to = SocketAddr::new(subchannel.address, subchannel.floor_port);
        let unmap = tunnel.message(MessageType::Unmap, group, subchannel);
        // The bearer may have changed since the subchannel was given out.
        if to.is_ipv4() != tunnel.setup.config.source.is_ipv4() {
            return Some(0);
        }
        tunnel.write_control(rtcp, |out| unmap.write(out)).ok()?;
        let fits = tunnel.check_size(rtcp.len()).is_ok();
        Some(if fits { self.send_rtcp(bearer, EVERY_CONVERSATION, to) } else { 0 })
    }
}
