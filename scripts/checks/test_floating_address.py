"""Two hosts with a floating address, behind freeDiameter. The active one loses its power.

Run with `-s` to see the measured times.
"""

import time
from contextlib import ExitStack

import pytest
from bmsc import ADDRESS, CLIENT, REALM, RELAY_PORT, Bmsc, relay
from harness.cluster import EtcdMember, Instance
from harness.config import as_object, bearer, call, table
from harness.hosts import Host, Lan
from harness.paths import PROJECT
from harness.timing import eventually
from pair.monitor import CONTROL_KEY, MEDIA_KEY, BearerMonitor
from pair.speech import Speech

SUBNET = "198.51.100"
FLOATING = f"{SUBNET}.50"
AGENT = f"{ADDRESS}:{RELAY_PORT}"
OBJECTS = (
    table("keys.control", CONTROL_KEY.fields())
    + table("keys.media", MEDIA_KEY.fields())
    + call("from = 'any'\nmedia_key = 'media'", f"{FLOATING}:5000", "c0")
)


def activate_bearer(instance: Instance, name: str) -> None:
    fields = {"mb2c": "core", "service_areas": [1], "gbr_kbps": 256, "tmgi": None, "bmsc": None}
    fields |= {"control_key": "control", "max_cid": 15}
    instance.ask("PUT", f"bearers/{name}", as_object(bearer()) | fields)
    eventually(lambda: instance.status()["bearers"][name]["active"])


class Site:
    """The check's own host has etcd, the agent, the BM-SC and the server."""

    def __init__(self, here: Host, cleanup: ExitStack, mb2c: dict[str, object]) -> None:
        self.lan = Lan(cleanup, SUBNET)
        self.lan.connect(here, 1)
        etcd = EtcdMember(here, 0, [ADDRESS]).start()
        self.bmsc = Bmsc(here)
        cleanup.callback(self.bmsc.stop_node)
        self.bmsc.start_node()
        cleanup.enter_context(relay(here))
        move_address = [str(PROJECT / "examples/move-address"), f"{FLOATING}/24", "eth0"]

        def start(name: str, number: int) -> Instance:
            instance = Instance(self.lan.add_host(name, number), name, f"{SUBNET}.{number}")
            fields = {"peer": AGENT, "origin_host": CLIENT, "origin_realm": REALM} | mb2c
            core = table("mb2c.core", fields).replace("INSTANCE", name)
            instance.configure(core + OBJECTS, [etcd], on_role_change=move_address)
            return instance.start()

        self.active = start("a", 11)
        self.standby = start("b", 12)
        activate_bearer(self.active, "first")
        self.monitor = BearerMonitor(self.bmsc.only_bearer().tunnel)
        self.speech = Speech(cleanup, here.udp(ADDRESS), (FLOATING, 5000), self.monitor)
        self.died_at = 0.0

    def cut_the_power(self) -> None:
        self.died_at = time.monotonic()
        self.lan.disconnect(self.active.host)
        self.active.kill()

    def step_down(self) -> None:
        # The command that took the address goes on announcing it for two seconds.
        eventually(lambda: 'succeeded role="active"' in self.active.log().rpartition("elected")[2])
        self.active.ask("POST", "cluster/step-down")
        self.active, self.standby = self.standby, self.active
        eventually(lambda: self.active.status()["mb2c"].get("core", {}).get("connected"))


@pytest.mark.parametrize(
    "mb2c",
    [{"local_address": f"{FLOATING}:3869"}, {"origin_host": f"INSTANCE.{REALM}"}],
    ids=["one identity", "an identity each"],
)
def test_speech_returns_and_a_new_bearer_does_not_wait_for_the_agents_watchdog(
    here: Host, cleanup: ExitStack, mb2c: dict[str, object]
) -> None:
    site = Site(here, cleanup, mb2c)
    step_downs = [site.speech.silence_during(site.step_down) for _ in range(2)]
    eventually(lambda: FLOATING not in site.standby.host.run("ip address"))
    silence = site.speech.silence_during(site.cut_the_power)
    # The watchdog would take two minutes, which is far longer than this waits.
    activate_bearer(site.standby, "second")
    activation = time.monotonic() - site.died_at
    print(f"step-down: {max(step_downs):.2f} s, death: {silence:.2f} s, bearer: {activation:.2f} s")
    assert not site.monitor.counts["unmaps"] and not site.monitor.counts["moves"]
    assert site.bmsc.log.count("activate") == 2 and "deactivate" not in site.bmsc.log


def test_an_agent_that_refuses_a_second_connection_is_named_and_passed_over(
    here: Host, cleanup: ExitStack
) -> None:
    site = Site(here, cleanup, {"peer": [AGENT, f"{ADDRESS}:3868"]})
    site.speech.silence_during(site.cut_the_power)
    activate_bearer(site.standby, "second")
    assert site.standby.status()["mb2c"]["core"]["peer"] == f"{ADDRESS}:3868"
    (refusal,) = site.standby.events("mb2c_disconnected")
    assert "may still hold a connection from this `origin_host`" in refusal["detail"]
