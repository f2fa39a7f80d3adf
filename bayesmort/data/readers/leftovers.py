"""Telling of the columns of figures that are not read, in case they were meant to be."""

from __future__ import annotations

import numpy as np

from bayesmort.data.grid import BOUNDS
from bayesmort.data.names import COUNTS, key_in, meaning_of, role_of, sexes_in
from bayesmort.data.readers.columns import are_figures
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.layout import SAMPLE_ROWS
from bayesmort.data.readers.numbers import rough_numbers
from bayesmort.data.readers.series import (
    TOTAL,
    code_label,
)
from bayesmort.data.readers.tabular import Table
from bayesmort.data.strata import is_constant_within
from bayesmort.data.vocabulary import key, tags_in
from bayesmort.errors import DataError


def note_leftovers(table: Table) -> None:
    (_note_unread_columns if table.layout.across else _note_unused_columns)(table)


def _note_unread_columns(table: Table) -> None:
    """Columns of numbers among those of a wide table whose headers are not understood."""
    layout, header = table.layout, table.layout.header
    unread = [
        header[column]
        for column in sorted([*layout.others, *layout.unclear])
        if (column > min(layout.labels) or _may_be_first_label(table, column))
        and code_label(layout.across, header[column]) != TOTAL
        and np.isfinite(rough_numbers(table.body.cells[:, column])).any()
    ]
    if "" in unread and any(len(sexes_in(text)) > 1 for text in table.section.titles[:2]):
        raise DataError(
            f"{table.sheet.origin} has columns of figures with no name, under a row of several "
            "sexes. Put the rows of the header right under each other, with no text between, or "
            "name them with header=(first, last)."
        )
    if unread:
        more = f", as are {len(unread) - 1} more" * (len(unread) > 1)
        table.notes.append(
            f"The column {unread[0]!r} names no {layout.across} alone and is left out{more}; "
            f"meanings={{{unread[0]!r}: ...}} says which it is, or with None that it is not needed."
        )


def _may_be_first_label(table: Table, column: int) -> bool:
    """Whether it stands where "Newborn" would before 1-4, and is neither a code nor asked for."""
    layout, options = table.layout, table.options
    name = layout.header[column]
    asked = {*map(key, [*options.segments, *(options.where or {})]), ""}
    is_label = key(name) in asked or key_in(name) or "aside" in tags_in(name)
    is_next = max(layout.keys.values()) < column == min(layout.labels) - 1
    return is_next and not is_label and are_figures(table.body.cells[:SAMPLE_ROWS, column])


def _note_unused_columns(table: Table) -> None:
    """Columns of a long table whose figures nothing explains, and that may have been meant."""
    layout, options, sample = table.layout, table.options, table.body.cells[:SAMPLE_ROWS]
    if layout.is_life_table:
        return
    if {*BOUNDS} <= {*layout.header} and options.suppressed_counts is None:
        table.notes.append(
            f"The ranges under {' and '.join(BOUNDS)} are not read; suppressed_counts= gives them."
        )
    named = [
        find_column(layout.names, name) for name in [*options.segments, *(options.where or {})]
    ]
    labels = [*layout.places, *named, layout.keys.get("sex"), layout.keys.get("measure")]
    unused = []
    for column in layout.others:
        name = layout.header[column]
        meaning = meaning_of(name)
        # Counts such as "late deaths" may be the ones that were meant, unless others were named.
        is_rival = meaning.quantity in COUNTS and meaning.rest and not layout.given
        is_explained = (
            key_in(name) or (meaning.quantity and not is_rival) or "aside" in tags_in(name)
        )
        if not name or column in named or is_explained or not are_figures(sample[:, column]):
            continue
        if (np.diff(rough_numbers(sample[:, column])) == 1).all():
            continue  # the numbers of the rows
        # One figure throughout, or one for each place, is a code.
        index = table.labels(column)[0]
        if not any(is_constant_within(index, table.labels(label)[0]) for label in labels):
            unused.append(name)
    if unused:
        weights = [
            f"weights={name!r} uses it, and " for name in unused if role_of(name) == "weights"
        ]
        table.notes.append(
            f"The figures under {', '.join(map(repr, unused[:6]))} are not used; "
            f"{''.join(weights[:1])}meanings={dict.fromkeys(unused[:6])!r} says that they are not "
            "needed."
        )
