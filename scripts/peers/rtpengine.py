"""Runs rtpengine in user space on loopback, as a relay for `mb2u bench` to compare with.

With --srtp, rtpengine encrypts the packets.
"""

import base64
import os
import re
import signal
import socket
import subprocess
import sys
import time


def bencode(fields: dict[str, str]) -> bytes:
    pairs = (f"{len(key)}:{key}{len(value)}:{value}" for key, value in sorted(fields.items()))
    return f"d{''.join(pairs)}e".encode()


def ask(control: socket.socket, fields: dict[str, str]) -> str:
    control.send(os.urandom(8).hex().encode() + b" " + bencode(fields))
    answer = control.recv(65536).decode()
    if "error-reason" in answer:
        sys.exit(f"rtpengine refused: {answer}")
    return answer


def sdp(endpoint: str, transport: str, attributes: str = "") -> str:
    address, port = endpoint.split(":")
    return (
        f"v=0\r\no=- 1 1 IN IP4 {address}\r\ns=-\r\nc=IN IP4 {address}\r\nt=0 0\r\n"
        f"m=audio {port} {transport} 96\r\na=rtpmap:96 AMR-WB/16000\r\n{attributes}"
    )


def find(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else sys.exit(f"rtpengine's answer lacks {pattern}: {text}")


def connect(control: socket.socket, number: int, talker: str, sink: str, srtp: bool) -> str:
    """Sets up one call, and returns the address that its talker must send to."""
    call = {"call-id": str(number), "from-tag": "talker", "ICE": "remove", "DTLS": "off"}
    transport = "RTP/SAVP" if srtp else "RTP/AVP"
    crypto = ""
    offer = {"command": "offer", "sdp": sdp(talker, "RTP/AVP"), "transport-protocol": transport}
    offered = ask(control, call | offer)
    if srtp:
        tag = find(r"a=crypto:(\d+) AEAD_AES_128_GCM ", offered)
        key = base64.b64encode(os.urandom(28)).decode()
        crypto = f"a=crypto:{tag} AEAD_AES_128_GCM inline:{key}\r\n"
    answer = {"command": "answer", "to-tag": "sink", "sdp": sdp(sink, transport, crypto)}
    return "127.0.0.1:" + find(r"m=audio (\d+)", ask(control, call | answer))


def wait_for(control: socket.socket) -> None:
    for _ in range(100):
        try:
            ask(control, {"command": "ping"})
            return
        except ConnectionRefusedError:
            time.sleep(0.1)
    sys.exit("rtpengine did not start")


def main() -> None:
    core, *calls = sys.stdin.read().splitlines()
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = (
        f"--config-file=none --table=-1 --interface=127.0.0.1 --listen-ng=127.0.0.1:{port} "
        "--foreground --log-stderr --log-level=2 --num-threads=1 --port-min=10000 --port-max=30000"
    )
    engine = subprocess.Popen(["taskset", "-c", core, "rtpengine", *options.split()])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        control = socket.socket(type=socket.SOCK_DGRAM)
        control.settimeout(10)
        control.connect(("127.0.0.1", port))
        wait_for(control)
        print(engine.pid)
        for number, call in enumerate(calls):
            talker, sink = call.split()
            print(connect(control, number, talker, sink, "--srtp" in sys.argv), flush=True)
        signal.pause()
    finally:
        engine.kill()
        engine.wait()


if __name__ == "__main__":
    main()
