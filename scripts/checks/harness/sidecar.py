"""Starts, reloads, upgrades and stops `mb2u run`."""

import http.client
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from harness.api import DEFAULT_NAME, Api
from harness.hosts import Host
from harness.processes import Process
from harness.timing import TIMEOUT_SECONDS, eventually

METRICS_PORT = 9469
# The message as it appears in the text log and in the JSON log.
READY = re.compile(' ready |"ready"')


def lose_shared_memory(state: Path) -> None:
    """Removes a state directory's write-ahead log from shared memory, as a reboot does."""
    with suppress(FileNotFoundError):
        for file in Path("/dev/shm").glob(f"mb2u-{state.stat().st_dev}-{state.stat().st_ino}-*"):
            file.unlink()


class Sidecar(Process, Api):
    """Its files are NAME.toml, NAME.log and, unless `state` is given, the state directory NAME.

    `flags` apply to every start. `wrapper` is a command that runs the program, such as `setpriv`.
    With an `address`, the sidecar serves its metrics and probes there.
    """

    def __init__(
        self,
        host: Host,
        name: str = DEFAULT_NAME,
        *,
        flags: str = "",
        wrapper: str = "",
        address: str = "",
        state: Path | None = None,
        control_socket: Path | None = None,
    ) -> None:
        self.state = state or Path(name)
        # Cleanup runs in reverse order, so this follows the kill that `Process` registers.
        host.cleanup.callback(lose_shared_memory, self.state)
        Process.__init__(self, host, name)
        Api.__init__(self, control_socket or self.state / "api")
        self.program = "mb2u"
        self.config_file = Path(f"{name}.toml")
        self.wrapper = wrapper
        self.address = address
        self.flags = f"--state-dir {self.state} {flags}"
        if control_socket:
            self.flags += f" --control-socket {control_socket}"
        if address:
            self.flags += f" --metrics {address}:{METRICS_PORT}"

    def command(self, flags: str = "") -> str:
        config = f"--config {self.config_file}" if self.config_file.exists() else ""
        return f"{self.wrapper} {self.program} run {config} {self.flags} {self.host.flags} {flags}"

    def launch(self, flags: str = "") -> None:
        """Starts the program without waiting for it."""
        self.spawn(self.command(flags))

    def has_started(self) -> bool:
        """Whether the program has logged that it is ready. It must not have ended."""
        assert self.is_running(), self.log()
        return bool(READY.search(self.log()))

    def start(self, flags: str = "") -> Self:
        self.launch(flags)
        eventually(self.has_started)
        return self

    @contextmanager
    def running(self, config: str | None = None) -> Iterator[Self]:
        """Starts the sidecar, with a new configuration file if given. SIGTERM follows the block."""
        if config is not None:
            self.config_file.write_text(config)
        self.start()
        try:
            yield self
        finally:
            self.terminate()

    def failed_start(self, flags: str = "") -> tuple[int, str]:
        """Returns the exit code and the log. A process that was running stays the current one."""
        self.launch(flags)
        code = self.exit_code()
        self.children.pop()
        return code, self.log()

    def stop(self) -> None:
        assert self.terminate() == 0, self.log()

    def take_over(self) -> None:
        old = self.child
        self.start("--take-over")
        assert old.wait(TIMEOUT_SECONDS) == 0

    def reload(self, config: str) -> None:
        def reloads() -> int:
            return self.log().count("configuration reloaded")

        before = reloads()
        self.config_file.write_text(config)
        self.signal(signal.SIGHUP)
        eventually(lambda: reloads() > before)

    def is_active(self) -> bool:
        return self.probe("ready")[0] == 200

    def probe(self, path: str, seconds: float = TIMEOUT_SECONDS) -> tuple[int, str]:
        """Returns the status code and the body from the metrics port, or code 0 for no response."""
        assert self.address, "this sidecar was given no address for its metrics"
        connection = http.client.HTTPConnection(self.address, METRICS_PORT, timeout=seconds)
        try:
            with self.host.entered():
                connection.connect()
            connection.request("GET", f"/{path}")
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        except (OSError, http.client.HTTPException):
            return 0, ""
        finally:
            connection.close()
