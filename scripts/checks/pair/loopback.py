"""One member of etcd, instances, a talker and a handset, all on one host."""

import itertools
from typing import Self

from harness.cluster import EtcdMember, Instance
from harness.config import as_object, call
from harness.hosts import Host
from harness.packets import speech
from harness.timing import eventually

from pair.monitor import BearerMonitor, objects

ADDRESS = "127.0.0.61"
BMSC = f"{ADDRESS}:6000"
FILE = objects(BMSC, ADDRESS, range(2))


class Cluster:
    def __init__(self, here: Host, version: str = "3.4", tls: str = "") -> None:
        self.here = here
        self.etcd = EtcdMember(here, 0, [ADDRESS], tls, version)
        self.monitor = BearerMonitor(here.udp(ADDRESS, 6000))
        self.talker = here.udp(ADDRESS)
        self.frames = itertools.count()
        self.numbers = itertools.count(1)

    def start(self, flags: str = "") -> Self:
        """Starts etcd, with more `flags` if given."""
        self.etcd.command += f" {flags}"
        self.etcd.start().wait_until_ready()
        return self

    def instance(self, name: str, file: str = FILE, /, **changes: object) -> Instance:
        instance = Instance(self.here, name, f"127.0.1.{next(self.numbers)}")
        instance.configure(file, [self.etcd], **changes)
        return instance

    def pair(self, file: str = FILE, /, **changes: object) -> tuple[Instance, Instance]:
        first = self.instance("a", file, **changes).start()
        second = self.instance("b", file, **changes).start()
        eventually(lambda: first.status()["cluster"]["standbys"] == ["b"])
        return first, second

    def is_heard(self, group: int = 0, address: str = ADDRESS) -> bool:
        before = self.monitor.heard_at.get(group)
        self.talker.sendto(speech(group, next(self.frames)), (address, 5000 + group))
        self.monitor.listen(0.05)
        return self.monitor.heard_at.get(group) != before

    def handsets_saw_no_disruption(self) -> bool:
        return not +self.monitor.counts


def call_object(number: int) -> object:
    return as_object(call(listen=f"{ADDRESS}:{10_000 + number}", name=f"c{number}"))
