"""Checks real captures and third-party ROHC vectors, with an independent decoder and tshark."""

import json
from pathlib import Path

import pytest
from harness.commands import run
from harness.config import bearer, call, key
from harness.hosts import Host
from harness.packets import frames, media_in
from harness.paths import shared
from harness.processes import run_listener
from harness.sidecar import Sidecar

pytestmark = pytest.mark.cpu_bound

VECTORS = {
    15: "a-rtp-ir-ipv4 a-uncompressed-small b-rtp-ir-add-cid c-rtp-zero-random c-rtp-co-common "
    "c-rtp-co-repair",
    16383: "a-rtp-ir-ipv6 a-uncompressed-large c-rtp-sequential c-rtp-seq-id",
}


def distinct_payloads(capture: Path) -> list[bytes]:
    lines = run(f"tshark -r {capture} -T fields -e udp.payload").split()
    return [bytes.fromhex(line) for line in dict.fromkeys(lines)]


def test_the_volte_capture_converts_with_the_expected_counts_and_header_sizes() -> None:
    summary = run(f"mb2u convert {shared('captures/volte-amr.pcap')} out.pcap --report r.json")
    assert summary.startswith("2,463 packets in, 1,494 forwarded, dropped: 969 duplicate")
    run(f"python3 {shared('tools/rohc_decode.py')} --max-cid 15 out.pcap inner.pcap")
    pairs = zip(frames("out.pcap"), frames("inner.pcap"), strict=True)
    headers = [len(sent) - 28 - (len(inner) - 40) for sent, inner in pairs if inner[29] != 204]
    reported = json.loads(Path("r.json").read_text())["bearers"]["default"]
    assert (len(headers), sum(headers)) == (1494, reported["header_octets_after"])
    assert sum(headers) / len(headers) <= 5.25


@pytest.mark.parametrize(
    ("name", "left_out"), [("gtp-c", {"other UDP": 2}), ("tcp-in-esp", {"TCP": 10})]
)
def test_signalling_beside_a_call_is_counted_and_is_not_a_flow(
    name: str, left_out: dict[str, int]
) -> None:
    capture = shared(f"field-inputs/{name}.pcap")
    run(f"mb2u convert {capture} out.pcap --report r.json")
    report = json.loads(Path("r.json").read_text())
    assert [flow["packets"] for flow in report["flows"]] == [30]
    assert report["left_out"] == left_out
    null_esp = "-o esp.enable_null_encryption_decode_heuristic:TRUE"
    signalling = run(f"tshark -r {capture} {null_esp} -Y gtpv2||tcp").splitlines()
    assert len(signalling) == sum(left_out.values())


@pytest.mark.parametrize("max_cid", [0, 15, 16383])
@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("name", ["volte-amr", "g711", "dtmf"])
def test_the_independent_decoder_restores_every_packet(name: str, ipv6: bool, max_cid: int) -> None:
    capture = shared(f"captures/{name}.pcap")
    bmsc = "[::1]:6000" if ipv6 else "127.0.0.1:6000"
    Path("c.toml").write_text(bearer(ipv6=ipv6, max_cid=max_cid, bmsc=bmsc))
    run(f"mb2u convert {capture} out.pcap --config c.toml")
    run(f"python3 {shared('tools/rohc_decode.py')} --max-cid {max_cid} out.pcap inner.pcap")
    assert media_in("inner.pcap") == distinct_payloads(capture)
    verify = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE"
    wrong = "ip.checksum.status==0||udp.checksum.status==0"
    for file in ["out.pcap", "inner.pcap"]:
        assert not run(f"tshark -r {file} {verify} -Y {wrong}")


@pytest.mark.parametrize(
    ("name", "max_cid"), [(name, cid) for cid, names in VECTORS.items() for name in names.split()]
)
def test_our_decompressor_rebuilds_the_vectors(name: str, max_cid: int) -> None:
    vector = shared(f"rohc-vectors/{name}")
    options = f"--compression rohc --max-cid {max_cid} --out inner.pcap"
    run(f"mb2u listen --capture {vector}.rohc.pcap {options}")
    assert frames("inner.pcap") == frames(f"{vector}.ip.pcap")


def test_our_decompressor_refuses_the_nonconforming_vector() -> None:
    vector = shared("rohc-vectors/x-rtp-nonconforming")
    run(f"mb2u listen --capture {vector}.rohc.pcap --out inner.pcap")
    assert frames("inner.pcap") == frames(f"{vector}.ip.pcap")[:5]


@pytest.mark.alone
def test_a_replay_through_the_sidecar_arrives_whole(here: Host) -> None:
    capture = shared("captures/volte-amr.pcap")
    sidecar = Sidecar(here)
    sidecar.config_file.write_text(key() + bearer() + call("media_key = 'k'"))
    flags = f"--bind 127.0.0.61:6000 --config {sidecar.config_file} --out inner.pcap"
    with run_listener(here, flags), sidecar.running():
        run(f"mb2u replay {capture} --to 127.0.0.61:5004 --speed 10")
    assert media_in("inner.pcap") == distinct_payloads(capture)


def test_floor_messages_that_are_numbered_for_each_recipient_go_out_once() -> None:
    capture = shared("field-inputs/floor-numbers.pcap")
    Path("c.toml").write_text(bearer(compression="none") + call(listen="0.0.0.0:5004"))
    run(f"mb2u convert {capture} bearer.pcap --config c.toml")
    run("mb2u listen --capture bearer.pcap --config c.toml --out inner.pcap")
    fields = "-T fields -e rtcp.app.subtype -e rtcp.mcptt.granted_partys_id"
    listing = run(f"tshark -r inner.pcap -d udp.port==40003,rtcp -Y udp.port==40003 {fields}")
    turns = [["2", f"sip:u{talker}@example.org", "5"] for talker in (7, 8, 9)]
    assert listing.split()[:9] == [word for turn in turns for word in turn]
