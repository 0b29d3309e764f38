"""Carries out valid requests, as an MB-SMF (TS 29.532) or as a NEF (TS 29.522)."""

import itertools
from datetime import UTC, datetime, timedelta

import jsonpatch
from harness.hosts import Host
from jsonpointer import JsonPointerException

from mbsmf.messages import Json, Request, Response, json_response, problem
from mbsmf.schemas import Operation, Schemas, Violation
from mbsmf.state import Session, State, Subscription, Tunnel, tmgi_octets

AF_ID = "af-of-the-checks"
UPF_ADDRESS = "127.0.0.7"
# These have letters in hex. No two MB-SMFs of a check ever allocate the same one.
SERVICE_IDS = itertools.count(0xABC001)
# The kind of request for each operationId of the two APIs.
KINDS = {
    "AllocateTmgi": "allocate",
    "TMGIDeallocate": "deallocate",
    "DeallocateTmgi": "deallocate",
    "Create": "create",
    "CreateMBSSession": "create",
    "Update": "modify",
    "ModifyIndMBSSession": "modify",
    "Release": "delete",
    "DeleteIndMBSSession": "delete",
    "StatusSubscribe": "subscribe",
    "CreateMBSSessionsSubsc": "subscribe",
    "StatusUnSubscribe": "unsubscribe",
    "DeleteIndMBSSessionsSubsc": "unsubscribe",
}


def kind_of(operation: Operation, request: Request) -> str:
    """Returns a value of `KINDS`, or "renew", or "check" for a PATCH that only tests."""
    kind = KINDS[operation.name]
    if kind == "allocate" and "tmgiList" in request.json().get("tmgiParams", request.json()):
        return "renew"
    if kind == "modify" and all(item["op"] == "test" for item in request.json()):
        return "check"
    return kind


class Service:
    def __init__(self, host: Host, root: str, *, is_nef: bool) -> None:
        self.host = host
        self.is_nef = is_nef
        self.schemas = Schemas(is_nef=is_nef)
        self.state = State()
        # The start of each Location header.
        self.root = root
        self.plmn = {"mcc": "999", "mnc": "70"}
        self.lifetime_seconds = 7200
        self.tmgi_limit = 20
        self.subscription_seconds = 0
        self.clock_error_seconds = 0
        # Whether to write answers as 5G-MAG's MB-SMF does: with upper-case hex, microseconds and
        # "+00:00", an empty tmgiList after a renewal, and no expirationTime in a new session.
        self.writes_like_5g_mag = False
        self.offers_tunnel = True
        # The MB-SMF's schema lists no Location header for a new subscription.
        self.locates_subscriptions = True
        # The codes of the tracking areas that are removed from each requested area.
        self.unserved_tacs: set[str] = set()
        self.describes_areas_by_address = False

    def now(self) -> datetime:
        return datetime.now(UTC) + timedelta(seconds=self.clock_error_seconds)

    def time_after(self, seconds: int) -> str:
        time = self.now() + timedelta(seconds=seconds)
        if self.writes_like_5g_mag:
            return time.isoformat(timespec="microseconds")
        return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")

    def location(self, path: str) -> str:
        api = "3gpp-mbs-session" if self.is_nef else "nmbsmf-mbssession"
        return f"{self.root}/{api}/v1/mbs-sessions/{path}"

    def carry_out(self, kind: str, operation: Operation, request: Request) -> Response:
        body = request.json() if request.body else {}
        if self.is_nef and request.method == "POST" and body["afId"] != AF_ID:
            raise Violation(f"the afId is {body['afId']!r}")
        match kind:
            case "allocate" | "renew":
                return self.allocate(body["tmgiParams"] if self.is_nef else body)
            case "deallocate":
                tmgis = body["tmgis"] if self.is_nef else operation.query["tmgi-list"]
                return self.deallocate({tmgi_octets(tmgi) for tmgi in tmgis})
            case "create":
                return self.create(body["mbsSession"])
            case "subscribe":
                return self.subscribe(body["subscription"])
            case "unsubscribe":
                if self.state.subscriptions.pop(operation.reference, None):
                    return Response(204)
                return problem(404, cause="SUBSCRIPTION_NOT_FOUND")
        session = self.state.sessions.get(operation.reference)
        if not session:
            return problem(404, cause="UNKNOWN_MBS_SESSION")
        if kind == "delete":
            self.state.end_session(session)
            return Response(204)
        return self.modify(session, body)

    def new_tmgi(self) -> Json:
        service_id = format(next(SERVICE_IDS), "06X" if self.writes_like_5g_mag else "06x")
        tmgi = {"mbsServiceId": service_id, "plmnId": self.plmn}
        self.state.tmgis.add(tmgi_octets(tmgi))
        return tmgi

    def allocate(self, wanted: Json) -> Response:
        if len(wanted) != 1:
            raise Violation("an allocation needs either tmgiNumber or tmgiList")
        renewed = wanted.get("tmgiList", [])
        if not self.state.tmgis.issuperset(map(tmgi_octets, renewed)):
            return problem(404, cause="UNKNOWN_TMGI")
        count = wanted.get("tmgiNumber", 0)
        if len(self.state.tmgis) + count > self.tmgi_limit:
            return problem(403, title="Forbidden")
        tmgis = [self.new_tmgi() for _ in range(count)]
        if not self.writes_like_5g_mag:
            tmgis += renewed
        granted = {"tmgiList": tmgis, "expirationTime": self.time_after(self.lifetime_seconds)}
        return json_response(200, {"tmgiInfo": granted} if self.is_nef else granted)

    def deallocate(self, tmgis: set[str]) -> Response:
        if not tmgis <= self.state.tmgis:
            return problem(404, cause="UNKNOWN_TMGI")
        for tmgi in tmgis:
            self.state.end_tmgi(tmgi)
        return Response(204)

    def new_tunnel(self, address: str = UPF_ADDRESS) -> Tunnel:
        return Tunnel(self.host.udp(address))

    def create(self, document: Json) -> Response:
        if document.get("tmgiAllocReq"):
            raise Violation("the session asks for a TMGI, although one was allocated for it")
        tmgi = document["mbsSessionId"]["tmgi"]
        if tmgi_octets(tmgi) not in self.state.tmgis:
            return problem(404, cause="UNKNOWN_TMGI")
        if self.state.session_with(tmgi_octets(tmgi)):
            return problem(403, cause="MBS_SESSION_ALREADY_CREATED")
        session = Session(str(next(self.state.references)), document, self.new_tunnel())
        self.state.sessions[session.reference] = session
        created = {"mbsSessionId": {"tmgi": tmgi}, "tmgi": tmgi} | self.reduction(session)
        if self.offers_tunnel and document.get("ingressTunAddrReq"):
            created["ingressTunAddr"] = [session.tunnel.as_json()]
        if not self.writes_like_5g_mag:
            created["expirationTime"] = self.time_after(self.lifetime_seconds)
        response = json_response(201, {"mbsSession": created})
        return response.with_header("location", self.location(session.reference))

    def reduction(self, session: Session) -> Json:
        """Returns the property of MbsSession that describes the remaining area, if it is less."""
        remaining = {}
        for name, entries in session.area.items():
            tacs = self.unserved_tacs
            if served := [each for each in entries if each.get("tai", each)["tac"] not in tacs]:
                remaining[name] = served
        if remaining == session.area:
            return {}
        if self.describes_areas_by_address:
            return {"extRedMbsServArea": {"civicAddressList": [{"country": "FI", "A3": "Oulu"}]}}
        return {"redMbsServArea": remaining}

    def modify(self, session: Session, patch: Json) -> Response:
        try:
            document = jsonpatch.apply_patch(session.document, patch)
        except (jsonpatch.JsonPatchException, JsonPointerException) as error:
            raise Violation(f"the patch does not apply to {session.document}: {error}") from error
        self.schemas.check_session(document)
        for name in "mbsSessionId", "serviceType":
            if document[name] != session.document[name]:
                raise Violation(f"the patch changes {name}")
        session.document = document
        reduction = self.reduction(session)
        changed = [item["path"] for item in patch if item["op"] != "test"]
        if not reduction or not any(path.startswith("/mbsServiceArea") for path in changed):
            return Response(204)
        if self.is_nef:
            name = "Ext" if self.describes_areas_by_address else ""
            (area,) = reduction.values()
            return json_response(200, {f"reduced{name}MbsServArea": area})
        updated = {"mbsSessionId": document["mbsSessionId"]} | reduction
        return json_response(200, {"mbsSession": updated})

    def subscribe(self, document: Json) -> Response:
        session = self.state.session_with(tmgi_octets(document["mbsSessionId"]["tmgi"]))
        if not session:
            return problem(404, cause="UNKNOWN_MBS_SESSION")
        reference = str(next(self.state.references))
        self.state.subscriptions[reference] = Subscription(reference, session, document)
        location = self.location(f"subscriptions/{reference}")
        granted = document | {"mbsSessionSubscUri": location}
        if self.subscription_seconds:
            granted["expiryTime"] = self.time_after(self.subscription_seconds)
        of_nef = {"afId": AF_ID, "subscriptionId": reference} if self.is_nef else {}
        response = json_response(201, {"subscription": granted} | of_nef)
        if self.locates_subscriptions:
            return response.with_header("location", location)
        return response
