"""What the columns of figures hold. A life table's columns are never taken for counts."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from bayesmort.data.dates import Moment, split_date
from bayesmort.data.labels import parse_year, split_year
from bayesmort.data.names import COUNTS, LIFE_TABLE, RATES, Meaning, meaning_of, role_of, sex_of
from bayesmort.data.readers.gather import named_quantities, usable
from bayesmort.data.readers.header import find_column, joined
from bayesmort.data.readers.layout import SAMPLE_ROWS, Layout, rivals
from bayesmort.data.readers.life_tables import LIFE_TABLE_NOTE, life_table_error, life_table_parts
from bayesmort.data.readers.numbers import rough_numbers
from bayesmort.data.readers.options import ReadOptions
from bayesmort.data.readers.series import code_label, decode
from bayesmort.data.readers.sheets import Block, as_text
from bayesmort.data.vocabulary import key, words
from bayesmort.errors import DataError


def find_values(layout: Layout, below: Block, options: ReadOptions, place: str) -> None:
    """Settle `layout.values`: the columns that are needed, each with what its name says."""
    sample = below[:SAMPLE_ROWS].cells
    if layout.across:
        names = {index: _beside_label(layout, index) for index in layout.labels}
    else:
        names = {index: joined(layout.names[index]) for index in layout.others}
    stated_roles = _given(layout, names, options)
    candidates = _candidates(layout, names, stated_roles, sample, options)
    worked = life_table_parts(
        {index: (names[index], one.quantity) for index, one in candidates.items()},
        lambda index: rough_numbers(sample[:, index]),
    )
    observed = {
        index: one
        for index, one in candidates.items()
        if index in stated_roles or index not in worked
    }
    layout.values = _needed(observed, options, bool(layout.across))
    layout.given = {names[index] for index in stated_roles}
    layout.spare = [index for index in candidates if index not in layout.values]
    layout.unclear = [index for index in layout.labels if index not in candidates]
    quantities = {one.quantity for one in layout.values.values()}
    layout.is_life_table = bool(worked or quantities & {"survivors"})
    if worked and not stated_roles and not quantities & {*COUNTS}:
        if not quantities & {*RATES, "survivors"}:
            raise life_table_error(place)
        layout.notes.append(LIFE_TABLE_NOTE)
    if "agegrpspan" in map(key, layout.header) and options.counts_in is None:
        layout.notes.append("The UN counts in thousands, which counts_in=1000 converts.")
    _refuse_unclear(layout, stated_roles, options, place)


def every_value(layout: Layout, below: Block, options: ReadOptions, place: str) -> None:
    """Take every column that may hold figures, for a caller that lets the user choose one."""
    sample = below[:SAMPLE_ROWS].cells
    for index in sorted([*layout.labels, *layout.others]):
        name = _beside_label(layout, index) if index in layout.labels else layout.header[index]
        meaning = meaning_of(name)
        if layout.names[index] and (meaning.quantity or are_figures(sample[:, index])):
            layout.values[index] = meaning
    if not layout.values:
        raise DataError(f"{place}: none of the columns ({layout.listed}) holds figures by age.")


def _candidates(
    layout: Layout,
    names: dict[int, str],
    given: dict[int, str],
    sample: np.ndarray,
    options: ReadOptions,
) -> dict[int, Meaning]:
    """The columns of figures. What the user has named is not looked for elsewhere."""
    meanings = _meanings(names, bool(layout.across))
    shared = find_column(layout.names, options.shared_column) if options.shared_column else None
    if shared is not None and shared in meanings:
        recognised = {shared: meanings[shared]._replace(rest="")}
    elif layout.across:
        recognised = _over_years(layout, meanings, given)
    else:
        recognised = _known(layout, names, _of_one_exposure(names, meanings, options), sample)
        recognised = recognised if recognised or given else _only_figures(layout, meanings, sample)
    taken = {*given.values(), *["people"] * ("exposure" in given.values())}
    named = {
        index: as_named(role, names[index], layout.notes)._replace(
            sex=None if "sex" in layout.keys else meanings[index].sex,
            moment=recognised.get(index, meanings[index]).moment,
        )
        for index, role in given.items()
    }
    return {i: one for i, one in recognised.items() if one.quantity not in taken} | named


def _of_one_exposure(
    names: dict[int, str], meanings: dict[int, Meaning], options: ReadOptions
) -> dict[int, Meaning]:
    """Of an initial exposed to risk and another exposure, keep the kind that is asked for."""
    people = {i for i, one in meanings.items() if one.quantity in ("exposure", "people")}
    people = {i for i in people if not meanings[i].rest}
    initial = {i for i in people if "initialexposed" in key(names[i])}
    if not initial or initial == people:
        return meanings
    spare = people - initial if options.exposure_type == "initial" else initial
    return {i: one for i, one in meanings.items() if i not in spare}


def as_named(role: str, name: str, notes: list[str], title: str = "") -> Meaning:
    """The meaning of something that the user has named as `deaths=`, `exposure=` and so on."""
    meaning = meaning_of(name)
    if role == "death_rates" and meaning_of(title or name).quantity == "death_probabilities":
        notes.append(
            f"{name!r} is taken as central rates, as asked; death_probabilities={name!r} would "
            "convert probabilities."
        )
    is_count = role == "exposure" and meaning.quantity != "exposure"
    return Meaning("people" if is_count else role, meaning.sex, meaning.moment)


def _beside_label(layout: Layout, index: int) -> str:
    """What a wide table's header says of a column besides its year or age."""
    name = layout.names[index]
    if layout.across == "age":
        return joined(
            tuple(part for part in name if code_label("age", part) != layout.labels[index])
        )
    year, rest = split_year(joined(name))
    is_bare = len(name) == 1 and parse_year(name[0]) and not meaning_of(rest).quantity
    return "" if is_bare or year is None else rest


def _given(layout: Layout, names: dict[int, str], options: ReadOptions) -> dict[int, str]:
    """The columns that the user named, whole or by one of the labels over them."""
    role_by_column = {}
    for role, name in options.value_columns.items():
        whole = find_column(layout.names, name)
        for index, column_name in names.items():
            parts = {key(column_name), *map(key, layout.names[index])} if whole is None else ()
            if key(name) in parts or (
                whole is not None and layout.names[index] == layout.names[whole]
            ):
                role_by_column[index] = role
    return role_by_column


def _meanings(names: dict[int, str], is_wide: bool) -> dict[int, Meaning]:
    """The meaning of each name, in the light of the others."""
    meanings = {index: meaning_of(name) for index, name in names.items()}
    keys = {index: key(name) for index, name in names.items()}
    has_letters = is_wide or ("m" in keys.values() and bool({"f", "w"} & {*keys.values()}))
    counted_twice = {"1", "2"} <= {one.rest for one in meanings.values() if one.sex}
    for index, one in meanings.items():
        if len(keys[index]) == 1 and (sex := sex_of(keys[index])):
            meanings[index] = Meaning(sex=sex) if has_letters else one._replace(sex=None)
        elif counted_twice and one.sex and not one.quantity and one.rest in ("1", "2"):
            # As R's HMDHFDplus writes them, Female1 is on 1 January and Female2 on 31 December.
            meanings[index] = Meaning(
                None, one.sex, Moment.START if one.rest == "1" else Moment.END
            )
    return meanings


def _over_years(
    layout: Layout, meanings: dict[int, Meaning], given: Mapping[int, str]
) -> dict[int, Meaning]:
    """The columns that are fully understood, or else all, with their other words as populations."""
    clear = {index: one for index, one in meanings.items() if not one.rest or index in given}
    header = layout.header
    worded = {index for index in clear if re.search(r"[^\W\d_]{3}", header[index])}
    bare = {layout.labels[index] for index in clear.keys() - worded}
    for index in worded if bare and layout.across == "year" else ():
        # Beside bare years, "Total 2020" or "Mean 2015-2019" is worked from them.
        is_sum = layout.labels[index] in bare or decode(layout.labels[index]).width > 1
        if is_sum and not clear[index].quantity and clear[index].sex in (None, "total"):
            del clear[index]
    if not clear and len({one.rest for one in meanings.values()}) == 1:
        clear = {index: one._replace(rest="") for index, one in meanings.items()}
    return {
        index: one._replace(moment=split_date(joined(layout.names[index]))[0])
        for index, one in (clear or meanings).items()
    }


def _known(
    layout: Layout, names: dict[int, str], meanings: dict[int, Meaning], sample: np.ndarray
) -> dict[int, Meaning]:
    """The columns with plain names, and if those are not enough, with longer ones."""
    plain, longer = {}, {}
    if {"Mx", "Nx"} <= {re.sub(r"\W", "", name) for name in names.values()}:
        # Beside N(x), these are an actuary's commutation functions, not rates and deaths.
        meanings = {i: one for i, one in meanings.items() if not re.match(r"[DM]\(?x", names[i])}
    for index, one in meanings.items():
        role = role_of(names[index])
        says_something = one.quantity or one.sex or one.moment in (Moment.START, Moment.END)
        if role == "weights" and "year_width" in layout.keys:
            # A user's column "weight" may mean anything; only that of `to_frame` is taken unasked.
            plain[index] = Meaning("weights")
        elif one.rest or not (says_something or role == "value"):
            continue
        elif role or one.quantity in LIFE_TABLE or (one.sex and len(words(names[index])) < 3):
            plain[index] = one
        elif are_figures(sample[:, index]):
            longer[index] = one
    quantities = {one.quantity for one in plain.values()}
    if usable(quantities - {"survivors"}):
        if quantities & {*RATES} or not quantities & {*LIFE_TABLE}:
            return plain
        # A life table's dx and ex only look like counts, so its rates are still to be found.
        longer = {i: one for i, one in longer.items() if one.quantity in (*RATES, "survivors")}
    return plain | {index: one for index, one in longer.items() if one not in plain.values()}


def _only_figures(
    layout: Layout, meanings: dict[int, Meaning], sample: np.ndarray
) -> dict[int, Meaning]:
    """The one column of figures, under any name. Fixed codes and row numbers are no rivals."""
    columns = [i for i in meanings if layout.names[i] and are_figures(sample[:, i])]
    if len(columns) > 1:
        steps = {i: np.diff(rough_numbers(sample[:, i])) for i in columns}
        columns = [i for i in columns if not {*steps[i][np.isfinite(steps[i])]} <= {0}]
        columns = [i for i in columns if i > min(layout.keys.values()) or 1 not in steps[i]]
    return {index: meanings[index]._replace(rest="") for index in columns if len(columns) == 1}


def are_figures(cells: np.ndarray) -> bool:
    filled = [text for text in map(as_text, cells) if re.search(r"\w", text)]
    return bool(np.isfinite(rough_numbers(np.array(filled, object))).sum() > len(filled) / 2)


def _needed(found: dict[int, Meaning], options: ReadOptions, is_wide: bool) -> dict[int, Meaning]:
    """Any two of deaths, exposure and rates give the third, and spare columns may hold anything."""
    has_names = not is_wide and any(one.quantity not in (None, "weights") for one in found.values())
    unwanted = {index for index, one in found.items() if has_names and one.quantity is None}
    for sex in {one.sex for one in found.values()}:
        quantity_by_column = {index: one.quantity for index, one in found.items() if one.sex == sex}
        needed = usable({*quantity_by_column.values()}, named_quantities(options))
        spare = (*RATES, "people", "exposure", "deaths") if len(needed) > 1 else RATES * len(needed)
        unwanted |= {
            index
            for index in quantity_by_column
            if quantity_by_column[index] in {*spare} - {*needed}
        }
    return {index: one for index, one in found.items() if index not in unwanted}


def _refuse_unclear(
    layout: Layout, given: Mapping[int, str], options: ReadOptions, place: str
) -> None:
    if not layout.values:
        no_year = " Nor is any of them a year, such as 2012." if layout.lacks_year else ""
        raise DataError(
            f"{place}: none of the columns ({layout.listed}) is known as deaths, exposure or "
            "rates. Name them with deaths= and exposure=, or with death_rates= or "
            f"death_probabilities=.{no_year}"
        )
    rests = list(dict.fromkeys(one.rest for one in layout.values.values()))
    if len(rests) > 1 and options.population is None:
        raise DataError(
            f"{place}: the columns differ in the words {', '.join(map(repr, rests[:6]))}. Say what "
            "they mean with meanings=, or give them to deaths= and exposure=. If they are "
            f"populations, choose one, as with population={rests[0]!r}."
        )
    if layout.across:
        return
    first: dict[Meaning, int] = {}
    for index, one in layout.values.items():
        if first.setdefault(one, index) != index:
            role = given.get(index) or {None: "deaths", "people": "exposure"}.get(
                one.quantity, one.quantity
            )
            raise rivals(str(role), layout, first[one], index, place)
