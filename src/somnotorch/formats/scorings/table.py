"""Hypnograms and event lists as tables: CSV, BIDS, Noxturnal, RemLogic, MNE, a stage a line."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.columns import (
    count_known,
    find_columns,
    guess_names,
    known_name,
    role_of,
)
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.scorings.vocabulary import CODINGS, LEARNT, Coding, to_code
from somnotorch.formats.stamps import to_stamp
from somnotorch.formats.text import Lines, Row, read_table
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.track import UNSCORED
from somnotorch.recording.words import folded
from somnotorch.runtime.errors import FormatError, suggest, warn

_WISCONSIN = Coding({**CODINGS["nsrr"].stages, 7: UNSCORED})
_ELAPSED = ("elapsed", "elapsedtime", "relativetime", "recordingonset")


def read_scoring_table(reading: Reading, lines: Lines) -> Scoring:
    header, rows = read_table(reading.path, count_known, lines)
    rows = rows if header else _without_title(reading, rows)
    names = header.cells if header else guess_names(reading, rows)
    columns = find_columns(reading, names, rows)
    worded = [columns[role] for role in ("label", "stage") if role in columns]
    if rows and not any(row.cell(column) for row in rows for column in worded):
        cause = f"has rows, but nothing under {names[worded[0]]!r}. Export it again."
        raise FormatError(reading.path, cause)
    return _Table(reading, names, columns).read(rows)


@dataclass(frozen=True)
class _Table:
    reading: Reading
    names: list[str]
    columns: dict[str, int]

    def cell(self, row: Row, role: str) -> str:
        return row.cell(self.columns.get(role))

    def name(self, role: str) -> str:
        return known_name(self.names[self.columns[role]]) if role in self.columns else ""

    def read(self, rows: list[Row]) -> Scoring:
        path, rows = self.reading.path, self._of_one_scorer(rows)
        onsets, durations = self._times(rows) if rows else (np.empty(0),) * 2
        if lost := int(np.isnan(onsets).sum()):
            warn(path, f"{lost} rows have no onset, and are left out.")
        timed = [
            (float(onset), None if np.isnan(length) else float(length), row)
            for onset, length, row in zip(onsets, durations, rows, strict=True)
            if not np.isnan(onset)
        ]
        coding = _WISCONSIN if self.name("stage") == "userdefinedstage" else None
        scoring = self.reading.scoring(
            self._marks(timed), coding=coding, lists_events="label" in self.columns
        )
        if self.name("stage") in ("stageai", "castdefinedstage"):
            note = f"has only a program's stages ({self.names[self.columns['stage']]})."
            return replace(scoring, notes=(f"{path.name} {note}",))
        return scoring

    def _marks(self, timed: list[tuple[float, float | None, Row]]) -> list[Mark]:
        reading, has_stages = self.reading, "stage" in self.columns
        labels = [Mark(onset, span, self.cell(row, "label")) for onset, span, row in timed]
        labels = [mark for mark in labels if mark.text.casefold() not in ("", "n/a")]
        texts = Counter(mark.text for mark in labels)
        coded = {text for text in texts if to_code(text) is not None and not reading.own(text)}
        if all(text in coded or reading.stage(text) is not None for text in texts):
            labels = [] if has_stages else [mark._replace(is_stage=True) for mark in labels]
        elif not has_stages and sum(texts[text] for text in coded) > len(labels) / 2:
            labels = [mark._replace(is_stage=mark.text in coded or None) for mark in labels]
        # RemLogic repeats the stage beside each event; its stage events are the hypnogram.
        if not has_stages or any(
            reading.stage(mark.text) not in (None, UNSCORED) for mark in labels
        ):
            return labels
        learnt = {text for text in texts if set(reading.meanings(text)) & set(LEARNT)}
        stages = [
            Mark(onset, span, self.cell(row, "stage") or "?", True)
            for onset, span, row in timed
            if not learnt
            or (
                self.cell(row, "stage").casefold() not in ("", "n/a")
                and (self.cell(row, "label") not in learnt or span in (None, reading.page))
            )
        ]
        return [mark for mark in labels if role_of(mark.text) != "stage"] + stages

    def _of_one_scorer(self, rows: list[Row]) -> list[Row]:
        """Scorers who have marked different things add up. Of those who have not, one is chosen."""
        path, wanted = self.reading.path, self.reading.scorer
        names = {self.cell(row, "scorer") for row in rows} - set(times.ABSENT)
        if wanted and names:
            if folded(wanted) not in map(folded, names):
                raise FormatError(path, f"has no scorer {wanted!r}. {suggest(wanted, names)}")
            return [
                r for r in rows if folded(self.cell(r, "scorer")) in (folded(wanted), *times.ABSENT)
            ]
        marked = {
            (self.cell(r, "scorer"), self.cell(r, "stage"), self.cell(r, "label")) for r in rows
        }
        scorers: dict[str, set[str]] = {}
        for name, stage, label in marked if len(names) > 1 else ():
            staged = (
                stage.casefold() not in times.ABSENT
                or self.reading.stage(label) is not None
                or to_code(label) is not None
            )
            for what in set(self.reading.meanings(label)) & set(LEARNT) or ["stage"] * staged:
                scorers.setdefault(what, set()).update({name} & names)
        if rivals := sorted(
            {name for group in scorers.values() if len(group) > 1 for name in group}
        ):
            cause = f"holds the work of several scorers ({', '.join(rivals[:10])})."
            raise FormatError(path, f"{cause} Choose one with --scorer NAME or data.scorer=NAME.")
        return rows

    def _seconds(self, rows: list[Row], role: str) -> np.ndarray:
        column = self.columns[role]
        return times.read_seconds(self.reading.path, rows, column, self.names[column])

    def _times(self, rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's onset and duration, NaN where it has none."""
        reading, columns = self.reading, self.columns
        durations = (
            self._seconds(rows, "duration") if "duration" in columns else np.full(len(rows), np.nan)
        )
        if "onset" in columns:
            onsets, to_ends = self._onsets(rows)
            return onsets, durations if to_ends is None else to_ends
        if "epoch" in columns:
            numbers = self._seconds(rows, "epoch")
            numbers -= 0 if 0 in numbers else 1
            reading.check_page(np.nanmax(numbers, initial=0) + 1)
            return numbers * reading.page, np.full(len(rows), reading.page)
        if "end" in columns:
            ends = self._seconds(rows, "end")
            return np.append(0, ends[:-1]), np.diff(ends, prepend=0)
        words = {self.cell(row, "stage" if "stage" in columns else "label") for row in rows}
        if any(set(reading.meanings(word)) & set(LEARNT) for word in words):
            raise FormatError(reading.path, "lists events without times. Name a column onset.")
        used = set(columns.values())
        if unknown := [
            n for i, n in enumerate(self.names) if n and not role_of(n) and i not in used
        ]:
            warn(
                reading.path,
                f"has no onset column, so its rows follow each other; {unknown} are not used.",
            )
        if "duration" not in columns:
            reading.check_page(len(rows))
        durations = np.where(np.isnan(durations), reading.page, durations)
        return np.cumsum(durations) - durations, durations

    def _onsets(self, rows: list[Row]) -> tuple[np.ndarray, np.ndarray | None]:
        """The onsets, and the durations if they must come from a column of ends."""
        path, columns = self.reading.path, self.columns
        has_ends = "end" in columns and "duration" not in columns
        if not times.has_stamps(rows, columns["onset"]):
            onsets = self._seconds(rows, "onset")
            durations = self._seconds(rows, "end") - onsets if has_ends else None
            # Some BIDS files have an offset that is no time.
            is_none = (
                durations is not None
                and self.name("end") == "offset"
                and (durations <= 0).mean() > 0.5
            )
            return onsets, None if is_none else durations
        starts = times.read_stamps(path, rows, columns["onset"])
        onsets = times.place(
            self.reading, starts, "elapsed" if self.name("onset") in _ELAPSED else None
        )
        if not has_ends:
            return onsets, None
        pairs = zip(starts, times.read_stamps(path, rows, columns["end"]), strict=True)
        return onsets, np.array(list(itertools.starmap(times.between, pairs)))


def _without_title(reading: Reading, rows: list[Row]) -> list[Row]:
    def is_title(row: Row) -> bool:
        """A short unknown word could be a stage, and dropping it would shift the rest."""
        readers = (to_number, to_stamp, reading.stage)
        entry = any(read(cell) is not None for cell in row.cells for read in readers)
        fits = entry and len(row.cells) == len(rows[-1].cells)
        return not fits and len("".join(row.cells)) > 3

    count = next((i for i, row in enumerate(rows) if not is_title(row)), len(rows))
    if 0 < count < len(rows):
        warn(reading.path, f"what stands above line {rows[count].line} is taken for a title.")
    return rows[count:]
