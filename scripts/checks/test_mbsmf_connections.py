"""The connections to an MB-SMF: TLS, tokens, redirections, overload and several URLs."""

import select
import socket
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from harness.api import ask, events, status
from harness.cluster import CLIENT_TLS, issue_certificate
from harness.commands import make_certificate
from harness.hosts import Host
from harness.sidecar import Sidecar
from mbsmf.messages import problem
from mbsmf.notifications import TERMINATED, notify
from mbsmf.peer import ADDRESS, Mbsmf
from mbsmf.server import tls_context
from mbsmf.steps import (
    NOTIFY_LISTEN,
    all_events,
    assert_carries_speech,
    config,
    connection,
    metric,
    put_bearer,
    wait_for,
    wait_for_checks,
    wait_for_refusal,
    wait_until_active,
    wait_until_subscribed,
)

pytestmark = pytest.mark.mostly_waiting
pytest_plugins = ["mbsmf.fixtures"]


def test_an_unreachable_url_is_left_for_the_next_and_cleaned_up_later(
    here: Host, peer: Mbsmf
) -> None:
    other = Mbsmf(here, 7778)
    with Sidecar(here).running(config(peer, url=[peer.url, other.url])):
        put_bearer()
        first = wait_until_active(peer)
        other.start()
        wait_for(peer, lambda: connection()["urls"] == [peer.url, other.url])
        peer.stop()
        wait_for(peer, lambda: connection()["urls"] == [other.url])
        assert_carries_speech(peer, first)
        # The sidecar waits for 15 s before it moves.
        second = wait_until_active(other)
        assert_carries_speech(other, second)
        peer.start()
        wait_for(peer, peer.state.is_empty)
        assert wait_until_active(other) is second and other.actions() == ["allocate", "create"]


def test_allocations_skip_a_url_that_is_down_or_that_refuses(here: Host, peer: Mbsmf) -> None:
    down = Mbsmf(here, 7778)
    refusing = Mbsmf(here, 7779).start()
    refusing.answers = {"allocate": problem(500)}
    with Sidecar(here).running(config(peer, url=[down.url, refusing.url, peer.url])):
        wait_for(peer, lambda: connection()["urls"] == [refusing.url, peer.url])
        put_bearer()
        assert_carries_speech(peer, wait_until_active(peer))
        assert refusing.actions() == ["allocate"]
        ask("DELETE", "bearers/b")
        wait_for(peer, peer.state.is_empty)


def test_a_reload_to_another_mbsmf_replaces_the_session_without_a_gap(
    here: Host, peer: Mbsmf
) -> None:
    other = Mbsmf(here, 7778, is_nef=True).start()
    other.delayed = {"create"}
    with Sidecar(here).running(config(peer)) as sidecar:
        put_bearer()
        first = wait_until_active(peer)
        sidecar.reload(config(other, timeout_s=30))
        wait_for(other, lambda: other.exchanges("create"))
        assert_carries_speech(peer, first)
        other.delayed = set()
        assert_carries_speech(other, wait_until_active(other))
        assert (other.log[0].kind, other.log[0].status) == ("renew", 404)
        assert peer.actions() == ["allocate", "create"] and not events("bearer_ended")


def test_tls_needs_the_right_ca_name_and_client_certificate(here: Host) -> None:
    for name in "ca", "stranger":
        make_certificate(name, name)
    issue_certificate("mbsmf", ADDRESS)
    issue_certificate("misnamed", "127.0.0.5")
    issue_certificate("client", "127.0.0.1")
    peer = Mbsmf(here, is_nef=True, tls=tls_context("mbsmf", client_ca="ca.pem")).start()
    misnamed = Mbsmf(here, 7778, tls=tls_context("misnamed")).start()
    sidecar = Sidecar(here)
    with sidecar.running(config(peer, **CLIENT_TLS | {"ca_file": "stranger.pem"})):
        put_bearer()
        wait_for(peer, lambda: "certificate" in (connection()["problem"] or ""))
    with sidecar.running(config(misnamed, **CLIENT_TLS)):
        wait_for(peer, lambda: "certificate" in (connection()["problem"] or ""))
        assert not misnamed.server.connections
    with sidecar.running(config(peer, ca_file="ca.pem")):
        wait_for(peer, lambda: connection()["problem"])
        assert not peer.server.connections
        sidecar.reload(config(peer, **CLIENT_TLS))
        assert_carries_speech(peer, wait_until_active(peer))


def test_a_token_is_replaced_and_no_secret_is_disclosed(here: Host, peer: Mbsmf) -> None:
    tokens = ["first.7f3a9c1e5b.token", "second.d2486e0b9a.token"]
    peer.token = tokens[0]
    Path("token").write_text(tokens[0] + "\n")
    settings = config(peer, token_file="token", notify_listen=NOTIFY_LISTEN)
    with Sidecar(here, address="127.0.1.1").running(settings) as sidecar:
        put_bearer()
        first = wait_until_active(peer)
        subscription = wait_until_subscribed(peer, first)
        peer.token = tokens[1]
        put_bearer("other", area="other")
        assert wait_for_refusal(peer, "other")["reason"] == "unauthenticated"
        shown = [str(status())]
        Path("new").write_text(tokens[1] + "\n")
        Path("new").rename("token")
        wait_until_subscribed(peer, wait_until_active(peer, "other"))
        assert wait_until_active(peer) is first
        subscription = wait_until_subscribed(peer, first)
        assert notify(peer, subscription, TERMINATED) == 204
        wait_until_subscribed(peer, wait_until_active(peer, unlike=first))
        wait_for_checks(peer, 1)
        shown += [str(ask("GET", path)) for path in ("status", "bearers", "events/poll?all=true")]
        shown.append(sidecar.probe("metrics")[1])
        sidecar.kill()

    state = sidecar.state.stat()
    files = [sidecar.log_file, *sidecar.state.rglob("*")]
    files += Path("/dev/shm").glob(f"mb2u-{state.st_dev}-{state.st_ino}-*")
    places = {str(file): file.read_bytes() for file in files if file.is_file()}
    places["the API"] = "".join(shown).encode()
    secrets = [token.encode() for token in tokens]
    for exchange in peer.exchanges("subscribe"):
        correlation_id = exchange.request.json()["subscription"]["notifyCorrelationId"]
        secrets.append(correlation_id.encode())
        with suppress(ValueError):
            secrets.append(bytes.fromhex(correlation_id))
    assert not [place for place, data in places.items() if any(each in data for each in secrets)]


@pytest.mark.parametrize("code", [307, 308])
def test_a_redirection_to_a_configured_url_is_followed(here: Host, peer: Mbsmf, code: int) -> None:
    target = Mbsmf(here, 7778, prefix="/second").start()
    peer.redirection = (code, target.url)
    target.token = "a-token-for-both"
    Path("token").write_text(target.token)
    with Sidecar(here).running(config(peer, url=[peer.url, target.url], token_file="token")):
        wait_for(peer, lambda: len(connection()["urls"]) == 2)
        put_bearer()
        session = wait_until_active(target)
        assert_carries_speech(target, session)
        ask("PATCH", "bearers/b", {"arp": 1})
        assert wait_until_active(target) is session
        ask("DELETE", "bearers/b")
        wait_for(target, lambda: "deallocate" in target.actions())
        assert target.actions() == ["allocate", "create", "modify", "delete", "deallocate"]
        assert peer.actions()[0] == "allocate" and not events("bearer_refused")


def test_no_request_goes_to_an_unconfigured_url(
    here: Host, peer: Mbsmf, cleanup: ExitStack
) -> None:
    stranger = cleanup.enter_context(socket.create_server((ADDRESS, 7778)))
    strangers_url = f"http://{ADDRESS}:7778"
    # The third and the fourth only resemble the configured URL, and the last has another status.
    redirections = [
        (307, strangers_url),
        (308, strangers_url),
        (307, f"{peer.url}@{ADDRESS}:7778"),
        (307, f"https://{peer.authority}"),
        (302, peer.url),
    ]
    with Sidecar(here).running(config(peer, notify_listen=NOTIFY_LISTEN)):
        for number, redirection in enumerate(redirections):
            peer.redirection = redirection
            put_bearer(f"b{number}")
            assert wait_for_refusal(peer, f"b{number}")["reason"] == "redirected", redirection
            ask("DELETE", f"bearers/b{number}")
        peer.redirection = None
        # Only the last segment of a new resource's Location counts.
        peer.root = strangers_url
        put_bearer()
        wait_until_subscribed(peer, wait_until_active(peer))
        wait_for_checks(peer, 1)
        ask("DELETE", "bearers/b")
        wait_for(peer, peer.state.is_empty)
        assert {"unsubscribe", "delete"} <= set(peer.actions())
    assert not select.select([stranger], [], [], 0)[0]


def test_a_loop_of_redirections_ends_after_three(here: Host, peer: Mbsmf) -> None:
    peer.redirection = (307, peer.url)
    with Sidecar(here).running(config(peer)):
        put_bearer()
        assert wait_for_refusal(peer)["reason"] == "redirected"
        # Each attempt is one request and three redirected ones.
        wait_for(peer, lambda: len(peer.log) >= 8)
        assert peer.log[4].time - peer.log[3].time > 0.5


@pytest.mark.parametrize("code", [429, 503, 500])
def test_retry_after_is_honoured(here: Host, peer: Mbsmf, code: int) -> None:
    peer.answers = {"allocate": problem(code).with_header("retry-after", "3")}
    with Sidecar(here).running(config(peer)):
        put_bearer()
        wait_for_refusal(peer)
        peer.answers = {}
        # An overloaded peer gets no request for another bearer either.
        if code != 500:
            put_bearer("other", area="other")
        assert_carries_speech(peer, wait_until_active(peer))
        assert peer.log[1].time - peer.log[0].time >= 2.9


def test_a_graceful_goaway_loses_no_request(here: Host, peer: Mbsmf) -> None:
    peer.delayed = {"create"}
    with Sidecar(here).running(config(peer, timeout_s=30)):
        put_bearer()
        wait_for(peer, lambda: peer.exchanges("create"))
        peer.go_away()
        peer.delayed = set()
        session = wait_until_active(peer)
        wait_for_checks(peer, 1)
        assert len(peer.server.connections) == 2
        # This time, no request need be outstanding.
        peer.go_away()
        ask("PATCH", "bearers/b", {"arp": 1})
        assert wait_until_active(peer) is session and len(peer.server.connections) == 3
        assert_carries_speech(peer, session)
        assert peer.actions() == ["allocate", "create", "modify"] and not events("bearer_ended")


def test_the_status_events_and_metrics_follow_the_connection(here: Host) -> None:
    def is_shown_as(connected: bool) -> bool:
        return bool(
            metric(sidecar, "mb2u_mbsmf_connected") == connection()["connected"] == connected
        )

    peer = Mbsmf(here)
    with Sidecar(here, address="127.0.1.1").running(config(peer)) as sidecar:
        wait_for(peer, lambda: is_shown_as(False) and connection()["problem"])
        peer.start()
        wait_for(peer, lambda: is_shown_as(True) and not connection()["problem"])
        peer.stop()
        wait_for(peer, lambda: is_shown_as(False) and not connection()["urls"])
        assert [event["mbsmf"] for event in all_events("mbsmf_connected")] == ["core"]
        assert {event["mbsmf"] for event in all_events("mbsmf_disconnected")} == {"core"}
        assert not events("mbsmf_connected") and not events("mbsmf_disconnected")
