"""The faults of the failover check. Each method causes a fault, waits, and repairs it."""

import json
import random
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from harness.cluster import EtcdMember, Instance
from harness.processes import Process
from harness.timing import eventually

from pair.site import NET, Site

RULES = """table inet test {{
    chain in {{ type filter hook input priority 0; iifname eth0 ip saddr {0} drop; }}
    chain out {{ type filter hook output priority 0; oifname eth0 ip daddr {0} drop; }}
}}"""
ETCD = f"{NET}.10-{NET}.12"
EVERYONE = f"{NET}.0/24"


class Faults:
    def __init__(self, site: Site, rng: random.Random, active: Instance, standby: Instance) -> None:
        self.site = site
        self.rng = rng
        self.active = active
        self.standby = standby

    def wait_for_duration(self) -> None:
        """Waits for a fault's duration, which is sometimes shorter than the lease but mostly
        longer.
        """
        time.sleep(self.rng.choice([0.3, 1.5, 3.5, 4.5]) + self.rng.random())

    @contextmanager
    def partition(self, process: Process, others: str) -> Iterator[None]:
        process.host.run("nft -f -", RULES.format(others))
        yield
        process.host.run("nft flush ruleset")

    @contextmanager
    def outage(self, members: list[EtcdMember]) -> Iterator[None]:
        for member in members:
            member.kill()
        yield
        for member in members:
            member.start()
        for member in members:
            member.wait_until_ready()

    def kill(self, instance: Instance) -> None:
        instance.kill()
        self.wait_for_duration()
        instance.start()

    def pause(self, process: Process) -> None:
        process.signal(signal.SIGSTOP)
        self.wait_for_duration()
        process.signal(signal.SIGCONT)

    def cut_from_etcd(self, instance: Instance) -> None:
        with self.partition(instance, ETCD):
            self.wait_for_duration()

    def cut_the_active_off(self) -> None:
        self.site.cut_off.add(self.active)
        with self.partition(self.active, EVERYONE):
            self.wait_for_duration()
        self.site.cut_off.clear()

    def feed_two_actives(self) -> None:
        self.site.feeds_both = True
        with self.partition(self.active, ETCD):
            time.sleep(5)
        time.sleep(1)
        self.site.feeds_both = False

    def stop_the_active(self) -> None:
        self.active.stop()
        self.active.start()

    def leader(self) -> EtcdMember:
        for member in self.site.members:
            with suppress(AssertionError):
                status = json.loads(member.ctl("endpoint status -w json"))[0]["Status"]
                if status.get("leader") == status["header"]["member_id"]:
                    return member
        return self.site.members[0]

    def kill_the_active_and_etcds_leader(self) -> None:
        with self.outage([self.leader()]):
            self.active.kill()
            eventually(self.standby.is_active)
        self.active.start()

    def some_member(self) -> EtcdMember:
        return self.rng.choice([self.leader(), *self.site.members])

    def lose_members(self, count: int) -> None:
        members = [self.some_member()] if count == 1 else self.rng.sample(self.site.members, count)
        with self.outage(members):
            self.wait_for_duration()

    def cut_a_member_off(self) -> None:
        with self.partition(self.some_member(), EVERYONE):
            self.wait_for_duration()

    def lose_the_quorum_and_the_standby(self) -> None:
        with self.outage(self.rng.sample(self.site.members, 2)):
            self.standby.kill()
            self.wait_for_duration()
        self.standby.start()


KINDS: dict[str, Callable[[Faults], object]] = {
    "the active is killed": lambda faults: faults.kill(faults.active),
    "the active and etcd's leader are killed": Faults.kill_the_active_and_etcds_leader,
    "the standby is killed": lambda faults: faults.kill(faults.standby),
    "the active is paused": lambda faults: faults.pause(faults.active),
    "the standby is paused": lambda faults: faults.pause(faults.standby),
    "the active is stopped": Faults.stop_the_active,
    "the active steps down": lambda faults: faults.active.ask("POST", "cluster/step-down"),
    "either instance is upgraded in service": lambda faults: faults.rng.choice(
        [faults.active, faults.standby]
    ).take_over(),
    "the active is cut off from all": Faults.cut_the_active_off,
    "the active is cut off from etcd": lambda faults: faults.cut_from_etcd(faults.active),
    "the active is cut off from etcd, and both get speech": Faults.feed_two_actives,
    "the standby is cut off from etcd": lambda faults: faults.cut_from_etcd(faults.standby),
    "an etcd member is killed": lambda faults: faults.lose_members(1),
    "an etcd member is paused": lambda faults: faults.pause(faults.some_member()),
    "an etcd member is cut off": Faults.cut_a_member_off,
    "the quorum is lost": lambda faults: faults.lose_members(faults.rng.choice([2, 3])),
    "the quorum and the standby are lost": Faults.lose_the_quorum_and_the_standby,
}
