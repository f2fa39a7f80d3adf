"""Putting the words that `meanings=` gives in place of those of a table."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesmort.data.names import folded, role_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import factorize
from bayesmort.data.readers.sheets import Block, Sheet, as_text
from bayesmort.errors import ArgumentError, is_number

_NUMBERED = re.compile(r"column ([1-9]\d{0,4})")
# Scripts that put spaces between words. In others a word may touch its neighbours.
_LETTER = r"[A-Za-z\xc0-\u052f]"
_HEADER_ROWS = 100
# These find their column under any name that is known.
_KEYS = ("age", "year", "sex")


def for_sheet(by_name: Mapping[Any, Any], sheet: Sheet) -> Any:
    """What a mapping has under the name of this sheet or its file, or None."""
    return next((value for name, value in by_name.items() if sheet.is_named(name)), None)


def _meanings_on(sheet: Sheet, options: ReadOptions) -> dict[str, Any]:
    """Those for all sheets, and those that stand under the name of this one."""
    meanings = options.meanings or {}
    nested = for_sheet(meanings, sheet)
    merged = {**meanings, **(nested if isinstance(nested, Mapping) else {})}
    return {as_text(word): meaning for word, meaning in merged.items() if not sheet.is_named(word)}


def column_names(sheet: Sheet, options: ReadOptions) -> dict[int, str]:
    """The names that are given to columns by their numbers, as in {"column 3": "sex"}."""
    return {
        int(match[1]) - 1: meaning
        for word, meaning in _meanings_on(sheet, options).items()
        if (match := _NUMBERED.fullmatch(word)) and isinstance(meaning, str)
    }


def translated(blocks: Sequence[Block], options: ReadOptions) -> list[Block]:
    """The blocks in the user's words. A word that none of them has is refused."""
    words: set[str] = set()
    used: set[str] = set()
    results = []
    for block in blocks:
        meanings = _meanings_on(block.sheet, options)
        words |= {*meanings}
        used |= {as_text(word) for word in options.meanings or () if block.sheet.is_named(word)}
        if isinstance(name := for_sheet(options.meanings or {}, block.sheet), str):
            block = replace(block, sheet=replace(block.sheet, meaning=name))
        results.append(_translated(block, meanings, used) if meanings and len(block) else block)
    if unused := words - used:
        raise ArgumentError(
            f"{blocks[0].sheet.origin} has no {min(unused)!r}, which meanings= names. Spell it as "
            "the table does, or name a column by its number, as in 'column 3'."
        )
    if isinstance(options.header, Mapping):
        for name in options.header:
            if not any(block.sheet.is_named(name) for block in blocks):
                raise ArgumentError(f"header= names {name!r}, which is no file or sheet here.")
    return results


def _translated(block: Block, meanings: Mapping[str, Any], used: set[str]) -> Block:
    cells = block.cells.copy()
    words = {}
    for word, meaning in meanings.items():
        match = _NUMBERED.fullmatch(word)
        if match and int(match[1]) > cells.shape[1]:
            if isinstance(meaning, str):
                raise ArgumentError(f"{block.sheet.origin} has no {word}, which meanings= names.")
        elif match and isinstance(meaning, str):
            used.add(word)
        elif meaning is not None and not isinstance(meaning, Mapping):
            is_date = re.fullmatch(r"\d{4}(-\d\d){1,2}", word)
            if not is_date and re.fullmatch(r"[-\d.,\s]*", word):
                raise ArgumentError(
                    f"meanings= has {word!r}, which may stand anywhere among the figures. Put it "
                    f"under its column, as in {{'Sex': {{{word!r}: {meaning!r}}}}}."
                )
            words[word] = _as_word(word, meaning)
    if words:
        index, distinct = factorize(cells.ravel())
        cells = _with_words(distinct, words, used)[index].reshape(cells.shape)
    for word, meaning in meanings.items():
        if meaning is None or isinstance(meaning, Mapping):
            numbered = [
                one for one in meanings if _NUMBERED.fullmatch(one) and meanings[one] == word
            ]
            for row, column in _columns_named(cells, next(iter(numbered), word)):
                used.add(word)
                _relabel(cells[row:, column], word, meaning, block)
    translation = replace(block, cells=cells)
    return translation[(cells != "").any(axis=1)]


def _as_word(word: str, meaning: Any) -> str:
    if not (isinstance(meaning, str) or is_number(meaning)):
        raise ArgumentError(
            f"meanings= must say in text what {word!r} means, such as 'age', 'deaths', 'male' or "
            f"'85+', or have '' for a word that means nothing; got {meaning!r}."
        )
    return as_text(meaning)


def _with_words(distinct: np.ndarray, words: Mapping[str, str], used: set[str]) -> np.ndarray:
    """Replace whole cells; and a word that is no whole cell, wherever it stands in one."""
    distinct = distinct.copy()
    texts = {index: folded(cell) for index, cell in enumerate(distinct) if isinstance(cell, str)}
    for word in sorted(words, key=len, reverse=True):
        name = folded(word)
        whole = [index for index, text in texts.items() if text == name]
        edges = [r"\d" if end.isdigit() else _LETTER for end in (word[0], word[-1])]
        pattern = re.compile(rf"(?<!{edges[0]}){re.escape(word)}(?!{edges[1]})", re.IGNORECASE)
        for index in whole or [index for index, text in texts.items() if name in text]:
            pieces = ["", ""] if whole else pattern.split(distinct[index])
            if len(pieces) > 1:
                used.add(word)
                distinct[index] = " ".join(f" {words[word]} ".join(pieces).split())
        texts = {index: text for index, text in texts.items() if index not in whole}
    return distinct


def _columns_named(cells: np.ndarray, word: str) -> list[tuple[int, int]]:
    """The row and column of each cell near the top that has this name."""
    if match := _NUMBERED.fullmatch(word):
        return [(0, int(match[1]) - 1)] * (int(match[1]) <= cells.shape[1])
    return [
        (row, column)
        for (row, column), cell in np.ndenumerate(cells[:_HEADER_ROWS])
        if folded(as_text(cell)) == folded(word) or (word in _KEYS and role_of(cell) == word)
    ]


def _relabel(column: np.ndarray, name: str, labels: Mapping[Any, Any] | None, block: Block) -> None:
    """Replace the labels of one column in place, or with None clear it."""
    if labels is None:
        column[:] = ""
        return
    index, distinct = factorize(column)
    # A title or a note, which is alone in its row, has no blank label to fill.
    is_data = (block.cells[-len(column) :] != "").sum(axis=1) > 1
    for label, meaning in labels.items():
        matches = np.array([folded(as_text(cell)) == folded(as_text(label)) for cell in distinct])
        if not matches.any() and not block.sheet.is_optional:
            raise ArgumentError(f"{block.sheet.origin} has no {label!r} under {name!r}.")
        column[matches[index] & is_data] = _as_word(as_text(label), meaning)
