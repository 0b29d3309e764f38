"""Generates a client from the served OpenAPI document with openapi-python-client, and uses it."""

import json
from pathlib import Path

import pytest
from harness.api import ask
from harness.commands import run
from harness.config import table
from harness.hosts import Host
from harness.paths import PROJECT
from harness.processes import run_listener
from harness.sidecar import Sidecar

pytestmark = pytest.mark.cpu_bound


def test_the_client_makes_every_request_and_reads_every_answer(here: Host) -> None:
    peer = {
        "peer": "127.0.0.61:3868",
        "origin_host": "a.example.org",
        "origin_realm": "example.org",
    }
    with (
        run_listener(here, "--mb2c 127.0.0.61:3868"),
        Sidecar(here).running(table("mb2c.core", peer)),
    ):
        Path("openapi.json").write_text(json.dumps(ask("GET", "openapi.json")))
        where = "--path openapi.json --meta none --output-path mb2u_client"
        run(f"openapi-python-client generate {where} --fail-on-warning")
        run(f"env PYTHONPATH=. python3 {PROJECT}/scripts/checks/generated_client.py")
    # The example can be type-checked only here, where the generated client exists.
    run(f"mypy --strict --follow-imports silent {PROJECT}/examples/broadcast.py")
