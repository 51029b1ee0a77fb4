"""Comparing words without regard to case, accents or punctuation."""

import re
import unicodedata

_LONGEST = 300  # characters that are looked at, so that no label takes long to match
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "ı": "i", "\ufffd": "?", "–": "-"})
_LOST = re.compile(r"(?<=[a-z])\?|\?(?=[a-z])")


def folded(text: str) -> str:
    """In lower case, without accents, and with single spaces."""
    text = text[:_LONGEST].casefold()
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text.translate(_LETTERS))
        text = "".join(c for c in decomposed if not unicodedata.combining(c))
    return " ".join(text.split())


def readings(text: str) -> list[str]:
    """`folded`, and where an export has turned accented letters into ``?``, what they could be."""
    text = folded(text)
    if not _LOST.search(text):
        return [text]
    # A word that ends in a question mark may well be meant as a question.
    return [_LOST.sub(letter, text) for letter in "eaoui"] + [text]
