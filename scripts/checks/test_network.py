"""Talker, sidecar and BM-SC in three network namespaces, with every packet accounted for."""

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
from support import (
    bearer,
    call,
    eventually,
    key,
    media_in,
    rtp,
    run,
    started,
    status,
    write_capture,
)

TALKER, SIDECAR, BMSC = (f"mb2u-{os.getpid()}-{role}" for role in ("talker", "sidecar", "bmsc"))
PHASE = 300
# Counters on the links, after the kernel has split each GSO run.
RULES = """table ip test {
    counter lost {}
    counter marked {}
    chain faults { type filter hook input priority 1; }
    chain watch {
        type filter hook input priority 0;
        ip saddr 198.51.100.9 ip dscp 46 udp dport 6000 counter name marked
    }
}"""


def inside(namespace: str, command: str, stdin: str | None = None) -> str:
    return run(f"ip netns exec {namespace} {command}", stdin)


@pytest.fixture
def network() -> Iterator[None]:
    try:
        for namespace in (TALKER, SIDECAR, BMSC):
            run(f"ip netns add {namespace}")
            inside(namespace, "nft -f -", RULES)
        for peer, link, subnet in [(TALKER, "up0", "192.0.2"), (BMSC, "down0", "198.51.100")]:
            inside(SIDECAR, f"ip link add {link} gso_max_segs 1 type veth peer eth0 netns {peer}")
            for namespace, device, host in [(SIDECAR, link, 1), (peer, "eth0", 2)]:
                inside(namespace, f"ip address add {subnet}.{host}/24 dev {device}")
                inside(namespace, f"ip link set dev {device} up")
        inside(SIDECAR, "ip address add 198.51.100.9/24 dev down0")
        yield
    finally:
        for namespace in (TALKER, SIDECAR, BMSC):
            subprocess.run(["ip", "netns", "delete", namespace], check=False)


def counter(namespace: str, name: str) -> int:
    listing = json.loads(inside(namespace, f"nft -j list counter ip test {name}"))
    return int(listing["nftables"][1]["counter"]["packets"])


def set_fault(namespace: str, rule: str) -> None:
    rule = f"add rule ip test faults meta l4proto udp {rule}" if rule else ""
    inside(namespace, "nft -f -", f"flush chain ip test faults\n{rule}\n")


def talk(phase: int, port: int = 7004) -> set[bytes]:
    packets = [rtp(frame) for frame in range(phase * PHASE, (phase + 1) * PHASE)]
    write_capture("phase.pcap", packets, gap_us=5000)
    inside(TALKER, f"mb2u replay phase.pcap --to 192.0.2.1:5004 --from 192.0.2.2:{port}")
    expected = (phase + 1) * PHASE - counter(SIDECAR, "lost")
    eventually(lambda: status()["packets_in"] == expected)
    return set(packets)


@pytest.mark.usefixtures("network")
def test_loss_and_a_partition_leave_no_packet_unaccounted_for() -> None:
    tunnel = bearer(bmsc="198.51.100.2:6000", outer_source="198.51.100.9", dscp=46)
    sender = call("from = '192.0.2.2:7004'\nmedia_key = 'k'", listen="192.0.2.1:5004")
    Path("c.toml").write_text(key() + tunnel + sender)
    listen = "mb2u listen --bind 198.51.100.2:6000 --config c.toml --out inner.pcap --report r.json"
    sidecar = "mb2u run --config c.toml --map-repeat-ms 60000"
    with (
        started(f"ip netns exec {BMSC} {listen}", "listen.log", "listening"),
        started(f"ip netns exec {SIDECAR} {sidecar}", "run.log", "ready"),
    ):
        clean = talk(0)
        set_fault(SIDECAR, "numgen inc mod 10 0 counter name lost drop")
        lossy_uplink = talk(1)
        set_fault(SIDECAR, "")
        set_fault(BMSC, "numgen inc mod 20 < 3 counter name lost drop")
        lossy_tunnel = talk(2)
        set_fault(BMSC, "counter name lost reject with icmp type host-unreachable")
        rejected = talk(3)
        set_fault(BMSC, "counter name lost reject")
        refused = talk(4)
        assert not status()["bearers"]["b"]["reachable"]
        set_fault(BMSC, "")
        healing, strangers, healed = talk(5), talk(6, port=7006), talk(7)
        assert status()["bearers"]["b"]["reachable"]
        run("mb2u ctl unmap c")
        final = status()

    heard, report = set(media_in("inner.pcap")), json.loads(Path("r.json").read_text())
    made, failed = final["bearers"]["b"], sum(report["failed"].values())
    assert final["packets_in"] + counter(SIDECAR, "lost") + final["kernel_dropped"] == 8 * PHASE
    assert (final["dropped"], final["packets_forwarded"]) == (
        {"unknown_sender": PHASE},
        made["media_packets"],
    )
    assert made["packets"] - sum(made["lost"].values()) == counter(BMSC, "marked")
    assert counter(BMSC, "marked") == counter(BMSC, "lost") + report["datagrams"]
    # Bursts within loss_burst cost nothing more, and after the partition join_ms is enough.
    phases = [clean, lossy_uplink, lossy_tunnel, rejected | refused | strangers, healed]
    assert [len(phase & heard) for phase in phases] == [300, 270, 255, 0, 300]
    assert len(healing - heard) <= 60 and failed <= len(healing - heard)
    # A context that has missed too much may pass a wrong header by chance, and SRTP refuses it.
    assert report["decrypted"] == 1125 + len(healing & heard)
