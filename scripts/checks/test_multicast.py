"""Calls that listen on a multicast address."""

import socket

import pytest
from harness.api import request, status
from harness.config import as_object, bearer, call, socket_address
from harness.hosts import Host
from harness.packets import speech
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting


@pytest.mark.parametrize(
    ("group", "source", "sender"),
    [
        ("239.1.2.3", "198.51.100.2", "198.51.100.2"),
        ("239.1.2.3", "198.51.100.2", "any"),
        ("ff15::1234", "2001:db8:1::2", "any"),
    ],
)
def test_the_group_is_joined(
    io: str, here: Host, far: Host, group: str, source: str, sender: str
) -> None:
    bmsc = far.udp("198.51.100.2", 6000)
    talker = far.udp(source)
    if sender == "any":
        here.ip("route add 239.0.0.0/8 dev down0")
    # The kernel adds the route for IPv6 multicast a moment after the link has come up.
    eventually(
        lambda: all("ff00::/8" in host.run("ip -6 route show table local") for host in (here, far))
    )
    config = bearer(bmsc="198.51.100.2:6000") + call(
        f"from = '{sender}'", socket_address(group, 5004)
    )
    with Sidecar(here).running(config):
        eventually(lambda: status()["io"] == io)
        for frame in range(50):
            talker.sendto(speech(7, frame), (group, 5004))
        eventually(lambda: status()["packets_forwarded"] == 50)
        assert bmsc.recv(2048)


def test_many_calls_on_one_group_get_each_packet_once(here: Host, far: Host) -> None:
    _bmsc = far.udp("198.51.100.2", 6000)
    talkers: list[socket.socket] = [far.udp("198.51.100.2", 7000 + 2 * n) for n in range(100)]
    calls = (
        call(f"from = '198.51.100.2:{7000 + 2 * n}'", "239.1.2.3:5004", f"c{n}") for n in range(100)
    )
    config = bearer(bmsc="198.51.100.2:6000") + "".join(calls)
    with Sidecar(here, flags="--workers 2").running(config):
        for n, talker in enumerate(talkers):
            talker.sendto(speech(n, 0), ("239.1.2.3", 5004))
        eventually(lambda: status()["packets_forwarded"] == 100)
        assert status()["packets_in"] == 100


def test_a_group_that_cannot_be_joined_is_refused_with_the_reason(here: Host) -> None:
    with Sidecar(here).running(bearer()):
        code, refusal = request("PUT", "calls/c", as_object(call("from = 'any'", "239.1.2.3:5004")))
        assert code == 409 and "cannot join the multicast group 239.1.2.3" in refusal["error"]
