"""Measures the history on real sidecars, and prints the figures. `mb2u` must be on PATH.

bench_history.py workers    a worker's CPU time with and without the history
bench_history.py rate       2,000 talk bursts per second, with 9,000 in progress at a time
bench_history.py query      queries for one call and hour among ten million bursts
"""

import os
import random
import resource
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from harness.api import Api
from harness.config import bearer, call, key, table
from harness.packets import IDLE, TAKEN, floor, speech
from harness.timing import eventually

FRAMES_PER_SECOND = 50
FIRST_PORT = 10000
SIDECAR_CORE, GENERATOR_CORE = sorted(os.sched_getaffinity(0))[:2]


class MeasuredSidecar(Api):
    """A sidecar with one worker, whose calls listen on consecutive ports of `address`."""

    def __init__(self, state: Path, address: str, pid: int) -> None:
        super().__init__(state / "api")
        self.history_file = state / "history.sqlite"
        self.address = address
        self.pid = pid

    def has_started(self) -> bool:
        try:
            return bool(self.status()["calls"])
        except OSError:
            return False

    def cpu_seconds(self, thread_name: str) -> float:
        threads = Path(f"/proc/{self.pid}/task").iterdir()
        named = (path for path in threads if (path / "comm").read_text().strip() == thread_name)
        return sum(int((path / "schedstat").read_text().split()[0]) for path in named) / 1e9

    def query_file(self, sql: str) -> tuple[int, ...]:
        with closing(sqlite3.connect(self.history_file)) as database:
            return tuple(database.execute(sql).fetchone())


@contextmanager
def run_sidecar(
    address: str, calls: int, calls_per_area: int, history: dict[str, int]
) -> Iterator[MeasuredSidecar]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as sockets:
        config = table("runtime", {"cores": [SIDECAR_CORE]}) + table("history", history) + key()
        for area in range(calls // calls_per_area):
            # This socket is never read, so the kernel discards the bearer's datagrams.
            bmsc = sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            bmsc.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            bmsc.bind((address, 0))
            config += bearer(
                f"bearer-{area}",
                area=f"area-{area}",
                tmgi=f"{area + 1:06x}",
                bmsc="{}:{}".format(*bmsc.getsockname()),
                general_purpose_ssrc=area + 1,
                max_cid=63,
            )
        for number in range(calls):
            settings = f"media_key = 'k'\nareas = ['area-{number // calls_per_area}']"
            config += call(settings, f"{address}:{FIRST_PORT + number}", f"group-{number}")
        Path(folder, "mb2u.toml").write_text(config)
        state = Path(folder, "state")
        flags = f"--config {folder}/mb2u.toml --state-dir {state} --control-socket {state}/api"
        with subprocess.Popen(["mb2u", "run", "--log-level", "error", *flags.split()]) as process:
            try:
                sidecar = MeasuredSidecar(state, address, process.pid)
                eventually(sidecar.has_started)
                yield sidecar
            finally:
                process.terminate()


class Talkers:
    """Each call has a talk burst of 4.5 s every 5 s, between a Floor Taken and a Floor Idle."""

    CYCLE_FRAMES = 5 * FRAMES_PER_SECOND
    BURST_FRAMES = 225

    def __init__(self, calls: int, frames_per_packet: int) -> None:
        self.calls = calls
        self.frames_per_packet = frames_per_packet
        self.udp = socket.socket(type=socket.SOCK_DGRAM)
        self.frame = 0
        self.bursts = 0
        self.packets = 0

    def datagrams_of_frame(self) -> Iterator[tuple[int, bytes]]:
        """Yields the calls' numbers and datagrams. The calls' cycles are spread out evenly."""
        for offset in range(min(self.CYCLE_FRAMES, self.frame + 1)):
            cycle, position = divmod(self.frame - offset, self.CYCLE_FRAMES)
            for number in range(offset, self.calls, self.CYCLE_FRAMES):
                if position == 0:
                    self.bursts += 1
                    yield number, floor(TAKEN, 2 * cycle, f"sip:unit-{cycle}@example.org")
                elif position == self.BURST_FRAMES:
                    yield number, floor(IDLE, 2 * cycle + 1)
                elif position < self.BURST_FRAMES and position % self.frames_per_packet == 0:
                    self.packets += 1
                    yield number, speech(number + 1, self.frame // self.frames_per_packet)
                else:
                    break

    def talk(self, seconds: int, sidecars: list[MeasuredSidecar]) -> float:
        """Sends the same datagrams to each sidecar. Returns how many seconds that really took."""
        affinity = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {GENERATOR_CORE})
        start = time.monotonic()
        for frame in range(seconds * FRAMES_PER_SECOND):
            time.sleep(max(0, start + frame / FRAMES_PER_SECOND - time.monotonic()))
            for number, datagram in self.datagrams_of_frame():
                for sidecar in sidecars:
                    self.udp.sendto(datagram, (sidecar.address, FIRST_PORT + number))
            self.frame += 1
        os.sched_setaffinity(0, affinity)
        return time.monotonic() - start


def worker_cpu_ratio(keep_days: int) -> float:
    """Returns a worker's CPU time with `keep_days`, divided by that of one without a history.

    Both workers run on one core at the same time, so whatever else the host does affects both.
    """
    calls = 500
    with (
        run_sidecar("127.0.0.62", calls, 25, {"keep_days": keep_days}) as measured,
        run_sidecar("127.0.0.63", calls, 25, {"keep_days": 0}) as baseline,
    ):
        sidecars = [measured, baseline]
        talkers = Talkers(calls, frames_per_packet=1)
        talkers.talk(5, sidecars)
        before = [sidecar.cpu_seconds("mb2u-worker-0") for sidecar in sidecars]
        # The order is changed every second, because the first to be woken may be at an advantage.
        for _ in range(5):
            talkers.talk(1, sidecars)
            talkers.talk(1, sidecars[::-1])
        after = [sidecar.cpu_seconds("mb2u-worker-0") for sidecar in sidecars]
        return (after[0] - before[0]) / (after[1] - before[1])


def measure_workers() -> None:
    ratios: dict[int, list[float]] = {7: [], 0: []}
    for _ in range(7):
        for keep_days, found in ratios.items():
            found.append(worker_cpu_ratio(keep_days))
    for keep_days, found in ratios.items():
        spread = f"{min(found):.3f} to {max(found):.3f}"
        median = statistics.median(found)
        print(f"keep_days = {keep_days} against 0: median ratio {median:.3f}, from {spread}")


def measure_rate() -> None:
    calls = 10_000
    # The lower limit is reached within the run, so the oldest records are being deleted too.
    for max_mib in (1024, 16):
        with run_sidecar("127.0.0.62", calls, 10, {"max_mib": max_mib}) as sidecar:
            # With a packet every 400 ms, each report of a burst in progress has to be stored.
            talkers = Talkers(calls, frames_per_packet=20)
            seconds = talkers.talk(60, [sidecar])
            writer_share = sidecar.cpu_seconds("mb2u-history") / seconds
            time.sleep(1)
            bursts, packets = sidecar.query_file("SELECT count(*), sum(packets_in) FROM bursts")
            history = sidecar.status()["history"]
            print(
                f"max_mib = {max_mib}: {talkers.bursts / seconds:.0f} bursts per second, with"
                f" {writer_share:.0%} of a core for the writer; the file has {bursts} of"
                f" {talkers.bursts} bursts and {packets} of {talkers.packets} packets;"
                f" {history['missed']} missed; {history['bytes'] / 2**20:.1f} MiB"
            )


def fill(file: Path, bursts: int, start_ms: int, end_ms: int) -> None:
    """Adds bursts of 10,000 calls, evenly over a period, in the documented schema."""
    with closing(sqlite3.connect(file, timeout=30)) as database, database:
        database.execute("UPDATE coverage SET start_ms = ?", [start_ms])
        database.execute(
            """WITH RECURSIVE numbers (n) AS (
                   SELECT 0 UNION ALL SELECT n + 1 FROM numbers LIMIT :bursts),
               rows AS (SELECT n, n * 7919 % 10000 AS c, :start + n * :length / :bursts AS ms
                        FROM numbers)
               INSERT INTO bursts (id, end_ms, in_progress, call, group_id, area, bearer, talker,
                   ssrc, urgency, key_fingerprint, listeners, packets_in, packets_broadcast,
                   packets_unicast, unicast_shed, longest_pause_ms)
               SELECT ms * 65536 + n % 65536, ms + 4500, 0, 'group-' || c,
                   'sip:group-' || c || '@example.org', 'area-' || (c / 10), 'bearer-' || (c / 10),
                   'sip:unit-' || (n % 200000) || '@example.org', 1000000000 + n, 'normal',
                   '0123456789abcdef', 20, 225, 225, 0, 0, 20
               FROM rows""",
            {"bursts": bursts, "start": start_ms, "length": end_ms - start_ms},
        )
        database.commit()
        # The first column says whether the sidecar was making a checkpoint of its own.
        checkpoint = "PRAGMA wal_checkpoint(TRUNCATE)"
        eventually(lambda: not database.execute(checkpoint).fetchone()[0], 120)


def drop_from_page_cache(file: Path) -> None:
    with file.open("rb") as opened:
        os.fsync(opened.fileno())
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def as_text(ms: int) -> str:
    return f"{datetime.fromtimestamp(ms / 1000, UTC):%Y-%m-%dT%H:%M:%SZ}"


def time_queries(sidecar: MeasuredSidecar, start_ms: int, end_ms: int) -> None:
    hour_ms = 3_600_000
    choices = random.Random(1)
    for route in ("bursts", "timeline"):
        times: dict[str, list[float]] = {"from the disk": [], "from the page cache": []}
        for _ in range(30):
            first_ms = choices.randrange(start_ms, end_ms - hour_ms)
            period = f"from={as_text(first_ms)}&to={as_text(first_ms + hour_ms)}"
            path = f"history/{route}?call=group-{choices.randrange(10_000)}&{period}"
            drop_from_page_cache(sidecar.history_file)
            for found in times.values():
                asked = time.perf_counter()
                answer = sidecar.ask("GET", path)
                found.append(1000 * (time.perf_counter() - asked))
        count = len(answer["entries"] if route == "timeline" else answer)
        for source, found in times.items():
            figures = f"median {statistics.median(found):.1f} ms, slowest {max(found):.1f} ms"
            print(f"  {route} with {count} entries, {source}: {figures}")


def measure_queries() -> None:
    bursts = 10_000_000
    for name, seconds in [("six days", 6 * 86_400), ("2,000 per second", bursts // 2000)]:
        with run_sidecar("127.0.0.62", 10_000, 10, {"max_mib": 8192}) as sidecar:
            eventually(lambda: sidecar.status()["history"]["bytes"])
            end_ms = int(time.time() - 60) * 1000
            start_ms = end_ms - 1000 * seconds
            fill(sidecar.history_file, bursts, start_ms, end_ms)
            size = sidecar.history_file.stat().st_size
            print(f"{bursts} bursts, {name}: {size / bursts:.0f} bytes per burst")
            time_queries(sidecar, start_ms, end_ms)


def main() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    match sys.argv[1:]:
        case ["workers"]:
            measure_workers()
        case ["rate"]:
            measure_rate()
        case ["query"]:
            measure_queries()
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
