"""One libsrtp receiver with the old and new keys accepts every packet across a rekeying."""

import signal
from collections import Counter
from contextlib import ExitStack

import pytest
from harness.api import ask, status
from harness.config import bearer, call, table
from harness.hosts import Host
from harness.packets import TAKEN, floor, payload_of, receive_pending, rtp
from harness.sidecar import Sidecar
from harness.timing import eventually
from libsrtp import Key, Receiver, is_rtcp

pytestmark = pytest.mark.mostly_waiting

ROLES = ("media", "floor", "control", "member")
MESSAGES = 140


def keys_of(generation: int) -> dict[str, Key]:
    return {role: Key.numbered(10 * generation + n) for n, role in enumerate(ROLES, 1)}


def config(generation: int, loopback: str) -> str:
    keys = (table(f"keys.{role}", key.fields()) for role, key in keys_of(generation).items())
    tunnel = bearer(
        bmsc=f"{loopback}:6000", compression="none", control_key="control", ipv6="[" in loopback
    )
    roles = "media_key = 'media'\nfloor_key_out = 'floor'\n"
    member = f"members.m = {{ media = '{loopback}:8000', floor_key = 'member' }}"
    # The worker of the first area reads the port, so the checked bearer is on the other worker.
    areas = "areas = ['a', 'default']\n"
    first = bearer("a", area="a", bmsc=f"{loopback}:6001")
    return "".join(keys) + first + tunnel + call(roles + areas + member, f"{loopback}:5004")


@pytest.mark.parametrize("loopback", ["127.0.0.1", "[::1]"])
@pytest.mark.parametrize("how", ["api", "sighup", "stop", "kill"])
def test_libsrtp_accepts_every_packet_across_a_rekeying(
    how: str, loopback: str, here: Host, cleanup: ExitStack
) -> None:
    def replace_keys(generation: int) -> None:
        if how == "api":
            for role, key in keys_of(generation).items():
                ask("PUT", f"keys/{role}", key.fields())
        elif how == "sighup":
            sidecar.reload(config(generation, loopback))
        else:
            sidecar.signal(signal.SIGTERM if how == "stop" else signal.SIGKILL)
            sidecar.exit_code()
            sidecar.config_file.write_text(config(generation, loopback))
            sidecar.start()

    def listen() -> bool:
        on_air = [("bearer", payload_of(ip)) for ip in receive_pending(bmsc)]
        for path, packet in on_air + [("member", packet) for packet in receive_pending(member)]:
            clear = receivers[path].open(packet)
            mki = packet[-4:] if is_rtcp(packet) else packet[-8:-4]
            heard[path, clear[8:12] if is_rtcp(packet) else b"", int.from_bytes(mki) // 10] += 1
        kinds = [(path, name) for path in receivers for name in (b"", b"MCPT")]
        return all(heard[*kind, generation] >= MESSAGES for kind in [*kinds, ("bearer", b"MCMC")])

    address = loopback.strip("[]")
    bmsc, _other, member, talker = (here.udp(address, port) for port in (6000, 6001, 8000, 7004))
    keys = [key for generation in range(3) for key in keys_of(generation).values()]
    receivers = {"bearer": Receiver(keys), "member": Receiver(keys)}
    heard = Counter[tuple[str, bytes, int]]()
    sidecar = Sidecar(here, flags="--workers 2 --map-repeat-ms 10 --stale-ms 0")
    cleanup.enter_context(sidecar.running(config(0, loopback)))
    for generation in range(3):
        if generation:
            replace_keys(generation)
        # Each generation sends more packets than a replay window holds. In the first, the sequence
        # number wraps.
        for number in range(generation * MESSAGES, (generation + 1) * MESSAGES):
            talker.sendto(floor(TAKEN, number), (address, 5004))
            talker.sendto(rtp(65_500 + number), (address, 5004))
        eventually(listen)
        assert not status()["dropped"]
