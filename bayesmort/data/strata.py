"""The table of populations: their labels, their covariates, and which of them share people."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.data.names import sex_of
from bayesmort.errors import ArgumentError, DataError, check_choice

# A column becomes a coordinate of results and a column of their tables, beside these.
_TAKEN_NAMES = frozenset(
    {"population", "age", "year", "cohort", "age_width", "year_width", "chain", "draw", "cell"}
    | {"deaths", "exposure", "weights", "death_rates", "bound", "central", "lower", "upper"}
)
_MOST_LISTED = 8
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Strata:
    """A value of each column for each population. Text that is unknown is "".

    `stated` is False where all that is known is the sex that came with the figures; results then
    carry no coordinates for it. `causes` names the column of causes of death, and `people` then
    has a number for each population, which is the same for the causes of the same people.
    `part_of_causes` is the fraction of its people's causes that each population holds, so that a
    total can tell whether any were left out. It is None where deaths are of all causes.
    """

    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    stated: bool = False
    causes: str | None = None
    people: np.ndarray | None = None
    part_of_causes: np.ndarray | None = None

    def take(self, positions: Sequence[int] | np.ndarray) -> Strata:
        columns = {name: values[positions] for name, values in self.columns.items()}
        people = None if self.people is None else self.people[positions]
        parts = None if self.part_of_causes is None else self.part_of_causes[positions]
        if self.causes is None and parts is not None and not lacks_causes(parts):
            # They were marked only because they stood beside totals of some causes.
            columns.pop("cause", None)
            parts = None
        return replace(self, columns=columns, people=people, part_of_causes=parts)

    def with_sexes(self, sexes: Iterable[str | None]) -> Strata:
        column = np.array([sex or "" for sex in sexes])
        columns = {**self.columns, "sex": column}
        if (column == "").all():
            del columns["sex"]
        return replace(self, columns=columns)

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        """A new table, with a row for each name."""
        columns = {
            name: np.where(values == "", None, values) if is_text(values) else values  # type: ignore[call-overload]
            for name, values in self.columns.items()
        }
        return pd.DataFrame(columns, pd.Index(list(names), name="population"), copy=True)

    def columns_of_people(self, causes: str) -> list[str]:
        """All but the causes and what follows from them, such as their names or chapters."""
        cause = pd.factorize(self.columns[causes])[0]
        return [
            name
            for name, values in self.columns.items()
            if name != causes and (name == "sex" or not is_constant_within(values, cause))
        ]

    def cause_labels(self) -> np.ndarray:
        """The cause of each population as text, and none for deaths of all causes."""
        if self.causes is not None:
            return self.columns[self.causes].astype(str)
        if self.part_of_causes is None:
            return np.array([], dtype=str)
        unnamed = np.full(len(self.part_of_causes), "some causes")
        return self.columns.get("cause", unnamed).astype(str)

    def cause_coordinate(self) -> dict[str, str]:
        """What marks the arrays of one population that lacks causes, so that life tables warn."""
        labels = self.cause_labels().tolist()
        return {"cause": labels[0]} if labels else {}

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The stated columns, as coordinates of the dimension `population`."""
        columns = self.columns if self.stated else {}
        return {name: ("population", values.copy()) for name, values in columns.items()}


def lacks_causes(part_of_causes: np.ndarray) -> bool:
    return bool((part_of_causes < 1 - _ROUNDING).any())


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind == "U"


def as_column(name: Any, values: Any) -> np.ndarray:
    """Numbers as numbers, sexes by their standard names, and anything else as text."""
    if not isinstance(name, str) or not name.strip():
        raise ArgumentError(f"The name of a stratum must be text; got {name!r}. Rename the column.")
    if name in _TAKEN_NAMES:
        raise ArgumentError(
            f"A stratum cannot be called {name!r}, which results use for something else. Rename "
            "that column, or leave it out."
        )
    series = pd.Series(np.asarray(values, dtype=object)).infer_objects()
    if series.dtype.kind in "biuf" and name != "sex":
        return series.to_numpy().copy()
    known = series.notna().to_numpy()
    if name != "sex" and known.any() and series[known].infer_objects().dtype.kind in "iuf":
        return series.where(known, np.nan).to_numpy(dtype=float)
    if not all(map(pd.api.types.is_scalar, series)):
        raise DataError(
            f"The column {name!r} holds lists, shapes or other objects. Give each population one "
            "label or number there, or leave the column out."
        )
    text = np.where(known, [str(value) for value in series], "")
    return _standard_sexes(text) if name == "sex" else text


def _standard_sexes(text: np.ndarray) -> np.ndarray:
    labels, codes = np.unique(text, return_inverse=True)
    if strays := [label for label in labels.tolist() if label and not sex_of(label)]:
        raise DataError(
            f"The stratum sex holds {listed(strays)}. Write female, male or total there, or give "
            "the column another name."
        )
    return np.array([sex_of(label) or "" for label in labels.tolist()])[codes]


def population_names(frame: pd.DataFrame) -> tuple[str, ...]:
    """A name for each row, made of its labels, such as "09161 female"."""
    columns = [as_column(name, frame[name]).tolist() for name in frame]
    names = tuple(" ".join(map(str, labels)) for labels in zip(*columns, strict=True))
    if len(set(names)) < len(names):
        repeated = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise DataError(f"Two populations would both be called {repeated!r}. Relabel one of them.")
    return names


def column_names(argument: str, names: Any, columns: Iterable[str]) -> list[str]:
    """One name of a column or several, checked."""
    columns = list(columns)
    several = isinstance(names, Iterable) and not isinstance(names, str)
    chosen = list(names) if several else [names]
    if chosen and not columns:
        raise ArgumentError(
            f"{argument} needs the strata {listed(chosen)}, and these data have none. Read them "
            "with strata=[...], or add labels with data.with_strata."
        )
    for name in chosen:
        check_choice(argument, name, columns)
    return list(dict.fromkeys(chosen))


def groups(strata: pd.DataFrame, by: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """The number of each row's group, in order of appearance, and the labels of each group."""
    codes = np.zeros(len(strata), dtype=np.intp)
    for name in by:
        labels, distinct = pd.factorize(strata[name], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + labels)[0]
    return codes, strata[list(by)].iloc[first_of_each(codes)].reset_index(drop=True)


def first_of_each(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def reduce_groups(how: np.ufunc, cells: np.ndarray, codes: np.ndarray, axis: int = 0) -> np.ndarray:
    """Reduce along an axis within groups that are numbered from 0 without gaps."""
    order = np.argsort(codes, kind="stable")
    ordered = cells.take(order, axis)
    if codes.max() + 1 == len(codes):
        return ordered
    return how.reduceat(ordered, first_of_each(codes[order]), axis=axis)


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether rows with the same code have the same value."""
    labels = pd.factorize(values, use_na_sentinel=False)[0]
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    return bool((labels == labels[first][group]).all())


def identifying_columns(strata: pd.DataFrame) -> list[str]:
    """The columns, from the left, that each tell apart some populations that those before do not.

    The others, such as an area's name or covariates, follow from these.
    """
    chosen: list[str] = []
    codes = np.zeros(len(strata), dtype=np.intp)
    for name in strata:
        if not is_constant_within(strata[name].to_numpy(), codes):
            chosen.append(str(name))
            codes = groups(strata, chosen)[0]
    return chosen


def as_labels(name: str, values: Iterable[Any], labels: Any) -> list[Any]:
    """Values as the column `name` writes them; those that it lacks stay as they are.

    So 9161, which is what a spreadsheet makes of the code, finds "09161", and "F" finds "female".
    """
    distinct = pd.unique(np.asarray(labels)).tolist()
    exact = set(distinct)
    numbers = pd.Series(distinct, pd.to_numeric(pd.Series(distinct), errors="coerce"), dtype=object)
    by_number = numbers[numbers.index.notna() & ~numbers.index.duplicated(keep=False)].to_dict()

    def label_of(value: Any) -> Any:
        if not pd.api.types.is_scalar(value):
            raise ArgumentError(f"A label of {name} must be text or a number; got {value!r}.")
        if pd.isna(value) or value in exact:
            return value
        if name == "sex":
            return sex_of(str(value)) or value
        is_code = isinstance(value, str) and value.isdecimal()
        return by_number.get(int(value) if is_code else value, value)

    return [label_of(value) for value in values]


def check_labels(argument: str, values: Iterable[Any], labels: Iterable[Any]) -> None:
    """Refuse values that are not among the labels, which may be thousands."""
    known = dict.fromkeys(labels)
    for value in values:
        if not pd.api.types.is_scalar(value) or value not in known:
            near = difflib.get_close_matches(str(value), list(map(str, known)), n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ArgumentError(
                f"{argument} must be one of {listed(list(known), 40)}; got {value!r}.{hint}"
            )


def matching(strata: pd.DataFrame, where: Any) -> np.ndarray:
    """The positions of the populations that have one of the labels given for each column."""
    if not isinstance(where, Mapping) or not where:
        raise ArgumentError(
            'where must map strata to a label or a list of labels, as in {"sex": "male"}; got '
            f"{where!r}."
        )
    kept = np.ones(len(strata), dtype=bool)
    for name in column_names("A key of where", list(where), strata):
        wanted = where[name]
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        labels = as_labels(name, wanted if several else [wanted], strata[name])
        check_labels(f"where[{name!r}]", labels, strata[name].dropna().tolist())
        kept &= strata[name].isin(labels).to_numpy()
    if not kept.any():
        raise ArgumentError(f"No population has all of where={dict(where)!r}. See data.strata.")
    return np.flatnonzero(kept)


def joined(strata: pd.DataFrame, table: Any, on: Any) -> pd.DataFrame:
    """The other columns of `table`, with the row that belongs to each population."""
    table = _as_table(table)
    present = strata.reset_index()
    if on is None:
        keys = [name for name in present if name in table or name in table.index.names]
        keys = ["population"] if "population" in table.index.names or not keys else keys
    else:
        keys = column_names("on", on, present)
    table = _with_key_columns(table, keys, present)
    wanted = pd.MultiIndex.from_frame(present[keys])
    offered = pd.MultiIndex.from_arrays([as_labels(key, table[key], present[key]) for key in keys])
    if offered.equals(wanted) and on is None:
        return table.drop(columns=keys)
    relevant = offered.isin(wanted)
    table, offered = table[relevant], offered[relevant]
    if offered.has_duplicates:
        raise DataError(
            f"The table has several rows for {_named(keys, offered[offered.duplicated()])}. Keep "
            "one, or match on more columns with on=[...]."
        )
    rows = offered.get_indexer(wanted) if len(offered) else np.full(len(wanted), -1)
    if (rows < 0).any():
        raise DataError(
            f"The table has no row for {_named(keys, wanted[rows < 0])}. Add the rows, leave those "
            "populations out with data.select, or name the column to match with on=."
        )
    return table.drop(columns=keys).iloc[rows]


def _as_table(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise ArgumentError(
            f"table must be a DataFrame or a Series with a name; got {type(table).__name__}."
        )
    if table.columns.has_duplicates:
        raise ArgumentError("The table has two columns of one name. Rename or drop one.")
    # The shapes of a GeoDataFrame are for maps.
    return pd.DataFrame(table[[name for name in table if table[name].dtype.name != "geometry"]])


def _with_key_columns(table: pd.DataFrame, keys: list[str], present: pd.DataFrame) -> pd.DataFrame:
    if in_index := [key for key in keys if key in table.index.names and key not in table]:
        table = table.reset_index(in_index)
    absent = [key for key in keys if key not in table]
    if not absent:
        return table
    numbered = isinstance(table.index, pd.RangeIndex)
    if keys == ["population"] and numbered and len(table) == len(present):
        return table.assign(population=present["population"].to_numpy())
    if len(keys) == 1 and not numbered and table.index.nlevels == 1:
        return table.assign(**{keys[0]: table.index})
    raise ArgumentError(
        f"The table has no column {absent[0]!r} to match the populations by; it has "
        f"{listed(list(table))}. Rename the column that holds those labels, or name a stratum "
        "that both have with on=."
    )


def _named(keys: list[str], rows: pd.Index) -> str:
    return f"{' and '.join(keys)} {listed([' '.join(map(str, row)) for row in rows.unique()])}"


def listed(labels: Sequence[Any], most: int = _MOST_LISTED) -> str:
    """The first labels, and how many more there are."""
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + more
