"""Access to the API with curl: over TLS from another host, and as another local user."""

import os
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness.api import status
from harness.commands import make_certificate, try_run
from harness.config import table
from harness.hosts import Host
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

TOKEN = "a-token-that-is-long-enough"
ADDRESS = "198.51.100.1"
API = {"listen": f"{ADDRESS}:9470", "token_file": "token"}
API |= {"tls_cert": "api.pem", "tls_key": "api.key"}


def make_credentials(key: str, address: str = ADDRESS) -> None:
    Path("token").write_text(TOKEN + "\n")
    Path("header").write_text(f"Authorization: Bearer {TOKEN}\n")
    make_certificate("api", "mb2u", f"-addext subjectAltName=IP:{address}", key)


def http_status_of(command: str) -> str:
    """Runs a curl command and returns the HTTP status, or "000" if there was no response."""
    flags = " -s --noproxy * --max-time 20 -o answer -w %{http_code}"
    return try_run(command + flags).stdout


def test_remote_access_requires_tls_and_the_token(
    here: Host, far: Host, cleanup: ExitStack
) -> None:
    def ask(flags: str, scheme: str = "https") -> str:
        return http_status_of(f"{far.prefix} curl {flags} {scheme}://{ADDRESS}:9470/v1/status")

    make_credentials("rsa:2048")
    with Sidecar(here).running(table("api", API)) as sidecar:
        assert ask("--cacert api.pem -H @header") == "200"
        assert ask("--cacert api.pem -H @header --tls-max 1.2") == "200"
        assert ask("--cacert api.pem") == "401"
        assert ask("-H @header", "http") == "000"
        # Idle connections must not lock other clients out.
        with far.entered():
            for _ in range(300):
                cleanup.enter_context(socket.create_connection((ADDRESS, 9470)))
        assert ask("--cacert api.pem -H @header") == "200" and status()
        Path("api.pem").rename("old.pem")
        make_credentials("ec -pkeyopt ec_paramgen_curve:P-256")
        sidecar.reload(table("api", API))
        assert [ask(f"--cacert {name}.pem -H @header") for name in ("api", "old")] == ["200", "000"]
    Path("old.pem").rename("api.pem")
    refused = try_run(f"mb2u check --config {sidecar.config_file}")
    assert "api.tls_key: this private key cannot be used with `tls_cert`" in refused.stderr


def test_the_api_starts_listening_when_the_host_gets_its_address(here: Host) -> None:
    make_credentials("ed25519")
    here.ip("address add 192.0.2.1/32 dev lo")
    with Sidecar(here).running(table("api", API)):
        assert "api.listen: cannot open" in status()["set_aside"][0]
        here.ip(f"address add {ADDRESS}/32 dev lo")
        eventually(lambda: not status()["set_aside"])
        url = f"https://{ADDRESS}:9470/v1/keys"
        assert http_status_of(f"{here.prefix} curl --cacert api.pem -H @header {url}") == "200"


def test_only_the_group_can_open_the_socket(here: Host) -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        sidecar = Sidecar(here, flags="--control-group users", control_socket=Path(folder, "api"))
        with sidecar.running(""):
            curl = f"curl -q --unix-socket {folder}/api http://mb2u/v1/keys -o /dev/null"
            for groups, code in ("--groups users", "200"), ("--clear-groups", "000"):
                assert (
                    http_status_of(f"setpriv --reuid nobody --regid nogroup {groups} {curl}")
                    == code
                )
    assert "WARN" not in sidecar.log()
