"""Talker, sidecar and BM-SC in three network namespaces, with every packet accounted for."""

import json
from contextlib import ExitStack
from pathlib import Path

from harness.api import status
from harness.commands import run
from harness.config import bearer, call, key
from harness.hosts import Host
from harness.packets import media_in, rtp, write_capture
from harness.processes import run_listener
from harness.sidecar import Sidecar
from harness.timing import eventually

PACKETS_PER_PHASE = 300
# These nftables counters count packets on the links, after GSO segmentation.
RULES = """table inet test {
    counter lost {}
    counter marked {}
    chain faults { type filter hook input priority 1; }
    chain watch {
        type filter hook input priority 0;
        ip saddr 198.51.100.9 ip dscp 46 udp dport 6000 counter name marked
    }
}"""


def set_fault(host: Host, rule: str) -> None:
    rule = f"add rule inet test faults meta l4proto udp {rule}" if rule else ""
    host.run("nft -f -", f"flush chain inet test faults\n{rule}\n")


def test_loss_and_a_partition_leave_no_packet_unaccounted_for(
    here: Host, far: Host, cleanup: ExitStack
) -> None:
    def talk(phase: int, port: int = 7004) -> set[bytes]:
        packets = [
            rtp(frame)
            for frame in range(phase * PACKETS_PER_PHASE, (phase + 1) * PACKETS_PER_PHASE)
        ]
        write_capture("phase.pcap", packets, gap_us=5000)
        talker.run(f"mb2u replay phase.pcap --to 192.0.2.1:5004 --from 192.0.2.2:{port}")
        expected = (phase + 1) * PACKETS_PER_PHASE - here.counter("lost")
        eventually(lambda: status()["packets_in"] == expected)
        return set(packets)

    talker = Host("talker", cleanup)
    here.link("up0", talker, "192.0.2")
    here.ip("address add 198.51.100.9/24 dev down0")
    for host in (here, far):
        host.run("nft -f -", RULES)
    tunnel = bearer(bmsc="198.51.100.2:6000", outer_source="198.51.100.9", dscp=46)
    sender = call("from = '192.0.2.2:7004'\nmedia_key = 'k'", listen="192.0.2.1:5004")
    sidecar = Sidecar(here, flags="--map-repeat-ms 60000")
    sidecar.config_file.write_text(key() + tunnel + sender)
    files = f"--config {sidecar.config_file} --out inner.pcap --report r.json"
    with run_listener(far, f"--bind 198.51.100.2:6000 {files}"), sidecar.running():
        clean = talk(0)
        set_fault(here, "numgen inc mod 10 0 counter name lost drop")
        lossy_uplink = talk(1)
        set_fault(here, "")
        set_fault(far, "numgen inc mod 20 < 3 counter name lost drop")
        lossy_tunnel = talk(2)
        set_fault(far, "counter name lost reject with icmp type host-unreachable")
        rejected = talk(3)
        set_fault(far, "counter name lost reject")
        refused = talk(4)
        assert not status()["bearers"]["b"]["reachable"]
        set_fault(far, "")
        healing = talk(5)
        from_unknown_sender = talk(6, port=7006)
        healed = talk(7)
        eventually(lambda: status()["bearers"]["b"]["reachable"])
        run("mb2u ctl unmap c")
        final = status()

    heard = set(media_in("inner.pcap"))
    report = json.loads(Path("r.json").read_text())
    bearer_status = final["bearers"]["b"]
    failed = sum(report["failed"].values())
    assert (
        final["packets_in"] + here.counter("lost") + final["kernel_dropped"]
        == 8 * PACKETS_PER_PHASE
    )
    assert (final["dropped"], final["packets_forwarded"]) == (
        {"unknown_sender": PACKETS_PER_PHASE},
        bearer_status["media_packets"],
    )
    assert bearer_status["packets"] - sum(bearer_status["lost"].values()) == far.counter("marked")
    assert far.counter("marked") == far.counter("lost") + report["datagrams"]
    # A burst of loss within `loss_burst` causes no further loss. After the partition, the receiver
    # recovers within `join_ms`.
    phases = [clean, lossy_uplink, lossy_tunnel, rejected | refused | from_unknown_sender, healed]
    assert [len(phase & heard) for phase in phases] == [300, 270, 255, 0, 300]
    assert len(healing - heard) <= 60 and failed <= len(healing - heard)
    # A ROHC context that has missed too many packets may accept a wrong header by chance. SRTP then
    # rejects the packet.
    assert report["decrypted"] == 1125 + len(healing & heard)
