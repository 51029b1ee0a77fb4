"""The recordings that a command is given as files and folders."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from somnotorch.datasets.pairing import ScoringIndex, recordings_among, unique_names, walk
from somnotorch.datasets.record import Record


def find_inputs(paths: Sequence[Path], **options: Any) -> list[Record]:
    """The recordings that are named or lie in named folders, each with a name of its own.

    `options` say how to read the scorings beside them.
    """
    found: dict[Path, tuple[Path, ScoringIndex]] = {}
    beside: dict[Path, ScoringIndex] = {}
    for path in paths:
        if path.is_dir():
            files = walk(path)
            index = ScoringIndex(files)
            # A folder with no recording is kept, so that it is reported like any other bad input.
            recordings = recordings_among(files) or [path]
        else:
            if path.parent not in beside:
                beside[path.parent] = _index_of(path.parent)
            index, recordings = beside[path.parent], [_header_or_itself(path)]
        for recording in recordings:
            found.setdefault(recording.resolve(), (recording, index))
    names = unique_names([path for path, _ in found.values()])
    return [
        Record(path, index.find(path, elsewhere=False), name=name, **options)
        for name, (path, index) in zip(names, found.values(), strict=True)
    ]


def _index_of(folder: Path) -> ScoringIndex:
    return ScoringIndex(filter(Path.is_file, folder.iterdir() if folder.is_dir() else ()))


def _header_or_itself(path: Path) -> Path:
    """A WFDB record may be named by its signal file or its bare name."""
    header = path.with_suffix(".hea") if path.suffix in (".mat", ".dat") else Path(f"{path}.hea")
    return header if header.is_file() else path
