"""Downloading databases and weights from mirrors, checked against their published checksums."""

import email.utils
import hashlib
import http.client
import logging
import re
import shutil
import socket
import ssl
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm.auto import tqdm

from somnotorch.errors import ConfigError, DataError, require, suggest
from somnotorch.runtime import progress
from somnotorch.runtime.files import claimed, format_bytes

log = logging.getLogger("somnotorch")
T = TypeVar("T")

#: Failures in a row before giving up. The pause doubles up to a minute: 8 minutes in all.
ATTEMPTS, PAUSE, LONGEST_PAUSE = 15, 0.5, 60.0
#: A file goes to the next server after so many failures, and other files follow it for so long.
_TRIES, _AVOIDED_SECONDS = 3, 60.0
_TIMEOUT, _LONGEST_ASKED = 60, 3600.0
_PASSING = (408, 425, 429)  # and all from 500 up
_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)

#: PhysioNet's open bucket is tried first: its own server gives a connection about 50 KB/s.
BUCKET, PHYSIONET = "https://physionet-open.s3.amazonaws.com", "https://physionet.org/files"

#: Each database's folder on the server, and the part of a file's path that names its record.
DATABASES = {
    "challenge2018": ("challenge-2018/1.0.0", r"(training/[^/]+)/[^/]+\.(?:hea|mat|arousal)"),
    "apnea_ecg": ("apnea-ecg/1.0.0", r"([abcx]\d\d)\.(?:hea|dat|qrs|apn)"),
    "slpdb": ("slpdb/1.0.0", r"(slp\w+)\.(?:hea|dat|st|ecg)"),
    "sleep_edf": ("sleep-edfx/1.0.0", r"(sleep-\w+/S[CT]\w{5})\w-(?:PSG|Hypnogram)\.edf"),
}
_CHALLENGE_TEST = r"(test/[^/]+)/[^/]+\.(?:hea|mat)"
_SUMS = "SHA256SUMS.txt"
_NOTES = ("additional-information.txt",)  # Apnea-ECG's, which tells its subjects apart
_WRONG_SUMS = 4  # times that a file may arrive with another sum


class Stopped(Exception):
    """Another connection has failed, or the user has interrupted."""


class Mirrors:
    """Servers that hold the same files. Each file starts at the first, unless that is down.

    A request fails after `timeout` seconds without an answer. After `attempts` failures in a row,
    by default `ATTEMPTS`, a file is given up.
    """

    def __init__(
        self, bases: Sequence[str], *, timeout: float = _TIMEOUT, attempts: int | None = None
    ) -> None:
        self.bases, self.stop = list(bases), threading.Event()
        self.timeout, self.attempts = timeout, attempts or ATTEMPTS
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
        while failures < self.attempts and left:
            base = self._choose(left, failures_at)
            backoff = min(PAUSE * 2 ** (failures - 1), LONGEST_PAUSE) if failures else 0
            self._pause(max(backoff, self._resting[base] - time.monotonic()))
            headers = {"Range": f"bytes={start()}-"} if start() else {}
            request = urllib.request.Request(self.url(path, base), headers=headers, method=method)
            try:
                with urllib.request.urlopen(request, timeout=self.timeout) as response:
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
        raise DataError(
            self.url(path, base), f"cannot be fetched ({problem}). {remedy}"
        ) from problem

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


@dataclass(frozen=True)
class _File:
    remote: str
    path: Path
    digest: str

    @property
    def partial(self) -> Path:
        return self.path.with_name(f".{self.path.name}.part")

    @property
    def fetched(self) -> int:
        return self.partial.stat().st_size if self.partial.exists() else 0


def download(
    name: str,
    folder: Path,
    *,
    records: int | None = None,
    mirror: str | None = None,
    jobs: int = 8,
    unlabelled: bool = False,
    say: Callable[[str], object] = print,
) -> None:
    """Fetch the first `records` records, or all. Run again, it continues where it stopped."""
    if name not in DATABASES:
        raise ConfigError("database", f"{name!r} is unknown. {suggest(name, DATABASES)}")
    require(records is None or records > 0, "--records", f"must be at least 1, not {records}.")
    require(1 <= jobs <= 64, "--jobs", f"must be 1 to 64, not {jobs}.")
    require(
        mirror is None or re.match("https?://", mirror),
        "--mirror",
        f"{mirror!r} is no http(s) address.",
    )
    location, pattern = DATABASES[name]
    bases = [mirror] if mirror else [BUCKET, PHYSIONET]
    mirrors = Mirrors([f"{base.rstrip('/')}/{location}" for base in bases])
    files = _plan(mirrors, folder, [pattern, _CHALLENGE_TEST] if unlabelled else [pattern], records)
    with claimed(folder, wait=True):  # two downloads would append to the same partial files
        _fetch_all(name, folder, files, mirrors, jobs, say)


def _fetch_all(
    name: str,
    folder: Path,
    files: list[_File],
    mirrors: Mirrors,
    jobs: int,
    say: Callable[[str], object],
) -> None:
    wanted = [file for file in progress.progress(files, "Checking") if not _is_done(file)]
    sizes = dict(
        zip(wanted, _each(wanted, lambda f: _size(mirrors, f), jobs, mirrors), strict=True)
    )
    remaining = sum(max(size - file.fetched, 0) for file, size in sizes.items())
    say(f"{name}: {len(wanted)} of {len(files)} files to fetch, {format_bytes(remaining)}.")
    if remaining > (free := shutil.disk_usage(folder).free):
        cause = f"has only {format_bytes(free)} free, and {format_bytes(remaining)} are needed."
        raise DataError(folder, f"{cause} Use --records N.")
    with tqdm(
        total=remaining,
        unit="B",
        unit_scale=True,
        desc="Downloading",
        disable=not progress.is_watched(),
    ) as bar:
        meter = _Meter(bar, remaining)
        _each(wanted, lambda file: _fetch(mirrors, file, sizes[file], meter), jobs, mirrors)


class _Meter:
    """Counts all connections' bytes, on a bar or in a line now and then."""

    def __init__(self, bar: tqdm, total: int) -> None:
        self.bar, self.total, self.done = bar, total, 0
        self._pace, self._lock = progress.Pace(), threading.Lock()

    def add(self, count: int) -> None:
        with self._lock:
            self.done += count
            self.bar.update(count)
            if self.bar.disable and self._pace.is_due():
                left = self._pace.left(self.done, self.total)
                done, total = format_bytes(self.done), format_bytes(self.total)
                progress.say(f"Downloading: {done} of {total}, {left} left")


def _each(
    files: Sequence[_File], work: Callable[[_File], T], jobs: int, mirrors: Mirrors
) -> list[T]:
    """Work on `jobs` files at a time. The first failure, or an interrupt, stops them all."""
    with ThreadPoolExecutor(jobs) as pool:
        futures = [pool.submit(work, file) for file in files]
        try:
            for future in as_completed(futures):
                future.result()
        except BaseException:
            mirrors.stop.set()
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]


def whole_body(response: Any) -> bytes:
    body, length = response.read(2**26), response.headers.get("Content-Length", "")
    if length.isdigit() and len(body) != int(length):
        raise ConnectionError("the answer was cut off")
    return body


def _plan(mirrors: Mirrors, folder: Path, patterns: list[str], records: int | None) -> list[_File]:
    listing, base = mirrors.ask(_SUMS, whole_body).decode(errors="replace"), mirrors.bases[0]
    sums = {
        path: digest for digest, path in re.findall(r"(?m)^([0-9a-f]{64}) [ *]?(\S+)\s*$", listing)
    }
    groups: dict[str, list[str]] = {}
    for pattern in patterns:
        for path in sorted(sums):
            if match := re.fullmatch(pattern, path):
                groups.setdefault(match[1], []).append(path)
    if not groups:
        raise DataError(f"{base}/{_SUMS}", "lists no record of this database. Check --mirror.")
    files = []
    notes = [name for name in _NOTES if name in sums]
    for path in (path for group in [notes, *list(groups.values())[:records]] for path in group):
        file = _File(path, folder / path, sums[path])
        inside = all(
            p.resolve().is_relative_to(folder.resolve()) for p in (file.path, file.partial)
        )
        if not inside or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)*", path):
            raise DataError(f"{base}/{_SUMS}", f"names {path!r}, which lies outside {folder}.")
        files.append(file)
    return files


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_done(file: _File) -> bool:
    if file.path.exists() and _digest(file.path) != file.digest:
        raise DataError(file.path, "differs from the published file. Move it away and run again.")
    return file.path.exists()


def _size(mirrors: Mirrors, file: _File) -> int:
    length = mirrors.ask(file.remote, lambda r: r.headers.get("Content-Length", ""), method="HEAD")
    if not length.isdigit():
        raise DataError(mirrors.url(file.remote), "has no stated size. Use another --mirror.")
    return int(length)


def _fetch(mirrors: Mirrors, file: _File, size: int, meter: _Meter) -> None:
    def receive(response: Any) -> None:
        if not response.headers.get("Content-Range", "").startswith(f"bytes {file.fetched}-"):
            meter.add(-file.fetched)
            file.partial.write_bytes(b"")
        with file.partial.open("ab") as out:
            while chunk := response.read1(min(2**20, size - out.tell())):
                meter.add(out.write(chunk))
                if mirrors.stop.is_set():
                    raise Stopped
        if file.fetched < size:
            raise ConnectionError("the connection was dropped")

    file.path.parent.mkdir(parents=True, exist_ok=True)
    for turn in range(_WRONG_SUMS):  # each at another server, as the bucket may be out of date
        file.partial.touch()
        if file.fetched < size:
            mirrors.ask(file.remote, receive, start=lambda: file.fetched, turn=turn)
        if _digest(file.partial) == file.digest:
            file.partial.replace(file.path)
            return
        meter.add(-size)
        file.partial.unlink()
    cause = (
        "cannot be fetched: its SHA-256 sum is not the published one. Run again, or use --mirror."
    )
    raise DataError(mirrors.url(file.remote), cause)
