"""The guides work as typed."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from harness.commands import decoded
from harness.paths import PROJECT, shared


def blocks(kind: str, text: str) -> str:
    return "".join(re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL))


def follow(text: str) -> str:
    # Blocks marked `console` install things or run until interrupted.
    script = blocks("sh", text)
    with open("output", "wb") as output:
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        shell = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        assert shell.wait(120) == 0, Path("output").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return Path("output").read_text()


def test_the_readme_leads_from_nothing_to_sound_in_three_commands() -> None:
    text = (PROJECT / "README.md").read_text()
    assert len(blocks("sh", text).splitlines()) == 3
    follow(text)
    for file in ["flow-1@example.org.wav", "flow-2@example.org.wav"]:
        samples = decoded(f"heard/{file}")
        assert len(samples) > 3 * 8000 and max(samples) > 8000


def test_each_example_of_getting_started_prints_its_own_lines_in_their_order() -> None:
    for section in (PROJECT / "docs/guides/getting-started.md").read_text().split("\n## "):
        printed = rest = follow(section)
        for line in blocks("text", section).splitlines():
            _, found, rest = rest.partition(line)
            assert found, f"{line}\n{printed}"
        assert not re.search("UNREACHABLE|WARN|ERROR", printed), printed
    first, lossy, lossier = (
        decoded(f"{folder}/flow-1@example.org.wav") for folder in ["heard", "lossy", "lossier"]
    )
    assert len(first) == len(lossy) == len(lossier)
    assert first.count(0) < lossy.count(0) < lossier.count(0)
    assert [*filter(None, decoded("live/fire@example.org.wav"))] == [*filter(None, first)]


def test_the_integration_guide_prints_what_it_shows() -> None:
    text = (PROJECT / "docs/guides/integration.md").read_text()
    Path("call.pcap").symlink_to(shared("captures/g711.pcap"))
    shutil.copy(PROJECT / "examples/broadcast.py", ".")
    printed = follow(text)
    for line in blocks("text", text).splitlines():
        assert line.strip() in printed, printed
