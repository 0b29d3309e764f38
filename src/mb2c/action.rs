//! The operations of a GCS-Action-Request (TS 29.468 6.6.2), and the parsing of their answers.

use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps, Message};
use super::failure::{self, Effect, Failure, ResultMask};
use super::fields::{self, BearerId, START, STOP, UPDATE};
use crate::config::{BearerRequest, Grant, Hex};
use std::net::{IpAddr, SocketAddr};

/// This bit of MBMS-Bearer-Result is set if the BM-SC has granted the bearer, but the bearer is not
/// yet on the air (being broadcast).
const ACTIVATION_ONGOING: u32 = 1 << 13;

/// One operation that the client requests from a BM-SC.
#[derive(Debug, Clone)]
pub enum Action {
    Heartbeat,
    Allocate,
    Renew(Hex),
    Activate(Hex, BearerRequest),
    /// Changes a bearer's parameters to `to`. The request carries the service areas only if
    /// `with_areas` is set, and the QoS only if `with_qos` is set.
    Modify {
        id: BearerId,
        to: BearerRequest,
        with_areas: bool,
        with_qos: bool,
    },
    /// A modification that changes nothing. MB2-C has no other way to ask whether a bearer still
    /// exists.
    Check(BearerId, BearerRequest),
    Deactivate(BearerId),
    Deallocate(Hex),
}

/// The result of a successful [`Action`]. `lifetime` is the TMGI's lifetime in seconds: 0 means
/// that the TMGI never expires, and `None` that the answer did not include one.
pub enum Success {
    Done,
    Tmgi { tmgi: Hex, lifetime: Option<u32> },
    Bearer { flow: Hex, grant: Box<Grant>, lifetime: Option<u32>, is_on_air: bool },
}

impl Action {
    /// The action's name, as used in error messages.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Heartbeat => "the heartbeat",
            Self::Allocate => "allocating a TMGI",
            Self::Renew(_) => "renewing the TMGI",
            Self::Activate(..) => "activation",
            Self::Modify { .. } | Self::Check(..) => "modification",
            Self::Deactivate(_) => "deactivation",
            Self::Deallocate(_) => "releasing the TMGI",
        }
    }

    pub fn tmgi(&self) -> Option<&Hex> {
        match self {
            Self::Heartbeat | Self::Allocate => None,
            Self::Renew(tmgi) | Self::Activate(tmgi, _) | Self::Deallocate(tmgi) => Some(tmgi),
            Self::Modify { id, .. } | Self::Check(id, _) | Self::Deactivate(id) => Some(&id.tmgi),
        }
    }

    /// The AVP that requests this action. A heartbeat has none.
    pub fn avp(&self) -> Option<Avp> {
        let tmgi_avp = |tmgi: &Hex| TMGI.octets(&tmgi.0);
        let bearer_request = |indication, id_avps: &[Avp], rest: [Option<Avp>; 2]| {
            let indication_avp = [MBMS_START_STOP_INDICATION.number(indication)].into_iter();
            MBMS_BEARER_REQUEST
                .group(indication_avp.chain(id_avps.to_vec()).chain(rest.into_iter().flatten()))
        };
        let qos = |request: &BearerRequest| Some(fields::qos(request));
        let areas = |request: &BearerRequest| Some(fields::service_area(&request.service_areas));
        Some(match self {
            Self::Heartbeat => return None,
            Self::Allocate => TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(1)]),
            Self::Renew(tmgi) => {
                TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(0), tmgi_avp(tmgi)])
            }
            Self::Activate(tmgi, request) => {
                bearer_request(START, &[tmgi_avp(tmgi)], [qos(request), areas(request)])
            }
            Self::Modify { id, to, with_areas, with_qos } => {
                let new_qos = if *with_qos { qos(to) } else { None };
                let new_areas = if *with_areas { areas(to) } else { None };
                bearer_request(UPDATE, &id.avps(), [new_qos, new_areas])
            }
            Self::Check(id, granted) => bearer_request(UPDATE, &id.avps(), [qos(granted), None]),
            Self::Deactivate(id) => bearer_request(STOP, &id.avps(), [None, None]),
            Self::Deallocate(tmgi) => TMGI_DEALLOCATION_REQUEST.group([tmgi_avp(tmgi)]),
        })
    }

    /// Parses the answer to this action. Except for a heartbeat, the answer contains a response,
    /// which is a grouped AVP with its own result bitmask. That bitmask is checked before the
    /// answer's Result-Code, because the bitmask is more specific and can show a failure even if
    /// the Result-Code shows success.
    pub fn read_answer(&self, answer: &Message) -> Result<Success, Failure> {
        let checked_response = |definition, mask: ResultMask| {
            let response = answer.avps.group(definition);
            if let Some(avps) = response {
                mask.check(avps)?;
            }
            Failure::check(answer).map(|()| response)
        };
        match self {
            Self::Heartbeat => Failure::check(answer).map(|()| Success::Done),
            Self::Allocate | Self::Renew(_) => {
                let is_requested = |granted: &Hex| self.tmgi().is_none_or(|tmgi| tmgi == granted);
                let response = checked_response(TMGI_ALLOCATION_RESPONSE, failure::ALLOCATION)?;
                let lacks_tmgi =
                    || Failure::new("unusable", "the BM-SC's answer lacks the TMGI", Effect::None);
                let response = response.ok_or_else(lacks_tmgi)?;
                let tmgi = fields::tmgis(response).find(is_requested).ok_or_else(lacks_tmgi)?;
                Ok(Success::Tmgi { tmgi, lifetime: fields::read_session_duration(response) })
            }
            Self::Activate(_, request) => {
                let response = checked_response(MBMS_BEARER_RESPONSE, failure::BEARER)?;
                read_bearer(response.unwrap_or(&Avps::default()), request)
            }
            Self::Modify { .. } | Self::Check(..) | Self::Deactivate(_) => {
                checked_response(MBMS_BEARER_RESPONSE, failure::BEARER).map(|_| Success::Done)
            }
            Self::Deallocate(_) => {
                checked_response(TMGI_DEALLOCATION_RESPONSE, failure::DEALLOCATION)
                    .map(|_| Success::Done)
            }
        }
    }
}

/// Parses the MBMS-Bearer-Response to an activation. If the BM-SC offers addresses of both IP
/// versions, the tunnel gets the IPv4 address, and the IPv6 address becomes `second_address`.
fn read_bearer(response: &Avps, request: &BearerRequest) -> Result<Success, Failure> {
    let lacks = |what| Failure::unusable(format!("the BM-SC's answer lacks {what}"));
    let id = BearerId::read(response).ok_or_else(|| lacks("a TMGI or a flow identifier"))?;
    let addresses = response.all_addresses(BMSC_ADDRESS).map(|address| address.to_canonical());
    let usable = Vec::from_iter(
        addresses.filter(|address| !address.is_unspecified() && !address.is_multicast()),
    );
    let ipv4 = usable.iter().copied().find(IpAddr::is_ipv4);
    let ipv6 = usable.iter().copied().find(IpAddr::is_ipv6);
    let address = ipv4.or(ipv6);
    let second_address = ipv4.and(ipv6);
    let port = response.number(BMSC_PORT).and_then(|port| u16::try_from(port).ok());
    let tunnel = address.zip(port.filter(|&port| port != 0)).map(SocketAddr::from);
    let tunnel = tunnel.ok_or_else(|| lacks("a usable address or port for MB2-U"))?;
    if response.number(MB2U_SECURITY).is_some_and(|security| security != 0) {
        return Err(Failure::unusable(
            "the BM-SC requires MB2-U security, which mb2u does not support",
        ));
    }
    let frequency = response.number(RADIO_FREQUENCY);
    Ok(Success::Bearer {
        flow: id.flow,
        grant: Box::new(Grant {
            tmgi: id.tmgi,
            tunnel,
            second_address,
            frequency,
            request: request.clone(),
        }),
        lifetime: fields::read_session_duration(response),
        is_on_air: response.number(MBMS_BEARER_RESULT).unwrap_or(0) & ACTIVATION_ONGOING == 0,
    })
}
