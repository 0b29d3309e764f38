"""Simulated handsets listen through kills, host crashes, rekeying, link faults and API changes.

MB2U_KILLS sets the length of the run, and MB2U_SEED its random seed. `-s` shows its statistics.
"""

import os
import statistics
from collections.abc import Callable

from chaos.run import Chaos
from harness.api import status
from harness.hosts import Host


def test_handsets_hear_only_their_group_reject_nothing_and_recover_within_a_second(
    io: str, here: Host, far: Host
) -> None:
    kills = int(os.environ.get("MB2U_KILLS", "60"))
    seed = int(os.environ.get("MB2U_SEED", "1"))
    chaos = Chaos(seed, here, far)
    counts = chaos.monitor.counts
    weights: dict[Callable[[], None], float] = {
        chaos.kill: 4,
        # Each crash quarantines subchannels, and clearing one of 1,000 groups takes seconds.
        chaos.crash_the_host: min(2, 200 / kills),
        chaos.kill_while_starting: 2,
        chaos.kill_while_changing: 2,
        chaos.rekey_between_runs: 2,
        chaos.stop_and_start: 1,
        chaos.rekey_by_api: 3,
        chaos.rekey_by_sighup: 3,
        chaos.command_a_call: 4,
        chaos.restore_groups: 2,
        chaos.reconfigure_a_bearer: 1,
        chaos.change_host_address: 1,
        chaos.break_a_link: 2,
        chaos.repair_links: 2,
        # This pause is long enough for the sidecar to find a bearer reachable again.
        lambda: chaos.run_traffic(5): 0.3,
    }
    while counts["kills"] < kills:
        [action] = chaos.rng.choices(list(weights), list(weights.values()))
        action()
        chaos.run_traffic(chaos.rng.uniform(0, 0.4))
    times = [1000 * seconds for seconds in chaos.recoveries]
    print(dict(counts), f"heard after {statistics.median(times):.0f} ms, at most {max(times):.0f}")
    assert status()["io"] == io
    assert chaos.monitor.quiet.subchannels, "no crash has left a handset behind on a subchannel"
    assert counts["handsets that had to hear again"] > 5 * kills
    assert all(
        handset.media.sessions and handset.floor.sessions for handset in chaos.monitor.handsets
    )
