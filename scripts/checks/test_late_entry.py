"""A handset with the independent ROHC decoder joins at every point of a bearer's traffic."""

import random
import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pytest
from harness.commands import run
from harness.config import bearer, call
from harness.packets import (
    IDLE,
    TAKEN,
    fields_of,
    floor,
    messages_of,
    payload_of,
    records,
    rohc_decoder,
    with_field,
    write_records,
)

pytestmark = pytest.mark.cpu_bound

RELEASE = 15
MULTI_TALKER = 0x0080
LENGTH_US = 2_400_000
FRAME_US = 20_000


def talk(group: int, rng: random.Random) -> Iterator[tuple[int, int, bytes]]:
    """Yields talk bursts of one or two talkers, with comfort noise, jitter and pauses.

    Each SSRC divided by 100 is the group's number.
    """

    def message(at: int, subtype: int, ssrc: int, flags: int) -> tuple[int, int, bytes]:
        named = with_field(
            floor(subtype, at // 100, user=str(ssrc)), 14, struct.pack("!IH", ssrc, 0)
        )
        return at, 5000 + group, with_field(named, 13, flags.to_bytes(2))

    def speech(start: int, end: int, ssrc: int) -> Iterator[tuple[int, int, bytes]]:
        at = start + 1000
        sequence = rng.randrange(60_000)
        while at < end - 4000:
            header = struct.pack("!BBHII", 0x80, 96, sequence, at // FRAME_US * 320, ssrc)
            yield at + rng.randrange(3000), 5000 + group, header + bytes(33)
            at = at + FRAME_US * rng.choice([1] * 15 + [8])
            sequence = sequence + 1

    at = rng.randrange(700_000)
    ssrc = 100 * group
    while at < LENGTH_US:
        end = at + rng.randrange(100_000, 1_200_000)
        ssrc = ssrc + 2
        flags = rng.choice([0, MULTI_TALKER])
        yield message(at, TAKEN, ssrc, flags)
        yield from speech(at, end, ssrc)
        if flags:
            yield message((at + end) // 2, TAKEN, ssrc + 1, flags)
            yield message(end, RELEASE, ssrc, flags)
            yield from speech((at + end) // 2, end := end + 400_000, ssrc + 1)
        if pause := rng.choice([0, 100_000, 900_000]):
            yield message(end, IDLE, ssrc, 0)
        at = end + pause + 1000


def messages_in(ip: bytes) -> Iterator[tuple[str, int, int]]:
    """Yields each message's kind, its SSRC (for a Map, its group's number), and its media port."""
    packet = payload_of(ip)
    if packet[1] != 204:
        yield "media", int.from_bytes(packet[8:12]), int.from_bytes(ip[22:24])
        return
    for message in messages_of(packet):
        fields = fields_of(message)
        if message[8:12] == b"MCMC" and message[0] == 0x80:
            yield "map", int(fields[2][5:-2]), int.from_bytes(fields[0][-8:-4])
        elif message[8:12] == b"MCPT" and message[0] == 0x80 | TAKEN:
            yield "taken", int.from_bytes(fields[14][:4]), 0


@pytest.mark.parametrize(
    ("groups", "multiplex", "flags", "limit_ms"),
    [
        (groups, multiplex, flags, limit_ms)
        for groups in (1, 2, 3, 10, 40)
        for multiplex in ("none", "floor", "all")
        for flags, limit_ms in [
            ("", 500),
            ("--late-entry-ms 350 --join-ms 2000", 350),
            ("--late-entry-ms 150 --bundle-maps", 150),
        ]
    ],
)
def test_a_joining_handset_plays_every_packet_after_the_late_entry_time(
    groups: int, multiplex: str, flags: str, limit_ms: int
) -> None:
    rng = random.Random(f"{groups} {multiplex} {flags}")
    write_records("in.pcap", sorted(line for n in range(groups) for line in talk(n, rng)))
    calls = (call(listen=f"127.0.0.61:{5000 + n}", name=f"g{n}") for n in range(groups))
    tunnel = bearer(multiplex=multiplex, rtcp_mux=multiplex != "floor" and groups % 2 == 1)
    Path("c.toml").write_text(tunnel + "".join(calls))
    run(f"mb2u convert in.pcap out.pcap --config c.toml --silence-ms 1500 {flags}")
    times, on_air = zip(*((at, payload_of(ip)) for at, ip in records("out.pcap")), strict=True)
    reference_decoder = rohc_decoder().Decompressor(15)
    reference = [reference_decoder.decompress(packet) for packet in on_air]
    messages = [list(messages_in(packet.ip)) for packet in reference]

    @cache
    def decoded_from(first: int) -> set[int]:
        """Returns the packets that a new decoder can decompress, starting at packet `first`.

        Only that packet's CID is decoded, because other CIDs do not affect its context.
        """
        handset = rohc_decoder().Decompressor(15)
        found = set()
        for at in range(first, len(on_air)):
            if times[at] > times[first] + 2000 * limit_ms:
                break
            if reference[at].cid == reference[first].cid:
                try:
                    assert handset.decompress(on_air[at]).ip == reference[at].ip
                    found.add(at)
                except rohc_decoder().RohcError:
                    pass
        return found

    played = 0
    for first in range(1, len(on_air)):
        # The worst time to join is just after the previous packet.
        deadline = times[first - 1] + 1000 * limit_ms
        contexts = dict[int, set[int]]()
        ports = dict[int, int]()
        talkers = set[int]()
        for at in range(first, len(on_air)):
            if times[at] > deadline + 500 * limit_ms:
                break
            if reference[at].cid not in contexts:
                contexts[reference[at].cid] = decoded_from(at)
            is_decoded = at in contexts[reference[at].cid]
            for what, number, port in messages[at]:
                if what == "media" and times[at] >= deadline:
                    is_named = multiplex != "all" or number in talkers
                    assert is_decoded and ports.get(number // 100) == port and is_named, (first, at)
                    played += 1
                elif what == "map" and is_decoded:
                    ports[number] = port
                elif what == "taken" and is_decoded and number // 100 in ports:
                    talkers.add(number)
    assert played > 30 * groups


def test_no_packet_on_a_reused_cid_is_decoded_with_the_previous_flows_context() -> None:
    rng = random.Random(1)
    lines = []
    for turn in range(500):
        ssrc = rng.randrange(2**32)
        first = rng.randrange(2**16)
        for n in range(first, first + 25):
            packet = struct.pack("!BBHII", 0x80, 96, n % 2**16, 320 * n, ssrc) + bytes(33)
            lines.append((10**6 * turn + FRAME_US * (n - first), 5000 + turn % 3, packet))
    write_records("in.pcap", lines)
    calls = (call(listen=f"127.0.0.61:{5000 + n}", name=f"g{n}") for n in range(3))
    Path("c.toml").write_text(bearer(max_cid=1) + "".join(calls))
    run("mb2u convert in.pcap out.pcap --config c.toml")
    on_air = [payload_of(ip) for _, ip in records("out.pcap")]
    media = [packet for packet in on_air if packet[0] != 0xE1]
    handset = rohc_decoder().Decompressor(1)
    heard = 0
    for number, (packet, (_, _, sent)) in enumerate(zip(media, lines, strict=True)):
        try:
            assert number % 25 < 4 or payload_of(handset.decompress(packet).ip) == sent
            heard += number % 25 >= 4
        except rohc_decoder().RohcError:
            pass
    assert heard >= 500 * 7
