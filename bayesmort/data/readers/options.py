"""The arguments of the readers, checked in one place."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from bayesmort.data.assembly import check_suppressed_counts, check_text
from bayesmort.data.dates import Moment, split_date
from bayesmort.data.labels import CALENDAR, Group, parse_year
from bayesmort.data.limits import MAX_AGE
from bayesmort.errors import (
    ArgumentError,
    check_between,
    check_choice,
    check_integer,
    check_positive,
)

QUANTITY_OPTIONS = ("deaths", "exposure", "death_rates", "death_probabilities")
COLUMN_OPTIONS = ("age", "year", *QUANTITY_OPTIONS, "weights")
# These say how a table is laid out, so no publisher's layout is looked for beside them.
LAYOUT_OPTIONS = ("header", "meanings")
TABLE_OPTIONS = (
    *COLUMN_OPTIONS,
    *LAYOUT_OPTIONS,
    *("where", "add_over", "strata", "causes", "suppressed_counts", "sheet"),
    *("open_age", "exposure_type", "rates_per", "counts_in", "population_date"),
    *("age_type", "age_widths", "year_widths"),
)
_FOR_EVERY_FORMAT = {"sex", "population", "years", "label", "unexposed_deaths"}
_FOR_TEXT = {"encoding", "separator", "decimal", "missing", "zero"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """See `read_table`. None means that an option was not given."""

    sex: Any = None
    population: Any = None
    years: Any = None
    age: Any = None
    year: Any = None
    deaths: Any = None
    exposure: Any = None
    death_rates: Any = None
    death_probabilities: Any = None
    weights: Any = None
    add_over: Any = None
    strata: Any = None
    causes: Any = None
    suppressed_counts: Any = None
    header: Any = None
    meanings: Mapping[Any, Any] | None = None
    rates_per: float | None = None
    counts_in: Any = None
    population_date: str | None = None
    age_type: str | None = None
    age_widths: int | None = None
    year_widths: int | None = None
    where: Mapping[Any, Any] | None = None
    sheet: Any = None
    open_age: bool | None = None
    exposure_type: str | None = None
    unexposed_deaths: str | None = None
    missing: Any = None
    zero: Any = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    grouping: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("open_age", (True, False)),
            ("exposure_type", ("central", "initial")),
            ("unexposed_deaths", ("error", "ignore")),
            ("decimal", (".", ",")),
            ("age_type", ("last_birthday", "reached", "nearest_birthday")),
        ):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        for name in ("separator", "encoding", "grouping", "label", "causes", "population_date"):
            if getattr(self, name) is not None:
                check_text(name, getattr(self, name))
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ArgumentError(
                f'separator must be one character, such as ";" or " "; got {self.separator!r}.'
            )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError) as error:
                raise ArgumentError(
                    f'encoding must name one, such as "utf-8" or "cp1252"; got {self.encoding!r}.'
                ) from error
        if not isinstance(self.where, Mapping | None):
            raise ArgumentError(
                f'where must map columns to values, as in {{"cause": "all"}}; got {self.where!r}.'
            )
        for name in ("sex", "population", "sheet", "missing", "zero", "add_over", "strata"):
            if is_list(value := getattr(self, name)):
                object.__setattr__(self, name, tuple(value))
        for name in ("sex", "population", "strata"):
            if getattr(self, name) == ():
                raise ArgumentError(f"{name} is an empty list. Name one or more.")
        self._check_statements()

    def _check_statements(self) -> None:
        """The arguments that say what the figures are."""
        if self.rates_per is not None:
            check_positive("rates_per", self.rates_per)
        for name, unit in self.count_units.items():
            check_choice("A key of counts_in", name, ("deaths", "exposure"))
            check_positive("counts_in", unit)
        for name in ("age_widths", "year_widths"):
            if getattr(self, name) is not None:
                check_between(name, check_integer(name, getattr(self, name)), 1, MAX_AGE)
        if self.suppressed_counts is not None:
            check_suppressed_counts(self.suppressed_counts)
        if self.population_date is not None and self.moment in (Moment.UNDATED, Moment.OTHER):
            raise ArgumentError(
                'population_date must be "1 January", "31 December" or "mid-year", which is also '
                f"for a year's mean; got {self.population_date!r}."
            )
        if not isinstance(self.meanings, Mapping | None):
            raise ArgumentError(
                'meanings must map words of the table to words that are known, as in {"Wiek": '
                f'"age"}}; got {self.meanings!r}.'
            )
        if self.suppressed_counts is not None and self.age_type not in (None, "last_birthday"):
            raise ArgumentError(
                "age_type= splits each count between two ages, which a suppressed count does not "
                "allow. Leave out one of age_type= and suppressed_counts=."
            )
        if both := {*self.listed("add_over")} & {*self.listed("strata")}:
            raise ArgumentError(f"{min(both)!r} is in both add_over and strata. Choose one.")

    @classmethod
    def make(cls, arguments: Mapping[str, Any]) -> ReadOptions:
        for name in arguments:
            check_choice("The name of an option", name, [field.name for field in fields(cls)])
        return cls(**arguments)

    @property
    def wants_pool(self) -> bool:
        return isinstance(self.population, tuple) or isinstance(self.sex, tuple)

    @property
    def kept_apart(self) -> list[str]:
        """The columns whose labels make the populations of a pool."""
        names = dict.fromkeys([*self.listed("strata"), *self.listed("causes")])
        return [name for name in names if name not in self.listed("add_over")]

    @property
    def segments(self) -> list[str]:
        """The columns that may give one age and year several rows."""
        return [*self.listed("add_over"), *self.kept_apart]

    @property
    def count_units(self) -> Mapping[str, float]:
        if self.counts_in is None or isinstance(self.counts_in, Mapping):
            return self.counts_in or {}
        return dict.fromkeys(("deaths", "exposure"), self.counts_in)

    @property
    def moment(self) -> Moment:
        return split_date(self.population_date or "")[0]

    @property
    def states_layout(self) -> bool:
        return bool(self.columns) or any(getattr(self, name) is not None for name in LAYOUT_OPTIONS)

    @property
    def columns(self) -> dict[str, Any]:
        """The names that the user gave to roles."""
        by_role = {role: getattr(self, role) for role in COLUMN_OPTIONS}
        by_role["year"] = None if self.only_year else self.year
        return {role: name for role, name in by_role.items() if name is not None}

    @property
    def shared_column(self) -> Any:
        """A name given for deaths and exposure alike: that of the figures in two tables."""
        return self.deaths if str(self.deaths) == str(self.exposure) else None

    @property
    def value_columns(self) -> dict[str, Any]:
        """The names that the user gave to roles of figures, and that tell those apart."""
        return {
            role: name
            for role, name in self.columns.items()
            if role not in ("age", "year") and str(name) != str(self.shared_column)
        }

    @cached_property
    def only_year(self) -> Group | None:
        """The year or period of a table that has none, if `year=` gives one and not a name."""
        group = None if self.year is None else parse_year(self.year)
        return group if group and group.start in CALENDAR else None

    def listed(self, name: str) -> list[str]:
        """An option that takes one value or several, as text."""
        value = getattr(self, name)
        if value is None:
            return []
        return [str(item) for item in value] if isinstance(value, tuple) else [str(value)]

    def only(self, kind: str, *own_options: str, text: bool = True) -> None:
        """Refuse options that would have no effect on this kind of input."""
        allowed = _FOR_EVERY_FORMAT | set(own_options) | (_FOR_TEXT if text else set())
        for field in fields(self):
            value = getattr(self, field.name)
            is_default = value is None or value is False or str(value) == "central"
            if field.name not in allowed and not is_default:
                raise ArgumentError(f"{field.name}= does not apply to {kind}. Leave it out.")


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)
