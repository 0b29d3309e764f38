"""Programs that run in the background on a host."""

import shlex
import signal
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from harness.hosts import Host
from harness.timing import TIMEOUT_SECONDS, eventually


class Process:
    """A program that logs to NAME.log, can be started again, and is killed when the check ends."""

    def __init__(self, host: Host, name: str) -> None:
        self.host = host
        self.name = name
        self.log_file = Path(f"{name}.log")
        self.log_start = 0
        # The methods act on the last of these. During a take-over, the one before it still runs.
        self.children: list[subprocess.Popen[bytes]] = []
        host.cleanup.callback(self.kill_every_child)

    @property
    def child(self) -> subprocess.Popen[bytes]:
        return self.children[-1]

    @property
    def pid(self) -> int:
        return self.child.pid

    def read_proc(self, pattern: str) -> dict[Path, str]:
        """Reads the files that match `pattern` in /proc/PID. A link's text is its target.

        A descriptor that is closed meanwhile is left out, and so is a thread that ends.
        """
        texts = {}
        for path in Path(f"/proc/{self.pid}").glob(pattern):
            with suppress(FileNotFoundError, ProcessLookupError):
                texts[path] = str(path.readlink()) if path.is_symlink() else path.read_text()
        return texts

    def spawn(self, command: str) -> None:
        arguments = shlex.split(self.host.prefix + command)
        with self.log_file.open("ab") as log:
            self.log_start = log.tell()
            self.children.append(subprocess.Popen(arguments, stdout=log, stderr=log))

    def log(self) -> str:
        """What the program has written since its last start."""
        with self.log_file.open("rb") as log:
            log.seek(self.log_start)
            return log.read().decode(errors="replace")

    def wait_for_log(self, text: str) -> None:
        eventually(lambda: text in self.log() or not self.is_running())
        assert text in self.log(), self.log()

    def is_running(self) -> bool:
        return self.child.poll() is None

    def signal(self, number: signal.Signals) -> None:
        self.child.send_signal(number)

    def exit_code(self, seconds: float = TIMEOUT_SECONDS) -> int:
        """Waits for the program to end."""
        return self.child.wait(seconds)

    def terminate(self, seconds: float = TIMEOUT_SECONDS) -> int:
        """Sends SIGTERM, unless the program has ended already, and returns the exit code."""
        self.child.terminate()
        return self.exit_code(seconds)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def kill_every_child(self) -> None:
        for child in self.children:
            child.kill()
            child.wait()


@contextmanager
def run_in_background(host: Host, name: str, command: str, ready: str) -> Iterator[Process]:
    """Starts a program and waits for `ready` in its log. It gets SIGTERM after the block."""
    process = Process(host, name)
    process.spawn(command)
    try:
        process.wait_for_log(ready)
        assert process.is_running(), process.log()
        yield process
    finally:
        process.terminate()


def run_listener(host: Host, flags: str) -> AbstractContextManager[Process]:
    """Runs `mb2u listen`, which acts as the handset or the BM-SC."""
    return run_in_background(host, "listen", f"mb2u listen {flags}", "listening")


def capturing(
    host: Host, path: str, capture_filter: str, flags: str = ""
) -> AbstractContextManager[Process]:
    """Runs dumpcap, which writes the host's loopback traffic to `path`."""
    command = f"dumpcap -q {flags} -i lo -f '{capture_filter}' -w {path}"
    return run_in_background(host, "dumpcap", command, "File:")
