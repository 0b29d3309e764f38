"""`ctl status --watch`, as a terminal of 80 by 24 shows it."""

import os
import select
import signal
import socket
import subprocess
import termios
from contextlib import ExitStack

import pyte
from support import bearer, call, eventually, rtp, sidecar

PORTS = range(5000, 5040)


def test_forty_calls_fit_with_their_totals_and_it_waits_through_a_restart(
    cleanup: ExitStack,
) -> None:
    terminal, output = os.openpty()
    termios.tcsetwinsize(output, (24, 80))
    screen = pyte.HistoryScreen(80, 24)
    stream = pyte.ByteStream(screen)

    def shows(text: str) -> bool:
        while select.select([terminal], [], [], 0.1)[0]:
            stream.feed(os.read(terminal, 4096))
        return text in screen.display[0]

    names = {port: f"fire-brigade-of-the-northern-district-{port}" for port in PORTS}
    config = bearer() + "".join(call("", f"127.0.0.61:{port}", names[port]) for port in PORTS)
    with sidecar(config), socket.socket(type=socket.SOCK_DGRAM) as talker:
        watch = subprocess.Popen(["mb2u", "ctl", "status", "--watch"], stdout=output)
        cleanup.callback(watch.wait)
        cleanup.callback(watch.terminate)
        for port in PORTS:
            talker.sendto(rtp(1, port), ("127.0.0.61", port))
        eventually(lambda: shows("40 calls; 40 packets in, 40 forwarded"))
        rows = len({line for line in screen.display if " active " in line})
        assert rows >= 10 and f"and {40 - rows} more" in screen.display[22]
    eventually(lambda: shows("Waiting for the sidecar"))
    with sidecar(config) as process:
        eventually(lambda: shows("40 calls; 0 packets in"))
        process.send_signal(signal.SIGSTOP)
        try:
            eventually(lambda: shows("Waiting for the sidecar"))
        finally:
            process.send_signal(signal.SIGCONT)
    assert not screen.history.top and watch.poll() is None
