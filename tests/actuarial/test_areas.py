"""Standardised rates, resampled rates, comparisons with the whole, and their plots."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bayesmort as bm
from bayesmort.actuarial import blocks
from bayesmort.actuarial.standard_populations import standard_population
from bayesmort.results import blocks as sizes

MEN = bm.load_denmark("male").select(years=(2010, 2012))
GROUPED = MEN.regroup(ages=[0, 1, *range(5, 100, 5)])
EUROPEAN = [1000, 4000, *[5500] * 3, 6000, 6000, 6500, *[7000] * 4]
EUROPEAN = np.array([*EUROPEAN, 6500, 6000, 5500, 5000, 4000, 2500, 1500, 800, 200])
RATIOS = {"01": 0.7, "02": 1.0, "03": 1.3}


@pytest.fixture(scope="module")
def regions():
    sexes = bm.load_denmark(["female", "male"]).select(years=(2012, 2012))
    sexes = sexes.regroup(ages=[0, 1, *range(5, 90, 5)])
    members = {
        f"{code} {sex}": bm.MortalityData.from_arrays(
            ratio * share * one.deaths,
            share * one.exposure,
            ages=one.ages,
            years=one.years,
            open_age=True,
        )
        for (code, ratio), share in zip(RATIOS.items(), (0.3, 0.39, 0.31), strict=True)
        for sex in sexes.populations
        for one in [sexes.select(population=sex)]
    }
    labels = pd.DataFrame([name.split() for name in members], columns=["region", "sex"])
    names = pd.Series({"01": "Ash", "02": "$Beech$", "03": "Cedar"}, name="name")
    return bm.combine(members).with_strata(labels).with_strata(names, on="region")


@pytest.fixture(scope="module")
def rates(regions):
    """The regions' standardised rates with their sampling error, and those of each sex."""
    each = bm.standardised_rate(bm.resample_rates(regions, 400, seed=1), year=2012)
    return each, bm.standardised_rate(regions.total(by="sex"), year=2012)


@pytest.mark.parametrize("data", [GROUPED, MEN], ids=["groups", "single ages"])
def test_the_rate_is_that_of_the_textbook(data):
    expected = EUROPEAN @ GROUPED.death_rates.to_numpy() / 100_000
    np.testing.assert_allclose(bm.standardised_rate(data), expected)


def test_wider_groups_take_the_sum_of_the_standards():
    data = GROUPED.pool_oldest(85)
    weights = np.append(EUROPEAN[:-3], 2500) / 100_000
    np.testing.assert_allclose(bm.standardised_rate(data), weights @ data.death_rates.to_numpy())


@pytest.mark.parametrize(
    ("name", "total"), [("european_2013", 100_000), ("who", 100.035), ("us_2000", 1_000_000)]
)
def test_the_published_standards_have_their_totals(name, total):
    assert standard_population(name, None).people.sum() == pytest.approx(total)
    level = MEN.with_deaths(0.01 * MEN.exposure)
    np.testing.assert_allclose(bm.standardised_rate(level, name), 0.01)


def test_ones_own_standard_in_any_form():
    labels = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 95, 5)), "95+"]
    by_label, by_age = pd.Series(EUROPEAN, labels), pd.Series(EUROPEAN, GROUPED.ages)
    for standard in (
        by_label[::-1],
        by_age,
        dict(by_label),
        EUROPEAN,
        by_age.rename_axis("age").to_xarray(),
    ):
        np.testing.assert_allclose(
            bm.standardised_rate(GROUPED, standard), bm.standardised_rate(MEN)
        )
    last = MEN.select(years=(2012, 2012))
    crude = float(last.deaths.sum() / last.exposure.sum())
    assert bm.standardised_rate(last, last).item() == pytest.approx(crude)


def test_a_part_of_the_ages_must_be_asked_for():
    expected = EUROPEAN[:16] @ GROUPED.death_rates.to_numpy()[:16] / EUROPEAN[:16].sum()
    np.testing.assert_allclose(bm.standardised_rate(MEN, ages=(0, 74)), expected)
    with pytest.warns(bm.DataWarning, match=r"Say so with ages=\(0, 74\)"):
        np.testing.assert_allclose(bm.standardised_rate(MEN.select(ages=(0, 74))), expected)
    with pytest.raises(bm.ArgumentError, match=r"ages=\(20, 74\)"):
        bm.standardised_rate(MEN, ages=(18, 76))


@pytest.mark.parametrize(
    "standard", ["european", [1, 2], {"0-4": 1, "10+": 2}, {0: -1, 5: 2}, None]
)
def test_a_standard_that_cannot_be_used_is_refused(standard):
    with pytest.raises(bm.BayesmortError, match="standard"):
        bm.standardised_rate(MEN, standard)


def test_resampled_rates_have_the_error_of_poisson_counts():
    last = GROUPED.select(years=(2012, 2012))
    drawn = bm.standardised_rate(bm.resample_rates(last, 4000, seed=1))
    variance = (EUROPEAN / 1e5) ** 2 @ (last.deaths / last.exposure**2).to_numpy()
    assert float(drawn.std()) == pytest.approx(np.sqrt(variance.item()), rel=0.04)
    assert float(drawn.mean()) == pytest.approx(bm.standardised_rate(last).item(), rel=1e-3)


def test_observed_rates_refuse_suppressed_counts():
    cells = MEN.deaths.where(MEN.deaths > 9), MEN.exposure
    data = bm.MortalityData.from_arrays(
        *cells, ages=MEN.ages, years=MEN.years, open_age=True, suppressed_counts=(0, 9)
    )
    for function in (bm.resample_rates, bm.standardised_rate, bm.life_expectancy):
        with pytest.raises(bm.DataError, match="suppressed"):
            function(data)


def test_each_area_is_compared_with_its_own_sex(rates):
    each, whole = rates
    chance = bm.probability_above(each, whole.isel(population=[1, 0]))
    assert chance.sel(population=["01 male", "03 female"]).values.tolist() == [0, 1]
    middle = each.sel(population="02 male") > whole.sel(population="male")
    assert 0.1 < chance.sel(population="02 male") == middle.mean() < 0.9


def test_a_reference_that_does_not_belong_is_refused(rates):
    each, whole = rates
    for reference, message in [
        (whole.assign_coords(year=2011), "differ in their years"),
        (each.isel(draw=slice(100)), "differ in their draws"),
        (whole.isel(population=[0]), "no population with the sex of '01 male'"),
        (whole.rename("life_expectancy"), "the reference a life_expectancy"),
    ]:
        with pytest.raises(bm.ArgumentError, match=message):
            bm.probability_above(each, reference)


@pytest.mark.parametrize("function", [bm.life_table, bm.life_expectancy, bm.standardised_rate])
def test_blocks_of_populations_give_the_same_tables(regions, function, monkeypatch):
    drawn = bm.resample_rates(regions, 5, seed=1)
    at_once = function(drawn)
    monkeypatch.setattr(blocks, "_MOST_CURVES_AT_ONCE", 1)
    monkeypatch.setattr(sizes, "BLOCK_VALUES", 10_000)
    in_blocks = function(drawn)
    xr.testing.assert_allclose(in_blocks, at_once)
    assert in_blocks.attrs == at_once.attrs


def test_the_ranking_has_a_panel_for_each_sex(rates):
    figure = bm.plots.ranking(*rates)
    assert [panel.get_title("left") for panel in figure.axes] == ["female", "male"]
    names = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert names == ["Cedar", r"\$Beech\$", "Ash"]
    plt.close(figure)
    table = bm.plots.ranking.numbers(*rates)
    np.testing.assert_allclose(table["reference"], np.repeat(rates[1].to_numpy(), 3))


def test_the_map_colours_each_shape_by_its_own_area(rates):
    boxes = [shapely.box(left, 0, left + 1, 1) for left in range(4)]
    shapes = geopandas.GeoDataFrame({"region": [3, 4, 1, 2]}, geometry=boxes)
    figure = bm.plots.choropleth(rates[0], shapes)
    colours = figure.axes[0].collections[0].get_facecolor()
    viridis = plt.get_cmap("viridis")
    np.testing.assert_allclose(colours[:3], [viridis(1.0), [0.85, 0.85, 0.85, 1], viridis(0.0)])
    plt.close(figure)
    with pytest.raises(bm.DataError, match="no row for the region '03'"):
        bm.plots.choropleth(rates[0], shapes[1:])


@pytest.mark.parametrize("sex", ["male", ["female", "male"]])
def test_resampled_standardised_rates_centre_on_the_observed_one(sex):
    data = bm.load_denmark(sex).select(years=(2011, 2012))
    rates = bm.resample_rates(data, 400, seed=1)
    drawn = bm.standardised_rate(rates, "us_2000")
    np.testing.assert_allclose(
        drawn.mean(("chain", "draw")), bm.standardised_rate(data, "us_2000"), rtol=2e-3
    )
    one_year = bm.standardised_rate(rates.sel(year=2012), "us_2000")
    np.testing.assert_allclose(one_year.squeeze(), drawn.sel(year=2012).squeeze())


def test_figures_of_resampled_rates_are_labelled_by_area_and_not_by_an_exposure():
    pool = bm.combine({"A": GROUPED, "B": GROUPED.with_deaths(1.2 * GROUPED.deaths)})
    expectancy = bm.life_expectancy(bm.resample_rates(pool, 20, seed=1), year=2012)
    assert "exposure" not in expectancy.coords
