"""Telling a table's columns by their names and values, and naming those that are left out."""

import re
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np
import yaml

from somnotorch.formats.fields import to_number
from somnotorch.formats.text import Row
from somnotorch.recording.words import folded
from somnotorch.runtime.errors import warn

_NAMES = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_bytes())
_NAMES["of_no_use"] = "|".join(_NAMES["of_no_use"])
_SAMPLED_ROWS = 2000
MAX_COLUMNS = 100


def is_named(kind: str, cell: str) -> bool:
    """Whether a column's name is of a `kind` in ``columns.yaml``."""
    return bool(re.search(_NAMES[kind], folded(cell)))


def numbers_in(rows: Sequence[Row], column: int) -> np.ndarray:
    """A sample of a column's numbers; none if most of its filled cells are something else."""
    cells = [row.cell(column) for row in rows[:: max(1, len(rows) // _SAMPLED_ROWS)]]
    filled = [cell for cell in cells if re.search(r"\w", cell) and cell.casefold() != "n/a"]
    numbers = [n for cell in filled if (n := to_number(without_unit(cell))) is not None]
    return np.array(numbers if len(numbers) > len(filled) / 2 else []).clip(-1e15, 1e15)


def without_unit(cell: str) -> str:
    return cell.casefold().removesuffix("%").removesuffix("bpm")


def title_of(names: Sequence[str], column: int) -> str:
    """How a message calls a column."""
    has_name = column < len(names) and names[column]
    return repr(names[column][:60]) if has_name else f"number {column + 1}"


def report_left_out(
    path: Path, names: Sequence[str], rows: Sequence[Row], used: Container[int]
) -> list[str]:
    """Warn of the unused columns of numbers. Returns a note of those known to be of no use."""
    width = min(max(len(names), *(len(row.cells) for row in rows[:100]), 0), MAX_COLUMNS)
    known: list[str] = []
    unknown: list[str] = []
    for column in range(width):
        if column not in used and len(numbers_in(rows, column)):
            is_known = column < len(names) and is_named("of_no_use", names[column])
            (known if is_known else unknown).append(title_of(names, column))
    if unknown:
        cause = f"has columns of numbers that are not understood: {', '.join(unknown)}."
        warn(path, f"{cause} They are left out. If one is needed, give it its English name.")
    return [f"{path.name}: these columns are not needed: {', '.join(known)}."] if known else []
