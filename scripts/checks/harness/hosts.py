"""Hosts of a check's own, as network namespaces."""

import ctypes
import json
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness.commands import run

LIBC = ctypes.CDLL(None)
CLONE_NEWNET, SO_RCVBUFFORCE = 0x40000000, 33


class Host:
    def __init__(self, role: str, cleanup: ExitStack) -> None:
        self.name, self.cleanup = f"mb2u-{os.getpid()}-{role}", cleanup
        # For every sidecar on this host.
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
        """This host is number 1 on it, and the peer is number 2. GSO runs are split before it."""
        end = f"{device} numrxqueues 2 numtxqueues 2"
        self.ip(f"link add {end} gso_max_segs 1 type veth peer {end} netns {peer.name}")
        for number, host in enumerate([self, peer], 1):
            addresses = [f"{subnet}.{number}/24", *([f"{subnet6}::{number}/64"] if subnet6 else [])]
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
        """Sockets that are made meanwhile stay on this host."""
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
