"""The sidecar reports reachability and loss accurately, and adapts to changes in the network."""

import socket
import sys
import time
from collections import Counter
from functools import partial
from typing import Any

import pytest
from harness.api import ask, status
from harness.config import as_object, bearer, call, socket_address
from harness.hosts import Host
from harness.packets import floor, payload_of, receive_pending, rtp, with_field
from harness.sidecar import Sidecar
from harness.talker import Talker
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

V4 = "198.51.100."
V6 = "2001:db8:1::"
NO_MAP_REPEATS = "--map-repeat-ms 60000"


def prefix(address: str) -> str:
    return f"{address}/{64 if ':' in address else 24}"


def local_talker(here: Host, *ports: int) -> Talker:
    return Talker(here.udp("127.0.0.61"), "127.0.0.61", *ports)


def bearer_status(field: str) -> Any:  # noqa: ANN401
    return status()["bearers"]["b"][field]


@pytest.mark.parametrize("subnet", [V4, V6])
@pytest.mark.usefixtures("io")
def test_a_bearer_sends_from_the_hosts_new_address(subnet: str, here: Host, far: Host) -> None:
    def comes_from(address: str) -> bool:
        return bool(bmsc.recvfrom(2048)[1][0] == address)

    bmsc = far.udp(f"{subnet}2", 6000)
    talker = local_talker(here)
    with Sidecar(here).running(bearer(bmsc=socket_address(f"{subnet}2", 6000)) + call()):
        for old, new in [(1, 7), (7, 8)]:
            talker.speak()
            here.ip(f"address delete {prefix(f'{subnet}{old}')} dev down0")
            if new == 8:
                talker.until(lambda: not bearer_status("reachable"))
            here.ip(f"address add {prefix(f'{subnet}{new}')} dev down0")
            talker.until(partial(comes_from, f"{subnet}{new}"))
        eventually(lambda: bearer_status("reachable"))


@pytest.mark.parametrize("subnet", [V4, V6])
@pytest.mark.usefixtures("io")
def test_a_bmsc_host_is_reported_unreachable_and_then_reachable_again(
    subnet: str, here: Host, far: Host
) -> None:
    with Sidecar(here).running(bearer(bmsc=socket_address(f"{subnet}3", 6000)) + call()) as sidecar:
        local_talker(here).until(
            lambda: '"bmsc_unreachable" bearer="b" reason="no_route"' in sidecar.log()
        )
        assert not bearer_status("reachable") and bearer_status("lost")["send_failed"] > 0
        ask("POST", "calls/c/unmap")
        far.ip(f"address add {prefix(f'{subnet}3')} dev down0")
        far.udp(f"{subnet}3", 6000)
        sidecar.wait_for_log("bmsc_reachable")


@pytest.mark.parametrize(("subnet", "beyond"), [(V4, "203.0.113.5"), (V6, "2001:db8:2::5")])
@pytest.mark.parametrize(
    ("route", "reason"), [("unreachable", "no_route"), ("prohibit", "filtered")]
)
@pytest.mark.usefixtures("io")
def test_a_routers_icmp_error_is_reported(
    subnet: str, beyond: str, route: str, reason: str, here: Host, far: Host
) -> None:
    for version in ("ipv4", "ipv6"):
        far.set(f"{version}/conf/all/forwarding", 1)
    far.ip(f"route add {route} {beyond}")
    here.ip(f"route add {beyond} via {subnet}2")
    with Sidecar(here).running(bearer(bmsc=socket_address(beyond, 6000)) + call()) as sidecar:
        local_talker(here).until(
            lambda: f'"bmsc_unreachable" bearer="b" reason="{reason}"' in sidecar.log()
        )
        assert not bearer_status("reachable") and bearer_status("bounced") > 0


@pytest.mark.alone
@pytest.mark.parametrize("subnet", [V4, V6])
def test_packets_dropped_by_a_full_interface_queue_are_counted(
    subnet: str, here: Host, far: Host
) -> None:
    bmsc = far.udp(f"{subnet}2", 6000)
    talker = local_talker(here)
    with Sidecar(here, flags=NO_MAP_REPEATS).running(
        bearer(bmsc=socket_address(f"{subnet}2", 6000)) + call()
    ):
        talker.speak()
        arrived = [bmsc.recv(2048)]
        here.run("tc qdisc add dev down0 root tbf rate 64kbit burst 1600 limit 3000")
        for _ in range(600):
            talker.speak()
            time.sleep(0.002)
        eventually(lambda: status()["packets_in"] == talker.frame)
        eventually(lambda: "backlog 0b" in here.run("tc -s qdisc show dev down0"))
        arrived += receive_pending(bmsc)
        assert bearer_status("lost") == {"queue_full": bearer_status("packets") - len(arrived)}
        assert bearer_status("reachable") and len(arrived) < 500


@pytest.mark.alone
def test_an_emergency_that_has_a_bearer_to_itself_waits_for_a_full_queue(
    here: Host, far: Host
) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    talker = here.udp("127.0.0.61")
    config = bearer(bmsc=f"{V4}2:6000", compression="none") + call()
    with Sidecar(here, flags=f"{NO_MAP_REPEATS} --batch-us 0").running(config):
        talker.sendto(with_field(floor(2, 1), 13, (0x1000).to_bytes(2)), ("127.0.0.61", 5004))
        bmsc.recv(2048)
        # The queue holds a third of a burst, and is empty again within 5 ms.
        here.run("tc qdisc add dev down0 root tbf rate 2mbit burst 200 limit 600")
        for frame in range(200):
            talker.sendto(rtp(frame), ("127.0.0.61", 5004))
            if frame % 20 == 19:
                time.sleep(0.05)
        eventually(lambda: "backlog 0b" in here.run("tc -s qdisc show dev down0"))
        assert "dropped 0," not in here.run("tc -s qdisc show dev down0")
        assert sum(ip[29] != 204 for ip in receive_pending(bmsc)) >= 180


@pytest.mark.alone
def test_a_full_queue_drops_lower_priority_speech(here: Host, far: Host) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    calls = (call(f"priority = {n // 7}", f"127.0.0.61:{5000 + n}", f"c{n}") for n in range(8))
    talker = local_talker(here, *range(5000, 5008))
    config = bearer(bmsc=f"{V4}2:6000", compression="none") + "".join(calls)
    with Sidecar(here, flags=NO_MAP_REPEATS).running(config):
        talker.speak()
        bmsc.recv(2048)
        # This rate is about half of what the calls need.
        here.run("tc qdisc add dev down0 root tbf rate 160kbit burst 1600 limit 1500")
        talker.until(lambda: talker.frame == 300)
        eventually(lambda: "backlog 0b" in here.run("tc -s qdisc show dev down0"))
        ports = Counter(int.from_bytes(ip[22:24]) for ip in receive_pending(bmsc) if ip[29] != 204)
        highest = ports.pop(40016)
        assert highest >= 290 and sum(ports.values()) < 7 * 250, (highest, ports)


@pytest.mark.parametrize("subnet", [V4, V6])
@pytest.mark.usefixtures("io")
def test_ten_closed_ports_are_detected_and_recover_despite_icmp_rate_limiting(
    subnet: str, here: Host, far: Host
) -> None:
    def reachable() -> list[bool]:
        return [entry["reachable"] for entry in status()["bearers"].values()]

    far.set("ipv4/icmp_ratelimit", 1000)
    far.set("ipv6/icmp/ratelimit", 1000)
    config = "".join(
        bearer(f"b{n}", area=str(n), bmsc=socket_address(f"{subnet}2", 6000 + n))
        + call(f"areas = ['{n}']", f"127.0.0.61:{5000 + n}", f"c{n}")
        for n in range(10)
    )
    with Sidecar(here, flags="--workers 2").running(config) as sidecar:
        local_talker(here, *range(5000, 5010)).until(lambda: reachable() == [False] * 10)
        for n in range(10):
            ask("POST", f"calls/c{n}/unmap")
            far.udp(f"{subnet}2", 6000 + n)
        eventually(lambda: reachable() == [True] * 10)
        assert sidecar.log().count("bmsc_unreachable") == 10


@pytest.mark.parametrize("subnet", [V4, V6])
@pytest.mark.parametrize(
    ("privileges", "source"),
    [("", ""), ("setpriv --bounding-set -net_admin", ""), ("", "unicast_from = '[::]:5100'")],
)
@pytest.mark.usefixtures("io")
def test_members_that_do_not_answer_arp_cause_no_loss_in_another_call(
    subnet: str, privileges: str, source: str, here: Host, far: Host
) -> None:
    absent = "".join(
        f"members.m{n}.media = '{socket_address(f'{subnet}{n}', 8000)}'\n" for n in range(10, 50)
    )
    present = f"members.m.media = '{socket_address(f'{subnet}2', 8000)}'"
    config = call(f"areas = []\n{source}\n{absent}")
    config += call(f"areas = []\n{source}\n{present}", "127.0.0.61:5006", "b")
    member = far.udp(f"{subnet}2", 8000)
    talker = local_talker(here, 5004, 5006)
    # Without CAP_NET_ADMIN, the socket's buffer is small.
    with Sidecar(here, flags="--workers 1 --stale-ms 0", wrapper=privileges).running(config):
        talker.until(lambda: talker.frame == 300)
        assert [member.recv(2048) for _ in range(300)] == list(map(rtp, range(300)))


@pytest.mark.parametrize(("subnet", "wildcard"), [(V4, "0.0.0.0"), (V6, "::"), (V4, "::")])
@pytest.mark.usefixtures("io")
def test_an_ack_leaves_from_the_address_that_the_message_came_to(
    subnet: str, wildcard: str, here: Host, far: Host
) -> None:
    here.ip(f"address add {prefix(f'{subnet}9')} dev down0")
    with Sidecar(here).running(call("from = 'any'", socket_address(wildcard, 5004))):
        for number in (1, 9):
            server = far.udp(f"{subnet}2")
            server.connect((f"{subnet}{number}", 5004))
            server.send(floor(0x12, number))
            assert server.recv(2048)[0] == 0x8A


@pytest.mark.parametrize(("subnet", "wildcard"), [(V4, "0.0.0.0"), (V6, "::"), (V4, "::")])
@pytest.mark.parametrize("port", [None, 5004, 5100])
@pytest.mark.usefixtures("io")
def test_unicast_has_the_calls_source_and_dscp(
    subnet: str, wildcard: str, port: int | None, here: Host, far: Host
) -> None:
    here.ip(f"address add {prefix(f'{subnet}9')} dev down0")
    member = far.udp(f"{subnet}2", 8000)
    member.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    if subnet == V6:
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    source = f"unicast_from = '{socket_address(f'{subnet}9', port)}'" if port else ""
    destination = socket_address(f"{subnet}2", 8000)
    lines = f"from = 'any'\nunicast_dscp = 46\nmembers.m.media = '{destination}'\n"
    with Sidecar(here).running(call(lines + source, socket_address(wildcard, 5004))):
        for packet in (rtp(1), floor(2, 1)):
            far.udp(f"{subnet}2").sendto(packet, (f"{subnet}1", 5004))
            got, [(_, _, traffic_class)], _, sender = member.recvmsg(2048, 64)
            assert (got, int.from_bytes(traffic_class, sys.byteorder)) == (packet, 46 << 2)
            assert port is None or sender[:2] == (f"{subnet}9", port)


@pytest.mark.parametrize("subnet", [V4, V6])
@pytest.mark.usefixtures("io")
def test_a_stored_call_whose_address_has_left_the_host_waits_for_it(
    subnet: str, here: Host, far: Host
) -> None:
    address = f"{subnet}9"
    bmsc = here.udp("127.0.0.61", 6000)
    here.ip(f"address add {prefix(address)} dev down0")
    with Sidecar(here).running(config := bearer(compression="none")):
        ask("PUT", "calls/c", as_object(call("from = 'any'", socket_address(address, 5004))))
    here.ip(f"address delete {prefix(address)} dev down0")
    with Sidecar(here).running(config):
        assert status()["set_aside"][0].startswith("calls.c.listen")
        here.ip(f"address add {prefix(address)} dev down0")
        eventually(lambda: not status()["set_aside"])
        far.udp(f"{subnet}2").sendto(rtp(1), (address, 5004))
        assert rtp(1) in (payload_of(bmsc.recv(2048)) for _ in range(2))


@pytest.mark.alone
def test_our_own_sending_sockets_never_take_a_calls_port(here: Host) -> None:
    bearers = (bearer(f"b{n}", area=str(n), bmsc=f"127.0.0.1:{6000 + n}") for n in range(40))
    calls = (
        call(f"areas = ['{n % 40}']\nfrom = 'any'", f"0.0.0.0:{40000 + 2 * n}", f"c{n}")
        for n in range(1000)
    )
    config = "".join([*bearers, *calls])
    for n in range(40):
        here.udp("127.0.0.1", 6000 + n)
    # Half of the ports that the kernel could now choose as a source port belong to calls.
    here.set("ipv4/ip_local_port_range", "40000 41998")
    for _ in range(12):
        with Sidecar(here).running(config) as sidecar:
            assert (status()["calls"], status()["set_aside"]) == (1000, [])
            # With these calls mapped, the next start sends on every bearer at once.
            for n in range(40):
                ask("POST", f"calls/c{n}/map")
            sidecar.kill()
