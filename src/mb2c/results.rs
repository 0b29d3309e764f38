//! Reads the Result-Code and the result bitmasks of an MB2-C answer.

use super::diameter::codes::is_routing_failure;
use super::diameter::dictionary::*;
use super::diameter::{Avps, Message};
use crate::activation::{Effect, Failure};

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
            Some(first) => {
                let description = Vec::from_iter(set_bits().map(|bit| bit.description));
                let effect = set_bits().map(|bit| bit.effect).fold(Effect::None, Effect::max);
                Err(Failure::new(first.reason, description.join(", and "), effect))
            }
        }
    }
}

pub fn check_result_code(answer: &Message) -> Result<(), Failure> {
    match answer.failure() {
        None => Ok(()),
        // A Diameter agent also returns such a code if it loses its connection to the BM-SC after
        // forwarding the request.
        Some((Some(code), description)) if is_routing_failure(code) => {
            Err(Failure::new("undeliverable", description, Effect::Undelivered))
        }
        Some((_, description)) => Err(Failure::new("diameter_error", description, Effect::None)),
    }
}
