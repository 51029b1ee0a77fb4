"""Telling a text scoring's dialect by what is in the file."""

from somnotorch.formats.fields import read_bytes
from somnotorch.formats.scorings import hypnograms
from somnotorch.formats.scorings.domino import read_domino
from somnotorch.formats.scorings.log import read_log
from somnotorch.formats.scorings.luna import read_luna
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.scorings.table import read_scoring_table
from somnotorch.formats.scorings.xml import read_xml_scoring
from somnotorch.formats.text import HEADER_WITHIN, decode, filled_lines
from somnotorch.recording.limits import check_marks
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError

#: Each gives None for a file that is not its. What none of them takes is a table.
_DIALECTS = (
    hypnograms.read_json,
    hypnograms.read_elan,
    hypnograms.read_visbrain,
    read_domino,
    read_luna,
    read_log,
    hypnograms.read_one_line,
)


def read_text_scoring(reading: Reading) -> Scoring:
    text = decode(reading.path, read_bytes(reading.path))
    if text.lstrip().startswith("<"):
        return read_xml_scoring(reading, text)
    if reading.path.suffix.lower() in (".xml", ".rml") and "</" in text:
        raise FormatError(reading.path, "is not well-formed XML: it starts with text. Remove that.")
    if reading.path.suffix.lower() == ".json" and not text.lstrip().startswith(("[", "{")):
        raise FormatError(reading.path, "is not JSON: it starts with text. Remove that.")
    check_marks(reading.path, max(text.count("\n"), text.count("\r")) - HEADER_WITHIN)
    lines = filled_lines(reading.path, text)
    found = (scoring for read in _DIALECTS if (scoring := read(reading, lines)) is not None)
    return next(found, None) or read_scoring_table(reading, lines)
