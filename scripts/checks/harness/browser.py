"""Chromium, driven by Playwright, and the programs that serve the web console to it."""

import re
import shutil
from contextlib import ExitStack
from urllib.parse import urlsplit

from playwright.sync_api import ConsoleMessage, Page, Request, expect, sync_playwright

from harness.hosts import Host
from harness.processes import Process
from harness.timing import TIMEOUT_SECONDS, eventually

CONSOLE_ADDRESS = re.compile(r"(http://127\.0\.0\.1:(\d+)/console/)#token=([0-9a-f]+)\s")
# This zone is never UTC and has no daylight saving time, so local times are easy to check.
TIME_ZONE = "Asia/Kolkata"


class ConsoleServer(Process):
    """`mb2u ctl console` or `mb2u demo --console`, with the parts of the address that it prints."""

    def __init__(self, host: Host, command: str, name: str = "console") -> None:
        super().__init__(host, name)
        self.spawn(command)
        eventually(lambda: CONSOLE_ADDRESS.search(self.log()) or not self.is_running(), 120)
        printed = CONSOLE_ADDRESS.search(self.log())
        assert printed, self.log()
        self.url = printed[1]
        self.port = int(printed[2])
        self.token = printed[3]
        self.url_with_token = printed[0].strip()


class Browser:
    """A browser in the caller's network namespace, which records what no page may ever do."""

    def __init__(self, cleanup: ExitStack) -> None:
        chromium = shutil.which("chromium")
        assert chromium, "chromium is not on PATH; scripts/install-tools installs it"
        playwright = cleanup.enter_context(sync_playwright())
        self.chromium = playwright.chromium.launch(executable_path=chromium)
        cleanup.callback(self.chromium.close)
        expect.set_options(timeout=TIMEOUT_SECONDS * 1000)
        # Exceptions, violations of the content security policy, and requests to other origins.
        self.faults: list[str] = []
        # A check that stops the sidecar or omits the token expects these, and clears the list.
        self.failed_requests: list[str] = []

    def open(self, url: str, password: str | None = None) -> Page:
        """Opens `url` in a new profile, which answers HTTP Basic with `password` if given."""
        origin = urlsplit(url)[:2]

        def check_origin(request: Request) -> None:
            # Chromium draws the icon of its own date picker from a data URL.
            if urlsplit(request.url)[:2] not in (origin, ("data", "")):
                self.faults.append(f"a request went to {request.url}")

        profile = self.chromium.new_context(
            viewport={"width": 1280, "height": 720},
            timezone_id=TIME_ZONE,
            permissions=["clipboard-read", "clipboard-write"],
            http_credentials={"username": "anyone", "password": password} if password else None,
        )
        profile.on("request", check_origin)
        profile.on("console", self.record_message)
        profile.on("weberror", lambda failure: self.faults.append(str(failure.error)))
        page = profile.new_page()
        page.goto(url)
        return page

    def record_message(self, message: ConsoleMessage) -> None:
        if message.text.startswith("Failed to load resource"):
            self.failed_requests.append(f"{message.location['url']}: {message.text}")
        elif message.type in ("error", "warning"):
            self.faults.append(message.text)


def wait_for_refreshes(page: Page, route: str) -> None:
    """Waits for two answers from a data route. The page has then drawn at least the first."""
    for _ in range(2):
        with page.expect_response(re.compile(rf"/console/{route}(\?|$)")):
            pass
