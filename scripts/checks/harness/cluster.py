"""Members of etcd, and sidecars that can join a cluster."""

from pathlib import Path

from harness.config import table
from harness.hosts import Host
from harness.processes import Process
from harness.sidecar import Sidecar


class EtcdMember(Process):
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
        self.wait_for_log("ready to serve client requests")

    def ctl(self, arguments: str) -> str:
        return self.host.run(f"etcdctl --endpoints {self.url} {arguments}")


def cluster_table(members: list[EtcdMember], **changes: object) -> str:
    Path("cluster.secret").write_text("5e" * 32 + "\n")
    fields = {
        "etcd": [member.url for member in members],
        "name": "north",
        "secret_file": "cluster.secret",
    }
    return table("cluster", fields | changes)


class Instance(Sidecar):
    """A sidecar with two workers, whose probes on `address` tell whether it is the active one."""

    def __init__(self, host: Host, name: str, address: str) -> None:
        super().__init__(host, name, flags="--workers 2", address=address)

    def configure(self, objects: str, members: list[EtcdMember] | None, **changes: object) -> None:
        """Writes the configuration file. Without members of etcd, the sidecar runs alone."""
        cluster = cluster_table(members, instance=self.name, **changes) if members else ""
        self.config_file.write_text(cluster + objects)
