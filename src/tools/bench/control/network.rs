//! The synthetic network: its bearers, calls, members and keys, and the requests that create them.

use super::addresses::{Range, ReservedUdpPort};
use super::http::Request;
use super::results::Size;
use crate::srtp::random;
use anyhow::Result;
use serde_json::{Map, Value, json};
use std::net::SocketAddr;

/// The numbers of bearers, calls, members and users in a network. Each bearer has an area of its
/// own, and each call is in one area. All calls of a user are in the same area, so that one
/// listening report can affect them all.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub bearers: usize,
    calls_per_bearer: usize,
    members_per_call: usize,
    pub calls_per_user: usize,
    pub has_floor_keys: bool,
}

/// One user in one call.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub call: usize,
    user: usize,
}

impl Member {
    pub fn path(self) -> String {
        format!("{}/members/user-{}", call_path(self.call), self.user)
    }
}

impl Shape {
    pub const NATIONAL_BEARERS: usize = 1000;

    /// Returns the shape of the small or the large network. The large one is `scale` times national
    /// size, which is 1,000 bearers, 10,000 calls and 200,000 members. The small one is a tenth of
    /// that.
    pub fn national(scale: f64, size: Size) -> Self {
        let small_bearers = (scale * Self::NATIONAL_BEARERS as f64 / 10.0).round() as usize;
        let bearers = match size {
            Size::Small => small_bearers,
            Size::Large => small_bearers * 10,
        };
        Self {
            bearers,
            calls_per_bearer: 10,
            members_per_call: 20,
            calls_per_user: 4,
            has_floor_keys: false,
        }
    }

    /// Returns the shape of a network with one call, which has 400 members at the small size and
    /// 4,000 at the large. A `scale` below 1 shrinks the call, down to a tenth of those numbers.
    pub fn single_call(scale: f64, size: Size) -> Self {
        let small_members = (400.0 * scale.clamp(0.1, 1.0)).round() as usize;
        let members_per_call = match size {
            Size::Small => small_members,
            Size::Large => small_members * 10,
        };
        Self {
            bearers: 1,
            calls_per_bearer: 1,
            members_per_call,
            calls_per_user: 1,
            has_floor_keys: true,
        }
    }

    pub fn calls(self) -> usize {
        self.bearers * self.calls_per_bearer
    }

    pub fn members(self) -> usize {
        self.calls() * self.members_per_call
    }

    pub fn users(self) -> usize {
        self.members() / self.calls_per_user
    }

    /// Returns how many users have reported where they are. That is as many as there are members, so
    /// at national size, 150,000 of the 200,000 users are in no call.
    pub fn registered_users(self) -> usize {
        self.members()
    }

    /// Returns the bearer of a call. Consecutive calls are on different bearers, and so are
    /// consecutive users.
    pub fn bearer_of(self, call: usize) -> usize {
        call % self.bearers
    }

    /// Returns the member at `position` in the list of the members of all calls on the bearer. The
    /// area's users are assigned to the positions round-robin.
    fn member_at(self, bearer: usize, position: usize) -> Member {
        let users_per_area = self.users() / self.bearers;
        Member {
            call: position / self.members_per_call * self.bearers + bearer,
            user: position % users_per_area * self.bearers + bearer,
        }
    }

    pub fn members_of_call(self, call: usize) -> impl Iterator<Item = Member> {
        let first = call / self.bearers * self.members_per_call;
        (first..first + self.members_per_call)
            .map(move |position| self.member_at(self.bearer_of(call), position))
    }

    /// Returns the user's membership in their `nth` call. `nth` must be below `calls_per_user`.
    pub fn membership(self, user: usize, nth: usize) -> Member {
        let users_per_area = self.users() / self.bearers;
        self.member_at(user % self.bearers, user / self.bearers + nth * users_per_area)
    }

    /// Returns a new member for `call`. Its user is in none of the provisioned calls, and each
    /// `number` gives a different user.
    pub fn newcomer(self, number: usize, call: usize) -> Member {
        Member { call, user: self.users() + number }
    }
}

/// The `distance` of a general purpose report that names the user's home area.
pub(super) const AT_HOME: usize = 0;

pub(super) fn call_path(call: usize) -> String {
    format!("/v1/calls/call-{call}")
}

fn user_id(user: usize) -> String {
    format!("sip:user-{user}@example.org")
}

pub(super) fn bearer_name(bearer: usize) -> String {
    format!("bearer-{bearer}")
}

/// The MKI of a call's media key, by which its speech is recognised on the bearer.
pub(super) fn media_mki(call: usize) -> [u8; 8] {
    (u64::from_be_bytes(*b"call\0\0\0\0") + call as u64).to_be_bytes()
}

/// Returns the request that stores a new random key.
pub(super) fn put_key(name: &str, mki: &[u8]) -> Request {
    let key = json!({
        "master_key": hex::encode(random::octets::<16>()),
        "master_salt": hex::encode(random::octets::<12>()),
        "mki": hex::encode(mki),
    });
    Request::new("PUT", format!("/v1/keys/{name}"), key)
}

/// Returns the request that stores a member's client-server key (CSK), from which the sidecar
/// derives the member's SRTCP key.
pub(super) fn put_floor_key(member: Member) -> Request {
    let key = json!({
        "key": hex::encode(random::octets::<16>()),
        "rand": hex::encode(random::octets::<16>()),
        "id": format!("2{:07x}", member.user),
    });
    Request::new("PUT", format!("/v1/keys/floor-{}", member.user), key)
}

/// Returns the requests that create a bearer and its control key. `fields` holds either `tmgi` and
/// `bmsc`, or the settings that MB2-C needs to obtain them.
pub(super) fn put_bearer(bearer: usize, mut fields: Value) -> [Request; 2] {
    let control_key = format!("control-{bearer}");
    fields["area"] = json!(format!("area-{bearer}"));
    fields["service_areas"] = json!([bearer + 1]);
    fields["control_key"] = json!(control_key);
    fields["source"] = json!("192.0.2.4");
    fields["general_purpose"] = json!("239.10.0.1:40000");
    fields["general_purpose_ssrc"] = json!(0x1000_0000 + bearer);
    fields["subchannel_address"] = json!("239.10.0.2");
    fields["subchannel_ports"] = json!("40002-40999");
    [
        put_key(&control_key, &(bearer as u32).to_be_bytes()),
        Request::new("PUT", format!("/v1/bearers/{}", bearer_name(bearer)), fields),
    ]
}

pub(super) struct Network {
    pub shape: Shape,
    /// The TMGI of each bearer, in hex. It is filled in once the bearers are active.
    pub tmgis: Vec<String>,
    call_port: ReservedUdpPort,
    member_port: ReservedUdpPort,
}

impl Network {
    pub fn new(shape: Shape) -> Result<Self> {
        Ok(Self {
            shape,
            tmgis: Vec::new(),
            call_port: ReservedUdpPort::new()?,
            member_port: ReservedUdpPort::new()?,
        })
    }

    /// Returns the address on which all calls listen. The sidecar tells the calls apart by the
    /// source address.
    pub fn listen_address(&self) -> SocketAddr {
        (Range::Servers.host(0), self.call_port.port).into()
    }

    fn member_fields(&self, member: Member) -> Value {
        let media = SocketAddr::from((Range::Members.host(member.user), self.member_port.port));
        let mut fields = json!({ "media": media, "user": user_id(member.user) });
        if self.shape.has_floor_keys {
            fields["floor_key"] = json!(format!("floor-{}", member.user));
        }
        fields
    }

    pub fn put_member(&self, member: Member) -> Request {
        Request::new("PUT", member.path(), self.member_fields(member))
    }

    /// Returns the request that creates or replaces the call, with all its members.
    pub fn put_call(&self, call: usize, priority: usize) -> Request {
        let mut members = Map::new();
        for member in self.shape.members_of_call(call) {
            members.insert(format!("user-{}", member.user), self.member_fields(member));
        }
        let fields = json!({
            "group": format!("sip:group-{call}@example.org"),
            "listen": self.listen_address(),
            "from": Range::Talkers.host(call),
            "areas": [format!("area-{}", self.shape.bearer_of(call))],
            "media_key": format!("media-{call}"),
            "priority": priority,
            "members": members,
        });
        Request::new("PUT", call_path(call), fields)
    }

    /// Returns the requests that create the call's keys, and then the call.
    pub fn create_call(&self, call: usize) -> Vec<Request> {
        let mut requests = vec![put_key(&format!("media-{call}"), &media_mki(call))];
        if self.shape.has_floor_keys {
            requests.extend(self.shape.members_of_call(call).map(put_floor_key));
        }
        let priority = 0;
        requests.push(self.put_call(call, priority));
        requests
    }

    /// Returns the request that posts a listening report, which says that the handset is listening
    /// to this one call on the bearer.
    pub fn listening_report(&self, member: Member) -> Request {
        let session = format!("<session-id>sip:group-{}@example.org</session-id>", member.call);
        self.report_request(member, "listening", &session)
    }

    /// Returns the request that posts a not-listening report, which says that the handset has lost
    /// the bearer. The report has no session ID, so it applies to all calls of the user.
    pub fn not_listening_report(&self, member: Member) -> Request {
        self.report_request(member, "not-listening", "<general-purpose>false</general-purpose>")
    }

    /// Returns the request that posts a general purpose report for a user. The report names the
    /// bearer that is `distance` bearers on from the one in the user's home area.
    pub fn general_purpose_report(&self, user: usize, distance: usize) -> Request {
        // In a network with one bearer, the next one belongs to somebody else.
        let bearer = (user % self.shape.bearers + distance) % self.shape.bearers.max(2);
        let xml = self.report_xml(bearer, "listening", "<general-purpose>true</general-purpose>");
        Request::new("POST", format!("/v1/users/{}/report", user_id(user)), xml)
    }

    fn report_request(&self, member: Member, status: &str, scope_xml: &str) -> Request {
        let xml = self.report_xml(self.shape.bearer_of(member.call), status, scope_xml);
        Request::new("POST", format!("{}/report", member.path()), xml)
    }

    fn report_xml(&self, bearer: usize, status: &str, scope_xml: &str) -> Value {
        let tmgi = self.tmgis.get(bearer).map_or("ffffff99f907", String::as_str);
        Value::String(format!(
            "<?xml version='1.0'?><mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'>\
             <mbms-listening-status><mbms-listening-status>{status}</mbms-listening-status>\
             {scope_xml}<TMGI>{tmgi}</TMGI></mbms-listening-status><version>1</version>\
             </mcptt-mbms-usage-info>"
        ))
    }
}
