"""Upgrades from the previous release, which scripts/build-previous-release builds.

The release that runs first stores one object of each kind. The other release must serve the same
objects, to handsets and a BM-SC that have kept their state.
"""

import itertools
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bmsc
import pytest
from harness.cluster import EtcdMember, Instance
from harness.commands import run
from harness.config import as_object, bearer, call, table
from harness.hosts import Host
from harness.packets import receive_pending, speech
from harness.paths import PROJECT
from harness.timing import Repeating, eventually
from libsrtp import Key
from pair.monitor import BearerMonitor, objects

pytestmark = pytest.mark.mostly_waiting

PREVIOUS = str(PROJECT / "target/previous-release/mb2u")
CURRENT = "mb2u"
ADDRESS = "127.0.0.61"
# The file defines FILE_GROUP's keys, bearer and call. The API creates those of API_GROUP.
FILE_GROUP = 0
API_GROUP = 9
API_CONTROL_KEY = Key.numbered(3)
API_MEDIA_KEY = Key.numbered(4)
FILE_TMGI = "00000199f907"
API_TMGI = "00000999f907"
UNICAST_PORT = 8000
LISTENING_PORT = 8002
MB2C = {"peer": f"{bmsc.ADDRESS}:3868", "origin_host": bmsc.CLIENT, "origin_realm": bmsc.REALM}
FILE = (
    # On a busy machine no speech is dropped as stale, and no conversation ends by silence.
    table("runtime", {"ports": "20000-20999", "stale_ms": 0})
    + table("timers", {"silence_ms": 600_000})
    + table("mb2c.core", MB2C)
    + objects(f"{ADDRESS}:6000", ADDRESS, range(4))
    + table("calls.c0.members.in-file", {"media": f"{ADDRESS}:{LISTENING_PORT}"})
    + call(listen=f"{ADDRESS}:0", name="c4")
)
# The API replaces this call from the file, so the call is then stored.
REPLACED_CALL = call(listen=f"{ADDRESS}:5005", name="c5")

Objects = dict[str, dict[str, Any]]


def report(instance: Instance, member: str, tmgi: str, state: str = "listening") -> None:
    status = f"<mbms-listening-status>{state}</mbms-listening-status><session-id>s</session-id>"
    body = (
        '<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0"><mbms-listening-status>'
        f"{status}<TMGI>{tmgi}</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    )
    request = {"method": "POST", "path": f"/v1/{member}/report", "body": body}
    [answer] = instance.ask("POST", "batch", [request])
    assert answer["body"]["listening"] == (state == "listening")


def report_whereabouts(instance: Instance, user: str, tmgi: str) -> None:
    body = (
        '<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0"><mbms-listening-status>'
        "<mbms-listening-status>listening</mbms-listening-status>"
        f"<general-purpose>true</general-purpose><TMGI>{tmgi}</TMGI>"
        "</mbms-listening-status></mcptt-mbms-usage-info>"
    )
    request = {"method": "POST", "path": f"/v1/users/{user}/report", "body": body}
    instance.ask("POST", "batch", [request])


def conversations(instance: Instance) -> dict[str, tuple[str, str | None, str | None]]:
    return {
        conversation["call"]: (conversation["state"], conversation["bearer"], conversation["media"])
        for conversation in instance.status()["conversations"]
    }


class Network:
    """The server, the BM-SC and the handsets, which all outlive the sidecars."""

    def __init__(self, here: Host) -> None:
        self.here = here
        self.numbers = itertools.count(1)
        here.ip(f"address add {bmsc.ADDRESS}/32 dev lo")
        self.bmsc = bmsc.Bmsc(here)
        self.bmsc.start_node()
        here.cleanup.callback(self.bmsc.stop_node)
        self.monitors = {
            FILE_GROUP: BearerMonitor(here.udp(ADDRESS, 6000)),
            API_GROUP: BearerMonitor(here.udp(ADDRESS, 6001), API_CONTROL_KEY, API_MEDIA_KEY),
        }
        self.unicast_member = here.udp(ADDRESS, UNICAST_PORT)
        self.listening_members = here.udp(ADDRESS, LISTENING_PORT)
        self.talker = here.udp(ADDRESS)
        self.ports = {FILE_GROUP: 5000}
        self.next_frame = 0
        self.sent = list[int]()
        self.etcd: list[EtcdMember] = []
        self.known_fields: set[str] = set()

    def start_etcd(self) -> None:
        self.etcd = [EtcdMember(self.here, 0, [ADDRESS])]
        self.etcd[0].start()
        self.etcd[0].wait_until_ready()

    def start(self, name: str, program: str, file: str = FILE + REPLACED_CALL) -> Instance:
        instance = Instance(self.here, name, f"127.0.1.{next(self.numbers)}")
        instance.program = program
        instance.configure(file, self.etcd)
        instance.start()
        if program == PREVIOUS:
            schemas = instance.ask("GET", "openapi.json")["components"]["schemas"]
            kinds = ("Key", "Bearer", "Call", "Member")
            self.known_fields = {name for kind in kinds for name in schemas[kind]["properties"]}
        return instance

    def start_pair(self, first: str, second: str) -> tuple[Instance, Instance]:
        active = self.start("a", first)
        eventually(active.is_active)
        standby = self.start("b", second)
        eventually(lambda: active.status()["cluster"]["standbys"] == ["b"])
        return active, standby

    def objects_of(self, instance: Instance) -> Objects:
        """Every object by its path, without the fields that the previous release does not have."""
        found: Objects = {}
        for kind in ("keys", "bearers", "calls"):
            for name, fields in instance.ask("GET", kind).items():
                for member, member_fields in fields.pop("members", {}).items():
                    found[f"{kind}/{name}/members/{member}"] = member_fields
                found[f"{kind}/{name}"] = fields
        assert {"listen", "listening", "mki", "tmgi", "tmgis"} <= self.known_fields
        return {
            path: {name: value for name, value in fields.items() if name in self.known_fields}
            for path, fields in found.items()
        }

    def store_one_object_of_each_kind(self, instance: Instance) -> None:
        instance.ask("PUT", "keys/stored-control", API_CONTROL_KEY.fields())
        instance.ask("PUT", "keys/stored-media", API_MEDIA_KEY.fields())
        stored = bearer(
            tmgi=API_TMGI, bmsc=f"{ADDRESS}:6001", area="south", control_key="stored-control"
        )
        instance.ask("PUT", "bearers/stored", as_object(stored))
        activated = as_object(bearer(mb2c="core", area="east", gbr_kbps=256))
        activated |= {"tmgi": None, "bmsc": None, "service_areas": [1]}
        instance.ask("PUT", "bearers/activated", activated)

        lines = f"areas = ['south']\nmedia_key = 'stored-media'\nfloor_listen = '{ADDRESS}:0'"
        answer = instance.ask("PUT", "calls/c9", as_object(call(lines, f"{ADDRESS}:0", "c9")))
        self.ports[API_GROUP] = int(answer["listen"].rpartition(":")[2])
        instance.ask("PUT", "calls/c5", as_object(REPLACED_CALL) | {"priority": 5})
        instance.ask("PUT", "calls/c9/members/unicast", {"media": f"{ADDRESS}:{UNICAST_PORT}"})
        for member, tmgi in [("c9/members/listener", API_TMGI), ("c0/members/added", FILE_TMGI)]:
            user = f"sip:{member.rpartition('/')[2]}@x"
            fields = {"media": f"{ADDRESS}:{LISTENING_PORT}", "user": user}
            instance.ask("PUT", f"calls/{member}", fields)
            report(instance, f"calls/{member}", tmgi)
        report(instance, "calls/c0/members/in-file", FILE_TMGI)
        instance.ask("POST", "calls/c3/unicast?hold=true")
        self.check_service(instance)

    def speak(self) -> None:
        for group, port in self.ports.items():
            self.talker.sendto(speech(group, self.next_frame), (ADDRESS, port))
        self.sent.append(self.next_frame)
        self.next_frame += 1

    def reuse_sequence_numbers(self) -> None:
        """The talkers start at sequence number 0 again, so only a new ROC keeps a nonce unique."""
        self.next_frame = (self.next_frame // 2**16 + 1) * 2**16

    def listen(self) -> None:
        """`BearerMonitor` fails if a nonce repeats."""
        for monitor in self.monitors.values():
            monitor.listen()

    def have_handsets_heard(self, frame: int) -> bool:
        self.listen()
        return all(frame in monitor.frames[group] for group, monitor in self.monitors.items())

    def check_service(self, instance: Instance) -> None:
        """Each handset hears every packet of a talk burst, and the activated bearer is kept."""
        eventually(lambda: instance.is_active() and not instance.status()["set_aside"])
        eventually(lambda: instance.status()["mb2c"].get("core", {}).get("connected"))
        eventually(
            lambda: instance.status()["bearers"]["activated"]["activation"]["state"] == "active"
        )
        assert (
            instance.status()["bearers"]["activated"]["tmgi"] == self.bmsc.only_bearer().tmgi.hex()
        )
        requests = [
            request_kind
            for request_kind in self.bmsc.log
            if request_kind not in ("heartbeat", "renew", "modify")
        ]
        assert requests == ["allocate", "activate"]

        receive_pending(self.unicast_member)
        burst = list(range(self.next_frame, self.next_frame + 20))
        for _ in burst:
            self.speak()
        eventually(lambda: self.have_handsets_heard(burst[-1]))
        for group, monitor in self.monitors.items():
            assert monitor.frames[group][-len(burst) :] == burst
            assert not monitor.counts["rejected"] and not monitor.counts["unread"]
        assert all(self.unicast_member.recv(2048) for _ in burst)
        assert not receive_pending(self.listening_members)
        assert conversations(instance)["c3"][0] == "held"

    def check_that_no_group_was_unmapped_or_moved(self) -> None:
        self.listen()
        for monitor in self.monitors.values():
            assert not +monitor.counts, monitor.unmapped

    def check_that_no_talking_group_was_unmapped_or_moved(self) -> None:
        """After an unclean failover, Unmaps for the idle groups clear quarantined subchannels."""
        self.listen()
        for group, monitor in self.monitors.items():
            assert f"sip:c{group}@x" not in monitor.unmapped
            assert set(+monitor.counts) <= {"unmaps"}

    @contextmanager
    def talking(self) -> Iterator[None]:
        with Repeating(self.speak, 0.005):
            time.sleep(0.2)
            yield
            time.sleep(0.2)

    def upgrade_under_traffic(self, *instances: Instance) -> None:
        with self.talking():
            for instance in instances:
                instance.program = CURRENT
                instance.take_over()
        eventually(lambda: self.have_handsets_heard(self.sent[-1]))
        for group, monitor in self.monitors.items():
            assert monitor.frames[group] == self.sent
        assert not receive_pending(self.listening_members)


def edit_the_files_objects(instance: Instance) -> None:
    """These edits survive a take-over. A restart undoes them, except in a cluster."""
    instance.ask("PATCH", "calls/c1", {"priority": 9})
    instance.ask("PATCH", "bearers/b", {"loss_burst": 1})
    instance.ask("DELETE", "calls/c2")


def end(instance: Instance, how: str) -> None:
    if how == "stop":
        instance.stop()
    else:
        instance.kill()


@pytest.fixture
def network(here: Host) -> Network:
    return Network(here)


def test_each_release_reports_its_own_version() -> None:
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["package"]["version"]
    assert run(f"{CURRENT} --version").split() == ["mb2u", version]
    assert run(f"{PREVIOUS} --version").split() == ["mb2u", "0.1.0"]


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_the_previous_releases_state_directory_is_read_completely(
    how: str, network: Network
) -> None:
    old = network.start("a", PREVIOUS)
    network.store_one_object_of_each_kind(old)
    stored = network.objects_of(old)
    on_air = conversations(old)
    edit_the_files_objects(old)
    end(old, how)

    # The second start reads what the first has written on top of the previous release's state.
    for _ in range(2):
        new = network.start("a", CURRENT, FILE)
        assert network.objects_of(new) == stored
        if how == "kill":
            assert conversations(new) == on_air
        network.reuse_sequence_numbers()
        network.check_service(new)
        end(new, how)
    if how == "kill":
        network.check_that_no_group_was_unmapped_or_moved()


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_the_previous_releases_etcd_state_is_read_completely(how: str, network: Network) -> None:
    network.start_etcd()
    old = network.start("a", PREVIOUS)
    network.store_one_object_of_each_kind(old)
    edit_the_files_objects(old)
    stored = network.objects_of(old)
    on_air = conversations(old)
    # Conversations reach etcd a moment after they have been mapped.
    rows = "get --prefix mb2u/names/north/rows/conv"
    eventually(lambda: all(f"sip:c{n}@x" in network.etcd[0].ctl(rows) for n in network.monitors))
    end(old, how)

    # Each new instance has an empty state directory, so it knows only what etcd holds.
    for name in "bc":
        new = network.start(name, CURRENT)
        eventually(new.is_active)
        assert network.objects_of(new) == stored
        if how == "kill":
            assert conversations(new) == on_air
        network.reuse_sequence_numbers()
        network.check_service(new)
        end(new, how)
    if how == "kill":
        network.check_that_no_talking_group_was_unmapped_or_moved()


def test_a_take_over_from_the_previous_release_loses_no_packet(network: Network) -> None:
    sidecar = network.start("a", PREVIOUS)
    network.store_one_object_of_each_kind(sidecar)
    stored = network.objects_of(sidecar)
    edit_the_files_objects(sidecar)
    edited = network.objects_of(sidecar)
    on_air = conversations(sidecar)
    last_event = sidecar.status()["last_event"]

    network.upgrade_under_traffic(sidecar)
    assert network.objects_of(sidecar) == edited and conversations(sidecar) == on_air
    events = sidecar.ask("GET", f"events/poll?since={last_event}")
    assert "gap" not in [event["event"] for event in events]
    network.check_service(sidecar)

    # The previous release's database has no table of users.
    report_whereabouts(sidecar, "sip:listener@x", API_TMGI)

    # What was handed over has also been stored.
    sidecar.kill()
    sidecar = network.start("a", CURRENT, FILE)
    assert sidecar.ask("GET", "users/sip:listener@x")["areas"] == ["south"]
    assert network.objects_of(sidecar) == stored and conversations(sidecar) == on_air
    network.reuse_sequence_numbers()
    network.check_service(sidecar)
    network.check_that_no_group_was_unmapped_or_moved()


@pytest.mark.parametrize("first", ["standby", "active"])
def test_take_overs_from_the_previous_release_in_a_cluster_lose_no_packet(
    first: str, network: Network
) -> None:
    network.start_etcd()
    active, standby = network.start_pair(PREVIOUS, PREVIOUS)
    network.store_one_object_of_each_kind(active)
    edit_the_files_objects(active)
    stored = network.objects_of(active)
    on_air = conversations(active)

    network.upgrade_under_traffic(*([standby, active] if first == "standby" else [active, standby]))
    assert active.is_active() and not standby.is_active()
    assert network.objects_of(active) == stored and conversations(active) == on_air
    eventually(lambda: network.objects_of(standby) == stored)
    network.check_service(active)

    active.ask("POST", "cluster/step-down")
    network.reuse_sequence_numbers()
    network.check_service(standby)
    assert network.objects_of(standby) == stored and conversations(standby) == on_air
    network.check_that_no_group_was_unmapped_or_moved()


@pytest.mark.parametrize(
    "programs", [(PREVIOUS, CURRENT), (CURRENT, PREVIOUS)], ids=["old-active", "new-active"]
)
def test_a_mixed_pair_shares_changes_and_steps_down_both_ways(
    programs: tuple[str, str], network: Network
) -> None:
    def check_that_the_standby_follows() -> Objects:
        expected = network.objects_of(active)
        eventually(lambda: network.objects_of(standby) == expected)
        return expected

    network.start_etcd()
    active, standby = network.start_pair(*programs)
    network.store_one_object_of_each_kind(active)
    edit_the_files_objects(active)
    on_air = conversations(active)
    for turn in range(3):
        member = f"calls/c9/members/m{turn}"
        active.ask("PUT", "keys/spare", Key.numbered(10 + turn).fields())
        active.ask("PATCH", "calls/c1", {"priority": turn})
        active.ask("PATCH", "calls/c9", {"priority": turn})
        if active.program == CURRENT:
            report_whereabouts(active, "sip:listener@x", API_TMGI)
        active.ask("PUT", member, {"media": f"{ADDRESS}:{LISTENING_PORT}"})
        report(active, member, API_TMGI)
        check_that_the_standby_follows()
        report(active, member, API_TMGI, "not-listening")
        check_that_the_standby_follows()
        active.ask("DELETE", member)
        stored = check_that_the_standby_follows()

        # The roles swap twice by a step-down, and then once by the expiry of the lease.
        if turn < 2:
            eventually(lambda: active.status()["cluster"]["standbys"] == [standby.name])  # noqa: B023
            active.ask("POST", "cluster/step-down")
        else:
            network.check_that_no_group_was_unmapped_or_moved()
            active.kill()
        active, standby = standby, active
        network.reuse_sequence_numbers()
        network.check_service(active)
        assert network.objects_of(active) == stored and conversations(active) == on_air
    network.check_that_no_talking_group_was_unmapped_or_moved()
