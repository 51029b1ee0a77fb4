"""Fetching a database from PhysioNet or a mirror, checked against its published SHA-256 sums."""

import hashlib
import http.client
import re
import shutil
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from tqdm.auto import tqdm

from somnotorch.errors import ConfigError, DataError, require, suggest

PHYSIONET = "https://physionet.org/files"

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
_ATTEMPTS, _TIMEOUT, _PAUSE = 4, 60, 0.5
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


@dataclass(frozen=True)
class _File:
    url: str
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
    mirror: str = PHYSIONET,
    unlabelled: bool = False,
    say: Callable[[str], object] = print,
) -> None:
    """Fetch the first `records` records, or all. Run again, it continues where it stopped."""
    if name not in DATABASES:
        raise ConfigError("database", f"{name!r} is unknown. {suggest(name, DATABASES)}")
    require(records is None or records > 0, "--records", f"must be at least 1, not {records}.")
    require(re.match("https?://", mirror), "--mirror", f"{mirror!r} is no http(s) address.")
    location, pattern = DATABASES[name]
    patterns = [pattern, _CHALLENGE_TEST] if unlabelled else [pattern]
    files = _plan(f"{mirror.rstrip('/')}/{location}", folder, patterns, records)
    wanted = [file for file in files if not _is_done(file)]
    with ThreadPoolExecutor(4) as pool:
        sizes = list(pool.map(_size, wanted))
    remaining = sum(max(size - file.fetched, 0) for file, size in zip(wanted, sizes, strict=True))
    say(
        f"{name}: {len(wanted)} of {len(files)} files to fetch, "
        f"{tqdm.format_sizeof(remaining, 'B')}."
    )
    folder.mkdir(parents=True, exist_ok=True)
    if remaining > (free := shutil.disk_usage(folder).free):
        raise DataError(folder, f"has only {tqdm.format_sizeof(free, 'B')} free. Use --records N.")
    with tqdm(total=remaining, unit="B", unit_scale=True, desc="Downloading") as bar:
        for file, size in zip(wanted, sizes, strict=True):
            _fetch(file, size, bar)


def _plan(base: str, folder: Path, patterns: list[str], records: int | None) -> list[_File]:
    listing = _request(f"{base}/{_SUMS}", "GET")[0].decode(errors="replace")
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
        file = _File(f"{base}/{urllib.parse.quote(path)}", folder / path, sums[path])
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


def _request(url: str, method: str) -> tuple[bytes, str]:
    """A small answer's body and stated length."""
    problem: object = None
    for attempt in range(_ATTEMPTS):
        time.sleep(_PAUSE * attempt)
        try:
            request = urllib.request.Request(url, method=method)
            with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
                body, length = response.read(2**26), response.headers.get("Content-Length", "")
            if method == "HEAD" or not length.isdigit() or len(body) == int(length):
                return body, length
            problem = "the answer was cut off"
        except _NETWORK_ERRORS as error:
            problem = error
            if isinstance(error, urllib.error.HTTPError) and error.code < 500:
                break
    raise DataError(url, f"cannot be fetched ({problem}). Check the connection, or use --mirror.")


def _size(file: _File) -> int:
    if not (length := _request(file.url, "HEAD")[1]).isdigit():
        raise DataError(file.url, "has no stated size. Use another --mirror.")
    return int(length)


def _fetch(file: _File, size: int, bar: tqdm) -> None:
    """Only attempts that get no further than an earlier one count as failures."""
    file.path.parent.mkdir(parents=True, exist_ok=True)
    failures, furthest = 0, file.fetched
    while failures < _ATTEMPTS:
        time.sleep(_PAUSE * failures)
        problem: object = "the connection was dropped"
        try:
            _continue(file, size, bar)
        except _NETWORK_ERRORS as error:
            problem = error
        if file.fetched >= size:
            if _digest(file.partial) == file.digest:
                file.partial.replace(file.path)
                return
            problem, furthest = "its SHA-256 sum is not the published one", 0
            bar.update(-size)
            file.partial.unlink()
        failures += file.fetched <= furthest
        furthest = max(furthest, file.fetched)
    raise DataError(
        file.url, f"cannot be fetched: {problem}. Run again to continue, or use --mirror."
    )


def _continue(file: _File, size: int, bar: tqdm) -> None:
    file.partial.touch()
    if (start := file.fetched) >= size:
        return
    request = urllib.request.Request(
        file.url, headers={"Range": f"bytes={start}-"} if start else {}
    )
    with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
        if not response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
            bar.update(-start)
            start = 0
        with file.partial.open("ab" if start else "wb") as out:
            while chunk := response.read1(min(2**20, size - out.tell())):
                bar.update(out.write(chunk))
