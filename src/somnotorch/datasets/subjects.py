"""Whose night a record is, as far as its name tells. A ``records.csv`` overrules this."""

import re
from collections.abc import Sequence

#: The part of a name that is its subject's, in a database or in the files that come from one.
_PATTERNS = {
    "slpdb": r"(slp\d+)",
    "sleep_edf": r"(s[ct][47]\d\d)",
    "folder": r"(?:^|_)(sub-[a-z0-9]+|s[ct][47]\d\d(?=\d[a-z]\w-psg)|slp\d\d(?=[abx]?$))",
}
_OCCASIONS = "night|nacht|nuit|noche|notte|visit|session|ses|day|month|week|year|[nv]"
#: The part of a name that says which of a person's nights it is.
_OCCASION = re.compile(
    rf"(?:^|[-_ .]|(?<=\d))(?:(?:{_OCCASIONS})[-_ ]?\d\d?|baseline|follow-?up|pre|post)(?=[-_ .]|$)"
    r"|(?<=shhs)[12](?=[-_]|$)|\[\d{3}\]$",
    re.IGNORECASE,
)


def subjects_of(database: str, names: Sequence[str]) -> list[str]:
    subjects = [_subject(database, name) for name in names]
    # In study1_night1 to study1_night40, the number is more likely the person's.
    is_one_long_series = len(names) > 2 and len(set(subjects)) == 1
    if is_one_long_series and not re.search(_PATTERNS.get(database, ""), names[0], re.IGNORECASE):
        return list(names)
    return subjects


def _subject(database: str, name: str) -> str:
    if database not in _PATTERNS:
        return name
    if found := re.search(_PATTERNS[database], name, re.IGNORECASE):
        return found[1]
    rest = _OCCASION.sub("", name).strip("-_ .") if database == "folder" else name
    is_persons = re.search(r"\d", rest) or re.search(r"(?i)[^\W\d][-_ ](night|visit)", name)
    return rest if rest and is_persons else name
