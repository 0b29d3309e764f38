"""The checks that need the bonding, team, ipvlan and VLAN modules run on Debian's kernel."""

import re
import sys
from pathlib import Path

from virtual_machine import run_in_guest

CHECKS = Path(__file__).parent
MODULES = ["veth", "bonding", "team", "8021q", "ipvlan", "xfrm_user"]


def test_stacked_interfaces_and_vlans_on_debians_kernel() -> None:
    options = "-v -p no:cacheprovider --disable-plugin-autoload --color=no --tb=short"
    pytest = [sys.executable, "-m", "pytest", *options.split()]
    console = run_in_guest([*pytest, str(CHECKS / "guest_checks.py")], MODULES)
    print(console)
    assert re.search(r"= \d+ passed in ", console), "a check was skipped, or none ran"
