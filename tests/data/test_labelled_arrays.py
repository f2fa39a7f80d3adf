"""The constructors read labels where there are any, and say what they had to guess."""

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

MEN = bm.load_denmark("male")
SQUARE = MEN.select(ages=(60, 69), years=(2003, 2012))
GRID = {"ages": SQUARE.ages, "years": SQUARE.years}
HUGE = 10**400
from_arrays = bm.MortalityData.from_arrays


@pytest.mark.parametrize(
    "form",
    [
        lambda cells: cells.to_pandas().iloc[::-1, ::-1],
        lambda cells: cells.to_pandas().T,
        lambda cells: cells.to_pandas().rename_axis(index=None, columns=None).T.iloc[::-1],
        lambda cells: cells.to_pandas().rename(index=str, columns="X{}".format).iloc[:, ::-1],
        lambda cells: cells.isel(year=slice(None, None, -1)).T,
        lambda cells: cells.drop_vars(["age", "year"]).T,
        lambda cells: pd.DataFrame(cells.to_numpy()),
        lambda cells: pd.DataFrame(cells.to_numpy(), columns=list("abcdefghij")),
    ],
)
def test_labels_count_in_any_order(form):
    assert from_arrays(SQUARE.deaths.to_numpy(), form(SQUARE.exposure), **GRID) == SQUARE
    rates = bm.MortalityData.from_rates(form(SQUARE.death_rates), **GRID)
    np.testing.assert_array_equal(rates.death_rates, SQUARE.death_rates)


def test_shifted_labels_are_refused():
    shifted = MEN.exposure.sel(age=slice(60, 69), year=slice(2002, 2011))
    with pytest.raises(bm.DataError, match="exposure has no label for the year 2012"):
        from_arrays(SQUARE.deaths, shifted, **GRID)


def test_labels_of_something_else_give_a_warning():
    numbered = SQUARE.exposure.to_pandas().set_axis(range(1, 11))
    with pytest.warns(bm.DataWarning, match="exposure is labelled with 1 to 10"):
        assert from_arrays(SQUARE.deaths, numbered, **GRID) == SQUARE


def test_widths_go_by_their_labels():
    widths = pd.Series({5: 10, 0: 1, 1: 4})
    data = from_arrays([[1]] * 3, [[9]] * 3, ages=[0, 1, 5], years=[2000], age_widths=widths)
    assert data.age_widths.tolist() == [1, 4, 10]


def test_years_of_censuses_are_not_taken_for_decades_in_silence():
    years = [1975, 1985, 1995, 2005]
    cells = MEN.to_xarray().sel(year=years).drop_vars(["weights", "year_width"])
    arrays, grid = (cells.deaths, cells.exposure), {"ages": MEN.ages, "years": years}
    with pytest.warns(bm.DataWarning, match="1975-1984.*year_widths=1 if"):
        from_arrays(*arrays, **grid)
    with pytest.warns(bm.DataWarning, match=r"year_width=1\) if"):
        bm.MortalityData.from_xarray(cells)
    assert from_arrays(*arrays, **grid, year_widths=10).year_widths.tolist() == [10] * 4


def test_causes_are_not_added_as_populations_in_silence():
    thirds = {cause: MEN.with_deaths(MEN.deaths / 3) for cause in "abc"}
    with pytest.warns(bm.DataWarning, match="same people several times.*causes="):
        bm.combine(thirds).total()
    total = bm.combine(thirds, causes="cause").total()
    assert bm.life_expectancy(total, 0, year=2012).item() == pytest.approx(78.06, abs=0.005)


def test_suppressed_counts_of_a_town():
    nation = MEN.select(years=(1998, 2012)).regroup(ages=[0, 1, *range(5, 90, 5)])
    deaths = np.random.default_rng(100).poisson(0.004 * nation.deaths.to_numpy())
    cells = np.where(deaths < 10, np.nan, deaths), 0.004 * nation.exposure
    grid = {"ages": nation.ages, "years": nation.years}
    with pytest.warns(bm.DataWarning, match=r"suppressed_counts=\(0, 9\)"):
        from_arrays(*cells, **grid)
    low, high = from_arrays(*cells, **grid, suppressed_counts=(0, 9)).death_bounds
    np.testing.assert_array_equal(low, np.where(deaths < 10, 0, deaths))
    np.testing.assert_array_equal(high, np.maximum(deaths, 9))


@pytest.mark.parametrize(
    "call",
    [
        lambda: MEN.select(ages=(0, HUGE)),
        lambda: MEN.with_weights(HUGE),
        lambda: MEN.with_deaths(HUGE),
        lambda: from_arrays([[HUGE]], [[9]], ages=[1], years=[2000]),
        lambda: from_arrays([[1]], [[9]], ages=[HUGE], years=[2000]),
        lambda: from_arrays([[1]], [[9]], ages=[1], years=[2000], year_widths=HUGE),
        lambda: bm.life_table(MEN, radix=HUGE),
        lambda: bm.summarise(MEN.deaths, level=HUGE),
        lambda: MEN.with_strata(pd.DataFrame({"sex": [["male"]]}), on="population"),
        lambda: bm.MortalityData.from_frame(SQUARE.to_frame().assign(sex=[["male"]] * 100)),
    ],
)
def test_huge_integers_and_lists_get_the_packages_own_errors(call):
    with pytest.raises(bm.BayesmortError):
        call()


def test_the_label_of_a_pool_counts_each_sex():
    rows = SQUARE.to_frame()[["age", "year", "deaths", "exposure"]]
    countries, sexes = list("ABCDE"), ["female", "male"]
    table = pd.concat(rows.assign(country=name, sex=sex) for name in countries for sex in sexes)
    assert bm.read_table(table, population=countries, sex=sexes).label == "10 populations"
