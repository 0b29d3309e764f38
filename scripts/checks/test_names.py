"""A BM-SC configured by host name, with a DNS server that changes, fails or is silent."""

import socket
import struct
from collections.abc import Iterator
from pathlib import Path

import pytest
from harness.api import ask, request, status
from harness.config import as_object, bearer, call
from harness.hosts import Host
from harness.packets import receive_pending
from harness.sidecar import Sidecar
from harness.timing import Repeating, eventually

pytestmark = pytest.mark.mostly_waiting

SERVER_FAILURE = 2
CONFIG = bearer(bmsc="bmsc.test:6000") + call()
# With these options, a silent server blocks a lookup for longer than any timeout in the checks.
RESOLVER = "nameserver 127.0.0.53\noptions timeout:30 attempts:5\n"


class NameServer:
    """Resolves every name to `address`. If that is None it fails, and if "" it does not answer."""

    def __init__(self, host: Host) -> None:
        self.udp = host.udp("127.0.0.53", 53)
        self.queries = 0
        self.udp.settimeout(0.05)
        self.address: str | None = "127.0.0.71"

    def serve_one_query(self) -> None:
        try:
            query, client = self.udp.recvfrom(512)
        except TimeoutError:
            return
        self.queries += 1
        if self.address != "":
            self.udp.sendto(self.answer(query), client)

    def answer(self, query: bytes) -> bytes:
        question = query[12 : query.index(0, 12) + 5]
        record = b""
        if self.address and question[-4:-2] == b"\0\1":
            record = struct.pack("!3HIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(self.address)
        flags = 0x8180 | (0 if self.address else SERVER_FAILURE)
        return query[:2] + struct.pack("!5H", flags, 1, bool(record), 0, 0) + question + record

    def wait_for_a_query(self) -> None:
        before = self.queries
        eventually(lambda: self.queries > before)


@pytest.fixture
def name_server(here: Host) -> Iterator[NameServer]:
    # `ip netns exec` gives the process its own mount namespace, so these bind mounts are private.
    Path("resolv.conf").write_text(RESOLVER)
    Path("nsswitch.conf").write_text("hosts: dns\n")
    mounts = "for f in resolv nsswitch; do mount --bind $f.conf /etc/$f.conf || exit; done"
    here.prefix += f"""sh -c '{mounts}; exec "$@"' - """
    server = NameServer(here)
    with Repeating(server.serve_one_query, 0):
        yield server


def is_mapped_at(bmsc: socket.socket) -> bool:
    receive_pending(bmsc)
    ask("POST", "calls/c/map")
    return b"sip:c@x" in bmsc.recv(2048)


@pytest.mark.parametrize("failure_mode", [None, ""], ids=["failing", "silent"])
def test_the_last_resolved_address_survives_reloads_and_restarts_until_it_changes(
    failure_mode: str | None, name_server: NameServer, here: Host
) -> None:
    old = here.udp("127.0.0.71", 6000)
    new = here.udp("127.0.0.72", 6000)
    with Sidecar(here).running(CONFIG) as sidecar:
        eventually(lambda: not status()["set_aside"])
        name_server.address = failure_mode
        name_server.wait_for_a_query()
        sidecar.reload(CONFIG)
        assert is_mapped_at(old)
    with Sidecar(here).running(CONFIG):
        assert is_mapped_at(old) and not status()["set_aside"]
    with Sidecar(here).running(CONFIG) as sidecar:
        sidecar.kill()
    name_server.address = "127.0.0.71"
    with Sidecar(here).running(CONFIG) as sidecar:
        assert is_mapped_at(old)
        name_server.address = "127.0.0.72"
        assert b"sip:c@x" in new.recv(2048)
        assert "unmapped" not in sidecar.log()


def test_a_bearer_is_set_aside_until_its_bmsc_name_first_resolves(
    name_server: NameServer, here: Host
) -> None:
    name_server.address = None
    bmsc = here.udp("127.0.0.71", 6000)
    with Sidecar(here).running(CONFIG):
        assert status()["set_aside"][0].startswith("bearers.b.bmsc") and status()["calls"] == 1
        name_server.address = "127.0.0.71"
        eventually(lambda: not status()["set_aside"])
        assert is_mapped_at(bmsc)


def test_a_silent_name_server_blocks_no_start_change_or_stop(
    name_server: NameServer, here: Host
) -> None:
    name_server.address = ""
    with Sidecar(here).running(CONFIG) as sidecar:
        other = bearer(bmsc="other.test:6000", area="other")
        assert request("PUT", "bearers/other", as_object(other))[0] == 202
        ask("PUT", "calls/d", as_object(call(listen="127.0.0.61:5006", name="d")))
        sidecar.reload(CONFIG)
        assert len(status()["set_aside"]) == 2 and name_server.queries > 0
        assert sidecar.terminate(20) == 0
