"""Injects faults into two sidecars and three etcd members, during speech and API changes.

MB2U_FAULTS sets the number of faults, and MB2U_SEED their order. `-s` shows the longest silence for
each kind of fault.
"""

import os
import random
from collections import Counter, defaultdict
from contextlib import ExitStack

from pair.faults import KINDS, Faults
from pair.site import Site


def test_no_change_is_lost_no_nonce_repeats_and_each_group_keeps_its_subchannel(
    cleanup: ExitStack,
) -> None:
    count = int(os.environ.get("MB2U_FAULTS", len(KINDS)))
    rng = random.Random(int(os.environ.get("MB2U_SEED", "1")))
    site = Site(cleanup)
    kinds = [kind for _ in range(count) for kind in rng.sample(list(KINDS), len(KINDS))]
    silences = defaultdict[str, list[float]](list)
    roles = site.wait_until_stable()
    rejected = Counter[str]()
    for kind in kinds[:count]:
        site.monitor.longest_silence = 0
        rejected_before = site.monitor.counts["rejected"]
        KINDS[kind](Faults(site, rng, *roles))
        roles = site.wait_until_stable()
        silences[kind].append(site.monitor.longest_silence)
        rejected[kind] += site.monitor.counts["rejected"] - rejected_before
        assert not site.monitor.counts["unmaps"] and not site.monitor.counts["moves"], kind
    for kind in (kind for kind in KINDS if kind in silences):
        print(f"{kind}: {len(silences[kind])} times, at most {1000 * max(silences[kind]):.0f} ms")
    print(
        len(site.monitor.nonces),
        "nonces,",
        site.changes.acknowledged,
        "changes,",
        site.monitor.counts,
    )
    print("Rejected by the handset:", +rejected)
    assert len(site.monitor.nonces) > 100 * count and site.monitor.counts["unread"] < 100 * count
