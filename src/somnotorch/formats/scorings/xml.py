"""NSRR and Compumedics Profusion XML."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from somnotorch.errors import FormatError
from somnotorch.formats.fields import read_bytes, to_number
from somnotorch.formats.scorings import vocabulary
from somnotorch.formats.text import decode
from somnotorch.recording.scoring import Event, Scoring


def read_xml_scoring(path: Path) -> Scoring:
    # Decoded here, because an editor changes a file's encoding but not what the file declares.
    text = re.sub(r"^<\?xml[^>]*>", "", decode(path, read_bytes(path)).lstrip())
    epoch, codes, marks, events, root = vocabulary.EPOCH, [], [], [], ""
    try:
        for _, element in ElementTree.iterparse(_Chunks(text)):
            root = _tag(element)
            if root == "epochlength":
                epoch = _number(path, element.text, "EpochLength")
            elif root == "sleepstage":
                codes.append((element.text or "").strip())
            elif root == "scoredevent":
                event, code = _event(path, element)
                if code is None:
                    events.append(event)
                else:
                    marks.append((event.onset, event.end, code))
            else:
                continue
            element.clear()
    except DefusedXmlException as error:
        raise FormatError(
            path, "defines XML entities, which are refused. Export it again."
        ) from error
    except (ParseError, ValueError) as error:
        raise FormatError(path, f"is not well-formed XML ({error}). Export it again.") from error
    if root not in ("psgannotation", "cmpstudyconfig") or epoch <= 0:
        cause = f"is neither NSRR nor Profusion XML: its root is <{root}>, its epoch {epoch:g} s."
        raise FormatError(path, cause)
    marks += [(i * epoch, (i + 1) * epoch, code) for i, code in enumerate(codes)]
    stages = vocabulary.decode_stages(path, [m[2] for m in marks], vocabulary.CODINGS["nsrr"])
    spans = [(start, end, stage) for (start, end, _), stage in zip(marks, stages, strict=True)]
    return vocabulary.assemble(path, spans, [e for e in events if e.text != "Recording Start Time"])


class _Chunks:
    """Text as a file, without the four bytes a character that ``StringIO`` takes."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0

    def read(self, count: int) -> str:
        self.position += count
        return self.text[self.position - count : self.position]


def _event(path: Path, element: Element) -> tuple[Event, str | None]:
    """An event, and its stage code if it is a stage."""
    fields = {_tag(child): (child.text or "").strip() for child in element}
    text = fields.get("eventconcept") or fields.get("name", "")
    onset = _number(path, fields.get("start"), f"Start of {text!r}")
    duration = _number(path, fields.get("duration") or "0", f"Duration of {text!r}")
    group, code = fields.get("eventtype", "").casefold(), text.rpartition("|")[2].strip()
    kind = vocabulary.event_kind(text)
    if kind == "other" and group.startswith("arousals"):
        kind = "arousal"
    is_stage = group.startswith("stages") and (
        vocabulary.to_code(code) is not None or vocabulary.to_stage(code) is not None
    )
    return Event(onset, duration, kind, text), code if is_stage else None


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2].casefold()


def _number(path: Path, text: str | None, name: str) -> float:
    if (value := to_number(text or "")) is None:
        raise FormatError(path, f"gives {text!r} as the {name}, which must be seconds.")
    return value
