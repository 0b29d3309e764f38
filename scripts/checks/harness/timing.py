"""Waiting for a condition, and repeating work in the background meanwhile."""

import threading
import time
from collections.abc import Callable
from typing import Self

# A wait that lasts longer has failed. The limit is generous, so that a busy machine passes too.
TIMEOUT_SECONDS = 30


def eventually(condition: Callable[[], object], seconds: float = TIMEOUT_SECONDS) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"the condition did not hold within {seconds} s"
        time.sleep(0.01)


class Repeating:
    """Calls `work` on a thread after each pause, until the `with` block ends.

    An exception in `work` ends the thread, and is raised again at the end of the block.
    """

    def __init__(self, work: Callable[[], object], pause_seconds: float) -> None:
        self.work = work
        self.pause_seconds = pause_seconds
        self.failure: BaseException | None = None
        self.has_ended = threading.Event()
        self.thread = threading.Thread(target=self.repeat)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.has_ended.set()
        self.thread.join()
        self.raise_if_failed()

    def repeat(self) -> None:
        try:
            while not self.has_ended.wait(self.pause_seconds):
                self.work()
        except BaseException as failure:
            self.failure = failure

    def raise_if_failed(self) -> None:
        if self.failure:
            raise self.failure
