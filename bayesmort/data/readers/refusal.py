"""What the reader saw of a table that it cannot read, and the arguments that would settle it."""

from __future__ import annotations

import re

import numpy as np

from bayesmort.data.axis import PARSERS
from bayesmort.data.labels import parse_age, split_year
from bayesmort.data.names import key_in, meaning_of, role_of
from bayesmort.data.readers.columns import are_figures
from bayesmort.data.readers.header import Header, one_row
from bayesmort.data.readers.layout import SAMPLE_ROWS
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.outline import axis_of, placed_header, stated_header
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.vocabulary import tags_in, words
from bayesmort.errors import DataError

_ROWS_SHOWN, _COLUMNS_SHOWN, _MOST_WORDS = 7, 9, 8
_KNOWN = (
    "age, year, sex, deaths, population, exposure, death rate, qx, survivors, female, male, total, "
    "an age such as 85+, or '' for a word that means nothing"
)


def no_table(block: Block, options: ReadOptions) -> DataError:
    origin = block.sheet.origin
    if len(block) < 2:
        return DataError(f"{origin} has no rows of data. Check that it is the right one.")
    roles = {role_of(cell) for name in _likely_header(block, options).names for cell in name}
    lacking = [name for name in ("age", "year") if name not in roles] or ["age", "year"]
    return DataError(
        f"{origin}: found no header with {' and '.join(lacking)}, and no row of years. Name the "
        f"column with {' and '.join(f'{name}=' for name in lacking)}"
        + (", or set separator=." if block.sheet.separator else ".")
    )


def with_view(error: DataError, block: Block, options: ReadOptions) -> DataError:
    """The refusal, followed by the top of the table and the words in it that are not known."""
    if len(block) < 2:
        return error
    header, unit = _likely_header(block, options), block.sheet.unit
    lines = [str(error), "The reader saw:"]
    for row in range(max(0, header.first - 1), min(len(block), header.stop + 2))[:_ROWS_SHOWN]:
        cells = [" ".join(as_text(cell).split())[:28] for cell in block.cells[row]]
        shown = " | ".join(cells[:_COLUMNS_SHOWN]) + " | ..." * (len(cells) > _COLUMNS_SHOWN)
        lines.append(f"  {unit} {block.lines[row]}: {shown}")
    numbers = block.lines[header.first : header.stop].tolist() or [0]
    place = numbers[0] if len(numbers) == 1 else (numbers[0], numbers[-1])
    lines.append(f"It would take header={place}; other {unit}s can be given so, or 0 for none.")
    if unknown := _unknown_words(block, header):
        stated = [f"{word!r}: {meaning!r}" for word, meaning in (options.meanings or {}).items()]
        asked = [f"{word!r}: {meaning}" for word, meaning in list(unknown.items())[:_MOST_WORDS]]
        call = f"meanings={{{', '.join(stated + asked)}}}"
        lines.append(f"These words are unknown, so say what each means: {call}.")
        lines += [f"In place of ... put one of {_KNOWN}."] * ("..." in unknown.values())
    if block.sheet.guessed_encoding:
        lines.append(f"The text is read as {block.sheet.guessed_encoding}; encoding= changes that.")
    return DataError("\n".join(lines))


def _likely_header(block: Block, options: ReadOptions) -> Header:
    fullest = int((block.cells[:20] != "").sum(axis=1).argmax())
    by_names = Header(one_row(block.cells[fullest]), fullest, fullest + 1)
    return stated_header(block, options) or placed_header(block) or by_names


def _unknown_words(block: Block, header: Header) -> dict[str, str]:
    """Each with the code for its likely meaning, or with "..."."""
    sample = block.cells[header.stop : header.stop + SAMPLE_ROWS]
    sample = sample[(sample != "").sum(axis=1) > 1]
    axes = {key_in(as_text(name[-1])) or role_of(name[-1]) for name in header.names if name}
    unknown = {}
    for index, name in enumerate(header.names):
        if name and (key_in(as_text(name[-1])) or role_of(name[-1])):
            continue
        whole = (
            as_text(name[-1]) if name and not as_text(name[-1]).isdigit() else f"column {index + 1}"
        )
        labels = [as_text(cell) for cell in sample[:, index] if cell != ""]
        # Words that are not known may stand beside each age, as "years" does.
        bare = [re.sub(r"[^\W\d_]+", "", label).strip() for label in labels]
        axis = axis_of(sample[:, index]) or axis_of(np.array(bare, dtype=object))
        if axis and axis not in axes:
            axes.add(axis)
            unknown[whole] = repr(axis)
            for label in labels:
                if not PARSERS[axis](label) and None in tags_in(label):
                    unknown |= dict.fromkeys(re.findall(r"[^\W\d_]+", label), "...")
        elif are_figures(sample[:, index]):
            if not re.search(r"[^\W\d_]|\d{4}", " ".join(map(as_text, name))) and not name[1:]:
                unknown[f"column {index + 1}"] = "..."
            for text in (as_text(cell) for cell in name if not parse_age(cell)):
                rest = meaning_of(split_year(text)[1]).rest.split()
                spelled = re.findall(r"[^\W\d_]+", text)
                unknown |= {word: "..." for word in spelled if {*words(word)} & {*rest}}
    return unknown
