"""Faults that need root to cause: a full or frozen disk, a container, and a hung worker."""

import ctypes
import json
import signal
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from harness.api import DEFAULT_NAME, status
from harness.commands import run, run_expecting_failure, try_run
from harness.config import bearer, call, key
from harness.hosts import Host
from harness.packets import rtp
from harness.paths import PROJECT
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

PTRACE_SEIZE = 0x4206
PTRACE_INTERRUPT = 0x4207
WAIT_FOR_THREADS = 0x40000000


def put_call(number: int) -> subprocess.CompletedProcess[str]:
    body = json.dumps({"group": str(number), "listen": f"127.0.0.61:{10000 + number}"})
    return try_run(f"mb2u ctl put calls {number}", body)


def test_a_full_disk_refuses_changes_and_a_start_and_loses_nothing(
    here: Host, cleanup: ExitStack, monkeypatch: pytest.MonkeyPatch
) -> None:
    Path("disk").mkdir()
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(Path.cwd()))
    run("mount -t tmpfs -o size=8m tmpfs disk")
    cleanup.callback(run, "umount disk")
    sidecar = Sidecar(here, state=Path("disk/state"), control_socket=Path("api"))
    with sidecar.running(key() + bearer() + call("media_key = 'k'")):
        with suppress(OSError):
            Path("disk/filler").write_bytes(bytes(16 << 20))
        stored, error = next(
            (n, done.stderr) for n in range(5000) if (done := put_call(n)).returncode
        )
        assert "No space left on device" in error and "507" in error
        assert sidecar.status()["calls"] == 1 + stored
        here.udp("127.0.0.1").sendto(rtp(0), ("127.0.0.61", 5004))
        eventually(lambda: sidecar.status()["packets_forwarded"] == 1)
        fresh = Sidecar(here, "fresh", state=Path("disk/other"), control_socket=Path("other"))
        assert "No space left on device" in fresh.failed_start()[1]
        Path("disk/filler").unlink()
        assert put_call(stored).returncode == 0
    with sidecar.running():
        assert sidecar.status()["calls"] == 2 + stored


def test_maps_do_not_wait_for_a_frozen_disk_and_survive_a_kill(
    here: Host, cleanup: ExitStack
) -> None:
    def subchannels() -> list[tuple[str, str]]:
        return [(row["call"], row["media"]) for row in status()["conversations"]]

    run("mkfs.ext4 -q disk.img 32M")
    Path(DEFAULT_NAME).mkdir()
    run(f"mount -o loop disk.img {DEFAULT_NAME}")
    cleanup.callback(run, f"umount {DEFAULT_NAME}")
    calls = (call("media_key = 'k'", f"127.0.0.61:{5000 + n}", f"c{n}") for n in range(20))
    config = key() + bearer(compression="none") + "".join(calls)
    bmsc = here.udp("127.0.0.61", 6000)
    talker = here.udp("127.0.0.61")
    with Sidecar(here, flags="--map-repeat-ms 60000").running(config) as sidecar:
        run(f"fsfreeze --freeze {sidecar.state}")
        try:
            for n in reversed(range(20)):
                talker.sendto(rtp(0, ssrc=n), ("127.0.0.61", 5000 + n))
                assert f"sip:c{n}@x".encode() in bmsc.recv(2048) and bmsc.recv(2048)
            before = subchannels()
            # The process cannot end while the disk is frozen, so this does not wait for it.
            sidecar.signal(signal.SIGKILL)
        finally:
            run(f"fsfreeze --unfreeze {sidecar.state}")
    with Sidecar(here).running(config):
        assert subchannels() == before and len(before) == 20


def test_the_image_refuses_a_state_directory_that_is_not_on_a_volume(
    here: Host,
    cleanup: ExitStack,
) -> None:
    lines = (PROJECT / "packaging/Dockerfile").read_text().splitlines()
    assert not any(line.startswith("VOLUME") for line in lines)
    image = " ".join(line.removeprefix("ENV ") for line in lines if line.startswith("ENV "))
    state = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/"))
    sidecar = Sidecar(here, wrapper=f"env {image}", state=Path(state), control_socket=Path("api"))
    assert "docker run -v mb2u-state:" in run_expecting_failure(sidecar.command(), seconds=30)
    run(f"mount -t tmpfs -o mode=0755 tmpfs {state}")
    cleanup.callback(run, f"umount {state}")
    sidecar.start()
    sidecar.stop()


def test_the_process_cannot_be_dumped(here: Host) -> None:
    # The /proc files of a non-dumpable process belong to root, whichever user runs it.
    with Sidecar(here, wrapper="setpriv --regid 65534 --clear-groups").running("") as sidecar:
        assert Path(f"/proc/{sidecar.pid}/mem").stat().st_gid == 0
        assert "Gid:\t65534" in Path(f"/proc/{sidecar.pid}/status").read_text()


def test_a_worker_that_hangs_takes_the_process_down(here: Host) -> None:
    libc = ctypes.CDLL(None)
    with Sidecar(here, flags="--workers 2").running() as sidecar:
        names = sidecar.read_proc("task/*/comm")
        worker = next(path.parent for path, name in names.items() if name == "mb2u-worker-1\n")
        for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
            assert libc.ptrace(request, int(worker.name), None, None) == 0
        # The tracer is notified twice: when the thread stops, and when it exits.
        for _ in range(2):
            libc.waitpid(int(worker.name), None, WAIT_FOR_THREADS)
        assert sidecar.exit_code() == 1
    assert "worker 1 has hung" in sidecar.log()
