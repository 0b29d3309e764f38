"""What goes wrong, one thing after another, while the groups talk."""

import math
import random
import signal
import time
from collections.abc import Callable
from datetime import UTC, datetime

from harness.hosts import Host
from harness.sidecar import Sidecar, lose_shared_memory

from chaos.handsets import Air, Handset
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
from chaos.talkers import FRAME, Talk

HEARD_WITHIN = 1.0
RULES = """table inet test {{
    chain faults {{ type filter hook input priority 0; {} }}
}}"""


class Chaos:
    def __init__(self, seed: int, here: Host, far: Host) -> None:
        self.chance, self.here, self.far = random.Random(seed), here, far
        self.site = Site()
        self.air = Air(self.site, here, far)
        here.ip(f"address add {SERVICE}/32 dev lo")
        udp = [here.udp("127.0.0.1"), far.udp("198.51.100.2")]
        self.talks = [
            Talk(n, udp[is_remote(n)], random.Random(self.chance.random())) for n in GROUPS
        ]
        self.next_frame = time.monotonic()
        # Groups that are deleted or held on unicast, and handsets that wait to hear theirs again.
        self.off_air: set[int] = set()
        self.owed: list[Handset] = []
        self.faults: dict[str, str] = {}
        self.host_number = 1
        self.recoveries: list[float] = []
        far.ip(*(f"address add {it.bmsc} dev down0" for it in BEARERS))
        # A refusal is then certain to be noticed.
        far.set("ipv4/icmp_ratemask", 0)
        self.sidecar = Sidecar(here, flags=f"--workers 2 --silence-ms {SILENCE_MS}")
        self.site.write_file(self.sidecar.config_file)
        self.sidecar.launch()
        self.wait_until_ready()
        for kind in ("keys", "bearers", "calls"):
            for path in self.site.by_api(kind):
                self.put(path)

    def pass_time(self, seconds: float, until: Callable[[], object] = bool) -> None:
        end = time.monotonic() + seconds
        while (now := time.monotonic()) < end and not until():
            if now >= self.next_frame:
                self.next_frame = max(self.next_frame + FRAME, now)
                for talk in self.talks:
                    talk.next_frame(all(handset.group != talk.group for handset in self.owed))
            self.air.listen(max(0, min(end, self.next_frame, now + 0.005) - now))

    def note(self, what: str, detail: object = "") -> None:
        self.air.counts[what] += 1
        with self.sidecar.log_file.open("a") as log:
            print(datetime.now(UTC).time(), "chaos:", what, detail, file=log)

    def wait_until_ready(self) -> None:
        self.pass_time(30, self.sidecar.has_started)

    def put(self, path: str) -> None:
        self.sidecar.ask("PUT", path, self.site.objects[path])

    def must_hear(self, handset: Handset, now: float) -> bool:
        """Whether its group talks, and has a subchannel that it can get or is sure to get one."""
        if self.talks[handset.group].talker is None or handset.group in self.off_air:
            return False
        if handset.place and now - handset.heard_at < 0.1:
            return handset.place.bearer.name not in self.faults
        faulty = (it for it in BEARERS if it.name in self.faults or it == TIGHT)
        return all(it.area != handset.area for it in faulty)

    def kill(self, after_reboot: bool = False) -> None:
        self.note("reboots" if after_reboot else "kills")
        killed_at = time.monotonic()
        self.sidecar.kill()
        self.air.listen(0)
        ended_at = time.monotonic()
        everyone = [*self.air.handsets, *self.air.members.values()]
        self.owed = [it for it in everyone if self.must_hear(it, killed_at)]
        if after_reboot:
            lose_shared_memory(self.sidecar.state)
            # The disk may not know who had these, or of the end of a hold.
            self.owed = [it for it in self.owed if it.area != TIGHT.area]
        self.sidecar.launch()

        def all_have_heard() -> bool:
            # One that is paged has lost its room to a higher rank.
            self.owed = [it for it in self.owed if max(it.heard_at, it.paged_at) < ended_at]
            return not self.owed

        self.air.counts["handsets that had to hear again"] += len(self.owed)
        # The second is the talkers': while this machine is paused, there is nothing to hear.
        last_frame = self.talks[0].frames + HEARD_WITHIN / FRAME
        self.pass_time(30, lambda: all_have_heard() or self.talks[0].frames >= last_frame)
        assert all_have_heard(), f"silent for a second after a kill: {self.owed}"
        self.recoveries.append(time.monotonic() - killed_at)
        self.wait_until_ready()

    def crash_the_host(self) -> None:
        """Some groups are mapped just before, so that the disk does not know of them all."""
        for group in self.chance.sample(QUIET_GROUPS, 3):
            self.sidecar.ask("POST", f"calls/c{group}/map")
        self.kill(after_reboot=True)

    def kill_while_starting(self) -> None:
        self.note("kills while starting")
        self.sidecar.kill()
        self.sidecar.launch()
        self.pass_time(self.chance.uniform(0, 0.04))
        self.kill()

    def kill_while_changing(self) -> None:
        """The server has had no answer, so it asks again."""
        path = self.replace_key(in_file=False)
        with self.sidecar.send_request("PUT", path, self.site.objects[path]):
            time.sleep(self.chance.uniform(0, 0.004))
            self.kill()
        self.put(path)

    def stop_and_start(self) -> None:
        self.note("clean stops")
        self.sidecar.signal(signal.SIGTERM)
        self.pass_time(30, lambda: not self.sidecar.is_running())
        assert self.sidecar.exit_code(0) == 0
        self.sidecar.launch()
        self.wait_until_ready()

    def replace_key(self, in_file: bool) -> str:
        paths = (f"keys/{name}" for name in self.site.rings)
        path = self.chance.choice([it for it in paths if (it in self.site.in_file) == in_file])
        self.note("new keys", path)
        self.site.replace_key(path.removeprefix("keys/"))
        return path

    def rekey_by_api(self) -> None:
        self.put(self.replace_key(in_file=False))

    def rekey_by_sighup(self) -> None:
        self.note("SIGHUPs")
        self.replace_key(in_file=True)
        self.site.write_file(self.sidecar.config_file)
        self.sidecar.signal(signal.SIGHUP)

    def rekey_between_runs(self) -> None:
        self.replace_key(in_file=True)
        self.site.write_file(self.sidecar.config_file)
        self.kill()

    def give_an_order(self) -> None:
        group = self.chance.choice(GROUPS)
        order = self.chance.choice(["map", "unmap", "unicast", "unicast?hold=true", "delete"])
        path = f"calls/c{group}"
        if group in self.off_air:
            return
        self.note("API changes", (path, order))
        if order != "delete":
            self.sidecar.ask("POST", f"{path}/{order}")
        elif path not in self.site.in_file:
            self.sidecar.ask("DELETE", path)
        self.off_air |= {group} if order in ("delete", "unicast?hold=true") else set()
        for handset in self.air.handsets:
            # It may have missed its Unmap, and so says nothing of where the group is.
            handset.heard_at = -math.inf if handset.group == group else handset.heard_at
        self.pass_time(0.11)

    def bring_groups_back(self) -> None:
        while self.off_air:
            path = f"calls/c{self.off_air.pop()}"
            self.note("API changes", (path, "back"))
            if self.sidecar.request("GET", path)[0] == 404:
                self.put(path)
                self.put(f"{path}/members/m")
            self.sidecar.ask("POST", f"{path}/map")
        # A reboot may lose the last moments.
        self.pass_time(0.2)

    def retune_a_bearer(self) -> None:
        path = self.chance.choice(self.site.by_api("bearers"))
        self.note("API changes", path)
        self.site.objects[path] |= {"dscp": self.chance.randrange(64)}
        self.site.objects[path] |= {"loss_burst": self.chance.randrange(5)}
        if path.endswith(TIGHT.name) and self.chance.random() < 0.5:
            # This unmaps all of its conversations, and maps them again.
            self.site.objects[path] |= {"audio_m_line": self.chance.randrange(3, 16)}
        self.put(path)

    def move_the_host(self) -> None:
        self.note("changes of address")
        old, self.host_number = self.host_number, 100 - self.host_number
        for verb, number in (("add", self.host_number), ("delete", old)):
            addresses = (f"198.51.100.{number}/24", f"2001:db8:1::{number}/64")
            self.here.ip(*(f"address {verb} {address} dev down0" for address in addresses))

    def break_a_link(self) -> None:
        bearer = self.chance.choice(BEARERS)
        # No sender could know that an Unmap was dropped in silence just before its subchannel was
        # needed again.
        kind = self.chance.choice(["reject", "unreachable", *["drop"] * (bearer != TIGHT)])
        if bearer.name not in self.faults:
            self.note("link faults", (bearer.name, kind))
            self.air.lossy_until[bearer.name] = math.inf
            self.set_fault(bearer, kind)

    def mend_links(self) -> None:
        # The sidecar has then met the fault.
        self.pass_time(0.1)
        for bearer in (it for it in BEARERS if it.name in self.faults):
            self.note("links mended", bearer.name)
            self.set_fault(bearer, None)
            self.air.lossy_until[bearer.name] = time.monotonic()

    def set_fault(self, bearer: Bearer, kind: str | None) -> None:
        if "unreachable" in (kind, self.faults.pop(bearer.name, None)):
            self.here.ip(f"route {'add' if kind else 'delete'} unreachable {bearer.bmsc}")
        self.faults |= {bearer.name: kind} if kind else {}
        rules = (
            f"{'ip6' if ':' in it.bmsc else 'ip'} daddr {it.bmsc} udp dport {BMSC_PORT} {verdict};"
            for it in BEARERS
            if (verdict := self.faults.get(it.name)) in ("drop", "reject")
        )
        self.far.run("nft -f -", "flush ruleset\n" + RULES.format(" ".join(rules)))
