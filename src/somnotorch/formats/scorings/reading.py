"""From what any format has marked to a scoring."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings import vocabulary
from somnotorch.formats.scorings.vocabulary import CODINGS, LEARNT, STAGE_NAMES, Coding, to_code
from somnotorch.recording.limits import MAX_SECONDS
from somnotorch.recording.scoring import UNKNOWN, Event, R, Scoring, W, listing
from somnotorch.recording.track import UNSCORED, Span, Track
from somnotorch.recording.words import folded
from somnotorch.runtime.errors import FormatError, counted, warn

_DURATION = re.compile(r" ?- ?dur\w{0,5}\.?: ?([\d.,]{1,12}) ?s\w{0,6}\.?", re.IGNORECASE)
_MEASUREMENT = re.compile(r" - [a-z]{1,12}:? ?[\d.,]{1,8} ?%", re.IGNORECASE)
_OTHER_EPOCHS = (20, 15, 10, 5, 4, 2, 1)


class Mark(NamedTuple):
    """Something that a file marks. It is a stage, an event, or with None whichever its text says.

    `implied` is what the format says it means, for a text that the vocabulary does not know.
    """

    onset: float
    duration: float | None
    text: str
    is_stage: bool | None = None
    implied: tuple[str, ...] = ()


@dataclass(frozen=True)
class Reading:
    """One file, with the user's options and what is known of its recording."""

    path: Path
    coding: Coding | None = None
    epoch: float | None = None
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    scorer: str | None = None
    times: str | None = None
    clock: float | None = None
    duration: float | None = None
    gaps: Sequence[tuple[float, float]] = ()

    @property
    def page(self) -> float:
        """The seconds of an epoch, where the file does not say."""
        return self.epoch or (self.coding.epoch if self.coding else vocabulary.EPOCH)

    @functools.cached_property
    def _own(self) -> dict[str, tuple[str, ...]]:
        return {folded(text): tuple(meanings) for text, meanings in self.labels.items()}

    def own(self, text: str) -> tuple[str, ...]:
        """What the user says that a label, or any part of it between bars, means."""
        parts = [text, *text[:300].split("|")] if self._own else []
        return next(filter(None, (self._own.get(folded(part)) for part in parts)), ())

    def stage(self, text: str) -> int | None:
        """The stage that a word names."""
        if not (own := self.own(text)):
            return vocabulary.to_stage(text)
        return {name: k for k, name in enumerate(STAGE_NAMES[:-1])}.get(
            own[0], UNSCORED if own[0] == "unscored" else None
        )

    def meanings(self, text: str) -> tuple[str, ...]:
        """What an event's label means."""
        return self.own(text) or vocabulary.event_meanings(text)

    def in_turn(self, words: Sequence[str], page: float | None = None) -> list[Mark]:
        """Stages that follow each other, each for an epoch."""
        if page is None:
            self.check_page(len(words))
        page = page or self.page
        return [Mark(k * page, page, word, True) for k, word in enumerate(words)]

    def check_page(self, count: float) -> None:
        """Refuse epochs without times, if their number fits the recording in another way."""
        if self.epoch or not self.duration:
            return
        excess, paused = count * self.page - self.duration, sum(b - a for a, b in self.gaps)
        if paused >= 2 * self.page and abs(excess + paused) <= self.page:
            cause = "has as many epochs as were recorded, so it may leave out the recording's gaps."
            remedy = f"Give it an onset column, or --epoch {self.page:g} if it does not."
            raise FormatError(self.path, f"{cause} {remedy}")
        for page in _OTHER_EPOCHS if excess >= 0.2 * self.duration + 60 else ():
            if abs(count * page - self.duration) <= max(2 * page, 0.01 * self.duration):
                raise FormatError(
                    self.path,
                    f"has {count:g} epochs, which outrun the recording at {self.page:g} s each and "
                    f"fit it at {page} s. Say which with --epoch {page} or data.epoch={page}."
                    + f" Integers also need a --coding: {', '.join(CODINGS)}."
                    * (not self.coding),
                )

    def scoring(
        self,
        marks: Iterable[Mark],
        *,
        coding: Coding | None = None,
        lists_events: bool = False,
        on_change: bool = False,
    ) -> Scoring:
        """The options are what the format is known to have: a `coding`, a list of events even if
        that is empty, and stages only `on_change`."""
        stages: list[Mark] = []
        events: list[Event] = []
        labels = Counter[tuple[str, str]]()
        for mark in map(_without_measurements, marks):
            if mark.is_stage or (mark.is_stage is None and self._names_a_stage(mark.text)):
                stages.append(mark)
                continue
            meanings = self.meanings(mark.text)
            if not self.own(mark.text) and not set(meanings) & set(LEARNT):
                meanings = mark.implied or meanings
            labels[mark.text, " and ".join(meanings) or UNKNOWN] += 1
            kinds = [
                m if m in LEARNT else "other"
                for m in meanings or ["other"]
                if m != vocabulary.IGNORED
            ]
            events += [Event(mark.onset, mark.duration or 0.0, kind, mark.text) for kind in kinds]
        codes = self._decoded(Counter(mark.text for mark in stages), coding)
        labels.update(
            (m.text, UNKNOWN if (k := codes[m.text]) is None else STAGE_NAMES[k]) for m in stages
        )
        timed = [
            (m.onset, m.duration, UNSCORED if (k := codes[m.text]) is None else k) for m in stages
        ]
        self._check_one_scorer(timed)
        spans = self._spans(timed, on_change)
        self._check_times([span[:2] for span in spans] + [(e.onset, e.end) for e in events])
        if brief := sum(e.duration == 0 and e.kind != "other" for e in events):
            cause = f"{brief} arousals or apneas have no duration: they count, but label no time."
            warn(self.path, cause)

        telling = {*LEARNT, "desaturation", "limb movement", "breathing"}
        listed = any(set(meaning.split(" and ")) & telling for _, meaning in labels)
        listed = listed or (lists_events and not labels)
        return Scoring(
            str(self.path),
            Track.paint(spans),
            tuple(sorted(events)),
            lists_events=listed,
            labels=labels,
        )

    def _names_a_stage(self, text: str) -> bool:
        stage, words = self.stage(text), folded(text)
        if self.own(text) or stage not in (None, UNSCORED):
            return stage is not None
        if stage is None:
            return bool(re.match(r"sleep.?stage|stage ?[-:]", words))
        # Among events, "Artifact" and "Movement" are events too.
        return bool(re.search(rf"{vocabulary.WORDS['stage_fillers']}|time|scored|\?", words))

    def _decoded(self, words: Counter[str], default: Coding | None) -> dict[str, int | None]:
        """The stage of each distinct entry of a hypnogram. What is not understood is None."""
        named = {word: self.stage(word) for word in words}
        # NSRR's are such as "Stage 2 sleep|2".
        numbers = {w: to_code(w.rpartition("|")[2]) for w in words if not self.own(w)}
        codes = {w: code for w, code in numbers.items() if code is not None and named[w] is None}
        coding = self.coding or default
        # Among W and R, the digits 1 to 4 are the stages of Rechtschaffen and Kales.
        lettered = any(stage in (W, R) for stage in named.values())
        if coding is None and lettered and all(1 <= code <= 4 for code in codes.values()):
            coding = CODINGS["nsrr"]
        if codes and coding is None:
            raise FormatError(
                self.path,
                "holds integer stages, and labs number them differently. Name the coding with "
                f"data.coding=NAME or --coding NAME: {', '.join(CODINGS)}, or a map: 0=W,1=N1.",
            )
        if coding:
            blanks = {c: k for c, k in (default.stages if default else {}).items() if k == UNSCORED}
            named |= {
                word: coding.stages.get(code, blanks.get(code)) for word, code in codes.items()
            }
        unknown = {word: count for word, count in words.items() if named[word] is None}
        if unknown and len(unknown) < len(words):
            warn(self.path, f"unknown stage codes are left unscored: {listing(unknown, 5)}.")
        return named

    def _check_one_scorer(self, marks: list[tuple[float, float | None, int]]) -> None:
        votes: dict[float, list[int]] = {}
        for onset, _, stage in marks:
            votes.setdefault(round(onset, 3), []).extend([stage] * (stage != UNSCORED))
        twice = [stages for stages in votes.values() if len(stages) > 1]
        if differing := sum(len(set(stages)) > 1 for stages in twice):
            cause = f"gives {counted(differing, 'epoch')} two different stages"
            if len(twice) > max(1, len(votes) / 4):
                remedy = "Keep one scorer's rows, or name them in a scorer column and use --scorer."
                raise FormatError(self.path, f"{cause}, as if several scorers share it. {remedy}")
            warn(self.path, f"{cause}; the later row counts.")

    def _spans(self, marks: list[tuple[float, float | None, int]], on_change: bool) -> list[Span]:
        """A stage without a duration lasts to the next.

        Where marks come every epoch, a missing one is a hole and not a longer stage. Where they
        come only on change, the last lasts to the end of the recording.
        """
        marks = sorted(marks, key=lambda mark: mark[0])
        pairs = list(itertools.pairwise(marks))
        repeats = Counter(round(b[0] - a[0], 3) for a, b in pairs if a[2] == b[2] and b[0] > a[0])
        step, count = repeats.most_common(1)[0] if repeats else (self.page, 0)
        regular = count > len(pairs) / 4 and step <= max(60, self.page) and not on_change
        step = step if regular else self.page
        on_change |= not regular and any(b[0] - a[0] > 1.5 * step for a, b in pairs)
        spans = []
        for index, (onset, duration, stage) in enumerate(marks):
            last = max(onset + step, (self.duration or 0) * on_change)
            following = marks[index + 1][0] if index < len(pairs) else last
            hole = regular and following - onset > 1.5 * step
            spans.append(
                (
                    onset,
                    onset + duration if duration else onset + step if hole else following,
                    stage,
                )
            )
        return spans

    def _check_times(self, spans: list[tuple[float, float]]) -> None:
        for start, end in spans:
            if not -MAX_SECONDS <= start <= end <= 2 * MAX_SECONDS:
                raise FormatError(
                    self.path,
                    f"marks something from {start:g} s to {end:g} s. Times must be seconds from "
                    "the recording's start, within 7 days, and durations must not be negative.",
                )


def _without_measurements(mark: Mark) -> Mark:
    """A log's ``Arousal - Dur: 4.5 sec. - Spontaneous`` has its duration in its text."""
    if not (found := _DURATION.search(mark.text[:300])):
        return mark
    text = _MEASUREMENT.sub("", mark.text[: found.start()] + mark.text[found.end() : 300])
    return mark._replace(duration=mark.duration or to_number(found[1]), text=text.strip())
