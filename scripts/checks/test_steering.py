"""`health_url` and `on_role_change`, on one host."""

import signal
import time
from pathlib import Path

import pytest
from harness.commands import run, run_expecting_failure, try_run
from harness.health import HealthServer
from harness.hosts import Host
from harness.timing import eventually
from pair.loopback import FILE, Cluster, call_object

pytestmark = pytest.mark.mostly_waiting


@pytest.fixture
def cluster(here: Host) -> Cluster:
    return Cluster(here).start()


def shell(script: str) -> list[str]:
    return ["sh", "-c", script]


def lines_of(name: str) -> list[str]:
    return Path(name).read_text().splitlines() if Path(name).exists() else []


@pytest.mark.parametrize("fault", ["cannot be reached", "status 500", "did not answer within 1 s"])
def test_the_role_leaves_a_server_that_fails_and_does_not_return(
    cluster: Cluster, fault: str
) -> None:
    server = HealthServer(cluster.here, 8080)
    first = cluster.instance("a", health_url=server.url).start()
    second = cluster.instance("b", health_url=HealthServer(cluster.here, 8081).url).start()
    eventually(lambda: second.probe("available") == (200, "available\n"))
    eventually(cluster.is_heard)
    assert second.probe("ready")[0] == 503

    if fault == "cannot be reached":
        server.stop()
    else:
        server.status = 500 if fault == "status 500" else None
    eventually(second.is_active)
    eventually(cluster.is_heard)
    assert fault in first.wait_for_warning("server_down")
    eventually(lambda: first.events("role_changed")[-1]["reason"] == "standby")
    assert first.events("role_changed")[-1]["detail"] == "the server beside this instance is down"
    assert first.probe("available") == (503, "server_down\n")
    assert "standbys: a (UNHEALTHY)" in run("mb2u ctl --state-dir b status")
    assert "no standby has a healthy" in run_expecting_failure("mb2u ctl --state-dir b step-down")
    run("mb2u ctl --state-dir a step-down --if-active")
    run_expecting_failure("mb2u ctl --state-dir a step-down")

    server.stop()
    server.status = 200
    server.start()
    eventually(lambda: first.probe("available")[0] == 200)
    assert second.is_active() and not first.warnings() and cluster.handsets_saw_no_disruption()


@pytest.mark.alone
def test_the_command_runs_at_each_change_in_order_and_delays_nothing(cluster: Cluster) -> None:
    script = 'echo "$MB2U_ROLE $MB2U_SUPERSEDED" >>roles; until [ -e go ]; do sleep 0.05; done'
    first = cluster.instance("a", on_role_change=shell(script), role_change_timeout_s=60).start()
    second = cluster.instance("b").start()
    eventually(lambda: lines_of("roles"))
    # The first command is still running throughout these changes.
    first.ask("PUT", "calls/c5", call_object(5))
    first.ask("POST", "cluster/step-down")
    eventually(lambda: second.request("POST", "cluster/step-down")[0] == 204)
    eventually(first.is_active)
    eventually(cluster.is_heard)
    assert len(lines_of("roles")) == 1

    # The old process finishes its commands, and the new one has no change to act on.
    old = first.child
    first.start("--take-over")
    Path("go").touch()
    assert old.wait(30) == 0
    assert lines_of("roles")[1:] == ["active 1", "standby 1", "active 0"]
    first.stop()
    assert lines_of("roles")[0].startswith("standby") and lines_of("roles")[4:] == ["standby 0"]


def test_a_deposed_instance_runs_the_command_once_it_knows(cluster: Cluster) -> None:
    first = cluster.instance("a", on_role_change=shell("echo $MB2U_ROLE >>roles")).start()
    second = cluster.instance("b").start()
    eventually(lambda: lines_of("roles") == ["standby", "active"])
    first.signal(signal.SIGSTOP)
    eventually(second.is_active)
    first.signal(signal.SIGCONT)
    eventually(lambda: lines_of("roles") == ["standby", "active", "standby"])


def test_a_command_that_fails_or_hangs_is_reported_and_the_next_one_runs(cluster: Cluster) -> None:
    script = """
        [ -e mended ] && exit
        if [ $MB2U_ROLE = standby ]; then yes | head -c 200000; echo no such link >&2; exit 3; fi
        (sleep 6; touch survived) & wait
    """
    active = cluster.instance("a", on_role_change=shell(script), role_change_timeout_s=3).start()
    active.wait_for_log("did not end within 3 s")
    eventually(lambda: "for the role active" in active.wait_for_warning("role_command_failed"))
    assert "exit status: 3" in active.log() and "no such link" in active.log()
    assert len(active.log()) < 20_000
    time.sleep(4)
    assert not Path("survived").exists()
    Path("mended").touch()
    cluster.instance("b").start()
    active.ask("POST", "cluster/step-down")
    eventually(lambda: not active.warnings())


def test_a_missing_program_and_a_service_outside_a_pod_are_refused_at_the_start(
    cluster: Cluster, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    code, log = cluster.instance("a", FILE, on_role_change=["/etc/passwd"]).failed_start()
    assert code == 2 and "is not a program that mb2u may run" in log
    assert "is not a program" in try_run("mb2u check --config a.toml").stderr
    code, log = cluster.instance("a", FILE, kubernetes_service="calls").failed_start()
    assert code == 2 and "only in a Kubernetes pod" in log
