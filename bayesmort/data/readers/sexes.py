"""Choosing a sex, adding the two, or making the sex a stratum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesmort.data.grid import Grid
from bayesmort.data.names import SEXES, check_sex, role_of, sex_of
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import Cells, Series, as_segments, origin_of
from bayesmort.errors import ArgumentError, DataError

# Letters that tell the sex only in pairs: H is hommes or hombres, K kvinder and V vrouwen.
_LETTERS = (
    {"H": "male", "F": "female"},
    {"H": "male", "M": "female"},
    {"K": "female", "male": "male"},
    {"V": "female", "male": "male"},
)


def with_sex_as_stratum(
    series: Sequence[Series], options: ReadOptions, notes: list[str]
) -> tuple[Sequence[Series], ReadOptions]:
    """Make the sex a label of the cells like any other, if the pool is to be by sex."""
    if isinstance(options.population, tuple):
        raise ArgumentError(
            "A list of populations cannot stand beside strata= or causes=. Name their column in "
            "strata=, and choose among them with where={column: [...]}."
        )
    names = ["sex" if role_of(name) == "sex" else name for name in options.listed("strata")]
    if "sex" not in names and not isinstance(options.sex, tuple):
        return series, options
    origin, series = origin_of(series), with_sexes_named(series, "total")
    sexes = list(dict.fromkeys(one.sex for one in series if one.sex))
    if strays := [sex for sex in sexes if sex not in SEXES]:
        codes = ", ".join(f"{code!r}: ..." for code in strays[:4])
        raise DataError(
            f"{origin}: the sexes {', '.join(strays[:4])} are not known. Say which is female, male "
            f"or total with meanings={{'sex': {{{codes}}}}}, or choose the others with where=."
        )
    wanted = [*map(check_sex, options.listed("sex"))] or sexes
    if options.sex is None and {*sexes} == {*SEXES}:
        wanted.remove("total")
        notes.append("The figures of both sexes together are left out for those of each.")
    if not sexes or not {*wanted} <= {*sexes}:
        raise ArgumentError(
            f"{origin}: a pool by sex needs figures that are labelled with "
            f"{' and '.join(wanted) or 'their sex'}. Name the column with meanings={{...: 'sex'}}."
        )
    labelled = [
        replace(one, sex=None, load=partial(_with_sex, one))
        for one in series
        if one.sex in (*wanted, None)
    ]
    return labelled, replace(options, sex=None, strata=[*dict.fromkeys([*names, "sex"])])


def _with_sex(series: Series, notes: list[str]) -> Cells:
    cells = series.load(notes)
    sexes = {"sex": as_segments([series.sex], np.zeros(len(cells), int))} if series.sex else {}
    return replace(cells, segments={**cells.segments, **sexes})


def with_sexes_named(series: Sequence[Series], wanted: object) -> Sequence[Series]:
    """Spell out letters such as H and F, unless the user chooses by one."""
    labels = {one.sex for one in series}
    codes = next((codes for codes in _LETTERS if labels >= {*codes}), {})
    if sex_of(wanted) and str(wanted) not in codes.keys() - {"male"}:
        return [replace(one, sex=codes.get(str(one.sex), one.sex)) for one in series]
    return series


def choose_sex(sexes: list[str], wanted: object, origin: str) -> str | None:
    listed = ", ".join(map(repr, sexes[:10]))
    if wanted is None:
        if len(sexes) > 1:
            raise DataError(
                f"{origin}: there are several sexes ({listed}). Choose one, as with "
                f"sex={sexes[0]!r}, or give a list of them for a pool."
            )
        return sexes[0] if sexes else None
    if str(wanted) in sexes:
        return str(wanted)
    if not sexes:
        return check_sex(wanted)
    sex = sex_of(wanted)
    if sex in sexes or (sex == "total" and {"female", "male"} <= set(sexes)):
        return sex
    codes = [label for label in sexes if label not in SEXES]
    hint = (
        f", or say which is which, as with meanings={{'sex': {{{codes[0]!r}: ...}}}}"
        if codes
        else ""
    )
    raise ArgumentError(f"{origin}: there is no sex={wanted!r}. Choose from {listed}{hint}.")


def sum_of_sexes(grids: list[Grid], joint: set[str], origin: str) -> Grid:
    """The `joint` quantities are of both sexes already, and the same in each grid."""
    female, male = grids
    alike = female.age.equals(male.age) and female.year.equals(male.year)
    alike = alike and female.populations == male.populations
    counts = {*female.arrays} - {"deaths_high"} == {"deaths", "exposure"}
    if not (alike and counts and {*female.arrays} == {*male.arrays}):
        remedy = "Read one sex at a time."
        if {"deaths", "exposure"} & {*female.arrays} and not counts:
            remedy = 'Read them with sex=["female", "male"], and add them with data.total().'
        raise DataError(
            f'{origin}: sex="total" adds females and males, which needs deaths and exposures on '
            f"the same ages and years for both. {remedy}"
        )
    kept = {"deaths", "deaths_high"} if "deaths" in joint else {"exposure"} if joint else set()
    arrays = {
        name: values if name in kept else values + male.arrays[name]
        for name, values in female.arrays.items()
    }
    reading = (*female.reading, *male.reading, "Females and males are added.")
    return replace(female, arrays=arrays, reading=reading)
