"""Generates each group's RTP and floor control, as the participating function would forward it.

Every packet identifies its group, so that a handset can detect a misdelivered packet.
"""

import random
import socket
import struct

from harness.packets import EMERGENCY, IDLE, TAKEN, floor, with_field

from chaos.site import SERVICE, call_port, is_remote, uri_of

FRAME = 0.02


def talker_ssrcs(group: int) -> range:
    return range(1000 + 10 * group, 1003 + 10 * group)


class GroupTalker:
    def __init__(self, group: int, udp: socket.socket, rng: random.Random) -> None:
        self.group = group
        self.udp = udp
        self.rng = rng
        self.talker: int | None = None
        self.frames_left = 0
        self.frames = 0
        self.messages = 0
        # Start just below the wrap of the sequence number, so that ROCs change during the run.
        self.sequences = {ssrc: -rng.randrange(200) for ssrc in talker_ssrcs(group)}

    def send(self, packet: bytes) -> None:
        address = SERVICE if is_remote(self.group) else "127.0.0.1"
        self.udp.sendto(packet, (address, call_port(self.group)))

    def send_floor(self, subtype: int) -> None:
        self.messages += 1
        # The Permission to Request field carries the group's number, for the simulated handsets.
        message = with_field(floor(subtype, self.messages % 2**16), 5, self.group.to_bytes(2))
        flags = EMERGENCY if self.rng.random() < 0.1 else 0
        message = with_field(message, 13, flags.to_bytes(2))
        self.send(with_field(message, 14, struct.pack("!IH", self.talker or 0, 0)))

    def next_frame(self, may_stop: bool) -> None:
        self.frames = self.frames + 1
        self.frames_left = self.frames_left - 1
        if self.frames_left <= 0 and self.talker is None:
            self.talker = self.rng.choice(talker_ssrcs(self.group))
            self.frames_left = self.rng.randrange(10, 150)
            self.send_floor(TAKEN)
        elif self.frames_left <= 0 and may_stop:
            # The pause may be long enough to end the conversation, only to begin ending it, or
            # neither.
            self.talker = None
            self.frames_left = self.rng.randrange(5, 90)
            self.send_floor(IDLE)
        if self.talker is not None:
            sequence = self.sequences[self.talker] = (self.sequences[self.talker] + 1) % 2**16
            header = struct.pack("!BBHII", 0x80, 96, sequence, 320 * self.frames, self.talker)
            self.send(header + uri_of(self.group) + self.frames.to_bytes(24))
