//! Diameter vendor IDs, application IDs, command codes and result codes.

pub const THREE_GPP: u32 = 10415;

pub const BASE_APPLICATION: u32 = 0;
pub const MB2C_APPLICATION: u32 = 16_777_335;
pub const RELAY_APPLICATION: u32 = u32::MAX;

pub const CAPABILITIES_EXCHANGE: u32 = 257;
pub const DEVICE_WATCHDOG: u32 = 280;
pub const DISCONNECT_PEER: u32 = 282;
pub const GCS_ACTION: u32 = 8_388_662;
pub const GCS_NOTIFICATION: u32 = 8_388_663;

pub const SUCCESS: u32 = 2001;
pub const COMMAND_UNSUPPORTED: u32 = 3001;
pub const UNABLE_TO_DELIVER: u32 = 3002;
pub const REALM_NOT_SERVED: u32 = 3003;
pub const TOO_BUSY: u32 = 3004;
pub const LOOP_DETECTED: u32 = 3005;
pub const REDIRECT_INDICATION: u32 = 3006;
pub const APPLICATION_UNSUPPORTED: u32 = 3007;
pub const INVALID_HEADER_BITS: u32 = 3008;
pub const UNKNOWN_PEER: u32 = 3010;
pub const ELECTION_LOST: u32 = 4003;
pub const AVP_UNSUPPORTED: u32 = 5001;
pub const MISSING_AVP: u32 = 5005;
pub const NO_COMMON_APPLICATION: u32 = 5010;
pub const UNABLE_TO_COMPLY: u32 = 5012;

/// Whether a Result-Code says that the request did not reach a BM-SC by this peer, although it might
/// by another. These are the protocol errors of RFC 6733 7.1.3 that do not blame the message itself.
pub fn is_routing_failure(result: u32) -> bool {
    matches!(
        result,
        UNABLE_TO_DELIVER
            | REALM_NOT_SERVED
            | TOO_BUSY
            | LOOP_DETECTED
            | REDIRECT_INDICATION
            | APPLICATION_UNSUPPORTED
            | UNKNOWN_PEER
    )
}

/// Describes a Result-Code (RFC 6733 7.1).
pub fn meaning_of(result: u32) -> &'static str {
    match result {
        COMMAND_UNSUPPORTED => "the command is not supported",
        UNABLE_TO_DELIVER => "the request could not be delivered",
        REALM_NOT_SERVED => "the realm is not served",
        TOO_BUSY => "the peer is too busy",
        LOOP_DETECTED => "a routing loop was detected",
        REDIRECT_INDICATION => "the peer redirects to another node; set `peer` to that node",
        APPLICATION_UNSUPPORTED => "MB2-C is not supported",
        UNKNOWN_PEER => "the peer does not know this `origin_host`",
        ELECTION_LOST => "the peer has another connection from this `origin_host`",
        AVP_UNSUPPORTED => "an AVP is not supported",
        5003 => "the request is not authorized",
        5004 => "an AVP has an invalid value",
        MISSING_AVP => "an AVP is missing",
        5006 => "the peer's resources are exceeded",
        NO_COMMON_APPLICATION => "there is no application in common",
        UNABLE_TO_COMPLY => "the peer is unable to comply",
        5017 => "the peer requires TLS, which mb2u does not support for MB2-C",
        3000..=3999 => "a protocol error",
        4000..=4999 => "a transient failure",
        _ => "a permanent failure",
    }
}
