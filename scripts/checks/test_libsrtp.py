"""libsrtp decrypts what we encrypt, and we decrypt what it encrypts."""

import ctypes
import struct
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_ulong, c_void_p, pointer
from pathlib import Path

import pytest
from support import (
    MASTER,
    MKI,
    bearer,
    call,
    floor,
    frames,
    key,
    media_in,
    payload_of,
    rtp,
    run,
    write_capture,
)

LIBRARY = ctypes.CDLL("libsrtp2.so.1")
assert LIBRARY.srtp_init() == 0
SSRC_SPECIFIC = 1
FRAMES = range(65_500, 65_600)


class MasterKey(ctypes.Structure):
    _fields_ = (("key", c_char_p), ("mki", c_char_p), ("mki_size", c_uint))


class Policy(ctypes.Structure):
    _fields_ = (
        ("ssrc_type", c_int),
        ("ssrc", c_uint),
        ("rtp", c_int * 6),
        ("rtcp", c_int * 6),
        ("key", c_char_p),
        ("keys", POINTER(POINTER(MasterKey))),
        ("key_count", c_ulong),
        ("unused", c_void_p * 6),
    )


class Session:
    """One SSRC under AEAD_AES_128_GCM."""

    def __init__(self, ssrc: int, mki: bytes) -> None:
        self.handle, self.ssrc, self.with_mki = c_void_p(), ssrc, int(bool(mki))
        keys = pointer(pointer(MasterKey(MASTER, mki, len(mki))))
        policy = Policy(ssrc_type=SSRC_SPECIFIC, ssrc=ssrc, keys=keys, key_count=1)
        for crypto in (policy.rtp, policy.rtcp):
            LIBRARY.srtp_crypto_policy_set_aes_gcm_128_16_auth(crypto)
        assert LIBRARY.srtp_create(byref(self.handle), byref(policy)) == 0

    def apply(self, function: str, packet: bytes) -> bytes:
        buffer, size = ctypes.create_string_buffer(packet, 2048), c_int(len(packet))
        transform = getattr(LIBRARY, f"srtp_{function}_mki")
        assert transform(self.handle, buffer, byref(size), self.with_mki, 0) == 0
        return buffer.raw[: size.value]


def with_extras(frame: int) -> bytes:
    """With a CSRC, an extension and padding."""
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
    session, heard = Session(7, mki), []
    for packet in (packet for packet in sent if packet[1] != 204):
        if roc == "carried":
            # A late listener: it knows the ROC from the trailer alone.
            session = Session(7, mki)
            assert LIBRARY.srtp_set_stream_roc(session.handle, 7, int.from_bytes(packet[-4:])) == 0
            packet = packet[:-4]
        heard.append(session.apply("unprotect", packet))
    assert heard == SPEECH


@pytest.mark.parametrize("mki", [b"", MKI])
def test_libsrtp_decrypts_our_srtcp(mki: bytes) -> None:
    messages = [floor(2, 1), floor(5, 2)]
    clear = convert(bearer() + call(), messages)
    protected = key(mki=mki) + bearer(control_key="k") + call("floor_key_out = 'k'")
    sent = convert(protected, messages)
    sessions = {packet[4:8]: Session(int.from_bytes(packet[4:8]), mki) for packet in sent}
    assert [sessions[packet[4:8]].apply("unprotect_rtcp", packet) for packet in sent] == clear
    assert len(clear) == 7


@pytest.mark.parametrize("mki", [b"", MKI])
@pytest.mark.parametrize("roc", ["carried", "implied"])
def test_we_decrypt_its_srtp(roc: str, mki: bytes) -> None:
    session = Session(7, mki)
    trailers = [struct.pack("!I", frame >> 16) if roc == "carried" else b"" for frame in FRAMES]
    protected = [session.apply("protect", p) + t for p, t in zip(SPEECH, trailers, strict=True)]
    convert(key(roc, mki) + bearer() + call(), protected)
    run("mb2u listen --capture out.pcap --config c.toml --compression none --out inner.pcap")
    assert media_in("inner.pcap") == SPEECH


@pytest.mark.parametrize("mki", [b"", MKI])
def test_we_decrypt_its_srtcp(mki: bytes) -> None:
    session, messages = Session(1, mki), [floor(2, 1), floor(5, 2)]
    protected = [session.apply("protect_rtcp", message) for message in messages]
    sent = convert(key(mki=mki) + bearer() + call("floor_key_in = 'k'"), protected)
    assert [packet[8:] for packet in sent[1:3]] == [message[8:] for message in messages]
