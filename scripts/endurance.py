#!/usr/bin/env python3
"""Long-running measurements, which print figures instead of passing or failing.

`mb2u` must be on PATH.

endurance.py restart        the time from kill -9 to media, with 1,000 stored and mapped calls
endurance.py soak CALLS S   `mb2u bench` for S seconds, while other calls are added and deleted
"""

import json
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PACKET = bytes([0x80, 96]) + bytes(43)


def request(api: Path, method: str, path: str, body: object = None) -> None:
    text = json.dumps(body)
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(api))
        head = f"{method} /v1/{path} HTTP/1.0\r\nContent-Length: {len(text)}\r\n\r\n"
        connection.sendall((head + text).encode())
        answer = connection.makefile().read()
    if not answer.startswith("HTTP/1.0 2"):
        sys.exit(f"{method} {path}: {answer}")


def put_bearer(api: Path, bmsc: socket.socket) -> None:
    bearer = {
        "tmgi": "000001",
        "bmsc": "{}:{}".format(*bmsc.getsockname()),
        "source": "192.0.2.4",
        "general_purpose": "239.10.0.1:40000",
        "general_purpose_ssrc": 1,
        "subchannel_address": "239.10.0.2",
        "subchannel_ports": "40002-49999",
        "max_cid": 2000,
    }
    request(api, "PUT", "bearers/extra", bearer)


def put_call(api: Path, number: int) -> tuple[str, int]:
    """Creates a call with its own key and port, and returns the address that it listens on."""
    name = f"extra{number}"
    port = 10000 + number % 10000
    request(api, "PUT", f"keys/{name}", {"master_key": f"{number:032x}", "master_salt": "00" * 12})
    call = {"group": name, "listen": f"127.0.0.62:{port}", "media_key": name}
    request(api, "PUT", f"calls/{name}", call)
    return "127.0.0.62", port


def restart(udp: socket.socket) -> None:
    with tempfile.TemporaryDirectory() as state:
        api = Path(state, "api")
        command = ["mb2u", "run", "--log-level", "error", "--state-dir", state]
        sidecar = subprocess.Popen([*command, "--control-socket", api])
        try:
            time.sleep(1)
            put_bearer(api, udp)
            ports = [put_call(api, number) for number in range(1000)]
            for number in range(1000):
                request(api, "POST", f"calls/extra{number}/map")
            udp.settimeout(0.002)
            for port in ports[::100]:
                sidecar.kill()
                sidecar.wait()
                while is_relayed(udp, port):
                    pass
                start = time.monotonic()
                sidecar = subprocess.Popen([*command, "--control-socket", api])
                while not is_relayed(udp, port):
                    pass
                print(f"media after {1000 * (time.monotonic() - start):.0f} ms")
        finally:
            sidecar.terminate()
            sidecar.wait()


def is_relayed(udp: socket.socket, port: tuple[str, int]) -> bool:
    # The timestamp makes each packet unique. Identical packets would be dropped as duplicates.
    udp.sendto(PACKET + time.monotonic_ns().to_bytes(8), port)
    try:
        while b"MCMC" in udp.recv(2048):
            pass
    except TimeoutError:
        return False
    return True


def soak(udp: socket.socket, calls: str, seconds: int) -> None:
    options = f"--no-silence --batch-us 5000 --rounds 1 --calls {calls} --duration {seconds}"
    bench = subprocess.Popen(["mb2u", "bench", "--alone", *options.split()])
    time.sleep(5)
    child = subprocess.check_output(["pgrep", "-P", str(bench.pid)], text=True)
    sidecar = Path("/proc", child.strip())
    api = Path((sidecar / "cmdline").read_text().split("\0")[-2])
    put_bearer(api, udp)
    start = time.monotonic()
    number = 0
    while time.monotonic() - start < seconds - 7:
        udp.sendto(PACKET, put_call(api, number))
        if number >= 50:
            for kind in ("calls", "keys"):
                request(api, "DELETE", f"{kind}/extra{number - 50}")
        if number % 300 == 0:
            memory = (sidecar / "status").read_text().split("VmRSS:")[1].split()[0]
            print(f"{time.monotonic() - start:4.0f} s: {number} calls added, {memory} KiB resident")
        number += 1
        time.sleep(0.2)
    sys.exit(bench.wait())


def main() -> None:
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.62", 0))
    match sys.argv[1:]:
        case ["restart"]:
            restart(udp)
        case ["soak", calls, seconds]:
            soak(udp, calls, int(seconds))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
