//! Why a request came to nothing, in a fixed word and for people, and what follows from that.

use super::diameter::codes::{TOO_BUSY, UNABLE_TO_DELIVER};
use super::diameter::dictionary::*;
use super::diameter::{Avps, Message};

/// In rising order of what is lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// All is as it was.
    None,
    /// It may have been done, or never have arrived.
    Undelivered,
    /// The TMGI has a bearer that cannot be used.
    StrayBearer,
    BearerGone,
    TmgiGone,
}

#[derive(Debug, Clone)]
pub struct Failure {
    pub reason: &'static str,
    pub words: String,
    pub effect: Effect,
}

type Bit = (&'static str, &'static str, Effect);

const UNAUTHORIZED: Bit = ("unauthorized", "it is not authorized", Effect::None);
const NO_RESOURCES: Bit = ("no_resources", "the BM-SC's resources are exceeded", Effect::None);
const UNKNOWN_TMGI: Bit = ("unknown_tmgi", "the TMGI is unknown or has expired", Effect::TmgiGone);
const SYSTEM_ERROR: Bit = ("system_error", "the BM-SC has a system error", Effect::None);

/// An AVP whose bit 0 is success, and the meanings of its bits from 1 on.
pub struct ResultMask(&'static Definition, &'static [Bit]);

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
        ("area_overlaps", "the service area overlaps one that the TMGI has", Effect::StrayBearer),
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
    /// The bit that `reason` stands for.
    pub fn bit(&self, reason: &str) -> u32 {
        self.1.iter().position(|bit| bit.0 == reason).map_or(0, |at| 2 << at)
    }

    /// Only a failure needs to have the mask.
    pub fn check(&self, response: &Avps) -> Result<(), Failure> {
        let mask = response.number(self.0).unwrap_or(1);
        let set = || self.1.iter().enumerate().filter(|(at, _)| mask & 2 << at != 0).map(|it| it.1);
        match set().next() {
            None if mask & 1 != 0 => Ok(()),
            None => Err(Failure::new("other", format!("its result is {mask:#x}"), Effect::None)),
            Some((reason, ..)) => Err(Failure {
                reason,
                words: set().map(|bit| bit.1).collect::<Vec<_>>().join(", and "),
                effect: set().map(|bit| bit.2).fold(Effect::None, Effect::max),
            }),
        }
    }
}

impl Failure {
    pub fn new(reason: &'static str, words: impl Into<String>, effect: Effect) -> Self {
        Self { reason, words: words.into(), effect }
    }

    pub fn no_answer(words: impl Into<String>) -> Self {
        Self::new("no_answer", words, Effect::Undelivered)
    }

    /// The BM-SC has agreed, but what it gave is of no use.
    pub fn unusable(words: impl Into<String>) -> Self {
        Self::new("unusable", words, Effect::StrayBearer)
    }

    /// Whether asking the same again would be of no use.
    pub fn is_about_the_request(&self) -> bool {
        ["unauthorized", "qos_refused", "area_overlaps", "invalid_request"].contains(&self.reason)
    }

    /// By its Result-Code.
    pub fn check(answer: &Message) -> Result<(), Self> {
        match answer.failure() {
            None => Ok(()),
            // An agent also says so when it has lost the BM-SC after passing the request on.
            Some((Some(UNABLE_TO_DELIVER | TOO_BUSY), words)) => {
                Err(Self::new("undeliverable", words, Effect::Undelivered))
            }
            Some((_, words)) => Err(Self::new("diameter_error", words, Effect::None)),
        }
    }
}
