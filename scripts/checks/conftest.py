"""Shared fixtures. Each check has its own folder and network namespace, so ports never clash."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness.api import DEFAULT_NAME
from harness.hosts import Host
from harness.sidecar import lose_shared_memory


@pytest.fixture
def cleanup(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[ExitStack]:
    """Enters the check's folder, and undoes what the check has set up before leaving it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / DEFAULT_NAME))
    monkeypatch.delenv("RUNTIME_DIRECTORY", raising=False)
    with ExitStack() as stack:
        # The checks of the guides start sidecars from a shell, so no `Sidecar` cleans up for them.
        stack.callback(lose_shared_memory, tmp_path / DEFAULT_NAME)
        yield stack


@pytest.fixture(autouse=True)
def here(cleanup: ExitStack) -> Host:
    """The sidecar's host. The check's own sockets, threads and commands are on it too."""
    host = Host("here", cleanup)
    cleanup.enter_context(host.entered())
    return host


@pytest.fixture
def far(here: Host, cleanup: ExitStack) -> Host:
    """The BM-SC's host: 198.51.100.2 and 2001:db8:1::2, on the link `down0`."""
    host = Host("far", cleanup)
    here.link("down0", host, "198.51.100", "2001:db8:1")
    return host


@pytest.fixture(params=["sockets", "xdp"])
def io(request: pytest.FixtureRequest, here: Host) -> str:
    """Runs a check twice: on UDP sockets, and on AF_XDP."""
    here.flags = "--xdp-interface down0" if request.param == "xdp" else ""
    return str(request.param)


def pytest_sessionfinish(session: pytest.Session) -> None:
    """Fails the run if any check was skipped, because a skipped check proves nothing."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nA check was skipped, which counts as a failure.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
