"""Asking servers that hold the same files: the first that answers, and patiently."""

import email.utils
import http.client
import logging
import socket
import ssl
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from somnotorch.runtime.errors import DataError

log = logging.getLogger("somnotorch")
T = TypeVar("T")

#: Failures in a row before giving up. The pause doubles up to a minute: 8 minutes in all.
ATTEMPTS, PAUSE, LONGEST_PAUSE = 15, 0.5, 60.0
#: A file goes to the next server after so many failures, and other files follow it for so long.
_TRIES, _AVOIDED_SECONDS = 3, 60.0
_TIMEOUT, _LONGEST_ASKED = 60, 3600.0
_PASSING = (408, 425, 429)  # and all from 500 up
_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


class Stopped(Exception):
    """Another connection has failed, or the user has interrupted."""


class Mirrors:
    """Each file starts at the first of `bases`, which is the fastest, unless that is down."""

    def __init__(self, bases: Sequence[str]) -> None:
        self.bases, self.stop = list(bases), threading.Event()
        self._resting = dict.fromkeys(bases, 0.0)
        self._avoided = dict.fromkeys(bases, 0.0)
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
        turn: int = 0,
    ) -> T:
        """What `use` makes of the response, which begins at byte `start` if the server can.

        An attempt that gets further than any before it does not count as a failure. A `turn` above
        0 starts at a later server.
        """
        first = turn % len(self.bases)
        left = [*self.bases[first:], *self.bases[:first]]
        failures, furthest, failures_at = 0, start(), Counter[str]()
        while failures < ATTEMPTS and left:
            base = self._choose(left, failures_at)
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
                left.remove(base)
            elif start() <= furthest:
                failures += 1
                failures_at[base] += 1
                self._rest(base, problem, is_down=failures_at[base] == _TRIES)
            else:
                failures, furthest = 0, start()
                failures_at.clear()
        remedy = "Run again to continue, or use --mirror."
        if _is_untrusted(problem):
            remedy = "Name your network's certificates in SSL_CERT_FILE, or use --mirror."
        raise DataError(self.url(path, base), f"cannot be fetched ({problem}). {remedy}")

    def _choose(self, bases: Sequence[str], failures_at: Counter[str]) -> str:
        """The first that is not resting. Servers that keep failing take turns."""
        now = time.monotonic()

        def rank(base: str) -> tuple[float, int, bool]:
            wait = max(self._resting[base] - now, 0)
            return wait, failures_at[base] // _TRIES, self._avoided[base] > now

        return min(bases, key=rank)

    def _rest(self, base: str, problem: Exception, *, is_down: bool) -> None:
        now = time.monotonic()
        self._resting[base] = max(self._resting[base], now + _asked(problem))
        if is_down and len(self.bases) > 1 and self._avoided[base] <= now:
            self._avoided[base] = now + _AVOIDED_SECONDS
            log.info("%s keeps failing (%s), so the other server is asked for now.", base, problem)

    def _is_final(self, error: Exception, failures: int) -> bool:
        """Waiting mends no missing file, no certificate, and no server that was never there."""
        if isinstance(error, urllib.error.HTTPError):
            return error.code < 500 and error.code not in _PASSING
        if _is_untrusted(error):
            return True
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


def _is_untrusted(error: Exception) -> bool:
    return isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError)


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
