"""Progress on standard error: bars for a person, and a line now and then for a log."""

import math
import re
import sys
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")
_FIRST_LINE, _BETWEEN_LINES = 10.0, 60.0  # seconds


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def printable(text: object) -> str:
    """Without control characters, so that a file's labels cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


def say(text: object) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class Pace:
    """Says when a log is due another line."""

    def __init__(self) -> None:
        self.start = time.monotonic()
        self._next = self.start + _FIRST_LINE

    def is_due(self) -> bool:
        if due := time.monotonic() >= self._next:
            self._next = time.monotonic() + _BETWEEN_LINES
        return due

    def mute(self) -> None:
        self._next = math.inf

    def left(self, done: float, total: float) -> str:
        """The time that the rest will take at the pace so far."""
        return tqdm.format_interval((time.monotonic() - self.start) * (total - done) / max(done, 1))


def progress(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate, and show how far it has come if the work takes a while."""
    if is_watched():
        yield from tqdm(items, desc=description, delay=1.0, mininterval=1.0, dynamic_ncols=True)
        return
    pace = Pace()
    for done, item in enumerate(items):
        if done == 1:  # the first item often pays for compiling, or for sizing the cache
            pace.start = time.monotonic()
        if done > 1 and pace.is_due():
            say(
                f"{description}: {done} of {len(items)}, {pace.left(done - 1, len(items) - 1)} left"
            )
        yield item
