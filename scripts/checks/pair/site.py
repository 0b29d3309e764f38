"""Two sidecars, three members of etcd and a server, each on a host of its own."""

import itertools
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

from harness.cluster import Instance, Member
from harness.hosts import Host
from harness.packets import speech
from harness.processes import Process
from harness.timing import Repeating, eventually
from libsrtp import Key

from pair.air import Air, objects

GROUPS, FRAME = range(6), 0.02
NET = "198.51.100"
# A probe that has no answer by then has failed.
PROBE_WITHIN = 0.3


class Ledger:
    """By path, what the server may find there. After a change with no answer, that is either."""

    def __init__(self) -> None:
        self.possible: dict[str, set[str | None]] = {}
        self.numbers, self.acknowledged, self.lock = itertools.count(100), 0, threading.Lock()

    def change(self, instance: Instance) -> None:
        number = next(self.numbers)
        path, key = f"keys/k{number % 23}", Key.numbered(number).fields()
        method, value = ("DELETE", None) if number % 5 == 0 else ("PUT", key["mki"])
        self.possible.setdefault(path, {None}).add(value)
        with suppress(OSError):
            if instance.request(method, path, key if value else None, seconds=8)[0] < 300:
                self.possible[path], self.acknowledged = {value}, self.acknowledged + 1

    def is_kept_by(self, instance: Instance) -> bool:
        found = {f"keys/{name}": it["mki"] for name, it in instance.ask("GET", "keys").items()}
        return all(found.get(path) in values for path, values in self.possible.items())


class Site:
    def __init__(self, cleanup: ExitStack) -> None:
        self.switch, self.cleanup = Host("switch", cleanup), cleanup
        self.switch.ip("link add bridge0 type bridge", "link set bridge0 up")
        addresses = [f"{NET}.{10 + n}" for n in range(3)]
        self.members = [Member(self.plug(f"e{n}", 10 + n), n, addresses) for n in range(3)]
        self.instances = [
            Instance(self.plug(it, n), it, f"{NET}.{n}") for n, it in enumerate("ab", 1)
        ]
        server = self.plug("server", 100)
        self.air, self.talker = Air(server.udp(f"{NET}.100", 6000)), server.udp(f"{NET}.100")
        self.ledger = Ledger()
        # Those that answer their probes as ready, in the order in which they began to.
        self.ready: dict[str, Instance] = {}
        self.cut_off: set[Process] = set()
        # Otherwise only the last to be ready gets the talk, as with a floating address.
        self.feeds_both = False
        self.background: list[Repeating] = []
        for member in self.members:
            member.start()
        for member in self.members:
            member.wait_until_ready()
        for number, instance in enumerate(self.instances):
            # Each has its own order, as where each prefers the member that is nearest.
            members = self.members[number:] + self.members[:number]
            instance.configure(objects(f"{NET}.100:6000", instance.address, GROUPS), members)
            instance.start()
            self.repeat(partial(self.probe, instance), 0.01)
        self.frame, self.next_frame = 0, time.monotonic()
        self.repeat(self.talk_and_listen, 0)
        self.repeat(self.change_something, 0.05)

    def plug(self, role: str, number: int) -> Host:
        host = Host(role, self.cleanup)
        host.ip(f"link add eth0 gso_max_segs 1 type veth peer {role}0 netns {self.switch.name}")
        host.ip(f"address add {NET}.{number}/24 dev eth0", "link set eth0 up")
        self.switch.ip(f"link set {role}0 master bridge0 up")
        return host

    def repeat(self, work: Callable[[], None], pause: float) -> None:
        self.background.append(self.cleanup.enter_context(Repeating(work, pause)))

    def probe(self, instance: Instance) -> None:
        if instance not in self.cut_off and instance.probe("ready", PROBE_WITHIN)[0] == 200:
            self.ready.setdefault(instance.name, instance)
        else:
            self.ready.pop(instance.name, None)

    def followed(self) -> list[Instance]:
        return list(self.ready.values())[-1:]

    def talk_and_listen(self) -> None:
        if time.monotonic() >= self.next_frame:
            self.frame, self.next_frame = self.frame + 1, self.next_frame + FRAME
            fed = self.instances if self.feeds_both else self.followed()
            for instance, group in itertools.product(fed, GROUPS):
                with suppress(OSError):
                    self.talker.sendto(speech(group, self.frame), (instance.address, 5000 + group))
        self.air.listen(max(0, self.next_frame - time.monotonic()))

    def change_something(self) -> None:
        with self.ledger.lock:
            for instance in self.followed():
                self.ledger.change(instance)

    def is_steady(self) -> bool:
        for work in self.background:
            work.raise_if_failed()
        views = [it.status() for it in self.instances]
        actives = [it["cluster"]["instance"] for it in views if it["role"] == "active"]
        agree = all(
            [it["active"]] == actives and len(it["standbys"]) == 1 and not it["problem"]
            for it in (view["cluster"] for view in views)
        )
        since = time.monotonic() - 0.1
        are_heard = all(self.air.heard_at.get(group, 0) > since for group in GROUPS)
        return agree and are_heard and list(self.ready) == actives

    def settle(self) -> tuple[Instance, Instance]:
        """Gives the active instance and the standby, once both have every acknowledged change."""
        eventually(self.is_steady, 60)
        before = self.ledger.acknowledged
        eventually(lambda: self.ledger.acknowledged > before + 3 and self.is_steady(), 60)
        active, standby = sorted(self.instances, key=lambda it: it.name not in self.ready)
        with self.ledger.lock:
            assert self.ledger.is_kept_by(active), "an acknowledged change is lost"
            eventually(lambda: self.ledger.is_kept_by(standby))
        return active, standby
