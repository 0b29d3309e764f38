"""Builds and sends the notifications of a session's events."""

from mbsmf.curl import CLEARTEXT_HTTP2, send
from mbsmf.messages import Json, Request, json_request
from mbsmf.schemas import check_body
from mbsmf.service import Service
from mbsmf.state import Subscription, Tunnel

TMGI_EXPIRED = {"eventType": "MBS_REL_TMGI_EXPIRY"}
STARTED = {"eventType": "BROADCAST_DELIVERY_STATUS", "broadcastDelStatus": "STARTED"}
TERMINATED = {"eventType": "BROADCAST_DELIVERY_STATUS", "broadcastDelStatus": "TERMINATED"}


def moved_to(tunnel: Tunnel) -> Json:
    addresses = {"ingressTunAddr": [tunnel.as_json()]}
    return {"eventType": "INGRESS_TUNNEL_ADD_CHANGE", "ingressTunAddrInfo": addresses}


def notification(report: Json, correlation_id: object) -> Request:
    events: Json = {"eventReportList": [report]}
    if correlation_id is not None:
        events["notifyCorrelationId"] = correlation_id
    return json_request("POST", "", {"eventList": events})


def notify(
    service: Service, subscription: Subscription, report: Json, flags: str = CLEARTEXT_HTTP2
) -> int:
    """Sends a genuine notification, validates it and its answer, and returns the status."""
    document = subscription.document
    assert {"eventType": report["eventType"]} in document["eventList"], document
    stamped = report | {"timeStamp": service.time_after(0)}
    request = notification(stamped, document["notifyCorrelationId"])
    operation = service.schemas.notification()
    check_body(operation.definition["requestBody"]["content"], request)
    response = send(document["notifyUri"], request, flags)
    if response.status:
        service.schemas.check_response(operation, response)
    return response.status
