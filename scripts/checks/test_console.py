"""Drives the web console in Chromium, against a real sidecar that receives speech."""

import base64
import http.client
import itertools
import re
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import datetime, timedelta, timezone
from functools import partial
from pathlib import Path
from urllib.parse import parse_qs, quote

import pytest
from harness.browser import TIME_ZONE, Browser, ConsoleServer, wait_for_refreshes
from harness.cluster import EtcdMember, Instance
from harness.config import bearer, call, table
from harness.hosts import Host
from harness.packets import EMERGENCY, FLOOR_INDICATOR, TAKEN, floor, speech, with_field
from harness.sidecar import Sidecar
from harness.timing import Repeating, eventually
from playwright.sync_api import Locator, Page, Route, expect

pytestmark = pytest.mark.cpu_bound

ADDRESS = "127.0.0.61"
API_PORT = 9470
API_TOKEN = "a-token-that-is-long-enough"
DATA_ROUTES = ["overview", "groups", "group?call=fire", "timeline?call=fire"]
# The offset of TIME_ZONE.
LOCAL = timezone(timedelta(hours=5, minutes=30))

PORTS = {"fire": 5004, "police": 5006, "rail": 5008, "water": 5010}
# The area `east` has no bearer, so `rail` can only be on unicast.
AREAS = {"fire": "north", "police": "south", "rail": "east", "water": "north"}
CITY = (
    bearer("north-1", area="north", gbr_kbps=256)
    + bearer("south-1", area="south", gbr_kbps=128, tmgi="00000299f907", bmsc=f"{ADDRESS}:6002")
    + "".join(
        call(f"areas = ['{AREAS[name]}']", f"{ADDRESS}:{PORTS[name]}", name) for name in PORTS
    )
)


class Network:
    """The server, which sends each talker's speech every 20 ms, and the two BM-SC ports."""

    def __init__(self, here: Host, cleanup: ExitStack) -> None:
        self.north_bmsc = here.udp(ADDRESS, 6000)
        self.south_bmsc = here.udp(ADDRESS, 6002)
        self.server = here.udp(ADDRESS)
        self.talking: set[int] = set()
        self.frames = itertools.count()
        self.messages = itertools.count(1)
        cleanup.enter_context(Repeating(self.send_speech, 0.02))

    def send_speech(self) -> None:
        frame = next(self.frames)
        for port in self.talking.copy():
            self.server.sendto(speech(port, frame), (ADDRESS, port))

    def talk(self, name: str, talker: str, *, emergency: bool = False) -> None:
        taken = floor(TAKEN, next(self.messages), talker)
        if emergency:
            taken = with_field(taken, FLOOR_INDICATOR, EMERGENCY.to_bytes(2))
        self.server.sendto(taken, (ADDRESS, PORTS[name]))
        self.talking.add(PORTS[name])


@pytest.fixture
def browser(here: Host, cleanup: ExitStack) -> Iterator[Browser]:
    browser = Browser(cleanup)
    yield browser
    assert not browser.faults
    assert not browser.failed_requests


@pytest.fixture
def network(here: Host, cleanup: ExitStack) -> Network:
    return Network(here, cleanup)


@pytest.fixture
def sidecar(here: Host, network: Network, cleanup: ExitStack) -> Sidecar:
    return cleanup.enter_context(Sidecar(here).running(CITY))


@pytest.fixture
def console(here: Host, sidecar: Sidecar) -> ConsoleServer:
    return ConsoleServer(here, "mb2u ctl console")


def link(page: Page, name: str) -> Locator:
    return page.get_by_role("link", name=name, exact=True)


def button(page: Page, name: str) -> Locator:
    return page.get_by_role("button", name=name, exact=True)


def listed_groups(page: Page) -> Locator:
    return page.locator("table.groups tbody a")


def group_row(page: Page, name: str) -> Locator:
    return page.get_by_role("row").filter(has=link(page, name))


def entries(page: Page, kind: str) -> Locator:
    """The rows of the history with these classes, such as `burst.problem`."""
    return page.locator(f"table.entries tr.{kind}")


def element_count(page: Page) -> int:
    return page.locator("*").count()


def expect_live(page: Page) -> None:
    expect(page.locator("#liveness")).to_contain_text("Live")
    expect(page.locator("main.old, #old-data, #unauthorized")).to_have_count(0)


def tab_to(page: Page, target: Locator) -> None:
    """Presses Tab until `target` has the focus."""
    expect(target).to_be_visible()
    for _ in range(80):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    pytest.fail(f"the Tab key does not reach {target}")


def fetch(
    port: int, path: str, authorization: str = "", method: str = "GET", host: str = ""
) -> http.client.HTTPResponse:
    headers = {"Authorization": authorization, "Host": host}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(method, path, headers={name: v for name, v in headers.items() if v})
        response = connection.getresponse()
        response.read()
        return response


def is_talking(sidecar: Sidecar, name: str, talker: str) -> bool:
    conversations = sidecar.ask("GET", f"calls/{name}/status")["conversations"]
    return any(conversation.get("talker") == talker for conversation in conversations)


def basic(password: str) -> str:
    return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()


def test_the_overview_shows_the_load_and_then_an_emergency_above_a_fault(
    browser: Browser, console: ConsoleServer, network: Network
) -> None:
    page = browser.open(console.url_with_token)
    expect(page.locator("#instance")).to_contain_text("Active")
    expect(page.locator("#bearers h3")).to_have_text(["north-1", "south-1"])
    expect(page.locator("#problems")).to_contain_text("Nothing is wrong.")

    network.talk("fire", "sip:engine-7@x")
    north = page.locator(".bearer", has_text="north-1")
    expect(north).to_contain_text(re.compile(r"[1-9]\d* of 256 kbit/s"))
    expect(north.get_by_role("img")).to_have_accessible_name(re.compile(r"was [1-9]\d* kbit/s"))

    network.south_bmsc.close()
    network.talk("police", "sip:car-1@x")
    network.talk("fire", "sip:engine-9@x", emergency=True)
    expect(page.locator("#problems li").first).to_contain_text(re.compile("Emergency.*fire"))
    expect(page.locator("#problems li.problem", has_text="south-1").first).to_be_visible()
    expect(page.locator(".bearer").first).to_contain_text(re.compile("south-1.*Unreachable"))
    expect(page).to_have_title(re.compile("^Emergency"))

    page.get_by_role("searchbox").fill("NORTH")
    expect(page.locator("#bearers h3")).to_have_text(["north-1"])
    link(page, "Open group fire").first.click()
    expect(page.get_by_role("heading", level=1)).to_have_text("fire")
    expect(page.locator("#now tr.emergency")).to_contain_text("sip:engine-9@x")


def test_groups_can_be_searched_filtered_and_sorted(
    browser: Browser, console: ConsoleServer, network: Network
) -> None:
    network.talk("fire", "sip:engine-7@x")
    network.talk("rail", "sip:driver-3@x")
    network.talk("police", "sip:car-1@x", emergency=True)
    page = browser.open(console.url_with_token)
    link(page, "Groups").click()
    groups = listed_groups(page)
    expect(groups).to_have_text(["police", "rail", "fire", "water"])
    expect(group_row(page, "police")).to_contain_text("Emergency")
    expect(group_row(page, "fire")).to_contain_text(
        re.compile("Talking.*sip:engine-7@x.*Broadcast")
    )
    expect(group_row(page, "rail")).to_contain_text(re.compile("Unicast.*bearer"))
    expect(group_row(page, "water")).to_contain_text(re.compile("Silent.*Idle"))

    for show, names in [
        ("Emergency", ["police"]),
        ("Unicast", ["rail"]),
        ("Broadcast", ["police", "fire"]),
        ("Losses", []),
        ("Talking", ["police", "rail", "fire"]),
    ]:
        button(page, show).click()
        expect(groups).to_have_text(names)
    button(page, "All").click()
    page.get_by_label("Search").fill("DRIVER")
    expect(groups).to_have_text(["rail"])
    page.get_by_label("Search").fill("")
    button(page, "Group").click()
    expect(groups).to_have_text(["fire", "police", "rail", "water"])
    button(page, "Group").click()
    page.get_by_label("Area", exact=True).fill("north")
    expect(groups).to_have_text(["water", "fire"])

    # The address holds the filter and the order.
    page.reload()
    expect(groups).to_have_text(["water", "fire"])
    expect(page.locator("th[aria-sort=descending]")).to_have_text("Group")
    # An address with values that do not exist falls back to the defaults.
    page.goto(f"{console.url}#/groups?show=x&sort=x&page=99")
    expect(groups).to_have_count(4)


def test_the_history_explains_a_closed_bmsc_port_and_its_link_can_be_shared(
    browser: Browser, console: ConsoleServer, network: Network
) -> None:
    page = browser.open(console.url_with_token)
    page.goto(f"{console.url}#/group?call=police")
    network.talk("police", "sip:car-1@x")
    expect(entries(page, "burst.ok").first).to_contain_text("sip:car-1@x")
    network.talking.clear()
    expect(page.locator("#now")).to_contain_text("south-1")
    network.south_bmsc.close()
    network.talk("police", "sip:car-2@x")
    closed_port = re.compile("port.*closed|closed.*port")
    expect(entries(page, "problem").filter(has_text=closed_port).first).to_be_visible()
    expect(entries(page, "burst.problem").first).to_contain_text("sip:car-2@x")

    page.locator(".lane .mark.event.problem").first.click()
    expect(entries(page, "selected")).to_be_focused()
    page.get_by_label("Problems only").check()
    expect(entries(page, "ok")).to_have_count(0)
    button(page, "Copy link").click()
    expect(page.locator("#history")).to_contain_text("The link is copied.")
    shared = page.evaluate("navigator.clipboard.readText()")
    assert console.token not in shared
    query = parse_qs(shared.partition("?")[2])
    start = datetime.fromisoformat(query["from"][0]).astimezone(LOCAL)

    tab = page.context.new_page()
    tab.goto(shared)
    expect(tab.get_by_label("Problems only")).to_be_checked()
    expect(entries(tab, "problem").filter(has_text=closed_port).first).to_be_visible()
    expect(tab.locator("#period")).to_contain_text(f"{start:%Y-%m-%d %H:%M:%S} to")
    expect(tab.locator("#period")).to_contain_text(re.compile(f"({TIME_ZONE}|Calcutta), UTC.05:30"))

    # The form takes local times, and the address holds them in UTC.
    tab.get_by_label("From", exact=True).fill("2020-03-01T10:04")
    tab.get_by_label("To", exact=True).fill("2020-03-01T10:02")
    button(tab, "Show").click()
    expect(tab.locator("#history")).to_contain_text("The period must end after it begins.")
    tab.get_by_label("From", exact=True).fill("2020-03-01T10:00")
    button(tab, "Show").click()
    expect(tab).to_have_url(re.compile("from=2020-03-01T04:30:00Z&to=2020-03-01T04:32:00Z"))
    expect(entries(tab, "burst")).to_have_count(0)
    button(tab, "Earlier").click()
    expect(tab.locator("#period")).to_contain_text("2020-03-01 09:59:00 to 10:01:00")
    tab.go_back()
    expect(tab.locator("#period")).to_contain_text("2020-03-01 10:00:00 to 10:02:00")
    lanes = tab.locator(".lanes")
    lanes.drag_to(lanes, source_position={"x": 100, "y": 9}, target_position={"x": 400, "y": 9})
    expect(tab.locator("#period")).to_contain_text(re.compile(r"10:00:[01]\d to 10:00:[34]\d"))


def test_a_history_that_needs_several_answers_is_complete(
    browser: Browser, console: ConsoleServer, sidecar: Sidecar, network: Network
) -> None:
    # Each burst is recorded in every area, so these make more entries than one answer holds.
    areas = [f"area-{number}" for number in range(30)]
    talkers = [f"sip:unit-{number}@x" for number in range(100)]
    sidecar.ask("PATCH", "calls/fire", {"areas": areas})
    for talker in talkers:
        network.talk("fire", talker)
        eventually(partial(is_talking, sidecar, "fire", talker))
        time.sleep(0.03)
    eventually(
        lambda: talkers[-1] in str(sidecar.ask("GET", "history/bursts?call=fire&area=area-7"))
    )

    page = browser.open(console.url_with_token)
    with page.expect_response(lambda answer: "timeline" in answer.url and answer.json()["next"]):
        page.goto(f"{console.url}#/group?call=fire")
    expect(entries(page, "burst").first).to_contain_text(talkers[-1])
    expect(page.locator("#history figcaption")).to_contain_text("more areas")
    assert element_count(page) < 4000
    page.get_by_label("Area", exact=True).select_option("area-7")
    expect(page.locator(".lane-names")).not_to_contain_text("area-1")
    button(page, "Time").click()
    expect(entries(page, "burst").first).to_contain_text(talkers[0])


def test_hostile_names_stay_text(
    browser: Browser, console: ConsoleServer, sidecar: Sidecar, network: Network
) -> None:
    name = "<img src=x onerror=alert(1)>&call=#?%"
    group = "sip:<script>alert(1)</script>@".ljust(255, "x")
    area = '"><b>area'
    sidecar.ask("DELETE", "calls/fire")
    sidecar.ask("PATCH", "bearers/north-1", {"area": area})
    hostile = {"group": group, "listen": f"{ADDRESS}:{PORTS['fire']}", "areas": [area]}
    sidecar.ask("PUT", f"calls/{quote(name, safe='')}", hostile)
    network.talk("fire", "<b>talker</b>\u202e\x1b" + "w" * 200, emergency=True)

    def expect_only_text() -> None:
        expect(page.locator("main img, main script, main b")).to_have_count(0)
        assert not re.search("[\u202e\x1b]", page.content())
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page = browser.open(console.url_with_token)
    expect(page.locator("#problems li.emergency")).to_contain_text(name)
    expect(page.locator("#bearers")).to_contain_text(area)
    expect_only_text()
    link(page, "Groups").click()
    expect(group_row(page, name)).to_contain_text(group)
    expect(group_row(page, name)).to_contain_text("<b>talker</b>")
    expect_only_text()
    link(page, name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(entries(page, "burst").first).to_contain_text("<b>talker</b>")
    expect_only_text()
    page.goto(f"{console.url}#/group?call={quote('<b>no' + chr(0x202E) + 'such')}")
    expect(page.get_by_role("heading", level=1)).to_have_text("<b>no[U+202E]such")
    expect(page.locator("#now")).to_contain_text("no such call")
    expect_only_text()


def test_old_data_is_marked_and_the_page_recovers_after_a_restart(
    browser: Browser, console: ConsoleServer, sidecar: Sidecar, network: Network
) -> None:
    network.talk("fire", "sip:engine-7@x")
    page = browser.open(console.url_with_token)
    page.goto(f"{console.url}#/group?call=fire")
    expect(entries(page, "burst").first).to_contain_text("sip:engine-7@x")
    expect_live(page)

    # A sidecar that hangs causes no error at first, so only the age reveals it.
    sidecar.signal(signal.SIGSTOP)
    expect(page.locator("#old-data")).to_contain_text(re.compile(r"This data is old.* \d+ s ago"))
    sidecar.signal(signal.SIGCONT)
    expect_live(page)
    expect(page.locator("#now")).to_contain_text("sip:engine-7@x")

    sidecar.kill()
    expect(page.locator("#old-data")).to_be_visible()
    expect(page.locator("main.old #now")).to_contain_text("north-1")
    expect(page).to_have_title(re.compile("^Old data"))
    assert fetch(console.port, "/console/overview", f"Bearer {console.token}").status == 502
    sidecar.start()
    expect(page.locator("#notice")).to_contain_text("restarted")
    expect_live(page)
    expect(entries(page, "gap").filter(has_text="not running").first).to_be_visible()
    expect(entries(page, "burst").filter(has_text="sip:engine-7@x").first).to_be_visible()
    button(page, "Dismiss").click()
    expect(page.locator("#notice")).to_have_count(0)
    browser.failed_requests.clear()


def test_the_page_reloads_itself_when_the_version_changes(
    browser: Browser, console: ConsoleServer
) -> None:
    def claim_another_version(route: Route) -> None:
        route.fulfill(json=route.fetch().json() | {"version": "99.0.0"})

    page = browser.open(console.url_with_token)
    expect_live(page)
    with page.expect_event("load"):
        page.route("**/console/overview", claim_another_version)
    expect(page.locator("#notice")).to_contain_text("to 99.0.0")
    expect_live(page)
    page.unroute_all(behavior="wait")


def test_the_keyboard_is_enough_and_a_refresh_disturbs_nothing(
    browser: Browser, console: ConsoleServer, network: Network
) -> None:
    page = browser.open(console.url_with_token)
    tab_to(page, link(page, "Groups"))
    page.keyboard.press("Enter")
    expect(listed_groups(page)).to_have_count(4)
    page.keyboard.press("/")
    page.keyboard.type("nor")
    expect(listed_groups(page)).to_have_text(["fire", "water"])
    page.keyboard.type("th")
    expect(page.get_by_label("Search")).to_have_value("north")

    # A row keeps the focus and the selected text when it moves to the top.
    tab_to(page, link(page, "water"))
    link(page, "water").evaluate("element => getSelection().selectAllChildren(element)")
    network.talk("water", "sip:pump-2@x")
    expect(listed_groups(page)).to_have_text(["water", "fire"])
    expect(link(page, "water")).to_be_focused()
    assert page.evaluate("getSelection().toString()") == "water"

    page.keyboard.press("Enter")
    expect(entries(page, "burst").first).to_contain_text("sip:pump-2@x")
    tab_to(page, button(page, "5 min"))
    page.keyboard.press("Space")
    expect(button(page, "5 min")).to_have_attribute("aria-pressed", "true")
    expect(button(page, "5 min")).to_be_focused()
    start = page.get_by_label("From", exact=True)
    tab_to(page, start)
    before = start.input_value()
    page.keyboard.press("ArrowUp")
    edited = start.input_value()
    wait_for_refreshes(page, "timeline")
    assert start.input_value() == edited != before
    tab_to(page, page.get_by_label("Problems only"))
    page.keyboard.press("Space")
    expect(entries(page, "ok")).to_have_count(0)

    tab_to(page, button(page, "Pause"))
    page.keyboard.press("Enter")
    expect(page.locator("#paused")).to_be_visible()
    page.keyboard.press("Enter")
    expect_live(page)


def test_ctl_console_gives_data_only_to_the_holder_of_its_token(
    browser: Browser, console: ConsoleServer
) -> None:
    port = console.port
    bearer_token = f"Bearer {console.token}"
    for path in (f"/console/{route}" for route in DATA_ROUTES):
        assert fetch(port, path, bearer_token).status == 200
        assert fetch(port, path).status == 401
        assert fetch(port, path, f"Bearer {'0' * len(console.token)}").status == 401
        assert fetch(port, path, bearer_token, host=f"example.org:{port}").status == 403
        for method in ("POST", "PUT", "DELETE"):
            assert fetch(port, path, bearer_token, method).status == 405
    for path in ("/v1/keys", "/console/../v1/keys", "/console/%2e%2e/v1/keys"):
        assert fetch(port, path, bearer_token).status == 404
    assert fetch(port, "/console/", host="example.org").status == 403
    assert fetch(port, "/").headers["Location"].endswith("console/")
    policy = fetch(port, "/console/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "require-trusted-types-for 'script'" in policy

    page = browser.open(f"{console.url}#token=0123")
    expect(page.locator("#unauthorized")).to_contain_text("mb2u ctl console")
    assert page.evaluate("localStorage.length") == 0
    # A shared link waits for the token, and then shows the view that it names. The page is busy
    # here, so it learns of the link only when the token has already replaced it.
    addresses = [f"{console.url}#/groups?search=fire", console.url_with_token]
    page.evaluate("addresses => addresses.forEach(each => location.assign(each))", addresses)
    expect(listed_groups(page)).to_have_text(["fire"])
    expect(page).to_have_url(f"{console.url}#/groups?search=fire")
    expect_live(page)
    browser.failed_requests.clear()


def test_the_tcp_api_serves_the_console_behind_its_token(browser: Browser, here: Host) -> None:
    Path("token").write_text(API_TOKEN)
    api = table("api", {"listen": f"127.0.0.1:{API_PORT}", "token_file": "token"})
    with Sidecar(here).running(api + table("history", {"keep_days": 0}) + CITY):
        for path in ("/console/", "/console/main.js", "/console/overview"):
            assert fetch(API_PORT, path).status == 401
            assert fetch(API_PORT, path, basic("another-token")).status == 401
            assert fetch(API_PORT, path, basic(API_TOKEN)).status == 200
            assert fetch(API_PORT, path, f"Bearer {API_TOKEN}").status == 200
        # A browser repeats Basic credentials by itself, so they must not open the API.
        assert fetch(API_PORT, "/v1/status", basic(API_TOKEN)).status == 401
        assert fetch(API_PORT, "/v1/calls/fire/map", basic(API_TOKEN), "POST").status == 401

        page = browser.open(f"http://127.0.0.1:{API_PORT}/console/#/groups", API_TOKEN)
        link(page, "fire").click()
        expect(page.locator("#history")).to_contain_text("No history is kept")
        expect_live(page)
        page.close()
    assert all("409" in failure for failure in browser.failed_requests)
    browser.failed_requests.clear()


def test_a_standby_names_the_active_instance_and_reports_a_failover(
    browser: Browser, here: Host, network: Network
) -> None:
    etcd = EtcdMember(here, 0, [ADDRESS])
    etcd.start()
    etcd.wait_until_ready()
    first = Instance(here, "first", "127.0.1.1")
    second = Instance(here, "second", "127.0.1.2")
    for instance in (first, second):
        instance.configure(CITY, [etcd])
        instance.start()
    eventually(lambda: first.status()["cluster"]["standbys"] == ["second"])
    page = browser.open(ConsoleServer(here, "mb2u ctl --state-dir second console").url_with_token)
    expect(page.locator("#standby")).to_contain_text("no traffic. The active instance is first.")
    expect(page.locator("#instance")).to_contain_text(re.compile("Standby.*etcdReachable"))
    link(page, "Groups").click()
    expect(page.locator("#matching")).to_contain_text("groups")

    # This link stands for an address that follows the active instance.
    active = Path("active")
    active.symlink_to(first.control_socket)
    follower = ConsoleServer(here, f"mb2u ctl --control-socket {active} console", "follower")
    wall = browser.open(follower.url_with_token)
    expect(wall.locator("header")).to_contain_text("first (active)")

    first.ask("POST", "cluster/step-down")
    Path("next").symlink_to(second.control_socket)
    Path("next").replace(active)
    expect(wall.locator("#notice")).to_contain_text("this address leads to second")
    expect(page.locator("#notice")).to_contain_text("became the active instance")
    expect(page.locator("#standby")).to_have_count(0)
    network.talking.add(PORTS["fire"])
    expect(group_row(page, "fire")).to_contain_text("Broadcast")
    link(page, "Overview").click()
    etcd.kill()
    expect(page.locator("#instance")).to_contain_text("etcdUnreachable")


def test_the_demo_shows_an_emergency_and_a_bearer_fault(browser: Browser, here: Host) -> None:
    demo = ConsoleServer(here, "mb2u demo --console")
    page = browser.open(demo.url_with_token)
    expect(page.locator("#problems li.emergency").first).to_be_visible()
    expect(page.locator(".bearer").first).to_contain_text("Unreachable")
    page.locator("#problems li.emergency a").first.click()
    expect(entries(page, "burst").filter(has_text="Emergency").first).to_be_visible()
    page.close()
    demo.signal(signal.SIGINT)
    assert demo.exit_code() == 0, demo.log()


def test_the_page_stays_small_with_ten_thousand_groups(browser: Browser, here: Host) -> None:
    demo = ConsoleServer(here, "mb2u demo --console --groups 10000")
    page = browser.open(demo.url_with_token)
    expect(page.locator("#bearers .pager")).to_contain_text("20 of 1,000")
    assert element_count(page) < 2000
    link(page, "Groups").click()
    expect(page.locator("#matching")).to_contain_text("10,000 groups")
    expect(listed_groups(page)).to_have_count(100)
    assert element_count(page) < 4000

    page.goto(f"{demo.url}#/groups?sort=call&page=99")
    page.reload()
    expect(listed_groups(page)).to_have_count(100)
    earlier = listed_groups(page).last.inner_text()
    button(page, "Next").click()
    expect(listed_groups(page).last).not_to_have_text(earlier)
    expect(button(page, "Next")).to_be_disabled()
    last = listed_groups(page).last.inner_text()
    page.get_by_label("Search").fill(last)
    expect(page.locator("#matching")).to_contain_text("of 10,000 groups")
    expect(link(page, last)).to_be_visible()
    page.close()
    demo.signal(signal.SIGINT)
    assert demo.exit_code() == 0, demo.log()
