"""A real Kubernetes control plane and kube-proxy. There is no kubelet, so `Pod` plays its part."""

import base64
import json
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from harness.cluster import EtcdMember, Instance, issue_certificate
from harness.commands import run, try_run
from harness.health import HealthServer
from harness.hosts import Host, Lan
from harness.paths import TOOLS
from harness.processes import Process
from harness.timing import eventually

PROGRAMS = TOOLS / "kubernetes/bin"
SUBNET = "198.51.100"
NODE = f"{SUBNET}.1"
KUBECTL = f"{PROGRAMS}/kubectl --kubeconfig kubeconfig --cache-dir kubectl-cache"
# Puts the service account's files where a pod has them, in a mount namespace of the process's own.
MOUNT_SERVICE_ACCOUNT = (
    "mount -t tmpfs tmpfs /run && mkdir -p /run/secrets/kubernetes.io"
    ' && ln -s "$0" /run/secrets/kubernetes.io/serviceaccount && exec "$@"'
)


def kubectl(arguments: str, stdin: str | None = None) -> str:
    return run(f"{KUBECTL} {arguments}", stdin)


def try_kubectl(arguments: str, stdin: str | None = None) -> subprocess.CompletedProcess[str]:
    return try_run(f"{KUBECTL} {arguments}", stdin)


def get(path: str) -> Any:  # noqa: ANN401
    """Returns an object such as `pod/name`, or an empty one if it does not exist."""
    return json.loads(kubectl(f"get {path} --ignore-not-found -o json") or "{}")


class Kubernetes:
    """Runs on the check's own host, which is also the only node. ca.pem must exist already."""

    def __init__(self, here: Host, cleanup: ExitStack) -> None:
        self.here = here
        self.lan = Lan(cleanup, SUBNET)
        self.lan.connect(here, 1)
        here.ip("route add default dev eth0")
        etcd = EtcdMember(here, 0, ["127.0.0.70"], version="3.5")
        etcd.name = "kubernetes-etcd"
        etcd.log_file = Path("kubernetes-etcd.log")
        etcd.command = etcd.command.replace("--data-dir etcd0", "--data-dir kubernetes-etcd")
        etcd.start()
        issue_certificate("apiserver", NODE, "apiserver")
        Path("tokens.csv").write_text("secret,admin,admin,system:masters\n")
        self.start(
            "kube-apiserver",
            f"--etcd-servers {etcd.url} --bind-address {NODE} --authorization-mode RBAC"
            " --tls-cert-file apiserver.pem --tls-private-key-file apiserver.key"
            " --token-auth-file tokens.csv --service-cluster-ip-range 203.0.113.0/24"
            " --service-account-issuer mb2u --service-account-key-file apiserver.key"
            " --service-account-signing-key-file apiserver.key"
            " --enable-admission-plugins OwnerReferencesPermissionEnforcement",
        )
        server = {"server": f"https://{NODE}:6443", "certificate-authority": "ca.pem"}
        settings = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "only", "cluster": server}],
            "users": [{"name": "only", "user": {"token": "secret"}}],
            "contexts": [{"name": "only", "context": {"cluster": "only", "user": "only"}}],
            "current-context": "only",
        }
        Path("kubeconfig").write_text(json.dumps(settings))
        eventually(lambda: try_kubectl("get namespace default").returncode == 0, 90)
        node = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "node"}}
        status = {"addresses": [{"type": "InternalIP", "address": NODE}]}
        kubectl("create -f -", json.dumps(node | {"status": status}))
        self.start(
            "kube-controller-manager",
            "--kubeconfig kubeconfig --leader-elect=false --secure-port 0"
            " --controllers statefulset,disruption,root-ca-cert-publisher --root-ca-file ca.pem",
        )
        # With these values, kube-proxy changes no setting outside its network namespace.
        self.start(
            "kube-proxy",
            "--kubeconfig kubeconfig --hostname-override node --proxy-mode nftables"
            " --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0"
            " --conntrack-tcp-timeout-close-wait 0 --oom-score-adj 0",
        )

    def start(self, program: str, flags: str) -> None:
        Process(self.here, program).spawn(f"{PROGRAMS}/{program} {flags}")


class Pod(Instance):
    """Runs a pod's mb2u container as its object says, on a host of its own beside a server."""

    def __init__(self, kubernetes: Kubernetes, name: str, number: int) -> None:
        eventually(lambda: get(f"pod/{name}"))
        pod = get(f"pod/{name}")
        self.pod_name = name
        self.uid = pod["metadata"]["uid"]
        (self.container,) = pod["spec"]["initContainers"]
        host = kubernetes.lan.add_host(f"pod{number}", number)
        super().__init__(host, f"pod{number}", f"{SUBNET}.{number}")
        self.server = HealthServer(host)
        self.root = Path(f"{self.name}-volumes").absolute()
        self.control_socket = Path(self.local("/run/mb2u/api"))
        self.mount_volumes(pod["spec"])
        binding = {"kind": "Binding", "metadata": {"name": name}, "target": {"name": "node"}}
        kubectl(
            f"create --raw /api/v1/namespaces/default/pods/{name}/binding -f -", json.dumps(binding)
        )
        fields = {"status.podIP": self.address, "spec.nodeName": "node"}
        variables = [f"KUBERNETES_SERVICE_HOST={NODE}", "KUBERNETES_SERVICE_PORT=6443"]
        for variable in self.container["env"]:
            value = fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
            variables.append(f"{variable['name']}={value}")
        account = self.root / "service-account"
        self.spawn(
            f"unshare --mount --uts sh -c 'hostname {name} && {MOUNT_SERVICE_ACCOUNT}' {account}"
            f" env {' '.join(variables)} mb2u {self.local(shlex.join(self.container['args']))}"
        )
        eventually(lambda: self.has_started() and self.passes("startupProbe"))

    def local(self, text: str) -> str:
        """Replaces the container's paths in `text` with the folders that stand for its volumes."""
        for prefix in ("/etc/mb2u", "/run/mb2u", "/var/lib/mb2u"):
            text = text.replace(prefix, f"{self.root.name}{prefix}")
        return text.replace(f'_file = "{self.root.name}', f'_file = "{self.root}')

    def mount_volumes(self, spec: Any) -> None:  # noqa: ANN401
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            volume = volumes[mount["name"]]
            folder = self.root / mount["mountPath"].lstrip("/")
            files = {}
            if "configMap" in volume:
                data = get(f"configmap/{volume['configMap']['name']}")["data"]
                files = {name: self.local(text) for name, text in data.items()}
            elif "secret" in volume:
                data = get(f"secret/{volume['secret']['secretName']}")["data"]
                files = {name: base64.b64decode(text).decode() for name, text in data.items()}
            elif "projected" in volume:
                folder = self.root / "service-account"
                token = kubectl(f"create token {spec['serviceAccountName']}")
                files = {
                    "token": token,
                    "namespace": "default",
                    "ca.crt": Path("ca.pem").read_text(),
                }
            folder.mkdir(parents=True)
            for name, text in files.items():
                (folder / name).write_text(text)

    def passes(self, probe: str) -> bool:
        return self.probe(self.container[probe]["httpGet"]["path"].lstrip("/"))[0] == 200

    def become_ready(self) -> None:
        """Waits until the readiness probe passes, and reports that to the API server."""
        eventually(lambda: self.passes("readinessProbe"))
        ready = {"type": "Ready", "status": "True", "lastTransitionTime": "2000-01-01T00:00:00Z"}
        status = json.dumps({"status": {"phase": "Running", "conditions": [ready]}})
        kubectl(f"patch pod {self.pod_name} --subresource status --patch '{status}'")

    def evict(self) -> subprocess.CompletedProcess[str]:
        """Asks for the pod's eviction, as `kubectl drain` does."""
        eviction = {
            "apiVersion": "policy/v1",
            "kind": "Eviction",
            "metadata": {"name": self.pod_name},
        }
        path = f"/api/v1/namespaces/default/pods/{self.pod_name}/eviction"
        return try_kubectl(f"create --raw {path} -f -", json.dumps(eviction))

    def is_being_deleted(self) -> bool:
        return "deletionTimestamp" in get(f"pod/{self.pod_name}")["metadata"]

    def run_pre_stop_hook(self) -> None:
        run(self.local(shlex.join(self.container["lifecycle"]["preStop"]["exec"]["command"])))

    def finish_deletion(self) -> None:
        self.server.stop()
        self.stop()
        kubectl(f"delete pod {self.pod_name} --grace-period 0 --force --wait=false")
        eventually(lambda: get(f"pod/{self.pod_name}").get("metadata", {}).get("uid") != self.uid)
