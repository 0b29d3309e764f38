"""A server that keeps talking to one address, and the handset that listens."""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress

from harness.packets import speech
from harness.timing import Repeating, eventually

from pair.monitor import BearerMonitor

FRAME = 0.02


class FramePacer:
    """Calls `send` with the number of each frame as it falls due, and listens between frames."""

    def __init__(self, send: Callable[[int], None], monitor: BearerMonitor) -> None:
        self.send = send
        self.monitor = monitor
        self.frame = 0
        self.next_frame = time.monotonic()

    def talk_and_listen(self) -> None:
        if time.monotonic() >= self.next_frame:
            self.frame += 1
            self.next_frame += FRAME
            self.send(self.frame)
        self.monitor.listen(max(0, self.next_frame - time.monotonic()))


class Speech:
    """Sends group 0's speech from one socket, so that it is a single flow for the network."""

    def __init__(
        self, cleanup: ExitStack, talker: socket.socket, to: tuple[str, int], monitor: BearerMonitor
    ) -> None:
        self.talker = talker
        self.to = to
        self.monitor = monitor
        self.pacer = FramePacer(self.send_frame, monitor)
        self.background = cleanup.enter_context(Repeating(self.pacer.talk_and_listen, 0))

    def send_frame(self, frame: int) -> None:
        with suppress(OSError):
            self.talker.sendto(speech(0, frame), self.to)

    def wait_until_heard(self) -> None:
        """Waits until the handset has played half a second of speech that is sent from now on."""
        first = self.pacer.frame

        def is_heard() -> bool:
            self.background.raise_if_failed()
            frames = self.monitor.frames[0][-25:]
            return len(frames) == 25 and frames[0] > first and frames[-1] - frames[0] == 24

        eventually(is_heard)

    def silence_during(self, fault: Callable[[], object]) -> float:
        """Returns the longest silence at the handset, from before `fault` until speech is back."""
        self.wait_until_heard()
        self.monitor.longest_silence = 0
        fault()
        self.wait_until_heard()
        return self.monitor.longest_silence
