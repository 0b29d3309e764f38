"""Each group's talk, as the participating function passes it on. Every packet names its group."""

import random
import socket
import struct

from harness.packets import floor, with_field

from chaos.site import SERVICE, call_port, is_remote, uri_of

FRAME = 0.02
TAKEN, IDLE = 2, 5
EMERGENCY = 0x1000


def talker_ssrcs(group: int) -> range:
    return range(1000 + 10 * group, 1003 + 10 * group)


class Talk:
    def __init__(self, group: int, udp: socket.socket, chance: random.Random) -> None:
        self.group, self.udp, self.chance = group, udp, chance
        self.talker: int | None = None
        self.frames_left, self.frames, self.messages = 0, 0, 0
        # Near the wrap, so that ROCs change within a run too.
        self.sequences = {ssrc: -chance.randrange(200) for ssrc in talker_ssrcs(group)}

    def send(self, packet: bytes) -> None:
        address = SERVICE if is_remote(self.group) else "127.0.0.1"
        self.udp.sendto(packet, (address, call_port(self.group)))

    def send_floor(self, subtype: int) -> None:
        self.messages += 1
        # The Permission to Request field, which a handset of this model reads as the group.
        message = with_field(floor(subtype, self.messages % 2**16), 5, self.group.to_bytes(2))
        flags = EMERGENCY if self.chance.random() < 0.1 else 0
        message = with_field(message, 13, flags.to_bytes(2))
        self.send(with_field(message, 14, struct.pack("!IH", self.talker or 0, 0)))

    def next_frame(self, may_stop: bool) -> None:
        self.frames, self.frames_left = self.frames + 1, self.frames_left - 1
        if self.frames_left <= 0 and self.talker is None:
            self.talker = self.chance.choice(talker_ssrcs(self.group))
            self.frames_left = self.chance.randrange(10, 150)
            self.send_floor(TAKEN)
        elif self.frames_left <= 0 and may_stop:
            # Some pauses end the conversation, some only start to, and some do neither.
            self.talker, self.frames_left = None, self.chance.randrange(5, 90)
            self.send_floor(IDLE)
        if self.talker is not None:
            sequence = self.sequences[self.talker] = (self.sequences[self.talker] + 1) % 2**16
            header = struct.pack("!BBHII", 0x80, 96, sequence, 320 * self.frames, self.talker)
            self.send(header + uri_of(self.group) + self.frames.to_bytes(24))
