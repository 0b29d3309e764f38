"""The steps that the checks of 5G MBS sessions share. They act on the check's only sidecar."""

import itertools
from collections.abc import Callable
from typing import TypeVar

from harness.api import ask, status
from harness.config import as_object, bearer, call, socket_address, table
from harness.packets import rtp
from harness.sidecar import Sidecar
from harness.timing import eventually

from mbsmf.messages import Json
from mbsmf.peer import Mbsmf
from mbsmf.service import AF_ID
from mbsmf.state import Session, Subscription

NOTIFY_LISTEN = "127.0.0.61:9471"
PLMN = {"mcc": "999", "mnc": "70"}
# Each frame is spoken only once, so that an earlier packet cannot pass for a later one.
FRAMES = itertools.count()

T = TypeVar("T")


def config(peer: Mbsmf, **more: object) -> str:
    fields: dict[str, object] = {"url": peer.url, "heartbeat_s": 1}
    if peer.is_nef:
        fields["af_id"] = AF_ID
    return table("mbsmf.core", fields | more) + call()


def put_bearer(name: str = "b", **changes: object) -> None:
    fields = as_object(bearer()) | {"tmgi": None, "bmsc": None, "system": "mbs", "mbsmf": "core"}
    fields |= {"tracking_areas": ["999-70-000001"], "gbr_kbps": 256}
    ask("PUT", f"bearers/{name}", fields | changes)


def tai(tac: str) -> Json:
    return {"plmnId": PLMN, "tac": tac}


def activation(name: str = "b") -> Json:
    return status()["bearers"][name]["activation"]


def connection() -> Json:
    return status()["mbsmf"]["core"]


def metric(sidecar: Sidecar, name: str) -> float:
    lines = sidecar.probe("metrics")[1].splitlines()
    (line,) = (line for line in lines if line.startswith(f'{name}{{mbsmf="core"}} '))
    return float(line.split()[1])


def reasons(kind: str) -> list[str]:
    return [event["reason"] for event in all_events(kind)]


def all_events(kind: str) -> list[Json]:
    return [event for event in ask("GET", "events/poll?all=true") if event["event"] == kind]


def wait_for(peer: Mbsmf, find: Callable[[], T | None]) -> T:
    """Returns the first true result of `find`. An invalid request ends the wait at once."""
    results = []

    def has_found() -> bool:
        peer.assert_no_violation()
        if result := find():
            results.append(result)
        return bool(results)

    try:
        eventually(has_found)
    except AssertionError as failure:
        failure.add_note(f"requests: {[(each.kind, each.status) for each in peer.log]}")
        raise
    return results[0]


def wait_until_active(peer: Mbsmf, name: str = "b", *, unlike: Session | None = None) -> Session:
    """Waits until the sidecar and the MB-SMF agree on a session, and returns the MB-SMF's."""

    def agreed() -> Session | None:
        ours = status()["bearers"][name]
        theirs = peer.state.session_with(ours["tmgi"])
        if not theirs or theirs is unlike or ours["activation"]["state"] != "active":
            return None
        is_same = ours["bmsc"] == socket_address(theirs.tunnel.host, theirs.tunnel.port)
        return theirs if is_same else None

    return wait_for(peer, agreed)


def wait_until_subscribed(
    peer: Mbsmf, session: Session, *, unlike: Subscription | None = None
) -> Subscription:
    """Waits until the session has exactly one subscription, and returns it."""

    def only_one() -> Subscription | None:
        found = peer.state.subscriptions_to(session)
        return found[0] if len(found) == 1 and found[0] is not unlike else None

    return wait_for(peer, only_one)


def wait_for_refusal(peer: Mbsmf, name: str = "b") -> Json:
    """Returns a bearer's first `bearer_refused` event."""

    def refusals() -> list[Json]:
        return [event for event in all_events("bearer_refused") if event["bearer"] == name]

    return wait_for(peer, refusals)[0]


def wait_for_checks(peer: Mbsmf, count: int = 2) -> None:
    """Waits for further checks. After the second, the sidecar has acted on the first one."""
    before = len(peer.exchanges("check"))
    wait_for(peer, lambda: len(peer.exchanges("check")) >= before + count)


def assert_carries_speech(peer: Mbsmf, session: Session) -> None:
    """Talks until the independent ROHC decoder has restored a packet from the session's tunnel."""
    udp = peer.host.udp("127.0.0.61")
    spoken = set()

    def is_heard() -> bool:
        packet = rtp(next(FRAMES)) + b"the same words"
        spoken.add(packet)
        udp.sendto(packet, ("127.0.0.61", 5004))
        return not spoken.isdisjoint(session.tunnel.receive())

    wait_for(peer, is_heard)
