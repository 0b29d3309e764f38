"""An HTTP/2 server on the h2 library, in cleartext with prior knowledge or over TLS."""

import asyncio
import ssl
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, cast

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError
from hyperframe.frame import GoAwayFrame

from mbsmf.messages import Request, Response


def tls_context(name: str, client_ca: str = "") -> ssl.SSLContext:
    """Uses NAME.pem and NAME.key. With `client_ca`, a client must have a certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{name}.pem", f"{name}.key")
    context.set_alpn_protocols(["h2"])
    if client_ca:
        context.load_verify_locations(client_ca)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


class Connection(asyncio.Protocol):
    def __init__(self, server: "Server") -> None:
        self.server = server
        self.h2 = H2Connection(H2Configuration(client_side=False, header_encoding="utf-8"))
        self.requests: dict[int, Request] = {}
        self.answering: set[asyncio.Task[None]] = set()
        # After a GOAWAY, streams with a higher ID are ignored.
        self.last_stream_id = 2**31

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.server.connections.append(self)
        tls = transport.get_extra_info("ssl_object")
        if tls and tls.selected_alpn_protocol() != "h2":
            self.server.violations.append("the client did not offer h2 by ALPN")
        self.h2.initiate_connection()
        self.flush()

    def connection_lost(self, _: Exception | None) -> None:
        for task in self.answering:
            task.cancel()

    def flush(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(self.h2.data_to_send())

    def data_received(self, data: bytes) -> None:
        try:
            for event in self.h2.receive_data(data):
                self.handle(event)
        except ProtocolError as error:
            self.server.violations.append(f"the client broke the rules of HTTP/2: {error!r}")
            self.transport.abort()
        self.flush()

    def handle(self, event: events.Event) -> None:
        if isinstance(event, events.RequestReceived):
            headers = dict(cast(list[tuple[str, str]], event.headers))
            request = Request(headers[":method"], headers[":path"], headers=headers)
            self.requests[event.stream_id] = request
        elif isinstance(event, events.DataReceived):
            self.requests[event.stream_id].body += event.data
            self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, events.StreamEnded) and event.stream_id <= self.last_stream_id:
            task = asyncio.create_task(self.answer(event.stream_id))
            self.answering.add(task)
            task.add_done_callback(self.answering.discard)
        elif isinstance(event, events.ConnectionTerminated):
            self.transport.close()

    async def answer(self, stream_id: int) -> None:
        response = await self.server.handler(self.requests.pop(stream_id))
        headers = [(":status", str(response.status)), *response.headers.items()]
        body = response.body
        # The client may have reset the stream.
        with suppress(ProtocolError):
            self.h2.send_headers(stream_id, headers, end_stream=not body)
            while body:
                window = self.h2.local_flow_control_window(stream_id)
                size = min(window, self.h2.max_outbound_frame_size)
                if size > 0:
                    self.h2.send_data(stream_id, body[:size], end_stream=size >= len(body))
                    body = body[size:]
                else:
                    self.flush()
                    await asyncio.sleep(0.01)
        self.flush()

    def go_away(self) -> None:
        # After a GOAWAY of its own, h2 would refuse to answer the streams that are still open.
        self.last_stream_id = self.h2.highest_inbound_stream_id
        self.flush()
        self.transport.write(GoAwayFrame(last_stream_id=self.last_stream_id).serialize())


class Server:
    """Serves on a thread of its own, which inherits the caller's network namespace."""

    def __init__(
        self,
        address: tuple[str, int],
        handler: Callable[[Request], Awaitable[Response]],
        tls: ssl.SSLContext | None,
    ) -> None:
        self.address = address
        self.handler = handler
        self.tls = tls
        self.violations: list[str] = []
        # Every connection that has been accepted, including those that have closed.
        self.connections: list[Connection] = []
        self.listener: asyncio.Server | None = None
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever)
        self.thread.start()

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Runs one of the methods below from another thread."""
        asyncio.run_coroutine_threadsafe(work, self.loop).result()

    async def listen(self) -> None:
        self.listener = await self.loop.create_server(
            lambda: Connection(self), *self.address, ssl=self.tls
        )

    async def abort(self) -> None:
        """Stops listening and closes all connections, as a crash does."""
        if self.listener:
            self.listener.close()
        for connection in self.connections:
            if not connection.transport.is_closing():
                connection.transport.abort()

    async def go_away(self) -> None:
        """Asks the clients to reconnect. The requests that have arrived are still answered."""
        for connection in self.connections:
            if not connection.transport.is_closing():
                connection.go_away()

    def close(self) -> None:
        self.run(self.abort())
        # The closed connections cancel their tasks.
        self.run(asyncio.sleep(0.01))
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.thread.join()
        self.loop.close()
