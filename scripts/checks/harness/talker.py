"""A talker whose RTP the server passes to the sidecar."""

import socket
import time
from collections.abc import Callable

from harness.packets import rtp
from harness.timing import eventually


class Talker:
    """Sends each frame to every one of `ports`. `frame` counts the frames sent."""

    def __init__(self, udp: socket.socket, address: str, *ports: int) -> None:
        self.udp = udp
        self.destinations = [(address, port) for port in ports or (5004,)]
        self.frame = 0

    def speak(self, padding: int = 0) -> bytes:
        packet = rtp(self.frame) + bytes(padding)
        for destination in self.destinations:
            self.udp.sendto(packet, destination)
        self.frame += 1
        return packet

    def until(self, condition: Callable[[], object]) -> None:
        def speak_and_check() -> object:
            self.speak()
            time.sleep(0.01)
            return condition()

        eventually(speak_and_check)
