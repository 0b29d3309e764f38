"""Bindings to the system's libsrtp, for AEAD_AES_128_GCM."""

import ctypes
from collections.abc import Sequence
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_ulong, c_void_p, pointer
from typing import NamedTuple

LIBRARY = ctypes.CDLL("libsrtp2.so.1")
assert LIBRARY.srtp_init() == 0
SSRC_SPECIFIC = 1


class Key(NamedTuple):
    master: bytes
    """The master key, followed by the master salt."""
    mki: bytes

    @classmethod
    def numbered(cls, number: int) -> "Key":
        return cls(number.to_bytes(4) * 7, number.to_bytes(4))

    def fields(self) -> dict[str, str]:
        key = self.master[:16].hex()
        salt = self.master[16:].hex()
        return {"master_key": key, "master_salt": salt, "mki": self.mki.hex()}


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


class SrtpError(Exception):
    """Carries libsrtp's status: 7 is an authentication failure, 9 a replay, 10 or 26 too old."""


class Session:
    """A libsrtp session for one SSRC. It decrypts by MKI, and encrypts with the first key."""

    def __init__(self, ssrc: int, keys: Sequence[Key]) -> None:
        self.handle = c_void_p()
        self.ssrc = ssrc
        self.keys = tuple(keys)
        assert LIBRARY.srtp_create(byref(self.handle), byref(self.policy())) == 0

    def __del__(self) -> None:
        LIBRARY.srtp_dealloc(self.handle)

    def policy(self) -> Policy:
        keys = [pointer(MasterKey(key.master, key.mki, len(key.mki))) for key in self.keys]
        table = (POINTER(MasterKey) * len(keys))(*keys)
        policy = Policy(ssrc_type=SSRC_SPECIFIC, ssrc=self.ssrc, keys=table, key_count=len(keys))
        for crypto in (policy.rtp, policy.rtcp):
            LIBRARY.srtp_crypto_policy_set_aes_gcm_128_16_auth(crypto)
        return policy

    def set_keys(self, keys: Sequence[Key]) -> None:
        """Changes the keys, and keeps the ROC and the SRTCP replay window."""
        if self.keys != tuple(keys):
            self.keys = tuple(keys)
            assert LIBRARY.srtp_update_stream(self.handle, byref(self.policy())) == 0

    def apply(self, function: str, packet: bytes) -> bytes:
        buffer = ctypes.create_string_buffer(packet, 2048)
        size = c_int(len(packet))
        transform = getattr(LIBRARY, f"srtp_{function}_mki")
        if status := transform(self.handle, buffer, byref(size), bool(self.keys[0].mki), 0):
            raise SrtpError(status)
        return buffer.raw[: size.value]

    def open(self, packet: bytes) -> bytes:
        """Decrypts an SRTCP packet, or an SRTP packet that ends with its ROC (RFC 4771)."""
        if is_rtcp(packet):
            return self.apply("unprotect_rtcp", packet)
        roc = int.from_bytes(packet[-4:])
        assert LIBRARY.srtp_set_stream_roc(self.handle, self.ssrc, roc) == 0
        return self.apply("unprotect", packet[:-4])


class Receiver:
    """Keeps the state of every SSRC that it has received, even when its keys change."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self.keys = keys
        self.sessions = dict[int, Session]()

    def open(self, packet: bytes) -> bytes:
        ssrc = ssrc_of(packet)
        if ssrc not in self.sessions:
            self.sessions[ssrc] = Session(ssrc, self.keys)
        self.sessions[ssrc].set_keys(self.keys)
        return self.sessions[ssrc].open(packet)


def is_rtcp(packet: bytes) -> bool:
    return packet[1] == 204


def ssrc_of(packet: bytes) -> int:
    return int.from_bytes(packet[4:8] if is_rtcp(packet) else packet[8:12])
