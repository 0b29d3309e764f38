"""Many ports are read through io_uring, and just as well where that is forbidden."""

import sys
from pathlib import Path

import pytest
from namespaces import Host
from support import call, rtp

# As a container's seccomp profile does, it makes one system call fail with EPERM.
FORBID = """
import ctypes, os, struct, sys
code = [(0x20, 0, 0, 0), (0x15, 0, 1, int(sys.argv[1])), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
rules = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *it) for it in code))
assert ctypes.CDLL(None).prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(rules)), 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
"""
SETUP, ENTER, REGISTER = 425, 426, 427


@pytest.mark.parametrize("forbidden", [None, SETUP, ENTER, REGISTER])
@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_every_port_is_read(forbidden: int | None, wildcard: str, here: Host) -> None:
    Path("forbid.py").write_text(FORBID)
    lines = "from = '127.0.0.7'\nareas = []\nmembers.m.media = '127.0.0.1:8000'"
    config = "".join(call(lines, f"{wildcard}:{5000 + n}", f"c{n}") for n in range(30))
    member, talker = here.udp("127.0.0.1", 8000), here.udp("127.0.0.7")
    wrapper = f"{sys.executable} forbid.py {forbidden}" if forbidden else ""
    with here.sidecar(config, "--workers 1", wrapper) as process:
        for n in range(30):
            talker.sendto(rtp(n), ("127.0.0.1", 5000 + n))
            assert member.recv(2048) == rtp(n)
        files = [str(it.readlink()) for it in Path(f"/proc/{process.pid}/fd").iterdir()]
        assert any("io_uring" in name for name in files) == (not forbidden)
