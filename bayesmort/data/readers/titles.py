"""What the titles of a table, and the names of its sheet and file, say about its figures."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.data.dates import Moment, split_date
from bayesmort.data.labels import Group, split_year
from bayesmort.data.names import (
    COUNTS,
    LIFE_TABLE,
    PER_THOUSAND,
    RATE_UNIT,
    RATES,
    meaning_of,
    quantities_in,
    sex_of,
    sexes_in,
)
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import WORDS
from bayesmort.data.readers.sheets import Block, Sheet, as_text
from bayesmort.data.vocabulary import tags_in, words
from bayesmort.errors import DataError

_THOUSANDS = re.compile(
    r"\b(thousands|millions)\b|[(' ]000s?\)?(?!\S)(?<!\d 000)|(\b(in|x) ?|\()1[,. ]?000\b", re.I
)
_PERCENT = re.compile(r"(?<![\d ])\s*%|\bin %")
_NEAREST = re.compile(r"(?i)nearest[\W_]*(birthday|age)|age[\W_]*nearest")
# A longer text is prose, in which a word such as "percentage" may be about anything.
_COUNTS_AND_SHARES = re.compile(r"(?i)\b(numbers?|counts?) (and|or|&) (per ?cent|%)")
_LONGEST_TITLE = 100
_COHORT_TITLE_ROWS = 6


@dataclass(frozen=True)
class Titles:
    """The texts around a table: `above` it, nearest first, `within` all rows and `below`."""

    sheet: Sheet
    above: Sequence[str]
    within: Sequence[str]
    below: Sequence[str]
    age_column: str

    @property
    def all(self) -> list[str]:
        texts = [
            self.sheet.meaning,
            *self.above,
            self.sheet.name,
            self.sheet.file_name,
            *self.within,
        ]
        return [text for text in texts if text]

    def sex(self) -> str | None:
        if len(stated := sexes_in(self.sheet.meaning) - {"total"}) == 1:
            return min(stated)
        said = [sexes_in(text, with_total=sex_of(text) == "total") for text in self.above]
        said += [in_name := _sexes_in_name(self.sheet.name), _sexes_in_name(self.sheet.file_name)]
        nearest = next((min(sexes) for sexes in said if len(sexes) == 1), None)
        if len(in_name) == 1 and nearest not in in_name:
            raise DataError(
                f"{self.sheet.origin}: the name says {min(in_name)} and the title says {nearest}. "
                f"Say which it is, as with meanings={{{self.sheet.name!r}: {nearest!r}}}."
            )
        return nearest

    def quantity(self) -> tuple[str | None, str]:
        """The quantity, and the text that names it."""
        said = [
            (min(quantities), text)
            for text in self.all
            if len(quantities := quantities_in(text)) == 1
        ]
        if not said:
            return None, ""
        # A title often describes the whole workbook, while a sheet's name is its own.
        of_sheet = next(
            (pair for pair in said if pair[1] in (self.sheet.meaning, self.sheet.name)), said[0]
        )
        if of_sheet[0] in RATES:
            # "Rates" may be either, so the text that says which decides.
            precise = (
                pair
                for pair in (of_sheet, *said)
                if pair[0] == "death_probabilities" or {"mx", "nmx", "central"} & {*words(pair[1])}
            )
            return next(precise, of_sheet)
        is_symbol = bool({"dx", "ex"} & {*words(of_sheet[1])})
        alike = {of_sheet[0], said[0][0]} == {"exposure", "people"}
        return said[0] if alike or (is_symbol and said[0][0] in LIFE_TABLE) else of_sheet

    def year(self) -> Group | None:
        stem = self.sheet.file_name.split(".")[0]
        texts = (self.sheet.meaning, *self.above, self.sheet.name, stem)
        # Words that are not known may make a year that of publication, but not a life table's.
        titled = (split_year(text)[0] for text in self.above if _is_period_table(text))
        return next(filter(None, (*map(year_named, texts), *titled)), None)

    def moment(self, is_alone: bool) -> Moment:
        """When people were counted. Any title may tell if they stand alone, without the deaths."""
        for text in (self.age_column, *self.all, *self.below):
            moment, rest = split_date(text)
            is_of_people = bool(tags_in(rest) & {"people", "exposure"})
            if split_year(rest)[0] is not None:
                # A full date may be that of publication, or of a revision.
                tells = is_of_people and moment != Moment.OTHER and text not in self.below
            else:
                is_title = is_alone and text not in self.below and "deaths" not in tags_in(rest)
                tells = is_of_people or (is_title and moment != Moment.OTHER)
            if moment and tells:
                return moment
        return Moment.UNDATED

    def _texts(self, names: Sequence[str]) -> list[str]:
        texts = [*names, self.sheet.meaning, *self.above, self.sheet.name, *self.within]
        return list(dict.fromkeys([*texts, self.age_column]))

    def in_plain_units(
        self,
        values: np.ndarray,
        quantity: str,
        names: Sequence[str],
        options: ReadOptions,
        notes: list[str],
        unit_labels: Sequence[str],
    ) -> np.ndarray:
        """Counts of persons, or rates per person.

        `names` are those of the figures themselves, and `unit_labels` stand in their rows.
        """
        counted = "exposure" if quantity == "people" else quantity
        if counted in options.count_units:
            return values * options.count_units[counted]
        if quantity in RATES and options.rates_per is not None:
            return values / options.rates_per
        for text in self._texts(names) if quantity in (*COUNTS, *RATES) else ():
            units = {*map(_rate_unit, RATE_UNIT.finditer(text))}
            subjects = quantities_in(text)
            is_of_rates = text in names or (
                subjects & {*RATES} and "survivors" not in tags_in(text)
            )
            if quantity in RATES and len(units) == 1 and is_of_rates and _is_title(text):
                notes.append(
                    f"By {text[:80]!r}, the figures are divided by {min(units):,}; "
                    f"rates_per={min(units)} confirms that."
                )
                return values / min(units)
            if not _is_scaled(text, quantity, is_own=text in names):
                continue
            if text not in names and _COUNTS_AND_SHARES.search(text):
                notes.append(
                    f"{text[:80]!r} speaks of percentages. The figures are read as counts."
                )
                continue
            if quantity in RATES:
                unit, plain = f"rates_per={min(units, default=1000)}", "rates_per=1"
                if quantity == "death_probabilities" and not (values > 1).any():
                    unit, plain = plain, unit
            else:
                size = 10**6 if re.search("(?i)million", text) else 1000
                unit, plain = (
                    f"counts_in={ ({**options.count_units, counted: one})!r}" for one in (size, 1)
                )
            raise DataError(
                f"{self.sheet.origin}: {text[:80]!r} suggests that the figures are scaled. Give "
                f"their unit, as with {unit} or {plain}, where 1 says that they are not."
            )
        # These may be about other figures, so the user decides.
        for text in (*unit_labels, *self.below):
            if stated := _unit_argument(text, quantity, is_label=text in unit_labels):
                notes.append(
                    f"The unit in {text[:80]!r} is not applied. If it is that of the "
                    f"{WORDS[quantity]}, pass {stated}; with 1 they stay as they are."
                )
                break
        return values

    def check(self, quantity: str, names: Sequence[str], options: ReadOptions) -> list[str]:
        """Refuse figures that are not what they seem, or return notes. `names` are their own."""
        notes = []
        for text in self._texts(names):
            if re.search(r"\(cohort \d+x\d+\)", text):
                raise DataError(
                    f"{self.sheet.origin} is by cohort, as its title says. Models need calendar "
                    "years: download the period table."
                )
            is_unsaid = quantity in ("exposure", "people") and options.exposure_type is None
            if is_unsaid and re.search(r"initial.?expos", text, re.I):
                raise DataError(
                    f"{self.sheet.origin}: {text[:80]!r} suggests initial exposure. Pass "
                    'exposure_type="initial" if it counts lives at the start of the year, or '
                    '"central" if it is in person-years.'
                )
            is_of_deaths = quantity in ("deaths", *RATES, "survivors")
            if is_of_deaths and options.age_type is None and "age_reached" in tags_in(text):
                notes.append(
                    f"By {text[:80]!r}, deaths are counted by the age reached during the year, "
                    "half a year above the age at death, so the rates are biased. Pass "
                    'age_type="reached" to bm.read to move them to age last birthday.'
                )
            # A probability at the nearest age runs from that exact age, as models take it.
            is_centred = quantity in ("deaths", "death_rates") and _NEAREST.search(text)
            if is_centred and options.age_type is None:
                notes.append(
                    f"By {text[:80]!r}, ages are those at the nearest birthday, so the rates are "
                    'biased. Pass age_type="nearest_birthday" to move them to age last birthday.'
                )
        return notes


def year_named(label: Any) -> Group | None:
    """The year of a name such as "2020" or "Deaths 2020", which has no words that are unknown."""
    year, rest = split_year(as_text(label))
    return None if year is None or meaning_of(rest).rest else year


def refuse_cohort_table(block: Block) -> None:
    """Its ages are lived in different years, so no model of calendar years can take it."""
    if text := cohort_title(block):
        raise cohort_error(block.sheet, text)


def cohort_title(block: Block) -> str:
    """The title that calls a sheet a cohort life table, if any."""
    tops = (row[row != ""] for row in block.cells[:_COHORT_TITLE_ROWS])
    for text in (block.sheet.meaning, *(as_text(row[0]) for row in tops if len(row) == 1)):
        is_table = "life_table" in tags_in(text) or "tafel" in text.lower()
        is_by_cohort = "cohort" in tags_in(text) and "period" not in words(text)
        if _is_title(text) and is_table and is_by_cohort:
            return text
    return ""


def cohort_error(sheet: Sheet, text: str) -> DataError:
    return DataError(
        f"{sheet.origin} is a cohort table, as {text!r} says. Models need calendar years: download "
        "the period table. To price one cohort, give its figures alone to bm.read_standard_table. "
        f"If it is a period table, pass meanings={{{text!r}: ''}}."
    )


def _is_title(text: str) -> bool:
    return len(text) <= _LONGEST_TITLE


def _is_period_table(text: str) -> bool:
    tags = tags_in(text)
    return "life_table" in tags and "cohort" not in tags and _is_title(text)


def _rate_unit(match: re.Match[str]) -> int:
    if match["number"]:
        return int(re.sub(r"\D", "", match["number"]))
    return 1000 if match["thousand"] else 100


def _unit_argument(text: str, quantity: str, is_label: bool) -> str:
    """The argument that applies the unit in a footnote or a label, if it may be this quantity's."""
    subjects = {"exposure" if one == "people" else one for one in quantities_in(text)}
    units = [one for one in RATE_UNIT.finditer(text) if is_label or not one["hundred"]]
    if quantity in RATES:
        return f"rates_per={_rate_unit(units[0])}" if units else ""
    counted = "exposure" if quantity == "people" else quantity
    if quantity not in COUNTS or units or not _THOUSANDS.search(text) or subjects - {counted}:
        return ""
    return f"counts_in={{{counted!r}: {10**6 if 'million' in text.lower() else 1000}}}"


def _sexes_in_name(name: str) -> set[str]:
    """In a name such as "deaths_f.csv", or that of a sheet "F", a letter is enough."""
    stem = re.sub(r"\.[a-z.]+$", "", name)
    # After the word for a rate, m may as well be its symbol.
    meaning = meaning_of(re.sub(r"(?i)(rates?)[\W_]m$", r"\1", stem))
    if name in ("F", "M"):
        return {str(sex_of(name))}
    is_plain = meaning.quantity and not meaning.rest and meaning.sex in ("female", "male")
    return sexes_in(name) or ({str(meaning.sex)} if is_plain else set())


def _is_scaled(text: str, quantity: str, is_own: bool) -> bool:
    tags = tags_in(text) if _is_title(text) else set()
    is_per = bool(PER_THOUSAND.search(text)) or "per" in tags
    is_scaled = "scaled" in tags or bool(tags and _PERCENT.search(text))
    in_thousands = bool(_THOUSANDS.search(text))
    if is_own:
        return is_per or is_scaled or in_thousands
    # A title may speak of rates and of counts, and each kind of scale is of one of them.
    if quantity in RATES:
        return is_per or (is_scaled and not in_thousands)
    return (is_scaled or in_thousands) and not (is_per or re.search(r"(?i)\bper (?!cent)", text))
