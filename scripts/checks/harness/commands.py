"""Runs commands to completion. A command line is split as a shell would, but no shell runs it."""

import shlex
import subprocess
from array import array
from pathlib import Path


def try_run(
    command: str, stdin: str | None = None, seconds: float | None = None
) -> subprocess.CompletedProcess[str]:
    """Runs a command that may fail, and returns its exit code and its output."""
    arguments = shlex.split(command)
    return subprocess.run(arguments, input=stdin, capture_output=True, text=True, timeout=seconds)


def run(command: str, stdin: str | None = None) -> str:
    """Runs a command that must succeed, and returns its standard output."""
    done = try_run(command, stdin)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


def run_expecting_failure(command: str, seconds: float | None = None) -> str:
    """Runs a command that must exit with code 1, and returns its standard error."""
    done = try_run(command, seconds=seconds)
    assert done.returncode == 1, f"{command}\n{done.stdout}{done.stderr}"
    return done.stderr


def make_certificate(name: str, common_name: str, options: str = "", key: str = "rsa:2048") -> None:
    """Writes NAME.pem and NAME.key. The certificate is self-signed unless `options` name a CA."""
    files = f"-keyout {name}.key -out {name}.pem"
    subject = f"/CN={common_name}" if common_name else "/O=mb2u"
    run(f"openssl req -x509 -newkey {key} -nodes -subj {subject} {options} {files}")


def decoded(path: str | Path, options: str = "") -> "array[int]":
    """Decodes an audio file to 16-bit samples with ffmpeg, which must report no error."""
    command = f"ffmpeg -nostdin -v error {options} -i file:{path} -f s16le -"
    done = subprocess.run(shlex.split(command), capture_output=True, check=True)
    assert not done.stderr
    return array("h", done.stdout)
