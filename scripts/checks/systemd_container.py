"""Boots a real systemd in a container, on a temporary overlay of this machine's file system."""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

from harness.commands import run, try_run
from harness.hosts import Host
from harness.timing import eventually


def remove_cgroup(group: Path) -> None:
    for path, _, _ in os.walk(group, topdown=False):
        os.rmdir(path)


def create_cgroups(cleanup: ExitStack) -> list[Path]:
    """Creates a cgroup in each hierarchy that systemd may use to track its services."""
    mounts = (line.split() for line in Path("/proc/mounts").read_text().splitlines())
    roots = [mount[1] for mount in mounts if mount[2] == "cgroup2" or "name=systemd" in mount[3]]
    groups = [Path(root, f"mb2u-check-{os.getpid()}") for root in roots]
    for group in groups:
        group.mkdir()
        cleanup.callback(remove_cgroup, group)
    return groups


class SystemdContainer:
    """A booted container that shares the network namespace of `host`."""

    def __init__(self, host: Host, cleanup: ExitStack) -> None:
        layers = Path("layers").absolute()
        self.root = Path("root").absolute()
        for folder in (layers, self.root):
            folder.mkdir()
        run(f"mount -t tmpfs tmpfs {layers}")
        cleanup.callback(run, f"umount {layers}")
        run(f"mkdir {layers}/upper {layers}/work")
        options = f"lowerdir=/,upperdir={layers}/upper,workdir={layers}/work"
        run(f"mount -t overlay overlay -o {options} {self.root}")
        cleanup.callback(run, f"umount {self.root}")
        # The container must start none of this machine's services, but must let a newly installed
        # package start its own.
        shutil.rmtree(self.root / "etc/systemd/system")
        (self.root / "usr/sbin/policy-rc.d").unlink(missing_ok=True)
        (self.root / "etc/machine-id").write_text("1" * 32 + "\n")
        join_cgroups = "".join(
            f"echo $$ >{group}/cgroup.procs; " for group in create_cgroups(cleanup)
        )
        boot = (
            f"systemd-nspawn --boot --register=no --keep-unit --link-journal=no -D {self.root}"
            f" --network-namespace-path=/run/netns/{host.name} --console=pipe"
            " --capability=CAP_NET_ADMIN systemd.unit=basic.target"
        )
        with open("boot.log", "wb") as log:
            command = ["sh", "-c", f"{join_cgroups}exec {boot}"]
            self.nspawn = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        cleanup.callback(self.halt)
        eventually(self.is_up, 60)

    def init_pids(self) -> list[int]:
        listing = try_run(f"pgrep -xP {self.nspawn.pid} systemd")
        return [int(pid) for pid in listing.stdout.split()]

    def is_up(self) -> bool:
        assert self.nspawn.poll() is None, Path("boot.log").read_text()
        command = "systemctl is-active --quiet basic.target"
        return bool(self.init_pids()) and try_run(self.inside(command)).returncode == 0

    def inside(self, command: str) -> str:
        path = "/usr/sbin:/usr/bin:/sbin:/bin"
        return f"nsenter --all --target {self.init_pids()[0]} env -i PATH={path} {command}"

    def run(self, command: str) -> str:
        return run(self.inside(command))

    def halt(self) -> None:
        for pid in self.init_pids():
            os.kill(pid, signal.SIGKILL)
        self.nspawn.wait(30)
