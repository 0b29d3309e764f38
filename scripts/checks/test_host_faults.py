"""Faults that take privileges to cause: a full or frozen disk, a container, a worker that hangs."""

import ctypes
import json
import socket
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from namespaces import Host
from support import (
    PROJECT,
    bearer,
    call,
    eventually,
    key,
    lose_shared_memory,
    rtp,
    run,
    sidecar,
    started,
    status,
)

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
        lose_shared_memory(Path("disk/state"))
        run("umount disk")


def test_no_map_waits_for_the_disk_and_a_kill_loses_none(here: Host, cleanup: ExitStack) -> None:
    def places() -> list[tuple[str, str]]:
        return [(it["call"], it["media"]) for it in status()["conversations"]]

    run("mkfs.ext4 -q disk.img 32M")
    Path("state").mkdir()
    run("mount -o loop disk.img state")
    cleanup.callback(run, "umount state")
    cleanup.callback(lose_shared_memory, Path("state"))
    calls = (call("media_key = 'k'", f"127.0.0.61:{5000 + n}", f"c{n}") for n in range(20))
    config = key() + bearer(compression="none") + "".join(calls)
    bmsc, talker = here.udp("127.0.0.61", 6000), here.udp("127.0.0.61")
    with here.sidecar(config, "--map-repeat-ms 60000") as process:
        run("fsfreeze --freeze state")
        try:
            for n in reversed(range(20)):
                talker.sendto(rtp(0, ssrc=n), ("127.0.0.61", 5000 + n))
                assert f"sip:c{n}@x".encode() in bmsc.recv(2048) and bmsc.recv(2048)
            before = places()
            process.kill()
        finally:
            run("fsfreeze --unfreeze state")
    with here.sidecar(config):
        assert places() == before and len(before) == 20


def test_the_image_refuses_a_state_directory_that_ends_with_the_container(
    cleanup: ExitStack,
) -> None:
    lines = (PROJECT / "packaging/Dockerfile").read_text().splitlines()
    assert not any(line.startswith("VOLUME") for line in lines)
    image = " ".join(line.removeprefix("ENV ") for line in lines if line.startswith("ENV "))
    state = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/"))
    command = f"env {image} mb2u run --state-dir {state} --control-socket api"
    refused = subprocess.run(command.split(), capture_output=True, text=True, timeout=30)
    assert refused.returncode == 1 and "docker run -v mb2u-state:" in refused.stderr
    run(f"mount -t tmpfs -o mode=0755 tmpfs {state}")
    cleanup.callback(run, f"umount {state}")
    with started(command, "run.log", "ready") as process:
        process.terminate()
        assert process.wait() == 0


def test_the_process_cannot_be_dumped() -> None:
    # The kernel gives the files of such a process to root, whoever runs it.
    with sidecar("", prefix="setpriv --regid 65534 --clear-groups") as process:
        assert Path(f"/proc/{process.pid}/mem").stat().st_gid == 0
        assert "Gid:\t65534" in Path(f"/proc/{process.pid}/status").read_text()


def test_a_worker_that_hangs_takes_the_process_down() -> None:
    libc = ctypes.CDLL(None)
    with started("mb2u run --workers 2", "run.log", "ready") as process:
        threads = Path(f"/proc/{process.pid}/task").iterdir()
        worker = next(t for t in threads if (t / "comm").read_text() == "mb2u-worker-1\n")
        for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
            assert libc.ptrace(request, int(worker.name), None, None) == 0
        # Its tracer hears of the thread twice: when it stops, and when it ends.
        for _ in range(2):
            libc.waitpid(int(worker.name), None, WAIT_FOR_THREADS)
        assert process.wait(30) == 1
    assert "worker 1 has hung" in Path("run.log").read_text()
