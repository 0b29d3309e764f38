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
from harness.packets import fields_of, messages_of, payload_of, receive_pending, rohc_decoder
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
SUBCHANNEL_FIELD, GROUP_FIELD, GROUP_NUMBER_FIELD = 0, 2, 5
# Seconds that ROHC contexts may take to recover after a link is repaired. This includes a margin
# for packets that the check reads late.
RECOVERY_SECONDS = 1.5


class Subchannel(NamedTuple):
    bearer: Bearer
    media_port: int
    floor_port: int
    floor_ssrc: int

    def is_floor_port(self, bearer: Bearer, port: int) -> bool:
        return self.bearer == bearer and self.floor_port == port


def subchannel_of(bearer: Bearer, message: bytes) -> Subchannel:
    """Returns the subchannel that a Map Group To Bearer message assigns to its group."""
    field = fields_of(message)[SUBCHANNEL_FIELD]
    if field[0] & 15:
        floor_port, floor_ssrc, media_port = struct.unpack_from("!3I", field, 2)
    else:
        floor_ssrc, media_port = struct.unpack_from("!2I", field, 2)
        floor_port = media_port
    return Subchannel(bearer, media_port, floor_port, floor_ssrc)


def group_of(clear: bytes) -> int:
    if is_rtcp(clear):
        return int.from_bytes(fields_of(clear)[GROUP_NUMBER_FIELD])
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
        self.subchannel: Subchannel | None = None
        names = key_names(group)
        self.media = Receiver(site.key_generations[names["media"]])
        self.floor = Receiver(site.key_generations[names["floor" if area else "member"]])
        self.control = Receiver(site.key_generations[control_key_name(area)] if area else [])

    def __repr__(self) -> str:
        return f"the handset of group {self.group} in {self.area} at {self.subchannel}"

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
        subchannel = (
            self.subchannel if self.subchannel and self.subchannel.bearer == bearer else None
        )
        if not is_rtcp(packet):
            # On a shared media port, a handset knows its group's talkers from Floor Taken.
            is_picked = not bearer.is_multiplexed or ssrc_of(packet) in talker_ssrcs(self.group)
            if subchannel and port == subchannel.media_port and is_picked:
                self.hear(packet, clear)
        elif clear[8:12] == b"MCPT":
            is_on_port = subchannel and port == subchannel.floor_port
            if (
                subchannel
                and is_on_port
                and (not bearer.is_multiplexed or ssrc_of(packet) == subchannel.floor_ssrc)
            ):
                self.hear(packet, clear)
        elif port == GENERAL_PURPOSE_PORT or (subchannel and port == subchannel.floor_port):
            self.open(self.control, packet, clear)
            for message in messages_of(clear):
                if fields_of(message)[GROUP_FIELD] == uri_of(self.group):
                    self.handle_control_message(bearer, port, message)

    def handle_control_message(self, bearer: Bearer, port: int, message: bytes) -> None:
        if message[0] & 31 == MAP:
            self.subchannel = subchannel_of(bearer, message)
        elif message[0] & 31 == UNMAP and port != GENERAL_PURPOSE_PORT:
            self.subchannel = None
        elif message[0] & 31 == PAGING:
            self.paged_at = time.monotonic()


class QuietHandsets:
    """One handset for each group that never talks.

    Any speech or floor control that reaches one of them belongs to another group.
    """

    def __init__(self) -> None:
        self.uris = {uri_of(group) for group in QUIET_GROUPS}
        self.subchannels: dict[bytes, Subchannel] = {}

    def receive(self, bearer: Bearer, port: int, clear: bytes) -> None:
        if not is_rtcp(clear) or clear[8:12] == b"MCPT":
            for uri, subchannel in self.subchannels.items():
                is_tuned = subchannel.bearer == bearer and port in (
                    subchannel.media_port,
                    subchannel.floor_port,
                )
                assert not is_tuned, f"the handset of {uri!r} at {subchannel} gets {clear!r}"
            return
        for message in messages_of(clear):
            uri = fields_of(message)[GROUP_FIELD]
            tuned = self.subchannels.get(uri)
            if message[0] & 31 == MAP and uri in self.uris:
                self.subchannels[uri] = subchannel_of(bearer, message)
            elif message[0] & 31 == UNMAP and tuned and tuned.is_floor_port(bearer, port):
                del self.subchannels[uri]


class BearerMonitor:
    """Receives and checks everything that the sidecar sends.

    One socket receives all the bearers, which preserves the order of their packets.
    """

    def __init__(self, site: Site, here: Host, far: Host) -> None:
        self.decompressors = {
            bearer.name: rohc_decoder().Decompressor(bearer.settings.get("max_cid", 15))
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
                for packet in receive_pending(udp):
                    self.members[udp].hear(packet, self.authenticate(packet))
            while udp is self.bmsc and select.select([udp], [], [], 0)[0]:
                datagram, [(_, _, destination)], _, _ = udp.recvmsg(2048, 64)
                self.broadcast(self.by_address[destination[:16]], datagram)

    def broadcast(self, bearer: Bearer, datagram: bytes) -> None:
        try:
            ip = self.decompressors[bearer.name].decompress(datagram).ip
            clear = self.authenticate(packet := payload_of(ip))
        except (rohc_decoder().RohcError, SrtpError):
            assert time.monotonic() < self.lossy_until[bearer.name] + RECOVERY_SECONDS, (
                bearer,
                datagram,
            )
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
