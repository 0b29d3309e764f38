//! Why an MB2-C request failed: a reason code, a description, and the effect on the TMGI and its
//! bearer.

use super::diameter::codes::is_routing_failure;
use super::diameter::dictionary::*;
use super::diameter::{Avps, Message};

/// What a failure implies about the state at the BM-SC, in increasing order of severity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Nothing has changed.
    None,
    /// Delivery is unconfirmed: the request may never have arrived, but may also have been carried
    /// out.
    Undelivered,
    /// The BM-SC has a bearer on the TMGI, but the client cannot use that bearer.
    StrayBearer,
    BearerGone,
    TmgiGone,
}

#[derive(Debug, Clone)]
pub struct Failure {
    /// The machine-readable reason code, as reported in events.
    pub reason: &'static str,
    pub description: String,
    pub effect: Effect,
}

/// The meaning of one bit of a result bitmask.
struct ResultBit {
    reason: &'static str,
    description: &'static str,
    effect: Effect,
}

const fn result_bit(reason: &'static str, description: &'static str, effect: Effect) -> ResultBit {
    ResultBit { reason, description, effect }
}

const UNAUTHORIZED: ResultBit =
    result_bit("unauthorized", "the request is not authorized", Effect::None);
const NO_RESOURCES: ResultBit =
    result_bit("no_resources", "the BM-SC's resources are exceeded", Effect::None);
const UNKNOWN_TMGI: ResultBit =
    result_bit("unknown_tmgi", "the TMGI is unknown or has expired", Effect::TmgiGone);
const SYSTEM_ERROR: ResultBit =
    result_bit("system_error", "the BM-SC has a system error", Effect::None);

/// A result AVP that is a bitmask. Its bit 0 means success.
pub struct ResultMask {
    avp: &'static Definition,
    /// The meanings of the bits from bit 1 upwards.
    failure_bits: &'static [ResultBit],
}

pub const ALLOCATION: ResultMask = ResultMask {
    avp: TMGI_ALLOCATION_RESULT,
    failure_bits: &[
        UNAUTHORIZED,
        NO_RESOURCES,
        UNKNOWN_TMGI,
        result_bit("too_many_tmgis", "too many TMGIs are held", Effect::None),
        SYSTEM_ERROR,
    ],
};

pub const DEALLOCATION: ResultMask = ResultMask {
    avp: TMGI_DEALLOCATION_RESULT,
    failure_bits: &[UNAUTHORIZED, UNKNOWN_TMGI, SYSTEM_ERROR],
};

pub const BEARER: ResultMask = ResultMask {
    avp: MBMS_BEARER_RESULT,
    failure_bits: &[
        UNAUTHORIZED,
        NO_RESOURCES,
        UNKNOWN_TMGI,
        result_bit("tmgi_not_in_use", "the TMGI has no active bearer", Effect::BearerGone),
        result_bit(
            "area_overlaps",
            "the service area overlaps one already active on the TMGI",
            Effect::StrayBearer,
        ),
        result_bit("unknown_flow", "the flow identifier is unknown", Effect::BearerGone),
        result_bit("qos_refused", "this QCI, bit rate or priority is not authorized", Effect::None),
        result_bit("unknown_area", "a service area is unknown", Effect::None),
        result_bit("area_refused", "a service area is not authorized", Effect::None),
        result_bit("start_time", "the start time is inappropriate", Effect::None),
        result_bit("invalid_request", "the combination of AVPs is invalid", Effect::None),
        SYSTEM_ERROR,
    ],
};

impl ResultMask {
    /// Returns a mask in which only the bit for this reason code is set, or 0 if this AVP has no
    /// such bit.
    pub fn bit(&self, reason: &str) -> u32 {
        let index = self.failure_bits.iter().position(|bit| bit.reason == reason);
        index.map_or(0, |index| 2 << index)
    }

    /// Checks the result bitmask in a response AVP, such as MBMS-Bearer-Response. A response
    /// without the bitmask is a success.
    pub fn check(&self, response: &Avps) -> Result<(), Failure> {
        let mask = response.number(self.avp).unwrap_or(1);
        let set_bits = || {
            self.failure_bits
                .iter()
                .enumerate()
                .filter(|(index, _)| mask & (2 << index) != 0)
                .map(|(_, bit)| bit)
        };
        match set_bits().next() {
            None if mask & 1 != 0 => Ok(()),
            None => Err(Failure::new(
                "other",
                format!("the BM-SC returned the unknown result {mask:#x}"),
                Effect::None,
            )),
            Some(first) => Err(Failure {
                reason: first.reason,
                description: set_bits()
                    .map(|bit| bit.description)
                    .collect::<Vec<_>>()
                    .join(", and "),
                effect: set_bits().map(|bit| bit.effect).fold(Effect::None, Effect::max),
            }),
        }
    }
}

impl Failure {
    pub fn new(reason: &'static str, description: impl Into<String>, effect: Effect) -> Self {
        Self { reason, description: description.into(), effect }
    }

    pub fn no_answer(description: impl Into<String>) -> Self {
        Self::new("no_answer", description, Effect::Undelivered)
    }

    /// The BM-SC accepted the request, but the client cannot use what was granted.
    pub fn unusable(description: impl Into<String>) -> Self {
        Self::new("unusable", description, Effect::StrayBearer)
    }

    /// Whether the request itself was rejected, so that repeating it unchanged would not help.
    pub fn is_permanent(&self) -> bool {
        ["unauthorized", "qos_refused", "area_overlaps", "invalid_request"].contains(&self.reason)
    }

    /// Whether this is how a BM-SC would refuse a request about another client's TMGI.
    pub fn denies_ownership(&self) -> bool {
        [UNAUTHORIZED.reason, UNKNOWN_TMGI.reason].contains(&self.reason)
    }

    /// Checks an answer's Result-Code.
    pub fn check(answer: &Message) -> Result<(), Self> {
        match answer.failure() {
            None => Ok(()),
            // A Diameter agent also returns such a code if it loses its connection to the BM-SC
            // after forwarding the request.
            Some((Some(code), description)) if is_routing_failure(code) => {
                Err(Self::new("undeliverable", description, Effect::Undelivered))
            }
            Some((_, description)) => Err(Self::new("diameter_error", description, Effect::None)),
        }
    }
}
