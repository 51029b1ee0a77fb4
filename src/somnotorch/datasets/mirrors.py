"""Asking servers that hold the same files: the first that answers, and patiently."""

import email.utils
import http.client
import socket
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from somnotorch.runtime.errors import DataError

T = TypeVar("T")

#: Failures in a row before giving up. The pause doubles up to a minute: 8 minutes in all.
ATTEMPTS, PAUSE, LONGEST_PAUSE = 15, 0.5, 60.0
_TIMEOUT, _LONGEST_ASKED = 60, 3600.0
_PASSING = (408, 425, 429)  # and all from 500 up
_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


class Stopped(Exception):
    """Another connection has failed, or the user has interrupted."""


class Mirrors:
    """`bases` are tried in order. One that fails goes to the back, for all connections."""

    def __init__(self, bases: Sequence[str]) -> None:
        self.bases, self.stop = list(bases), threading.Event()
        self._resting = dict.fromkeys(bases, 0.0)
        self._reached = False

    def url(self, path: str, base: str | None = None) -> str:
        return f"{base or self.bases[0]}/{urllib.parse.quote(path)}"

    def ask(
        self,
        path: str,
        use: Callable[[Any], T],
        *,
        method: str = "GET",
        start: Callable[[], int] = int,
    ) -> T:
        """What `use` makes of the response, which begins at byte `start` if the server can.

        An attempt that gets further than any before it does not count as a failure.
        """
        failures, furthest, refused = 0, start(), dict[str, object]()
        while failures < ATTEMPTS and (left := [b for b in self.bases if b not in refused]):
            awake = (base for base in left if self._resting[base] <= time.monotonic())
            base = next(awake, None) or min(left, key=self._resting.__getitem__)
            own = min(PAUSE * 2 ** (failures - 1), LONGEST_PAUSE) if failures else 0
            self._pause(max(own, self._resting[base] - time.monotonic()))
            headers = {"Range": f"bytes={start()}-"} if start() else {}
            request = urllib.request.Request(self.url(path, base), headers=headers, method=method)
            try:
                with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
                    self._reached = True
                    return use(response)
            except _ERRORS as error:
                problem = error
            if self._is_final(problem, failures):
                refused[base] = problem
                self._demote(base)
            elif start() <= furthest:
                failures += 1
                self._demote(base)
                self._resting[base] = max(self._resting[base], time.monotonic() + _asked(problem))
            else:
                failures, furthest = 0, start()
        cause = f"cannot be fetched ({problem}). Run again to continue, or use --mirror."
        raise DataError(self.url(path, base), cause)

    def _demote(self, base: str) -> None:
        self.bases = [*(other for other in self.bases if other != base), base]

    def _is_final(self, error: Exception, failures: int) -> bool:
        """A file that is not there, or from the outset no server, will not be there later."""
        if isinstance(error, urllib.error.HTTPError):
            return error.code < 500 and error.code not in _PASSING
        absent = isinstance(
            getattr(error, "reason", None), socket.gaierror | ConnectionRefusedError
        )
        return absent and not self._reached and failures >= 3

    def _pause(self, seconds: float) -> None:
        while not self.stop.is_set():
            if seconds <= 0:
                return
            time.sleep(min(seconds, 0.5))
            seconds -= 0.5
        raise Stopped


def _asked(error: Exception) -> float:
    """The seconds of a ``Retry-After``, which is a number or a date."""
    text = error.headers.get("Retry-After", "") if isinstance(error, urllib.error.HTTPError) else ""
    try:
        seconds = (
            float(text)
            if text.strip().isdigit()
            else email.utils.parsedate_to_datetime(text).timestamp() - time.time()
        )
    except (ValueError, TypeError):
        return 0.0
    return min(max(seconds, 0.0), _LONGEST_ASKED)
