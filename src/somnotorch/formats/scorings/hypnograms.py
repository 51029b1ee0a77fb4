"""Hypnograms with a grammar of their own. Each reader gives None for a file that is not its."""

import json
import re

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.scorings.vocabulary import CODINGS, EPOCH, MAX_STAGE_WORDS, Coding, to_code
from somnotorch.formats.text import EDGES, HEADER_WITHIN, Lines
from somnotorch.recording.limits import check_marks
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.track import UNSCORED
from somnotorch.runtime.errors import FormatError

_ELAN = Coding({**CODINGS["nsrr"].stages, -1: UNSCORED, -2: UNSCORED})


def is_json(lines: Lines) -> bool:
    start = "".join(text[:40] for _, text in lines[:3])
    return bool(re.match(r'\s*(\[\s*[-\d"\[\]{]|\{)', start))


def read_json(reading: Reading, lines: Lines) -> Scoring | None:
    """Dreem's: a list with a stage for every 30 s."""
    if not is_json(lines):
        return None
    text = "\n".join(text for _, text in lines)
    if text.count("[") != 1 or "{" in text:
        cause = "is JSON, but not one flat list of stages, which is the only kind that is read."
        raise FormatError(reading.path, cause)
    check_marks(reading.path, text.count(","))
    try:
        words = [str(word) if word is not None else "?" for word in json.loads(text)]
    except ValueError as error:
        raise FormatError(reading.path, f"is not valid JSON ({error}). Export it again.") from error
    return reading.scoring(reading.in_turn(words, reading.epoch or EPOCH))


def read_elan(reading: Reading, lines: Lines) -> Scoring | None:
    """Four lines of settings, and then a code for every ``time_base`` seconds."""
    head = [
        re.split(r"[\s;]+|(?<=[a-z]),", text.casefold().strip(EDGES)[:80], maxsplit=1)
        for _, text in lines[:HEADER_WITHIN]
    ]
    settings = {words[0].strip('"'): words[-1].strip('"') for words in head}
    if "time_base" not in settings:
        return None
    epoch, count = to_number(settings["time_base"]), to_code(settings.get("epoch_nb", ""))
    first = next((k + 1 for k, words in enumerate(head) if words[0] == "epoch_list"), 0)
    words = [text.strip(EDGES) for _, text in lines[first:]]
    if not (first and epoch and 0 < epoch <= 3600) or count not in (None, len(words)):
        cause = "is an ELAN hypnogram without a usable time_base, or not of the length in epoch_nb."
        raise FormatError(reading.path, f"{cause} Export it again.")
    if reading.epoch not in (None, epoch):
        raise FormatError(
            reading.path, f"has epochs of {epoch:g} s. Leave out --epoch or data.epoch."
        )
    return reading.scoring(reading.in_turn(words, epoch), coding=_ELAN)


def read_visbrain(reading: Reading, lines: Lines) -> Scoring | None:
    """Notes behind stars, and then each stage with the second at which it ends."""
    notes = [
        k for k, (_, text) in enumerate(lines[:HEADER_WITHIN]) if re.match(r'[\s"]*\*\w', text)
    ]
    row = re.compile(r'([^\W\d][\w ?]{0,20}?)"?\s*[\s,;]\s*"?(\d[\d.,]{0,20})')
    if not notes:
        return None
    rows = [(n, row.fullmatch(text.strip(EDGES)[:60])) for n, text in lines[notes[-1] + 1 :]]
    if not rows or not rows[0][1]:
        return None
    marks, start = [], 0.0
    for number, found in rows:
        if not found or (end := to_number(found[2])) is None or end < start:
            cause = (
                f"line {number} must be a stage and the second at which it ends, as in visbrain."
            )
            raise FormatError(reading.path, cause)
        if end > start:
            marks.append(Mark(start, end - start, found[1], is_stage=True))
        start = end
    return reading.scoring(marks)


def read_one_line(reading: Reading, lines: Lines) -> Scoring | None:
    """A night's stages between commas or spaces, below any title."""

    def is_stage(word: str) -> bool:
        return to_code(word) is not None or reading.stage(word) is not None

    def words_of(text: str) -> list[str]:
        text = text.strip(EDGES)
        check_marks(reading.path, max(map(text.count, ",;\t ")))
        parts = re.split("[,;\t]", text) if re.search("[,;\t]", text) else text.split()
        return [part.strip(' "') or "?" for part in parts]

    words = words_of(lines[-1][1]) if 0 < len(lines) <= 10 else []
    titled = all(
        sum(map(is_stage, w)) <= len(w) / 2 and len(w) != len(words)
        for w in (words_of(t) for _, t in lines[:-1][:10])
    )
    known = sum(map(is_stage, words))
    # A few words that recur are stages, even if only some of them are known.
    repeats_words = known and len(set(words)) <= min(MAX_STAGE_WORDS, len(words) / 4)
    if len(words) < 5 or not titled or (known < 0.9 * len(words) and not repeats_words):
        return None
    return reading.scoring(reading.in_turn(words))
