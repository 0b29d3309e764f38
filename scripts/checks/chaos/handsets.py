"""Simulated handsets that keep their state for the whole run.

They use the independent ROHC decoder and libsrtp, and none of mb2u's code.
"""

import ipaddress
import math
import select
import socket
import struct
import time
from collections import Counter
from typing import NamedTuple

from harness.hosts import Host
from harness.packets import decoder, fields_of, messages_of, payload_of, waiting
from libsrtp import Key, Receiver, SrtpError, is_rtcp, ssrc_of

from chaos.site import (
    BEARERS,
    BMSC_PORT,
    GENERAL_PURPOSE_PORT,
    GROUPS,
    QUIET_GROUPS,
    Bearer,
    Site,
    areas_of,
    control_key_name,
    key_names,
    member_port,
    uri_of,
)
from chaos.talkers import talker_ssrcs

MAP, UNMAP, PAGING = 0, 1, 2
SUBCHANNEL_FIELD, GROUP_FIELD, MARK_FIELD = 0, 2, 5
# Seconds that ROHC contexts may take to recover after a link is repaired. This includes a margin
# for packets that the check reads late.
MENDING = 1.5


class Place(NamedTuple):
    bearer: Bearer
    media_port: int
    floor_port: int
    floor_ssrc: int

    def is_floor_port(self, bearer: Bearer, port: int) -> bool:
        return self.bearer == bearer and self.floor_port == port


def place_in(bearer: Bearer, notice: bytes) -> Place:
    """Returns the subchannel that a Map Group To Bearer message assigns to its group."""
    field = fields_of(notice)[SUBCHANNEL_FIELD]
    if field[0] & 15:
        floor_port, floor_ssrc, media_port = struct.unpack_from("!3I", field, 2)
    else:
        floor_ssrc, media_port = struct.unpack_from("!2I", field, 2)
        floor_port = media_port
    return Place(bearer, media_port, floor_port, floor_ssrc)


def group_of(clear: bytes) -> int:
    if is_rtcp(clear):
        return int.from_bytes(fields_of(clear)[MARK_FIELD])
    return next(group for group in GROUPS if clear[12:].startswith(uri_of(group)))


def key_of(packet: bytes) -> Key:
    return Key.numbered(int.from_bytes(packet[-4:] if is_rtcp(packet) else packet[-8:-4]))


class Handset:
    """A handset that receives the bearers of `area`, or unicast if `area` is None."""

    def __init__(self, group: int, area: str | None, site: Site) -> None:
        self.group = group
        self.area = area
        self.heard_at = -math.inf
        self.paged_at = -math.inf
        self.place: Place | None = None
        names = key_names(group)
        self.media = Receiver(site.rings[names["media"]])
        self.floor = Receiver(site.rings[names["floor" if area else "member"]])
        self.control = Receiver(site.rings[control_key_name(area)] if area else [])

    def __repr__(self) -> str:
        return f"the handset of group {self.group} in {self.area} at {self.place}"

    def open(self, receiver: Receiver, packet: bytes, clear: bytes) -> None:
        try:
            assert receiver.open(packet) == clear
        except SrtpError as error:
            raise AssertionError(f"{self} rejects {clear!r} with status {error}") from None

    def hear(self, packet: bytes, clear: bytes) -> None:
        assert group_of(clear) == self.group, f"{self} gets another group's {clear!r}"
        self.open(self.floor if is_rtcp(packet) else self.media, packet, clear)
        if not is_rtcp(packet):
            self.heard_at = time.monotonic()

    def receive(self, bearer: Bearer, port: int, packet: bytes, clear: bytes) -> None:
        place = self.place if self.place and self.place.bearer == bearer else None
        if not is_rtcp(packet):
            # On a shared media port, a handset knows its group's talkers from Floor Taken.
            is_picked = not bearer.is_multiplexed or ssrc_of(packet) in talker_ssrcs(self.group)
            if place and port == place.media_port and is_picked:
                self.hear(packet, clear)
        elif clear[8:12] == b"MCPT":
            is_on_port = place and port == place.floor_port
            if (
                place
                and is_on_port
                and (not bearer.is_multiplexed or ssrc_of(packet) == place.floor_ssrc)
            ):
                self.hear(packet, clear)
        elif port == GENERAL_PURPOSE_PORT or (place and port == place.floor_port):
            self.open(self.control, packet, clear)
            for notice in messages_of(clear):
                if fields_of(notice)[GROUP_FIELD] == uri_of(self.group):
                    self.obey(bearer, port, notice)

    def obey(self, bearer: Bearer, port: int, notice: bytes) -> None:
        if notice[0] & 31 == MAP:
            self.place = place_in(bearer, notice)
        elif notice[0] & 31 == UNMAP and port != GENERAL_PURPOSE_PORT:
            self.place = None
        elif notice[0] & 31 == PAGING:
            self.paged_at = time.monotonic()


class QuietHandsets:
    """One handset for each group that never talks.

    Any speech or floor control that reaches one of them belongs to another group.
    """

    def __init__(self) -> None:
        self.uris = {uri_of(group) for group in QUIET_GROUPS}
        self.places: dict[bytes, Place] = {}

    def receive(self, bearer: Bearer, port: int, clear: bytes) -> None:
        if not is_rtcp(clear) or clear[8:12] == b"MCPT":
            for uri, place in self.places.items():
                is_tuned = place.bearer == bearer and port in (place.media_port, place.floor_port)
                assert not is_tuned, f"the handset of {uri!r} at {place} gets {clear!r}"
            return
        for notice in messages_of(clear):
            uri = fields_of(notice)[GROUP_FIELD]
            tuned = self.places.get(uri)
            if notice[0] & 31 == MAP and uri in self.uris:
                self.places[uri] = place_in(bearer, notice)
            elif notice[0] & 31 == UNMAP and tuned and tuned.is_floor_port(bearer, port):
                del self.places[uri]


class Air:
    """Receives and checks everything that the sidecar sends.

    One socket receives all the bearers, which preserves the order of their packets.
    """

    def __init__(self, site: Site, here: Host, far: Host) -> None:
        self.channels = {
            bearer.name: decoder().Decompressor(bearer.settings.get("max_cid", 15))
            for bearer in BEARERS
        }
        self.bmsc = far.udp("::", BMSC_PORT)
        self.bmsc.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        self.by_address = {
            ipaddress.IPv6Address(
                bearer.bmsc if ":" in bearer.bmsc else f"::ffff:{bearer.bmsc}"
            ).packed: bearer
            for bearer in BEARERS
        }
        self.handsets = [Handset(n, area, site) for n in GROUPS for area in areas_of(n)]
        self.quiet = QuietHandsets()
        self.members = {here.udp("::1", member_port(n)): Handset(n, None, site) for n in GROUPS}
        # By bearer, the time when its link last stopped losing packets. Infinite during a fault.
        self.lossy_until = {bearer.name: -math.inf for bearer in BEARERS}
        self.ciphertexts: dict[bytes, int] = {}
        self.counts = Counter[str]()

    def listen(self, seconds: float) -> None:
        for udp in select.select([self.bmsc, *self.members], [], [], seconds)[0]:
            if udp in self.members:
                for packet in waiting(udp):
                    self.members[udp].hear(packet, self.authenticate(packet))
            while udp is self.bmsc and select.select([udp], [], [], 0)[0]:
                datagram, [(_, _, destination)], _, _ = udp.recvmsg(2048, 64)
                self.broadcast(self.by_address[destination[:16]], datagram)

    def broadcast(self, bearer: Bearer, datagram: bytes) -> None:
        try:
            ip = self.channels[bearer.name].decompress(datagram).ip
            clear = self.authenticate(packet := payload_of(ip))
        except (decoder().RohcError, SrtpError):
            assert time.monotonic() < self.lossy_until[bearer.name] + MENDING, (bearer, datagram)
            self.counts["undecodable after loss"] += 1
            return
        port = int.from_bytes(ip[: -len(packet)][-6:-4])
        self.quiet.receive(bearer, port, clear)
        for handset in self.handsets:
            if handset.area == bearer.area:
                handset.receive(bearer, port, packet, clear)

    def authenticate(self, packet: bytes) -> bytes:
        """Decrypts a packet with a fresh receiver, and checks that its nonce is not reused."""
        clear = Receiver([key_of(packet)]).open(packet)
        index = b"" if is_rtcp(packet) else packet[2:4]
        nonce = packet[-8:] + ssrc_of(packet).to_bytes(4) + index
        assert self.ciphertexts.setdefault(nonce, hash(packet)) == hash(packet), nonce
        self.counts["packets"] += 1
        return clear
