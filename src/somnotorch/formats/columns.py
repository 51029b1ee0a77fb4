"""Tables of readings from home recorders: telling their columns apart, and their rows' times."""

import re
from collections.abc import Container, Mapping, Sequence
from pathlib import Path

import numpy as np
import yaml

from somnotorch.errors import FormatError, warn
from somnotorch.formats.scorings.times import has_stamps, read_seconds, read_stamps
from somnotorch.formats.text import Row, to_number
from somnotorch.formats.timestamps import DAY, Stamp, unwrapped
from somnotorch.recording.channel import array_channel
from somnotorch.recording.limits import MAX_TABLE_SAMPLES, check_size
from somnotorch.recording.recording import Recording
from somnotorch.recording.words import folded

_NAMES = yaml.safe_load(Path(__file__).with_suffix(".yaml").read_bytes())
_NAMES["of_no_use"] = "|".join(_NAMES["of_no_use"])
_SAMPLED_ROWS = 2000
MAX_COLUMNS = 100

LONGEST_STEP = 12.0  # seconds; a desaturation could hide between two rows further apart
_SHORTEST_GAP = 10  # seconds; a shorter hole is only missing samples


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


def regular_recording(
    path: Path,
    times: np.ndarray,
    step: float,
    columns: Mapping[tuple[str, str], np.ndarray],
    clock: float | None,
) -> Recording:
    """A channel with a sample every `step` seconds for each label and unit in `columns`.

    The `times` rise from 0. The night lasts until one step after the last of them.
    """
    check_size(path, seconds=times[-1] + step, rate=1 / step)
    if (count := round(times[-1] / step) + 1) > MAX_TABLE_SAMPLES:
        cause = f"spans {count} samples, and the limit for a table is {MAX_TABLE_SAMPLES}."
        raise FormatError(path, f"{cause} Check its times, or export it as EDF.")
    grid = np.arange(count) * step
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, grid)
    is_absent = np.abs(times[nearest] - grid) > 0.75 * step
    channels = [
        array_channel(label, np.where(is_absent, np.nan, values[nearest]), 1 / step, unit)
        for (label, unit), values in columns.items()
    ]
    holes = np.flatnonzero(np.diff(times) >= _SHORTEST_GAP + step)
    gaps = [(float(times[k] + step), float(times[k + 1])) for k in holes]
    return Recording(path.stem, channels, files=[path], gaps=gaps, clock=clock)


def _stamped_columns(rows: list[Row], times: list[int], dates: list[int]) -> list[int]:
    """The columns with times of day. Those with colons come first, as points may part a date."""
    stamped = [column for column in [*times, *dates] if has_stamps(rows, column)]
    with_colons = [column for column in stamped if ":" in rows[0].cell(column)]
    return with_colons or [column for column in times if column in stamped]


def _dated_stamps(path: Path, rows: list[Row], column: int, dates: list[int]) -> list[Stamp]:
    """Each row's time of day, with the date from its own column if there is one."""
    date_column = dates[0] if dates else None
    stamps = []
    for row, stamp in zip(rows, read_stamps(path, rows, column), strict=True):
        if stamp is None:
            raise FormatError(path, f"line {row.line} has no time. Correct or remove it.")
        stamps.append(stamp._replace(date=stamp.date or row.cell(date_column)))
    return stamps


def read_times(
    path: Path, names: list[str], rows: list[Row], times: list[int], dates: list[int]
) -> tuple[np.ndarray, float | None]:
    """The rows' seconds on any one axis, and the first one's time of day if the file has it."""
    stamped = _stamped_columns(rows, times, dates)
    counted = [c for c in times if c not in stamped and to_number(rows[0].cell(c)) is not None]
    stamps = _dated_stamps(path, rows, stamped[0], dates) if stamped else []
    clock = stamps[0].seconds % DAY if stamps else None
    if counted:  # Unix time does not jump when the clocks are changed
        name = names[counted[0]] if counted[0] < len(names) else ""
        seconds = read_seconds(path, rows, counted[0], name)
        if np.isfinite(seconds).all() and (not stamps or seconds[0] > 1e9):
            return seconds / (1000 if seconds[0] > 1e11 else 1), clock
    if not stamps:
        raise FormatError(path, "has no column with a readable time on every row. Export it again.")
    return unwrapped(stamps, DAY / 2), clock


def rising(path: Path, rows: list[Row], times: np.ndarray) -> tuple[np.ndarray, float]:
    """The times without the hour by which the clocks went back, and the seconds between rows."""
    steps = np.diff(times)
    step = round(float(np.median(steps[steps > 0])), 3) if (steps > 0).any() else 0
    if not 0 < step <= LONGEST_STEP:
        cause = f"has its stamps {step:g} s apart, and they must be at most {LONGEST_STEP:g} s."
        raise FormatError(
            path, f"{cause} If a spreadsheet has cut off the seconds, export it again."
        )
    if (changed := np.abs(steps + 3600 - step) <= step).any():
        line = rows[changed.argmax() + 1].line
        warn(path, f"goes back an hour on line {line}, which is taken for the end of summer time.")
        steps = steps + 3600 * changed
    if (steps < -2 * step).any():
        cause = f"goes back in time on line {rows[(steps < -2 * step).argmax() + 1].line}."
        raise FormatError(path, f"{cause} Keep one night in a file, in order.")
    return np.maximum.accumulate(np.append(0, np.cumsum(steps))), step
