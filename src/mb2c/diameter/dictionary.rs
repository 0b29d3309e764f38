//! The AVPs that this node knows, from RFC 6733 4.5 and TS 29.468 6.4 and 6.5.

use super::codes::THREE_GPP;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// An octet string. Also used for text, and for grouped AVPs that are copied without being
    /// parsed.
    Octets,
    /// Unsigned32 or Enumerated.
    Number,
    Address,
    Group,
}

pub struct Definition {
    pub name: &'static str,
    pub code: u32,
    /// The Vendor-Id, which is 0 for an IETF AVP.
    pub vendor: u32,
    pub is_mandatory: bool,
    pub format: Format,
}

/// Defines a constant for each AVP, and the function `look_up`. Each row has the AVP's name, code,
/// format and M (mandatory) bit.
macro_rules! dictionary {
    ($($vendor:ident { $($name:ident = $code:literal $format:ident $mandatory:literal,)+ })+) => {
        $($(pub const $name: &Definition = &Definition {
            name: stringify!($name),
            code: $code,
            vendor: $vendor,
            is_mandatory: $mandatory,
            format: Format::$format,
        };)+)+

        pub fn look_up(vendor: u32, code: u32) -> Option<&'static Definition> {
            match (vendor, code) {
                $($(($vendor, $code) => Some($name),)+)+
                _ => None,
            }
        }
    };
}

const IETF: u32 = 0;

dictionary! {
    IETF {
        HOST_IP_ADDRESS = 257 Address true,
        AUTH_APPLICATION_ID = 258 Number true,
        ACCT_APPLICATION_ID = 259 Number true,
        VENDOR_SPECIFIC_APPLICATION_ID = 260 Group true,
        SESSION_ID = 263 Octets true,
        ORIGIN_HOST = 264 Octets true,
        SUPPORTED_VENDOR_ID = 265 Number true,
        VENDOR_ID = 266 Number true,
        RESULT_CODE = 268 Number true,
        PRODUCT_NAME = 269 Octets false,
        DISCONNECT_CAUSE = 273 Number true,
        AUTH_SESSION_STATE = 277 Number true,
        ORIGIN_STATE_ID = 278 Number true,
        FAILED_AVP = 279 Octets true,
        ERROR_MESSAGE = 281 Octets false,
        ROUTE_RECORD = 282 Octets true,
        DESTINATION_REALM = 283 Octets true,
        PROXY_INFO = 284 Octets true,
        DESTINATION_HOST = 293 Octets true,
        ORIGIN_REALM = 296 Octets true,
        EXPERIMENTAL_RESULT = 297 Group true,
        EXPERIMENTAL_RESULT_CODE = 298 Number true,
        DRMP = 301 Number false,
    }
    THREE_GPP {
        MAX_REQUESTED_BANDWIDTH_DL = 515 Number true,
        SUPPORTED_FEATURES = 628 Group false,
        FEATURE_LIST_ID = 629 Number false,
        FEATURE_LIST = 630 Number false,
        TMGI = 900 Octets true,
        MBMS_START_STOP_INDICATION = 902 Number true,
        MBMS_SERVICE_AREA = 903 Octets true,
        MBMS_SESSION_DURATION = 904 Octets true,
        MBMS_FLOW_IDENTIFIER = 920 Octets true,
        RESTART_COUNTER = 932 Number false,
        QOS_INFORMATION = 1016 Group true,
        GUARANTEED_BITRATE_DL = 1025 Number true,
        QOS_CLASS_IDENTIFIER = 1028 Number true,
        ALLOCATION_RETENTION_PRIORITY = 1034 Group false,
        PRIORITY_LEVEL = 1046 Number false,
        PRE_EMPTION_CAPABILITY = 1047 Number false,
        PRE_EMPTION_VULNERABILITY = 1048 Number false,
        BMSC_ADDRESS = 3500 Address true,
        BMSC_PORT = 3501 Number true,
        MBMS_BEARER_EVENT = 3502 Number true,
        MBMS_BEARER_EVENT_NOTIFICATION = 3503 Group true,
        MBMS_BEARER_REQUEST = 3504 Group true,
        MBMS_BEARER_RESPONSE = 3505 Group true,
        MBMS_BEARER_RESULT = 3506 Number true,
        RADIO_FREQUENCY = 3508 Number true,
        TMGI_ALLOCATION_REQUEST = 3509 Group true,
        TMGI_ALLOCATION_RESPONSE = 3510 Group true,
        TMGI_ALLOCATION_RESULT = 3511 Number true,
        TMGI_DEALLOCATION_REQUEST = 3512 Group true,
        TMGI_DEALLOCATION_RESPONSE = 3513 Group true,
        TMGI_DEALLOCATION_RESULT = 3514 Number true,
        TMGI_EXPIRY = 3515 Group true,
        TMGI_NUMBER = 3516 Number true,
        MB2U_SECURITY = 3517 Number true,
        MBMS_BEARER_EVENT_DIAGNOSTIC_INFO = 3533 Number false,
    }
}
