"""The chaos run's keys, bearers and calls. Some are in the file, and the API creates the rest."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.config import as_object, bearer, socket_address, table
from libsrtp import Key

GROUPS = range(8)
# These groups never talk. They bring the area "north" to 1,000 groups.
QUIET_GROUPS = range(8, 1000)
# The address that the calls listen on. It stays the same when the host's own address changes.
SERVICE = "198.51.100.200"
BMSC_PORT = 6000
GENERAL_PURPOSE_PORT = 40000
# A handset holds this many generations of each key.
GENERATIONS = 4
SILENCE_MS = 400


@dataclass(frozen=True)
class Bearer:
    name: str
    area: str
    bmsc: str
    settings: dict[str, str | int | bool]

    @property
    def is_multiplexed(self) -> bool:
        return "multiplex" in self.settings


BEARERS = [
    Bearer("north4", "north", "198.51.100.11", {"bundle_maps": True, "gbr_kbps": 512}),
    Bearer("north6", "north", "2001:db8:1::12", {"ipv6": True, "max_cid": 20, "rtcp_mux": True}),
    Bearer(
        "south",
        "south",
        "2001:db8:1::13",
        {"multiplex": "all", "system": "mbs", "late_entry_ms": 150},
    ),
    # Six groups compete for this bearer's three subchannels.
    Bearer("tight", "tight", "198.51.100.14", {"subchannel_ports": "40002-40007"}),
]
TIGHT = BEARERS[-1]


def areas_of(group: int) -> list[str]:
    areas = ["north"]
    if group % 2:
        areas.append("south")
    if group < 6:
        areas.append("tight")
    # The first area decides which worker has the call.
    return areas if group % 4 < 2 else areas[::-1]


def uri_of(group: int) -> bytes:
    return f"sip:g{group}@x".encode()


def key_names(group: int) -> dict[str, str]:
    """Returns a group's key names by role. Several groups share each broadcast floor key."""
    return {"media": f"gmk{group}", "floor": f"musik{group % 2}", "member": f"csk{group}"}


def control_key_name(area: str) -> str:
    return f"mscck-{area}"


def call_port(group: int) -> int:
    return 5000 + group


def is_remote(group: int) -> bool:
    """Whether the group's packets arrive over the veth link instead of loopback."""
    return group % 3 != 0


def member_port(group: int) -> int:
    return 8000 + group


class Site:
    """All configured objects, by API path. Objects in the file refer only to keys in the file."""

    def __init__(self) -> None:
        self.objects: dict[str, dict[str, object]] = {}
        self.in_file: set[str] = set()
        self.key_generations: dict[str, list[Key]] = {}
        self.keys_made = 0
        for number, spec in enumerate(BEARERS):
            own = {"tmgi": f"{number:06x}", "general_purpose_ssrc": 1 + number, "area": spec.area}
            own |= {
                "bmsc": socket_address(spec.bmsc, BMSC_PORT),
                "control_key": control_key_name(spec.area),
            }
            fields: dict[str, Any] = own | spec.settings
            self.add(f"bearers/{spec.name}", as_object(bearer(**fields)), spec.area == "north")
            self.add_key(control_key_name(spec.area), spec.area == "north")
        for group in GROUPS:
            keys = key_names(group)
            for name in keys.values():
                self.add_key(name, group % 2 == 0)
            call: dict[str, object] = {
                "group": uri_of(group).decode(),
                "listen": socket_address(
                    SERVICE if is_remote(group) else "127.0.0.1", call_port(group)
                ),
                "from": "any",
                "areas": areas_of(group),
                "priority": group // 4,
                "media_key": keys["media"],
                "floor_key_out": keys["floor"],
            }
            if group < 3:
                call["unicast_from"] = "[::1]:5100"
            member = {"media": f"[::1]:{member_port(group)}", "floor_key": keys["member"]}
            self.add(f"calls/c{group}", call, group % 2 == 0)
            self.add(f"calls/c{group}/members/m", dict(member), group % 4 == 0)
        for group in QUIET_GROUPS:
            call = {"group": uri_of(group).decode(), "areas": ["north"]}
            call |= {"listen": "127.0.0.1:5999", "from": f"127.0.0.1:{10_000 + group}"}
            self.add(f"calls/c{group}", call, True)

    def add(self, path: str, fields: dict[str, object], in_file: bool) -> None:
        self.objects[path] = fields
        if in_file:
            self.in_file.add(path)

    def add_key(self, name: str, in_file: bool) -> None:
        if name not in self.key_generations:
            self.key_generations[name] = []
            self.add(f"keys/{name}", {}, in_file)
            self.replace_key(name)

    def replace_key(self, name: str) -> None:
        """Makes a new generation of a key. The handsets get it before the sidecar does."""
        self.keys_made += 1
        key = Key.numbered(self.keys_made)
        generations = self.key_generations[name]
        generations[:] = [*generations, key][-GENERATIONS:]
        self.objects[f"keys/{name}"] = dict(key.fields())

    def by_api(self, kind: str) -> list[str]:
        return [path for path in self.objects if path.startswith(kind) and path not in self.in_file]

    def write_file(self, path: Path) -> None:
        tables = (
            table(name.replace("/", "."), self.objects[name]) for name in sorted(self.in_file)
        )
        path.write_text("".join(tables))
