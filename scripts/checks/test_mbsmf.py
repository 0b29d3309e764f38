"""5G MBS sessions, from creation to release, against an MB-SMF and a NEF built on h2.

In each check, every request must also conform to 3GPP's OpenAPI files.
"""

import time

import pytest
from harness.api import ask, events, status
from harness.commands import run
from harness.hosts import Host
from harness.sidecar import Sidecar
from harness.timing import TIMEOUT_SECONDS
from mbsmf.messages import Response, json_response, problem
from mbsmf.peer import Mbsmf
from mbsmf.steps import (
    NOTIFY_LISTEN,
    PLMN,
    activation,
    assert_carries_speech,
    config,
    connection,
    put_bearer,
    reasons,
    tai,
    wait_for,
    wait_for_checks,
    wait_for_refusal,
    wait_until_active,
    wait_until_subscribed,
)

pytestmark = pytest.mark.mostly_waiting
pytest_plugins = ["mbsmf.fixtures"]


def announcement() -> str:
    return run("mb2u ctl announcement b --xml")


def test_a_session_from_a_tracking_area_to_its_removal(here: Host, either: Mbsmf) -> None:
    peer = either
    with Sidecar(here).running(config(peer, notify_listen=NOTIFY_LISTEN)):
        put_bearer(arp=2)
        first = wait_until_active(peer)
        assert first.document["serviceType"] == "BROADCAST"
        assert first.area == {"taiList": [tai("000001")]}
        arp = {"priorityLevel": 2, "preemptCap": "NOT_PREEMPT", "preemptVuln": "PREEMPTABLE"}
        assert first.qos == {"5qi": 65, "guarBitRate": "256 Kbps", "reqMbsArp": arp}
        assert "mbsFlowDescs" not in str(first.document)
        assert_carries_speech(peer, first)
        assert f"<mbs-session-id>{first.tmgi}<" in announcement()
        assert "<mbs-session-mode>broadcast<" in announcement()
        assert activation()["mbsmf"] == "core" and activation()["reduced_area"] is None
        assert connection()["urls"] == [peer.url] and connection()["tmgis"] == 1
        wait_until_subscribed(peer, first)
        wait_for_checks(peer, 1)

        ask("PATCH", "bearers/b", {"tracking_areas": ["999-70-000002", "999-70-00000a"]})
        assert wait_until_active(peer) is first
        assert [each["tac"].lower() for each in first.area["taiList"]] == ["000002", "00000a"]
        ask("PATCH", "bearers/b", {"arp": 1, "may_preempt": True, "preemptable": False})
        assert wait_until_active(peer) is first
        arp = {"priorityLevel": 1, "preemptCap": "MAY_PREEMPT", "preemptVuln": "NOT_PREEMPTABLE"}
        assert first.qos == {"5qi": 65, "guarBitRate": "256 Kbps", "reqMbsArp": arp}
        assert_carries_speech(peer, first)
        assert peer.actions() == ["allocate", "create", "subscribe", "modify", "modify"]

        ask("PATCH", "bearers/b", {"gbr_kbps": 1500, "qci": 66})
        second = wait_until_active(peer, unlike=first)
        assert second.qos["guarBitRate"] in ("1500 Kbps", "1.5 Mbps") and second.qos["5qi"] == 66
        wait_for(peer, lambda: peer.state.tmgis == {second.tmgi})
        wait_until_subscribed(peer, second)
        assert peer.actions()[5:7] == ["allocate", "create"]

        before = len(peer.actions())
        ask("DELETE", "bearers/b")
        wait_for(peer, lambda: peer.state.is_empty() and len(peer.actions()) >= before + 3)
        releases = [kind for kind in peer.actions()[7:] if kind != "subscribe"]
        assert releases == ["unsubscribe", "delete", "deallocate"] * 2
        assert {exchange.status for exchange in peer.log} <= {200, 201, 204}
        assert [event["mbsmf"] for event in events("bearer_activated")] == ["core"] * 2
        assert not events("bearer_refused") and not events("bearer_ended")


def test_a_three_digit_mnc_and_cells(here: Host, peer: Mbsmf) -> None:
    plmn = peer.plmn = {"mcc": "310", "mnc": "026"}
    with Sidecar(here).running(config(peer)):
        cells = ["310-026-000001-000000011", "310-26-000002-000000021", "310-026-000001-000000012"]
        put_bearer(tracking_areas=[], cells=cells)
        session = wait_until_active(peer)
        assert session.tmgi.endswith("136020") and list(session.area) == ["ncgiList"]
        requested = [
            (entry["tai"], cell) for entry in session.area["ncgiList"] for cell in entry["cellList"]
        ]
        assert sorted(requested, key=lambda pair: pair[1]["nrCellId"]) == [
            ({"plmnId": network, "tac": tac}, {"plmnId": network, "nrCellId": cell})
            for network, tac, cell in [
                (plmn, "000001", "000000011"),
                (plmn, "000001", "000000012"),
                ({"mcc": "310", "mnc": "26"}, "000002", "000000021"),
            ]
        ]
        assert_carries_speech(peer, session)
        # The patch must remove one list, and add the other.
        ask("PATCH", "bearers/b", {"tracking_areas": ["310-026-000003"], "cells": []})
        assert wait_until_active(peer) is session
        assert session.area == {"taiList": [{"plmnId": plmn, "tac": "000003"}]}
        ask("DELETE", "bearers/b")
        wait_for(peer, peer.state.is_empty)


@pytest.mark.parametrize("kind", ["nef", "5g-mag", "slow-clock", "fast-clock"])
def test_a_tmgi_is_renewed(here: Host, kind: str) -> None:
    peer = Mbsmf(here, is_nef=kind == "nef").start()
    peer.writes_like_5g_mag = kind == "5g-mag"
    peer.clock_error_seconds = {"slow-clock": -3600, "fast-clock": 3600}.get(kind, 0)
    peer.lifetime_seconds = 8
    with Sidecar(here).running(config(peer, heartbeat_s=3600)):
        put_bearer()
        session = wait_until_active(peer)
        # The second renewal shows that the sidecar has understood the answer to the first.
        wait_for(peer, lambda: len(peer.exchanges("renew")) >= 2)
        assert peer.exchanges("renew")[1].time - peer.exchanges("allocate")[0].time > 5
        assert wait_until_active(peer) is session and peer.actions() == ["allocate", "create"]
        assert_carries_speech(peer, session)
        assert not events("bearer_refused") and not events("bearer_ended")


def test_an_unknown_tmgi_is_replaced_at_its_renewal(here: Host, peer: Mbsmf) -> None:
    peer.writes_like_5g_mag = True
    peer.lifetime_seconds = 6
    with Sidecar(here).running(config(peer, heartbeat_s=3600)):
        put_bearer()
        first = wait_until_active(peer)
        peer.lifetime_seconds = 7200
        peer.state.end_tmgi(first.tmgi)
        assert_carries_speech(peer, wait_until_active(peer, unlike=first))
        assert peer.exchanges("renew")[-1].status == 404 and len(events("bearer_ended")) == 1


@pytest.mark.parametrize("code", [403, 501])
def test_a_refused_patch_leads_to_make_before_break(here: Host, peer: Mbsmf, code: int) -> None:
    peer.writes_like_5g_mag = True
    peer.answers = {"modify": problem(code), "check": problem(code)}
    with Sidecar(here).running(config(peer)):
        put_bearer()
        first = wait_until_active(peer)
        # A refused check is not a lost session. The sidecar renews the TMGI instead.
        wait_for(peer, lambda: peer.exchanges("check") and peer.exchanges("renew"))
        assert not events("bearer_refused")
        peer.delayed = {"create"}
        ask("PATCH", "bearers/b", {"tracking_areas": ["999-70-000002"]})
        wait_for(peer, lambda: len(peer.state.sessions) == 2)
        assert_carries_speech(peer, first)
        assert activation()["state"] == "changing"
        peer.delayed = set()
        second = wait_until_active(peer, unlike=first)
        assert second.area == {"taiList": [tai("000002")]}
        assert_carries_speech(peer, second)
        wait_for(peer, lambda: "deallocate" in peer.actions())
        assert peer.actions()[2:] == ["modify", "allocate", "create", "delete", "deallocate"]
        assert peer.state.tmgis == {second.tmgi} and not events("bearer_ended")


def test_a_reduced_area_is_shown_and_announced(here: Host, either: Mbsmf) -> None:
    def change(**fields: object) -> object:
        ask("PATCH", "bearers/b", fields)
        assert wait_until_active(peer) is session
        return activation()["reduced_area"]

    peer = either
    peer.unserved_tacs = {"777777"}
    with Sidecar(here).running(config(peer)) as sidecar:
        cell = "999-70-000003-000000031"
        areas = ["999-70-555555", "999-70-777777"]
        put_bearer(tracking_areas=areas, cells=[cell, "999-70-777777-000000071"])
        session = wait_until_active(peer)
        remaining = {"tracking_areas": areas[:1], "cells": [cell]}
        assert activation()["reduced_area"] == remaining
        assert "555555" in announcement() and "777777" not in announcement()
        assert "reduced" in run("mb2u ctl status")
        # A check, a new priority and a take-over all leave the area as it is.
        wait_for_checks(peer)
        assert activation()["reduced_area"] == remaining
        assert change(arp=3) == remaining
        sidecar.take_over()
        wait_for_checks(peer)
        assert activation()["reduced_area"] == remaining
        assert change(tracking_areas=["999-70-000004"], cells=[]) is None
        assert change(tracking_areas=areas) == remaining | {"cells": []}
        peer.describes_areas_by_address = True
        unknown = change(tracking_areas=["999-70-000006", "999-70-777777"])
        assert unknown == {"tracking_areas": [], "cells": []}
        assert "mbs-service-areas" in announcement()
        assert_carries_speech(peer, session)


def test_the_status_never_shows_a_reduced_session_as_complete(here: Host, peer: Mbsmf) -> None:
    peer.unserved_tacs = {"777777"}
    with Sidecar(here).running(config(peer)):
        for number in range(15):
            put_bearer(f"b{number}", tracking_areas=["999-70-555555", "999-70-777777"])
            # A pause between the requests would hide a short inconsistency.
            deadline = time.monotonic() + TIMEOUT_SECONDS
            while (shown := activation(f"b{number}"))["state"] != "active":
                assert time.monotonic() < deadline
            assert shown["reduced_area"]


def test_a_session_without_a_tunnel_is_released_and_reported(here: Host, peer: Mbsmf) -> None:
    peer.writes_like_5g_mag = True
    peer.offers_tunnel = False
    with Sidecar(here).running(config(peer)):
        put_bearer()
        refusal = wait_for_refusal(peer)
        assert refusal["reason"] == "unusable" and "tunnel" in refusal["detail"]
        assert not status()["bearers"]["b"]["active"]
        peer.offers_tunnel = True
        session = wait_until_active(peer)
        assert_carries_speech(peer, session)
        wait_for(peer, lambda: peer.state.tmgis == {session.tmgi})
        assert peer.actions().index("delete") < peer.actions().index("deallocate")
        assert list(peer.state.sessions.values()) == [session]


def test_an_mbsmf_that_crashes_on_a_deletion(here: Host, peer: Mbsmf) -> None:
    peer.writes_like_5g_mag = True
    peer.crashes_on = "delete"
    with Sidecar(here).running(config(peer)):
        put_bearer("removed")
        removed = wait_until_active(peer, "removed")
        put_bearer()
        first = wait_until_active(peer)
        ask("DELETE", "bearers/removed")
        wait_for(peer, lambda: not connection()["connected"])
        assert_carries_speech(peer, first)
        # After the restart, another client gets the references of both sessions.
        for _ in range(2):
            peer.create(first.document | {"mbsSessionId": {"tmgi": peer.new_tmgi()}})
        others = dict(peer.state.sessions)
        assert list(others) == [removed.reference, first.reference]
        before = len(peer.log)
        peer.start()
        second = wait_until_active(peer, unlike=first)
        assert_carries_speech(peer, second)
        wait_for(peer, lambda: connection()["tmgis"] == 1)
        wait_for_checks(peer, 1)
        assert peer.state.sessions == others | {second.reference: second}
        assert not {each.request.target.rpartition("/")[2] for each in peer.log[before:]} & {
            *others
        }


def test_the_bearer_beyond_twenty_tmgis_waits_for_a_free_one(here: Host, peer: Mbsmf) -> None:
    peer.writes_like_5g_mag = True
    with Sidecar(here).running(config(peer)):
        for number in range(20):
            put_bearer(f"b{number}", area=f"area{number}")
        for number in range(20):
            wait_until_active(peer, f"b{number}")
        put_bearer()
        assert wait_for_refusal(peer)["reason"] == "unauthorized"
        ask("DELETE", "bearers/b0")
        assert_carries_speech(peer, wait_until_active(peer))
        assert len(peer.state.tmgis) == len(peer.state.sessions) == connection()["tmgis"] == 20


def test_a_check_finds_a_lost_session_and_a_silent_restart(here: Host, either: Mbsmf) -> None:
    peer = either
    with Sidecar(here).running(config(peer)):
        put_bearer()
        first = wait_until_active(peer)
        peer.state.end_session(first)
        second = wait_until_active(peer, unlike=first)
        assert second.tmgi == first.tmgi and reasons("bearer_ended") == ["lost"]
        # The connection stays open, as it does behind a proxy.
        peer.lose_state()
        third = wait_until_active(peer, unlike=second)
        assert_carries_speech(peer, third)
        assert peer.state.tmgis == {third.tmgi}


def test_a_creation_without_an_answer_leaks_nothing(here: Host, peer: Mbsmf) -> None:
    peer.delayed = {"create"}
    with Sidecar(here).running(config(peer, timeout_s=2)):
        put_bearer()
        assert wait_for_refusal(peer)["reason"] == "no_answer"
        wait_for(peer, lambda: peer.exchanges("deallocate"))
        peer.delayed = set()
        session = wait_until_active(peer)
        # The late answer has told the sidecar the first session's reference.
        deletions = wait_for(peer, lambda: peer.exchanges("delete"))
        assert deletions[0].request.target.endswith("/mbs-sessions/1")
        wait_for(peer, lambda: peer.state.tmgis == {session.tmgi})
        assert_carries_speech(peer, session)


def test_multicast_mode(here: Host, either: Mbsmf) -> None:
    def report(joining: str) -> object:
        body = (
            '<mcptt-mbs-usage-info xmlns="urn:3gpp:ns:mcpttMbsUsage:1.0">'
            "<ue-session-join-notification>"
            f"<mbs-multicast-joining-status>{joining}</mbs-multicast-joining-status>"
            f"<mbs-session-id>{session.tmgi}</mbs-session-id>"
            "</ue-session-join-notification><version>1</version></mcptt-mbs-usage-info>"
        )
        ask("POST", "batch", [{"method": "POST", "path": "/v1/users/unit/report", "body": body}])
        return ask("GET", "users/unit")["areas"]

    peer = either
    with Sidecar(here).running(config(peer)):
        put_bearer(mbs_mode="multicast")
        session = wait_until_active(peer)
        expected = {"serviceType": "MULTICAST", "activityStatus": "ACTIVE", "anyUeInd": True}
        assert session.document.items() >= expected.items()
        assert "<mbs-session-mode>multicast<" in announcement()
        assert "<report-ue-session-join-notification" in announcement()
        assert_carries_speech(peer, session)
        ask("PUT", "calls/c/members/unit", {"user": "unit", "media": "127.0.0.62:7000"})
        assert report("ue-session-join") == ["default"]
        assert report("ue-session-leave") == []
        ask("PATCH", "bearers/b", {"mbs_mode": "broadcast"})
        broadcast = wait_until_active(peer, unlike=session)
        assert broadcast.document["serviceType"] == "BROADCAST"
        assert not broadcast.document.keys() & {"activityStatus", "anyUeInd"}
        assert "report-ue-session-join-notification" not in announcement()


GRANT = {
    "tmgiList": [{"mbsServiceId": "000001", "plmnId": PLMN}],
    "expirationTime": "2999-01-01T00:00:00Z",
}
REFUSALS = [
    ("create", problem(404, cause="UNKNOWN_MBS_SERVICE_AREA"), "unknown_area"),
    ("create", problem(403, cause="OVERLAPPING_MBS_SERVICE_AREA"), "area_overlaps"),
    ("create", problem(403, cause="MBS_SERVICE_INFO_NOT_AUTHORIZED"), "qos_refused"),
    ("allocate", problem(500, cause="INSUFFICIENT_RESOURCES"), "no_resources"),
    ("allocate", problem(401), "unauthenticated"),
    ("allocate", problem(403), "unauthorized"),
    *[("allocate", problem(code), "overloaded") for code in (429, 503)],
    *[("allocate", problem(code), "undeliverable") for code in (408, 502, 504)],
    *[("allocate", problem(code), "invalid_request") for code in (400, 415, 501)],
    ("allocate", Response(500, body=b"<html>\xff"), "system_error"),
    ("allocate", Response(200, body=b"{"), "unusable"),
    ("allocate", json_response(200, GRANT | {"tmgiList": []}), "unusable"),
    # This answer is valid JSON, and is unusable only because of its size.
    ("allocate", json_response(200, GRANT | {"padding": "x" * (256 << 10)}), "unusable"),
]


def test_each_refusal_has_its_reason_and_is_described_in_words(here: Host, peer: Mbsmf) -> None:
    peer.tmgi_limit = 100
    with Sidecar(here).running(config(peer)):
        for number, (kind, answer, reason) in enumerate(REFUSALS):
            peer.answers = {kind: answer}
            put_bearer(f"b{number}")
            refusal = wait_for_refusal(peer, f"b{number}")
            assert refusal["reason"] == reason, refusal
            assert answer.status == 200 or str(answer.status) in refusal["detail"]
            ask("DELETE", f"bearers/b{number}")

        words = {
            "title": "Bad area",
            "detail": "No cell is there",
            "cause": "MANDATORY_IE_INCORRECT",
        }
        parameter = {"param": "/mbsSession/mbsServiceArea", "reason": "It is at sea"}
        peer.answers = {"create": problem(400, invalidParams=[parameter], **words)}
        put_bearer()
        detail = wait_for_refusal(peer)["detail"]
        assert all(text in detail for text in ["400", words["detail"], *parameter.values()]), detail
        assert "{" not in detail and activation()["problem"] == detail
        peer.answers = {}
        session = wait_until_active(peer)
        assert activation()["problem"] is None
        wait_for(peer, lambda: peer.state.tmgis == {session.tmgi})
        # This comes last, because the sidecar does not deallocate a TMGI that is unknown.
        peer.answers = {"create": problem(404, cause="UNKNOWN_TMGI")}
        put_bearer("last")
        assert wait_for_refusal(peer, "last")["reason"] == "unknown_tmgi"


def test_a_malformed_expiration_time_counts_as_ten_minutes(here: Host, peer: Mbsmf) -> None:
    peer.writes_like_5g_mag = True
    peer.state.tmgis.add("00000199f907")
    peer.answers = {"allocate": json_response(200, GRANT | {"expirationTime": "soon"})}
    with Sidecar(here).running(config(peer)):
        earliest = int(time.time())
        put_bearer()
        expires = wait_for(peer, lambda: activation()["tmgi_expires"])
        assert earliest + 599 <= expires <= time.time() + 601
