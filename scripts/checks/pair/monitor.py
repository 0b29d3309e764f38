"""Checks what sidecars send on one bearer, with handsets that keep their state throughout."""

import select
import socket
import time
from collections import Counter, defaultdict
from typing import Any

from harness.config import bearer, call, table
from harness.packets import fields_of, messages_of, payload_of, rohc_decoder, speech
from harness.timing import TIMEOUT_SECONDS
from libsrtp import Key, Receiver, SrtpError, is_rtcp, ssrc_of

CONTROL_KEY = Key.numbered(1)
MEDIA_KEY = Key.numbered(2)
UNMAP = 1
SUBCHANNEL_FIELD, GROUP_FIELD = 0, 2


def objects(bmsc: str, listen: str, groups: range, max_cid: int = 15) -> str:
    keys = table("keys.control", CONTROL_KEY.fields()) + table("keys.media", MEDIA_KEY.fields())
    extra = "from = 'any'\nmedia_key = 'media'"
    calls = "".join(call(extra, f"{listen}:{5000 + n}", f"c{n}") for n in groups)
    return keys + bearer(bmsc=bmsc, control_key="control", max_cid=max_cid) + calls


class BearerMonitor:
    """Receives one bearer, and decompresses each packet twice.

    One decompressor per sender checks for repeated nonces. A single shared decompressor shows what
    a handset would receive.
    """

    def __init__(
        self, bmsc: socket.socket, control_key: Key = CONTROL_KEY, media_key: Key = MEDIA_KEY
    ) -> None:
        self.bmsc = bmsc
        self.by_sender = defaultdict[object, Any](lambda: rohc_decoder().Decompressor(15))
        self.nonces: set[tuple[bytes, int, bytes]] = set()
        self.handset_decompressor = rohc_decoder().Decompressor(15)
        self.receivers = {True: Receiver([control_key]), False: Receiver([media_key])}
        # By group, the media port that its handset is tuned to.
        self.ports: dict[int, int] = {}
        # By group, when its handset last heard speech.
        self.heard_at: dict[int, float] = {}
        # By group, the number of each frame that its handset has heard.
        self.frames = defaultdict[int, list[int]](list)
        # The URI of each group that has had an Unmap.
        self.unmapped: set[str] = set()
        self.longest_silence = 0.0
        self.counts = Counter[str]()

    def listen(self, seconds: float = 0) -> None:
        while select.select([self.bmsc], [], [], seconds)[0]:
            datagram, sender = self.bmsc.recvfrom(2048)
            self.check_nonce(datagram, sender)
            try:
                self.hear(self.handset_decompressor.decompress(datagram).ip)
            except (rohc_decoder().RohcError, SrtpError, IndexError):
                self.counts["rejected"] += 1
            seconds = 0

    def wait_for_nonces(self, count: int) -> None:
        while len(self.nonces) < count:
            assert select.select([self.bmsc], [], [], TIMEOUT_SECONDS)[0]
            self.listen()

    def check_nonce(self, datagram: bytes, sender: object) -> None:
        try:
            packet = payload_of(self.by_sender[sender].decompress(datagram).ip)
        except rohc_decoder().RohcError:
            # A network partition has dropped this sender's IR packets.
            self.counts["unread"] += 1
            return
        nonce = (packet[-8:], ssrc_of(packet), b"" if is_rtcp(packet) else packet[2:4])
        assert nonce not in self.nonces, nonce
        self.nonces.add(nonce)

    def hear(self, ip: bytes) -> None:
        packet = payload_of(ip)
        clear = self.receivers[is_rtcp(packet)].open(packet)
        for message in messages_of(clear) if is_rtcp(packet) else ():
            self.handle_control_message(message)
        if not is_rtcp(packet):
            group = ssrc_of(clear)
            now = time.monotonic()
            assert clear == speech(group, int.from_bytes(clear[12:]))
            assert self.ports[group] == int.from_bytes(ip[22:24])
            self.longest_silence = max(self.longest_silence, now - self.heard_at.get(group, now))
            self.heard_at[group] = now
            self.frames[group].append(int.from_bytes(clear[12:]))

    def handle_control_message(self, message: bytes) -> None:
        fields = fields_of(message)
        name = fields[GROUP_FIELD].decode()
        if message[0] & 31 == UNMAP:
            self.unmapped.add(name)
            self.counts["unmaps"] += not name.startswith("sip:probe")
            return
        group = int(name.removeprefix("sip:c").removesuffix("@x"))
        port = int.from_bytes(fields[SUBCHANNEL_FIELD][10:14])
        self.counts["moves"] += self.ports.get(group, port) != port
        self.ports[group] = port
