"""Take-overs that need another user, TLS or a network interface. The Rust suite has the rest."""

import http.client
import re
import shutil
import ssl
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness.api import DEFAULT_NAME
from harness.cluster import Instance
from harness.commands import run, run_expecting_failure
from harness.config import bearer, table
from harness.hosts import Host
from harness.sidecar import Sidecar
from harness.timing import Repeating
from test_api_access import API, TOKEN, make_credentials

pytestmark = pytest.mark.mostly_waiting


def test_only_the_same_user_can_take_over(here: Host, cleanup: ExitStack) -> None:
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    shutil.chown(folder, "nobody")
    as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups"
    sidecar = Sidecar(here, wrapper=as_nobody, state=folder)
    sidecar.program = str(shutil.copy(run("which mb2u").strip(), folder))
    sidecar.start("--take-over")
    as_root = Sidecar(here, "root", state=folder)
    assert "run the new process as that user" in run_expecting_failure(
        as_root.command("--take-over")
    )
    sidecar.take_over()
    assert "only user 65534 can take over" in sidecar.log_file.read_text()


def test_a_busy_client_on_tls_has_every_request_answered(here: Host) -> None:
    def ask_for_the_keys() -> None:
        client.request("GET", "/v1/keys", headers={"Authorization": f"Bearer {TOKEN}"})
        answer = client.getresponse()
        answers.append((answer.status, answer.read(), answer.will_close))

    make_credentials("ed25519", "127.0.0.61")
    sidecar = Instance(here, DEFAULT_NAME, "127.0.0.61")
    answers = list[object]()
    sidecar.configure(table("api", API | {"listen": "127.0.0.61:9470"}), None)
    sidecar.start()
    tls_context = ssl.create_default_context(cafile="api.pem")
    client = http.client.HTTPSConnection("127.0.0.61", 9470, context=tls_context)
    with Repeating(ask_for_the_keys, 0.01):
        for _ in range(5):
            time.sleep(0.2)
            sidecar.take_over()
    assert set(answers) == {(200, b"{}", False), (200, b"{}", True)}


def test_the_xdp_program_stays_attached_through_a_take_over(here: Host, far: Host) -> None:
    def link_id() -> str:
        assert sidecar.status()["io"] == "xdp"
        fdinfo = "".join(sidecar.read_proc("fdinfo/*").values())
        [number] = re.findall(r"link_id:\s+(\d+)", fdinfo)
        return str(number)

    sidecar = Instance(here, DEFAULT_NAME, "127.0.0.61")
    sidecar.configure(table("runtime", {"xdp_interface": "down0"}) + bearer(), None)
    sidecar.start()
    first = link_id()
    sidecar.take_over()
    assert link_id() == first
    sidecar.configure(bearer(), None)
    sidecar.take_over()
    assert "xdp" not in here.run("ip link show down0")
