"""Makes and reads packets and capture files."""

import runpy
import select
import socket
import struct
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from harness.paths import shared

# The subtypes of Floor Taken and Floor Idle (TS 24.380 clause 8.2.2).
TAKEN = 2
IDLE = 5
# The ID of the Floor Indicator field, and its flag for an emergency call.
FLOOR_INDICATOR = 13
EMERGENCY = 0x1000


@cache
def rohc_decoder() -> Any:  # noqa: ANN401
    """Loads the independent ROHC decoder from the third-party test data."""
    return SimpleNamespace(**runpy.run_path(str(shared("tools/rohc_decode.py"))))


def rtp(frame: int, ssrc: int = 7) -> bytes:
    header = struct.pack("!BBHII", 0x80, 96, frame % 2**16, frame * 320 % 2**32, ssrc)
    return header + bytes([frame % 256]) * (frame % 40)


def speech(group: int, frame: int) -> bytes:
    """Builds constant-size RTP, with the group's number as SSRC and the frame's as payload."""
    return struct.pack("!BBHII", 0x80, 96, frame % 2**16, 320 * frame, group) + frame.to_bytes(33)


def floor(subtype: int, number: int, user: str = "sip:unit@x") -> bytes:
    message = struct.pack("!BBHI", 0x80 | subtype, 204, 2, 1) + b"MCPT"
    named = message if subtype & 15 == 5 else with_field(message, 4, user.encode())
    return with_field(named, 8, number.to_bytes(2))


def with_field(message: bytes, field: int, value: bytes) -> bytes:
    rest = message[4:] + bytes([field, len(value)]) + value + bytes(-(2 + len(value)) % 4)
    return message[:2] + (len(rest) // 4).to_bytes(2) + rest


def fields_of(message: bytes) -> dict[int, bytes]:
    fields = {}
    offset = 12
    while offset < len(message):
        fields[message[offset]] = message[offset + 2 : offset + 2 + message[offset + 1]]
        offset += (message[offset + 1] + 5) // 4 * 4
    return fields


def messages_of(rtcp: bytes) -> Iterator[bytes]:
    while rtcp:
        size = 4 + 4 * int.from_bytes(rtcp[2:4])
        yield rtcp[:size]
        rtcp = rtcp[size:]


def write_capture(path: str, payloads: Iterable[bytes], gap_us: int = 20_000) -> None:
    write_records(path, ((n * gap_us, 5004, payload) for n, payload in enumerate(payloads)))


def write_records(path: str, datagrams: Iterable[tuple[int, int, bytes]]) -> None:
    """Writes a raw IP capture of UDP datagrams from 127.0.0.61:7004 to the same address.

    Each datagram is given as its time in microseconds, its destination port and its payload.
    """
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for time_us, port, payload in datagrams:
            ip = struct.pack("!BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0)
            ip += bytes([127, 0, 0, 61]) * 2 + struct.pack("!4H", 7004, port, 8 + len(payload), 0)
            size = len(ip + payload)
            file.write(struct.pack("<4I", *divmod(time_us, 10**6), size, size) + ip + payload)


def receive_pending(udp: socket.socket) -> list[bytes]:
    """Returns the datagrams that have already arrived, without blocking."""
    found = []
    while select.select([udp], [], [], 0)[0]:
        found.append(udp.recv(2048))
    return found


def records(path: str | Path) -> Iterator[tuple[int, bytes]]:
    """Yields the time in microseconds and the frame of each record in a little-endian pcap file."""
    data = Path(path).read_bytes()
    offset = 24
    ticks = 1000 if data[0] == 0x4D else 1
    while offset < len(data):
        seconds, fraction, size = struct.unpack_from("<3I", data, offset)
        yield seconds * 10**6 + fraction // ticks, data[offset + 16 : offset + 16 + size]
        offset += 16 + size


def frames(path: str | Path) -> list[bytes]:
    return [frame for _, frame in records(path)]


def payload_of(ip: bytes) -> bytes:
    return ip[28 if ip[0] >> 4 == 4 else 48 :]


def media_in(path: str) -> list[bytes]:
    return [payload for payload in map(payload_of, frames(path)) if payload[1] != 204]
