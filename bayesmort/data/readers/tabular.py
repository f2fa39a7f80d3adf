"""A long or wide table under the user's options, and what it says that it holds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmort.data.labels import Group
from bayesmort.data.names import COUNTS, Meaning, meaning_of, names_causes
from bayesmort.data.readers.columns import as_named
from bayesmort.data.readers.gather import named_quantities
from bayesmort.data.readers.header import find_column
from bayesmort.data.readers.life_tables import LIFE_TABLE_NOTE, life_table_parts
from bayesmort.data.readers.numbers import rough_numbers
from bayesmort.data.readers.options import QUANTITY_OPTIONS, ReadOptions, is_list
from bayesmort.data.readers.sections import Section
from bayesmort.data.readers.series import (
    TOTAL,
    code_label,
    factorize,
)
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.readers.titles import Titles
from bayesmort.data.vocabulary import key, tag_of, tags_in
from bayesmort.errors import ArgumentError

# SDMX gives a unit as its power of ten.
_POWERS_OF_TEN = {"3": "UNIT_MULT 3, thousands", "6": "UNIT_MULT 6, millions"}


@dataclass(eq=False)
class Table:
    """The rows of a section that `where=` keeps. `notes` are told if any of them is read."""

    section: Section
    options: ReadOptions

    def __post_init__(self) -> None:
        self.layout, self.sheet = self.section.layout, self.section.body.sheet
        self.body = self.section.body
        self._labels: dict[tuple[Block, int], tuple[np.ndarray, list[str]]] = {}
        self.notes = list(self.layout.notes)
        for name, wanted in (self.options.where or {}).items():
            if (column := find_column(self.layout.names, name)) is not None:
                self._keep(name, column, wanted)

        named = [find_column(self.layout.names, name) for name in self.options.segments]
        self._drop_subtotals([column for column in named if column is not None])

    def _keep(self, name: str, column: int, wanted: Any) -> None:
        index, texts = self.labels(column)
        matches = np.zeros(len(texts), dtype=bool)
        for label in map(as_text, wanted if is_list(wanted) else [wanted]):
            is_label = np.array([text.casefold() == label.casefold() for text in texts])
            if not is_label.any():
                raise ArgumentError(
                    f"{self.sheet.origin}: where= asks for {label!r} under {name!r}, which holds "
                    f"{', '.join(texts[:20])}. Choose one of those."
                )
            matches |= is_label
        if not matches.any():
            raise ArgumentError(f"where= has an empty list for {name!r}. Name a label or more.")
        if name == self.options.causes or names_causes(name):
            self._note_omitted_causes(texts, matches)
        self.body = self.body[matches[index]]

    def _note_omitted_causes(self, texts: list[str], is_kept: np.ndarray) -> None:
        """The causes that are read count as all causes, which is right if only totals are lost."""
        tags = [tags_in(text) for text in texts]
        is_total = np.array(["total" in each and "remainder" not in each for each in tags])
        if not (is_kept & is_total).any() and (~is_kept & ~is_total).any():
            self.notes.append(
                f"where= keeps {is_kept.sum()} of the {(~is_total).sum()} causes, and a life table "
                "or a price will take their total for all deaths. Unless they do cover all "
                "deaths, read them all with causes=, and choose with data.select(where=...)."
            )

    def _drop_subtotals(self, columns: list[int]) -> None:
        """A total over segments may have no label of its own, and that word in another column."""
        cells = self.body.cells
        is_total = np.zeros(len(cells), dtype=bool)
        for row in np.flatnonzero((cells[:, columns] == "").any(axis=1)):
            is_total[row] = code_label("year", next(c for c in cells[row] if c != "")) == TOTAL
        if is_total.any() and not is_total.all():
            self.body = self.body[~is_total]

    def labels(self, column: int | None) -> tuple[np.ndarray, list[str]]:
        """The position of each row's label among the distinct ones, and those."""
        if column is None:
            return np.zeros(len(self.body), dtype=np.int64), [""]
        if (self.body, column) not in self._labels:
            index, distinct = factorize(self.body.cells[:, column])
            self._labels[self.body, column] = index, [as_text(cell) for cell in distinct]
        return self._labels[self.body, column]

    @property
    def is_unnamed(self) -> bool:
        """Whether it takes a title to say what the figures are."""
        unnamed = any(one.quantity is None for one in self.layout.values.values())
        return unnamed and "measure" not in self.layout.keys

    @property
    def is_vague(self) -> bool:
        """Whether it lacks a year, or has figures under a name that is not known."""
        names = (self.layout.header[column] for column in self.layout.values)
        is_unknown = not self.layout.across and all(meaning_of(name).rest for name in names)
        return self.layout.lacks_year or (is_unknown and not self.layout.given)

    @property
    def quantities(self) -> set[str | None]:
        if "measure" in self.layout.keys:
            return {one.quantity for one in self.measures.values()}
        return {one.quantity or self.subject[1] for one in self.layout.values.values()}

    @cached_property
    def titles(self) -> Titles:
        corner = self.layout.header[:1] if self.layout.across else []
        columns = [] if all(m.quantity for m in self.layout.values.values()) else self.layout.others
        shared = [texts[0] for _, texts in map(self.labels, columns) if len(texts) == 1]
        ages = self.layout.header[self.layout.keys["age"]] if "age" in self.layout.keys else ""
        below = [*self.section.footnotes, *self.sheet.footnotes]
        return Titles(self.sheet, [*corner, *self.section.titles], shared, below, ages)

    def unit_labels(self, body: Block) -> list[str]:
        """What the columns of units say in these rows."""
        labels = []
        for column in self.layout.others:
            if tag_of(name := self.layout.header[column]) == "unit":
                powers = _POWERS_OF_TEN if key(name) == "unitmult" else {}
                texts = map(as_text, factorize(body.cells[:, column])[1])
                labels += [powers.get(text, text) for text in texts]
        return labels

    @property
    def cohort_label(self) -> str:
        """The label that calls a wide table's years those of birth, if any."""
        if not self.layout.across or "year" in self.options.columns:
            return ""
        column = self.layout.keys.get("year")
        labels = self.titles.above[:2] if column is None else [self.layout.header[column]]
        return next((one for one in labels if tags_in(one) - {"filler", "age"} == {"cohort"}), "")

    @cached_property
    def subject(self) -> tuple[str, str | None]:
        """The text that says what unnamed figures are, and that quantity if there is one."""
        quantity, text = self.titles.quantity()
        for role, name in self.options.columns.items():
            if role in QUANTITY_OPTIONS and self.sheet.is_named(name):
                if role == "exposure" and quantity == "exposure":
                    return "", role
                probability_title = text if quantity == "death_probabilities" else ""
                return "", as_named(role, str(name), self.notes, probability_title).quantity
        is_taken = quantity in named_quantities(self.options) and not self.options.shared_column
        return text, None if is_taken else quantity

    def figures(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return rough_numbers(self.body.cells[rows][:200, list(self.layout.values)[:20]])

    def offers(self, name: object) -> bool:
        """Whether an argument such as `deaths="Claims"` names something in it."""
        layout = self.layout
        parts = [part for one in layout.names for part in one]
        parts += [*layout.given, *self.labels(layout.keys.get("measure"))[1]]
        is_part = key(name) != "" and key(name) in map(key, parts)
        return is_part or find_column(layout.names, name) is not None or self.sheet.is_named(name)

    @cached_property
    def sex(self) -> str | None:
        return self.titles.sex()

    @cached_property
    def year(self) -> Group | None:
        return self.options.only_year or self.titles.year()

    @cached_property
    def measures(self) -> dict[str, Meaning]:
        """What each label in a column of measures says, if it is of use."""
        if "measure" not in self.layout.keys:
            return {}
        index, labels = self.labels(self.layout.keys["measure"])
        roles = {key(name): role for role, name in self.options.value_columns.items()}
        stated_meanings = {
            one: as_named(roles[key(one)], one, self.notes) for one in labels if key(one) in roles
        }
        known = {label: one for label in labels if not (one := meaning_of(label)).rest}
        worked = life_table_parts(
            {label: (label, one.quantity) for label, one in known.items()},
            lambda label: self.figures(index == labels.index(label)),
        )
        if any(known[label].quantity in COUNTS for label in worked) and not stated_meanings:
            self.notes.append(LIFE_TABLE_NOTE)
        if unknown := [label for label in labels if label not in known | stated_meanings]:
            self.notes.append(f"The rows of {', '.join(map(repr, unknown[:5]))} are left out.")
        taken = named_quantities(self.options) if stated_meanings else ()
        return {
            k: v for k, v in known.items() if k not in worked and v.quantity not in taken
        } | stated_meanings
