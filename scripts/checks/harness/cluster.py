"""Members of etcd, and sidecars that can join a cluster."""

import shutil
from pathlib import Path
from typing import Self

from harness.commands import make_certificate
from harness.config import table
from harness.hosts import Host
from harness.paths import TOOLS
from harness.processes import Process
from harness.sidecar import Sidecar
from harness.timing import eventually

# The folder of each version's programs.
ETCD_VERSIONS = {"3.4": TOOLS / "usr/bin", "3.5": TOOLS / "etcd-3.5/usr/bin"}
ETCD_PASSWORD = "a password of etcd's"
# The flags of etcd, and the settings of mb2u, for the files that `make_etcd_certificates` writes.
ETCD_TLS = "--cert-file etcd.pem --key-file etcd.key --client-cert-auth --trusted-ca-file ca.pem"
CLIENT_TLS = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}


def issue_certificate(name: str, address: str, common_name: str = "") -> None:
    """Writes NAME.pem and NAME.key, signed by the CA in ca.pem."""
    uses = f"-addext subjectAltName=IP:{address} -addext basicConstraints=CA:false"
    make_certificate(name, common_name, f"{uses} -CA ca.pem -CAkey ca.key")


def make_etcd_certificates(address: str) -> None:
    make_certificate("ca", "ca")
    issue_certificate("etcd", address, "etcd")
    issue_certificate("client", address)


class EtcdMember(Process):
    def __init__(
        self, host: Host, number: int, addresses: list[str], tls: str = "", version: str = "3.4"
    ) -> None:
        super().__init__(host, f"etcd{number}")
        self.programs = ETCD_VERSIONS[version]
        self.address = addresses[number]
        self.url = f"{'https' if tls else 'http'}://{self.address}:2379"
        self.ctl_flags = "--cacert ca.pem --cert client.pem --key client.key" if tls else ""
        peers = [f"http://{address}:2380" for address in addresses]
        # These flags describe the member both to etcd and to a restore.
        self.identity = (
            f"--name {self.name} --data-dir {self.name}"
            f" --initial-advertise-peer-urls {peers[number]}"
            f" --initial-cluster {','.join(f'etcd{n}={peer}' for n, peer in enumerate(peers))}"
        )
        self.command = (
            f"{self.programs}/etcd {self.identity} {tls} --listen-peer-urls {peers[number]}"
            f" --listen-client-urls {self.url} --advertise-client-urls {self.url}"
        )

    def start(self) -> Self:
        self.spawn(self.command)
        return self

    def wait_until_ready(self) -> None:
        self.wait_for_log("ready to serve client requests")

    def ctl(self, arguments: str, stdin: str | None = None) -> str:
        return self.host.run(
            f"{self.programs}/etcdctl --endpoints {self.url} {self.ctl_flags} {arguments}", stdin
        )

    def restore(self, backup: str, flags: str = "") -> None:
        """Restarts the member from a backup."""
        self.kill()
        shutil.rmtree(self.name)
        tool = "etcdutl" if (self.programs / "etcdutl").exists() else "etcdctl"
        self.host.run(f"{self.programs}/{tool} snapshot restore {backup} {self.identity} {flags}")
        self.start()

    def enable_authentication(self) -> None:
        """Creates the user `mb2u` as the manual says, and writes its password to etcd.password."""
        Path("etcd.password").write_text(ETCD_PASSWORD + "\n")
        for command in [
            "user add root:root",
            f'user add "mb2u:{ETCD_PASSWORD}"',
            "role add mb2u",
            "role grant-permission mb2u --prefix readwrite mb2u/",
            "user grant-role mb2u mb2u",
            "auth enable",
        ]:
            self.ctl(command)
        self.ctl_flags += " --user root:root"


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
        cluster = cluster_table(members, **{"instance": self.name} | changes) if members else ""
        self.config_file.write_text(cluster + objects)

    def warnings(self) -> dict[str, str]:
        """Returns the message of each of the cluster's warnings, by its reason."""
        return {each["reason"]: each["message"] for each in self.status()["cluster"]["warnings"]}

    def wait_for_warning(self, reason: str) -> str:
        eventually(lambda: reason in self.warnings())
        return self.warnings()[reason]
