"""Checks the output of `mb2u ctl status --watch` on an emulated 80 by 24 terminal."""

import os
import select
import signal
import subprocess
import termios
from contextlib import ExitStack

import pyte
import pytest
from harness.config import bearer, call
from harness.hosts import Host
from harness.packets import rtp
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

PORTS = range(5000, 5040)


def test_the_display_fits_the_terminal_with_forty_calls_and_survives_a_restart(
    here: Host,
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
    talker = here.udp("127.0.0.1")
    config = bearer() + "".join(call("", f"127.0.0.61:{port}", names[port]) for port in PORTS)
    with Sidecar(here).running(config):
        watch = subprocess.Popen(["mb2u", "ctl", "status", "--watch"], stdout=output)
        cleanup.callback(watch.wait)
        cleanup.callback(watch.terminate)
        for port in PORTS:
            talker.sendto(rtp(1, port), ("127.0.0.61", port))
        eventually(lambda: shows("40 calls; 40 packets in, 40 forwarded"))
        rows = len({line for line in screen.display if " active " in line})
        assert rows >= 10 and f"and {40 - rows} more" in screen.display[22]
    eventually(lambda: shows("Waiting for the sidecar"))
    with Sidecar(here).running(config) as sidecar:
        eventually(lambda: shows("40 calls; 0 packets in"))
        sidecar.signal(signal.SIGSTOP)
        try:
            eventually(lambda: shows("Waiting for the sidecar"))
        finally:
            sidecar.signal(signal.SIGCONT)
    assert not screen.history.top and watch.poll() is None
