"""Faults that take privileges to cause: a full disk, and a worker that hangs."""

import ctypes
import json
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from support import bearer, call, eventually, key, rtp, run, started, status

PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_FOR_THREADS = 0x4206, 0x4207, 0x40000000


def put_call(number: int) -> subprocess.CompletedProcess[str]:
    body = json.dumps({"group": str(number), "listen": f"127.0.0.61:{10000 + number}"})
    command = ["mb2u", "ctl", "put", "calls", str(number)]
    return subprocess.run(command, input=body, capture_output=True, text=True)


def test_a_full_disk_refuses_changes_and_a_start_and_loses_nothing(
    monkeypatch: pytest.MonkeyPatch,
) -> None:
    Path("disk").mkdir()
    Path("c.toml").write_text(key() + bearer() + call("media_key = 'k'"))
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(Path.cwd()))
    run("mount -t tmpfs -o size=8m tmpfs disk")
    try:
        with started("mb2u run --config c.toml --state-dir disk/state", "run.log", "ready"):
            with suppress(OSError):
                Path("disk/filler").write_bytes(bytes(16 << 20))
            stored, refusal = next(
                (n, done.stderr) for n in range(5000) if (done := put_call(n)).returncode
            )
            assert "No space left on device" in refusal and "507" in refusal
            assert status()["calls"] == 1 + stored
            with socket.socket(type=socket.SOCK_DGRAM) as talker:
                talker.sendto(rtp(0), ("127.0.0.61", 5004))
            eventually(lambda: status()["packets_forwarded"] == 1)
            fresh = ["mb2u", "run", "--state-dir", "disk/other", "--control-socket", "other"]
            assert b"No space left on device" in subprocess.run(fresh, capture_output=True).stderr
            Path("disk/filler").unlink()
            assert put_call(stored).returncode == 0
        with started("mb2u run --config c.toml --state-dir disk/state", "run.log", "ready"):
            assert status()["calls"] == 2 + stored
    finally:
        run("umount disk")


def test_a_worker_that_hangs_takes_the_process_down() -> None:
    libc = ctypes.CDLL(None)
    with started("mb2u run --workers 2", "run.log", "ready") as sidecar:
        threads = Path(f"/proc/{sidecar.pid}/task").iterdir()
        worker = next(t for t in threads if (t / "comm").read_text() == "mb2u-worker-1\n")
        for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
            assert libc.ptrace(request, int(worker.name), None, None) == 0
        # Its tracer hears of the thread twice: when it stops, and when it ends.
        for _ in range(2):
            libc.waitpid(int(worker.name), None, WAIT_FOR_THREADS)
        assert sidecar.wait(30) == 1
    assert "worker 1 has hung" in Path("run.log").read_text()
