"""The validator that the checks of 5G MBS sessions rely on, and the simple MB-SMF's answers."""

import json
from dataclasses import replace
from urllib.parse import quote

import pytest
from harness.hosts import Host
from harness.processes import run_listener
from mbsmf.curl import send
from mbsmf.messages import JSON, Json, Request, Response, json_request
from mbsmf.peer import ADDRESS, Mbsmf
from mbsmf.schemas import Schemas
from mbsmf.service import AF_ID
from mbsmf.steps import PLMN, tai

pytestmark = pytest.mark.mostly_waiting

TMGIS = "/nmbsmf-tmgi/v1/tmgi"
SESSIONS = "/nmbsmf-mbssession/v1/mbs-sessions"
QOS = "/mbsServInfo/mbsMediaComps/1/mbsQoSReq"


def session_with(tmgi: Json) -> Json:
    component = {"mbsMedCompNum": 1, "mbsQoSReq": {"5qi": 65, "guarBitRate": "256 Kbps"}}
    return {
        "mbsSessionId": {"tmgi": tmgi},
        "serviceType": "BROADCAST",
        "ingressTunAddrReq": True,
        "mbsServiceArea": {"taiList": [tai("000001")]},
        "mbsServInfo": {"mbsMediaComps": {"1": component}},
    }


def deallocation(tmgis: Json) -> Request:
    return Request("DELETE", f"{TMGIS}?tmgi-list={quote(json.dumps(tmgis))}")


def test_the_validator_rejects_bad_requests(here: Host) -> None:
    def create(**changes: Json) -> Request:
        fields = {name: value for name, value in (session | changes).items() if value is not None}
        return json_request("POST", SESSIONS, {"mbsSession": fields})

    def patch(op: str, path: str, value: Json) -> Request:
        return json_request("PATCH", f"{SESSIONS}/1", [{"op": op, "path": path, "value": value}])

    peer = Mbsmf(here).start()
    allocation = json_request("POST", TMGIS, {"tmgiNumber": 1})
    (tmgi,) = send(peer.url, allocation).json()["tmgiList"]
    session = session_with(tmgi)
    assert send(peer.url, create()).status == 201
    assert send(peer.url, patch("replace", f"{QOS}/5qi", 66)).status == 204
    for request, cause in [
        (replace(allocation, target="/3gpp-mbs-tmgi/v1/allocate"), "has no path"),
        (replace(allocation, method="PUT"), "has no method PUT"),
        (replace(allocation, target=f"{TMGIS}?count=1"), "has no query parameter"),
        (replace(allocation, headers={"content-type": "text/plain"}), "the content type"),
        (replace(allocation, body=b"{"), "is not JSON"),
        (json_request("POST", TMGIS, {"tmgiNumber": 0}), "less than the minimum"),
        (deallocation(tmgi), "is not of type 'array'"),
        (deallocation([tmgi | {"mbsServiceId": "1"}]), "does not match"),
        (Request("DELETE", f"{TMGIS}?tmgi-list=[]"), "must be percent-encoded"),
        (json_request("DELETE", f"{SESSIONS}/1", {}), "no body is allowed"),
        (create(serviceType=None), "'serviceType' is a required property"),
        (create(serviceType="Broadcast"), "is not one of"),
        (create(ingressTunnelReq=True), "has no property 'ingressTunnelReq'"),
        (create(tmgi=tmgi), "read-only"),
        (create(redMbsServArea=session["mbsServiceArea"]), "read-only"),
        (create(startTime="tomorrow"), "date-time"),
        (replace(patch("test", "/dnn", ""), headers={"content-type": JSON}), "the content type"),
        (patch("replace", "/anyUeInd", True), "does not apply"),
        (patch("replace", "/nothing/here", True), "does not apply"),
        (patch("test", "/serviceType", "MULTICAST"), "does not apply"),
        (patch("replace", f"{QOS}/guarBitRate", "256 kbps"), "does not match"),
        (patch("add", f"{QOS}/arp", {}), "has no property 'arp'"),
        (patch("replace", "/mbsServiceArea/taiList", []), "taiList"),
    ]:
        assert send(peer.url, request).status == 400, request
        with pytest.raises(AssertionError, match=cause):
            peer.assert_no_violation()
        peer.server.violations.clear()


@pytest.mark.parametrize("is_nef", [False, True], ids=["mb-smf", "nef"])
def test_the_answers_of_the_simple_mbsmf_conform(here: Host, is_nef: bool) -> None:
    def exchange(request: Request, *expected: int) -> Response:
        operation = schemas.check_request(request)
        response = send(root, request)
        assert response.status in expected, (request, response)
        schemas.check_response(operation, response)
        return response

    def post(path: str, body: Json, *expected: int) -> Response:
        of_nef = {"afId": AF_ID} if is_nef else {}
        return exchange(json_request("POST", path, body | of_nef), *expected)

    def allocate(wanted: Json, expected: int = 200) -> Json:
        if not is_nef:
            return post(TMGIS, wanted, expected).json()
        answer = post("/3gpp-mbs-tmgi/v1/allocate", {"tmgiParams": wanted}, expected).json()
        return answer.get("tmgiInfo", answer)

    def path_of(created: Response) -> str:
        assert created.headers["location"].startswith(f"{root}{sessions}/")
        return created.headers["location"].removeprefix(root)

    schemas = Schemas(is_nef=is_nef)
    root = f"http://{ADDRESS}:7777"
    sessions = "/3gpp-mbs-session/v1/mbs-sessions" if is_nef else SESSIONS
    with run_listener(here, f"--mbsmf {ADDRESS}:7777"):
        (tmgi,) = allocate({"tmgiNumber": 1})["tmgiList"]
        assert allocate({"tmgiList": [tmgi]})["tmgiList"] == [tmgi]
        unknown = {"mbsServiceId": "fedcba", "plmnId": PLMN}
        assert allocate({"tmgiList": [unknown]}, 404)["cause"] == "UNKNOWN_TMGI"
        post(sessions, {"mbsSession": session_with(unknown)}, 403, 404)
        created = post(sessions, {"mbsSession": session_with(tmgi)}, 201)
        assert created.json()["mbsSession"]["ingressTunAddr"]
        session = path_of(created)

        subscription = {
            "mbsSessionId": {"tmgi": tmgi},
            "eventList": [{"eventType": "MBS_REL_TMGI_EXPIRY"}],
            "notifyUri": "http://127.0.0.61:9471/events",
            "notifyCorrelationId": "an ID",
        }
        subscribed = post(f"{sessions}/subscriptions", {"subscription": subscription}, 201)
        area = {"op": "replace", "path": "/mbsServiceArea", "value": {"taiList": [tai("000002")]}}
        exchange(json_request("PATCH", session, [area]), 200, 204)
        exchange(Request("DELETE", path_of(subscribed)), 204)
        exchange(Request("DELETE", session), 204)
        exchange(Request("DELETE", session), 404)
        exchange(json_request("PATCH", session, [area]), 404)
        if is_nef:
            post("/3gpp-mbs-tmgi/v1/deallocate", {"tmgis": [tmgi]}, 204)
        else:
            exchange(deallocation([tmgi]), 204)
        allocate({"tmgiList": [tmgi]}, 404)
