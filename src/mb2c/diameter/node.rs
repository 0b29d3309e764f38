//! This node's Diameter identity, and the building of requests and answers that carry it.

use super::codes::*;
use super::dictionary::*;
use super::{Avp, Avps, Message};
use crate::clock::{Nanos, SECOND};
use crate::config::Name;

const NO_STATE_MAINTAINED: u32 = 1;

pub struct Node {
    pub host: Name,
    pub realm: Name,
    /// The Restart-Counter, which increases only when the node has lost its state (TS 23.007).
    pub restart_counter: u32,
    pub(super) random: fastrand::Rng,
    started_s: u32,
    /// A random number that distinguishes the Session-Ids of runs that start within the same
    /// second.
    run: u32,
    request_count: u32,
}

impl Node {
    /// `now` is the time since the Unix epoch.
    pub fn new(host: Name, realm: Name, restart_counter: u32, now: Nanos, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let started_s = (now / SECOND) as u32;
        let run = random.u32(..);
        Self { host, realm, restart_counter, random, started_s, run, request_count: 0 }
    }

    fn origin_avps(&self) -> [Avp; 2] {
        [ORIGIN_HOST.text(&self.host), ORIGIN_REALM.text(&self.realm)]
    }

    /// Builds a request. The end-to-end identifier is generated as RFC 6733 section 3 suggests, and
    /// also serves as the hop-by-hop identifier.
    fn request(&mut self, application: u32, command: u32, avps: Vec<Avp>) -> Message {
        self.request_count = self.request_count.wrapping_add(1);
        let id = (self.started_s << 20 | self.run >> 12).wrapping_add(self.request_count);
        let proxiable = if application == BASE_APPLICATION { 0 } else { Message::PROXIABLE };
        let flags = Message::REQUEST | proxiable;
        let avps = Avps(avps);
        Message { flags, command, application, hop_by_hop: id, end_to_end: id, avps }
    }

    pub(super) fn base_request(&mut self, command: u32, avps: Vec<Avp>) -> Message {
        self.request(
            BASE_APPLICATION,
            command,
            self.origin_avps().into_iter().chain(avps).collect(),
        )
    }

    /// Builds an MB2-C request. The request is addressed to `realm`, and to `host` if that is
    /// given. Each request has its own Session-Id, because MB2-C keeps no session state.
    pub(in crate::mb2c) fn mb2c_request(
        &mut self,
        command: u32,
        (host, realm): (Option<&str>, &str),
        rest: impl IntoIterator<Item = Avp>,
    ) -> Message {
        let session =
            format!("{};{};{};{}", self.host, self.started_s, self.request_count, self.run);
        let mut avps = vec![SESSION_ID.text(&session)];
        avps.extend(application_avps().into_iter().chain(self.origin_avps()));
        avps.push(DESTINATION_REALM.text(realm));
        avps.extend(host.map(|host| DESTINATION_HOST.text(host)).into_iter().chain(rest));
        avps.push(RESTART_COUNTER.number(self.restart_counter));
        self.request(MB2C_APPLICATION, command, avps)
    }

    /// Builds the answer to a request (RFC 6733 6.2, and 7.2 for a protocol error).
    pub(in crate::mb2c) fn answer(
        &self,
        request: &Message,
        result: u32,
        rest: impl IntoIterator<Item = Avp>,
    ) -> Message {
        let is_protocol_error = (3000..4000).contains(&result);
        let has_mb2c_avps = request.application == MB2C_APPLICATION && !is_protocol_error;
        let mut avps = Vec::from_iter(request.avps.all(SESSION_ID).next().cloned());
        if has_mb2c_avps {
            avps.extend(application_avps());
        }
        avps.extend(self.origin_avps());
        avps.push(RESULT_CODE.number(result));
        avps.extend(request.avps.all(PROXY_INFO).cloned().chain(rest));
        if has_mb2c_avps {
            avps.push(RESTART_COUNTER.number(self.restart_counter));
        }
        let error_flag = if is_protocol_error { Message::ERROR } else { 0 };
        Message {
            flags: (request.flags & Message::PROXIABLE) | error_flag,
            avps: Avps(avps),
            ..*request
        }
    }

    /// Returns the error answer to `request`, or `None` if `request` is a valid MB2-C request that
    /// has the code `command` and is addressed to this node.
    pub(in crate::mb2c) fn error_answer(&self, request: &Message, command: u32) -> Option<Message> {
        let avps = &request.avps;
        let is_for_another_host =
            avps.text(DESTINATION_HOST).is_some_and(|host| !host.eq_ignore_ascii_case(&self.host));
        let required = [SESSION_ID, ORIGIN_HOST, ORIGIN_REALM];
        let missing = required.into_iter().find(|definition| avps.octets(definition).is_none());
        let (result, failed) = if request.flags & Message::ERROR != 0 {
            (INVALID_HEADER_BITS, None)
        } else if ![BASE_APPLICATION, MB2C_APPLICATION].contains(&request.application) {
            (APPLICATION_UNSUPPORTED, None)
        } else if (request.application, request.command) != (MB2C_APPLICATION, command) {
            (COMMAND_UNSUPPORTED, None)
        } else if is_for_another_host {
            (UNABLE_TO_DELIVER, None)
        } else if let Some(missing) = missing {
            (MISSING_AVP, Some(missing.placeholder()))
        } else {
            // If no AVP is unsupported, the request has passed every check, and `?` returns `None`.
            let unsupported = avps.0.iter().find(|avp| avp.is_unsupported())?;
            (AVP_UNSUPPORTED, Some(unsupported.clone()))
        };
        Some(self.answer(request, result, failed.map(|avp| FAILED_AVP.octets(avp.to_bytes()))))
    }
}

fn application_avps() -> [Avp; 2] {
    [AUTH_APPLICATION_ID.number(MB2C_APPLICATION), AUTH_SESSION_STATE.number(NO_STATE_MAINTAINED)]
}
