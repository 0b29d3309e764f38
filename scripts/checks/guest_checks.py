"""Checks that test_xdp_guest.py runs inside a virtual machine. The host does not collect them."""

import re

import pytest
from harness.api import status
from harness.hosts import Host
from harness.sidecar import Sidecar
from harness.timing import eventually
from test_xdp import (
    PACKETS,
    XDP,
    Traffic,
    check_that_becoming_a_member_detaches,
    check_that_the_sidecar_uses_sockets,
    move_address_to,
    stack_on_down0,
)


@pytest.mark.parametrize("kind", ["bond", "team"])
def test_a_master_stays_on_sockets(kind: str, here: Host, far: Host) -> None:
    stack_on_down0(here, kind)
    check_that_the_sidecar_uses_sockets("top0", f"of type {kind}", here, far)


def test_an_ipvlan_stays_on_sockets(here: Host, far: Host) -> None:
    here.ip("link add link down0 name top0 type ipvlan mode l2")
    move_address_to(here, "top0")
    check_that_the_sidecar_uses_sockets("top0", "of type ipvlan", here, far)


def test_a_vlan_interface_stays_on_sockets(here: Host, far: Host) -> None:
    for host in (here, far):
        host.ip("link add link down0 name top0 up type vlan id 7")
    move_address_to(here, "top0")
    check_that_the_sidecar_uses_sockets("top0", "of type vlan", here, far, sent_from="top0")


@pytest.mark.parametrize("kind", ["bond", "team"])
def test_an_interface_is_detached_while_it_is_a_member(kind: str, here: Host, far: Host) -> None:
    check_that_becoming_a_member_detaches(kind, here, far)


@pytest.mark.parametrize("protocol", ["802.1Q", "802.1ad"])
def test_frames_of_another_vlan_are_never_accepted(protocol: str, here: Host, far: Host) -> None:
    def check_that_only_untagged_frames_arrive(io: str) -> None:
        traffic.send("vlan7")
        traffic.send("down0")
        # The untagged frames were sent last, so a tagged one that was accepted is counted by now.
        assert traffic.relayed() == {"down0": PACKETS}
        assert status()["io"] == io

    far.ip(f"link add link down0 name vlan7 up type vlan protocol {protocol} id 7")
    for host in (here, far):
        host.set_vlan_offload("down0", "on")
    traffic = Traffic(here, far)
    with Sidecar(here, flags=XDP).running(Traffic.CONFIG):
        check_that_only_untagged_frames_arrive("sockets")

        # The commands in the reason are all that the operator needs.
        for_this_end, for_the_peer = re.findall("`(.*?)`", status()["xdp_problem"])
        far.run(for_the_peer.replace("PEER", "down0"))
        here.run(for_this_end)
        eventually(lambda: status()["io"] == "xdp")
        check_that_only_untagged_frames_arrive("xdp")
        assert status()["xdp_received"] == PACKETS

        for host in (here, far):
            host.set_vlan_offload("down0", "on")
        eventually(lambda: status()["xdp_problem"])
        check_that_only_untagged_frames_arrive("sockets")


def test_frames_of_the_hosts_own_vlan_arrive_by_socket(here: Host, far: Host) -> None:
    for host in (here, far):
        host.ip("link add link down0 name vlan7 up type vlan id 7")
    move_address_to(here, "vlan7")
    traffic = Traffic(here, far)
    with Sidecar(here, flags=XDP).running(Traffic.CONFIG):
        traffic.send("vlan7")
        assert traffic.relayed() == {"vlan7": PACKETS}
        assert (status()["io"], status()["xdp_received"]) == ("xdp", 0)
