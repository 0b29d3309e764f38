"""libsrtp decrypts what we encrypt, and we decrypt what it encrypts."""

import struct
from pathlib import Path

import pytest
from harness.commands import run
from harness.config import MASTER, MKI, bearer, call, key
from harness.packets import floor, frames, media_in, payload_of, rtp, write_capture
from libsrtp import Key, Session

pytestmark = pytest.mark.cpu_bound

FRAMES = range(65_500, 65_600)


def session_of(ssrc: int, mki: bytes) -> Session:
    return Session(ssrc, [Key(MASTER, mki)])


def with_extras(frame: int) -> bytes:
    """Builds an RTP packet with a CSRC, a header extension and padding."""
    packet = rtp(frame)
    return b"\xb1" + packet[1:12] + b"CSRC\xbe\xde\x00\x01\x10\xff\0\0" + packet[12:] + b"\0\x02"


SPEECH = [with_extras(frame) if frame % 7 == 0 else rtp(frame) for frame in FRAMES]


def convert(config: str, datagrams: list[bytes]) -> list[bytes]:
    Path("c.toml").write_text(config)
    write_capture("in.pcap", datagrams)
    run("mb2u convert in.pcap out.pcap --config c.toml --compression none --silence-ms 100")
    return [payload_of(payload_of(frame)) for frame in frames("out.pcap")]


@pytest.mark.parametrize("mki", [b"", MKI])
@pytest.mark.parametrize("roc", ["carried", "implied"])
def test_libsrtp_decrypts_our_srtp_across_the_wrap(roc: str, mki: bytes) -> None:
    sent = convert(key(roc, mki) + bearer() + call("media_key = 'k'"), SPEECH)
    session = session_of(7, mki)
    media = [packet for packet in sent if packet[1] != 204]
    if roc == "carried":
        # Each packet goes to a new receiver, which learns the ROC only from the packet's trailer.
        heard = [session_of(7, mki).open(packet) for packet in media]
    else:
        heard = [session.apply("unprotect", packet) for packet in media]
    assert heard == SPEECH


@pytest.mark.parametrize("mki", [b"", MKI])
def test_libsrtp_decrypts_our_srtcp(mki: bytes) -> None:
    messages = [floor(2, 1), floor(5, 2)]
    clear = convert(bearer() + call(), messages)
    protected = key(mki=mki) + bearer(control_key="k") + call("floor_key_out = 'k'")
    sent = convert(protected, messages)
    sessions = {packet[4:8]: session_of(int.from_bytes(packet[4:8]), mki) for packet in sent}
    assert [sessions[packet[4:8]].apply("unprotect_rtcp", packet) for packet in sent] == clear
    assert len(clear) == 7


@pytest.mark.parametrize("mki", [b"", MKI])
@pytest.mark.parametrize("roc", ["carried", "implied"])
def test_we_decrypt_srtp_from_libsrtp(roc: str, mki: bytes) -> None:
    session = session_of(7, mki)
    trailers = [struct.pack("!I", frame >> 16) if roc == "carried" else b"" for frame in FRAMES]
    protected = [session.apply("protect", p) + t for p, t in zip(SPEECH, trailers, strict=True)]
    convert(key(roc, mki) + bearer() + call(), protected)
    run("mb2u listen --capture out.pcap --config c.toml --compression none --out inner.pcap")
    assert media_in("inner.pcap") == SPEECH


@pytest.mark.parametrize("mki", [b"", MKI])
def test_we_decrypt_srtcp_from_libsrtp(mki: bytes) -> None:
    session = session_of(1, mki)
    messages = [floor(2, 1), floor(5, 2)]
    protected = [session.apply("protect_rtcp", message) for message in messages]
    sent = convert(key(mki=mki) + bearer() + call("floor_key_in = 'k'"), protected)
    assert [packet[8:] for packet in sent[1:3]] == [message[8:] for message in messages]
