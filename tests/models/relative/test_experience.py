import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import bayesmort as bm


def test_the_interval_is_the_exact_poisson_one():
    data = bm.MortalityData.from_arrays([[10], [0]], [[800], [100]], ages=[60, 61], years=[2010])
    rates = pd.Series([0.01, 0.02], index=[60, 61])
    ten, none = bm.actual_over_expected(data, rates, by="age").itertuples()
    assert (ten.age, ten.actual, ten.expected, ten.ratio) == (60, 10, 8, 1.25)
    assert stats.poisson.sf(9, 8 * ten.lower) == pytest.approx(0.025)
    assert stats.poisson.cdf(10, 8 * ten.upper) == pytest.approx(0.025)
    assert (none.lower, none.upper) == (0, pytest.approx(-np.log(0.025) / 2))
    assert bm.actual_over_expected(data, rates)["ratio"].item() == pytest.approx(1)


def test_bands_add_up_and_weights_count(national, scheme):
    data = scheme.select(ages=(62, 89)).with_weights(scheme.years != 2007)
    expected = (data.weights * data.exposure * national.central).sum("year")
    table = bm.actual_over_expected(data, national, by="age", width=10)
    assert table["age"].tolist() == [62, 70, 80]
    np.testing.assert_allclose(table["expected"], np.add.reduceat(expected.values, [0, 8, 18]))
    by_year = bm.actual_over_expected(data, national, by="year")
    assert 2007 not in by_year["year"].tolist()
    assert by_year["actual"].sum() == table["actual"].sum() == (data.weights * data.deaths).sum()


def test_a_fit_brings_its_reference_and_its_own_ratio(national, scheme):
    pool = bm.combine({"staff": scheme, "works": scheme.with_deaths(2 * scheme.deaths)})
    fit = bm.Relative(reference=national).fit(pool, "ml")
    table = bm.actual_over_expected(fit)
    assert table["population"].tolist() == ["staff", "works"]
    np.testing.assert_allclose(table["fitted"], table["ratio"], rtol=1e-3)
    drawn = bm.bootstrap(fit, 20, seed=1, cores=1)
    numbers = bm.plots.actual_over_expected.numbers(drawn)
    assert len(numbers) == 2 * (6 + 8) and (numbers["fitted_lower"] < numbers["fitted_upper"]).all()
    panel = bm.plots.actual_over_expected(drawn).axes[0]
    (points,) = (line for line in panel.lines if line.get_marker() == "o")
    np.testing.assert_allclose(points.get_ydata(), numbers["ratio"][:6])
    plt.close("all")


def test_refusals(national, scheme):
    with pytest.raises(bm.ArgumentError, match="reference must be"):
        bm.actual_over_expected(scheme)
    with pytest.raises(bm.ArgumentError, match="deaths and exposures"):
        bm.actual_over_expected(scheme.death_rates, national)
    with pytest.raises(bm.DataError, match="lacks a rate"):
        bm.actual_over_expected(scheme, national.central.where(national.central["age"] != 70))


def test_causes_are_not_added_against_one_reference(national, scheme):
    parts = {cause: scheme.with_deaths(scheme.deaths / 2) for cause in ("heart", "other")}
    causes = bm.combine(parts, causes="cause")
    with pytest.raises(bm.DataError, match=r"data\.total"):
        bm.actual_over_expected(causes, national, by=[])
    whole = bm.actual_over_expected(scheme, national)["ratio"].item()
    assert bm.actual_over_expected(causes.total(), national)["ratio"].item() == pytest.approx(whole)
    each = bm.actual_over_expected(causes, national, by="cause")["ratio"]
    np.testing.assert_allclose(each, whole / 2)


def test_a_fit_of_the_other_sex_warns_and_the_way_on_does_not(small_data):
    men, women = bm.LeeCarter().fit(small_data, "ml"), bm.load_denmark("female")
    women = women.select(ages=(70, 79), years=(2010, 2012))
    with pytest.warns(bm.DataWarning, match="other sex"):
        warned = bm.actual_over_expected(women, men)
    meant = bm.actual_over_expected(women, {"female": men.central})
    assert meant["ratio"].item() == pytest.approx(warned["ratio"].item())
