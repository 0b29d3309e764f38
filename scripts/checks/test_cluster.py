"""Clustered sidecars on one host with one etcd member: their roles, API and stored data."""

import base64
import json
import shutil
import signal
import time
from pathlib import Path

import pytest
from harness.cluster import EtcdMember, Instance
from harness.commands import run
from harness.config import as_object, bearer, call, table
from harness.hosts import Host
from harness.packets import speech
from harness.paths import PROJECT
from harness.timing import eventually
from libsrtp import Key
from pair.loopback import ADDRESS, BMSC, FILE, Cluster, call_object
from pair.monitor import MEDIA_KEY, objects
from pair.proxy import LossyProxy

pytestmark = pytest.mark.mostly_waiting


@pytest.fixture
def cluster(here: Host) -> Cluster:
    return Cluster(here).start()


def test_a_standby_serves_reads_refuses_changes_and_gets_the_calls_on_a_step_down(
    cluster: Cluster,
) -> None:
    active, standby = cluster.pair()
    active.ask("PUT", "calls/chosen", as_object(call(listen=f"{ADDRESS}:0", name="c9")))
    active.ask("PATCH", "calls/c1", {"priority": 9})
    active.ask("POST", "calls/c1/unicast?hold=true")
    calls = active.ask("GET", "calls")
    eventually(lambda: standby.ask("GET", "calls") == calls)
    eventually(cluster.is_heard)
    assert standby.ask("GET", "bearers/b/announcement") == active.ask(
        "GET", "bearers/b/announcement"
    )
    assert standby.probe("ready") == (503, "standby\n") and standby.probe("live")[0] == 200
    assert 'mb2u_cluster_active{name="north"} 0' in standby.probe("metrics")[1]
    assert "b is standby in north; active: a" in run("mb2u ctl --state-dir b status")
    for method, path in [
        ("DELETE", "calls/c0"),
        ("POST", "calls/c0/map"),
        ("POST", "cluster/step-down"),
    ]:
        code, refusal = standby.request(method, path)
        assert (code, refusal["active"]) == (503, "a") and '"a" is active' in refusal["error"]
    before = active.status()

    run("mb2u ctl --state-dir a step-down")
    eventually(standby.is_active)
    after = standby.status()
    assert after["set_aside"] == [] and standby.ask("GET", "calls") == calls
    subchannels = [
        [(row["call"], row["state"], row["media"]) for row in status["conversations"]]
        for status in (before, after)
    ]
    assert sorted(subchannels[0]) == sorted(subchannels[1]) and len(subchannels[0]) == 2
    assert standby.ask("GET", f"events/poll?since={before['last_event']}")[0]["event"] == "gap"
    assert [event["reason"] for event in active.events("role_changed")] == ["active", "standby"]
    eventually(cluster.is_heard)

    standby.stop()
    eventually(active.is_active)
    eventually(cluster.is_heard)
    assert cluster.handsets_saw_no_disruption()
    code, refusal = active.request("POST", "cluster/step-down")
    assert code == 409 and "no standby" in refusal["error"]
    active.stop()
    cluster.monitor.listen()
    assert cluster.monitor.counts["unmaps"] == 1


def test_the_new_active_binds_its_ports_once_the_paused_one_releases_them(cluster: Cluster) -> None:
    active, standby = cluster.pair()
    active.signal(signal.SIGSTOP)
    eventually(standby.is_active)
    assert len(standby.status()["set_aside"]) == 2
    active.signal(signal.SIGCONT)
    eventually(lambda: not standby.status()["set_aside"] and not active.is_active())
    eventually(cluster.is_heard)


def test_a_floating_address_is_served_as_soon_as_it_is_added(cluster: Cluster) -> None:
    active = cluster.instance("a", objects(BMSC, "198.51.100.7", range(1))).start()
    assert active.status()["set_aside"] == []
    cluster.here.ip("address add 198.51.100.7/32 dev lo")
    eventually(lambda: cluster.is_heard(address="198.51.100.7"))


def test_etcd_never_sees_a_key_and_a_wrong_secret_or_an_implied_roc_is_refused(
    cluster: Cluster,
) -> None:
    active = cluster.instance("a").start()
    key = Key(bytes(range(100, 128)), b"mki!")
    active.ask("PUT", "keys/new", key.fields())
    listing = json.loads(cluster.etcd.ctl("get --prefix mb2u/ -w json"))["kvs"]
    stored = b"".join(
        base64.b64decode(entry[part]) for entry in listing for part in ("key", "value")
    )
    assert b'["keys","new",""]' in stored
    for master in (key.master[:16], key.master[16:], MEDIA_KEY.master[:16]):
        assert master not in stored and master.hex().encode() not in stored
    code, refusal = active.request("PUT", "keys/new", key.fields() | {"roc": "implied"})
    assert code == 409 and "in a cluster" in refusal["error"]
    Path("other.secret").write_text("77" * 32)
    code, log_text = cluster.instance("b", secret_file="other.secret").failed_start()
    assert code == 2 and "not the secret of the cluster" in log_text
    cluster.etcd.ctl("put mb2u/format 3")
    assert "run the newer version" in cluster.instance("c").failed_start()[1]


@pytest.mark.alone
def test_a_large_batch_is_one_transaction_and_one_too_large_changes_nothing(
    cluster: Cluster,
) -> None:
    active, standby = cluster.pair()

    def revision() -> int:
        return int(json.loads(cluster.etcd.ctl("get x -w json"))["header"]["revision"])

    batch = [
        {"method": "PUT", "path": f"/v1/calls/c{n}", "body": call_object(n)} for n in range(2, 2002)
    ]
    before = revision()
    active.ask("POST", "batch", batch)
    assert revision() - before <= 2
    eventually(lambda: standby.status()["calls"] == 2002)
    # Each member's etcd key includes the call's long name, which makes the transaction too large.
    members = {f"m{n}": {"media": "127.0.0.1:9"} for n in range(4000)}
    big = [
        {
            "method": "PUT",
            "path": f"/v1/calls/{'x' * 250}{n}",
            "body": as_object(call(listen=f"{ADDRESS}:0", name=f"x{n}")) | {"members": members},
        }
        for n in range(2)
    ]
    code, refusal = active.request("POST", "batch", big)
    assert code == 507 and "in parts" in refusal["error"]
    active.ask("DELETE", "calls/c2")
    active.kill()
    eventually(standby.is_active)
    assert standby.status()["calls"] == 2001


def test_without_etcd_the_active_keeps_sending_and_a_refused_change_never_appears(
    cluster: Cluster,
) -> None:
    active, standby = cluster.pair()
    cluster.etcd.signal(signal.SIGSTOP)
    # The request waits in etcd's socket buffer, and etcd applies it when it resumes.
    code, refusal = active.request("PUT", "calls/c5", call_object(5))
    assert code == 503 and "etcd" in refusal["error"]
    eventually(lambda: active.events("etcd_unreachable"))
    assert "ETCD IS UNREACHABLE" in run("mb2u ctl --state-dir a status")
    assert 'mb2u_cluster_etcd_reachable{name="north"} 0' in active.probe("metrics")[1]
    assert "etcd is unreachable" in active.request("DELETE", "calls/c0")[1]["error"]
    eventually(lambda: cluster.is_heard(1))
    assert active.is_active() and standby.ask("GET", "calls/c0")
    standby.signal(signal.SIGSTOP)
    cluster.etcd.signal(signal.SIGCONT)
    eventually(lambda: active.events("etcd_reachable"))
    active.ask("PUT", "calls/c6", call_object(6))
    eventually(lambda: "sip:c1@x" in cluster.etcd.ctl("get --prefix mb2u/names/north/rows/conv"))
    standby.signal(signal.SIGCONT)
    active.kill()
    eventually(standby.is_active)
    assert sorted(standby.ask("GET", "calls")) == ["c0", "c1", "c6"]
    eventually(lambda: cluster.is_heard(1))
    assert cluster.handsets_saw_no_disruption()


def test_no_nonce_repeats_if_the_answer_to_an_index_release_is_lost(cluster: Cluster) -> None:
    def start(name: str, listen: str, **changes: object) -> Instance:
        return cluster.instance(name, objects(BMSC, listen, range(1)), name=name, **changes).start()

    def talk(listen: str) -> None:
        """Sends the same SSRC and sequence numbers each time. The monitor checks every nonce."""
        wanted = len(cluster.monitor.nonces) + 20
        for frame in range(20):
            cluster.talker.sendto(speech(0, frame), (listen, 5000))
        cluster.monitor.wait_for_nonces(wanted)

    proxy = LossyProxy(cluster.here, ADDRESS)
    first = start("first", ADDRESS, etcd=[proxy.url])
    marks = base64.b64encode(b"mb2u/ledger/marks")
    proxy.lose_the_answer_to(lambda request: b"request_put" in request and marks in request)
    first.signal(signal.SIGTERM)
    assert proxy.has_lost_an_answer.wait(30)

    start("second", "127.0.0.62")
    talk("127.0.0.62")
    proxy.resume()
    assert first.exit_code() == 0
    assert "forfeited" not in first.log(), "it gave up before it had tried again"

    start("third", "127.0.0.63")
    talk("127.0.0.63")


def test_a_state_directory_migrates_to_etcd_with_its_indexes_and_conversations(
    cluster: Cluster,
) -> None:
    first = cluster.instance("a")
    first.configure(FILE, None)
    first.start().ask("PUT", "keys/stored", Key.numbered(7).fields())
    eventually(cluster.is_heard)
    first.kill()
    first.configure(FILE, [cluster.etcd])
    early = cluster.instance("early", "").start()
    assert "start this one first" in first.failed_start()[1]
    early.stop()

    first.start()
    eventually(cluster.is_heard)
    second = cluster.instance("b").start()
    first.stop()
    eventually(second.is_active)
    eventually(cluster.is_heard)
    assert (
        cluster.handsets_saw_no_disruption()
        and second.ask("GET", "keys/stored")["mki"] == "00000007"
    )
    first.configure(FILE, None)
    assert "its state is in a cluster" in first.failed_start()[1]


def test_a_format_1_directory_migrates_to_etcd_and_a_second_one_is_refused(
    cluster: Cluster,
) -> None:
    for name in "ab":
        Path(name).mkdir()
        Path(name, "format").write_text("1\n")
        shutil.copy(PROJECT / "tests/data/format-1.redb.gz", f"{name}/state.redb.gz")
        run(f"gunzip {name}/state.redb.gz")
    alone = cluster.instance("b", "")
    alone.configure("", None)
    alone.start()
    expected = [alone.ask("GET", kind) for kind in ("keys", "bearers", "calls")]
    alone.stop()
    moved = cluster.instance("a", "").start()
    assert (
        expected[0]
        and [moved.ask("GET", kind) for kind in ("keys", "bearers", "calls")] == expected
    )
    moved.stop()
    alone.configure("", [cluster.etcd])
    assert "has objects of its own" in alone.failed_start()[1]


@pytest.mark.alone
def test_a_stop_unmaps_if_the_standby_turns_out_to_be_dead(cluster: Cluster) -> None:
    active, standby = cluster.pair()
    eventually(cluster.is_heard)
    standby.kill()
    active.stop()
    cluster.monitor.listen()
    assert cluster.monitor.counts["unmaps"] > 0 and not cluster.monitor.counts["rejected"]


def test_a_take_over_is_refused_for_another_etcd_another_lease_or_a_missing_key(
    cluster: Cluster,
) -> None:
    Path("k.toml").write_text(table("k", Key.numbered(5).fields()).split("\n", 1)[1])
    file = FILE + "[keys.k]\nfile = 'k.toml'\n"
    _, standby = cluster.pair(file)
    other = EtcdMember(cluster.here, 0, ["127.0.0.63"])
    other.command = other.command.replace("--data-dir etcd0", "--data-dir other")
    other.start()
    for objects_, members, changes, cause in [
        (file, [other], {}, "does not know the running sidecar"),
        (file, [cluster.etcd], {"lease_s": 20}, "only with a restart"),
        (file.replace("k.toml", "gone.toml"), [cluster.etcd], {}, "interrupt its service"),
    ]:
        standby.configure(objects_, members, **changes)
        code, log = standby.failed_start("--take-over")
        assert code == 1 and cause in log
    assert standby.status()["cluster"]["active"] == "a"


def test_api_edits_survive_a_failover_where_the_two_files_are_equivalent(cluster: Cluster) -> None:
    for name in "ab":
        Path(f"{name}.key").write_text(table("k", Key.numbered(5).fields()).split("\n", 1)[1])
    spelled_out = FILE.replace("from = 'any'", "from = 'any'\npriority = 0", 1)
    other = spelled_out + "priority = 1\n[keys.k]\nfile = 'b.key'\n"
    active = cluster.instance("a", FILE + "[keys.k]\nfile = 'a.key'\n").start()
    standby = cluster.instance("b", other).start()
    active.ask("PUT", "keys/k", Key.numbered(6).fields())
    for name in ("c0", "c1"):
        active.ask("PATCH", f"calls/{name}", {"priority": 9})
    standby.wait_for_log('object="calls.c1"')
    active.ask("POST", "cluster/step-down")
    eventually(standby.is_active)
    assert standby.ask("GET", "keys/k")["mki"] == "00000006"
    assert [call["priority"] for call in standby.ask("GET", "calls").values()] == [9, 1]


@pytest.mark.alone
def test_a_thousand_conversations_are_handed_over(cluster: Cluster) -> None:
    """Run with `-s` to see how long each step-down takes."""
    file = objects(BMSC, ADDRESS, range(1000), 1000).replace("40002-40999", "40002-49999")
    instances = cluster.pair(file)
    times = []
    requests = [{"method": "POST", "path": f"/v1/calls/c{n}/map"} for n in range(1000)]
    instances[0].ask("POST", "batch", requests)
    subchannels = {row["call"]: row["media"] for row in instances[0].status()["conversations"]}
    for active, standby in [instances, instances[::-1]] * 2:
        time.sleep(0.5)
        start = time.monotonic()
        active.ask("POST", "cluster/step-down")
        while not standby.is_active():
            assert time.monotonic() < start + 30
            time.sleep(0.002)
        times.append(round(1000 * (time.monotonic() - start)))
        assert {
            row["call"]: row["media"] for row in standby.status()["conversations"]
        } == subchannels
    print("from step-down to ready, in ms:", times)
    assert len(set(subchannels.values())) == 1000


def test_both_instances_warn_of_different_files_and_of_a_shared_name(cluster: Cluster) -> None:
    active = cluster.instance("a").start()
    # Each host may listen on an address of its own.
    standby = cluster.instance("b", objects(BMSC, "127.0.0.62", range(2)), instance="a").start()
    for instance in (active, standby):
        assert 'also named "a"' in instance.wait_for_warning("same_name")
        assert list(instance.warnings()) == ["same_name"]

    other_key = Key.numbered(9).master[:16].hex()
    spare = bearer("spare", tmgi="00000299f907", bmsc=f"{ADDRESS}:6001")
    text = standby.config_file.read_text()
    standby.reload(text.replace(MEDIA_KEY.master[:16].hex(), other_key))
    active.reload(active.config_file.read_text() + spare)
    for instance, bearer_is in [(active, "only in"), (standby, "missing from")]:
        expected = f"(keys.media is defined differently, bearers.spare is {bearer_is} this instance"
        eventually(lambda: expected in instance.warnings().get("files_differ", ""))  # noqa: B023
    assert "WARNING: the configuration file of instance" in run("mb2u ctl --state-dir a status")
    assert not active.events("cluster_warning"), "only a client that asks gets the new kinds"

    standby.stop()
    eventually(lambda: not active.warnings())
    eventually(lambda: "A fault of the cluster ended" in run("mb2u ctl --state-dir a history c0"))
