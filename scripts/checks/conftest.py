"""Each check runs in a folder of its own, with the sidecar's state in it."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from namespaces import Host
from support import lose_shared_memory


@pytest.fixture(autouse=True)
def folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    monkeypatch.delenv("RUNTIME_DIRECTORY", raising=False)
    yield
    lose_shared_memory(tmp_path / "state")


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def here(cleanup: ExitStack) -> Host:
    """The sidecar's host."""
    return Host("here", cleanup)


@pytest.fixture
def far(here: Host, cleanup: ExitStack) -> Host:
    """The BM-SC's host: 198.51.100.2 and 2001:db8:1::2, on the link `down0`."""
    host = Host("far", cleanup)
    here.link("down0", host, "198.51.100", "2001:db8:1")
    return host


@pytest.fixture(params=["sockets", "xdp"])
def io(request: pytest.FixtureRequest, here: Host) -> str:
    """Runs a check on each way to the wire."""
    here.flags = "--xdp-interface down0" if request.param == "xdp" else ""
    return str(request.param)
