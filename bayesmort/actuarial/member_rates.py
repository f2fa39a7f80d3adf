"""Which population's rates each member and each spouse has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.lives import Lives
from bayesmort.actuarial.members import OTHER_SEX, UNKNOWN_SEX, Members, MemberTable, refuse_rows
from bayesmort.actuarial.source import Source, stated_sexes
from bayesmort.actuarial.survival import Blend, ForceTable
from bayesmort.data import MortalityData
from bayesmort.data.limits import MAX_AGE, check_forecast_size
from bayesmort.data.names import sex_of
from bayesmort.data.strata import as_labels, identifying_columns, listed
from bayesmort.errors import ArgumentError, DataWarning, warn
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast

_SEXES = ("female", "male")


@dataclass(frozen=True, eq=False)
class Offer:
    """The populations of a source: a row of labels for each, and a function that takes it out."""

    labels: pd.DataFrame
    takes: list[Callable[[], Source]]

    @classmethod
    def of(cls, source: Any) -> Offer:
        if isinstance(source, Mapping):
            return cls._by_sex(source)
        if not isinstance(source, Source):
            return cls(pd.DataFrame({"sex": [UNKNOWN_SEX]}), [lambda: source])
        labels = _strata(source)
        names = labels.index.tolist()
        sexes = [sex or sex_of(name) for name, sex in zip(names, stated_sexes(source), strict=True)]
        labels["sex"] = [sex if sex in _SEXES else UNKNOWN_SEX for sex in sexes]
        if names == [""]:
            return cls(labels[["sex"]], [lambda: source])
        labels = labels[["sex", *labels.columns.drop("sex")]].assign(population=names)
        columns = dict.fromkeys(["sex", *identifying_columns(labels)])
        return cls(labels[list(columns)], [partial(_population, source, name) for name in names])

    @classmethod
    def _by_sex(cls, sources: Mapping[str, Source]) -> Offer:
        sexes = [sex_of(name) for name in sources]
        if not sexes or not set(sexes) <= set(_SEXES) or len(set(sexes)) < len(sexes):
            raise ArgumentError(
                f"source must hold each sex at most once, and nothing else; it has {list(sources)}."
                ' Pass {"female": ..., "male": ...}.'
            )
        offers = [cls.of(each) for each in sources.values()]
        is_one_for_both = len({id(each) for each in sources.values()}) < len(sources)
        for sex, offer in zip(sexes, offers, strict=True):
            stated = set(offer.labels["sex"]) - {UNKNOWN_SEX}
            if len(stated) > 1 or list(offer.labels) != list(offers[0].labels):
                raise ArgumentError(
                    "Each sex needs the rates of one population, or pools with the same strata and "
                    "one sex each. Select them from the pool."
                )
            if stated - {sex} and not is_one_for_both:
                warn(
                    f"source[{sex!r}] holds {min(stated)} rates. Check that the sexes are not "
                    "swapped.",
                    DataWarning,
                )
        labels = [offer.labels.assign(sex=sex) for sex, offer in zip(sexes, offers, strict=True)]
        return cls(pd.concat(labels), [take for offer in offers for take in offer.takes])

    def match(self, table: MemberTable, married: np.ndarray) -> np.ndarray:
        """The population of each member and then of each spouse, with -1 where there is none."""
        labels, (sex, spouse_sex) = self.labels, self._sexes(table)
        if set(labels["sex"]) == {UNKNOWN_SEX}:
            # Rates of no stated sex serve any one sex.
            labels = labels.assign(sex=sex[0])
        wanted = {"sex": np.r_[sex, spouse_sex]}
        for name in labels.columns.drop("sex"):
            if not table.has(name):
                raise ArgumentError(
                    f"The populations of source differ by {name}, which is "
                    f"{listed(labels[name].unique().tolist())}, so members needs that column. Add "
                    "it, or select one population."
                )
            of_members, spouses = table.column(name), table.column(f"spouse_{name}")
            table.refuse(of_members.isna().to_numpy(), name, "is missing")
            cells = np.r_[
                of_members.to_numpy(object), np.where(spouses.isna(), of_members, spouses)
            ]
            codes, distinct = pd.factorize(cells)
            wanted[name] = np.array(as_labels(name, distinct, labels[name]), dtype=object)[codes]
        lives = pd.MultiIndex.from_frame(pd.DataFrame(wanted))
        populations = pd.MultiIndex.from_frame(labels).get_indexer(lives)
        for who, rows, counts in _halves(married):
            lacking = counts & (populations[rows] < 0)
            refuse_rows(table.rows, lacking, partial(_no_rates, who, lives[rows], labels))
        return np.where(np.r_[np.ones_like(married), married], populations, -1)

    def _sexes(self, table: MemberTable) -> tuple[np.ndarray, np.ndarray]:
        sex, offered = table.sexes("sex"), set(self.labels["sex"])
        if table.has("sex"):
            table.refuse(sex == UNKNOWN_SEX, "sex", "is missing. Write female or male")
        elif len(offered) > 1:
            raise ArgumentError("source has two sexes, so members needs the column sex.")
        else:
            sex[:] = offered.pop()
        spouse_sex = table.sexes("spouse_sex")
        other = pd.Series(sex).map(OTHER_SEX).to_numpy(object)
        return sex, np.where(spouse_sex == UNKNOWN_SEX, other, spouse_sex)


def _halves(married: np.ndarray) -> list[tuple[str, slice, np.ndarray]]:
    """Where the members and the spouses lie among all lives, and which of them count."""
    count = len(married)
    return [
        ("member", slice(count), np.ones_like(married)),
        ("spouse", slice(count, None), married),
    ]


def _no_rates(who: str, lives: pd.MultiIndex, labels: pd.DataFrame, row: int) -> str:
    life = dict(zip(labels, lives[row], strict=True))
    if life["sex"] not in set(labels["sex"]):
        return (
            f"the {who} is {life['sex']}, and source has no rates for that sex. Pass a pool of "
            'both sexes, or {"female": ..., "male": ...}, which may name one source twice'
        )
    offered = [" ".join(map(str, each)).strip() for each in labels.itertuples(index=False)]
    described = ", ".join(f"{name} {label!r}" for name, label in life.items() if label != "")
    return f"the {who} has {described}, and source has rates only for {listed(offered)}"


def _strata(source: Source) -> pd.DataFrame:
    """A row for each population, or one named "" if the source is no pool."""
    if not isinstance(source, xr.DataArray):
        data = source if isinstance(source, MortalityData) else source.data
        return data.strata.rename_axis(None)
    if "population" not in source.dims:
        return pd.DataFrame(index=[""])
    columns = {
        str(name): labels.to_numpy()
        for name, labels in source.coords.items()
        if labels.dims == ("population",) and name != "population"
    }
    return pd.DataFrame(columns, source["population"].to_numpy().tolist())


def _population(source: Source, name: str) -> Source:
    if isinstance(source, MortalityData | Forecast):
        return source.select(population=name)
    rates = source.fitted_rates if isinstance(source, Fit) else source
    sex = stated_sexes(source)[rates.indexes["population"].get_loc(name)]
    attrs = {"valuation_year": int(rates["year"][-1])} if isinstance(source, Fit) else {}
    return rates.sel(population=name, drop=True).assign_attrs(attrs, sex=sex)


def locate(
    table: MemberTable,
    members: Members,
    populations: np.ndarray,
    by_population: Mapping[int, Lives],
    year: int,
) -> tuple[Blend, Blend, ForceTable]:
    """The members and the spouses among the rows of one table of forces, and that table."""
    ages, count = np.r_[members.age, members.spouse_age], len(members.rows)
    # A spouse has not been selected.
    durations = np.r_[_durations(table, populations[:count], by_population), np.full(count, np.inf)]
    chosen = {number: np.flatnonzero(populations == number) for number in by_population}
    for number, lives in by_population.items():
        outside = (populations == number) & ((ages < lives.first_age) | (ages > lives.oldest_age))
        for name, half in (("age", slice(count)), ("spouse_age", slice(count, None))):
            table.refuse(
                outside[half],
                name,
                f"is outside {lives.first_age}-{lives.oldest_age}, the ages that have rates. "
                "Correct it, or fit to more ages",
            )
    steps = max(by_population[n].years_to_settle(ages[rows]) for n, rows in chosen.items())
    n_paths = max(lives.n_paths for lives in by_population.values())
    n_ages = sum(len(np.unique(ages[rows] // 1)) for rows in chosen.values())
    check_forecast_size({"paths": n_paths, "ages": n_ages, "years": steps})
    parts = {}
    # The youngest come first, so that a short forecast is refused with the horizon that suffices.
    for number in sorted(chosen, key=lambda each: ages[chosen[each]].min()):
        rows, lives = chosen[number], by_population[number]
        parts[number] = lives.force_table(ages[rows], np.array(year), steps, durations[rows])
        lives.warn()
    tables, blends = zip(*(parts[number] for number in chosen), strict=True)
    offsets = np.cumsum([0, *(each.forces.shape[1] for each in tables)])
    joined = Blend.join(
        [replace(b, rows=b.rows + offset) for b, offset in zip(blends, offsets, strict=False)]
    )
    positions = np.zeros(2 * count, dtype=int)
    positions[np.concatenate(list(chosen.values()))] = np.arange(len(joined.rating))
    ratings = np.r_[table.ratings("rating"), table.ratings("spouse_rating")]
    everyone = replace(joined[positions], rating=ratings)
    forces = [np.broadcast_to(each.forces, (*each.forces.shape[:2], n_paths)) for each in tables]
    whole = ForceTable(np.hstack(forces), np.hstack([each.is_last_age for each in tables]))
    return everyone[:count], everyone[count:], whole


def _durations(
    table: MemberTable, populations: np.ndarray, by_population: Mapping[int, Lives]
) -> np.ndarray:
    select = [n for n, lives in by_population.items() if lives.surface.selection is not None]
    if not select:
        return np.zeros(len(populations))
    durations = table.numbers("duration")
    table.refuse(
        np.isnan(durations) & np.isin(populations, select),
        "duration",
        "is missing, and the table has select rates. Give the years since entry",
    )
    table.refuse((durations < 0) | (durations > MAX_AGE), "duration", "is not years since entry")
    return np.nan_to_num(durations)
