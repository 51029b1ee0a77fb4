"""Scorings as XML: NSRR's, Compumedics Profusion's, RemLogic's and Philips Alice's."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from somnotorch.errors import FormatError
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.builder import Mark, Reading
from somnotorch.formats.scorings.vocabulary import CODINGS, EPOCH, to_code
from somnotorch.formats.text import to_clock, to_number
from somnotorch.formats.timestamps import to_stamp
from somnotorch.recording.limits import MAX_DEPTH, MAX_MARKS
from somnotorch.recording.scoring import Scoring

_ENTRIES = ("epochlength", "sleepstage", "scoredevent", "scoredevents", "event", "events", "stage")
_START = "recordingstart"
#: The most elements that a file may have. An event takes about six.
_MAX_ELEMENTS = 3 * MAX_MARKS


class _Element(NamedTuple):
    """An element with its ancestors' tags, and its attributes and children's texts by name."""

    tag: str
    within: tuple[str, ...]
    text: str
    fields: dict[str, str]


def read_xml_scoring(reading: Reading, text: str) -> Scoring:
    """`text` is decoded, because an editor changes a file's encoding but not what it declares."""
    path = reading.path
    try:
        root, *entries = _entries(path, re.sub(r"^<\?xml[^>]*>", "", text.lstrip()))
    except DefusedXmlException as error:
        cause = "defines XML entities, which are refused. Export it again."
        raise FormatError(path, cause) from error
    except (SyntaxError, ValueError) as error:  # defusedxml and ElementTree each have a ParseError
        raise FormatError(path, f"is not well-formed XML ({error}). Export it again.") from error
    if root.tag not in _DIALECTS:
        cause = f"is not NSRR, Profusion, RemLogic or Alice XML: its root is <{root.tag[:40]}>."
        raise FormatError(path, cause)
    if not {entry.tag for entry in entries} - {"epochlength", _START}:
        raise FormatError(path, "holds no stage and no list of events. Export it again.")
    return _DIALECTS[root.tag](reading, entries)


def _entries(path: Path, text: str) -> Iterator[_Element]:
    """The root, and then each element that some dialect reads."""
    within: list[str] = []
    count = 0
    for side, element in ElementTree.iterparse(_Chunks(text), ("start", "end")):
        if side == "start":
            if (count := count + 1) > _MAX_ELEMENTS:
                raise FormatError(path, f"has over {_MAX_ELEMENTS:,} elements, which is the limit.")
            within.append(_tag(element.tag))
            if len(within) == 1:
                yield _Element(within[0], (), "", {})
            if len(within) > MAX_DEPTH:
                raise FormatError(path, f"is nested over {MAX_DEPTH} deep, which no scoring is.")
        elif (tag := within.pop()) in (*_ENTRIES, _START) and not (
            within and within[-1] in ("event", "scoredevent")
        ):
            yield _Element(tag, tuple(within), (element.text or "").strip(), _fields(element))
            element.clear()


def _fields(element: Element) -> dict[str, str]:
    children = {_tag(child.tag): (child.text or "").strip() for child in element}
    return {_tag(name): value for name, value in element.attrib.items()} | children


class _Chunks:
    """Text as a file, without the four bytes a character that ``StringIO`` takes."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0

    def read(self, count: int) -> str:
        # Expat starts a cut-off token anew with each piece, so small ones make a long one slow.
        count = max(count, self.position // 4)
        self.position += count
        return self.text[self.position - count : self.position]


def _tag(name: str) -> str:
    return name.rpartition("}")[2].casefold()


def _number(path: Path, text: str | None, name: str) -> float:
    if (value := to_number(text or "")) is None:
        raise FormatError(
            path, f"gives {str(text)[:40]!r} as the {name[:80]}, which must be seconds."
        )
    return value


def _timed(path: Path, fields: dict[str, str], text: str) -> tuple[float, float, str]:
    onset = _number(path, fields.get("start"), f"Start of {text!r}")
    return onset, _number(path, fields.get("duration") or "0", f"Duration of {text!r}"), text


def _nsrr_event(reading: Reading, fields: dict[str, str], text: str) -> Mark:
    """The event's type says whether it is a stage, and may imply that it is an arousal."""
    group = fields.get("eventtype", "").casefold()
    is_stage = None
    if group:
        code = text.rpartition("|")[2].strip()
        readings = (to_code(code), reading.stage(text), reading.stage(code))
        is_stage = group.startswith("stages") and any(one is not None for one in readings)
    implied = ("arousal",) if group.startswith("arousals") else ()
    return Mark(*_timed(reading.path, fields, text), is_stage, implied)


def _nsrr(reading: Reading, entries: list[_Element]) -> Scoring:
    """Also Profusion's, from which it was made. Early files have no EventType."""
    path, marks, start = reading.path, [], None
    lengths = [_number(path, e.text, "EpochLength") for e in entries if e.tag == "epochlength"]
    if (epoch := lengths[-1] if lengths else reading.epoch or EPOCH) <= 0:
        raise FormatError(path, f"has epochs of {epoch:g} s. Export it again.")
    for fields in (entry.fields for entry in entries if entry.tag == "scoredevent"):
        text = fields.get("eventconcept") or fields.get("name", "")
        if text.casefold() != "recording start time":
            marks.append(_nsrr_event(reading, fields, text))
        else:
            start = to_clock(fields.get("clocktime", ""))
    marks += reading.in_turn([entry.text for entry in entries if entry.tag == "sleepstage"], epoch)
    marks = reading.aligned(marks, start)
    # The format fixes the coding, whichever the user has named for a cohort's other files.
    return replace(reading, coding=CODINGS["nsrr"]).scoring(marks, lists_events=True)


def _remlogic(reading: Reading, entries: list[_Element]) -> Scoring:
    events = [entry.fields for entry in entries if entry.tag == "event"]
    starts, stops = (
        [to_stamp(f.get(name, "")) for f in events] for name in ("starttime", "stoptime")
    )
    for fields, start, stop in zip(events, starts, stops, strict=True):
        if not (start and stop):
            cause = f"has an event {fields.get('type', '')[:40]!r} without StartTime and StopTime."
            raise FormatError(reading.path, f"{cause} Export it again.")
    onsets = times.place(reading, starts, "clock", [fields.get("type", "") for fields in events])
    rows = zip(onsets.tolist(), starts, stops, events, strict=True)
    marks = (Mark(t, times.between(a, b), fields.get("type", "")) for t, a, b, fields in rows)
    return reading.scoring(marks, lists_events=True)


def _alice(reading: Reading, entries: list[_Element]) -> Scoring:
    """Stages come only on change, from the user and again from the machine."""
    stages = {
        side: [e for e in entries if e.tag == "stage" and f"{side}staging" in e.within]
        for side in ("user", "machine")
    }
    scored = any(reading.stage(e.fields.get("type", "")) not in (None, -1) for e in stages["user"])
    side = (reading.scorer or ("user" if scored or not stages["machine"] else "machine")).casefold()
    if side not in stages:
        raise FormatError(
            reading.path, f"has the scorers user and machine, not {reading.scorer!r}."
        )
    chosen = [*stages[side], *(entry for entry in entries if entry.tag == "event")]
    marks = [
        Mark(*_timed(reading.path, e.fields, e.fields.get("type", "")), e.tag == "stage")
        for e in chosen
    ]
    start = next((to_stamp(entry.text) for entry in entries if entry.tag == _START), None)
    marks = reading.aligned(marks, start.seconds if start else None)
    scoring = reading.scoring(marks, lists_events=True, on_change=True)
    return replace(
        scoring, notes=(f"{reading.path.name} is Philips Alice's; the {side}'s stages are read.",)
    )


_DIALECTS: dict[str, Callable[[Reading, list[_Element]], Scoring]] = {
    "psgannotation": _nsrr,
    "cmpstudyconfig": _nsrr,
    "eventexport": _remlogic,
    "patientstudy": _alice,
}
