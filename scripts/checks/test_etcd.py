"""Clusters on an etcd that is secured, full, restored or set up wrongly, in each tested version."""

import json
import re
import shutil
import signal
import time
from contextlib import suppress
from pathlib import Path

import pytest
from harness.cluster import (
    CLIENT_TLS,
    ETCD_PASSWORD,
    ETCD_TLS,
    ETCD_VERSIONS,
    EtcdMember,
    Instance,
    issue_certificate,
    make_etcd_certificates,
)
from harness.commands import make_certificate, run
from harness.hosts import Host
from harness.processes import capturing
from harness.timing import eventually
from pair.loopback import ADDRESS, FILE, Cluster, call_object

pytestmark = pytest.mark.mostly_waiting

LOGIN = {"user": "mb2u", "password_file": "etcd.password"}


@pytest.fixture(params=list(ETCD_VERSIONS))
def version(request: pytest.FixtureRequest) -> str:
    assert f"Version: {request.param}." in run(f"{ETCD_VERSIONS[request.param]}/etcd --version")
    return str(request.param)


@pytest.fixture
def cluster(here: Host, version: str) -> Cluster:
    return Cluster(here, version).start()


@pytest.fixture
def secured(here: Host, version: str) -> Cluster:
    make_etcd_certificates(ADDRESS)
    return Cluster(here, version, ETCD_TLS).start()


def fails_over(cluster: Cluster, active: Instance, standby: Instance, number: int) -> None:
    """Checks that a change reaches the standby, which then takes the role."""
    eventually(lambda: active.request("PUT", f"calls/c{number}", call_object(number))[0] < 300)
    eventually(lambda: standby.request("GET", f"calls/c{number}")[0] == 200)
    eventually(lambda: active.request("POST", "cluster/step-down")[0] == 204)
    eventually(standby.is_active)
    eventually(cluster.is_heard)


def test_no_nonce_repeats_after_an_etcd_compaction_or_a_restored_backup(
    cluster: Cluster,
) -> None:
    active, standby = cluster.pair()
    cluster.etcd.ctl("snapshot save backup")
    standby.signal(signal.SIGSTOP)
    time.sleep(3.5)
    for number in (5, 6):
        active.ask("PUT", f"calls/c{number}", call_object(number))
    cluster.etcd.ctl(
        f"compact {json.loads(cluster.etcd.ctl('get x -w json'))['header']['revision']}"
    )
    standby.signal(signal.SIGCONT)
    eventually(lambda: standby.status()["calls"] == 4)
    eventually(cluster.is_heard)
    active.kill()
    eventually(standby.is_active)
    eventually(cluster.is_heard)

    cluster.etcd.restore("backup")
    eventually(lambda: standby.is_active() and standby.status()["calls"] == 2)
    eventually(cluster.is_heard)
    assert not cluster.monitor.counts["rejected"]


def test_an_emptied_etcd_is_reported_and_the_standby_repeats_no_nonce(cluster: Cluster) -> None:
    active, standby = cluster.pair()
    eventually(cluster.is_heard)
    active.kill()
    cluster.etcd.kill()
    shutil.rmtree("etcd0")
    cluster.etcd.start()
    eventually(standby.is_active)
    eventually(cluster.is_heard)
    standby.wait_for_log("replace every key")
    assert not cluster.monitor.counts["rejected"]
    eventually(lambda: "2" in cluster.etcd.ctl("get mb2u/format --print-value-only"))


def test_a_full_etcd_is_reported_and_refuses_a_step_down_while_the_calls_go_on(
    here: Host, version: str
) -> None:
    cluster = Cluster(here, version).start("--quota-backend-bytes 1000000")
    # The alarms must be readable without the role `root`.
    cluster.etcd.enable_authentication()
    active, standby = cluster.pair(FILE, **LOGIN)

    def is_full() -> bool:
        with suppress(AssertionError):
            cluster.etcd.ctl(f"put filler {'x' * 100_000}")
        return "NOSPACE" in cluster.etcd.ctl("alarm list")

    eventually(is_full)
    for instance in (active, standby):
        assert "NOSPACE" in instance.wait_for_warning("etcd_alarm")
        assert 'warning{name="north",reason="etcd_alarm"} 1' in instance.probe("metrics")[1]
    assert standby.probe("available") == (503, "etcd_alarm\n")
    assert active.request("PUT", "calls/more", call_object(7))[0] == 507
    code, refusal = active.request("POST", "cluster/step-down")
    assert code == 507 and "defragment" in refusal["error"]
    eventually(cluster.is_heard)
    active.stop()
    cluster.monitor.listen()
    assert cluster.monitor.counts["unmaps"] > 0


def test_a_restore_with_a_higher_revision_is_noticed_by_both_instances(here: Host) -> None:
    cluster = Cluster(here, "3.5").start()
    cluster.etcd.enable_authentication()
    instances = cluster.pair(FILE, **LOGIN)
    cluster.etcd.ctl("snapshot save backup")
    instances[0].ask("PUT", "calls/c5", call_object(5))
    eventually(lambda: instances[1].status()["calls"] == 3)
    cluster.etcd.restore("backup", "--bump-revision 1000000000 --mark-compacted")
    for instance in instances:
        assert "replace every key" in instance.wait_for_warning("etcd_restored")
        instance.wait_for_log("replace every key")
        eventually(lambda: instance.status()["calls"] == 2)  # noqa: B023
    eventually(cluster.is_heard)
    assert not cluster.monitor.counts["rejected"]


def test_https_with_client_certificates(secured: Cluster) -> None:
    make_certificate("stranger", "stranger")
    assert secured.instance("a", FILE, **CLIENT_TLS).start().is_active()
    with_wrong_ca = secured.instance("b", FILE, **CLIENT_TLS | {"ca_file": "stranger.pem"})
    without_certificate = secured.instance("c", FILE, ca_file="ca.pem")
    for instance in (with_wrong_ca, without_certificate):
        instance.launch()
    code, log_text = secured.instance(
        "d", FILE, **CLIENT_TLS | {"key_file": "etcd.key"}
    ).failed_start()
    assert code == 2 and "cannot be used with `cert_file`" in log_text
    assert with_wrong_ca.exit_code() == 1 and "certificate" in with_wrong_ca.log()
    assert (
        without_certificate.exit_code() == 1
        and "cannot join the cluster" in without_certificate.log()
    )


def test_a_renewed_certificate_is_used_once_the_old_one_has_expired(secured: Cluster) -> None:
    # `openssl req` cannot make a certificate that lasts less than a day, so `openssl ca` does.
    Path("index").touch()
    Path("ca.conf").write_text(
        "[ca]\ndefault_ca=ca\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\npolicy=any\n"
        "default_md=sha256\nx509_extensions=uses\n[any]\norganizationName=supplied\n"
        "[uses]\nextendedKeyUsage=clientAuth\n"
    )
    run("openssl req -new -key client.key -subj /O=mb2u -out request")
    expires = time.time() + 20
    start, end = (
        time.strftime("%y%m%d%H%M%SZ", time.gmtime(at)) for at in (expires - 999, expires)
    )
    run(
        "openssl ca -batch -notext -config ca.conf -cert ca.pem -keyfile ca.key -in request"
        f" -out short.pem -startdate {start} -enddate {end}"
    )
    shutil.copy("client.key", "short.key")
    files = CLIENT_TLS | {"cert_file": "short.pem", "key_file": "short.key"}
    active, standby = secured.pair(FILE, **files)
    shown_end = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(expires))
    assert shown_end in active.wait_for_warning("certificate_expiring")

    make_certificate("stranger", "")
    shutil.copy("stranger.pem", "short.pem")
    shutil.copy("stranger.key", "short.key")
    assert "remain in use" in active.wait_for_warning("credentials_unusable")
    active.ask("PUT", "calls/c4", call_object(4))

    issue_certificate("renewed", ADDRESS)
    shutil.copy("renewed.pem", "short.pem")
    eventually(lambda: "with `cert_file`" in active.warnings().get("credentials_unusable", ""))
    shutil.copy("renewed.key", "short.key")
    eventually(lambda: not active.warnings() and not standby.warnings())
    time.sleep(max(0, expires + 1 - time.time()))
    # etcd checks a certificate only when a connection is made.
    secured.etcd.kill()
    secured.etcd.start().wait_until_ready()
    fails_over(secured, active, standby, 5)


def test_authentication_can_be_turned_on_and_outlasts_a_restart_of_etcd(cluster: Cluster) -> None:
    Path("etcd.password").write_text(ETCD_PASSWORD)
    first, second = cluster.pair(FILE, **LOGIN)
    cluster.etcd.enable_authentication()
    fails_over(cluster, first, second, 5)
    # etcd forgets its tokens.
    cluster.etcd.kill()
    cluster.etcd.start().wait_until_ready()
    eventually(lambda: first.is_active() != second.is_active())
    active, standby = (first, second) if first.is_active() else (second, first)
    fails_over(cluster, active, standby, 6)
    assert cluster.handsets_saw_no_disruption()


@pytest.mark.alone
def test_the_password_changes_first_in_the_files_and_then_in_etcd(cluster: Cluster) -> None:
    cluster.etcd.enable_authentication()
    instances = cluster.pair(FILE, **LOGIN, lease_s=5)
    Path("etcd.password").write_text("the-next-one\n")
    for instance in instances:
        assert "authentication failed" in instance.wait_for_warning("credentials_unusable")
    cluster.etcd.ctl("user passwd mb2u --interactive=false", "the-next-one\n")
    eventually(lambda: not any(instance.warnings() for instance in instances))
    assert len(instances[0].events("role_changed")) == 1
    fails_over(cluster, *instances, 5)
    for log in (instance.log() for instance in instances):
        assert "unreachable" not in log and ETCD_PASSWORD not in log and "the-next-one" not in log


def test_each_mistake_with_authentication_gives_etcds_reason_and_a_remedy(secured: Cluster) -> None:
    secured.etcd.ctl("user add nobody:nothing")
    secured.etcd.enable_authentication()
    Path("nothing").write_text("nothing")
    issue_certificate("named", ADDRESS, "mb2u")
    named = {"cert_file": "named.pem", "key_file": "named.key"}
    for changes, reason, remedy in [
        ({}, "user name is empty", "set `user` and `password_file`"),
        (LOGIN | {"password_file": "nothing"}, "authentication failed", "check `user`"),
        ({"user": "nobody", "password_file": "nothing"}, "permission denied", "prefix mb2u/"),
        (LOGIN | named, "CommonName of client", "that has no Common Name"),
    ]:
        code, log = secured.instance("a", FILE, **CLIENT_TLS | changes).failed_start()
        assert code == 1 and reason in log and remedy in log, log
    assert secured.instance("a", FILE, **CLIENT_TLS | LOGIN).start().is_active()


def test_an_idle_standby_reopens_its_watch_at_a_recent_revision(cluster: Cluster) -> None:
    def latest_watch() -> int:
        starts = re.findall(rb'"start_revision":(\d+)', Path("etcd.pcapng").read_bytes())
        return int(starts[-1]) if starts else 0

    active, standby = cluster.pair()
    with capturing(cluster.here, "etcd.pcapng", "tcp dst port 2379"):
        for _ in range(2):
            eventually(latest_watch)
            for _ in range(20):
                written = json.loads(cluster.etcd.ctl("put other value -w json"))
            eventually(lambda: latest_watch() > written["header"]["revision"])  # noqa: B023
    fails_over(cluster, active, standby, 5)


def test_a_longer_lease_than_was_asked_for_is_shown(here: Host, version: str) -> None:
    active = Cluster(here, version).start("--election-timeout 3000").instance("a").start()
    assert "a lease of 5 s although `lease_s` is 2" in active.wait_for_warning("lease_extended")
    assert "lease: 5 s" in run("mb2u ctl --state-dir a status")


def test_a_member_without_the_gateway_is_named_with_the_setting_that_it_lacks(here: Host) -> None:
    cluster = Cluster(here)
    url = cluster.etcd.url
    settings = {"data-dir": "etcd0", "listen-client-urls": url, "advertise-client-urls": url}
    Path("etcd.yml").write_text(json.dumps(settings))
    cluster.etcd.command = "etcd --config-file etcd.yml"
    code, log = cluster.start().instance("a").failed_start()
    assert code == 1 and "`enable-grpc-gateway: true`" in log

    cluster.etcd.kill()
    Path("etcd.yml").write_text(json.dumps(settings | {"enable-grpc-gateway": True}))
    assert cluster.start().instance("a").start().is_active()


def test_a_learner_first_in_the_list_is_passed_over(cluster: Cluster, version: str) -> None:
    learner = EtcdMember(cluster.here, 1, [ADDRESS, "127.0.0.62"], version=version)
    cluster.etcd.ctl("member add etcd1 --learner --peer-urls http://127.0.0.62:2380")
    learner.command += " --initial-cluster-state existing"
    learner.start().wait_until_ready()
    active, standby = cluster.pair(FILE, etcd=[learner.url, cluster.etcd.url])
    fails_over(cluster, active, standby, 5)
