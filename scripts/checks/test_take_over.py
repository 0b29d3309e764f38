"""Take-overs that need another user, TLS or an interface. The suite has the rest."""

import http.client
import re
import shlex
import shutil
import ssl
import subprocess
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from namespaces import Host
from pair.processes import Instance
from support import bearer, lose_shared_memory, run, started, table
from test_api_access import API, TOKEN, make_credentials


def test_only_the_same_user_can_take_over(cleanup: ExitStack) -> None:
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    cleanup.callback(lose_shared_memory, folder)
    shutil.chown(folder, "nobody")
    program = shutil.copy(run("which mb2u").strip(), folder)
    command = f"{program} run --take-over --state-dir {folder}"
    as_nobody = "setpriv --reuid nobody --regid nogroup --clear-groups"
    with started(f"{as_nobody} {command}", "run.log", "ready") as old:
        refused = subprocess.run(shlex.split(command), capture_output=True, text=True)
        assert refused.returncode == 1 and "run this as that user" in refused.stderr
        with started(f"{as_nobody} {command}", "new.log", "ready"):
            assert old.wait(30) == 0
    assert "only user 65534 can take over" in Path("run.log").read_text()


def test_a_busy_client_on_tls_has_every_request_answered(here: Host) -> None:
    def keep_asking() -> None:
        trusting = ssl.create_default_context(cafile="api.pem")
        client = http.client.HTTPSConnection("127.0.0.61", 9470, context=trusting)
        with here.entered():
            while not has_ended.wait(0.01):
                client.request("GET", "/v1/keys", headers={"Authorization": f"Bearer {TOKEN}"})
                answer = client.getresponse()
                answers.append((answer.status, answer.read(), answer.will_close))
        answers.append("the end")

    make_credentials("ed25519", "127.0.0.61")
    sidecar, answers = Instance(here, "state", "127.0.0.61"), list[object]()
    sidecar.configure(table("api", API | {"listen": "127.0.0.61:9470"}), None)
    sidecar.start()
    has_ended, client = threading.Event(), threading.Thread(target=keep_asking)
    client.start()
    for _ in range(5):
        has_ended.wait(0.2)
        sidecar.take_over()
    has_ended.set()
    client.join()
    assert set(answers) == {(200, b"{}", False), (200, b"{}", True), "the end"}


def test_the_interface_never_loses_its_program(here: Host, far: Host) -> None:
    def link() -> str:
        assert sidecar.process and sidecar.status()["io"] == "xdp"
        about = "".join(
            it.read_text() for it in Path(f"/proc/{sidecar.process.pid}/fdinfo").iterdir()
        )
        [number] = re.findall(r"link_id:\s+(\d+)", about)
        return str(number)

    sidecar = Instance(here, "state", "127.0.0.61")
    sidecar.configure(table("runtime", {"xdp_interface": "down0"}) + bearer(), None)
    sidecar.start()
    first = link()
    sidecar.take_over()
    assert link() == first
    sidecar.configure(bearer(), None)
    sidecar.take_over()
    assert "xdp" not in here.run("ip link show down0")
