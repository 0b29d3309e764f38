"""The faults and changes that the chaos run applies, one at a time, while the groups talk."""

import math
import random
import signal
import time
from collections.abc import Callable
from datetime import UTC, datetime

from harness.hosts import Host
from harness.sidecar import Sidecar, lose_shared_memory

from chaos.handsets import BearerMonitor, Handset
from chaos.site import (
    BEARERS,
    BMSC_PORT,
    GROUPS,
    QUIET_GROUPS,
    SERVICE,
    SILENCE_MS,
    TIGHT,
    Bearer,
    Site,
    is_remote,
)
from chaos.talkers import FRAME, GroupTalker

RECOVERY_LIMIT_SECONDS = 1.0
RULES = """table inet test {{
    chain faults {{ type filter hook input priority 0; {} }}
}}"""


class Chaos:
    def __init__(self, seed: int, here: Host, far: Host) -> None:
        self.rng = random.Random(seed)
        self.here = here
        self.far = far
        self.site = Site()
        self.monitor = BearerMonitor(self.site, here, far)
        here.ip(f"address add {SERVICE}/32 dev lo")
        udp = [here.udp("127.0.0.1"), far.udp("198.51.100.2")]
        self.talkers = [
            GroupTalker(n, udp[is_remote(n)], random.Random(self.rng.random())) for n in GROUPS
        ]
        self.next_frame = time.monotonic()
        # Groups that are deleted, or forced to unicast.
        self.off_air: set[int] = set()
        # Handsets that have yet to hear their group again after a kill.
        self.must_recover: list[Handset] = []
        self.faults: dict[str, str] = {}
        self.host_number = 1
        self.recoveries: list[float] = []
        far.ip(*(f"address add {bearer.bmsc} dev down0" for bearer in BEARERS))
        # Turn off ICMP rate limiting, so that the sidecar notices every rejected packet.
        far.set("ipv4/icmp_ratemask", 0)
        self.sidecar = Sidecar(here, flags=f"--workers 2 --silence-ms {SILENCE_MS}")
        self.site.write_file(self.sidecar.config_file)
        self.sidecar.launch()
        self.wait_until_ready()
        for kind in ("keys", "bearers", "calls"):
            for path in self.site.by_api(kind):
                self.put(path)

    def run_traffic(self, seconds: float, until: Callable[[], object] = bool) -> None:
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end and not until():
            if now >= self.next_frame:
                self.next_frame = max(self.next_frame + FRAME, now)
                for talker in self.talkers:
                    talker.next_frame(
                        all(handset.group != talker.group for handset in self.must_recover)
                    )
            self.monitor.listen(max(0, min(end, self.next_frame, now + 0.005) - now))

    def record(self, what: str, detail: object = "") -> None:
        self.monitor.counts[what] += 1
        with self.sidecar.log_file.open("a") as log:
            print(datetime.now(UTC).time(), "chaos:", what, detail, file=log)

    def wait_until_ready(self) -> None:
        self.run_traffic(30, self.sidecar.has_started)

    def put(self, path: str) -> None:
        self.sidecar.ask("PUT", path, self.site.objects[path])

    def must_hear(self, handset: Handset, now: float) -> bool:
        """Whether the handset's group is talking, and has or will get a subchannel that works."""
        if self.talkers[handset.group].talker is None or handset.group in self.off_air:
            return False
        if handset.subchannel and now - handset.heard_at < 0.1:
            return handset.subchannel.bearer.name not in self.faults
        faulty = (bearer for bearer in BEARERS if bearer.name in self.faults or bearer == TIGHT)
        return all(bearer.area != handset.area for bearer in faulty)

    def kill(self, after_reboot: bool = False) -> None:
        self.record("reboots" if after_reboot else "kills")
        killed_at = time.monotonic()
        self.sidecar.kill()
        self.monitor.listen(0)
        ended_at = time.monotonic()
        everyone = [*self.monitor.handsets, *self.monitor.members.values()]
        self.must_recover = [handset for handset in everyone if self.must_hear(handset, killed_at)]
        if after_reboot:
            lose_shared_memory(self.sidecar.state)
            # After a reboot, the stored state may lack the latest assignments of the TIGHT bearer's
            # subchannels, or the end of a forced unicast.
            self.must_recover = [
                handset for handset in self.must_recover if handset.area != TIGHT.area
            ]
        self.sidecar.launch()

        def all_have_heard() -> bool:
            # A handset that is paged has had its group pre-empted by one of higher priority.
            self.must_recover = [
                handset
                for handset in self.must_recover
                if max(handset.heard_at, handset.paged_at) < ended_at
            ]
            return not self.must_recover

        self.monitor.counts["handsets that had to hear again"] += len(self.must_recover)
        # The deadline is counted in the talkers' frames and not by the clock, because nothing is
        # sent while this machine is paused.
        last_frame = self.talkers[0].frames + RECOVERY_LIMIT_SECONDS / FRAME
        self.run_traffic(30, lambda: all_have_heard() or self.talkers[0].frames >= last_frame)
        assert all_have_heard(), f"silent for a second after a kill: {self.must_recover}"
        self.recoveries.append(time.monotonic() - killed_at)
        self.wait_until_ready()

    def crash_the_host(self) -> None:
        """Simulates a host crash, just after mapping groups that may not reach the disk in time."""
        for group in self.rng.sample(QUIET_GROUPS, 3):
            self.sidecar.ask("POST", f"calls/c{group}/map")
        self.kill(after_reboot=True)

    def kill_while_starting(self) -> None:
        self.record("kills while starting")
        self.sidecar.kill()
        self.sidecar.launch()
        self.run_traffic(self.rng.uniform(0, 0.04))
        self.kill()

    def kill_while_changing(self) -> None:
        """Kills the sidecar during an API request, and then retries as a server would."""
        path = self.replace_key(in_file=False)
        with self.sidecar.send_request("PUT", path, self.site.objects[path]):
            time.sleep(self.rng.uniform(0, 0.004))
            self.kill()
        self.put(path)

    def stop_and_start(self) -> None:
        self.record("clean stops")
        self.sidecar.signal(signal.SIGTERM)
        self.run_traffic(30, lambda: not self.sidecar.is_running())
        assert self.sidecar.exit_code(0) == 0
        self.sidecar.launch()
        self.wait_until_ready()

    def replace_key(self, in_file: bool) -> str:
        paths = (f"keys/{name}" for name in self.site.key_generations)
        path = self.rng.choice([path for path in paths if (path in self.site.in_file) == in_file])
        self.record("new keys", path)
        self.site.replace_key(path.removeprefix("keys/"))
        return path

    def rekey_by_api(self) -> None:
        self.put(self.replace_key(in_file=False))

    def rekey_by_sighup(self) -> None:
        self.record("SIGHUPs")
        self.replace_key(in_file=True)
        self.site.write_file(self.sidecar.config_file)
        self.sidecar.signal(signal.SIGHUP)

    def rekey_between_runs(self) -> None:
        self.replace_key(in_file=True)
        self.site.write_file(self.sidecar.config_file)
        self.kill()

    def command_a_call(self) -> None:
        group = self.rng.choice(GROUPS)
        command = self.rng.choice(["map", "unmap", "unicast", "unicast?hold=true", "delete"])
        path = f"calls/c{group}"
        if group in self.off_air:
            return
        self.record("API changes", (path, command))
        if command != "delete":
            self.sidecar.ask("POST", f"{path}/{command}")
        elif path not in self.site.in_file:
            self.sidecar.ask("DELETE", path)
        if command in ("delete", "unicast?hold=true"):
            self.off_air.add(group)
        for handset in self.monitor.handsets:
            # The handset may have missed its Unmap, so its subchannel may be out of date.
            if handset.group == group:
                handset.heard_at = -math.inf
        self.run_traffic(0.11)

    def restore_groups(self) -> None:
        while self.off_air:
            path = f"calls/c{self.off_air.pop()}"
            self.record("API changes", (path, "back"))
            if self.sidecar.request("GET", path)[0] == 404:
                self.put(path)
                self.put(f"{path}/members/m")
            self.sidecar.ask("POST", f"{path}/map")
        # Wait for the changes to reach the disk, because a reboot may lose the most recent ones.
        self.run_traffic(0.2)

    def reconfigure_a_bearer(self) -> None:
        path = self.rng.choice(self.site.by_api("bearers"))
        self.record("API changes", path)
        self.site.objects[path] |= {"dscp": self.rng.randrange(64)}
        self.site.objects[path] |= {"loss_burst": self.rng.randrange(5)}
        if path.endswith(TIGHT.name) and self.rng.random() < 0.5:
            # Changing this unmaps all of the bearer's conversations, and maps them again.
            self.site.objects[path] |= {"audio_m_line": self.rng.randrange(3, 16)}
        self.put(path)

    def change_host_address(self) -> None:
        self.record("changes of address")
        old = self.host_number
        self.host_number = 100 - self.host_number
        for verb, number in (("add", self.host_number), ("delete", old)):
            addresses = (f"198.51.100.{number}/24", f"2001:db8:1::{number}/64")
            self.here.ip(*(f"address {verb} {address} dev down0" for address in addresses))

    def break_a_link(self) -> None:
        bearer = self.rng.choice(BEARERS)
        # The TIGHT bearer gets no silent drops. No sender could know that an Unmap was lost just
        # before its subchannel was reused.
        kinds = ["reject", "unreachable"]
        if bearer != TIGHT:
            kinds.append("drop")
        kind = self.rng.choice(kinds)
        if bearer.name not in self.faults:
            self.record("link faults", (bearer.name, kind))
            self.monitor.lossy_until[bearer.name] = math.inf
            self.set_fault(bearer, kind)

    def repair_links(self) -> None:
        # Give the sidecar time to run into the fault first.
        self.run_traffic(0.1)
        for bearer in BEARERS:
            if bearer.name in self.faults:
                self.record("links repaired", bearer.name)
                self.set_fault(bearer, None)
                self.monitor.lossy_until[bearer.name] = time.monotonic()

    def set_fault(self, bearer: Bearer, kind: str | None) -> None:
        previous_kind = self.faults.pop(bearer.name, None)
        if "unreachable" in (kind, previous_kind):
            self.here.ip(f"route {'add' if kind else 'delete'} unreachable {bearer.bmsc}")
        if kind:
            self.faults[bearer.name] = kind
        rules = []
        for each in BEARERS:
            verdict = self.faults.get(each.name)
            if verdict in ("drop", "reject"):
                family = "ip6" if ":" in each.bmsc else "ip"
                rules.append(f"{family} daddr {each.bmsc} udp dport {BMSC_PORT} {verdict};")
        self.far.run("nft -f -", "flush ruleset\n" + RULES.format(" ".join(rules)))
