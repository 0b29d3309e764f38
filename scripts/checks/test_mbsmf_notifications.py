"""An MB-SMF's notifications, and the sessions and subscriptions that must survive a restart."""

from dataclasses import replace

import pytest
from harness.api import DEFAULT_NAME, events
from harness.cluster import EtcdMember, Instance, issue_certificate
from harness.commands import make_certificate
from harness.hosts import Host
from harness.sidecar import Sidecar
from mbsmf.curl import CLEARTEXT_HTTP2, send
from mbsmf.messages import problem
from mbsmf.notifications import STARTED, TERMINATED, TMGI_EXPIRED, moved_to, notification, notify
from mbsmf.peer import Mbsmf
from mbsmf.state import Subscription
from mbsmf.steps import (
    NOTIFY_LISTEN,
    activation,
    assert_carries_speech,
    config,
    connection,
    metric,
    put_bearer,
    reasons,
    wait_for,
    wait_for_checks,
    wait_until_active,
    wait_until_subscribed,
)

pytestmark = pytest.mark.mostly_waiting
pytest_plugins = ["mbsmf.fixtures"]


def subscribing(peer: Mbsmf, **more: object) -> str:
    return config(peer, notify_listen=NOTIFY_LISTEN, **more)


def move_tunnel(peer: Mbsmf, subscription: Subscription, flags: str = CLEARTEXT_HTTP2) -> None:
    """Gives the session a new tunnel, to which the sidecar must move its speech."""
    session = subscription.session
    session.tunnel = peer.new_tunnel("127.0.0.8")
    assert notify(peer, subscription, moved_to(session.tunnel), flags) == 204
    assert wait_until_active(peer) is session
    assert_carries_speech(peer, session)


@pytest.mark.parametrize("is_nef", [False, True], ids=["mb-smf", "nef"])
def test_each_notification_is_acted_on(here: Host, is_nef: bool) -> None:
    peer = Mbsmf(here, is_nef=is_nef).start()
    # There are no periodic checks, so only a notification can tell the sidecar of a change.
    with Sidecar(here).running(subscribing(peer, heartbeat_s=3600)):
        put_bearer()
        first = wait_until_active(peer)
        subscription = wait_until_subscribed(peer, first)
        assert subscription.document["notifyUri"] == f"http://{NOTIFY_LISTEN}/mbs-events"
        assert_carries_speech(peer, first)
        assert notify(peer, subscription, STARTED) == 204
        move_tunnel(peer, subscription)
        move_tunnel(peer, subscription, "--http1.1")
        assert peer.actions() == ["allocate", "create", "subscribe"]
        assert not events("bearer_ended") and "displaced" not in reasons("unmapped")

        assert notify(peer, subscription, TERMINATED) == 204
        second = wait_until_active(peer, unlike=first)
        assert second.tmgi == first.tmgi and first not in peer.state.sessions.values()
        assert_carries_speech(peer, second)
        renewed = wait_until_subscribed(peer, second)
        # A repeated notification is about the first session, so it must not end the second.
        assert notify(peer, subscription, TERMINATED) == 404

        peer.state.end_tmgi(second.tmgi)
        assert notify(peer, renewed, TMGI_EXPIRED) == 204
        third = wait_until_active(peer, unlike=second)
        assert_carries_speech(peer, third)
        assert reasons("bearer_ended") == ["terminated", "tmgi_expired"]
        assert peer.state.tmgis == {third.tmgi}


def test_forged_malformed_and_oversized_notifications_change_nothing(
    here: Host, peer: Mbsmf
) -> None:
    with Sidecar(here, address="127.0.1.1").running(subscribing(peer)) as sidecar:
        put_bearer()
        session = wait_until_active(peer)
        subscription = wait_until_subscribed(peer, session)
        url = subscription.document["notifyUri"]
        secret = subscription.document["notifyCorrelationId"]
        assert len(secret) >= 22, "too short for 128 bits, even in base64"
        elsewhere = peer.new_tunnel()
        near_miss = secret[:-1] + ("1" if secret.endswith("0") else "0")
        forged = [
            notification(report, guess)
            for report in (TMGI_EXPIRED, TERMINATED, moved_to(elsewhere))
            for guess in (near_miss, secret[:-1], "")
        ]
        assert {send(url, request).status for request in forged} == {404}
        assert send(url, notification(TERMINATED, None)).status in (400, 404)
        genuine = notification(TERMINATED, secret)
        bodies = [b"", b"[]", b"{}", b"\xff\xfe", b"[" * 10_000, genuine.body[:-1]]
        malformed = [replace(genuine, body=body) for body in bodies]
        assert {send(url, request).status for request in malformed} == {400}
        rejected = len(forged) + 1 + len(malformed)
        wait_for(peer, lambda: connection()["rejected_notifications"] == rejected)
        assert metric(sidecar, "mb2u_mbsmf_rejected_notifications_total") == rejected

        # The sidecar may reset the stream before curl has read a status.
        oversized = replace(genuine, body=genuine.body + b" " * (4 << 20))
        for flags in CLEARTEXT_HTTP2, "--http1.1":
            assert send(url, oversized, flags).status in (0, 400, 413)
        assert send(url, replace(genuine, method="GET")).status in (400, 404, 405)
        # A later release may add events, which are no reason to reject a notification.
        assert send(url, notification({"eventType": "NEW_EVENT"}, secret)).status == 204

        wait_for_checks(peer)
        assert wait_until_active(peer) is session and not events("bearer_ended")
        assert_carries_speech(peer, session)
        assert not elsewhere.receive() and peer.actions() == ["allocate", "create", "subscribe"]
        move_tunnel(peer, subscription)


def test_notifications_over_tls(here: Host, peer: Mbsmf) -> None:
    make_certificate("ca", "ca")
    issue_certificate("notify", "127.0.0.61")
    files = {"notify_cert_file": "notify.pem", "notify_key_file": "notify.key"}
    with Sidecar(here).running(subscribing(peer, **files)):
        put_bearer()
        subscription = wait_until_subscribed(peer, wait_until_active(peer))
        assert subscription.document["notifyUri"] == f"https://{NOTIFY_LISTEN}/mbs-events"
        move_tunnel(peer, subscription, "--cacert ca.pem --http2")
        move_tunnel(peer, subscription, "--cacert ca.pem --http1.1")


def test_a_notification_may_overtake_the_answer_to_its_subscription(
    here: Host, peer: Mbsmf
) -> None:
    url = f"http://{NOTIFY_LISTEN}/from/the/core"
    peer.delayed = {"subscribe"}
    settings = config(peer, notify_listen="0.0.0.0:9471", notify_url=url, timeout_s=30)
    with Sidecar(here).running(settings):
        put_bearer()
        subscription = wait_until_subscribed(peer, wait_until_active(peer))
        assert subscription.document["notifyUri"] == url
        subscription.session.tunnel = peer.new_tunnel()
        assert notify(peer, subscription, moved_to(subscription.session.tunnel)) == 204
        peer.delayed = set()
        assert_carries_speech(peer, subscription.session)


def test_a_subscription_is_retried_and_replaced_before_it_expires(here: Host, peer: Mbsmf) -> None:
    peer.answers = {"subscribe": problem(403, detail="No subscriptions today")}
    peer.subscription_seconds = 6
    peer.locates_subscriptions = False
    with Sidecar(here).running(subscribing(peer)):
        put_bearer()
        wait_for(peer, lambda: "No subscriptions today" in (activation()["problem"] or ""))
        session = wait_until_active(peer)
        assert_carries_speech(peer, session)
        peer.answers = {}
        first = wait_until_subscribed(peer, session)
        wait_for(peer, lambda: peer.exchanges("subscribe")[-1].status == 201)
        peer.subscription_seconds = 0
        second = wait_until_subscribed(peer, session, unlike=first)
        assert first.document["notifyCorrelationId"] != second.document["notifyCorrelationId"]
        move_tunnel(peer, second)
        assert activation()["problem"] is None


@pytest.mark.parametrize("is_nef", [False, True], ids=["mb-smf", "nef"])
def test_a_session_survives_a_kill_a_take_over_and_a_stop(here: Host, is_nef: bool) -> None:
    def kill_and_start() -> None:
        sidecar.kill()
        sidecar.start()

    def stop_and_start() -> None:
        sidecar.stop()
        sidecar.start()

    peer = Mbsmf(here, is_nef=is_nef).start()
    with Sidecar(here).running(subscribing(peer)) as sidecar:
        put_bearer()
        session = wait_until_active(peer)
        subscription = wait_until_subscribed(peer, session)
        for interrupt in kill_and_start, sidecar.take_over, stop_and_start:
            # The sidecar then has had time to store the subscription, and so can delete it later.
            wait_for_checks(peer)
            interrupt()
            assert wait_until_active(peer) is session
            assert_carries_speech(peer, session)
            subscription = wait_until_subscribed(peer, session, unlike=subscription)
            move_tunnel(peer, subscription)
        assert peer.actions()[3:] == ["subscribe", "unsubscribe"] * 3


def test_a_session_survives_a_failover(here: Host, peer: Mbsmf) -> None:
    etcd = EtcdMember(here, 0, ["127.0.0.61"]).start()
    first = Instance(here, DEFAULT_NAME, "127.0.1.1")
    second = Instance(here, "other", "127.0.1.2")
    for instance in first, second:
        instance.configure(config(peer, notify_listen=f"{instance.address}:9471"), [etcd])
    first.start()
    wait_for(peer, first.is_active)
    put_bearer()
    session = wait_until_active(peer)
    subscription = wait_until_subscribed(peer, session)
    second.start()
    wait_for(peer, lambda: second.status()["bearers"].get("b", {}).get("tmgi") == session.tmgi)
    wait_for_checks(peer)
    first.ask("POST", "cluster/step-down")
    subscription = wait_until_subscribed(peer, session, unlike=subscription)
    assert second.address in subscription.document["notifyUri"]
    assert_carries_speech(peer, session)
    wait_for_checks(peer)
    second.kill()
    move_tunnel(peer, wait_until_subscribed(peer, session, unlike=subscription))
    assert peer.actions()[3:] == ["subscribe", "unsubscribe"] * 2


def test_a_kill_during_a_creation_leaks_nothing(here: Host, peer: Mbsmf) -> None:
    peer.delayed = {"create"}
    with Sidecar(here).running(subscribing(peer)) as sidecar:
        put_bearer()
        (orphan,) = wait_for(peer, lambda: list(peer.state.sessions.values()))
        sidecar.kill()
        peer.delayed = set()
        sidecar.start()
        session = wait_until_active(peer, unlike=orphan)
        assert_carries_speech(peer, session)
        wait_for(peer, lambda: peer.state.tmgis == {session.tmgi})


def test_speech_continues_without_the_mbsmf_and_sessions_return_after_its_restart(
    here: Host, peer: Mbsmf
) -> None:
    with Sidecar(here).running(subscribing(peer)):
        put_bearer()
        first = wait_until_active(peer)
        subscription = wait_until_subscribed(peer, first)
        wait_for_checks(peer)
        for loses_state in False, True:
            peer.stop()
            wait_for(peer, lambda: connection()["problem"] and not connection()["connected"])
            assert_carries_speech(peer, first)
            if loses_state:
                peer.lose_state()
            peer.start()
            session = wait_until_active(peer)
            assert (session is first) != loses_state
            subscription = wait_until_subscribed(peer, session, unlike=subscription)
            move_tunnel(peer, subscription)
        assert len(events("bearer_ended")) == 1 and peer.state.tmgis == {session.tmgi}
