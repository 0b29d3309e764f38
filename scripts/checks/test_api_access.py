"""The API as curl reaches it: over TLS from another host, and as another user."""

import os
import shlex
import socket
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

from namespaces import Host
from support import eventually, reload, run, sidecar, status, table

TOKEN = "a-token-that-is-long-enough"
ADDRESS = "198.51.100.1"
API = {"listen": f"{ADDRESS}:9470", "token_file": "token"}
API |= {"tls_cert": "api.pem", "tls_key": "api.key"}


def make_credentials(key: str, address: str = ADDRESS) -> None:
    Path("token").write_text(TOKEN + "\n")
    Path("header").write_text(f"Authorization: Bearer {TOKEN}\n")
    names = f"-subj /CN=mb2u -addext subjectAltName=IP:{address}"
    run(f"openssl req -x509 -newkey {key} -nodes {names} -keyout api.key -out api.pem")


def code_of(command: str) -> str:
    """The HTTP status, or 000."""
    flags = " -s --noproxy * --max-time 20 -o answer -w %{http_code}"
    return subprocess.run(shlex.split(command + flags), capture_output=True, text=True).stdout


def test_beyond_loopback_it_takes_tls_and_the_token(
    here: Host, far: Host, cleanup: ExitStack
) -> None:
    def ask(flags: str, scheme: str = "https") -> str:
        return code_of(f"{far.prefix} curl {flags} {scheme}://{ADDRESS}:9470/v1/status")

    make_credentials("rsa:2048")
    with here.sidecar(table("api", API)) as process:
        assert ask("--cacert api.pem -H @header") == "200"
        assert ask("--cacert api.pem -H @header --tls-max 1.2") == "200"
        assert ask("--cacert api.pem") == "401"
        assert ask("-H @header", "http") == "000"
        # Those who connect and say nothing keep nobody out.
        with far.entered():
            for _ in range(300):
                cleanup.enter_context(socket.create_connection((ADDRESS, 9470)))
        assert ask("--cacert api.pem -H @header") == "200" and status()
        Path("api.pem").rename("old.pem")
        make_credentials("ec -pkeyopt ec_paramgen_curve:P-256")
        reload(process, table("api", API))
        assert [ask(f"--cacert {it}.pem -H @header") for it in ("api", "old")] == ["200", "000"]
    Path("old.pem").rename("api.pem")
    refused = subprocess.run(["mb2u", "check", "--config", "c.toml"], capture_output=True)
    assert b"api.tls_key: it cannot serve `tls_cert`" in refused.stderr


def test_an_address_that_the_host_gets_later_is_served_then(here: Host) -> None:
    make_credentials("ed25519")
    here.ip("address add 192.0.2.1/32 dev lo")
    with here.sidecar(table("api", API)):
        assert "api.listen: cannot open" in status()["set_aside"][0]
        here.ip(f"address add {ADDRESS}/32 dev lo")
        eventually(lambda: not status()["set_aside"])
        url = f"https://{ADDRESS}:9470/v1/keys"
        assert code_of(f"{here.prefix} curl --cacert api.pem -H @header {url}") == "200"


def test_only_the_group_can_open_the_socket() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        with sidecar("", f"--control-socket {folder}/api --control-group users"):
            curl = f"curl -q --unix-socket {folder}/api http://mb2u/v1/keys -o /dev/null"
            for groups, code in ("--groups users", "200"), ("--clear-groups", "000"):
                assert code_of(f"setpriv --reuid nobody --regid nogroup {groups} {curl}") == code
    assert "WARN" not in Path("run.log").read_text()
