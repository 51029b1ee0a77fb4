"""Hypnograms and event lists as text: CSV, BIDS ``events.tsv``, RemLogic, one stage a line."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats import text_times
from somnotorch.formats.fields import to_clock, to_number
from somnotorch.formats.scorings import vocabulary
from somnotorch.formats.scorings.vocabulary import Coding, to_code, to_stage
from somnotorch.formats.text import Row, column_name, read_table
from somnotorch.recording.scoring import STAGES, Scoring

#: The names of each kind of column, the most telling first.
_NAMES = {
    "onset": "onset recordingonset start starttime onsettime begin elapsed seconds time clocktime "
    "timestamp",
    "duration": "duration dur length",
    "end": "end endtime stop offset",
    "epoch": "epoch epochnumber epochno number no nr",
    "stage": "stage sleepstage stagehum stages hypnogram hypno sleepstages",
    "label": "trialtype event annotation eventtype description label type name events value",
}
_ROLE_OF = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNIT_ENDING = re.compile(r"[\s_](s|sec|secs|seconds|ms|msec|min|minutes|h|hours)$", re.IGNORECASE)


def _name(cell: str) -> str:
    return column_name(_UNIT_ENDING.sub("", cell))


def _is_stage(text: str) -> bool:
    return to_code(text) is not None or to_stage(text) is not None


def _known_columns(cells: list[str]) -> int:
    roles = [_ROLE_OF[name] for name in map(_name, cells) if name in _ROLE_OF]
    is_data = any(to_number(cell) is not None for cell in cells)
    return len(roles) if {"stage", "label"} & set(roles) and not is_data else 0


@dataclass(frozen=True)
class TextScoring:
    """Reads one file. `clock` and `duration` are the recording's, where they are known."""

    path: Path
    coding: Coding | None = None
    epoch: float | None = None
    clock: float | None = None
    duration: float | None = None

    def read(self) -> Scoring:
        header, rows = read_table(self.path, _known_columns)
        if header is None:
            rows = self._without_title(rows)
        names = header.cells if header else self._guess_names(rows)
        if not rows:
            return Scoring(str(self.path), lists_events="label" in self._columns(names, rows))
        columns = self._columns(names, rows)
        epoch = self.epoch or (self.coding.epoch if self.coding else vocabulary.EPOCH)
        onsets, durations = self._times(names, rows, columns, epoch)
        if lost := int(np.isnan(onsets).sum()):
            warn(self.path, f"{lost} rows have no onset, and are left out.")
        timed = [
            (float(onset), None if np.isnan(length) else float(length), row)
            for onset, length, row in zip(onsets, durations, rows, strict=True)
            if not np.isnan(onset)
        ]
        return self._scoring(timed, columns, epoch)

    def _scoring(
        self, timed: list[tuple[float, float | None, Row]], columns: dict[str, int], epoch: float
    ) -> Scoring:
        labels = [(onset, span, row.cell(columns.get("label"))) for onset, span, row in timed]
        labels = [label for label in labels if label[2].casefold() not in ("", "n/a")]
        column = columns.get("stage")
        if labels and all(_is_stage(text) for *_, text in labels):
            column, labels = columns.get("stage", columns["label"]), []
        elif (
            column is None
            and sum(to_code(text) is not None for *_, text in labels) > len(labels) / 2
        ):
            codes = [text for *_, text in labels if to_code(text) is not None]
            stages = vocabulary.decode_stages(self.path, codes, self.coding)
            words = {code: [*STAGES, "unscored"][k] for code, k in zip(codes, stages, strict=True)}
            labels = [(onset, span, words.get(text, text)) for onset, span, text in labels]
        scoring = vocabulary.from_annotations(self.path, labels, epoch)
        # RemLogic repeats the stage beside each event; its stage events are the hypnogram.
        if column is not None and not scoring.stages.is_scored:
            events = {(e.onset, e.text) for e in scoring.events if e.kind != "other"}
            staged = [
                (onset, span, row.cell(column) or "?")
                for onset, span, row in timed
                if not events
                or (
                    row.cell(column).casefold() not in ("", "n/a")
                    and ((onset, row.cell(columns["label"])) not in events or span in (None, epoch))
                )
            ]
            stages = vocabulary.decode_stages(self.path, [s[2] for s in staged], self.coding)
            marks = [(a, b, stage) for (a, b, _), stage in zip(staged, stages, strict=True)]
            track = vocabulary.assemble(self.path, vocabulary.stage_spans(marks, epoch), []).stages
            scoring = replace(scoring, stages=track)
        return scoring

    def _columns(self, names: list[str], rows: list[Row]) -> dict[str, int]:
        found = [_name(name) for name in names]
        columns = {}
        for role, known in _NAMES.items():
            matches = [
                i for name in known.split() for i, other in enumerate(found) if other == name
            ]
            if role == "onset":  # seconds need no clock
                matches.sort(key=lambda column: text_times.is_clock(rows, column))
            if len(matches) > 1 and names[matches[0]].casefold() == names[matches[1]].casefold():
                raise FormatError(self.path, f"has two columns {names[matches[0]]!r}. Remove one.")
            if matches:
                columns[role] = matches[0]
        words = {row.cell(columns.get("stage")) for row in rows}
        if "label" not in columns and any(vocabulary.event_kind(word) != "other" for word in words):
            columns["label"] = columns.pop("stage")
        return columns

    def _times(
        self, names: list[str], rows: list[Row], columns: dict[str, int], epoch: float
    ) -> tuple[np.ndarray, np.ndarray]:
        def seconds(role: str) -> np.ndarray:
            return text_times.read_seconds(self.path, rows, columns[role], names[columns[role]])

        durations = seconds("duration") if "duration" in columns else np.full(len(rows), np.nan)
        if "onset" in columns:
            on_clock = text_times.is_clock(rows, columns["onset"])
            onsets = self._clock(rows, columns["onset"]) if on_clock else seconds("onset")
            if "end" in columns and "duration" not in columns:
                if on_clock:
                    lasts = [to_clock(row.cell(columns["end"])) for row in rows]
                    starts = [to_clock(row.cell(columns["onset"])) for row in rows]
                    durations = (np.array(lasts, float) - np.array(starts, float)) % 86400
                else:
                    durations = seconds("end") - onsets
            return onsets, durations
        if "epoch" in columns:
            numbers = seconds("epoch")
            return (numbers - (0 if 0 in numbers else 1)) * epoch, np.full(len(rows), epoch)
        if "end" in columns:
            ends = seconds("end")
            return np.append(0, ends[:-1]), np.diff(ends, prepend=0)
        words = {row.cell(columns.get("stage", columns.get("label"))) for row in rows}
        if any(vocabulary.event_kind(word) != "other" for word in words):
            raise FormatError(self.path, "lists events without times. Name a column onset.")
        if unknown := [name for name in names if name and _name(name) not in _ROLE_OF]:
            warn(
                self.path,
                f"has no onset column, so its rows follow each other; {unknown} are not used.",
            )
        durations = np.where(np.isnan(durations), epoch, durations)
        return np.cumsum(durations) - durations, durations

    def _clock(self, rows: list[Row], column: int) -> np.ndarray:
        first = next(t for row in rows if (t := to_clock(row.cell(column))) is not None)
        times = text_times.read_clock(
            self.path,
            rows,
            column,
            0 if first == 0 and self.clock is None else self.clock,
            self.duration,
        )
        inside = np.nanmin(times) >= 0 and np.nanmax(times) < (self.duration or np.inf)
        if first == 0 and not inside:
            warn(
                self.path, "starts at 00:00:00 and fits no time of day, so it counts time elapsed."
            )
            return text_times.read_clock(self.path, rows, column, 0, self.duration)
        return times

    def _without_title(self, rows: list[Row]) -> list[Row]:
        def is_title(row: Row) -> bool:
            """A short unknown word could be a stage, and dropping it would shift the rest."""
            readers = (to_number, to_clock, to_stage)
            entry = any(read(cell) is not None for cell in row.cells for read in readers)
            fits = entry and len(row.cells) == len(rows[-1].cells)
            return not fits and len("".join(row.cells)) > 3

        count = next((i for i, row in enumerate(rows) if not is_title(row)), len(rows))
        if 0 < count < len(rows):
            warn(self.path, f"what stands above line {rows[count].line} is taken for a title.")
        return rows[count:]

    def _guess_names(self, rows: list[Row]) -> list[str]:
        """Names for the columns of a table that has none, where its layout leaves no doubt."""
        width = max((len(row.cells) for row in rows), default=0)
        shape = "".join(_column_type([row.cell(i) for row in rows]) for i in range(width))
        layouts = {
            "[sn#]": ["stage"],
            "#[sn]": ["epoch", "stage"],
            "[nc][sn]": ["onset", "stage"],
            "[#n]c[sn]": ["", "onset", "stage"],
            "[nc#]n[se]": ["onset", "duration", "label"],
        }
        names = next((n for pattern, n in layouts.items() if re.fullmatch(pattern, shape)), None)
        if names and shape[:2] in ("nn", "#n"):
            first, second = (text_times.read_seconds(self.path, rows, i) for i in (0, 1))
            rising = (np.diff(first) >= 0).all()
            # The second column could be ends, and the first of two could be anything.
            if not rising or (width == 3 and (shape[0] == "#" or (second > first).all())):
                names = None
        if names is None:
            raise FormatError(
                self.path,
                "is not a scoring that can be read without guessing. Give it one stage a line, or "
                "a first row that names its columns: onset, duration, and stage or event.",
            )
        return names


def _column_type(cells: list[str]) -> str:
    """``#`` counts rows, ``n`` numbers, ``c`` clock times, ``s`` stages, ``e`` other text."""
    numbers = [to_number(cell) for cell in cells]
    if None not in numbers:
        steps = np.diff(np.clip(np.array(numbers, float), -1e15, 1e15))
        return "#" if len(steps) and steps.min() >= 1 and np.median(steps) == 1 else "n"
    if all(to_clock(cell) is not None for cell in cells):
        return "c"
    known = sum(
        to_stage(c) is not None or n is not None for c, n in zip(cells, numbers, strict=True)
    )
    return "s" if known > len(cells) / 2 else "e"
