"""Sends a request with curl, whose HTTP/2 stack is nghttp2."""

import shlex
import subprocess

from harness.timing import TIMEOUT_SECONDS

from mbsmf.messages import Request, Response

CLEARTEXT_HTTP2 = "--http2-prior-knowledge"


def send(root: str, request: Request, flags: str = CLEARTEXT_HTTP2) -> Response:
    """Appends the request's target to the URL `root`. The status is 0 if no response came."""
    command = shlex.split(f"curl -q -sig --noproxy * --max-time {TIMEOUT_SECONDS} {flags}")
    command += ["-X", request.method, "-H", "Expect:", root + request.target]
    for name, value in request.headers.items():
        command += ["-H", f"{name}: {value}"]
    if request.body:
        command += ["--data-binary", "@-"]
    output = subprocess.run(command, input=request.body, capture_output=True).stdout
    if not output:
        return Response(0)
    head, _, body = output.partition(b"\r\n\r\n")
    status_line, *lines = head.decode().split("\r\n")
    fields = (line.partition(":") for line in lines)
    headers = {name.lower(): value.strip() for name, _, value in fields}
    return Response(int(status_line.split()[1]), headers=headers, body=body)
