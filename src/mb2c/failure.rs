//! Why a request failed: a reason code, a description, and the effect on the TMGI and its bearer.

use super::diameter::codes::{TOO_BUSY, UNABLE_TO_DELIVER};
use super::diameter::dictionary::*;
use super::diameter::{Avps, Message};

/// What a failure implies about the state at the BM-SC, in increasing order of severity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Nothing has changed.
    None,
    /// The request may have been carried out, or may never have arrived.
    Undelivered,
    /// The TMGI has a bearer that cannot be used.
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

/// The meaning of one bit of a result bitmask: its reason code, description and effect.
type ResultBit = (&'static str, &'static str, Effect);

const UNAUTHORIZED: ResultBit = ("unauthorized", "the request is not authorized", Effect::None);
const NO_RESOURCES: ResultBit =
    ("no_resources", "the BM-SC's resources are exceeded", Effect::None);
const UNKNOWN_TMGI: ResultBit =
    ("unknown_tmgi", "the TMGI is unknown or has expired", Effect::TmgiGone);
const SYSTEM_ERROR: ResultBit = ("system_error", "the BM-SC has a system error", Effect::None);

/// A result AVP whose bit 0 means success, and the meanings of its bits from bit 1 upwards.
pub struct ResultMask(&'static Definition, &'static [ResultBit]);

pub const ALLOCATION: ResultMask = ResultMask(
    TMGI_ALLOCATION_RESULT,
    &[
        UNAUTHORIZED,
        NO_RESOURCES,
        UNKNOWN_TMGI,
        ("too_many_tmgis", "too many TMGIs are held", Effect::None),
        SYSTEM_ERROR,
    ],
);

pub const DEALLOCATION: ResultMask =
    ResultMask(TMGI_DEALLOCATION_RESULT, &[UNAUTHORIZED, UNKNOWN_TMGI, SYSTEM_ERROR]);

pub const BEARER: ResultMask = ResultMask(
    MBMS_BEARER_RESULT,
    &[
        UNAUTHORIZED,
        NO_RESOURCES,
        UNKNOWN_TMGI,
        ("tmgi_not_in_use", "the TMGI has no active bearer", Effect::BearerGone),
        (
            "area_overlaps",
            "the service area overlaps one already active on the TMGI",
            Effect::StrayBearer,
        ),
        ("unknown_flow", "the flow identifier is unknown", Effect::BearerGone),
        ("qos_refused", "this QCI, bit rate or priority is not authorized", Effect::None),
        ("unknown_area", "a service area is unknown", Effect::None),
        ("area_refused", "a service area is not authorized", Effect::None),
        ("start_time", "the start time is inappropriate", Effect::None),
        ("invalid_request", "the combination of AVPs is invalid", Effect::None),
        SYSTEM_ERROR,
    ],
);

impl ResultMask {
    /// Returns the bitmask for a reason code, or 0 if this AVP has no such bit.
    pub fn bit(&self, reason: &str) -> u32 {
        self.1.iter().position(|bit| bit.0 == reason).map_or(0, |index| 2 << index)
    }

    /// Checks the result bitmask of a response. A response without the bitmask is a success.
    pub fn check(&self, response: &Avps) -> Result<(), Failure> {
        let mask = response.number(self.0).unwrap_or(1);
        let set_bits = || {
            self.1
                .iter()
                .enumerate()
                .filter(|(index, _)| mask & 2 << index != 0)
                .map(|(_, bit)| bit)
        };
        match set_bits().next() {
            None if mask & 1 != 0 => Ok(()),
            None => Err(Failure::new(
                "other",
                format!("the BM-SC returned the unknown result {mask:#x}"),
                Effect::None,
            )),
            Some((reason, ..)) => Err(Failure {
                reason,
                description: set_bits().map(|bit| bit.1).collect::<Vec<_>>().join(", and "),
                effect: set_bits().map(|bit| bit.2).fold(Effect::None, Effect::max),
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

    /// The BM-SC accepted the request, but what it granted cannot be used.
    pub fn unusable(description: impl Into<String>) -> Self {
        Self::new("unusable", description, Effect::StrayBearer)
    }

    /// Whether the request itself was rejected, so that repeating it unchanged would not help.
    pub fn is_permanent(&self) -> bool {
        ["unauthorized", "qos_refused", "area_overlaps", "invalid_request"].contains(&self.reason)
    }

    /// Checks an answer's Result-Code.
    pub fn check(answer: &Message) -> Result<(), Self> {
        match answer.failure() {
            None => Ok(()),
            // A Diameter agent also returns these codes if it loses the BM-SC after forwarding the
            // request.
            Some((Some(UNABLE_TO_DELIVER | TOO_BUSY), description)) => {
                Err(Self::new("undeliverable", description, Effect::Undelivered))
            }
            Some((_, description)) => Err(Self::new("diameter_error", description, Effect::None)),
        }
    }
}
