"""The guides work as typed."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from support import PROJECT, shared


@pytest.mark.parametrize("guide", ["getting-started", "integration"])
def test_the_commands_run_and_print_what_the_guide_shows(guide: str) -> None:
    text = (PROJECT / f"docs/{guide}.md").read_text()
    Path("call.pcap").symlink_to(shared("captures/g711.pcap"))
    shutil.copy(PROJECT / "examples/broadcast.py", ".")
    # Blocks marked `console` install things or run until interrupted.
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    with open("output", "wb") as output:
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        shell = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        assert shell.wait(120) == 0, Path("output").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed = Path("output").read_text()
    for line in "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)).splitlines():
        assert line.strip() in printed, printed
