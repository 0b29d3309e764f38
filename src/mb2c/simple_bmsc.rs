//! A minimal BM-SC that grants every well-formed request. There is no radio network behind it.

use super::diameter::codes::{GCS_ACTION, GCS_NOTIFICATION, SUCCESS};
use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps, Connection, Message, Node};
use super::fields::{self, START, STOP, UPDATE};
use super::results::{ALLOCATION, BEARER, DEALLOCATION};
use crate::activation::{BearerId, ServiceArea, Tunnels, next_unused_tmgi};
use crate::clock::{Nanos, SECOND};
use crate::config::Hex;
use std::collections::BTreeMap;
use std::net::SocketAddr;

const MAX_TMGIS: usize = 10_000;
/// The flow identifier of every bearer. Each TMGI has at most one bearer, so one value is enough.
const FLOW: [u8; 2] = [0, 1];

/// The Origin-Host and Origin-Realm of a client that holds TMGIs.
#[derive(Clone, PartialEq)]
struct Owner {
    host: String,
    realm: String,
}

/// The state of one allocated TMGI.
struct Allocated {
    owner: Owner,
    owners_restart_counter: Option<u32>,
    expires: Nanos,
    tunnel: Option<SocketAddr>,
}

pub struct SimpleBmsc {
    pub node: Node,
    lifetime_s: u32,
    tmgis: BTreeMap<Hex, Allocated>,
    last_service_id: u32,
}

impl SimpleBmsc {
    /// `now` is the time since the Unix epoch, and `lifetime_s` is the lifetime of each TMGI.
    pub fn new(now: Nanos, lifetime_s: u32, seed: u64) -> Self {
        let host = "bmsc.example.org".into();
        let realm = "example.org".into();
        let node = Node::new(host, realm, (now / SECOND) as u32, now, seed);
        Self { node, lifetime_s, tmgis: BTreeMap::new(), last_service_id: 0 }
    }

    /// Answers the received requests, and runs the connection's timers. On an error, the caller
    /// must close the connection.
    pub fn serve(
        &mut self,
        now: Nanos,
        connection: &mut Connection,
        tunnels: &mut impl Tunnels,
    ) -> Result<(), String> {
        while let Some(message) = connection.poll_message(now, &mut self.node)? {
            if message.is_request() {
                let answer = match self.node.error_answer(&message, GCS_ACTION) {
                    Some(error_answer) => error_answer,
                    None => self.execute_request(now, &message, tunnels),
                };
                connection.send(&answer);
            }
        }
        connection.handle_timeout(now, &mut self.node)
    }

    /// Removes expired TMGIs, and notifies each TMGI's owner if that owner is connected.
    pub fn expire<'a>(
        &mut self,
        now: Nanos,
        connections: impl Iterator<Item = &'a mut Connection>,
        tunnels: &mut impl Tunnels,
    ) {
        let expired =
            self.remove_tmgis(|_, allocated| now >= allocated.expires, "has expired", tunnels);
        for connection in connections.filter(|connection| connection.is_open()) {
            for (tmgi, Allocated { owner: Owner { host, realm }, .. }) in &expired {
                if connection.peer.as_ref() == Some(host) {
                    let expiry = [TMGI_EXPIRY.group([TMGI.octets(&tmgi.0)])];
                    let destination = (Some(&**host), &**realm);
                    let request = self.node.mb2c_request(GCS_NOTIFICATION, destination, expiry);
                    connection.send(&request);
                }
            }
        }
    }

    /// Terminates every bearer without notifying its owner, to simulate a network failure.
    #[cfg(test)]
    pub fn terminate_all(&mut self, tunnels: &mut impl Tunnels) {
        for allocated in self.tmgis.values_mut() {
            if let Some(tunnel) = allocated.tunnel.take() {
                tunnels.close(tunnel);
            }
        }
    }

    /// Removes and returns the selected TMGIs, and closes their tunnels. `why` completes the log
    /// line "TMGI ...".
    fn remove_tmgis(
        &mut self,
        should_remove: impl Fn(&Hex, &Allocated) -> bool,
        why: &str,
        tunnels: &mut impl Tunnels,
    ) -> Vec<(Hex, Allocated)> {
        let ended: Vec<_> =
            self.tmgis.extract_if(.., |tmgi, allocated| should_remove(tmgi, allocated)).collect();
        for (tmgi, allocated) in &ended {
            if let Some(tunnel) = allocated.tunnel {
                tunnels.close(tunnel);
            }
            tunnels.log(format!("TMGI {tmgi} {why}"));
        }
        ended
    }

    fn execute_request(
        &mut self,
        now: Nanos,
        request: &Message,
        tunnels: &mut impl Tunnels,
    ) -> Message {
        let avps = &request.avps;
        let host = avps.text(ORIGIN_HOST).unwrap_or_default();
        let realm = avps.text(ORIGIN_REALM).unwrap_or_default();
        let owner = Owner { host, realm };
        let counter = avps.number(RESTART_COUNTER);
        let predates_restart = |_: &Hex, allocated: &Allocated| {
            allocated.owner == owner
                && allocated.owners_restart_counter.is_some_and(|old| Some(old) < counter)
        };
        self.remove_tmgis(
            predates_restart,
            "is revoked, because its owner has lost its state",
            tunnels,
        );
        let mut responses = vec![fields::supported_features()];
        if let Some(allocation) = avps.group(TMGI_ALLOCATION_REQUEST) {
            responses.push(self.allocate(now, &owner, counter, allocation, tunnels));
        }
        for tmgi in avps.all_groups(TMGI_DEALLOCATION_REQUEST).flat_map(fields::tmgis) {
            let is_requested =
                |held: &Hex, allocated: &Allocated| *held == tmgi && allocated.owner == owner;
            let released = self.remove_tmgis(is_requested, "is released", tunnels);
            let is_unknown = released.is_empty();
            let result = TMGI_DEALLOCATION_RESULT.number(DEALLOCATION.bit("unknown_tmgi"));
            let members = [TMGI.octets(&tmgi.0)].into_iter().chain(is_unknown.then_some(result));
            responses.push(TMGI_DEALLOCATION_RESPONSE.group(members));
        }
        for bearer in avps.all_groups(MBMS_BEARER_REQUEST) {
            let members =
                self.change_bearer(now, &owner, bearer, tunnels).unwrap_or_else(|reason| {
                    tunnels.log(format!("a bearer request is refused: {reason}"));
                    vec![MBMS_BEARER_RESULT.number(BEARER.bit(reason))]
                });
            responses.push(MBMS_BEARER_RESPONSE.group(members));
        }
        self.node.answer(request, SUCCESS, responses)
    }

    /// Renews the TMGIs that `request` lists, and allocates as many new ones as it asks for.
    /// Returns the TMGI-Allocation-Response.
    fn allocate(
        &mut self,
        now: Nanos,
        owner: &Owner,
        owners_restart_counter: Option<u32>,
        request: &Avps,
        tunnels: &mut impl Tunnels,
    ) -> Avp {
        let expires = now + Nanos::from(self.lifetime_s) * SECOND;
        let mut granted = Vec::new();
        let mut failure_bits = 0;
        for tmgi in fields::tmgis(request) {
            match self.tmgis.get_mut(&tmgi).filter(|allocated| allocated.owner == *owner) {
                Some(allocated) => {
                    allocated.expires = expires;
                    tunnels.log(format!("TMGI {tmgi} is renewed"));
                    granted.push(TMGI.octets(&tmgi.0));
                }
                None => failure_bits |= ALLOCATION.bit("unknown_tmgi"),
            }
        }
        let wanted = request.number(TMGI_NUMBER).unwrap_or(0) as usize;
        let count = wanted.min(MAX_TMGIS - self.tmgis.len());
        if count < wanted {
            failure_bits |= ALLOCATION.bit("too_many_tmgis");
        }
        for _ in 0..count {
            let tmgi =
                next_unused_tmgi(&mut self.last_service_id, |tmgi| self.tmgis.contains_key(tmgi));
            let owner = owner.clone();
            tunnels.log(format!(
                "TMGI {tmgi} is allocated to {} for {} s",
                owner.host, self.lifetime_s
            ));
            granted.push(TMGI.octets(&tmgi.0));
            self.tmgis
                .insert(tmgi, Allocated { owner, owners_restart_counter, expires, tunnel: None });
        }
        let has_granted_any = !granted.is_empty();
        if has_granted_any {
            granted.push(fields::session_duration(self.lifetime_s));
        }
        // The result AVP is sent only if something failed. Its bit 0 means success, and is also set
        // if some of the TMGIs were granted.
        let result = TMGI_ALLOCATION_RESULT.number(failure_bits | u32::from(has_granted_any));
        TMGI_ALLOCATION_RESPONSE
            .group(granted.into_iter().chain((failure_bits != 0).then_some(result)))
    }

    /// Activates, modifies or deactivates a bearer, and returns the AVPs of the response. An error
    /// is a reason code, which names the failure bit to set in MBMS-Bearer-Result.
    fn change_bearer(
        &mut self,
        now: Nanos,
        owner: &Owner,
        request: &Avps,
        tunnels: &mut impl Tunnels,
    ) -> Result<Vec<Avp>, &'static str> {
        let tmgi = fields::tmgis(request).next().ok_or("invalid_request")?;
        let allocated = self.tmgis.get_mut(&tmgi).filter(|allocated| allocated.owner == *owner);
        let allocated = allocated.ok_or("unknown_tmgi")?;
        let id = BearerId { tmgi, flow: Hex(FLOW.into()) };
        let areas = fields::read_service_area(request);
        let qos = request.group(QOS_INFORMATION);
        let mut members = id.avps().to_vec();
        let parameters = describe_parameters(areas.as_deref(), qos);
        let outcome = match (request.number(MBMS_START_STOP_INDICATION), allocated.tunnel) {
            (Some(START), Some(_)) => return Err("area_overlaps"),
            (Some(START), None) => {
                let (Some(areas), Some(_)) = (areas, qos) else { return Err("invalid_request") };
                let tunnel = tunnels.open(ServiceArea::Mbms(&areas)).or(Err("no_resources"))?;
                allocated.tunnel = Some(tunnel);
                let remaining_s = allocated.expires.saturating_sub(now).div_ceil(SECOND).max(1);
                members.push(fields::session_duration(remaining_s as u32));
                members.push(BMSC_ADDRESS.address(tunnel.ip()));
                members.push(BMSC_PORT.number(tunnel.port().into()));
                format!("is active at {tunnel}: {parameters}")
            }
            (Some(STOP | UPDATE), None) => return Err("tmgi_not_in_use"),
            (Some(STOP | UPDATE), _) if BearerId::read(request).as_ref() != Some(&id) => {
                return Err("unknown_flow");
            }
            (Some(UPDATE), _) if !parameters.is_empty() => format!("is modified: {parameters}"),
            (Some(STOP), Some(tunnel)) => {
                allocated.tunnel = None;
                tunnels.close(tunnel);
                "is deactivated".into()
            }
            _ => return Err("invalid_request"),
        };
        tunnels.log(format!("bearer {} {outcome}", id.tmgi));
        Ok(members)
    }
}

fn describe_parameters(areas: Option<&[u16]>, qos: Option<&Avps>) -> String {
    let priority = || qos?.group(ALLOCATION_RETENTION_PRIORITY)?.number(PRIORITY_LEVEL);
    let parts = [
        areas.map(|areas| format!("service areas {areas:?}")),
        qos.and_then(|qos| qos.number(QOS_CLASS_IDENTIFIER)).map(|qci| format!("QCI {qci}")),
        qos.and_then(|qos| qos.number(GUARANTEED_BITRATE_DL))
            .map(|bit_rate| format!("{} kbit/s", bit_rate / 1000)),
        priority().map(|priority| format!("priority {priority}")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
