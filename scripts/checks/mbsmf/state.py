"""What an MB-SMF holds: TMGIs, sessions with their ingress tunnels, and subscriptions."""

import itertools
import socket
from dataclasses import dataclass, field

from harness.packets import payload_of, receive_pending, rohc_decoder

from mbsmf.messages import Json


def tmgi_octets(tmgi: Json) -> str:
    """Codes a TMGI as in TS 24.008 clause 10.5.6.13, and returns its six octets in hex."""
    mcc = tmgi["plmnId"]["mcc"]
    mnc = tmgi["plmnId"]["mnc"].ljust(3, "f")
    return f"{tmgi['mbsServiceId'].lower()}{mcc[1]}{mcc[0]}{mnc[2]}{mcc[2]}{mnc[1]}{mnc[0]}"


class Tunnel:
    """An ingress port at the MB-UPF, and a handset that decompresses what arrives there."""

    def __init__(self, udp: socket.socket) -> None:
        self.udp = udp
        self.host, self.port = udp.getsockname()[:2]
        self.decompressor = rohc_decoder().Decompressor(15)
        # The UDP payloads of the inner packets.
        self.received: list[bytes] = []

    def as_json(self) -> Json:
        return {"ipv6Addr" if ":" in self.host else "ipv4Addr": self.host, "portNumber": self.port}

    def receive(self) -> list[bytes]:
        """Returns all payloads so far. Packets before a flow's first IR packet are skipped."""
        for packet in receive_pending(self.udp):
            try:
                self.received.append(payload_of(self.decompressor.decompress(packet).ip))
            except rohc_decoder().NoContext:
                continue
        return self.received


@dataclass(eq=False)
class Session:
    reference: str
    # The MbsSession that the client has sent, with its patches applied.
    document: Json
    tunnel: Tunnel

    @property
    def tmgi(self) -> str:
        return tmgi_octets(self.document["mbsSessionId"]["tmgi"])

    @property
    def area(self) -> Json:
        return self.document["mbsServiceArea"]

    @property
    def qos(self) -> Json:
        (component,) = self.document["mbsServInfo"]["mbsMediaComps"].values()
        return component["mbsQoSReq"]


@dataclass(eq=False)
class Subscription:
    reference: str
    session: Session
    # The MbsSessionSubscription that the client has sent.
    document: Json


@dataclass
class State:
    """The MB-SMF loses this when it restarts, and then counts its references from 1 again."""

    tmgis: set[str] = field(default_factory=set)
    sessions: dict[str, Session] = field(default_factory=dict)
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    references: "itertools.count[int]" = field(default_factory=lambda: itertools.count(1))

    def is_empty(self) -> bool:
        return not (self.tmgis or self.sessions or self.subscriptions)

    def session_with(self, tmgi: str) -> Session | None:
        return next((each for each in list(self.sessions.values()) if each.tmgi == tmgi), None)

    def subscriptions_to(self, session: Session) -> list[Subscription]:
        return [each for each in list(self.subscriptions.values()) if each.session is session]

    def end_session(self, session: Session) -> None:
        del self.sessions[session.reference]
        for subscription in self.subscriptions_to(session):
            del self.subscriptions[subscription.reference]

    def end_tmgi(self, tmgi: str) -> None:
        self.tmgis.discard(tmgi)
        if session := self.session_with(tmgi):
            self.end_session(session)
