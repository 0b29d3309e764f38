"""A proxy for etcd that forwards a chosen request, and then drops the response."""

import http.client
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness.hosts import Host

PORT = 2381
ETCD_PORT = 2379


class LossyProxy:
    """After it has dropped a response, the proxy blocks every request until `resume` is called."""

    def __init__(self, host: Host, address: str) -> None:
        self.host = host
        self.address = address
        self.url = f"http://{address}:{PORT}"
        self.is_to_be_lost: Callable[[bytes], bool] = lambda _: False
        self.has_lost_an_answer = threading.Event()
        self.is_passing = threading.Event()
        self.is_passing.set()
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                with suppress(OSError, http.client.HTTPException):
                    proxy.forward(self)

            def log_message(self, format: str, *args: object) -> None:
                """Requests are not logged."""

        with host.entered():
            server = ThreadingHTTPServer((address, PORT), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        host.cleanup.callback(server.server_close)
        host.cleanup.callback(server.shutdown)
        host.cleanup.callback(self.resume)

    def lose_the_answer_to(self, matches: Callable[[bytes], bool]) -> None:
        self.is_to_be_lost = matches

    def resume(self) -> None:
        self.is_passing.set()

    def forward(self, client: BaseHTTPRequestHandler) -> None:
        body = client.rfile.read(int(client.headers["Content-Length"]))
        self.is_passing.wait()
        etcd = http.client.HTTPConnection(self.address, ETCD_PORT, timeout=5)
        with self.host.entered():
            etcd.connect()
        try:
            etcd.request("POST", client.path, body)
            answer = etcd.getresponse()
            if self.is_to_be_lost(body) and not self.has_lost_an_answer.is_set():
                self.is_passing.clear()
                self.has_lost_an_answer.set()
                return
            client.send_response(answer.status)
            client.end_headers()
            while part := answer.read1():
                client.wfile.write(part)
        finally:
            etcd.close()
