"""AF_XDP sends and receives exactly what the sockets would, and leaves nothing behind."""

import json
import select
import shutil
import signal
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pytest
from harness.api import DEFAULT_NAME, ask, status
from harness.commands import run, run_expecting_failure
from harness.config import bearer, call, key, socket_address
from harness.hosts import Host
from harness.packets import floor, receive_pending, rtp
from harness.paths import PROJECT
from harness.sidecar import Sidecar, lose_shared_memory
from harness.talker import Talker
from harness.timing import eventually

pytestmark = pytest.mark.mostly_waiting

V4 = "198.51.100."
V6 = "2001:db8:1::"
XDP = "--xdp-interface down0"
NO_MAP_REPEATS = "--map-repeat-ms 60000"
CAPABILITIES = ["bpf", "ipc_lock", "net_admin", "net_raw"]
# Far more seconds than a netlink notification takes to reach a worker.
NOTIFICATION_SECONDS = 0.3
PACKETS = 100
each_ip_version = pytest.mark.parametrize("subnet", [V4, V6])


def simple_config(subnet: str = V4, bmsc: str = "") -> str:
    to = socket_address(bmsc or f"{subnet}2", 6000)
    return bearer(bmsc=to, compression="none") + call(
        "from = 'any'", socket_address(f"{subnet}1", 5004)
    )


class Server(Talker):
    def __init__(self, far: Host, subnet: str = V4) -> None:
        super().__init__(far.udp(f"{subnet}2"), f"{subnet}1")

    def until_by_xdp(self) -> None:
        before = status()["xdp_sent"]
        self.until(lambda: status()["xdp_sent"] > before + 2)

    def is_heard(self, bmsc: socket.socket, padding: int = 0, seconds: float = 10) -> bool:
        packet = self.speak(padding)
        end = time.monotonic() + seconds
        while select.select([bmsc], [], [], max(0, end - time.monotonic()))[0]:
            if bmsc.recv(2048)[28:] == packet:
                return True
        return False


def raw_socket(host: Host, device: str = "down0") -> socket.socket:
    """Opens a raw socket that reads and writes Ethernet frames on `device`."""
    with host.entered():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
    host.cleanup.enter_context(raw).bind((device, 0))
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    return raw


def is_attached(host: Host, device: str = "down0") -> bool:
    return "prog/xdp" in host.run(f"ip link show {device}")


def udp_in(frame: bytes) -> bytes | None:
    if frame[12:14] == b"\x08\x00":
        return frame[34:] if frame[23] == 17 else None
    return frame[54:] if frame[12:14] == b"\x86\xdd" and frame[20] == 17 else None


@pytest.mark.alone
@each_ip_version
@pytest.mark.parametrize("workers", [1, 2])
def test_xdp_sends_the_same_frames_as_the_kernel(
    subnet: str, workers: int, here: Host, far: Host
) -> None:
    def frames_with(flags: str) -> dict[int, list[bytes]]:
        lose_shared_memory(Path(DEFAULT_NAME))
        shutil.rmtree(DEFAULT_NAME, ignore_errors=True)
        by_port: dict[int, list[bytes]] = {6000: [], 6001: [], 8000: []}
        with Sidecar(here, flags=f"{NO_MAP_REPEATS} --workers {workers} {flags}").running(config):
            for n in range(300):
                server.sendto(rtp(n) if n % 50 else floor(2, n), (f"{subnet}1", 5004))
                # Wait for each packet, so that both runs process the same sequence.
                member.recv(2048)
                time.sleep(0.001)
            counts = status()
        assert counts["xdp_received"] == (300 if flags else 0)
        assert counts["xdp_sent"] > 750 if flags else counts["xdp_sent"] == 0
        for frame in receive_pending(raw):
            if (udp := udp_in(frame)) and (port := int.from_bytes(udp[2:4])) in by_port:
                # Leave out the IPv4 identification, which the kernel assigns, and the checksum.
                by_port[port].append(
                    frame[:18] + frame[20:24] + frame[26:] if subnet == V4 else frame
                )
        return by_port

    def bearer_for(n: int) -> str:
        ends = {
            "bmsc": socket_address(f"{subnet}2", 6000 + n),
            "outer_source": socket_address(f"{subnet}1", 6900),
        }
        return bearer(f"b{n}", area=str(n), dscp=46, join_ms=0, multiplex="all", **ends)

    # Make the kernel compute checksums in software, and set no IPv6 flow label.
    here.run("ethtool -K down0 tx off")
    here.set("ipv6/auto_flowlabels", 0)
    here.set("ipv4/ip_default_ttl", 33)
    server = far.udp(f"{subnet}2")
    member = far.udp(f"{subnet}2", 8000)
    raw = raw_socket(far)
    for n in range(2):
        far.udp(f"{subnet}2", 6000 + n)
    source = socket_address(f"{subnet}1", 5004)
    destination = socket_address(f"{subnet}2", 8000)
    lines = f"""from = 'any'\nareas = ['0', '1']\nunicast_dscp = 34\nmedia_key = 'k'
        unicast_from = '{source}'\nmembers.m.media = '{destination}'"""
    config = key() + bearer_for(0) + bearer_for(1) + call(lines, socket_address(f"{subnet}1", 5004))
    by_sockets = frames_with("")
    by_xdp = frames_with(XDP)
    assert len(by_xdp[8000]) == 300 and by_xdp[8000] == by_sockets[8000]
    for port in (6000, 6001):
        # Control messages differ, because each run picks their SSRCs at random.
        same = sum(
            ours == theirs for ours, theirs in zip(by_xdp[port], by_sockets[port], strict=True)
        )
        assert same >= 294


def internet_checksum(data: bytes) -> int:
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def ipv4_frame(mac: bytes, source: str, to: str, payload: bytes, options: bytes = b"") -> bytes:
    ends = socket.inet_aton(source) + socket.inet_aton(to)
    length = 8 + len(payload)
    udp = struct.pack("!3H", 7004, 5004, length)
    udp += internet_checksum(ends + struct.pack("!2H", 17, length) + udp + payload).to_bytes(2)
    size = 20 + len(options)
    ip = struct.pack("!BBHIBB", 0x40 + size // 4, 0, size + length, 0, 64, 17)
    ip += internet_checksum(ip + ends + options).to_bytes(2) + ends + options
    return mac + bytes([2] * 6) + b"\x08\x00" + ip + udp + payload


def test_xdp_accepts_only_packets_that_a_socket_would_receive(here: Host, far: Host) -> None:
    raw = raw_socket(far)
    mac = raw_socket(here).getsockname()[4]
    bmsc = far.udp(f"{V4}2", 6000)
    config = simple_config().replace(f"'{V4}1:5004'", "'0.0.0.0:5004'")
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(config):
        valid = ipv4_frame(mac, f"{V4}2", f"{V4}1", rtp(9))
        for frame in [
            ipv4_frame(mac, "127.0.0.1", f"{V4}1", rtp(1)),
            ipv4_frame(mac, f"{V4}1", f"{V4}1", rtp(2)),
            ipv4_frame(mac, "224.0.0.9", f"{V4}1", rtp(3)),
            ipv4_frame(mac, f"{V4}2", "127.0.0.1", rtp(4)),
            ipv4_frame(mac, f"{V4}2", f"{V4}77", rtp(5)),
            ipv4_frame(bytes([6] * 6), f"{V4}2", f"{V4}1", rtp(6)),
            valid[:-1] + b"?",
            valid[:22] + b"?" + valid[23:],
            valid[:-1],
            *(valid[:size] for size in range(14, 42)),
            # This frame has IP options, so it goes through the kernel's network stack.
            ipv4_frame(mac, f"{V4}2", f"{V4}1", rtp(7), options=bytes([1, 1, 1, 0])),
            valid + bytes(11),
        ]:
            raw.send(frame)
        assert {bmsc.recv(2048)[28:] for _ in range(3)} > {rtp(7), rtp(9)}
        counts = status()
        assert [counts[name] for name in ("packets_in", "xdp_received", "kernel_dropped")] == [
            2,
            1,
            3,
        ]


@each_ip_version
def test_other_ports_fragments_tcp_and_loopback_are_unaffected(
    subnet: str, here: Host, far: Host
) -> None:
    bmsc = far.udp(f"{subnet}2", 6000)
    server = Server(far, subnet)
    other = here.udp(f"{subnet}1", 5005)
    config = simple_config(subnet) + call(name="local")
    config = config.replace("compression", "mtu = 4000\ncompression")
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(config):
        server.until_by_xdp()
        server.udp.sendto(b"not ours", (f"{subnet}1", 5005))
        assert other.recv(99) == b"not ours"
        with here.entered():
            listener = socket.create_server((f"{subnet}1", 5004), family=other.family)
        with listener, far.entered():
            socket.create_connection((f"{subnet}1", 5004), timeout=9).close()
        receive_pending(bmsc)
        # The second packet is fragmented in both directions, and the third must not overtake it.
        for padding in (1400, 3000, 0):
            packet = server.speak(padding)
            assert bmsc.recv(4096)[28:] == packet
        here.udp("127.0.0.61").sendto(rtp(1, 8), ("127.0.0.61", 5004))
        assert rtp(1, 8) in [bmsc.recv(2048)[28:] for _ in range(2)]
        assert status()["packets_in"] - status()["xdp_received"] == 2


@pytest.mark.alone
@each_ip_version
def test_the_path_follows_neighbours_routes_and_mtus(subnet: str, here: Host, far: Host) -> None:
    beyond, side = (
        ("203.0.113.5", "192.0.2.") if subnet == V4 else ("2001:db8:2::5", "2001:db8:3::")
    )
    here.link("side0", far, "192.0.2", "2001:db8:3")
    far.ip(f"address add {beyond} dev lo")
    here.ip(f"route add {beyond} via {subnet}2")
    bmsc = far.udp(beyond, 6000)
    server = Server(far, subnet)
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(simple_config(subnet, beyond)):
        server.until_by_xdp()
        far.ip("link set down0 address 02:00:00:00:00:42")
        here.ip(f"neighbour replace {subnet}2 dev down0 lladdr 02:00:00:00:00:42 nud stale")
        time.sleep(NOTIFICATION_SECONDS)
        assert server.is_heard(bmsc)
        server.until_by_xdp()
        assert server.is_heard(bmsc)

        here.ip(f"route replace {beyond} via {side}2")
        time.sleep(NOTIFICATION_SECONDS)
        before = status()["xdp_sent"]
        assert all(server.is_heard(bmsc) for _ in range(5)) and status()["xdp_sent"] == before
        here.ip(f"route replace {beyond} via {subnet}2 mtu 1280")
        server.until_by_xdp()
        raw = raw_socket(far)
        assert server.is_heard(bmsc, 1300)
        sent = [frame for frame in receive_pending(raw) if frame[:6].hex() == "020000000042"]
        assert max(map(len, sent)) <= 14 + 1280

        here.ip("link set down0 address 02:00:00:00:00:41")
        far.ip("neighbour flush all")
        server.until_by_xdp()
        before = status()["xdp_received"]
        assert server.is_heard(bmsc) and status()["xdp_received"] == before + 1


@pytest.mark.alone
@each_ip_version
def test_a_routers_smaller_mtu_is_learned(subnet: str, here: Host, far: Host) -> None:
    beyond = Host("beyond", here.cleanup)
    far.link("up0", beyond, "203.0.113", "2001:db8:2")
    address = "203.0.113.2" if subnet == V4 else "2001:db8:2::2"
    far.ip("link set up0 mtu 1280")
    for version in ("ipv4", "ipv6"):
        far.set(f"{version}/conf/all/forwarding", 1)
    here.ip(f"route add {address} via {subnet}2")
    beyond.ip(f"route add {subnet}1 via {address[:-1]}1")
    bmsc = beyond.udp(address, 6000)
    server = Server(far, subnet)
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(simple_config(subnet, address)):
        server.until(lambda: receive_pending(bmsc))
        server.until_by_xdp()
        assert [server.is_heard(bmsc, 1300, 1) for _ in range(4)] == [False, True, True, True]
        assert status()["bearers"]["b"]["reachable"]


@each_ip_version
@pytest.mark.parametrize("fault", ["closed port", "silent host"])
def test_a_bmsc_fault_and_its_recovery_are_detected_while_sending_by_xdp(
    subnet: str, fault: str, here: Host, far: Host
) -> None:
    def reachable() -> bool:
        return bool(status()["bearers"]["b"]["reachable"])

    for version in ("ipv4", "ipv6"):
        for name, value in [("base_reachable_time_ms", 500), ("delay_first_probe_time", 1)]:
            here.set(f"{version}/neigh/down0/{name}", value)
    address = f"address {{}} {subnet}3/{24 if subnet == V4 else '64 nodad'} dev down0"
    far.ip(address.format("add"))
    bmsc = far.udp(f"{subnet}3", 6000)
    server = Server(far, subnet)
    with Sidecar(here, flags=XDP).running(simple_config(subnet, f"{subnet}3")):
        server.until_by_xdp()
        bmsc.close()
        if fault == "silent host":
            far.ip(address.format("delete"))
        server.until(lambda: not reachable())
        if fault == "silent host":
            far.ip(address.format("add"))
        bmsc = far.udp(f"{subnet}3", 6000)
        server.until(reachable)
        server.until_by_xdp()
        assert server.is_heard(bmsc)


@pytest.mark.alone
def test_xdp_does_not_bypass_an_ipsec_policy(here: Host, far: Host) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    server = Server(far)
    policy = f"dst {V4}2 proto udp dport 6000 dir out"
    with Sidecar(here, flags=XDP).running(simple_config()):
        server.until_by_xdp()
        # The policy has no security association, so the kernel sends nothing.
        here.ip(f"xfrm policy add {policy} tmpl proto esp mode transport")
        time.sleep(NOTIFICATION_SECONDS)
        assert not any(server.is_heard(bmsc, seconds=0.1) for _ in range(5))
        here.ip(f"xfrm policy delete {policy}")
        server.until_by_xdp()


@pytest.mark.alone
def test_speech_for_a_link_that_went_down_is_counted_and_never_sent_late(
    here: Host, far: Host
) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    talker = here.udp("127.0.0.61")

    def speak(ssrc: int, until: Callable[[], object]) -> None:
        frames = iter(range(9999))
        eventually(lambda: talker.sendto(rtp(next(frames), ssrc), ("127.0.0.61", 5004)) and until())

    config = bearer(bmsc=f"{V4}2:6000", compression="none") + call()
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(config) as sidecar:
        speak(1, lambda: status()["xdp_sent"])
        # Pausing the sidecar makes it send on the dead link before it is notified of the change.
        sidecar.signal(signal.SIGSTOP)
        here.ip("link set down0 down")
        talker.sendto(rtp(0, 2), ("127.0.0.61", 5004))
        sidecar.signal(signal.SIGCONT)
        speak(2, lambda: not status()["bearers"]["b"]["reachable"])
        time.sleep(0.3)
        here.ip("link set down0 up")
        before = status()["xdp_sent"]
        speak(3, lambda: status()["xdp_sent"] > before)
        ask("POST", "calls/c/unicast?hold=true")
        time.sleep(0.1)
        assert 2 not in {ip[39] for ip in receive_pending(bmsc) if ip[29] != 204}
        assert status()["bearers"]["b"]["lost"]


def test_xdp_attaches_whenever_the_named_interface_appears(here: Host) -> None:
    far = Host("far", here.cleanup)
    config = simple_config().replace(f"'{V4}1:5004'", "'[::]:5004'")
    with Sidecar(here, flags=XDP).running(config):
        for _ in range(2):
            eventually(lambda: "no such interface" in (status()["xdp_problem"] or ""))
            assert status()["io"] == "sockets" and "AF_XDP is not in use" in run("mb2u ctl status")
            here.link("down0", far, "198.51.100")
            with far.udp(f"{V4}2", 6000) as bmsc:
                (server := Server(far)).until_by_xdp()
                assert server.is_heard(bmsc)
            assert (status()["io"], status()["xdp_problem"]) == ("xdp", None)
            here.ip("link delete down0")


@pytest.mark.parametrize("missing", [None, *CAPABILITIES])
def test_a_missing_capability_is_named_and_the_sidecar_uses_sockets(
    missing: str | None, here: Host, far: Host
) -> None:
    granted = "".join(f",+{name}" for name in CAPABILITIES if name != missing)
    bmsc = far.udp(f"{V4}2", 6000)
    server = Server(far)
    wrapper = f"prlimit --memlock=8388608 setpriv --bounding-set -all{granted}"
    config = simple_config()
    with Sidecar(here, flags=XDP, wrapper=wrapper, address="127.0.0.1").running(config) as sidecar:
        server.until(lambda: receive_pending(bmsc))
        io = "sockets" if missing else "xdp"
        assert f'mb2u_io{{io="{io}"}} 1' in sidecar.probe("metrics")[1]
        assert status()["io"] == io and is_attached(here) == (not missing)
        if missing:
            assert f"CAP_{missing.upper()}" in status()["xdp_problem"]
            assert f"CAP_{missing.upper()}" in sidecar.log()
        else:
            server.until_by_xdp()


def test_the_packaged_examples_grant_the_needed_capabilities_and_not_sys_admin() -> None:
    for name in ("debian/xdp.conf", "kubernetes/xdp.yaml", "Dockerfile"):
        text = (PROJECT / "packaging" / name).read_text().lower()
        assert all(capability in text for capability in CAPABILITIES) and "sys_admin" not in text


def test_a_second_sidecar_reports_the_conflict_and_a_kill_detaches_the_program(
    here: Host, far: Host
) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    server = Server(far)
    for _ in range(3):
        with Sidecar(here, flags=XDP).running(simple_config()) as first:
            server.until_by_xdp()
            with Sidecar(here, "second", flags=XDP).running() as second:
                assert "perhaps another mb2u" in second.log()
                assert server.is_heard(bmsc)
            first.kill()
            assert not is_attached(here)
    with here.udp(f"{V4}1", 5004) as plain:
        assert server.speak() == plain.recv(2048)


@pytest.mark.alone
def test_an_idle_worker_sleeps(here: Host, far: Host) -> None:
    def wake_ups() -> int:
        threads = sidecar.read_proc("task/*/status").values()
        [worker] = (text for text in threads if "mb2u-worker-0" in text)
        return int(worker.partition("\nvoluntary_ctxt_switches:")[2].split()[0])

    with Sidecar(here, flags=f"{XDP} --workers 1").running(simple_config()) as sidecar:
        before = wake_ups()
        time.sleep(0.5)
        assert status()["io"] == "xdp" and wake_ups() - before < 20


def test_a_worker_without_a_queue_sends_by_socket(here: Host, far: Host) -> None:
    bmscs = [far.udp(f"{V4}2", 6000 + n) for n in range(3)]
    server = Server(far)
    config = "".join(
        bearer(f"b{n}", area=str(n), bmsc=f"{V4}2:{6000 + n}", compression="none") for n in range(3)
    )
    config += call("from = 'any'\nareas = ['2', '1', '0']", f"{V4}1:5004")
    with Sidecar(here, flags=f"{XDP} --workers 3").running(config) as sidecar:
        server.until_by_xdp()
        assert all(server.is_heard(bmsc) for bmsc in bmscs)
        assert "without a queue" in sidecar.log()


@pytest.mark.alone
def test_frames_that_the_driver_drops_are_counted_or_sent_again(here: Host, far: Host) -> None:
    bmsc = far.udp(f"{V4}2", 6000)
    server = Server(far)
    with Sidecar(here, flags=f"{XDP} {NO_MAP_REPEATS}").running(simple_config()):
        server.until_by_xdp()
        # A veth drops what is too long for its peer.
        far.ip("link set down0 mtu 600")
        time.sleep(NOTIFICATION_SECONDS)
        server.until_by_xdp()
        # These packets fit the MTU on the way in, but not once the inner header is added.
        for _ in range(10):
            server.speak()
            server.speak(560 - server.frame % 40)
        eventually(lambda: status()["packets_in"] == server.frame)
        time.sleep(0.2)
        counts = status()["bearers"]["b"]
        assert 0 < sum(counts["lost"].values()) == counts["packets"] - len(receive_pending(bmsc))


def test_loopback_is_refused_as_not_ethernet(here: Host) -> None:
    with Sidecar(here, flags="--xdp-interface lo").running(""):
        assert "not Ethernet" in status()["xdp_problem"]


class Traffic:
    """Sends frames from the far host to the sidecar's, and counts the packets that are relayed."""

    CONFIG = call("from = 'any'\nareas = []\nmembers.m.media = '127.0.0.1:8000'", "0.0.0.0:5004")

    def __init__(self, here: Host, far: Host) -> None:
        self.here = here
        self.far = far
        self.member = here.udp("127.0.0.1", 8000)
        self.device_of: dict[bytes, str] = {}
        self.last_packet = b""

    def send(self, device: str) -> None:
        [receiver] = filter(
            lambda link: any(address.get("local") == f"{V4}1" for address in link["addr_info"]),
            json.loads(self.here.run("ip -json address")),
        )
        mac = bytes.fromhex(receiver["address"].replace(":", ""))
        raw = raw_socket(self.far, device)
        for _ in range(PACKETS):
            self.last_packet = rtp(len(self.device_of))
            self.device_of[self.last_packet] = device
            raw.send(ipv4_frame(mac, f"{V4}2", f"{V4}1", self.last_packet))

    def relayed(self) -> Counter[str]:
        """Waits for the last packet sent, and counts the packets by the device that sent them."""
        packets: list[bytes] = []
        while self.last_packet not in packets and select.select([self.member], [], [], 30)[0]:
            packets += receive_pending(self.member)
        return Counter(self.device_of[packet] for packet in packets)


def move_address_to(here: Host, device: str) -> None:
    here.ip(
        "address flush dev down0", f"address add {V4}1/24 dev {device}", f"link set {device} up"
    )


def stack_on_down0(here: Host, kind: str) -> None:
    """Makes `down0` the only member of a new bond, team or bridge, `top0`."""
    # A team without a mode does not give its address to its members, so it is given theirs.
    mac = raw_socket(here).getsockname()[4].hex(":")
    here.ip(
        f"link add top0 address {mac} type {kind}",
        "link set down0 down",
        "link set down0 master top0",
        "link set down0 up",
    )
    move_address_to(here, "top0")
    eventually(lambda: "state UP" in here.run("ip link show down0"))


def check_that_the_sidecar_uses_sockets(
    device: str, reason: str, here: Host, far: Host, sent_from: str = "down0"
) -> None:
    traffic = Traffic(here, far)
    with Sidecar(here, flags=f"--xdp-interface {device}").running(Traffic.CONFIG) as sidecar:
        traffic.send(sent_from)
        assert traffic.relayed() == {sent_from: PACKETS}
        assert status()["io"] == "sockets" and not is_attached(here, device)
        assert reason in status()["xdp_problem"] and reason in sidecar.log()


def check_that_becoming_a_member_detaches(kind: str, here: Host, far: Host) -> None:
    traffic = Traffic(here, far)
    with Sidecar(here, flags=XDP).running(Traffic.CONFIG):
        assert status()["io"] == "xdp"
        stack_on_down0(here, kind)
        eventually(lambda: "a member of top0" in (status()["xdp_problem"] or ""))
        traffic.send("down0")
        assert traffic.relayed() == {"down0": PACKETS}
        assert (status()["io"], status()["xdp_received"]) == ("sockets", 0)
        assert not is_attached(here)

        here.ip("link delete top0")
        move_address_to(here, "down0")
        eventually(lambda: status()["io"] == "xdp")
        traffic.send("down0")
        assert traffic.relayed() == {"down0": PACKETS}
        assert (status()["xdp_problem"], status()["xdp_received"]) == (None, PACKETS)


@pytest.mark.parametrize(
    ("device", "reason"), [("top0", "of type bridge"), ("down0", "a member of top0")]
)
def test_a_bridge_and_its_member_stay_on_sockets(
    device: str, reason: str, here: Host, far: Host
) -> None:
    stack_on_down0(here, "bridge")
    check_that_the_sidecar_uses_sockets(device, reason, here, far)


def test_a_macvlan_stays_on_sockets(here: Host, far: Host) -> None:
    here.ip("link add link down0 name top0 type macvlan")
    move_address_to(here, "top0")
    check_that_the_sidecar_uses_sockets("top0", "of type macvlan", here, far)


def test_an_interface_is_detached_while_it_is_in_a_bridge(here: Host, far: Host) -> None:
    check_that_becoming_a_member_detaches("bridge", here, far)


@pytest.mark.parametrize("feature", ["rxvlan", "rx-vlan-stag-hw-parse"])
def test_an_interface_is_detached_while_it_strips_vlan_tags(
    feature: str, here: Host, far: Host
) -> None:
    traffic = Traffic(here, far)
    with Sidecar(here, flags=XDP).running(Traffic.CONFIG):
        assert status()["io"] == "xdp"
        here.run(f"ethtool -K down0 {feature} on")
        eventually(lambda: "VLAN offload" in (status()["xdp_problem"] or ""))
        traffic.send("down0")
        assert traffic.relayed() == {"down0": PACKETS}
        assert (status()["io"], status()["xdp_received"]) == ("sockets", 0)
        assert not is_attached(here)

        here.run(status()["xdp_problem"].split("`")[1])
        eventually(lambda: status()["io"] == "xdp")
        assert is_attached(here) and status()["xdp_problem"] is None


def test_a_fixed_problem_is_no_longer_reported_while_the_next_attach_is_pending(
    here: Host, far: Host
) -> None:
    def problem_after_turning_offload_on_and_off() -> str:
        eventually(lambda: status()["io"] == "xdp")
        here.run("ethtool -K down0 rxvlan on")
        eventually(lambda: "VLAN offload" in (status()["xdp_problem"] or ""))
        here.run("ethtool -K down0 rxvlan off")
        eventually(lambda: "VLAN offload" not in (status()["xdp_problem"] or ""))
        return status()["xdp_problem"] or ""

    with Sidecar(here, flags=XDP).running(""):
        # The pause between attempts doubles each time, so one of them is long enough to be seen.
        eventually(lambda: "usable again" in problem_after_turning_offload_on_and_off())


def test_a_tap_device_is_not_refused_as_a_virtual_device(here: Host) -> None:
    here.ip("tuntap add tap0 mode tap", "link set tap0 up")
    with Sidecar(here, flags="--xdp-interface tap0").running(""):
        assert status()["xdp_problem"] is None and is_attached(here, "tap0")


@pytest.mark.alone
@pytest.mark.parametrize("flags", ["--port-per-call", "--sockets"])
def test_the_benchmark_runs_across_veth_and_leaves_nothing(flags: str) -> None:
    links = run("ip link")
    command = f"mb2u bench --veth {flags} --calls 50 --duration 0.3 --rounds 1 --json"
    for relay in json.loads(run(command))["relays"]:
        assert relay["delivered"] > 1000 and relay["wrong"] == 0
        assert 0 < relay["kernel_thread_ns_per_packet"] < relay["cpu_ns_per_packet"]
    assert run("ip link") == links
    assert "needs root" in run_expecting_failure(f"setpriv --bounding-set -all {command}")
