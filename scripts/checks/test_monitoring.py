"""Prometheus scrapes a running sidecar, and every shipped rule and query runs against it."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import pytest
from harness.cluster import EtcdMember, cluster_table
from harness.commands import run
from harness.config import as_object, bearer, call, table
from harness.hosts import Host
from harness.packets import rtp, write_capture
from harness.paths import PROJECT
from harness.processes import run_in_background
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

MONITORING = PROJECT / "packaging/monitoring"


def query(here: Host, expression: str) -> Any:  # noqa: ANN401
    url = f"http://127.0.0.61:9090/api/v1/query?{urlencode({'query': expression})}"
    return json.loads(here.run(f"curl -sS --fail-with-body --noproxy * {url}"))["data"]["result"]


def test_the_alert_rules_pass_their_tests() -> None:
    assert "SUCCESS" in run(f"promtool test rules {MONITORING / 'alerts.test.yml'}")


def test_every_dashboard_query_and_every_metric_of_an_alert_has_data(here: Host) -> None:
    etcd = EtcdMember(here, 0, ["127.0.0.61"])
    etcd.start()
    peer = {"peer": "127.0.0.61:3868", "origin_host": "a", "origin_realm": "b"}
    activated = as_object(bearer(gbr_kbps=256, mb2c="core")) | {"service_areas": [1], "area": "x"}
    del activated["tmgi"], activated["bmsc"]
    tables = (
        cluster_table([etcd]) + table("mb2c.core", peer) + table("bearers.activated", activated)
    )
    tables += table("mbsmf.core", {"url": "http://127.0.0.61:7777"})
    write_capture("in.pcap", map(rtp, range(200)))
    scrape = {"job_name": "mb2u", "static_configs": [{"targets": ["127.0.0.61:9469"]}]}
    settings = {"global": {"scrape_interval": "250ms"}, "scrape_configs": [scrape]}
    settings["rule_files"] = [str(MONITORING / "alerts.yml")]
    Path("prometheus.yml").write_text(json.dumps(settings))
    prometheus = "prometheus --config.file prometheus.yml --storage.tsdb.path data"
    prometheus += " --web.listen-address 127.0.0.61:9090"
    with (
        Sidecar(here, address="127.0.0.61").running(tables + bearer(gbr_kbps=256) + call()),
        run_in_background(here, "prometheus", prometheus, "Server is ready"),
    ):
        eventually(lambda: query(here, "up == 1"))
        here.run("mb2u replay in.pcap --to 127.0.0.61:5004 --speed 2")
        eventually(lambda: query(here, "mb2u_packets_forwarded_total == 200"))
        panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
        expressions = [target["expr"] for panel in panels for target in panel["targets"]]
        expressions += re.findall(r"mb2u_\w+", (MONITORING / "alerts.yml").read_text())
        assert len(expressions) > 20
        for expression in expressions:
            series = query(here, expression.replace("$__rate_interval", "1m"))
            assert any(one["value"][1] != "NaN" for one in series), expression
        documented = (PROJECT / "docs/operating.md").read_text()
        for series in query(here, '{__name__=~"mb2u_.*"}'):
            name = re.sub("_(bucket|sum|count)$", "", series["metric"]["__name__"])
            assert f"`{name}`" in documented
