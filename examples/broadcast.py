"""Sets up a bearer and a call on an empty sidecar, and broadcasts one second of speech.

docs/guides/integration.md explains how to run this example.
"""

import io
import secrets
import socket
import struct
import sys
import time
from typing import TypeVar

import httpx
from mb2u_client import Client
from mb2u_client.api.bearers import get_announcement_sdp, get_announcement_xml, put_bearer
from mb2u_client.api.calls import get_call_status, post_report, put_call, put_member
from mb2u_client.api.events import poll_events
from mb2u_client.api.keys import put_key
from mb2u_client.api.sidecar import get_status
from mb2u_client.models import Bearer, Call, Error, EventKind, Key, Member
from mb2u_client.types import File

T = TypeVar("T")
LISTENING_REPORT = """<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">
<mbms-listening-status><mbms-listening-status>listening</mbms-listening-status>
<session-id>sip:session-1@example.org</session-id><TMGI>{}</TMGI></mbms-listening-status>
<version>1</version></mcptt-mbms-usage-info>"""


def ok(answer: T | Error | None) -> T:
    """Returns the body of a successful response, and exits on an error response."""
    if answer is None or isinstance(answer, Error):
        sys.exit(f"the sidecar refused the request: {answer}")
    return answer


def activate(client: Client, name: str, service_area: int) -> str:
    """Creates a bearer, waits until the BM-SC has activated it, and returns its TMGI."""
    last_event_id = ok(get_status.sync(client=client)).last_event
    bearer = Bearer(
        mb2c="core",
        service_areas=[service_area],
        gbr_kbps=256,
        area=name,
        source="192.0.2.4",
        general_purpose="239.10.0.1:40000",
        general_purpose_ssrc=0x55667788,
        subchannel_address="239.10.0.2",
        subchannel_ports="40002-40999",
    )
    ok(put_bearer.sync(name, client=client, body=bearer))
    while not (state := ok(get_status.sync(client=client)).bearers[name]).active:
        events = ok(poll_events.sync(client=client, since=last_event_id, wait_ms=10_000))
        if not events:
            sys.exit(f"the bearer was not activated within 10 s: {state.activation}")
        for event in events:
            last_event_id = event.id
            if event.event == EventKind.BEARER_REFUSED:
                print(event.detail)
    return str(state.tmgi)


def main() -> None:
    transport = httpx.HTTPTransport(uds=sys.argv[1])
    client = Client("http://mb2u", httpx_args={"transport": transport})

    tmgi = activate(client, "harbour", service_area=7)
    # The MCPTT server sends these two bodies to each user, in a SIP MESSAGE.
    print(ok(get_announcement_xml.sync("harbour", client=client)))
    print(ok(get_announcement_sdp.sync("harbour", client=client)))

    # In production this is the group's media key, which the handsets also have.
    key = Key(master_key=secrets.token_hex(16), master_salt=secrets.token_hex(12))
    ok(put_key.sync("coast", client=client, body=key))
    call = Call("sip:coast@example.org", "127.0.0.1:0", areas=["harbour"], media_key="coast")
    host, port = ok(put_call.sync("coast", client=client, body=call)).listen.rsplit(":", 1)

    # The member gets unicast until their handset reports that it is listening to the bearer.
    ok(put_member.sync("coast", "ue1", client=client, body=Member("127.0.0.1:8004")))
    listening_report = File(io.BytesIO(LISTENING_REPORT.format(tmgi).encode()))
    member = ok(post_report.sync("coast", "ue1", client=client, body=listening_report))

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as talker:
        for frame in range(50):
            rtp = struct.pack("!BBHII", 0x80, 96, frame, frame * 320, 7) + bytes(33)
            talker.sendto(rtp, (host, int(port)))
            time.sleep(0.02)
    status = ok(get_call_status.sync("coast", client=client))
    bearer = status.conversations[0].bearer
    print(f"{status.packets_forwarded} packets were broadcast on bearer {bearer!r}")
    print(f"ue1 is listening to the bearer: {member.listening}")


if __name__ == "__main__":
    main()
