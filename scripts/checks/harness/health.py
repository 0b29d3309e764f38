"""The health endpoint of a server that runs beside a sidecar."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness.hosts import Host


class HealthServer:
    """Answers every request with `status`, or leaves it unanswered while that is `None`."""

    def __init__(self, host: Host, port: int = 8080) -> None:
        self.host = host
        self.port = port
        self.url = f"http://127.0.0.1:{port}/health"
        self.status: int | None = 204
        self.server: ThreadingHTTPServer | None = None
        host.cleanup.callback(self.stop)
        self.start()

    def start(self) -> None:
        owner = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                status = owner.status
                if status is None:
                    # This returns when the client gives up.
                    self.rfile.read()
                else:
                    self.send_response_only(status)
                    self.end_headers()

        with self.host.entered():
            self.server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self.server.serve_forever, args=[0.02]).start()

    def stop(self) -> None:
        if self.server:
            self.server.shutdown()
            self.server.server_close()
        self.server = None
