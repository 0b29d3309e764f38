"""Capture formats and tunnels written by other programs convert exactly as the plain capture."""

import struct
import subprocess
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pytest
from harness.api import status
from harness.commands import run, run_expecting_failure, try_run
from harness.config import bearer, call
from harness.hosts import Host
from harness.packets import frames, rtp
from harness.paths import shared
from harness.processes import capturing
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.cpu_bound

scapy: Any = import_module("scapy.all")
for name in ["erspan", "geneve", "gtp", "mpls", "tzsp"]:
    vars(scapy).update(vars(import_module(f"scapy.contrib.{name}")))


def converted(path: str | Path) -> bytes:
    assert "Left out" not in run(f"mb2u convert {path} out.pcap")
    return Path("out.pcap").read_bytes()


def test_every_capture_format_converts_to_the_same_output() -> None:
    files = [file for file in shared("capture-forms").iterdir() if file.suffix != ".md"]
    assert len(files) >= 12 and len({converted(file) for file in files}) == 1


@pytest.mark.parametrize(
    "compressor",
    ["gzip", "zstd", "zstd --ultra -22", "lz4", "lz4 -l", "lz4 -BD", "xz", "xz -9 -T2"],
)
def test_a_compressed_capture_is_read_whole_or_up_to_its_truncation(compressor: str) -> None:
    capture = shared("captures/volte-amr.pcap")
    packed = subprocess.check_output(compressor.split(), input=capture.read_bytes())
    Path("whole").write_bytes(packed)
    assert converted("whole") == converted(capture)
    Path("cut").write_bytes(packed[:-3])
    done = try_run("mb2u convert cut out.pcap")
    assert done.returncode in (0, 1) and "panicked" not in done.stderr
    assert done.stdout.startswith("2,463 packets in") or "cut short" in done.stderr, done.stderr


@pytest.mark.parametrize(
    "compressor", ["zstd --long=30", "xz --lzma2=dict=256MiB,mf=hc3,mode=fast"]
)
def test_compression_that_needs_too_much_memory_is_refused(compressor: str) -> None:
    bare = shared("capture-forms/bare.pcap").read_bytes()
    Path("packed").write_bytes(subprocess.check_output(compressor.split(), input=bare))
    assert "over 128 MiB of memory; unpack it with" in run_expecting_failure(
        "mb2u convert packed out.pcap"
    )


def test_snoop_is_read_and_the_suggested_wireshark_conversions_work() -> None:
    bare = shared("capture-forms/bare.pcap")
    run(f"editcap -F snoop {bare} bare.snoop")
    assert converted("bare.snoop") == converted(bare)
    run(f"editcap -F netmon2 {bare} netmon")
    assert "editcap -F pcapng IN out.pcapng" in run_expecting_failure(
        "mb2u convert netmon out.pcap"
    )
    run("editcap -F pcapng netmon out.pcapng")
    assert converted("out.pcapng") == converted(bare)
    # Link type 109 is OpenBSD's enc, whose header has an address family, an SPI and flags.
    rewrite(lambda ip: scapy.Raw(bytes([2]) + bytes(11) + bytes(ip)), linktype=109)
    assert "tshark -r IN -U IP -w out.pcapng" in run_expecting_failure(
        "mb2u convert wrapped.pcap out.pcap"
    )
    run("tshark -r wrapped.pcap -U IP -w out.pcapng")
    assert converted("out.pcapng") == converted(bare)


@pytest.mark.parametrize("order", ["<", ">"])
def test_pcapng_with_a_time_offset_has_the_times_that_tshark_shows(order: str) -> None:
    def block(kind: int, body: bytes) -> bytes:
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", 12 + len(body))
        return struct.pack(f"{order}I", kind) + length + body + length

    def times(path: str, wanted: str) -> list[str]:
        return run(f"tshark -r {path} -Y {wanted} -T fields -e frame.time_epoch").split()

    file = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    # This block describes a raw IP interface, with if_tsresol in milliseconds and if_tsoffset.
    file += block(1, struct.pack(f"{order}HHI HHB3x HHq 4x", 101, 0, 0, 9, 1, 3, 14, 8, 10**9))
    for frame in range(10):
        ip = bytes(scapy.IP(dst="127.0.0.1") / scapy.UDP(sport=7004, dport=5004) / rtp(frame))
        file += block(6, struct.pack(f"{order}5I", 0, 0, 20 * frame, len(ip), len(ip)) + ip)
    Path("in.pcapng").write_bytes(file)
    run("mb2u convert in.pcapng out.pcap")
    run("mb2u listen --capture out.pcap --out inner.pcap")
    expected = times("in.pcapng", "udp")
    assert len(set(expected)) == 10
    assert times("inner.pcap", "udp.payload[1]!=cc") == expected


def rewrite(wrap: Callable[[Any], Any], **options: int) -> None:
    packets = []
    for frame in scapy.rdpcap(str(shared("capture-forms/bare.pcap"))):
        packets.append(wrap(frame[scapy.IP]))
        packets[-1].time = frame.time
    scapy.wrpcap("wrapped.pcap", packets, **options)


def ether() -> Any:  # noqa: ANN401
    return scapy.Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


TUNNELS: dict[str, Callable[[], Any]] = {
    "n3": lambda: (
        scapy.UDP() / scapy.GTP_U_Header(teid=9, S=1) / scapy.GTPPDUSessionContainer(type=0, QFI=5)
    ),
    "gre": lambda: scapy.GRE(chksum_present=1, key_present=1, seqnum_present=1),
    "erspan-2": lambda: scapy.GRE(seqnum_present=1) / scapy.ERSPAN_II() / ether(),
    "erspan-3": lambda: scapy.GRE(seqnum_present=1) / scapy.ERSPAN_III() / ether(),
    "vxlan": lambda: scapy.UDP() / scapy.VXLAN(vni=42, flags=8) / ether() / scapy.Dot1Q(),
    "geneve": lambda: (
        scapy.UDP() / scapy.GENEVE(options=[scapy.GeneveOptions(data=b"four")]) / ether()
    ),
    "tzsp": lambda: (
        scapy.UDP(sport=9000, dport=37008)
        / scapy.TZSP()
        / scapy.TZSPTagPacketCount(packet_count=1)
        / scapy.TZSPTagEnd()
        / ether()
    ),
    "mpls": lambda: scapy.GRE() / scapy.MPLS(label=100, s=0) / scapy.MPLS(label=200),
    "pppoe": lambda: scapy.GRE() / ether() / scapy.PPPoE() / scapy.PPP(),
    "nested": lambda: (
        scapy.GRE()
        / scapy.ERSPAN_II()
        / ether()
        / scapy.IPv6(src="2001:db8::8", dst="2001:db8::9")
        / scapy.UDP()
        / scapy.GTP_U_Header()
    ),
}


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("tunnel", TUNNELS)
def test_tunnels_built_by_scapy_are_decapsulated(tunnel: str, ipv6: bool) -> None:
    outer = scapy.IP(src="203.0.113.1", dst="203.0.113.2", options=[scapy.IPOption_Router_Alert()])
    if ipv6:
        outer = scapy.IPv6(src="2001:db8::1", dst="2001:db8::2") / scapy.IPv6ExtHdrDestOpt()
    layers = TUNNELS[tunnel]()
    if tunnel == "nested":
        layers.seqnum_present = 1
    rewrite(lambda ip: ether() / outer / layers / ip)
    assert converted("wrapped.pcap") == converted(shared("capture-forms/bare.pcap"))


@pytest.mark.alone
def test_a_capture_from_the_sidecars_own_host_is_refused_in_favour_of_a_tap(here: Host) -> None:
    ports = range(5000, 5008)
    calls = "".join(call("", f"127.0.0.61:{port}", f"c{port}") for port in ports)
    talker = here.udp("127.0.0.61")
    _bmsc = here.udp("127.0.0.61", 6000)
    with (
        capturing(here, "own.pcap", "udp port 6000", "-P"),
        Sidecar(here, flags="--batch-us 10000").running(bearer() + calls),
    ):
        for frame in range(50):
            for port in ports:
                talker.sendto(rtp(frame, port)[:12] + bytes(33), ("127.0.0.61", port))
            eventually(lambda: status()["packets_in"] == 8 * (frame + 1))  # noqa: B023
        eventually(lambda: len(frames("own.pcap")) >= 50)
    assert "capture with `mb2u ctl tap`" in run_expecting_failure("mb2u listen --capture own.pcap")
