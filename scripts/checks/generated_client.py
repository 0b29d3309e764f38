"""Calls every API operation through the generated client, and parses every kind of event.

This is a separate program, because the client exists only after test_client.py has generated it.
"""

import importlib
import io
import json
import pkgutil
import re
import socket
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
from harness.api import DEFAULT_NAME
from harness.config import as_object, bearer
from harness.packets import rtp
from harness.timing import eventually

PACKAGE = "mb2u_client"
models = importlib.import_module(f"{PACKAGE}.models")
client = importlib.import_module(PACKAGE).Client(
    "http://mb2u", httpx_args={"transport": httpx.HTTPTransport(uds=f"{DEFAULT_NAME}/api")}
)
operations = {
    module.name.rpartition(".")[2]: importlib.import_module(module.name)
    for module in pkgutil.walk_packages([f"{PACKAGE}/api"], f"{PACKAGE}.api.")
    if not module.ispkg
}
unused = set(operations)


def as_json(parsed: Any) -> Any:  # noqa: ANN401
    if isinstance(parsed, list):
        return [as_json(item) for item in parsed]
    return parsed.to_dict() if hasattr(parsed, "to_dict") else parsed


def with_parsed_times(value: Any) -> Any:  # noqa: ANN401
    """Parses every time in a JSON value, because the client writes times in another way."""
    if isinstance(value, dict):
        return {name: with_parsed_times(item) for name, item in value.items()}
    if isinstance(value, list):
        return [with_parsed_times(item) for item in value]
    is_time = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\dT", value)
    return datetime.fromisoformat(value) if is_time else value


def ask(name: str, *path: str, status: int = 200, **arguments: object) -> Any:  # noqa: ANN401
    """Calls an operation, and checks that the parsed result holds everything in the response."""
    unused.discard(name)
    answer = operations[name].sync_detailed(*path, client=client, **arguments)
    assert answer.status_code == status, (name, answer.content)
    is_json = "json" in answer.headers.get("content-type", "")
    expected = json.loads(answer.content) if is_json else answer.content.decode() or None
    parsed = as_json(answer.parsed)
    assert with_parsed_times(parsed) == with_parsed_times(expected), (name, parsed)
    return answer.parsed


def file_of(text: str) -> object:
    return importlib.import_module(f"{PACKAGE}.types").File(io.BytesIO(text.encode()))


def read_stream(name: str, *path: str) -> Any:  # noqa: ANN401
    """Calls a streaming operation. Streams never end, so the client parses only the first chunk."""
    unused.discard(name)
    arguments = {"since": 0} if name == "stream_events" else {}
    request = operations[name]._get_kwargs(*path, **arguments)
    with client.get_httpx_client().stream(**request) as answer:
        start = httpx.Response(answer.status_code, content=next(answer.iter_raw()))
    return operations[name]._parse_response(client=client, response=start)


def main() -> None:
    key = models.Key(master_key="11" * 16, master_salt="22" * 12)
    ask("put_key", "k", body=key, status=201)
    fixed = models.Bearer.from_dict(as_object(bearer(tmgi="0000ff", mtu=128, area="other")))
    ask("put_bearer", "fixed", body=fixed, status=201)
    fields = as_object(bearer()) | {"mb2c": "core", "service_areas": [1], "gbr_kbps": 256}
    activated = models.Bearer.from_dict(fields | {"tmgi": None, "bmsc": None, "max_cid": 7})
    ask("put_bearer", "b", body=activated, status=201)
    eventually(lambda: ask("get_status").bearers["b"].activation.state == "active")
    patched = ask("patch_bearer", "b", body=models.BearerPatch(arp=2, control_key="k"))
    assert (patched.arp, patched.max_cid) == (2, 7)
    call = models.Call("sip:" + "g" * 200, "127.0.0.1:0", areas=["default", "other", "none"])
    ask("put_call", "a/b c", body=call, status=201)
    ask("put_member", "a/b c", "m", body=models.Member("127.0.0.1:8004"), status=201)
    assert ask("patch_call", "a/b c", body=models.CallPatch(priority=3)).members["m"]
    ask("map_call", "a/b c", status=204)
    status = "<mbms-listening-status>listening</mbms-listening-status><session-id>s</session-id>"
    report = (
        '<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0"><mbms-listening-status>'
        f"{status}<TMGI>000001</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    )
    assert ask("post_report", "a/b c", "m", body=file_of(report)).listening
    general_purpose = file_of(report.replace("<session-id>s</session-id>", ""))
    assert ask("post_user_report", "sip:u@x", body=general_purpose).areas == ["default"]
    assert ask("get_user", "sip:u@x").calls == []
    ask("delete_user", "sip:u@x", status=204)
    emergency = models.CallPatch(urgency=models.Urgency.EMERGENCY)
    assert ask("patch_call", "a/b c", body=emergency).urgency == "emergency"
    eventually(lambda: any(event.urgency for event in ask("poll_events", since=0, all_=True)))
    address, _, port = ask("get_call", "a/b c").listen.partition(":")
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.sendto(rtp(1), (address, int(port)))
    eventually(lambda: len(ask("list_bursts", call="a/b c")) == len(call.areas))
    assert any(entry.burst for entry in ask("get_timeline", call="a/b c").entries)
    for name, *path in [
        *[(f"list_{kind}",) for kind in ("keys", "bearers", "calls")],
        *[(f"get_{what}", "b") for what in ("bearer", "announcement")],
        *[(f"get_announcement_{body}", "b") for body in ("xml", "sdp")],
        *[(name, "a/b c") for name in ("get_call", "get_call_status")],
        *[("get_key", "k"), ("get_member", "a/b c", "m"), ("get_status",), ("get_openapi",)],
    ]:
        ask(name, *path)
    assert read_stream("tap_bearer", "b").payload.read(4) == bytes.fromhex("d4c3b2a1")
    assert "event: " in read_stream("stream_events")
    ask("unicast_call", "a/b c", hold=True, status=204)
    ask("unmap_call", "a/b c", status=204)
    patch = {"method": "PATCH", "path": "/v1/bearers/b", "body": {"control_key": None}}
    requests = [patch, {"method": "DELETE", "path": "/v1/bearers/fixed"}]
    batch = [models.BatchRequest.from_dict(request) for request in requests]
    ask("post_batch", body=batch)
    assert ask("post_batch", body=batch, status=404).index == 1
    assert ask("put_key", "k", body=models.Key(), status=400).field == "master_key"
    ask("delete_member", "a/b c", "m", status=204)
    for name, path in ("delete_call", ["a/b c"]), ("delete_bearer", ["b"]), ("delete_key", ["k"]):
        ask(name, *path, status=204)
    assert any(event.size_and_mtu for event in ask("poll_events", since=0))
    eventually(lambda: any(event.event == "removed" for event in ask("list_stored_events")))
    assert "cluster" in ask("step_down", status=409).error
    assert not unused, unused

    # Not every kind of event can be triggered here, so build one of each kind in docs/api.md.
    manual = (Path(__file__).parents[2] / "docs/api.md").read_text().split("\n## Events")[1]
    rows = manual.split("\n\n")[1].splitlines()[2:]
    common = {"id": 1, "time": "2027-01-31T10:02:00.000Z"}
    events = [models.NumberedEvent.from_dict(common | {"event": row.split("`")[1]}) for row in rows]
    assert {event.event for event in events} == set(models.EventKind)


main()
