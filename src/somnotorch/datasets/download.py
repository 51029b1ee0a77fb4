"""Fetching a database from PhysioNet or a mirror, checked against its published SHA-256 sums."""

import hashlib
import re
import shutil
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm.auto import tqdm

from somnotorch.datasets.mirrors import Mirrors, Stopped
from somnotorch.runtime import progress
from somnotorch.runtime.errors import ConfigError, DataError, require, suggest
from somnotorch.runtime.files import format_bytes
from somnotorch.runtime.locks import claimed

T = TypeVar("T")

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


def _whole(response: Any) -> bytes:
    body, length = response.read(2**26), response.headers.get("Content-Length", "")
    if length.isdigit() and len(body) != int(length):
        raise ConnectionError("the answer was cut off")
    return body


def _plan(mirrors: Mirrors, folder: Path, patterns: list[str], records: int | None) -> list[_File]:
    listing, base = mirrors.ask(_SUMS, _whole).decode(errors="replace"), mirrors.bases[0]
    sums = {
        path: digest for digest, path in re.findall(r"(?m)^([0-9a-f]{64}) [ *]?(\S+)\s*$", listing)
    }
    groups: dict[str, list[str]] = {}
    for pattern in patterns:
        for path in sorted(sums):
            if found := re.fullmatch(pattern, path):
                groups.setdefault(found[1], []).append(path)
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
