//! What a GCS-Action-Request asks for (TS 29.468 6.6.2), and what its answer gives.

use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps, Message};
use super::failure::{self, Effect, Failure, ResultMask};
use super::fields::{self, BearerId, START, STOP, UPDATE};
use crate::config::{BearerRequest, Grant, Hex};
use std::net::{IpAddr, SocketAddr};

const ACTIVATION_ONGOING: u32 = 1 << 13;

#[derive(Debug, Clone)]
pub enum Action {
    Heartbeat,
    Allocate,
    Renew(Hex),
    Activate(Hex, BearerRequest),
    Modify {
        id: BearerId,
        to: BearerRequest,
        with_areas: bool,
        with_qos: bool,
    },
    /// A modification that changes nothing. It is the one way to ask whether a bearer still exists.
    Check(BearerId, BearerRequest),
    Deactivate(BearerId),
    Deallocate(Hex),
}

/// A lifetime is in seconds, with 0 for no end, and `None` if the answer lacks it.
pub enum Success {
    Done,
    Tmgi { tmgi: Hex, lifetime: Option<u32> },
    Bearer { flow: Hex, grant: Box<Grant>, lifetime: Option<u32>, is_on_air: bool },
}

impl Action {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Heartbeat => "the heartbeat",
            Self::Allocate => "allocating a TMGI",
            Self::Renew(_) => "renewing the TMGI",
            Self::Activate(..) => "activation",
            Self::Modify { .. } | Self::Check(..) => "modification",
            Self::Deactivate(_) => "deactivation",
            Self::Deallocate(_) => "giving back the TMGI",
        }
    }

    pub fn tmgi(&self) -> Option<&Hex> {
        match self {
            Self::Heartbeat | Self::Allocate => None,
            Self::Renew(tmgi) | Self::Activate(tmgi, _) | Self::Deallocate(tmgi) => Some(tmgi),
            Self::Modify { id, .. } | Self::Check(id, _) | Self::Deactivate(id) => Some(&id.tmgi),
        }
    }

    pub fn avp(&self) -> Option<Avp> {
        let tmgi = |tmgi: &Hex| TMGI.octets(&tmgi.0);
        let bearer = |indication, which: &[Avp], rest: [Option<Avp>; 2]| {
            let start = [MBMS_START_STOP_INDICATION.number(indication)].into_iter();
            MBMS_BEARER_REQUEST.group(start.chain(which.to_vec()).chain(rest.into_iter().flatten()))
        };
        let parts = |request: &BearerRequest, with_qos: bool, with_areas: bool| {
            let areas = with_areas.then(|| fields::service_area(&request.service_areas));
            [with_qos.then(|| fields::qos(request)), areas]
        };
        Some(match self {
            Self::Heartbeat => return None,
            Self::Allocate => TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(1)]),
            Self::Renew(it) => TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(0), tmgi(it)]),
            Self::Activate(it, request) => bearer(START, &[tmgi(it)], parts(request, true, true)),
            Self::Modify { id, to, with_areas, with_qos } => {
                bearer(UPDATE, &id.avps(), parts(to, *with_qos, *with_areas))
            }
            Self::Check(id, granted) => bearer(UPDATE, &id.avps(), parts(granted, true, false)),
            Self::Deactivate(id) => bearer(STOP, &id.avps(), [None, None]),
            Self::Deallocate(it) => TMGI_DEALLOCATION_REQUEST.group([tmgi(it)]),
        })
    }

    /// The mask says more than the Result-Code, which may even say that all went well.
    pub fn read_answer(&self, answer: &Message) -> Result<Success, Failure> {
        let response = |definition, mask: ResultMask| {
            let response = answer.avps.group(definition);
            response.map(|it| mask.check(it)).transpose()?;
            Failure::check(answer).map(|()| response)
        };
        match self {
            Self::Heartbeat => Failure::check(answer).map(|()| Success::Done),
            Self::Allocate | Self::Renew(_) => {
                let is_ours = |it: &Hex| self.tmgi().is_none_or(|tmgi| tmgi == it);
                let granted = response(TMGI_ALLOCATION_RESPONSE, failure::ALLOCATION)?
                    .and_then(|it| Some((fields::tmgis(it).find(is_ours)?, it)));
                let lacking =
                    || Failure::new("unusable", "the answer lacks the TMGI", Effect::None);
                let (tmgi, response) = granted.ok_or_else(lacking)?;
                Ok(Success::Tmgi { tmgi, lifetime: fields::read_session_duration(response) })
            }
            Self::Activate(_, request) => {
                let response = response(MBMS_BEARER_RESPONSE, failure::BEARER)?;
                read_bearer(response.unwrap_or(&Avps::default()), request)
            }
            Self::Modify { .. } | Self::Check(..) | Self::Deactivate(_) => {
                response(MBMS_BEARER_RESPONSE, failure::BEARER).map(|_| Success::Done)
            }
            Self::Deallocate(_) => {
                response(TMGI_DEALLOCATION_RESPONSE, failure::DEALLOCATION).map(|_| Success::Done)
            }
        }
    }
}

fn read_bearer(response: &Avps, request: &BearerRequest) -> Result<Success, Failure> {
    let lacks = |what| Failure::unusable(format!("the answer lacks {what}"));
    let id = BearerId::read(response).ok_or_else(|| lacks("a TMGI or a flow identifier"))?;
    let addresses = response.addresses(BMSC_ADDRESS).map(|it| it.to_canonical());
    let usable = Vec::from_iter(addresses.filter(|it| !it.is_unspecified() && !it.is_multicast()));
    let [ipv4, ipv6] =
        [IpAddr::is_ipv4, IpAddr::is_ipv6].map(|is_wanted| usable.iter().copied().find(is_wanted));
    let (address, second_address) = (ipv4.or(ipv6), ipv4.and(ipv6));
    let port = response.number(BMSC_PORT).and_then(|port| u16::try_from(port).ok());
    let tunnel = address.zip(port.filter(|&port| port != 0)).map(SocketAddr::from);
    let tunnel = tunnel.ok_or_else(|| lacks("a usable address or port for MB2-U"))?;
    if response.number(MB2U_SECURITY).is_some_and(|security| security != 0) {
        return Err(Failure::unusable("the BM-SC requires MB2-U security, which mb2u lacks"));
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
