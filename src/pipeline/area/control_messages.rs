//! Carries out the actions of the subchannel control state machine (TS 24.380 clause 10.2), which
//! are mostly to send Map, Unmap and Application Paging messages.

use super::{AreaStage, Broadcaster};
use crate::clock::Nanos;
use crate::collections::{Slot, Slots};
use crate::pipeline::EVERY_CONVERSATION;
use crate::subchannel::{Actions, Conversation, Decision, VacatedSubchannel};
use crate::wire::subchannel::{MessageType, Subchannel};
use std::net::SocketAddr;

/// The group ID for probes. No handset is in this group, since `.invalid` is reserved (RFC 2606),
/// so an Unmap for it has no effect.
const PROBE_GROUP: &str = "sip:probe@mb2u.invalid";

/// The subchannel on which a control message is sent.
enum TargetSubchannel {
    Floor,
    GeneralPurpose,
}

impl Actions for Broadcaster<'_> {
    /// Sends Map Group To Bearer (TS 24.380 clause 8.4.4) on the general purpose subchannel, for
    /// each conversation in `due`. This happens when a conversation becomes active, and repeatedly
    /// while it is active (TS 24.380 clause 4.1.3.2).
    fn send_maps(
        &mut self,
        bearer: Slot,
        conversations: &mut Slots<Conversation>,
        mut due: &[Slot],
    ) {
        while !due.is_empty() {
            let consumed = self.send_map_bundle(bearer, conversations, due);
            due = &due[consumed..];
        }
    }

    /// Sends Unmap Group To Bearer (TS 24.380 clause 8.4.5) on the conversation's floor control
    /// subchannel, when the conversation ends or leaves the bearer (TS 24.380 clause 10.2).
    fn send_unmap(&mut self, conversation: &mut Conversation) {
        self.send_message(conversation, MessageType::Unmap, TargetSubchannel::Floor);
    }

    fn unmap_vacated(&mut self, bearer: Slot, vacated: &VacatedSubchannel) -> Option<usize> {
        self.unmap_group(bearer, &vacated.group, vacated.subchannel)
    }

    fn backlog(&self, bearer: Slot) -> Nanos {
        self.stage.tunnels[bearer].queueing_delay(self.now)
    }

    /// Sends Application Paging on the conversation's floor control subchannel
    /// (TS 24.380 clause 10.2.3.12). mb2u also sends the message on the general purpose subchannel,
    /// because handsets that have not received a Map listen only there.
    fn send_paging(&mut self, conversation: &mut Conversation) {
        self.send_message(conversation, MessageType::Paging, TargetSubchannel::Floor);
        self.send_message(conversation, MessageType::Paging, TargetSubchannel::GeneralPurpose);
    }

    fn repeat_floor(&mut self, conversation: &mut Conversation, message: &[u8]) {
        // The result can be ignored: a repeat is not a received datagram that must be counted, and
        // the tunnel has already counted any rejection.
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
    /// Sends a harmless Unmap on an idle bearer, to find out whether its BM-SC is reachable again.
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

    /// Sends as many of the Maps in `due` as fit in one datagram (TS 24.380 clause 8.1.1). Returns
    /// how many entries of `due` were consumed, which is at least one.
    fn send_map_bundle(
        &mut self,
        bearer: Slot,
        conversations: &mut Slots<Conversation>,
        due: &[Slot],
    ) -> usize {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let tunnel = &mut tunnels[bearer];
        let mut count = 0;
        let written = tunnel.write_control(rtcp, |out| {
            for conversation in due.iter().map(|&slot| &conversations[slot]) {
                let Some(mapping) = conversation.mapping() else { return };
                let len_before = out.len();
                tunnel
                    .message(MessageType::Map, conversation.group(), mapping.subchannel)
                    .write(out);
                let protected_len = out.len() + tunnel.setup.control_overhead;
                if count > 0 && tunnel.check_size(protected_len).is_err() {
                    out.truncate(len_before);
                    return;
                }
                count += 1;
            }
        });
        let bundled = &due[..count];
        let Some(&first) = bundled.first() else {
            // No Map was written. Skip one conversation, so that the caller makes progress.
            return 1;
        };
        let to = tunnel.setup.config.general_purpose.0;
        let size_check = tunnel.check_size(rtcp.len());
        if let Some(channel) = &mut tunnel.channel {
            // A Map is meant for handsets that have just tuned in and have no ROHC context, so the
            // Map is sent as a ROHC IR packet.
            channel.refresh_uncompressed();
            for &slot in bundled {
                // Release the CIDs of talkers who have fallen silent. Maps are periodic, so doing
                // this here saves a separate timer.
                conversations[slot].talkers.close_silent(self.now, channel);
            }
        }
        if written.is_err() {
            for &slot in bundled {
                self.report_key_exhausted(&mut conversations[slot], bearer, "control_key");
            }
        } else if let Err(size_and_mtu) = size_check {
            self.report_oversize(&mut conversations[first], bearer, size_and_mtu);
        } else {
            let keep_in_order_with = if count == 1 { first } else { EVERY_CONVERSATION };
            self.send_rtcp(bearer, keep_in_order_with, to);
        }
        count
    }

    fn send_message(
        &mut self,
        conversation: &mut Conversation,
        kind: MessageType,
        target: TargetSubchannel,
    ) {
        let Some(&mapping) = conversation.mapping() else { return };
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let tunnel = &tunnels[mapping.bearer];
        let to = match target {
            TargetSubchannel::Floor => mapping.floor(),
            TargetSubchannel::GeneralPurpose => tunnel.setup.config.general_purpose.0,
        };
        let message = tunnel.message(kind, conversation.group(), mapping.subchannel);
        let written = tunnel.write_control(rtcp, |out| message.write(out));
        if written.is_err() {
            self.report_key_exhausted(conversation, mapping.bearer, "control_key");
        } else if let Err(size_and_mtu) = tunnel.check_size(rtcp.len()) {
            self.report_oversize(conversation, mapping.bearer, size_and_mtu);
        } else {
            self.send_rtcp(mapping.bearer, conversation.slot(), to);
        }
    }

    /// Sends an Unmap (TS 24.380 clause 8.4.5) for a subchannel that has no conversation. Returns
    /// the number of bytes sent, which is 0 if the Unmap cannot be sent on this bearer. Returns
    /// `None` if the control key has no SRTCP index left.
    fn unmap_group(&mut self, bearer: Slot, group: &str, subchannel: Subchannel) -> Option<usize> {
        let AreaStage { tunnels, rtcp, .. } = self.stage;
        let tunnel = &tunnels[bearer];
        let to = SocketAddr::new(subchannel.address, subchannel.floor_port);
        let unmap = tunnel.message(MessageType::Unmap, group, subchannel);
        // The bearer's IP version may have changed since the subchannel was allocated.
        if to.is_ipv4() != tunnel.setup.config.source.is_ipv4() {
            return Some(0);
        }
        tunnel.write_control(rtcp, |out| unmap.write(out)).ok()?;
        if tunnel.check_size(rtcp.len()).is_err() {
            return Some(0);
        }
        let octets_sent = self.send_rtcp(bearer, EVERY_CONVERSATION, to);
        Some(octets_sent)
    }
}
