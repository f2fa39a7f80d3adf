import numpy as np
import pytest

import bayesmort as bm

YEARS = (2010, 2011, 2012)


@pytest.fixture(scope="module")
def calm():
    return bm.load_denmark("male").select(ages=(60, 84))


def struck(data, years=YEARS, size=0.25):
    """The data with more deaths in some years, most of all at the youngest ages."""
    excess = size * np.linspace(1.3, 0.7, len(data.ages))[:, None] * np.isin(data.years, years)
    return data.with_deaths(data.deaths * np.exp(excess))


@pytest.mark.parametrize("jump_off", ["fitted", "actual"])
@pytest.mark.parametrize("kind", [bm.LeeCarter, bm.M7])
def test_marked_years_move_neither_trend_nor_jump_off(kind, jump_off, calm):
    fit = kind(shocks=YEARS).fit(struck(calm), "ml")
    before = kind().fit(calm.select(years=(1974, 2009)), "ml")
    expected = before.forecast(13, jump_off=jump_off, n_paths=2).central.values[:, 3:]
    assert fit.forecast(10, jump_off=jump_off, n_paths=2).central.values == pytest.approx(
        expected, rel=1e-4
    )


def test_the_fitted_rates_hold_the_shock(calm):
    model = bm.LeeCarter(shocks=(1995,))
    fit, plain = model.fit(struck(calm, (1995,)), "ml"), model.fit(calm, "ml")
    added = (fit.parameters["shock"] - plain.parameters["shock"]).values.ravel()
    assert added == pytest.approx(0.25 * np.linspace(1.3, 0.7, 25), abs=0.03)
    expected = (fit.central * calm.exposure).sel(year=1995).sum()
    assert float(expected / fit.data.deaths.sel(year=1995).sum()) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("years", [(), (1990,), (2012,), YEARS, (1980, 1981, 2009, 2010)])
def test_shocks_are_found(years, calm):
    fit = bm.LeeCarter(shocks="auto").fit(struck(calm, years), "ml")
    assert tuple(fit.constants.coords.get("shock_year", ())) == years


def test_a_lasting_fall_is_no_shock(calm):
    fit = bm.LeeCarter(shocks="auto").fit(struck(calm, YEARS, size=-0.25), "ml")
    assert not set(YEARS) & set(np.asarray(fit.constants.coords.get("shock_year", [])))


def test_years_outside_the_data_mark_nothing(calm):
    marked = bm.CBD(shocks=(2020, 2021)).fit(calm, "ml")
    assert marked.parameters.equals(bm.CBD().fit(calm, "ml").parameters)


def test_future_shocks_come_as_often_as_past_ones(calm):
    fit = bm.LeeCarter(shocks=YEARS).fit(struck(calm), "ml")
    paths = [fit.forecast(10, shocks=on, n_paths=4000, seed=1).death_rates for on in (True, False)]
    excess = np.log(paths[0] / paths[1]).mean("age").values
    assert (excess != 0).mean() == pytest.approx(3 / 39, rel=0.1)
    assert excess[excess != 0].mean() == pytest.approx(
        fit.parameters["shock"].values.mean(), rel=0.05
    )
