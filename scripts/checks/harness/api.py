"""The client of a sidecar's API, on its control socket."""

import json
import os
import socket
from pathlib import Path
from typing import Any

from harness.timing import TIMEOUT_SECONDS

# The name and the state directory of a check's only sidecar. `mb2u ctl` finds it without a flag.
DEFAULT_NAME = "sidecar"


class Api:
    def __init__(self, control_socket: Path) -> None:
        self.control_socket = control_socket

    def send_request(
        self, method: str, path: str, body: object = None, seconds: float = TIMEOUT_SECONDS
    ) -> socket.socket:
        """Sends a request, and returns the connection without reading the response."""
        text = "" if body is None else json.dumps(body)
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(seconds)
        if error := connection.connect_ex(str(self.control_socket)):
            connection.close()
            raise OSError(error, os.strerror(error))
        head = f"{method} /v1/{path} HTTP/1.0\r\nContent-Length: {len(text)}\r\n\r\n"
        connection.sendall((head + text).encode())
        return connection

    def request(
        self, method: str, path: str, body: object = None, seconds: float = TIMEOUT_SECONDS
    ) -> tuple[int, Any]:
        """Returns the status code and the body of the response."""
        with self.send_request(method, path, body, seconds) as sent, sent.makefile("rb") as answer:
            head, _, text = answer.read().partition(b"\r\n\r\n")
        if not head:
            raise ConnectionResetError
        return int(head[9:12]), json.loads(text or "null")

    def ask(self, method: str, path: str, body: object = None) -> Any:  # noqa: ANN401
        """Makes a request that must succeed, and returns the body of the response."""
        code, answer = self.request(method, path, body)
        assert code in (200, 201, 204), (method, path, code, answer)
        return answer

    def status(self) -> Any:  # noqa: ANN401
        return self.ask("GET", "status")

    def events(self, kind: str) -> list[Any]:
        return [event for event in self.ask("GET", "events/poll") if event["event"] == kind]


# Most checks run one sidecar, with the default name. These are its methods.
_default = Api(Path(DEFAULT_NAME, "api"))
request = _default.request
ask = _default.ask
status = _default.status
events = _default.events
