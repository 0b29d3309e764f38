"""The Debian package, the crate and the Kubernetes example."""

import shutil
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from harness.cluster import EtcdMember, cluster_table
from harness.commands import make_certificate, run
from harness.hosts import Host
from harness.packets import speech
from harness.paths import PROJECT
from harness.processes import Process
from harness.sidecar import Sidecar
from harness.timing import eventually
from pair.monitor import BearerMonitor, objects
from systemd_container import SystemdContainer

pytestmark = pytest.mark.cpu_bound


@pytest.fixture(scope="module")
def package(tmp_path_factory: pytest.TempPathFactory) -> str:
    folder = tmp_path_factory.mktemp("package")
    return run(f"{PROJECT / 'packaging/build-deb'} {folder}").splitlines()[-1]


def test_the_debian_package_is_clean_installs_and_runs(package: str) -> None:
    run(f"lintian --fail-on error,warning {package}")
    contents = run(f"dpkg --contents {package}")
    for name in ["man1/mb2u-ctl-tap.1.gz", "bash-completion/completions/mb2u", "_mb2u"]:
        assert name in contents
    run(f"dpkg --install {package}")
    try:
        assert not run("systemd-analyze verify --man=no /lib/systemd/system/mb2u.service")
        run("systemd-analyze security --offline=true --threshold=20 mb2u.service")
        # systemd adds a drop-in's lists to the unit's.
        drop_in = Path("/usr/share/doc/mb2u/examples/xdp.conf").read_text()
        Path("x.service").write_text(Path("/lib/systemd/system/mb2u.service").read_text() + drop_in)
        assert not run("systemd-analyze verify --man=no ./x.service")
        as_service = "setpriv --reuid mb2u --regid mb2u --clear-groups /usr/bin/mb2u"
        assert "arrived identical" in run(f"env --chdir=/ {as_service} demo")
        run(f"{as_service} check --config /etc/mb2u/mb2u.toml")
    finally:
        run("dpkg --purge mb2u")


@pytest.mark.alone
def test_under_systemd_an_upgrade_is_a_take_over(
    package: str, here: Host, cleanup: ExitStack
) -> None:
    def show(name: str) -> str:
        return machine.run(f"systemctl show --value --property {name} mb2u").strip()

    def upgrade_while_talking() -> str:
        dpkg = Process(here, "dpkg")
        dpkg.spawn(machine.inside("dpkg --install /mb2u.deb"))
        while dpkg.is_running():
            spoken.append(speech(0, len(spoken)))
            talker.sendto(spoken[-1], ("127.0.0.61", 5000))
            time.sleep(0.005)
            monitor.listen()
        monitor.listen(0.5)
        assert dpkg.exit_code() == 0 and sum(1 for nonce in monitor.nonces if nonce[2]) == len(
            spoken
        )
        assert not +monitor.counts and (show("ActiveState"), show("NRestarts")) == ("active", "0")
        return dpkg.log()

    machine = SystemdContainer(here, cleanup)
    spoken = list[bytes]()
    monitor = BearerMonitor(here.udp("127.0.0.61", 6000))
    talker = here.udp("127.0.0.61")
    shutil.copy(package, machine.root / "mb2u.deb")
    machine.run("dpkg --install /mb2u.deb")
    config = machine.root / "etc/mb2u/mb2u.toml"
    good = objects("127.0.0.61:6000", "127.0.0.61", range(1))
    config.write_text(good)
    machine.run("systemctl start mb2u")
    first = show("MainPID")
    assert "has taken over" in upgrade_while_talking()
    second = show("MainPID")
    assert second != first and machine.run(f"readlink /proc/{second}/exe") == "/usr/bin/mb2u\n"
    last_watchdog_ping = show("WatchdogTimestampMonotonic")
    eventually(lambda: show("WatchdogTimestampMonotonic") != last_watchdog_ping)

    config.write_text(good + "[timers]\nsilence = 1\n")
    assert "old one keeps running" in upgrade_while_talking() and show("MainPID") == second
    eventually(lambda: "silence_ms" in machine.run("journalctl --unit mb2u"))
    config.write_text(good)
    # A minimal Debian system lacks this program, which is in the package procps.
    machine.run("rm /usr/bin/kill")
    machine.run("systemctl reload mb2u")
    eventually(lambda: "configuration reloaded" in machine.run("journalctl --unit mb2u"))
    assert "has taken over" in upgrade_while_talking()

    machine.run("systemctl kill --signal KILL mb2u")
    eventually(lambda: (show("ActiveState"), show("NRestarts")) == ("active", "1"))
    assert "1 calls" in machine.run("mb2u ctl status")

    # Simulate an old version that cannot take over: SIGUSR2 would kill this process.
    drop_in = machine.root / "etc/systemd/system/mb2u.service.d/old.conf"
    drop_in.parent.mkdir(parents=True)
    drop_in.write_text("[Service]\nType=simple\nWatchdogSec=0\nExecStart=\nExecStart=sleep 999\n")
    machine.run("sh -c 'systemctl daemon-reload && systemctl restart mb2u'")
    drop_in.unlink()
    assert "is being restarted" in machine.run("dpkg --install /mb2u.deb")
    assert "1 calls" in machine.run("mb2u ctl status")
    machine.run("dpkg --purge mb2u")
    assert show("MainPID") == "0"


@pytest.mark.alone
def test_under_systemd_the_example_moves_the_floating_address(
    package: str, here: Host, far: Host, cleanup: ExitStack
) -> None:
    def has_address() -> bool:
        return "198.51.100.9/24" in here.run("ip address show dev down0")

    etcd = EtcdMember(here, 0, ["127.0.0.61"]).start()
    machine = SystemdContainer(here, cleanup)
    shutil.copy(package, machine.root / "mb2u.deb")
    machine.run("dpkg --install /mb2u.deb")
    machine.run("install /usr/share/doc/mb2u/examples/move-address /etc/mb2u")
    example = (machine.root / "usr/share/doc/mb2u/examples/floating-address.conf").read_text()
    drop_in = machine.root / "etc/systemd/system/mb2u.service.d/floating-address.conf"
    drop_in.parent.mkdir(parents=True)
    drop_in.write_text(example.replace("192.0.2.9/24 eth0", "198.51.100.9/24 down0") + "Restart=no")
    command = ["/etc/mb2u/move-address", "198.51.100.9/24", "down0"]
    (machine.root / "etc/mb2u/mb2u.toml").write_text(cluster_table([etcd], on_role_change=command))
    shutil.copy("cluster.secret", machine.root / "etc/mb2u")
    far.ip("neighbour add 198.51.100.9 lladdr 02:00:00:00:00:01 dev down0 nud stale")
    machine.run("sh -c 'systemctl daemon-reload && systemctl start mb2u'")
    eventually(lambda: 'role="active"' in machine.run("journalctl --unit mb2u"))
    assert 'succeeded role="active"' in machine.run("journalctl --unit mb2u")
    assert has_address() and "02:00:00:00:00:01" not in far.run("ip neighbour show 198.51.100.9")
    machine.run("systemctl kill --kill-whom main --signal KILL mb2u")
    eventually(lambda: not has_address())


def test_the_crate_contains_every_file_needed_to_build_it() -> None:
    listed = run(f"cargo package --list --allow-dirty --manifest-path {PROJECT / 'Cargo.toml'}")
    needed = [*PROJECT.glob("src/**/*.rs"), *PROJECT.glob("profiles/*"), PROJECT / "Cargo.lock"]
    assert {str(path.relative_to(PROJECT)) for path in needed} <= set(listed.split())


def test_the_kubernetes_example_fits_the_schema_and_its_configuration_runs(here: Host) -> None:
    manifest = PROJECT / "packaging/kubernetes/mb2u.yaml"
    verdict = run(f"kubernetes-validate --strict {manifest}")
    assert verdict.count("passed for resource") == 3, verdict
    objects = {item["kind"]: item for item in yaml.safe_load_all(manifest.read_text())}
    patch = yaml.safe_load(manifest.with_name("xdp.yaml").read_text())
    ours, patched = (item["spec"]["template"]["spec"] for item in (objects["StatefulSet"], patch))
    ours["initContainers"][0] |= patched["initContainers"][0]
    Path("xdp.yaml").write_text(yaml.safe_dump(objects["StatefulSet"]))
    assert "passed for resource" in run("kubernetes-validate --strict xdp.yaml")
    config = objects["ConfigMap"]["data"]["mb2u.toml"].replace("/etc/mb2u-keys", ".")
    Path("spk.toml").write_text(f"key = '{'00' * 16}'\nrand = '{'11' * 16}'\nid = '30000001'")
    with Sidecar(here, address="127.0.0.61").running(config):
        assert "30000001" in run("mb2u ctl get keys spk")


def test_the_kubernetes_pair_fits_the_schema_and_its_configuration_is_valid() -> None:
    manifest = PROJECT / "packaging/kubernetes/pair.yaml"
    verdict = run(f"kubernetes-validate --strict {manifest}")
    assert verdict.count("passed for resource") == 8, verdict
    config = next(yaml.safe_load_all(manifest.read_text()))["data"]["mb2u.toml"]
    Path("c.toml").write_text(config.replace("/etc/mb2u-cluster", "."))
    Path("cluster.secret").write_text(run("openssl rand -hex 32"))
    Path("etcd.password").write_text("a password")
    for name in ("ca", "client"):
        make_certificate(name, name)
    run("mb2u check --config c.toml")
