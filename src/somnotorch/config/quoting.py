"""Quoting the paths and names in an override, so that a user need only quote for the shell.

Hydra's grammar takes no letters beyond ASCII, and no brackets, unless they stand in quotes.
"""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_PLAIN = re.compile(r"[A-Za-z0-9_/:+.$%*@?| -]*")
_CLOSING = {"[": "]", "{": "}", "(": ")"}


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def is_quoted(text: str) -> bool:
    """Whether the user has quoted it, or it is an interpolation, which must stay as it is."""
    return bool(re.fullmatch(r"'.*'|\".*\"", text)) or "${" in text


def parsable(value: str, *, sweep: bool) -> str:
    """`value` if Hydra can read it, and else with the texts in it quoted."""
    if _PLAIN.fullmatch(value) or _can_be_parsed(value):
        return value
    mended = ",".join(map(_mended, _items(value) if sweep else [value]))
    return mended if _can_be_parsed(mended) else value  # then Hydra's message is about the original


def _can_be_parsed(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _mended(value: str) -> str:
    value = value.strip()
    if is_quoted(value) or _PLAIN.fullmatch(value):
        return value
    is_container = value[0] in "[{" and _closes_at(value) == len(value) - 1
    if not is_container:
        # An open bracket is a slip of the pen, and no name.
        return value if value[0] in "[{" and _closes_at(value) is None else quoted(value)
    items = _items(value[1:-1])
    if value[0] == "[":
        return f"[{','.join(map(_mended, items))}]"
    pairs = [item.partition(":") for item in items]
    if not all(_PLAIN.fullmatch(key) for key, _, _ in pairs):  # Hydra has no quotes for keys
        as_yaml = ", ".join(f"{key.strip()}: {own.strip()}" for key, _, own in pairs)
        return '"${oc.create:' + quoted(f"{{{as_yaml}}}") + '}"'
    return "{" + ",".join(f"{key.strip()}:{_mended(own)}" for key, _, own in pairs) + "}"


def _depths(text: str) -> list[int]:
    """How many brackets are open after each character. Those within quotes do not count."""
    depths, depth, quote = [], 0, None
    for position, character in enumerate(text):
        begins_item = text[:position].rstrip()[-1:] in ("", "[", "{", ",", ":")
        if quote:
            quote = None if character == quote else quote
        elif character in "'\"" and begins_item:
            quote = character
        elif character in _CLOSING:
            depth += 1
        elif character in _CLOSING.values():
            depth -= 1
        depths.append(depth + bool(quote))
    return depths


def _closes_at(text: str) -> int | None:
    """Where the bracket with which `text` begins is closed."""
    depths = _depths(text)
    return depths.index(0) if 0 in depths else None


def _items(text: str) -> list[str]:
    depths = _depths(text)
    commas = [k for k, character in enumerate(text) if character == "," and depths[k] == 0]
    edges = zip([-1, *commas], [*commas, len(text)], strict=True)
    return [text[first + 1 : last] for first, last in edges]
