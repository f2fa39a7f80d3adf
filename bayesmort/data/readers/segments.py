"""The column that tells rows of one age and year apart, such as that of smokers and others."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from bayesmort.data.names import COUNTS, names_causes
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.layout import Layout
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import WORDS, Cells, as_segments, combinations, factorize
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.strata import listed
from bayesmort.data.vocabulary import tags_in, words
from bayesmort.errors import ArgumentError, DataError

_TOTALS = {"total", "both_sexes"}
_OF_WHICH = re.compile(r"\W*(of which|thereof|darunter|dont|di cui|waarvan|hera[fv]|varav)\b", re.I)
_MOST_PARTS = 300
_LOG_ODDS_AGAINST_CHANCE = 7


def with_segments(
    cells: Cells, quantity: str, layout: Layout, rows: Block, options: ReadOptions, notes: list[str]
) -> Cells:
    """Label the cells by the columns that the user named, or say which column must be named.

    `cells` are those of `rows`, row by row. Repeats that no column explains are left as they are.
    """
    width = len(cells) // len(rows)
    located = {name: find_column(layout.names, name) for name in options.segments}
    columns = {name: column for name, column in located.items() if column in layout.others}
    segments, is_kept = {}, np.ones(len(cells), dtype=bool)
    cell = group = combinations([cells.ages, cells.years, cells.moments])
    is_repeated = not are_distinct(cell, cells)
    for name, column in columns.items():
        index, distinct = factorize(rows.cells[:, column])
        index, labels = np.repeat(index, width), np.array([*map(as_text, distinct)], dtype=object)
        segments[name], group = as_segments(labels, index), combinations([group, index])
        if name in options.kept_apart:
            _check_filled(rows, column, name)
            is_total = np.array([_is_plain_total(label, name) for label in labels])
            if is_total.any() and not is_total.all():
                notes.append(f"The totals under {name!r} ({labels[is_total][0]}) are left out.")
                is_kept &= ~is_total[index]
                continue
        elif is_repeated and not (
            _adds_up(quantity, name, options) and not _total_in(rows, column)
        ):
            raise ArgumentError(*_choice([column], quantity, layout, rows, options).args)
        if quantity in COUNTS:
            _note_parts_of_others(labels, name, notes)
            counts = np.nan_to_num(cells.values)
            if not _note_hidden_total(np.bincount(index, counts), labels, name, notes):
                _note_subtotals(counts, cell, index, labels, name, notes)
    if not are_distinct(group, cells):
        telling: list[int] = []
        indices = {column: factorize(rows.cells[:, column])[0] for column in layout.others}
        most_labels = max(np.bincount(cell).max(), len(rows) / 2)
        for column in sorted(indices, key=lambda column: indices[column].max()):
            finer = combinations([group, np.repeat(indices[column], width)])
            # A column with hardly a repeat holds figures or row numbers, not segments.
            is_segment = layout.names[column] and indices[column].max() < most_labels
            if is_segment and finer.max() > group.max():
                telling, group = [*telling, column], finer
        if are_distinct(group, cells):
            raise _choice(telling, quantity, layout, rows, options)
    cells = replace(cells, segments=segments)
    return cells if is_kept.all() else cells[is_kept]


def are_distinct(group: np.ndarray, cells: Cells) -> bool:
    return bool(np.bincount(group[(cells.ages >= 0) & (cells.years >= 0)], minlength=1).max() < 2)


def _adds_up(quantity: str, name: str, options: ReadOptions) -> bool:
    return quantity in COUNTS or (quantity == "death_rates" and name == options.causes)


def _check_filled(rows: Block, column: int, name: str) -> None:
    if (is_blank := rows.cells[:, column] == "").any():
        raise DataError(
            f"{rows.place(int(is_blank.argmax()))} has nothing under {name!r}. Give such rows a "
            f"label with meanings={{{name!r}: {{'': 'unknown'}}}}, or 'total' if they are totals."
        )


def _note_parts_of_others(labels: np.ndarray, name: str, notes: list[str]) -> None:
    parts = list(filter(_OF_WHICH.match, labels))
    if 0 < len(parts) < len(labels):
        notes.append(
            f"Under {name!r}, {listed(parts)} may be part of another label. If so, choose one "
            f"level with where={{{name!r}: [...]}}, or those people count twice."
        )


def _note_hidden_total(sums: np.ndarray, labels: np.ndarray, name: str, notes: list[str]) -> bool:
    """A whole stands out by its size: it is repeated once by each level of its parts."""
    if len(sums) < 3 or np.sort(sums)[-2] == sums.max():
        return False
    # Among small counts a whole ratio may be chance, so only one level is looked for there.
    levels = (2, 3, 4) if sums.max() > 10_000 else (2,)
    # A total may hold people of no known place, and one of many labels is seldom half of all.
    tolerance = 1e-2 if len(sums) > 5 else 1e-4
    ratio = sums.sum() / sums.max()
    is_whole = bool(np.isclose(ratio, levels, rtol=1e-4).any() or abs(ratio / 2 - 1) < tolerance)
    if is_whole:
        notes.append(
            f"The figures of {labels[sums.argmax()]!r} match those of all others together, or "
            "of each level of them. If it is their total, choose it or them with "
            f"where={{{name!r}: [...]}}, or its people count twice."
        )
    return is_whole


def _note_subtotals(
    counts: np.ndarray,
    cell: np.ndarray,
    index: np.ndarray,
    labels: np.ndarray,
    name: str,
    notes: list[str],
) -> None:
    """A province among its districts equals a run of consecutive labels at every age and year.

    Each label's counts are reduced to one checksum that adds up as they do.
    """
    weights = np.random.default_rng(0).integers(2**64, size=cell.max() + 1, dtype=np.uint64)
    checksums = np.zeros(len(labels), dtype=np.uint64)
    np.add.at(checksums, index, weights[cell] * np.rint(100 * counts).astype(np.uint64))
    # A count n matches by chance about once in sqrt(n), and there are labels^3 matches to try.
    evidence = np.bincount(index, np.log1p(counts) / 2, len(labels))
    is_telling = evidence > 3 * np.log(len(labels)) + _LOG_ODDS_AGAINST_CHANCE
    running = np.append(np.uint64(0), checksums[checksums > 0].cumsum())
    lengths = range(2, min(len(running), _MOST_PARTS + 1))
    runs = [running[length:] - running[:-length] for length in lengths]
    if runs and (is_sum := is_telling & np.isin(checksums, np.concatenate(runs))).any():
        notes.append(
            f"Under {name!r}, the figures of {listed(labels[is_sum].tolist())} are sums of those "
            "of other labels. If they are subtotals, choose one level with "
            f"where={{{name!r}: [...]}}, or their people count twice."
        )


def _is_plain_total(label: str, name: str) -> bool:
    """A label such as "Total", "All causes" or, under Citizenship, "Citizenship - total"."""
    if not tags_in(label) & _TOTALS:
        return False
    stems = {word.rstrip("s") for word in words(name)}
    rest = " ".join(word for word in words(label) if word.rstrip("s") not in stems)
    return tags_in(rest) <= {*_TOTALS, "filler", "cause"}


def _total_in(rows: Block, column: int) -> str | None:
    """A label that may be a total, such as "North, total", but not "All other causes"."""
    labels = map(as_text, factorize(rows.cells[:, column])[1])
    totals = (label for label in labels if tags_in(label) & _TOTALS)
    return next((label for label in totals if "remainder" not in tags_in(label)), None)


def _choice(
    columns: list[int], quantity: str, layout: Layout, rows: Block, options: ReadOptions
) -> DataError:
    """The refusal that names the columns, with the arguments that settle them."""
    names = [layout.header[column] for column in columns]
    totals = {column: total for column in columns if (total := _total_in(rows, column))}
    shown = list(totals) or columns
    labels = [as_text(label) for label in factorize(rows.cells[:, shown[0]])[1]]
    chosen = {layout.header[i]: totals.get(i, as_text(rows.cells[0, i])) for i in shown}
    where = f"where={dict(options.where or {}) | chosen!r}"
    if totals or quantity not in COUNTS:
        cause = "A total is among them" if totals else f"The {WORDS[quantity]} cannot be added up"
        remedy = f"{cause}, so choose one, as with {where}"
    else:
        wanted = [*options.listed("add_over"), *names]
        remedy = (
            f"Add them up with add_over={wanted[0] if len(wanted) == 1 else wanted!r}, or choose "
            f"one, as with {where}"
        )
    if {*names} & {*options.listed("add_over")}:
        remedy += ", in place of add_over"
    causes = [] if options.causes else [name for name in names if names_causes(name)][:1]
    strata = [*options.listed("strata"), *(name for name in names if name not in causes)]
    apart = [f"strata={strata!r}"] * bool(strata) + [f"causes={name!r}" for name in causes]
    remedy += f". To keep them apart as a pool, pass {' and '.join(apart)}"
    if not (causes or options.causes):
        remedy += f", or causes={names[0]!r} if they are causes of death, which share their people"
    return DataError(
        f"{rows.sheet.origin} has duplicates: several rows for one age and year, which differ in "
        f"{' and '.join(map(repr, chosen))} ({listed(labels, 6)}). {remedy}."
    )
