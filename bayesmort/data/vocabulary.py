"""Looking up the words of `vocabulary.toml`, however they are spelled."""

from __future__ import annotations

import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from importlib.resources import files
from typing import Any

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ß": "ss", "ð": "d", "þ": "th"})
_WITHOUT_ACCENTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "å": "aa", "ø": "oe"})
_LONGEST_PHRASE = 7
_LONGEST_TEXT = 1000


def plain(text: Any) -> str:
    """Text in lower case without accents, and with "DeathsMale" as two words."""
    text = str(text)
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(char for char in parts if not unicodedata.combining(char))
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).lower().translate(_LETTERS)


def words(text: Any) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", plain(text))


def key(text: Any) -> str:
    """A name without case, spaces, accents or punctuation."""
    return "".join(words(text))


def _spellings(phrases: str) -> list[str]:
    listed = phrases.split(",")
    return [*listed, *(phrase.translate(_WITHOUT_ACCENTS) for phrase in listed)]


def _index(tables: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    return {
        key(phrase): tag
        for table in tables
        for tag, phrases in table.items()
        if tag not in ("labels", "months")
        for phrase in _spellings(phrases)
    }


_LANGUAGES = tomllib.loads(files("bayesmort.data").joinpath("vocabulary.toml").read_text("utf-8"))
_SYMBOLS = _index([_LANGUAGES.pop("symbols")])
_PHRASES = _index(_LANGUAGES.values())
_LABELS = [language["labels"] for language in _LANGUAGES.values()]
LABEL_WORDS = _index(_LABELS)
MONTHS = {
    key(name): number
    for table in _LABELS
    if "months" in table
    for number, name in enumerate(table["months"].split(","), 1)
}


def tag_of(name: Any) -> str | None:
    """What a whole name means."""
    return _SYMBOLS.get(name := key(name)) or _PHRASES.get(name)


@lru_cache(maxsize=4096)
def tagged(text: str) -> tuple[tuple[str | None, str], ...]:
    """The phrases of a name or title, each with its tag, or with None if it is unknown."""
    # Without its accent the Swedish for men is the English "man", as in "man-years".
    text = re.sub(r"(?i)(?<![^\W_])män(?![^\W_])", "men", text[:_LONGEST_TEXT])
    return tuple(split_phrases(words(text), _PHRASES))


def tags_in(text: Any) -> set[str | None]:
    return {tag for tag, _ in tagged(str(text))}


def split_phrases(parts: list[str], known: Mapping[str, str]) -> list[tuple[str | None, str]]:
    """Join words into the longest known phrases."""
    phrases, first = [], 0
    while first < len(parts):
        stops = range(min(len(parts), first + _LONGEST_PHRASE), first, -1)
        stop = next((stop for stop in stops if "".join(parts[first:stop]) in known), first + 1)
        phrases.append((known.get("".join(parts[first:stop])), " ".join(parts[first:stop])))
        first = stop
    return phrases
