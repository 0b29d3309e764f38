//! Builds the SDP of an announcement. A Map Group To Bearer message refers to the SDP's m-lines by number, and supplies
//! their addresses and ports.

use crate::config::BearerConfig;
use crate::wire::{fnv1a, ip};
use std::net::IpAddr;

/// Returns the number of the floor control m-line, or `None` if floor control shares the media port.
fn floor_line(bearer: &BearerConfig) -> Option<u8> {
    (!bearer.rtcp_mux).then_some(bearer.floor_m_line)
}

/// Returns the number of the general purpose subchannel's m-line. That m-line comes last, so that the server can append
/// an `a=key-mgmt` attribute for it.
pub(super) fn general_purpose_line(bearer: &BearerConfig) -> u8 {
    1 + bearer.audio_m_line.max(floor_line(bearer).unwrap_or(0))
}

pub(crate) fn sdp(bearer: &BearerConfig) -> String {
    let general_purpose = bearer.general_purpose.0;
    let payload_type = bearer.payload_type;
    let (family, unspecified) =
        if general_purpose.is_ipv4() { ("IP4", "0.0.0.0") } else { ("IP6", "::") };
    let mut lines = vec!["s=-".into(), format!("c=IN {family} {unspecified}"), "t=0 0".into()];
    // Port 9 and the unspecified address are placeholders for the values that a Map Group To Bearer message supplies.
    for number in 1..general_purpose_line(bearer) {
        if number == bearer.audio_m_line {
            lines.push(format!("m=audio 9 RTP/AVP {payload_type}"));
            lines.push(format!("a=rtpmap:{payload_type} {}", bearer.codec));
            lines.extend(bearer.fmtp.iter().map(|fmtp| format!("a=fmtp:{payload_type} {fmtp}")));
            if bearer.rtcp_mux {
                lines.extend(["a=rtcp-mux".into(), "a=rtcp:9".into()]);
            }
        } else {
            // An m-line with port 0 is unused. It is a filler that gives the later m-lines their configured numbers.
            let port = if Some(number) == floor_line(bearer) { 9 } else { 0 };
            lines.push(format!("m=application {port} udp MCPTT"));
        }
    }
    lines.push(format!("m=application {} udp MCPTT", general_purpose.port()));
    lines.push(match general_purpose.ip() {
        IpAddr::V4(group) if group.is_multicast() => format!("c=IN IP4 {group}/{}", ip::HOP_LIMIT),
        address => format!("c=IN {family} {address}"),
    });
    // mb2u keeps no version counter, so the session ID in the `o=` line is a hash of the content: a changed SDP is a
    // new session (RFC 8866 5.2).
    let rest = lines.join("\r\n");
    format!("v=0\r\no=- {} 1 IN {family} {unspecified}\r\n{rest}\r\n", fnv1a(rest.as_bytes()))
}
