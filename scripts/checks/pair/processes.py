"""Members of etcd, and instances of the sidecar."""

import http.client
import shlex
import signal
import subprocess
from pathlib import Path
from typing import Any

from namespaces import Host
from support import eventually, lose_shared_memory, request, table

METRICS_PORT = 9469


class Process:
    """One that can be started again, and is killed at the end."""

    def __init__(self, host: Host, name: str) -> None:
        self.host, self.name, self.log = host, name, Path(f"{name}.log")
        self.process: subprocess.Popen[bytes] | None = None
        self.log_start = 0
        host.cleanup.callback(self.kill)

    def spawn(self, command: str) -> None:
        with self.log.open("ab") as log:
            self.log_start = log.tell()
            arguments = shlex.split(self.host.prefix + command)
            self.process = subprocess.Popen(arguments, stdout=log, stderr=log)

    def said(self) -> str:
        """Since its last start."""
        return self.log.read_bytes()[self.log_start :].decode()

    def wait_until_it_says(self, words: str) -> None:
        eventually(lambda: words in self.said() or not self.is_running())
        assert words in self.said(), self.said()

    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def signal(self, number: signal.Signals) -> None:
        assert self.process
        self.process.send_signal(number)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def exit_code(self) -> int:
        assert self.process
        return self.process.wait(30)


class Member(Process):
    def __init__(self, host: Host, number: int, addresses: list[str], tls: str = "") -> None:
        super().__init__(host, f"etcd{number}")
        self.address = addresses[number]
        self.url = f"{'https' if tls else 'http'}://{self.address}:2379"
        peers = [f"http://{address}:2380" for address in addresses]
        self.command = (
            f"etcd --name {self.name} --data-dir {self.name} {tls}"
            f" --listen-client-urls {self.url} --advertise-client-urls {self.url}"
            f" --listen-peer-urls {peers[number]} --initial-advertise-peer-urls {peers[number]}"
            f" --initial-cluster {','.join(f'etcd{n}={peer}' for n, peer in enumerate(peers))}"
        )

    def start(self) -> None:
        self.spawn(self.command)

    def wait_until_ready(self) -> None:
        self.wait_until_it_says("ready to serve client requests")

    def ctl(self, arguments: str) -> str:
        return self.host.run(f"etcdctl --endpoints {self.url} {arguments}")


def cluster_table(members: list[Member], **changes: object) -> str:
    Path("cluster.secret").write_text("5e" * 32 + "\n")
    fields = {"etcd": [it.url for it in members], "name": "north", "secret_file": "cluster.secret"}
    return table("cluster", fields | changes)


class Instance(Process):
    """Its state directory has its name."""

    def __init__(self, host: Host, name: str, address: str) -> None:
        super().__init__(host, name)
        self.address = address
        host.cleanup.callback(lose_shared_memory, Path(name))

    def configure(self, objects: str, members: list[Member] | None, **changes: object) -> None:
        cluster = cluster_table(members, instance=self.name, **changes) if members else ""
        Path(f"{self.name}.toml").write_text(cluster + objects)

    def launch(self, flags: str = "") -> None:
        places = f"--state-dir {self.name} --metrics {self.address}:{METRICS_PORT}"
        self.spawn(f"mb2u run --config {self.name}.toml {places} --workers 2 {flags}")

    def start(self, flags: str = "") -> "Instance":
        self.launch(flags)
        self.wait_until_it_says(" ready ")
        return self

    def refusal(self) -> tuple[int, str]:
        self.launch()
        return self.exit_code(), self.said()

    def stop(self) -> None:
        self.signal(signal.SIGTERM)
        assert self.exit_code() == 0, self.said()

    def take_over(self) -> None:
        old = self.process
        self.start("--take-over")
        assert old and old.wait(30) == 0

    def request(
        self, method: str, path: str, body: object = None, seconds: float = 30
    ) -> tuple[int, Any]:
        return request(method, path, body, self.name, seconds)

    def ask(self, method: str, path: str, body: object = None) -> Any:  # noqa: ANN401
        code, answer = self.request(method, path, body)
        assert code in (200, 201, 204), (method, path, code, answer)
        return answer

    def status(self) -> Any:  # noqa: ANN401
        return self.ask("GET", "status")

    def is_active(self) -> bool:
        return self.probe("ready")[0] == 200

    def events(self, kind: str) -> list[Any]:
        return [event for event in self.ask("GET", "events/poll") if event["event"] == kind]

    def probe(self, path: str, seconds: float = 30) -> tuple[int, str]:
        """With no answer, the code is 0."""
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
