"""Running programs, and making and reading packets."""

import json
import os
import runpy
import select
import shlex
import signal
import socket
import struct
import subprocess
import time
import tomllib
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

PROJECT = Path(__file__).resolve().parents[2]
MASTER = bytes(range(28))
MKI = bytes.fromhex("c0ffee01")


def shared(name: str) -> Path:
    return Path(os.environ["MB2U_SHARED"], name)


@cache
def decoder() -> Any:  # noqa: ANN401
    """The second ROHC decoder's module."""
    return SimpleNamespace(**runpy.run_path(str(shared("tools/rohc_decode.py"))))


def run(command: str, stdin: str | None = None) -> str:
    """Runs a command that must succeed, and gives its output."""
    done = subprocess.run(shlex.split(command), input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


def decoded(path: str | Path, options: str = "") -> "array[int]":
    """The samples that ffmpeg gets from a file, with no complaint."""
    command = f"ffmpeg -nostdin -v error {options} -i file:{path} -f s16le -"
    done = subprocess.run(shlex.split(command), capture_output=True, check=True)
    assert not done.stderr
    return array("h", done.stdout)


def eventually(holds: Callable[[], object], seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


@contextmanager
def started(command: str, log: str, ready: str) -> Iterator[subprocess.Popen[bytes]]:
    """A process that has written `ready` to its log, and that gets SIGTERM at the end."""
    with open(log, "wb") as file:
        process = subprocess.Popen(shlex.split(command), stdout=file, stderr=file)
    try:
        eventually(lambda: ready in Path(log).read_text() or process.poll() is not None)
        assert process.poll() is None, Path(log).read_text()
        yield process
    finally:
        process.terminate()
        process.wait()


def sidecar(
    config: str, flags: str = "", prefix: str = ""
) -> AbstractContextManager[subprocess.Popen[bytes]]:
    Path("c.toml").write_text(config)
    return started(f"{prefix} mb2u run --config c.toml {flags}", "run.log", "ready")


def reload(process: subprocess.Popen[bytes], config: str) -> None:
    def reloads() -> int:
        return Path("run.log").read_text().count("configuration reloaded")

    before = reloads()
    Path("c.toml").write_text(config)
    process.send_signal(signal.SIGHUP)
    eventually(lambda: reloads() > before)


def lose_shared_memory(state: Path) -> None:
    """As a reboot does."""
    with suppress(FileNotFoundError):
        for note in Path("/dev/shm").glob(f"mb2u-{state.stat().st_dev}-{state.stat().st_ino}-*"):
            note.unlink()


def send_request(
    method: str, path: str, body: object = None, state: str | None = None, seconds: float = 30
) -> socket.socket:
    text, connection = "" if body is None else json.dumps(body), socket.socket(socket.AF_UNIX)
    connection.settimeout(seconds)
    if error := connection.connect_ex(
        f"{state or os.environ.get('RUNTIME_DIRECTORY', 'state')}/api"
    ):
        connection.close()
        raise OSError(error, os.strerror(error))
    head = f"{method} /v1/{path} HTTP/1.0\r\nContent-Length: {len(text)}\r\n\r\n"
    connection.sendall((head + text).encode())
    return connection


def request(
    method: str, path: str, body: object = None, state: str | None = None, seconds: float = 30
) -> tuple[int, Any]:
    with send_request(method, path, body, state, seconds) as sent, sent.makefile("rb") as answer:
        head, _, text = answer.read().partition(b"\r\n\r\n")
    if not head:
        raise ConnectionResetError
    return int(head[9:12]), json.loads(text or "null")


def ask(method: str, path: str, body: object = None) -> Any:  # noqa: ANN401
    """A request that must succeed."""
    code, answer = request(method, path, body)
    assert code in (200, 201, 204), (method, path, code, answer)
    return answer


def status() -> Any:  # noqa: ANN401
    return ask("GET", "status")


def at(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def table(name: str, fields: Mapping[str, object]) -> str:
    lines = (f"{key} = {json.dumps(value)}\n" for key, value in fields.items())
    return f"[{name}]\n{''.join(lines)}"


def as_object(config: str) -> Any:  # noqa: ANN401
    """One table of the file, as the API takes it."""
    return tomllib.loads(config.partition("\n")[2])


def bearer(name: str = "b", **changes: str | int | bool) -> str:
    fields: dict[str, str | int | bool] = {
        "tmgi": "00000199f907",
        "bmsc": "127.0.0.61:6000",
        "source": "192.0.2.4",
        "general_purpose": "239.10.0.1:40000",
        "general_purpose_ssrc": 0x11223344,
        "subchannel_address": "239.10.0.2",
        "subchannel_ports": "40002-40999",
    }
    if changes.pop("ipv6", False):
        fields |= {"source": "2001:db8::4", "general_purpose": "[ff3e::1]:40000"}
        fields |= {"subchannel_address": "ff3e::2"}
    return table(f"bearers.{name}", fields | changes)


def call(extra: str = "", listen: str = "127.0.0.61:5004", name: str = "c") -> str:
    return f"[calls.{name}]\ngroup = 'sip:{name}@x'\nlisten = '{listen}'\n{extra}\n"


def key(roc: str = "carried", mki: bytes = MKI) -> str:
    values = f"master_key = '{MASTER[:16].hex()}'\nmaster_salt = '{MASTER[16:].hex()}'\n"
    return f"[keys.k]\n{values}mki = '{mki.hex()}'\nroc = '{roc}'\n"


def rtp(frame: int, ssrc: int = 7) -> bytes:
    header = struct.pack("!BBHII", 0x80, 96, frame % 2**16, frame * 320 % 2**32, ssrc)
    return header + bytes([frame % 256]) * (frame % 40)


def floor(subtype: int, number: int, user: str = "sip:unit@x") -> bytes:
    message = struct.pack("!BBHI", 0x80 | subtype, 204, 2, 1) + b"MCPT"
    named = message if subtype & 15 == 5 else with_field(message, 4, user.encode())
    return with_field(named, 8, number.to_bytes(2))


def with_field(message: bytes, field: int, value: bytes) -> bytes:
    rest = message[4:] + bytes([field, len(value)]) + value + bytes(-(2 + len(value)) % 4)
    return message[:2] + (len(rest) // 4).to_bytes(2) + rest


def fields_of(message: bytes) -> dict[int, bytes]:
    fields, at = {}, 12
    while at < len(message):
        fields[message[at]] = message[at + 2 : at + 2 + message[at + 1]]
        at += (message[at + 1] + 5) // 4 * 4
    return fields


def messages_of(rtcp: bytes) -> Iterator[bytes]:
    while rtcp:
        size = 4 + 4 * int.from_bytes(rtcp[2:4])
        yield rtcp[:size]
        rtcp = rtcp[size:]


def write_capture(path: str, payloads: Iterable[bytes], gap_us: int = 20_000) -> None:
    write_records(path, ((n * gap_us, 5004, payload) for n, payload in enumerate(payloads)))


def write_records(path: str, datagrams: Iterable[tuple[int, int, bytes]]) -> None:
    """Raw IP from 127.0.0.61:7004, each with its time in microseconds and its port on that host."""
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for at, port, payload in datagrams:
            ip = struct.pack("!BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0)
            ip += bytes([127, 0, 0, 61]) * 2 + struct.pack("!4H", 7004, port, 8 + len(payload), 0)
            size = len(ip + payload)
            file.write(struct.pack("<4I", *divmod(at, 10**6), size, size) + ip + payload)


def waiting(udp: socket.socket) -> list[bytes]:
    """The datagrams that have arrived."""
    found = []
    while select.select([udp], [], [], 0)[0]:
        found.append(udp.recv(2048))
    return found


def records(path: str | Path) -> Iterator[tuple[int, bytes]]:
    """Of a little-endian classic pcap file, each with its time in microseconds."""
    data, at = Path(path).read_bytes(), 24
    ticks = 1000 if data[0] == 0x4D else 1
    while at < len(data):
        seconds, fraction, size = struct.unpack_from("<3I", data, at)
        yield seconds * 10**6 + fraction // ticks, data[at + 16 : at + 16 + size]
        at += 16 + size


def frames(path: str | Path) -> list[bytes]:
    return [frame for _, frame in records(path)]


def payload_of(ip: bytes) -> bytes:
    return ip[28 if ip[0] >> 4 == 4 else 48 :]


def media_in(path: str) -> list[bytes]:
    return [payload for payload in map(payload_of, frames(path)) if payload[1] != 204]
