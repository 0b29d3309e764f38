"""The MB-SMF or NEF that a check starts. It validates and logs each request, and injects faults."""

import asyncio
import ssl
import time
import traceback
from dataclasses import dataclass, replace
from email.utils import format_datetime
from typing import Self

from harness.hosts import Host

from mbsmf.messages import Request, Response, problem
from mbsmf.schemas import Violation
from mbsmf.server import Server
from mbsmf.service import Service, kind_of
from mbsmf.state import State

ADDRESS = "127.0.0.4"


@dataclass
class Exchange:
    # The kind of request, such as "allocate". See `kind_of`.
    kind: str
    request: Request
    status: int
    time: float


class Mbsmf(Service):
    """It stops when the check ends, and then fails the check if any request was invalid."""

    def __init__(
        self,
        host: Host,
        port: int = 7777,
        *,
        is_nef: bool = False,
        prefix: str = "",
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.scheme = "https" if tls else "http"
        self.authority = f"{ADDRESS}:{port}"
        self.prefix = prefix
        self.url = f"{self.scheme}://{self.authority}{prefix}"
        super().__init__(host, self.url, is_nef=is_nef)
        self.log: list[Exchange] = []
        # The bearer token that each request must have, if any.
        self.token = ""
        # An answer to give instead of carrying out a request, by kind of request.
        self.answers: dict[str, Response] = {}
        # The status and the URL with which to redirect every request.
        self.redirection: tuple[int, str] | None = None
        # Requests of these kinds are carried out, but not answered until the kind is removed.
        self.delayed: set[str] = set()
        # The next request of this kind makes the MB-SMF crash and lose its state.
        self.crashes_on = ""
        with host.entered():
            self.server = Server((ADDRESS, port), self.handle, tls)
        host.cleanup.callback(self.assert_no_violation)
        host.cleanup.callback(self.server.close)

    def start(self) -> Self:
        self.server.run(self.server.listen())
        return self

    def stop(self) -> None:
        """Makes the MB-SMF unreachable. It keeps its state, and its ingress tunnels still work."""
        self.server.run(self.server.abort())

    def lose_state(self) -> None:
        self.state = State()

    def go_away(self) -> None:
        self.server.run(self.server.go_away())

    def assert_no_violation(self) -> None:
        assert not self.server.violations, "\n".join(self.server.violations)

    def exchanges(self, kind: str) -> list[Exchange]:
        return [exchange for exchange in self.log if exchange.kind == kind]

    def actions(self) -> list[str]:
        """Returns the kinds of the requests so far, without those that a timer can cause."""
        return [each.kind for each in self.log if each.kind not in ("check", "renew")]

    async def handle(self, request: Request) -> Response:
        try:
            kind, response = self.respond(request)
        except Exception as error:
            cause = str(error) if isinstance(error, Violation) else traceback.format_exc()
            self.server.violations.append(f"{cause}\n  in {request}")
            kind = "invalid"
            response = problem(400, cause="INVALID_MSG_FORMAT")
        self.log.append(Exchange(kind, request, response.status, time.monotonic()))
        if kind == self.crashes_on:
            self.crashes_on = ""
            await self.server.abort()
            self.lose_state()
        while kind in self.delayed:
            await asyncio.sleep(0.01)
        return response.with_header("date", format_datetime(self.now(), usegmt=True))

    def respond(self, request: Request) -> tuple[str, Response]:
        headers = request.headers
        url = f"{headers[':scheme']}://{headers[':authority']}{request.target}"
        if not url.startswith(f"{self.url}/"):
            raise Violation(f"{url} is not below {self.url}")
        target = request.target.removeprefix(self.prefix)
        operation = self.schemas.check_request(replace(request, target=target))
        kind = kind_of(operation, request)
        if self.token and headers.get("authorization") != f"Bearer {self.token}":
            return kind, problem(401, title="The token is not valid")
        if self.redirection:
            status, root = self.redirection
            return kind, Response(status, headers={"location": root + target})
        if answer := self.answers.get(kind):
            return kind, answer
        response = self.carry_out(kind, operation, request)
        # This MB-SMF must conform too, unless it is imitating one that does not.
        if not self.writes_like_5g_mag:
            self.schemas.check_response(operation, response)
        return kind, response
