"""Fixtures that start a test MB-SMF or NEF."""

import pytest
from harness.hosts import Host

from mbsmf.peer import Mbsmf


@pytest.fixture
def peer(here: Host) -> Mbsmf:
    return Mbsmf(here).start()


@pytest.fixture(params=["mb-smf", "nef"])
def either(request: pytest.FixtureRequest, here: Host) -> Mbsmf:
    is_nef = request.param == "nef"
    return Mbsmf(here, is_nef=is_nef, prefix="/operator/exposure" if is_nef else "").start()
