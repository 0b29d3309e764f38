"""Many ports are read through io_uring, or by polling where io_uring is forbidden."""

import ctypes
import os
import sys
from pathlib import Path

import pytest
from harness.config import call
from harness.hosts import Host
from harness.packets import rtp
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

# This wrapper makes one system call fail with EPERM, as a container's seccomp profile does.
FORBID = """
import ctypes, os, struct, sys
code = [(0x20, 0, 0, 0), (0x15, 0, 1, int(sys.argv[1])), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
rules = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in code))
assert ctypes.CDLL(None).prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(rules)), 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
"""
SETUP, ENTER, REGISTER = 425, 426, 427
IORING_FEAT_NO_IOWAIT = 1 << 17
IORING_ENTER_NO_IOWAIT = 1 << 7


@pytest.mark.parametrize("forbidden", [None, SETUP, ENTER, REGISTER])
@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_every_port_is_read(forbidden: int | None, wildcard: str, here: Host) -> None:
    Path("forbid.py").write_text(FORBID)
    lines = "from = '127.0.0.7'\nareas = []\nmembers.m.media = '127.0.0.1:8000'"
    config = "".join(call(lines, f"{wildcard}:{5000 + n}", f"c{n}") for n in range(30))
    member = here.udp("127.0.0.1", 8000)
    talker = here.udp("127.0.0.7")
    wrapper = f"{sys.executable} forbid.py {forbidden}" if forbidden else ""
    with Sidecar(here, flags="--workers 1", wrapper=wrapper).running(config) as sidecar:
        for n in range(30):
            talker.sendto(rtp(n), ("127.0.0.1", 5000 + n))
            assert member.recv(2048) == rtp(n)
        files = sidecar.read_proc("fd/*").values()
        assert any("io_uring" in name for name in files) == (not forbidden)


def kernel_offers_no_iowait_flag() -> bool:
    """Whether io_uring offers NO_IOWAIT, as Linux 6.15 and some older stable kernels do."""
    # This is `struct io_uring_params`, whose sixth word lists the features.
    parameters = (ctypes.c_uint32 * 30)()
    ring = ctypes.CDLL(None).syscall(SETUP, 1, parameters)
    assert ring >= 0, "this check needs io_uring"
    os.close(ring)
    return bool(parameters[5] & IORING_FEAT_NO_IOWAIT)


def test_an_idle_worker_asks_not_to_be_counted_as_iowait(here: Host) -> None:
    """The kernel shows iowait only for whole CPUs, so this reads the flags of the worker's wait."""

    def is_waiting_in_the_ring() -> bool:
        for system_call in sidecar.read_proc("task/*/syscall").values():
            number, *arguments = system_call.split()
            if number == str(ENTER) and int(arguments[2], 16) > 0:
                flags.append(int(arguments[3], 16))
        return bool(flags)

    flags: list[int] = []
    config = "".join(call("areas = []", f"127.0.0.1:{5000 + n}", f"c{n}") for n in range(30))
    with Sidecar(here, flags="--workers 1").running(config) as sidecar:
        eventually(is_waiting_in_the_ring)
    assert bool(flags[0] & IORING_ENTER_NO_IOWAIT) == kernel_offers_no_iowait_flag()
