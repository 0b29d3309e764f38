"""Unicast that overloads the worker or the link causes no loss for emergencies or bearers."""

import json
import signal
import socket
import time

import pytest
from harness.api import ask, status
from harness.commands import run
from harness.config import bearer, call
from harness.hosts import Host
from harness.packets import (
    EMERGENCY,
    FLOOR_INDICATOR,
    TAKEN,
    floor,
    receive_pending,
    rtp,
    with_field,
)
from harness.sidecar import Sidecar
from harness.timing import eventually

HERE = "198.51.100.1"
FAR = "198.51.100.2"
XDP = "--xdp-interface down0"
# More seconds than a worker needs to learn a next hop or to be notified of a change.
UPDATE_SECONDS = 0.3


def large_call(number: int, members: int, lines: str = "areas = []") -> str:
    """Builds a unicast call with many members, all routed through the far host."""
    addresses = (f"100.{64 + number}.{n // 256}.{n % 256}" for n in range(members))
    lines += "".join(f"\nmembers.m{n}.media = '{to}:9'" for n, to in enumerate(addresses))
    return call(f"from = 'any'\n{lines}", f"{HERE}:{5100 + number}", f"crowd{number}")


def route_members(here: Host, far: Host) -> None:
    here.ip(f"route add 100.64.0.0/10 via {FAR}")
    # The far host discards the members' packets without sending an ICMP error.
    far.ip("route add blackhole 100.64.0.0/10")


def talk(server: socket.socket, ports: list[int], frames: range) -> None:
    start = time.monotonic()
    for frame in frames:
        for port in ports:
            server.sendto(rtp(frame, port), (HERE, port))
        time.sleep(max(0.0, start + 0.02 * (frame - frames.start + 1) - time.monotonic()))


def check_that_only_large_calls_lose_packets(
    here: Host, far: Host, large_calls: str, frames: int
) -> None:
    bmscs = [far.udp(FAR, 6000 + n) for n in range(2)]
    server = far.udp(FAR)
    member = far.udp(FAR, 8000)
    config = "".join(
        bearer(f"b{n}", area=str(n), bmsc=f"{FAR}:{6000 + n}", compression="none") for n in range(2)
    )
    lines = f"from = 'any'\nareas = ['0']\nmembers.m.media = '{FAR}:8000'"
    config += call(lines, f"{HERE}:5000", "emergency")
    config += call("from = 'any'\nareas = ['1']", f"{HERE}:5001", "broadcast")
    route_members(here, far)
    with Sidecar(here, flags="--workers 1").running(config + large_calls) as sidecar:
        taken = with_field(floor(TAKEN, 1), FLOOR_INDICATOR, EMERGENCY.to_bytes(2))
        server.sendto(taken, (HERE, 5000))
        assert member.recv(2048) == taken
        large_call_ports = range(5100, 5100 + large_calls.count("[calls."))
        talk(server, [*large_call_ports, 5001, 5000], range(frames))
        eventually(lambda: status()["unicast_shed"] and not status()["workers_overloaded"])
        assert sidecar.is_running() and "is overloaded" in sidecar.log()
        assert receive_pending(member) == [rtp(frame, 5000) for frame in range(frames)]
        for port, bmsc in enumerate(bmscs, 5000):
            speech = [ip[28:] for ip in receive_pending(bmsc) if ip[29] != 204]
            assert speech == [rtp(frame, port) for frame in range(frames)]
        assert ask("GET", "calls/emergency/status")["unicast_shed"] == 0


@pytest.mark.usefixtures("io")
def test_an_overloaded_worker_is_not_mistaken_for_a_hung_one(here: Host, far: Host) -> None:
    # 400 frames last 8 s, which is longer than the limit for a hung worker.
    check_that_only_large_calls_lose_packets(
        here, far, "".join(large_call(n, 4000) for n in range(16)), 400
    )


@pytest.mark.parametrize("has_own_ports", [False, True])
def test_unicast_is_shed_before_a_slow_links_queue_overflows(
    has_own_ports: bool, here: Host, far: Host
) -> None:
    def lines(number: int) -> str:
        source = f"\nunicast_from = '{HERE}:{5100 + number}'" if has_own_ports else ""
        return "areas = []" + source

    # The unicast calls need about 60 Mbit/s. The queue has Linux's default length.
    here.run("tc qdisc add dev down0 root handle 1: tbf rate 20mbit burst 3000 limit 1m")
    here.run("tc qdisc add dev down0 parent 1:1 pfifo limit 1000")
    check_that_only_large_calls_lose_packets(
        here, far, "".join(large_call(n, 100, lines(n)) for n in range(20)), 100
    )
    assert [
        queue["drops"] for queue in json.loads(here.run("tc -s -json qdisc show dev down0"))
    ] == [0, 0]


def frames_received(host: Host, device: str = "down0") -> int:
    [link] = json.loads(host.run(f"ip -s -json link show {device}"))
    return int(link["stats64"]["rx"]["packets"])


def wait_for_count(counter: str, count: int) -> None:
    eventually(lambda: status()[counter] == count)


def receive_through_a_ring(here: Host, far: Host) -> None:
    """Makes the far end queue up to 256 frames for a kernel thread, and drop any more."""
    here.run("ethtool -K down0 tso off")
    far.run("ethtool -K down0 gro on")
    far.run("tee /sys/class/net/down0/threaded", "1")


def test_unicast_to_4000_members_goes_by_af_xdp(here: Host, far: Host) -> None:
    receive_through_a_ring(here, far)
    route_members(here, far)
    server = far.udp(FAR)
    with Sidecar(here, flags=f"{XDP} --workers 1").running(large_call(0, 4000)):
        # The first packet goes by socket, since the next hop is not known yet.
        server.sendto(rtp(0), (HERE, 5100))
        wait_for_count("unicast_packets", 4000)
        time.sleep(UPDATE_SECONDS)
        before = frames_received(far)
        by_xdp = status()["xdp_sent"]
        lost = status()["unicast_lost"]
        for frame in range(1, 50):
            server.sendto(rtp(frame), (HERE, 5100))
            wait_for_count("unicast_packets", 4000 * (frame + 1))
        eventually(lambda: frames_received(far) >= before + 49 * 4000)
        assert (status()["xdp_sent"] - by_xdp, status()["unicast_lost"]) == (49 * 4000, lost)


def test_bursts_of_4000_broadcast_calls_lose_nothing_on_af_xdp(here: Host, far: Host) -> None:
    def speech_of_a_burst(sidecar: Sidecar, frame: int) -> int:
        for first in range(0, 4000, 1000):
            sidecar.signal(signal.SIGSTOP)
            for n in range(first, first + 1000):
                server.sendto(rtp(frame, n), (HERE, 10_000 + n))
            sidecar.signal(signal.SIGCONT)
            wait_for_count("packets_in", 4000 * frame + first + 1000)
        time.sleep(UPDATE_SECONDS)
        return sum(ip[29] != 204 for bmsc in bmscs for ip in receive_pending(bmsc))

    receive_through_a_ring(here, far)
    server = far.udp(FAR)
    bmscs = [far.udp(FAR, 6000 + n) for n in range(40)]
    config = "".join(
        bearer(f"b{n}", area=str(n), bmsc=f"{FAR}:{6000 + n}", compression="none")
        for n in range(40)
    )
    config += "".join(
        call(f"from = 'any'\nareas = ['{n % 40}']", f"{HERE}:{10_000 + n}", f"c{n}")
        for n in range(4000)
    )
    flags = f"{XDP} --xdp-mode copy --workers 1 --stale-ms 0 --map-repeat-ms 60000"
    with Sidecar(here, flags=flags).running(config) as sidecar:
        # The first two bursts map the calls and resolve the next hops.
        for frame in range(2):
            speech_of_a_burst(sidecar, frame)
        by_xdp = status()["xdp_sent"]
        assert [speech_of_a_burst(sidecar, frame) for frame in range(2, 7)] == [4000] * 5
        assert status()["xdp_sent"] >= by_xdp + 5 * 4000 and not status()["xdp_zero_copy"]


def test_a_member_with_a_route_of_its_own_does_not_follow_its_neighbours(
    here: Host, far: Host
) -> None:
    def members_reached_over_side_link() -> int:
        time.sleep(UPDATE_SECONDS)
        before = frames_received(far, "side0")
        by_xdp = status()["xdp_sent"]
        frames = range(status()["packets_in"], status()["packets_in"] + 25)
        talk(server, [5100], frames)
        eventually(lambda: status()["unicast_packets"] == 256 * frames.stop)
        assert status()["xdp_sent"] > by_xdp + 25 * 256 // 2
        time.sleep(UPDATE_SECONDS)
        # Rounding down discards the few ARP packets and IPv6 router solicitations.
        return (frames_received(far, "side0") - before) // len(frames)

    here.link("side0", far, "192.0.2")
    route_members(here, far)
    server = far.udp(FAR)
    with Sidecar(here, flags=f"{XDP} --workers 1").running(large_call(0, 256)):
        assert members_reached_over_side_link() == 0
        here.ip("route add 100.64.0.64/28 via 192.0.2.2")
        assert members_reached_over_side_link() == 16
        here.ip("route add default via 192.0.2.2 table 7", "rule add to 100.64.0.200/30 table 7")
        assert members_reached_over_side_link() == 20
        here.ip("route delete 100.64.0.64/28")
        assert members_reached_over_side_link() == 4


@pytest.mark.parametrize("network", ["", "--veth", "--veth --sockets"])
def test_the_benchmark_measures_unicast_and_an_emergency(network: str) -> None:
    flags = "--calls 3 --members 40 --emergency --duration 0.5 --rounds 1 --json"
    result = json.loads(run(f"mb2u bench {network} {flags}"))
    assert result["baseline"] == "sendmmsg loop"
    for relay in result["relays"]:
        assert relay["delivered"] > 1000 and relay["wrong"] == 0
    emergency = result["relays"][0]["emergency"]
    assert emergency["delivered"] > 100 and emergency["latency_us"]["p50"] > 0
