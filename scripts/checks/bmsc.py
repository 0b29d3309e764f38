"""A test BM-SC built on python-diameter, which has its own base protocol and AVP dictionary."""

import socket
import struct
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from diameter.message import Message, constants
from diameter.message.avp import Avp
from diameter.message.commands import DisconnectPeerRequest
from diameter.node import Node
from diameter.node.application import Application
from harness.commands import make_certificate
from harness.hosts import Host
from harness.processes import run_in_background

HOST = "bmsc.example.org"
REALM = "example.org"
CLIENT = "mb2u.example.org"
RELAY = "relay.example.org"
# freeDiameter ignores loopback addresses, so each check adds this address to its namespace.
ADDRESS = "198.51.100.1"
RELAY_PORT = 3870
NOTIFICATION = 8388663


def avp_3gpp(name: str, value: int | str | bytes | list[Avp]) -> Avp:
    return Avp.new(getattr(constants, f"AVP_TGPP_{name}"), constants.VENDOR_TGPP, value)


def base_avp(name: str, value: int | str | bytes | list[Avp]) -> Avp:
    return Avp.new(getattr(constants, f"AVP_{name}"), value=value)


def as_list(holder: object, name: str) -> list[Any]:
    value = getattr(holder, name, [])
    return value if isinstance(value, list) else [value]


@dataclass
class Bearer:
    tmgi: bytes
    flow: bytes
    areas: tuple[int, ...]
    qos: Any
    tunnel: socket.socket

    def id_avps(self) -> list[Avp]:
        return [avp_3gpp("TMGI", self.tmgi), avp_3gpp("MBMS_FLOW_IDENTIFIER", self.flow)]


@dataclass
class State:
    """The state that the BM-SC loses when it restarts."""

    restart_counter: int
    tmgis: set[bytes] = field(default_factory=set)
    bearers: dict[bytes, Bearer] = field(default_factory=dict)


class Bmsc(Application):
    def __init__(self, host: Host, port: int = 3868) -> None:
        super().__init__(constants.APP_3GPP_MB2C, is_auth_application=True)
        self.host = host
        self.port = port
        self.lock = threading.RLock()
        self.state = State(1)
        self.numbers = 0
        self.lifetime = 3600
        # The kind of each received request, such as "allocate", and the Restart-Counters received.
        self.log: list[str] = []
        self.client_counters: set[int] = set()
        # Faults to inject, by kind of request: a result bitmask, a Result-Code, or carrying out the
        # request without answering it.
        self.masks: dict[str, int] = {}
        self.codes: dict[str, int] = {}
        self.silent: set[str] = set()
        self.is_up = False
        # Whether every bearer gets the same flow identifier, which need only be unique per TMGI.
        self.reuses_flows = False
        self.last_request = Message()
        # Extra BMSC-Address values, which precede the real address in each activation response.
        self.more_addresses: list[str] = []

    def start_node(self) -> None:
        node = Node(HOST, REALM, ip_addresses=[ADDRESS], tcp_port=self.port)
        node.wakeup_interval = 1
        node.vendor_ids = {constants.VENDOR_TGPP}
        node.add_application(self, [node.add_peer(f"aaa://{name}") for name in (CLIENT, RELAY)])
        with self.host.entered():
            node.start()  # type: ignore[no-untyped-call]
        self.is_up = True

    def stop_node(self) -> None:
        if self.is_up:
            self.node.stop(force=True)
        self.is_up = False

    def lose_state(self) -> None:
        with self.lock:
            self.state = State(self.state.restart_counter + 1)

    def only_bearer(self) -> Bearer:
        with self.lock:
            (bearer,) = self.state.bearers.values()
        return bearer

    def common_avps(self, session: str) -> list[Avp]:
        return [
            base_avp("SESSION_ID", session),
            base_avp("AUTH_APPLICATION_ID", self.application_id),
            base_avp("AUTH_SESSION_STATE", 1),
            base_avp("ORIGIN_HOST", HOST.encode()),
            base_avp("ORIGIN_REALM", REALM.encode()),
        ]

    def notify(self, avps: Iterable[Avp], command: int = NOTIFICATION) -> Any:  # noqa: ANN401
        """Sends a request to the sidecar, and returns the answer."""
        request = Message()
        request.header.command_code = command
        request.header.application_id = self.application_id
        request.header.is_request = request.header.is_proxyable = True
        request.avps = [
            *self.common_avps(self.node.session_generator.next_id()),
            base_avp("DESTINATION_REALM", REALM.encode()),
            base_avp("DESTINATION_HOST", CLIENT.encode()),
            *avps,
            avp_3gpp("RESTART_COUNTER", self.state.restart_counter),
        ]
        self.last_request = request
        return self.send_request(request, 10)

    def retransmit(self) -> Any:  # noqa: ANN401
        """Sends the last request again, as an agent does after losing a connection."""
        self.last_request.header.is_retransmit = True
        self.last_request.header.hop_by_hop_identifier = 0
        return self.send_request(self.last_request, 10)

    def disconnect_as_busy(self) -> None:
        connection = self.node.peers[CLIENT].connection
        request: Any = DisconnectPeerRequest()
        request.header.hop_by_hop_identifier = connection.hop_by_hop_seq.next_sequence()
        request.origin_host = HOST.encode()
        request.origin_realm = REALM.encode()
        request.disconnect_cause = constants.E_DISCONNECT_CAUSE_BUSY
        self.node.send_message(connection, request)

    def terminate(self, bearer: Bearer) -> int:
        with self.lock:
            del self.state.bearers[bearer.tmgi]
        event = [*bearer.id_avps(), avp_3gpp("MBMS_BEARER_EVENT", 1)]
        return int(self.notify([avp_3gpp("MBMS_BEARER_EVENT_NOTIFICATION", event)]).result_code)

    def expire(self, tmgi: bytes) -> int:
        self.revoke(tmgi)
        return int(self.notify([avp_3gpp("TMGI_EXPIRY", [avp_3gpp("TMGI", tmgi)])]).result_code)

    def revoke(self, tmgi: bytes) -> None:
        with self.lock:
            self.state.tmgis.discard(tmgi)
            self.state.bearers.pop(tmgi, None)

    def handle_request(self, message: Any) -> None:  # noqa: ANN401
        with self.lock:
            kind = kind_of(message)
            code = self.codes.get(kind, 2001)
            responses = self.respond(kind, message) if code == 2001 else []
            self.client_counters.add(message.restart_counter)
            self.log.append(kind)
        answer = message.to_answer()
        answer.header.is_error = code // 1000 == 3
        answer.avps = [
            *self.common_avps(message.session_id),
            base_avp("RESULT_CODE", code),
            *responses,
        ]
        answer.append_avp(avp_3gpp("RESTART_COUNTER", self.state.restart_counter))
        if kind not in self.silent:
            self.send_answer(answer)

    def respond(self, kind: str, message: Any) -> list[Avp]:  # noqa: ANN401
        mask = self.masks.get(kind)
        state = self.state
        duration = avp_3gpp("MBMS_SESSION_DURATION", (self.lifetime << 7).to_bytes(3))
        if kind == "heartbeat":
            return []
        if kind in ("allocate", "renew"):
            request = message.tmgi_allocation_request
            renewed = as_list(request, "tmgi")
            mask = mask or (None if state.tmgis.issuperset(renewed) else 1 << 3)
            if mask:
                return [
                    avp_3gpp("TMGI_ALLOCATION_RESPONSE", [avp_3gpp("TMGI_ALLOCATION_RESULT", mask)])
                ]
            new = [self.next_number(3) + b"\x99\xf9\x07" for _ in range(request.tmgi_number)]
            state.tmgis.update(new)
            granted = [avp_3gpp("TMGI", tmgi) for tmgi in new + renewed]
            return [avp_3gpp("TMGI_ALLOCATION_RESPONSE", [*granted, duration])]
        if kind == "deallocate":
            tmgi = message.tmgi_deallocation_request.tmgi
            if not mask:
                self.revoke(tmgi)
            result = [avp_3gpp("TMGI_DEALLOCATION_RESULT", mask)] if mask else []
            return [avp_3gpp("TMGI_DEALLOCATION_RESPONSE", [avp_3gpp("TMGI", tmgi), *result])]
        if mask == 1 << 3:
            self.revoke(message.mbms_bearer_request.tmgi)
        members = mask or self.change_bearer(kind, message.mbms_bearer_request, duration)
        if isinstance(members, int):
            members = [avp_3gpp("MBMS_BEARER_RESULT", members)]
        return [avp_3gpp("MBMS_BEARER_RESPONSE", members)]

    def change_bearer(self, kind: str, request: Any, duration: Avp) -> list[Avp] | int:  # noqa: ANN401
        """Returns the AVPs of the response, or the result bitmask if the request fails."""
        encoded_areas = getattr(request, "mbms_service_area", b"")
        areas = (
            struct.unpack(f"!{encoded_areas[0] + 1}H", encoded_areas[1:]) if encoded_areas else ()
        )
        bearer = self.state.bearers.get(request.tmgi)
        qos = getattr(request, "qos_information", None)
        if request.tmgi not in self.state.tmgis:
            return 1 << 3
        if kind == "activate":
            if bearer:
                return 1 << 5
            flow = bytes(2) if self.reuses_flows else self.next_number(2)
            bearer = Bearer(request.tmgi, flow, areas, qos, self.host.udp(ADDRESS))
            self.state.bearers[bearer.tmgi] = bearer
            address, port = bearer.tunnel.getsockname()
            addresses = [avp_3gpp("BMSC_ADDRESS", ip) for ip in [*self.more_addresses, address]]
            tunnel = [*addresses, avp_3gpp("BMSC_PORT", port)]
            return [*bearer.id_avps(), duration, *tunnel, avp_3gpp("RADIO_FREQUENCY", 5230)]
        if not bearer:
            return 1 << 4
        if request.mbms_flow_identifier != bearer.flow:
            return 1 << 6
        if kind == "deactivate":
            del self.state.bearers[bearer.tmgi]
        elif qos and unmodifiable_qos(qos) != unmodifiable_qos(bearer.qos):
            return 1 << 7
        bearer.areas = areas or bearer.areas
        bearer.qos = qos or bearer.qos
        return bearer.id_avps()

    def next_number(self, octets: int) -> bytes:
        self.numbers += 1
        return self.numbers.to_bytes(octets)


def unmodifiable_qos(qos: Any) -> tuple[int, int, int]:  # noqa: ANN401
    return qos.qos_class_identifier, qos.max_requested_bandwidth_dl, qos.guaranteed_bitrate_dl


def kind_of(message: Any) -> str:  # noqa: ANN401
    if hasattr(message, "tmgi_allocation_request"):
        return "allocate" if message.tmgi_allocation_request.tmgi_number else "renew"
    if hasattr(message, "tmgi_deallocation_request"):
        return "deallocate"
    if hasattr(message, "mbms_bearer_request"):
        indication: int = message.mbms_bearer_request.mbms_startstop_indication
        return ["activate", "deactivate", "modify"][indication]
    return "heartbeat"


@contextmanager
def relay(here: Host) -> Iterator[None]:
    """Runs freeDiameter as a relay in front of the BM-SC, with its default watchdog interval."""
    # freeDiameter requires a certificate even when TLS is off.
    make_certificate("r", RELAY)
    Path("acl").write_text(f"ALLOW_IPSEC *.{REALM}\n")
    Path("relay.conf").write_text(f"""
        Identity = "{RELAY}"; Realm = "{REALM}"; Port = {RELAY_PORT}; SecPort = 0; No_SCTP; No_IPv6;
        ListenOn = "{ADDRESS}"; TcTimer = 1; TLS_Cred = "r.pem", "r.key"; TLS_CA = "r.pem";
        LoadExtension = "acl_wl.fdx" : "acl";
        ConnectPeer = "{HOST}" {{ ConnectTo = "{ADDRESS}"; Port = 3868; No_TLS; }};
    """)
    with run_in_background(here, "relay", "freeDiameterd -c relay.conf", "STATE_OPEN") as diameterd:
        yield
        # A clean shutdown would take seconds.
        diameterd.kill()
