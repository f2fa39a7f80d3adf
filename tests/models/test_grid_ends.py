"""The two ends of a grid that are not ordinary cells: an open age group, and empty years."""

import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="module")
def men():
    return bm.load_denmark("male").select(ages=(70, None), years=(1988, 2012))


@pytest.mark.parametrize("model", [bm.APC(), bm.M6(), bm.Plat()], ids=lambda model: model.name)
def test_an_open_group_does_not_move_the_forecast_of_other_ages(men, model):
    fit = model.fit(men.pool_oldest(85), "ml")
    closed = model.fit(men.select(ages=(70, 84)), "ml").forecast(15, n_paths=1).central
    central = fit.forecast(15, n_paths=1).central
    np.testing.assert_allclose(central.sel(age=closed.age), closed, rtol=0.01)
    oldest = fit.data.select(ages=(85, None))
    fitted_deaths = (fit.central.sel(age=85) * oldest.exposure).sum()
    assert float(fitted_deaths) == pytest.approx(float(oldest.deaths.sum()))
    assert "Open group" in str(fit)


def test_life_expectancy_with_an_open_group_is_that_of_the_closed_ages(hmd):
    data = hmd("GBRTENW", "male", (55, None), (1975, 2014)).pool_oldest(85)
    central = bm.APC().fit(data, "ml").forecast(20, n_paths=1).central
    assert float(bm.life_expectancy(central, 65, year=2034)) == pytest.approx(21.9, abs=0.1)


def test_an_open_group_with_few_deaths_stays_in_the_equation(men):
    assert "Open group" not in str(bm.APC().fit(men, "ml"))


def test_a_model_that_takes_the_open_group_for_a_cohort_says_so(men):
    with pytest.warns(bm.ModelWarning, match=r"85\+ holds many cohorts.*ages=\(70, 84\)"):
        bm.HatzopoulosSagianou(n_cohort_terms=1).fit(men.pool_oldest(85), "ml")


@pytest.mark.slow
def test_a_bayesian_fit_leaves_the_open_group_out_too(men):
    fits = [
        bm.APC().fit(data, "laplace", seed=1)
        for data in (men.pool_oldest(85), men.select(ages=(70, 84)))
    ]
    with_open, closed = (fit.forecast(15, seed=1).central for fit in fits)
    np.testing.assert_allclose(with_open.sel(age=closed.age), closed, rtol=0.03)


@pytest.fixture(scope="module")
def emptied():
    women = bm.load_denmark("female").select(ages=(70, 84))
    return women.with_weights(women.weights.year <= 2005)


@pytest.mark.slow
@pytest.mark.parametrize("model", [bm.LeeCarter(), bm.recommended()], ids=lambda model: model.name)
def test_empty_years_at_the_end_do_not_narrow_a_bayesian_forecast(emptied, model):
    spreads = []
    for data, horizon in ((emptied, 1), (emptied.drop_empty_years(), 8)):
        fit = model.fit(data, "laplace", seed=1)
        rates = fit.forecast(horizon, n_paths=4000, seed=1).death_rates.sel(year=2013)
        spreads.append(float(np.log(rates).std(("chain", "draw")).mean()))
        assert np.isfinite(fit.pointwise_log_likelihood).all()
        assert fit.idata["log_likelihood"]["deaths"].sizes["cell"] == fit.n_cells
    assert spreads[0] == pytest.approx(spreads[1], rel=0.07)


def test_a_fit_that_forecasts_its_empty_years_keeps_them_everywhere(emptied, tmp_path):
    fit = bm.StructuralGP().fit(emptied, "ml")
    shorter = bm.StructuralGP().fit(emptied.drop_empty_years(), "ml")
    assert fit.data == emptied
    ahead = shorter.forecast(7, n_paths=1).central
    np.testing.assert_allclose(fit.central.sel(year=ahead.year), ahead)
    assert fit.deviance == pytest.approx(shorter.deviance)
    np.testing.assert_allclose(bm.explanation_ratio(fit), bm.explanation_ratio(shorter))
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bm.load(tmp_path / "fit.nc").central, fit.central)
    assert bm.bootstrap(fit, 2, seed=1, cores=1).forecast(1, seed=1).years[0] == 2013
