"""The Debian package, the crate and the Kubernetes example."""

from pathlib import Path

import yaml
from support import PROJECT, run, started


def test_the_debian_package_is_clean_installs_and_runs() -> None:
    package = run(f"{PROJECT / 'packaging/build-deb'} .").splitlines()[-1]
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


def test_the_crate_holds_what_it_is_built_from() -> None:
    listed = run(f"cargo package --list --allow-dirty --manifest-path {PROJECT / 'Cargo.toml'}")
    needed = [*PROJECT.glob("src/**/*.rs"), *PROJECT.glob("profiles/*"), PROJECT / "Cargo.lock"]
    assert {str(path.relative_to(PROJECT)) for path in needed} <= set(listed.split())


def test_the_kubernetes_example_fits_the_schema_and_its_configuration_runs() -> None:
    manifest = PROJECT / "packaging/kubernetes/mb2u.yaml"
    verdict = run(f"kubernetes-validate --strict {manifest}")
    assert verdict.count("passed for resource") == 3, verdict
    objects = {item["kind"]: item for item in yaml.safe_load_all(manifest.read_text())}
    patch = yaml.safe_load(manifest.with_name("xdp.yaml").read_text())
    ours, patched = (it["spec"]["template"]["spec"] for it in (objects["StatefulSet"], patch))
    ours["initContainers"][0] |= patched["initContainers"][0]
    Path("xdp.yaml").write_text(yaml.safe_dump(objects["StatefulSet"]))
    assert "passed for resource" in run("kubernetes-validate --strict xdp.yaml")
    config = objects["ConfigMap"]["data"]["mb2u.toml"].replace("/etc/mb2u-keys", ".")
    Path("c.toml").write_text(config)
    Path("spk.toml").write_text(f"key = '{'00' * 16}'\nrand = '{'11' * 16}'\nid = '30000001'")
    here = "--state-dir state --control-socket state/api --metrics 127.0.0.61:9469"
    with started(f"mb2u run --config c.toml {here}", "run.log", "ready"):
        assert "30000001" in run("mb2u ctl get keys spk")
