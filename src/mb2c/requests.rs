//! The operations of a GCS-Action-Request (TS 29.468 6.6.2), and the parsing of their answers.

use super::diameter::dictionary::*;
use super::diameter::{Avp, Avps, Message};
use super::fields::{self, START, STOP, UPDATE};
use super::results::{self, ResultMask, check_result_code};
use crate::activation::{Action, BearerId, Effect, Failure, Modification, Success};
use crate::config::{BearerRequest, Grant, Hex, TunnelAddress};
use std::net::SocketAddr;

/// This bit of MBMS-Bearer-Result is set if the BM-SC has granted the bearer, but the bearer is not
/// yet on the air (being broadcast).
const ACTIVATION_ONGOING: u32 = 1 << 13;

/// The AVP that requests an action. A heartbeat has none.
pub fn request_avp(action: &Action) -> Option<Avp> {
    let tmgi_avp = |tmgi: &Hex| TMGI.octets(&tmgi.0);
    let bearer_request = |indication, id_avps: &[Avp], rest: [Option<Avp>; 2]| {
        let indication_avp = [MBMS_START_STOP_INDICATION.number(indication)].into_iter();
        MBMS_BEARER_REQUEST
            .group(indication_avp.chain(id_avps.to_vec()).chain(rest.into_iter().flatten()))
    };
    let qos = |request: &BearerRequest| Some(fields::qos(request));
    let areas = |request: &BearerRequest| Some(fields::service_area(&request.service_areas));
    Some(match action {
        Action::Heartbeat | Action::Subscribe { .. } | Action::Unsubscribe { .. } => return None,
        Action::Allocate => TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(1)]),
        Action::Renew(tmgi) | Action::Confirm(tmgi) => {
            TMGI_ALLOCATION_REQUEST.group([TMGI_NUMBER.number(0), tmgi_avp(tmgi)])
        }
        Action::Activate(tmgi, request) => {
            bearer_request(START, &[tmgi_avp(tmgi)], [qos(request), areas(request)])
        }
        Action::Modify(Modification { id, to, with_areas, with_qos, .. }) => {
            let new_qos = if *with_qos { qos(to) } else { None };
            let new_areas = if *with_areas { areas(to) } else { None };
            bearer_request(UPDATE, &id.avps(), [new_qos, new_areas])
        }
        Action::Check(id, granted) => bearer_request(UPDATE, &id.avps(), [qos(granted), None]),
        Action::Deactivate(id) => bearer_request(STOP, &id.avps(), [None, None]),
        Action::Deallocate(tmgi) => TMGI_DEALLOCATION_REQUEST.group([tmgi_avp(tmgi)]),
    })
}

/// Parses the answer to an action. Except for a heartbeat, the answer contains a response,
/// which is a grouped AVP with its own result bitmask. That bitmask is checked before the
/// answer's Result-Code, because the bitmask is more specific and can show a failure even if
/// the Result-Code shows success.
pub fn read_answer(action: &Action, answer: &Message) -> Result<Success, Failure> {
    let checked_response = |definition, mask: ResultMask| {
        let response = answer.avps.group(definition);
        if let Some(avps) = response {
            mask.check(avps)?;
        }
        check_result_code(answer).map(|()| response)
    };
    match action {
        Action::Heartbeat | Action::Subscribe { .. } | Action::Unsubscribe { .. } => {
            check_result_code(answer).map(|()| Success::Done)
        }
        Action::Allocate | Action::Renew(_) | Action::Confirm(_) => {
            let is_requested = |granted: &Hex| action.tmgi().is_none_or(|tmgi| tmgi == granted);
            let response = checked_response(TMGI_ALLOCATION_RESPONSE, results::ALLOCATION)?;
            let lacks_tmgi =
                || Failure::new("unusable", "the BM-SC's answer lacks the TMGI", Effect::None);
            let response = response.ok_or_else(lacks_tmgi)?;
            let tmgi = fields::tmgis(response).find(is_requested).ok_or_else(lacks_tmgi)?;
            Ok(Success::Tmgi {
                tmgi,
                service_id_text: None,
                lifetime: fields::read_session_duration(response),
            })
        }
        Action::Activate(_, request) => {
            let response = checked_response(MBMS_BEARER_RESPONSE, results::BEARER)?;
            read_bearer(response.unwrap_or(&Avps::default()), request)
        }
        Action::Modify(_) | Action::Check(..) | Action::Deactivate(_) => {
            checked_response(MBMS_BEARER_RESPONSE, results::BEARER).map(|_| Success::Done)
        }
        Action::Deallocate(_) => {
            checked_response(TMGI_DEALLOCATION_RESPONSE, results::DEALLOCATION)
                .map(|_| Success::Done)
        }
    }
}

/// Parses the MBMS-Bearer-Response to an activation.
fn read_bearer(response: &Avps, request: &BearerRequest) -> Result<Success, Failure> {
    let lacks = |what| Failure::unusable(format!("the BM-SC's answer lacks {what}"));
    let id = BearerId::read(response).ok_or_else(|| lacks("a TMGI or a flow identifier"))?;
    let port = response.number(BMSC_PORT).and_then(|port| u16::try_from(port).ok()).unwrap_or(0);
    let offered = response.all_addresses(BMSC_ADDRESS).map(|ip| SocketAddr::new(ip, port));
    let address = TunnelAddress::choose(offered);
    let address = address.ok_or_else(|| lacks("a usable address or port for MB2-U"))?;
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
            address,
            frequency,
            request: request.clone(),
            reduced_area: None,
        }),
        lifetime: fields::read_session_duration(response),
        is_on_air: response.number(MBMS_BEARER_RESULT).unwrap_or(0) & ACTIVATION_ONGOING == 0,
    })
}
