"""MB2-C against a BM-SC built on python-diameter, directly and through a freeDiameter relay.

In each check that uses the `peer` fixture, tshark must also decode every message without a warning.
"""

import itertools
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest
from bmsc import ADDRESS, CLIENT, HOST, REALM, RELAY_PORT, Bearer, Bmsc, base_avp, relay
from harness.api import DEFAULT_NAME, ask, events, status
from harness.cluster import EtcdMember, Instance
from harness.commands import run
from harness.config import as_object, bearer, call, table
from harness.hosts import Host
from harness.packets import rtp
from harness.processes import capturing, run_listener
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

TSHARK = f"tshark -r diameter.pcapng -d tcp.port=={RELAY_PORT},diameter"
FRAMES = itertools.count()


def config(peer: str | list[str], **more: object) -> str:
    fields = {"peer": peer, "origin_host": CLIENT, "origin_realm": REALM, "heartbeat_s": 1}
    return table("mb2c.core", fields | more) + call()


def put_bearer(name: str = "b", **changes: object) -> None:
    fields = as_object(bearer()) | {"mb2c": "core", "service_areas": [1, 258], "gbr_kbps": 256}
    ask("PUT", f"bearers/{name}", fields | {"tmgi": None, "bmsc": None} | changes)


def wait_until_active(bmsc: Bmsc, name: str = "b") -> Bearer:
    """Waits until the sidecar and the BM-SC agree on a bearer, and returns the BM-SC's record."""

    def agreed() -> Bearer | None:
        ours = status()["bearers"][name]
        theirs = bmsc.state.bearers.get(bytes.fromhex(ours["tmgi"] or ""))
        is_same = theirs and ours["bmsc"] == "{}:{}".format(*theirs.tunnel.getsockname())
        return theirs if is_same and ours["activation"]["state"] == "active" else None

    eventually(agreed)
    found = agreed()
    assert found
    return found


def carries_speech(here: Host, over: Bearer) -> bool:
    speech = rtp(next(FRAMES), 7) + b"the same words"
    here.udp("127.0.0.61").sendto(speech, ("127.0.0.61", 5004))
    return any(over.tunnel.recv(2048).endswith(speech[12:]) for _ in range(100))


@pytest.fixture
def bmsc(here: Host, cleanup: ExitStack) -> Bmsc:
    here.ip(f"address add {ADDRESS}/32 dev lo")
    bmsc = Bmsc(here)
    cleanup.callback(bmsc.stop_node)
    return bmsc


@contextmanager
def read_by_tshark(here: Host) -> Iterator[None]:
    with capturing(here, "diameter.pcapng", "tcp or udp port 9"):
        yield
        # Once this marker is in the capture file, all earlier packets are too.
        here.udp(ADDRESS).sendto(b"the very end", (ADDRESS, 9))
        eventually(lambda: b"the very end" in Path("diameter.pcapng").read_bytes())
    assert "GCS-Action" in run(f"{TSHARK} -Y diameter")
    assert run(f"{TSHARK} -V -Y 'diameter && (_ws.expert || _ws.malformed)'") == ""


@pytest.fixture(params=["directly", "relayed"])
def peer(request: pytest.FixtureRequest, here: Host, bmsc: Bmsc) -> Iterator[str]:
    with read_by_tshark(here), ExitStack() as stack:
        bmsc.start_node()
        if request.param == "relayed":
            stack.enter_context(relay(here))
        yield f"{ADDRESS}:{RELAY_PORT if request.param == 'relayed' else 3868}"


def actions(bmsc: Bmsc) -> list[str]:
    return [kind for kind in bmsc.log if kind not in ("heartbeat", "renew")]


def test_a_bearer_from_activation_to_removal(here: Host, bmsc: Bmsc, peer: str) -> None:
    bmsc.lifetime = 4
    with Sidecar(here).running(config(peer)):
        put_bearer(arp=2)
        first = wait_until_active(bmsc)
        priority = first.qos.allocation_retention_priority
        assert (first.areas, first.qos.guaranteed_bitrate_dl) == ((1, 258), 256_000)
        assert (first.qos.qos_class_identifier, priority.priority_level) == (65, 2)
        assert (priority.pre_emption_capability, priority.pre_emption_vulnerability) == (1, 0)
        assert bmsc.log[0] == "heartbeat" and carries_speech(here, first)
        assert "<frequency>5230</frequency>" in run("mb2u ctl announcement b --xml")
        eventually(lambda: bmsc.log.count("renew") >= 3)

        ask("PATCH", "bearers/b", {"service_areas": [7]})
        assert wait_until_active(bmsc).areas == (7,)
        ask("PATCH", "bearers/b", {"arp": 1})
        assert wait_until_active(bmsc).qos.allocation_retention_priority.priority_level == 1
        assert actions(bmsc) == ["allocate", "activate", "modify", "modify"]

        ask("PATCH", "bearers/b", {"gbr_kbps": 512})
        second = wait_until_active(bmsc)
        assert second.qos.guaranteed_bitrate_dl == 512_000 and carries_speech(here, second)
        eventually(lambda: bmsc.state.tmgis == {second.tmgi})
        ask("DELETE", "bearers/b")
        eventually(lambda: not bmsc.state.tmgis)
        assert actions(bmsc)[4:] == ["allocate", "activate", *["deactivate", "deallocate"] * 2]
        reported = [event.get("tmgi") for event in events("announcement_changed")]
        assert reported == [first.tmgi.hex(), first.tmgi.hex(), second.tmgi.hex(), None]
        assert not events("bearer_refused") and not events("bearer_ended")


def test_a_terminated_bearer_loses_its_groups_and_is_activated_again(
    here: Host, bmsc: Bmsc, peer: str
) -> None:
    with Sidecar(here).running(config(peer)):
        put_bearer()
        first = wait_until_active(bmsc)
        assert carries_speech(here, first)
        put_bearer("spare")
        spare = wait_until_active(bmsc, "spare")
        assert bmsc.terminate(first) == 2001
        again = wait_until_active(bmsc)
        assert again.tmgi == first.tmgi and carries_speech(here, spare)
        assert bmsc.expire(spare.tmgi) == 2001
        assert wait_until_active(bmsc, "spare").tmgi != spare.tmgi and carries_speech(here, again)
        assert [event["reason"] for event in events("bearer_ended")] == [
            "terminated",
            "tmgi_expired",
        ]
        # The BM-SC sends a heartbeat, and then two requests that the sidecar must refuse.
        assert bmsc.notify([]).restart_counter in bmsc.client_counters
        assert bmsc.notify([], command=8388662).result_code == 3001
        assert bmsc.notify([base_avp("USER_NAME", "nobody")]).result_code == 5001


def test_a_retransmitted_termination_does_not_end_the_bearer_again(
    here: Host, bmsc: Bmsc, peer: str
) -> None:
    bmsc.reuses_flows = True
    with Sidecar(here).running(config(peer)):
        put_bearer()
        assert bmsc.terminate(wait_until_active(bmsc)) == 2001
        again = wait_until_active(bmsc)
        assert bmsc.retransmit().result_code == 2001
        heartbeats = bmsc.log.count("heartbeat")
        eventually(lambda: bmsc.log.count("heartbeat") > heartbeats)
        assert len(events("bearer_ended")) == 1 and carries_speech(here, again)


@pytest.mark.parametrize("code", [3003, 3005])
def test_a_peer_that_cannot_route_is_left_for_the_next(
    here: Host, bmsc: Bmsc, cleanup: ExitStack, code: int
) -> None:
    misrouting = Bmsc(here, 3869)
    cleanup.callback(misrouting.stop_node)
    misrouting.codes = {"heartbeat": code, "allocate": code}
    misrouting.start_node()
    bmsc.start_node()
    with Sidecar(here).running(config([f"{ADDRESS}:3869", f"{ADDRESS}:3868"])):
        put_bearer()
        assert carries_speech(here, wait_until_active(bmsc))
        assert f"({code})" in events("bearer_refused")[0]["detail"]


def test_a_busy_peer_is_left_alone_for_30_seconds(here: Host, bmsc: Bmsc) -> None:
    bmsc.start_node()
    with Sidecar(here).running(config(f"{ADDRESS}:3868")):
        eventually(lambda: bmsc.log)
        start = time.monotonic()
        bmsc.disconnect_as_busy()
        eventually(lambda: "it is busy" in (status()["mb2c"]["core"]["problem"] or ""))
        eventually(lambda: status()["mb2c"]["core"]["connected"], 60)
        assert time.monotonic() - start >= 30


def test_the_connection_is_made_from_the_local_address_once_the_host_has_it(
    here: Host, bmsc: Bmsc
) -> None:
    bmsc.start_node()
    with Sidecar(here).running(config(f"{ADDRESS}:3868", local_address="198.51.100.9")):
        eventually(lambda: "`local_address`" in (status()["mb2c"]["core"]["problem"] or ""))
        here.ip("address add 198.51.100.9/32 dev lo")
        eventually(lambda: status()["mb2c"]["core"]["connected"])
        assert "198.51.100.9:" in here.run("ss -Htn dport = 3868")


ALLOCATION = ["unauthorized", "no_resources", "unknown_tmgi", "too_many_tmgis", "system_error"]
ACTIVATION = [*ALLOCATION[:3], "tmgi_not_in_use", "area_overlaps", "unknown_flow", "qos_refused"]
ACTIVATION += ["unknown_area", "area_refused", "start_time", "invalid_request", "system_error"]


def test_each_refusal_is_described_and_retried(here: Host, bmsc: Bmsc, peer: str) -> None:
    def refusal_for(name: str, reason: str) -> str:
        def reported() -> list[Any]:
            return [event for event in events("bearer_refused") if event["bearer"] == name]

        eventually(reported)
        assert reported()[0]["reason"] == reason
        bmsc.masks = {}
        bmsc.codes = {}
        bmsc.silent = set()
        return str(reported()[0]["detail"])

    def refuses_activation(name: str, reason: str) -> str:
        put_bearer(name)
        eventually(lambda: status()["bearers"][name]["activation"]["state"] == "refused")
        problem = status()["bearers"][name]["activation"]["problem"]
        assert refusal_for(name, reason) == problem
        wait_until_active(bmsc, name)
        return str(problem)

    with Sidecar(here).running(config(peer, timeout_s=1)):
        descriptions = set()
        for kind, reasons in ("allocate", ALLOCATION), ("activate", ACTIVATION):
            for bit, reason in enumerate(reasons, 1):
                bmsc.masks = {kind: 1 << bit}
                descriptions.add(refuses_activation(f"{kind}-{bit}", reason))
        assert len(descriptions) == len(ALLOCATION + ACTIVATION)
        assert "activation failed: a service area is unknown" in descriptions
        bmsc.codes = {"activate": 5012}
        assert "unable to comply (5012)" in refuses_activation("code", "diameter_error")
        bmsc.codes = {"allocate": 3004}
        assert "too busy (3004)" in refuses_activation("busy", "undeliverable")
        bmsc.silent = {"activate"}
        assert "no answer came within 1 s" in refuses_activation("silent", "no_answer")

        put_bearer("changed")
        before = wait_until_active(bmsc, "changed")
        bmsc.masks = {"modify": 1 << 9}
        ask("PATCH", "bearers/changed", {"service_areas": [9]})
        eventually(lambda: status()["bearers"]["changed"]["activation"]["problem"])
        assert ask("GET", "bearers/changed/announcement")["service_areas"] == [1, 258]
        assert refusal_for("changed", "area_refused").startswith("modification failed")
        assert wait_until_active(bmsc, "changed") is before and before.areas == (9,)

        bmsc.lifetime = 8
        bmsc.masks = {"renew": 1 << 5}
        put_bearer("renewed")
        assert refusal_for("renewed", "system_error").startswith("renewing the TMGI failed")
        bmsc.lifetime = 3600
        for kind, bit, reason in [
            ("deactivate", 12, "system_error"),
            ("deallocate", 1, "unauthorized"),
            ("deallocate", 3, "system_error"),
        ]:
            put_bearer(f"{kind}-{bit}")
            wait_until_active(bmsc, f"{kind}-{bit}")
            bmsc.masks = {kind: 1 << bit}
            ask("DELETE", f"bearers/{kind}-{bit}")
            refusal_for(f"{kind}-{bit}", reason)
        # No TMGI has leaked, not even the one whose activation got no answer.
        held = {bytes.fromhex(entry["tmgi"]) for entry in status()["bearers"].values()}
        eventually(lambda: bmsc.state.tmgis == held == set(bmsc.state.bearers))


def test_our_restart_neither_leaks_nor_loses_a_bearer(here: Host, bmsc: Bmsc, peer: str) -> None:
    with Sidecar(here).running(config(peer)):
        put_bearer()
        first = wait_until_active(bmsc)
    with Sidecar(here).running(config(peer)) as sidecar:
        assert wait_until_active(bmsc) is first and carries_speech(here, first)
        # Kill the sidecar between an activation request and its answer.
        bmsc.silent = {"activate"}
        put_bearer("second", area="other")
        eventually(lambda: len(bmsc.state.bearers) == 2)
        sidecar.kill()
    bmsc.silent = set()
    with Sidecar(here).running(config(peer)):
        assert wait_until_active(bmsc) is first and carries_speech(here, first)
        held = {first.tmgi, wait_until_active(bmsc, "second").tmgi}
        eventually(lambda: bmsc.state.tmgis == held == set(bmsc.state.bearers))
    assert len(bmsc.client_counters) == 1


def test_traffic_continues_without_the_bmsc_and_bearers_return_after_its_restart(
    here: Host, bmsc: Bmsc, peer: str
) -> None:
    with Sidecar(here).running(config(peer)):
        put_bearer()
        first = wait_until_active(bmsc)
        for loses_state in False, True:
            bmsc.stop_node()
            eventually(lambda: status()["mb2c"]["core"]["problem"])
            assert carries_speech(here, first)
            if loses_state:
                bmsc.lose_state()
            request_count = len(bmsc.log)
            bmsc.start_node()
            eventually(lambda: not status()["mb2c"]["core"]["problem"] and bmsc.log[request_count:])  # noqa: B023
            assert (wait_until_active(bmsc) is first) != loses_state
        assert carries_speech(here, bmsc.only_bearer())
        # The connection stays open, so only the heartbeat can reveal this restart.
        bmsc.lose_state()
        assert carries_speech(here, wait_until_active(bmsc))
        assert [event["reason"] for event in events("bearer_ended")] == ["bmsc_restarted"] * 2
        assert "deallocate" not in bmsc.log


def test_peers_are_tried_in_turn_and_a_bad_one_is_dropped_with_its_cause(
    here: Host, bmsc: Bmsc, cleanup: ExitStack
) -> None:
    with here.entered():
        bad = cleanup.enter_context(socket.create_server((ADDRESS, 3869)))
    bad.settimeout(30)
    with Sidecar(here).running(config([f"{ADDRESS}:3869", f"{ADDRESS}:3868"])) as sidecar:
        for reply, cause in [
            (b"HTTP/1.1 400 Bad Request\r\n\r\n", "it is not Diameter"),
            (b"\x01\xff\xff\xfc", "16777212 octets, and the limit is 262144"),
            (b"", "did not exchange capabilities in time"),
        ]:
            with bad.accept()[0] as connection:
                assert connection.recv(1024)[5:8] == (257).to_bytes(3)
                connection.sendall(reply)
                assert connection.recv(1024) == b""
            eventually(lambda: cause in sidecar.log())  # noqa: B023
        bad.close()
        bmsc.start_node()
        put_bearer()
        assert carries_speech(here, wait_until_active(bmsc))
        assert status()["mb2c"]["core"]["peer_host"] == HOST


def test_outer_source_picks_among_a_tunnels_two_addresses(here: Host, bmsc: Bmsc) -> None:
    bmsc.more_addresses = ["::1"]
    bmsc.start_node()
    with Sidecar(here).running(config(f"{ADDRESS}:3868")):
        put_bearer(outer_source="[::]:0")
        eventually(lambda: events("bearer_activated") or events("bearer_refused"))
        assert not events("bearer_refused")
    on_ipv4 = bmsc.only_bearer()
    on_ipv6 = replace(on_ipv4, tunnel=here.udp("::1", on_ipv4.tunnel.getsockname()[1]))
    with Sidecar(here).running(config(f"{ADDRESS}:3868")):
        assert carries_speech(here, on_ipv6)
        ask("PATCH", "bearers/b", {"outer_source": None})
        assert wait_until_active(bmsc) is on_ipv4 and carries_speech(here, on_ipv4)


def test_both_watchdogs_and_both_ways_of_disconnecting(here: Host, bmsc: Bmsc) -> None:
    def counters() -> Any:  # noqa: ANN401
        return bmsc.node.peers[CLIENT].counters

    with read_by_tshark(here):
        bmsc.start_node()
        with Sidecar(here).running(config(f"{ADDRESS}:3868", watchdog_s=6, heartbeat_s=3600)):
            eventually(lambda: counters().dwr)
            bmsc.node.send_dwr(bmsc.node.peers[CLIENT].connection)
            eventually(lambda: counters().dwa)
            bmsc.node.send_dpr(bmsc.node.peers[CLIENT].connection)
            eventually(lambda: counters().dpa and bmsc.log == ["heartbeat"] * 2)
        assert counters().dpr == 1


def test_tshark_reads_the_simple_bmsc_and_the_values_that_were_asked_for(here: Host) -> None:
    here.ip(f"address add {ADDRESS}/32 dev lo")
    with (
        read_by_tshark(here),
        run_listener(here, f"--mb2c {ADDRESS}:3868 --tmgi-lifetime 90000") as simple_bmsc,
        Sidecar(here).running(config(f"{ADDRESS}:3868")),
    ):
        put_bearer(arp=3, may_preempt=True)
        eventually(lambda: events("bearer_activated"))
        ask("DELETE", "bearers/b")
        eventually(lambda: "is released" in simple_bmsc.log())
    tree = run(f"{TSHARK} -V -Y diameter")
    for line in [
        "MBMS-StartStop-Indication: START (0)",
        "MBMS service area code: 258",
        "Guaranteed-Bitrate-DL: 256000",
        "Priority-Level: 3",
        "PRE-EMPTION_CAPABILITY_ENABLED",
        "Estimated session duration days: 1",
        "Estimated session duration seconds: 3600",
        f"BMSC-Address Address: {ADDRESS}",
    ]:
        assert line in tree


def test_a_bearer_stays_active_through_a_take_over_a_step_down_and_a_kill(
    here: Host, bmsc: Bmsc, peer: str
) -> None:
    def is_served_by(instance: Instance) -> bool:
        link = instance.status()["mb2c"].get("core")
        return bool(link and link["connected"]) and carries_speech(here, activated)

    etcd = EtcdMember(here, 0, ["127.0.0.61"])
    etcd.start()
    first = Instance(here, DEFAULT_NAME, "127.0.1.1")
    second = Instance(here, "other", "127.0.1.2")
    first.configure(config(peer), None)
    first.start()
    put_bearer()
    activated = wait_until_active(bmsc)
    first.take_over()
    eventually(lambda: is_served_by(first))
    first.stop()
    for instance in (first, second):
        instance.configure(config(peer), [etcd])
        instance.start()
    eventually(lambda: is_served_by(first))
    assert second.status()["bearers"]["b"]["tmgi"] == activated.tmgi.hex()
    first.ask("POST", "cluster/step-down")
    eventually(lambda: is_served_by(second))
    second.take_over()
    eventually(lambda: is_served_by(second))
    second.kill()
    eventually(lambda: is_served_by(first))
    assert bmsc.state.bearers[activated.tmgi] is activated and len(bmsc.client_counters) == 1
    assert [kind for kind in actions(bmsc) if kind != "modify"] == ["allocate", "activate"]
