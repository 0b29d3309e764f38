"""Runs a command on Debian's kernel under QEMU, for checks that need modules this host may lack.

The guest sees the host's files read-only, and has no network device. It is emulated in software, so
it needs no KVM. scripts/install-tools unpacks QEMU, the kernel and BusyBox.
"""

import lzma
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from harness.paths import PROJECT

TOOLS = PROJECT / "target/tools"
GUEST = TOOLS / "guest"
BUSYBOX = GUEST / "bin/busybox"
FILE_SHARING_MODULES = ["9pnet_virtio", "9p"]
# A guest that is still running after this long has hung.
TIMEOUT_SECONDS = 900

INIT = """#!/busybox sh
set -e
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs devtmpfs /host/dev
/busybox mkdir /host/dev/shm
/busybox mount -t tmpfs tmpfs /host/dev/shm
/busybox mount -t tmpfs tmpfs /host/run
exec /busybox switch_root /host /bin/sh -c {script}
"""


def modules_in_load_order(names: Iterable[str]) -> dict[str, bytes]:
    """The contents of each named kernel module, after those of the modules that it depends on."""
    files = {path.name.removesuffix(".ko.xz"): path for path in GUEST.rglob("*.ko.xz")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        if name in ordered:
            return
        contents = lzma.decompress(files[name].read_bytes())
        dependencies = re.search(rb"\0depends=([^\0]*)", contents)
        assert dependencies, f"the module {name} does not list its dependencies"
        for dependency in filter(None, dependencies[1].decode().split(",")):
            add(dependency)
        ordered[name] = contents

    for name in names:
        add(name)
    return ordered


def write_initramfs(archive: Path, script: str, modules: Iterable[str]) -> None:
    root = archive.with_suffix(".d")
    for folder in ("modules", "host"):
        (root / folder).mkdir(parents=True)
    shutil.copy(BUSYBOX, root)
    for number, (name, contents) in enumerate(modules_in_load_order(modules).items()):
        (root / f"modules/{number:02}-{name}.ko").write_bytes(contents)
    (root / "init").write_text(INIT.format(script=shlex.quote(script)))
    (root / "init").chmod(0o755)
    listing = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    with archive.open("wb") as file:
        command = [str(BUSYBOX), "cpio", "-o", "-H", "newc"]
        subprocess.run(command, input=listing.encode(), stdout=file, cwd=root, check=True)


def run_in_guest(command: list[str], modules: list[str]) -> str:
    """Runs a command that must succeed, and returns all that the guest wrote to its console."""
    kernels = list(GUEST.glob("boot/vmlinuz-*"))
    assert len(kernels) == 1, f"{GUEST} must hold one kernel; run scripts/install-tools"
    script = f"""
        export PATH={shlex.quote(os.environ["PATH"])} TMPDIR=/run
        uname -sr
        {shlex.join(command)}
        echo "The command exited with status $?."
        {shlex.quote(str(BUSYBOX))} reboot -f"""
    write_initramfs(Path("initramfs"), script, FILE_SHARING_MODULES + modules)
    qemu = [
        str(TOOLS / "usr/bin/qemu-system-x86_64"),
        *("-L", str(TOOLS / "usr/share/qemu"), "-L", str(TOOLS / "usr/share/seabios")),
        *("-accel", "tcg", "-cpu", "qemu64", "-m", "1G", "-no-reboot"),
        *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "file:console.log"),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        *("-kernel", str(kernels[0]), "-initrd", "initramfs"),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off"),
    ]
    environment = os.environ | {"QEMU_MODULE_DIR": str(TOOLS / "usr/lib/x86_64-linux-gnu/qemu")}
    subprocess.run(qemu, env=environment, timeout=TIMEOUT_SECONDS, check=True)
    console = Path("console.log").read_text(errors="replace")
    assert "The command exited with status 0." in console, console
    return console
