"""HTTP requests and responses, whichever side sends them."""

import json
from dataclasses import dataclass, field
from typing import Any, TypeAlias

Json: TypeAlias = Any

JSON = "application/json"
JSON_PATCH = "application/json-patch+json"
PROBLEM = "application/problem+json"


@dataclass(kw_only=True)
class Message:
    # The names are in lower case.
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""

    def json(self) -> Json:
        return json.loads(self.body)


@dataclass
class Request(Message):
    method: str
    # The path and the query.
    target: str


@dataclass
class Response(Message):
    status: int

    def with_header(self, name: str, value: str) -> "Response":
        return Response(self.status, headers=self.headers | {name: value}, body=self.body)


def json_request(method: str, target: str, body: Json = None) -> Request:
    if body is None:
        return Request(method, target)
    headers = {"content-type": JSON_PATCH if method == "PATCH" else JSON}
    return Request(method, target, headers=headers, body=json.dumps(body).encode())


def json_response(status: int, body: Json, content_type: str = JSON) -> Response:
    return Response(status, headers={"content-type": content_type}, body=json.dumps(body).encode())


def problem(status: int, **members: Json) -> Response:
    """Builds an error response with a ProblemDetails."""
    return json_response(status, {"status": status} | members, PROBLEM)
