"""The Kubernetes pair example, on a real API server with the example's own RBAC, and kube-proxy.

Run with `-s` to see the silence at the handset for each event.
"""

import itertools
import json
import re
import signal
import time
from contextlib import ExitStack
from pathlib import Path

from harness.cluster import ETCD_TLS, EtcdMember, make_etcd_certificates
from harness.config import as_object, bearer, call
from harness.hosts import Host
from harness.paths import PROJECT
from harness.timing import eventually
from pair.kubernetes import NODE, Kubernetes, Pod, get, kubectl, try_kubectl
from pair.monitor import CONTROL_KEY, MEDIA_KEY, BearerMonitor
from pair.speech import Speech

NAME = "participating-function"
SLICE = f"endpointslice/{NAME}-mb2u"


def endpoints() -> list[str]:
    return [endpoint["addresses"][0] for endpoint in get(SLICE).get("endpoints") or []]


class Deployment:
    def __init__(self, here: Host, cleanup: ExitStack) -> None:
        make_etcd_certificates(NODE)
        self.kubernetes = Kubernetes(here, cleanup)
        etcd = EtcdMember(here, 0, [NODE], ETCD_TLS, "3.5").start()
        etcd.wait_until_ready()
        etcd.enable_authentication()
        # The example's first comment says what to set, and how to create the secret.
        example = (PROJECT / "packaging/kubernetes/pair.yaml").read_text()
        self.manifest = re.sub(r"etcd = \[.*\]", f'etcd = ["{etcd.url}"]', example)
        Path("cluster.secret").write_text("5e" * 32)
        files = " ".join(re.findall(r"--from-file=\S+", example))
        kubectl(f"create secret generic mb2u-cluster {files}")
        kubectl("apply --validate=strict -f -", self.manifest)
        self.numbers = itertools.count(11)
        self.active = self.start_pod(f"{NAME}-0")
        self.standby = self.start_pod(f"{NAME}-1")

        self.active.ask("PUT", "keys/control", CONTROL_KEY.fields())
        self.active.ask("PUT", "keys/media", MEDIA_KEY.fields())
        fixed = bearer(bmsc=f"{NODE}:6000", control_key="control", max_cid=15)
        self.active.ask("PUT", "bearers/b", as_object(fixed))
        group = call("from = 'any'\nmedia_key = 'media'", "0.0.0.0:5004", "c0")
        self.active.ask("PUT", "calls/c0", as_object(group))
        self.monitor = BearerMonitor(here.udp(NODE, 6000))
        service = get(f"service/{NAME}")["spec"]["clusterIP"]
        self.speech = Speech(cleanup, here.udp(NODE), (service, 5004), self.monitor)

    def start_pod(self, name: str) -> Pod:
        pod = Pod(self.kubernetes, name, next(self.numbers))
        pod.become_ready()
        return pod

    def expect_failover(self) -> None:
        eventually(lambda: endpoints() == [self.standby.address])
        self.active, self.standby = self.standby, self.active

    def step_down(self) -> None:
        self.active.ask("POST", "cluster/step-down")
        self.expect_failover()

    def crash_the_server(self) -> None:
        self.active.server.stop()
        self.expect_failover()
        self.standby.server.start()
        self.standby.become_ready()

    def pause_the_active(self) -> None:
        self.active.signal(signal.SIGSTOP)
        self.expect_failover()
        version = get(SLICE)["metadata"]["resourceVersion"]
        self.standby.signal(signal.SIGCONT)
        eventually(lambda: not self.standby.is_active())
        time.sleep(2.5)
        assert get(SLICE)["metadata"]["resourceVersion"] == version

    def replace(self, pod: Pod) -> None:
        """Ends a pod that is being deleted as the kubelet would, and starts its replacement."""
        pod.run_pre_stop_hook()
        if pod is self.active:
            self.expect_failover()
        self.speech.wait_until_heard()
        pod.finish_deletion()
        self.standby = self.start_pod(pod.pod_name)

    def drain(self) -> None:
        eventually(lambda: self.active.evict().returncode == 0)
        assert "disruption budget" in self.standby.evict().stderr
        self.replace(self.active)

    def update(self) -> None:
        kubectl(f"rollout restart statefulset {NAME}")
        for ordinal in (1, 0):
            pods = [self.active, self.standby]
            eventually(lambda: any(pod.is_being_deleted() for pod in pods))  # noqa: B023
            (pod,) = (pod for pod in pods if pod.is_being_deleted())
            assert pod.pod_name == f"{NAME}-{ordinal}"
            self.replace(pod)
        kubectl(f"rollout status statefulset {NAME} --timeout 30s")

    def lose_the_node(self) -> None:
        self.kubernetes.lan.disconnect(self.active.host)
        self.active.kill()
        self.expect_failover()


def test_the_service_follows_the_election(here: Host, cleanup: ExitStack) -> None:
    deployment = Deployment(here, cleanup)
    deployment.speech.wait_until_heard()
    assert endpoints() == [deployment.active.address] and not deployment.standby.is_active()
    assert get(SLICE)["endpoints"][0]["nodeName"] == "node"
    account = f"--as system:serviceaccount:default:{NAME}"
    assert try_kubectl(f"auth can-i create endpointslices {account}").stdout == "no\n"

    # The active instance reports a missing permission, and repairs the slice when it can.
    kubectl(f"delete rolebinding {NAME}")
    for pod in (deployment.active, deployment.standby):
        eventually(lambda: "forbidden" in pod.wait_for_warning("endpoint_slice_failed"))  # noqa: B023
    kubectl(f"delete {SLICE}")
    kubectl("apply -f -", deployment.manifest)
    eventually(lambda: endpoints() == [deployment.active.address])
    eventually(lambda: not deployment.active.warnings() and not deployment.standby.warnings())

    silences = {}
    for event in [
        deployment.step_down,
        deployment.crash_the_server,
        deployment.pause_the_active,
        deployment.drain,
        deployment.update,
        deployment.lose_the_node,
    ]:
        # kube-proxy delays a change that follows another within a second.
        time.sleep(1)
        silences[event.__name__] = round(deployment.speech.silence_during(event), 2)
    print(json.dumps(silences))
    assert not deployment.monitor.counts["unmaps"] and not deployment.monitor.counts["moves"]

    deployment.active.stop()
    assert endpoints() == []
