"""Simulated hosts. Each is a network namespace that belongs to one check."""

import ctypes
import json
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness.commands import run

LIBC = ctypes.CDLL(None)
CLONE_NEWNET = 0x40000000
SO_RCVBUFFORCE = 33


class Host:
    def __init__(self, role: str, cleanup: ExitStack) -> None:
        self.name = f"mb2u-{os.getpid()}-{role}"
        self.cleanup = cleanup
        # Extra flags for every sidecar on this host.
        self.flags = ""
        self.prefix = f"ip netns exec {self.name} "
        run(f"ip netns add {self.name}")
        cleanup.callback(run, f"ip netns delete {self.name}")
        self.ip("link set lo up")
        self.set("ipv6/conf/default/accept_dad", 0)
        self.set("ipv4/conf/default/promote_secondaries", 1)

    def run(self, command: str, stdin: str | None = None) -> str:
        return run(self.prefix + command, stdin)

    def ip(self, *commands: str) -> None:
        run(f"ip -netns {self.name} -batch -", "\n".join(commands))

    def set(self, setting: str, value: int | str) -> None:
        with self.entered():
            Path("/proc/sys/net", setting).write_text(str(value))

    def link(self, device: str, peer: "Host", subnet: str, subnet6: str | None = None) -> None:
        """Connects this host (address 1 in the subnet) to `peer` (address 2) with a veth pair.

        The kernel segments GSO packets before they cross the link.
        """
        end = f"{device} numrxqueues 2 numtxqueues 2"
        self.ip(f"link add {end} gso_max_segs 1 type veth peer {end} netns {peer.name}")
        for number, host in enumerate([self, peer], 1):
            addresses = [f"{subnet}.{number}/24"]
            if subnet6:
                addresses.append(f"{subnet6}::{number}/64")
            host.ip(*(f"address add {address} dev {device}" for address in addresses))
            host.ip(f"link set {device} up")
            host.set_vlan_offload(device, "off")

    def set_vlan_offload(self, device: str, state: str) -> None:
        """The sidecar uses AF_XDP only while this is "off". A new veth has it "on"."""
        features = ["rxvlan", "rx-vlan-stag-hw-parse", "txvlan", "tx-vlan-stag-hw-insert"]
        self.run(f"ethtool -K {device} " + " ".join(f"{name} {state}" for name in features))

    def counter(self, name: str) -> int:
        listing = json.loads(self.run(f"nft -j list counter inet test {name}"))
        return int(listing["nftables"][1]["counter"]["packets"])

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Moves this thread into the host's namespace. Sockets created meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as host:
            assert LIBC.setns(host.fileno(), CLONE_NEWNET) == 0
            try:
                yield
            finally:
                assert LIBC.setns(home.fileno(), CLONE_NEWNET) == 0

    def udp(self, address: str, port: int = 0) -> socket.socket:
        with self.entered():
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            udp = self.cleanup.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        udp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        udp.bind((address, port))
        udp.settimeout(30)
        return udp


class Lan:
    """An Ethernet on which each host has the interface `eth0`, and an address in `subnet`."""

    def __init__(self, cleanup: ExitStack, subnet: str) -> None:
        self.cleanup = cleanup
        self.subnet = subnet
        self.switch = Host("switch", cleanup)
        self.switch.ip("link add bridge0 type bridge", "link set bridge0 up")
        self.ports: dict[Host, str] = {}

    def add_host(self, role: str, number: int) -> Host:
        host = Host(role, self.cleanup)
        self.connect(host, number)
        return host

    def connect(self, host: Host, number: int) -> None:
        port = self.ports[host] = f"port{number}"
        host.ip(f"link add eth0 gso_max_segs 1 type veth peer {port} netns {self.switch.name}")
        host.ip(f"address add {self.subnet}.{number}/24 dev eth0", "link set eth0 up")
        self.switch.ip(f"link set {port} master bridge0 up")

    def disconnect(self, host: Host) -> None:
        """Silences a host as a loss of power would, so that its connections stay open elsewhere."""
        self.switch.ip(f"link set {self.ports[host]} nomaster")
