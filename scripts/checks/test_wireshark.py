"""tshark decodes our floor control natively, and our subchannel control with our Lua dissector."""

import os
from pathlib import Path

import pytest
from harness.commands import run
from harness.config import bearer, call
from harness.packets import floor, rtp, write_capture, write_records
from harness.paths import PROJECT

pytestmark = pytest.mark.cpu_bound


def tshark(capture: str, arguments: str) -> list[list[str]]:
    # Copy the dissector here: Wireshark may refuse to run Lua as root, and another user may be
    # unable to read the project.
    Path("mb2u.lua").write_text((PROJECT / "packaging/wireshark/mb2u.lua").read_text())
    lua = f"-X lua_script:{os.path.abspath('mb2u.lua')}"
    return [line.split("\t") for line in run(f"tshark {lua} -r {capture} {arguments}").splitlines()]


def convert_floor_messages(**settings: str | bool) -> None:
    Path("c.toml").write_text(bearer("b", **settings) + call())
    write_capture("in.pcap", [floor(0x12, 1), floor(15, 2), floor(0x15, 3)])
    run("mb2u convert in.pcap out.pcap --config c.toml --silence-ms 100 --unmap-repeats 0")
    run("mb2u listen --capture out.pcap --config c.toml --out inner.pcap")


def test_floor_messages_and_acks_raise_no_warning() -> None:
    convert_floor_messages()
    fields = "-Y 'rtcp.app.name==\"MCPT\"' -T fields -e rtcp.app.subtype -e _ws.expert"
    fields += " -e rtcp.app_data.mcptt.msg_seq_num -e rtcp.app_data.mcptt.source"
    on_air = tshark("inner.pcap", f"-d udp.port==40003,rtcp {fields}")
    assert on_air == [["2", "", "1", ""], ["15", "", "2", ""], ["5", "", "3", ""]]
    assert tshark("out.pcap", f"-d udp.port==7004,rtcp {fields}") == [["10", "", "", "1"]] * 2


@pytest.mark.parametrize("floor_ssrc_field", [False, True])
@pytest.mark.parametrize("rtcp_mux", [False, True])
@pytest.mark.parametrize(("system", "ipv6"), [("mbms", False), ("mbs", True)])
def test_the_dissector_reads_map_and_unmap(
    system: str, ipv6: bool, rtcp_mux: bool, floor_ssrc_field: bool
) -> None:
    convert_floor_messages(
        system=system, ipv6=ipv6, rtcp_mux=rtcp_mux, floor_ssrc_field=floor_ssrc_field
    )
    names = ["type", "group", "tmgi", "media_port", "floor_port", "ipv4", "ipv6", "floor_ssrc"]
    fields = " ".join(f"-e mcmc.{name}" for name in names)
    mapped, unmapped = tshark("inner.pcap", f"-Y mcmc -T fields -e _ws.expert {fields}")
    address = ["", "ff3e::2"] if ipv6 else ["239.10.0.2", ""]
    floor_port = "" if rtcp_mux else "40003"
    assert mapped[:-1] == ["", "0", "sip:c@x", "00000199f907", "40002", floor_port, *address]
    assert bool(mapped[-1]) == (floor_ssrc_field or system == "mbs")
    assert unmapped == ["", "1", "sip:c@x", *(mapped[3:] if system == "mbs" else [""] * 6)]


def test_the_dissector_and_listen_read_each_map_of_a_bundle() -> None:
    calls = (call(listen=f"127.0.0.61:{5000 + n}", name=f"g{n}") for n in range(3))
    Path("c.toml").write_text(bearer(bundle_maps=True) + "".join(calls))
    write_records("in.pcap", [(1000 * n, 5000 + n, rtp(0)) for n in range(3)])
    run("mb2u convert in.pcap out.pcap --config c.toml --silence-ms 700")
    timeline = run("mb2u listen --capture out.pcap --late-ms 100 --out inner.pcap")
    assert timeline.count("mapped to") == 3
    fields = "-T fields -e _ws.expert -e mcmc.group -e mcmc.media_port"
    bundle = ["", "sip:g0@x,sip:g1@x,sip:g2@x", "40002,40004,40006"]
    assert tshark("inner.pcap", f"-Y mcmc.type==0 {fields}") == [bundle]


def test_the_dissector_flags_a_field_that_is_cut_short() -> None:
    write_capture("bad.pcap", [bytes.fromhex("80cc0003 11223344 4d434d43 00120000")])
    [[expert]] = tshark("bad.pcap", "-T fields -e _ws.expert.message")
    assert "does not fit" in expert
