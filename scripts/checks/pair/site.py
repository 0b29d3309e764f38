"""Two sidecars, three members of etcd and a server, each on a host of its own."""

import itertools
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from harness.cluster import EtcdMember, Instance
from harness.hosts import Lan
from harness.packets import speech
from harness.processes import Process
from harness.timing import Repeating, eventually
from libsrtp import Key

from pair.monitor import BearerMonitor, objects
from pair.speech import FramePacer

GROUPS = range(6)
NET = "198.51.100"
# A readiness probe fails if it has no answer within this many seconds.
PROBE_TIMEOUT_SECONDS = 0.3


class ChangeTracker:
    """Changes keys through the API, and tracks the values that each path may hold.

    After a change that was not acknowledged, both the old and the new value are allowed.
    """

    def __init__(self) -> None:
        self.possible: dict[str, set[str | None]] = {}
        self.numbers = itertools.count(100)
        self.acknowledged = 0
        self.lock = threading.Lock()

    def change(self, instance: Instance) -> None:
        number = next(self.numbers)
        path = f"keys/k{number % 23}"
        key = Key.numbered(number).fields()
        method, value = ("DELETE", None) if number % 5 == 0 else ("PUT", key["mki"])
        self.possible.setdefault(path, {None}).add(value)
        with suppress(OSError):
            if instance.request(method, path, key if value else None, seconds=8)[0] < 300:
                self.possible[path] = {value}
                self.acknowledged = self.acknowledged + 1

    def matches(self, instance: Instance) -> bool:
        found = {f"keys/{name}": key["mki"] for name, key in instance.ask("GET", "keys").items()}
        return all(found.get(path) in values for path, values in self.possible.items())


class Site:
    def __init__(self, cleanup: ExitStack) -> None:
        self.cleanup = cleanup
        lan = Lan(cleanup, NET)
        addresses = [f"{NET}.{10 + n}" for n in range(3)]
        self.members = [EtcdMember(lan.add_host(f"e{n}", 10 + n), n, addresses) for n in range(3)]
        self.instances = [
            Instance(lan.add_host(name, n), name, f"{NET}.{n}") for n, name in enumerate("ab", 1)
        ]
        server = lan.add_host("server", 100)
        self.monitor = BearerMonitor(server.udp(f"{NET}.100", 6000))
        self.talker = server.udp(f"{NET}.100")
        self.changes = ChangeTracker()
        # The instances whose readiness probes succeed, in the order in which they became ready.
        self.ready: dict[str, Instance] = {}
        self.cut_off: set[Process] = set()
        # Normally only the last instance to become ready gets speech, as with a floating address.
        self.feeds_both = False
        self.background: list[Repeating] = []
        for member in self.members:
            member.start()
        for member in self.members:
            member.wait_until_ready()
        for number, instance in enumerate(self.instances):
            # Each instance lists the etcd members in a different order, as if it preferred the
            # nearest.
            members = self.members[number:] + self.members[:number]
            instance.configure(objects(f"{NET}.100:6000", instance.address, GROUPS), members)
            instance.start()
            self.repeat(partial(self.probe, instance), 0.01)
        self.repeat(FramePacer(self.send_frame, self.monitor).talk_and_listen, 0)
        self.repeat(self.change_something, 0.05)

    def repeat(self, work: Callable[[], None], pause: float) -> None:
        self.background.append(self.cleanup.enter_context(Repeating(work, pause)))

    def probe(self, instance: Instance) -> None:
        if (
            instance not in self.cut_off
            and instance.probe("ready", PROBE_TIMEOUT_SECONDS)[0] == 200
        ):
            self.ready.setdefault(instance.name, instance)
        else:
            self.ready.pop(instance.name, None)

    def current_target(self) -> list[Instance]:
        return list(self.ready.values())[-1:]

    def send_frame(self, frame: int) -> None:
        targets = self.instances if self.feeds_both else self.current_target()
        for instance, group in itertools.product(targets, GROUPS):
            with suppress(OSError):
                self.talker.sendto(speech(group, frame), (instance.address, 5000 + group))

    def change_something(self) -> None:
        with self.changes.lock:
            for instance in self.current_target():
                self.changes.change(instance)

    def is_stable(self) -> bool:
        for work in self.background:
            work.raise_if_failed()
        views = [instance.status() for instance in self.instances]
        actives = [view["cluster"]["instance"] for view in views if view["role"] == "active"]
        agree = all(
            [cluster["active"]] == actives
            and len(cluster["standbys"]) == 1
            and not cluster["problem"]
            for cluster in (view["cluster"] for view in views)
        )
        since = time.monotonic() - 0.1
        are_heard = all(self.monitor.heard_at.get(group, 0) > since for group in GROUPS)
        return agree and are_heard and list(self.ready) == actives

    def wait_until_stable(self) -> tuple[Instance, Instance]:
        """Returns the active instance and the standby, once both have every acknowledged change."""
        eventually(self.is_stable, 60)
        before = self.changes.acknowledged
        eventually(lambda: self.changes.acknowledged > before + 3 and self.is_stable(), 60)
        active, standby = sorted(
            self.instances, key=lambda instance: instance.name not in self.ready
        )
        with self.changes.lock:
            assert self.changes.matches(active), "an acknowledged change is lost"
            eventually(lambda: self.changes.matches(standby))
        return active, standby
