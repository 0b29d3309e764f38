"""The history's file, as another SQLite library reads it, and on a disk that fills up."""

import csv
import io
import os
import re
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from harness.commands import run
from harness.config import bearer, call
from harness.hosts import Host
from harness.packets import IDLE, TAKEN, floor, speech
from harness.paths import PROJECT
from harness.sidecar import Sidecar
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

ADDRESS = "127.0.0.61"
MIB = 1 << 20
MANUAL = (PROJECT / "docs/history.md").read_text()
# The area `east` has no bearer, so every burst has packets that are not broadcast.
CONFIG = bearer() + call("areas = ['default', 'east']", name="fire")


def talk(here: Host, number: int, talker: str = "sip:unit@x") -> None:
    """Sends one talk burst of ten packets."""
    frames = [speech(number, frame) for frame in range(10)]
    server = here.udp(ADDRESS)
    for datagram in [floor(TAKEN, 2 * number, talker), *frames, floor(IDLE, 2 * number + 1)]:
        server.sendto(datagram, (ADDRESS, 5004))


def recorded_talkers(sidecar: Sidecar) -> list[str]:
    bursts = sidecar.ask("GET", "history/bursts?call=fire&area=default")
    return [burst["talker"] for burst in bursts if not burst["in_progress"]]


def test_the_manuals_schema_and_queries_fit_the_file_of_a_running_sidecar(here: Host) -> None:
    here.udp(ADDRESS, 6000)
    with Sidecar(here).running(CONFIG) as sidecar:
        talk(here, 1, "sip:engine-7@example.org")
        eventually(lambda: recorded_talkers(sidecar))
        uri = f"file:{sidecar.state}/history.sqlite?mode=ro"
        with closing(sqlite3.connect(uri, uri=True)) as database:
            queries = re.findall(r"```sql\n(.*?)```", MANUAL, re.DOTALL)
            assert len(queries) == 2
            for query in queries:
                assert database.execute(query).fetchall(), query
            for (name,) in database.execute("SELECT name FROM sqlite_schema WHERE type = 'table'"):
                section = MANUAL.split(f"\n### `{name}`\n")[1].split("\n#")[0]
                for _, column, *_ in database.execute(f"PRAGMA table_xinfo({name})"):
                    assert f"`{column}`" in section, (name, column)
            database.execute("VACUUM INTO 'copy.sqlite'")
    with closing(sqlite3.connect("copy.sqlite")) as copy:
        assert copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert copy.execute("PRAGMA user_version").fetchall() == [(1,)]
        counts = "SELECT area, packets_in, packets_broadcast, not_broadcast FROM bursts"
        assert sorted(copy.execute(counts)) == [
            ("default", 10, 10, None),
            ("east", 10, 0, '{"no_subchannel":10}'),
        ]


def test_another_csv_parser_finds_no_formula_with_either_delimiter(here: Host) -> None:
    here.udp(ADDRESS, 6000)
    with Sidecar(here).running(CONFIG) as sidecar:
        talk(here, 1, '=1+1;"@SUM(A1)",-2\n+3')
        eventually(lambda: recorded_talkers(sidecar))
        text = run("mb2u ctl history fire --csv")
    assert "SUM(A1)" in text
    assert len({len(row) for row in csv.reader(io.StringIO(text))}) == 1
    for delimiter in ",;":
        for row in csv.reader(io.StringIO(text), delimiter=delimiter):
            assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in row), row


def test_the_history_leaves_a_nearly_full_disk_to_the_state_and_says_what_it_missed(
    here: Host, cleanup: ExitStack
) -> None:
    def leave_free(mib: int) -> None:
        Path("disk/filler").unlink(missing_ok=True)
        with open("disk/filler", "wb") as filler:
            os.posix_fallocate(filler.fileno(), 0, shutil.disk_usage("disk").free - mib * MIB)

    Path("disk").mkdir()
    run("mount -t tmpfs -o size=160m tmpfs disk")
    cleanup.callback(run, "umount disk")
    here.udp(ADDRESS, 6000)
    sidecar = Sidecar(here, state=Path("disk/state"), control_socket=Path("api"), address=ADDRESS)
    with sidecar.running(CONFIG):
        talk(here, 1, "before")
        eventually(lambda: recorded_talkers(sidecar) == ["before"])

        leave_free(100)
        eventually(lambda: "MiB free" in str(sidecar.status()["history"]["problem"]))
        free_bytes = shutil.disk_usage("disk").free
        talk(here, 2, "during")
        # The burst has a record in each of the two areas.
        eventually(lambda: sidecar.status()["history"]["missed"] == 2)
        assert shutil.disk_usage("disk").free == free_bytes
        assert "mb2u_history_failing 1" in sidecar.probe("metrics")[1]
        assert "cannot write the history" in sidecar.log()
        assert sidecar.ask("GET", "calls/fire/status")["packets_in"] == 24
        sidecar.ask("PATCH", "calls/fire", {"priority": 3})
        eventually(lambda: sidecar.status()["history"]["missed"] == 3)

        leave_free(140)
        eventually(lambda: not sidecar.status()["history"]["problem"])
        talk(here, 3, "after")
        eventually(lambda: recorded_talkers(sidecar) == ["before", "after"])
        timeline = run("mb2u ctl --control-socket api history fire")
        assert "The history missed 3 records: the disk has less than 128 MiB free" in timeline
