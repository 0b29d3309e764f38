"""Validates messages against 3GPP's OpenAPI files, which are read from the third-party test data.

The schemas allow any further property and any further value of an enumeration, so a misspelt name
would pass. This module also rejects those.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from urllib.parse import parse_qsl

import yaml
from harness.paths import shared
from openapi_schema_validator import OAS30ReadValidator, OAS30WriteValidator, oas30_format_checker
from referencing import Registry, Resource, Specification

from mbsmf.messages import Json, Message, Request, Response

MBSMF_FILES = ("TS29532_Nmbsmf_TMGI.yaml", "TS29532_Nmbsmf_MBSSession.yaml")
NEF_FILES = ("TS29522_MBSTMGI.yaml", "TS29522_MBSSession.yaml")
# The characters that a path and a query may contain (RFC 3986 clauses 3.3 and 3.4).
TARGET = re.compile(r"(?:[\w.~!$&'()*+,;=:@/?-]|%[0-9A-Fa-f]{2})+", re.ASCII)


class Violation(Exception):
    """A message does not conform to the standard."""


@dataclass
class Operation:
    definition: Json
    # The value of the path's only parameter: a session's reference, or a subscription's ID.
    reference: str
    # The decoded query parameters.
    query: dict[str, Json]

    @property
    def name(self) -> str:
        return str(self.definition["operationId"])


@cache
def document(file: str) -> Json:
    """Reads a file, and adds its name to its local references, so that each part stands alone."""
    text = shared(f"5g-openapi/{file}").read_text()
    return yaml.load(re.sub(r"""(\$ref: *['"])#""", rf"\g<1>{file}#", text), yaml.CSafeLoader)


def resource(file: str) -> Resource[Json]:
    return Specification.OPAQUE.create_resource(document(file))


def resolved(node: Json) -> Json:
    while "$ref" in node:
        file, _, pointer = node["$ref"].partition("#/")
        node = document(file)
        for name in pointer.split("/"):
            node = node[name]
    return node


def parts_of(schema: Json) -> Iterator[Json]:
    """Yields a schema, and all the schemas of which it is a combination."""
    schema = resolved(schema)
    yield schema
    for keyword in "allOf", "anyOf", "oneOf":
        for part in schema.get(keyword, []):
            yield from parts_of(part)


def check_names(schema: Json, value: Json, where: str) -> None:
    """Rejects properties, and values of enumerations, that the schema does not name."""
    parts = list(parts_of(schema))
    if isinstance(value, str):
        named = [name for part in parts for name in part.get("enum", [])]
        if named and value not in named:
            raise Violation(f"{where}: {value!r} is not one of {named}")
    for part in parts:
        if isinstance(value, list) and "items" in part:
            for index, item in enumerate(value):
                check_names(part["items"], item, f"{where}[{index}]")
    properties = {name: each for part in parts for name, each in part.get("properties", {}).items()}
    map_values = next(filter(None, (part.get("additionalProperties") for part in parts)), None)
    if isinstance(value, dict) and (properties or map_values):
        for name, member in value.items():
            if name not in properties and not map_values:
                raise Violation(f"{where}: the schema has no property {name!r}")
            check_names(properties.get(name, map_values), member, f"{where}.{name}")


def check_value(schema: Json, value: Json, *, is_request: bool) -> None:
    """A request must have no readOnly property, and a response no writeOnly property."""
    kind = OAS30WriteValidator if is_request else OAS30ReadValidator
    registry = Registry[Json](retrieve=resource)  # type: ignore[call-arg]
    validator = kind(schema, registry=registry, format_checker=oas30_format_checker)
    for error in validator.iter_errors(value):
        causes = "".join(f"; {cause.message}" for cause in error.context)
        raise Violation(f"{error.json_path}: {error.message}{causes}")
    check_names(schema, value, "$")


def parsed(text: str | bytes) -> Json:
    try:
        return json.loads(text)
    except ValueError as error:
        raise Violation(f"{text!r} is not JSON") from error


def check_body(content: Json, message: Message) -> None:
    if not content:
        if message.body:
            raise Violation(f"no body is allowed, but there is {message.body!r}")
        return
    content_type = message.headers.get("content-type", "").partition(";")[0]
    if content_type not in content:
        raise Violation(f"the content type {content_type!r} is not one of {list(content)}")
    schema = content[content_type]["schema"]
    check_value(schema, parsed(message.body), is_request=isinstance(message, Request))


class Schemas:
    """The operations of the MB-SMF (TS 29.532), or of the NEF (TS 29.522)."""

    def __init__(self, *, is_nef: bool) -> None:
        self.files = NEF_FILES if is_nef else MBSMF_FILES
        self.paths = {
            document(file)["servers"][0]["url"].removeprefix("{apiRoot}") + path: methods
            for file in self.files
            for path, methods in document(file)["paths"].items()
        }
        self.session = "TS29571_CommonData.yaml#/components/schemas/MbsSession"
        if not is_nef:
            self.session = f"{self.files[1]}#/components/schemas/ExtMbsSession"

    def find(self, method: str, path: str) -> Operation:
        # A path without a parameter takes precedence (OpenAPI 3.0, "Paths Object").
        for template in sorted(self.paths, key=lambda template: "{" in template):
            if match := re.fullmatch(re.sub(r"\{\w+\}", "([^/]+)", template), path):
                if method.lower() not in self.paths[template]:
                    raise Violation(f"{template} has no method {method}")
                return Operation(self.paths[template][method.lower()], "".join(match.groups()), {})
        raise Violation(f"the API has no path {path}")

    def check_request(self, request: Request) -> Operation:
        if not TARGET.fullmatch(request.target):
            raise Violation(f"{request.target} has a character that must be percent-encoded")
        path, _, query = request.target.partition("?")
        operation = self.find(request.method, path)
        parameters = operation.definition.get("parameters", [])
        allowed = {each["name"]: each for each in parameters if each["in"] == "query"}
        for name, text in parse_qsl(query, keep_blank_values=True):
            if name not in allowed:
                raise Violation(f"{operation.name} has no query parameter {name!r}")
            operation.query[name] = parsed(text)
            schema = allowed[name]["content"]["application/json"]["schema"]
            check_value(schema, operation.query[name], is_request=True)
        check_body(operation.definition.get("requestBody", {}).get("content"), request)
        return operation

    def check_response(self, operation: Operation, response: Response) -> None:
        listed = operation.definition["responses"].get(str(response.status))
        if not listed:
            raise Violation(f"{operation.name} has no response {response.status}")
        listed = resolved(listed)
        for name, header in listed.get("headers", {}).items():
            if header.get("required") and name.lower() not in response.headers:
                raise Violation(f"the response to {operation.name} has no {name} header")
        check_body(listed.get("content"), response)

    def check_session(self, session: Json) -> None:
        """Validates what a client has written, such as the result of its JSON Patch."""
        check_value({"$ref": self.session}, session, is_request=True)

    def notification(self) -> Operation:
        """Returns the callback of a subscription to a session's events."""
        subscribe = document(self.files[1])["paths"]["/mbs-sessions/subscriptions"]["post"]
        (callback,) = subscribe["callbacks"].values()
        (methods,) = callback.values()
        return Operation({"operationId": "the notification"} | methods["post"], "", {})
