"""The words and codes with which scorings name stages and events."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from somnotorch.errors import ConfigError, FormatError, suggest, warn
from somnotorch.formats.fields import to_number
from somnotorch.recording.limits import MAX_SECONDS
from somnotorch.recording.scoring import N1, N2, N3, STAGES, Event, R, Scoring, W
from somnotorch.recording.track import UNSCORED, Span, Track

EPOCH = 30.0

_WORDS = {
    W: "w wk wake awake wach s0",
    N1: "n1 s1 nrem1 nonrem1",
    N2: "n2 s2 nrem2 nonrem2",
    N3: "n3 s3 nrem3 nonrem3 n4 s4 nrem4 nonrem4 sws",
    R: "r rem",
    UNSCORED: "? u l a m mt na nan ns uns unscored notscored unknown undefined art artefact "
    "artifact movement movementtime indeterminate",
}
_STAGE_OF_WORD = {word: stage for stage, words in _WORDS.items() for word in words.split()}
_STAGE_OF_NUMBER = {"0": W, "1": N1, "2": N2, "3": N3, "4": N3}
_NSRR = {0: W, 1: N1, 2: N2, 3: N3, 4: N3, 5: R, 6: UNSCORED, 9: UNSCORED, 10: UNSCORED}


@dataclass(frozen=True)
class Coding:
    """What the integers of a hypnogram mean, and the seconds that each lasts."""

    stages: Mapping[int, int]
    epoch: float = EPOCH


CODINGS = {
    "ucddb": Coding({0: W, 1: R, 2: N1, 3: N2, 4: N3, 5: N3, 6: UNSCORED, 7: UNSCORED}),
    "nsrr": Coding(_NSRR),
    "yasa": Coding({0: W, 1: N1, 2: N2, 3: N3, 4: R, -1: UNSCORED, -2: UNSCORED}),
    "isruc": Coding({0: W, 1: N1, 2: N2, 3: N3, 5: R}),
    "dreams": Coding({5: W, 4: R, 3: N1, 2: N2, 1: N3, 0: N3} | dict.fromkeys([-1, -2, -3], -1), 5),
}


def find_coding(coding: str | Mapping[Any, str] | None) -> Coding | None:
    """A coding by name, as a mapping such as ``{0: "W"}``, or as text such as ``0=W,1=N1``."""
    if coding is None:
        return None
    if not isinstance(coding, Mapping):
        name = str(coding).casefold()
        if name in CODINGS:
            return CODINGS[name]
        pairs = [re.split("[=:]", pair) for pair in name.strip("{}").split(",")]
        if any(len(pair) != 2 for pair in pairs):
            cause = f"{coding!r} is unknown. {suggest(name, CODINGS)} Or map the codes: 0=W,1=N1."
            raise ConfigError("coding", cause)
        coding = dict(pairs)
    stages = {}
    for key, word in coding.items():
        code, stage = to_code(str(key)), to_stage(str(word))
        if code is None or stage is None:
            cause = (
                f"cannot map {key!r} to {word!r}. Map integers to {', '.join(STAGES)} or unscored."
            )
            raise ConfigError("coding", cause)
        stages[code] = stage
    return Coding(stages)


def to_code(text: str) -> int | None:
    number = to_number(text)
    return int(number) if number is not None and number.is_integer() else None


def to_stage(text: str) -> int | None:
    """The stage that a word such as ``Sleep stage 4``, ``SLEEP-REM`` or ``WK`` names."""
    word = re.sub(r"[^a-z0-9?]", "", text.casefold().split("|")[0])
    bare = re.sub("sleep|stage", "", word)
    return _STAGE_OF_WORD.get(bare, _STAGE_OF_NUMBER.get(bare) if "stage" in word else None)


def event_kind(text: str) -> str:
    """One of the kinds of `Event`."""
    words = text.casefold()
    if re.search(r"(?<![a-z])rera(?![a-z])|effort.related", words):
        return "rera"
    if re.search(r"arousal|(?<![a-z])aro(?![a-z])", words):
        return "arousal"
    if re.search(r"apno?ea|hypopno?ea|^hyp-[ocm]$", words):
        return "apnea"
    if re.search("^resp_(partialobstructive|hypoventilation|cheynestokesbreath)$", words):
        return "airway"
    return "other"


def decode_stages(source: object, words: list[str], coding: Coding | None) -> list[int]:
    """The stages of a hypnogram's entries. What is not understood is unscored, with a warning."""
    distinct = set(words)
    named = {word: to_stage(word) for word in distinct}
    codes = {word: code for word in distinct if (code := to_code(word)) is not None}
    # Among W and R, the digits 1 to 4 are the stages of Rechtschaffen and Kales.
    lettered = any(stage in (W, R) for stage in named.values())
    if coding is None and lettered and all(1 <= code <= 4 for code in codes.values()):
        coding = CODINGS["nsrr"]
    if codes and coding is None:
        raise FormatError(
            source,
            "holds integer stages, and labs number them differently. Name the coding with "
            f"data.coding=NAME or --coding NAME: {', '.join(CODINGS)}, or a mapping (0=W,1=N1).",
        )
    if coding:
        named |= {word: coding.stages.get(code) for word, code in codes.items()}
    if unknown := Counter(word for word in words if named[word] is None):
        listing = ", ".join(f"{word[:20]!r} ({n} times)" for word, n in unknown.most_common(5))
        warn(source, f"unknown stage codes are left unscored: {listing}.")
    return [UNSCORED if (stage := named[word]) is None else stage for word in words]


def assemble(source: object, stages: list[Span], events: Iterable[Event]) -> Scoring:
    """Make a scoring, refusing times that no recording can have."""
    events = tuple(sorted(events))
    for start, end in [span[:2] for span in stages] + [(e.onset, e.end) for e in events]:
        if not -MAX_SECONDS <= start <= end <= 2 * MAX_SECONDS:
            raise FormatError(
                source,
                f"marks something from {start:g} s to {end:g} s. Times must be seconds from the "
                "start of the recording, within 7 days, and durations must not be negative.",
            )
    if brief := sum(e.duration == 0 and e.kind != "other" for e in events):
        warn(source, f"{brief} arousals or apneas have no duration: they count, but label no time.")
    listed = any(event.kind != "other" for event in events)
    return Scoring(str(source), Track.paint(stages), events, lists_events=listed)


def stage_spans(marks: list[tuple[float, float | None, int]], epoch: float = EPOCH) -> list[Span]:
    """Spans of stage marks. One without a duration lasts to the next, and the last an epoch.

    Where marks come every epoch, a missing one is a hole and not a longer stage.
    """
    marks = sorted(marks, key=lambda mark: mark[0])
    pairs = list(itertools.pairwise(marks))
    repeats = Counter(round(b[0] - a[0], 3) for a, b in pairs if a[2] == b[2] and b[0] > a[0])
    regular = sum(repeats.values()) > len(pairs) / 4
    step = repeats.most_common(1)[0][0] if regular else epoch
    spans = []
    for index, (onset, duration, stage) in enumerate(marks):
        following = marks[index + 1][0] if index < len(pairs) else onset + step
        hole = regular and following - onset > 1.5 * step
        spans.append(
            (onset, onset + duration if duration else onset + step if hole else following, stage)
        )
    return spans


def from_annotations(
    source: object, annotations: Iterable[tuple[float, float | None, str]], epoch: float = EPOCH
) -> Scoring:
    """Make a scoring of (onset, duration, text) marks that mix stages with events."""
    marks, events = [], []
    for onset, duration, text in annotations:
        stage = to_stage(text)
        if stage is None and re.match(r"sleep.?stage", text, re.IGNORECASE):
            stage = decode_stages(source, [text], None)[0]
        elif stage == UNSCORED and not re.search(r"sleep|stage|time|scored|\?", text.casefold()):
            stage = None  # among events, "Artifact" and "Movement" are events too
        if stage is None:
            events.append(Event(onset, duration or 0.0, event_kind(text), text))
        else:
            marks.append((onset, duration, stage))
    return assemble(source, stage_spans(marks, epoch), events)
