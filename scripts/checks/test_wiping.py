"""A key that is removed leaves the memory of the optimized program."""

import random
import re
import subprocess
from pathlib import Path

import pytest
from harness.api import ask
from harness.config import bearer
from harness.hosts import Host
from harness.sidecar import Sidecar

pytestmark = pytest.mark.cpu_bound

KEYS = 200
# A thread's stack may keep the last few keys that passed through it.
PASSING_COPIES = 8


def session_key(master_key: bytes, master_salt: bytes) -> bytes:
    """For SRTP, by RFC 3711 4.3.1. With AES instructions it is the first round key as well."""
    command = ["openssl", "enc", "-aes-128-ecb", "-nopad", "-K", master_key.hex()]
    return subprocess.check_output(command, input=master_salt + bytes(4))


def in_memory(pid: int, secrets: list[bytes]) -> int:
    found: set[bytes] = set()
    mappings = re.findall(r"^(\w+)-(\w+) rw-p", Path(f"/proc/{pid}/maps").read_text(), re.MULTILINE)
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for start, end in mappings:
            memory.seek(int(start, 16))
            octets = memory.read(int(end, 16) - int(start, 16))
            found.update(secret for secret in secrets if secret in octets)
    return len(found)


def test_session_keys_are_wiped_when_their_calls_end(here: Host) -> None:
    seeded = random.Random(1)
    masters = [(seeded.randbytes(16), seeded.randbytes(12)) for _ in range(KEYS)]
    secrets = [session_key(*master) for master in masters]
    with Sidecar(here, flags="--workers 1").running(bearer()) as sidecar:
        for n, (key, salt) in enumerate(masters):
            ask("PUT", f"keys/{n}", {"master_key": key.hex(), "master_salt": salt.hex()})
            call = {"group": str(n), "listen": f"127.0.0.61:{10000 + n}", "media_key": str(n)}
            ask("PUT", f"calls/{n}", call)
        assert in_memory(sidecar.pid, secrets) == KEYS
        for n in range(KEYS):
            ask("DELETE", f"calls/{n}")
        assert in_memory(sidecar.pid, secrets) <= PASSING_COPIES
