"""Session keys are wiped from the optimized program's memory when they are no longer used."""

import os
import random
import re
import signal
import subprocess
from pathlib import Path

from harness.api import ask
from harness.config import bearer
from harness.hosts import Host
from harness.sidecar import Sidecar

KEYS = 200
# A thread's stack may keep the last few keys that passed through it.
MAX_STACK_COPIES = 8


def session_key(master_key: bytes, master_salt: bytes) -> bytes:
    """Derives the SRTP session key (RFC 3711 4.3.1).

    With AES instructions, this is also the first round key, so it appears unchanged in memory.
    """
    command = ["openssl", "enc", "-aes-128-ecb", "-nopad", "-K", master_key.hex()]
    return subprocess.check_output(command, input=master_salt + bytes(4))


def writable_memory(sidecar: Sidecar) -> list[bytes]:
    """The process is paused meanwhile, so that it unmaps no region before that has been read."""
    regions = []
    sidecar.signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, sidecar.pid, os.WSTOPPED)
        listing = Path(f"/proc/{sidecar.pid}/maps").read_text()
        with open(f"/proc/{sidecar.pid}/mem", "rb", buffering=0) as memory:
            for start, end in re.findall(r"^(\w+)-(\w+) rw-p", listing, re.MULTILINE):
                memory.seek(int(start, 16))
                regions.append(memory.read(int(end, 16) - int(start, 16)))
    finally:
        sidecar.signal(signal.SIGCONT)
    return regions


def in_memory(sidecar: Sidecar, secrets: list[bytes]) -> int:
    regions = writable_memory(sidecar)
    return sum(any(secret in region for region in regions) for secret in secrets)


def test_session_keys_are_wiped_when_their_calls_end(here: Host) -> None:
    rng = random.Random(1)
    masters = [(rng.randbytes(16), rng.randbytes(12)) for _ in range(KEYS)]
    secrets = [session_key(*master) for master in masters]
    with Sidecar(here, flags="--workers 1").running(bearer()) as sidecar:
        for n, (key, salt) in enumerate(masters):
            ask("PUT", f"keys/{n}", {"master_key": key.hex(), "master_salt": salt.hex()})
            call = {"group": str(n), "listen": f"127.0.0.61:{10000 + n}", "media_key": str(n)}
            ask("PUT", f"calls/{n}", call)
        assert in_memory(sidecar, secrets) == KEYS
        for n in range(KEYS):
            ask("DELETE", f"calls/{n}")
        assert in_memory(sidecar, secrets) <= MAX_STACK_COPIES
