"""A seed repeats a result, and gives other data other luck."""

from dataclasses import replace

import numpy as np
import pytest

import bayesmort as bm
from bayesmort.results import simulation


@pytest.fixture(scope="module")
def sexes():
    return [
        bm.load_denmark(sex).select(ages=(70, 79), years=(1993, 2012)) for sex in ("male", "female")
    ]


@pytest.fixture(scope="module")
def fits(sexes):
    return [bm.LeeCarter().fit(data, "ml") for data in sexes]


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def last_level(forecast):
    return np.log(forecast.death_rates.isel(year=-1)).mean("age")


def test_one_seed_gives_two_populations_independent_paths(fits):
    assert abs(correlation(*(last_level(fit.forecast(10, seed=1)) for fit in fits))) < 0.1


def test_a_seed_repeats_the_paths_of_a_new_fit_and_of_a_saved_one(fits, sexes, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    paths = fits[0].forecast(5, n_paths=20, seed=1).death_rates
    for again in (bm.LeeCarter().fit(sexes[0], "ml"), bm.load(tmp_path / "fit.nc")):
        np.testing.assert_array_equal(again.forecast(5, n_paths=20, seed=1).death_rates, paths)


def test_a_fit_from_an_older_file_takes_its_seed_as_it_is_even_if_saved_again(fits, tmp_path):
    replace(fits[0], _stream=None).save(tmp_path / "fit.nc")
    paths = bm.load(tmp_path / "fit.nc").forecast(5, n_paths=20, seed=1).death_rates
    plain = fits[0].forecast(5, n_paths=20, seed=np.random.default_rng(1)).death_rates
    np.testing.assert_array_equal(paths, plain)


def test_a_generator_is_used_as_it_is(fits):
    forecasts = [fit.forecast(10, seed=np.random.default_rng(1)) for fit in fits]
    assert correlation(*map(last_level, forecasts)) > 0.99


def test_the_deaths_of_two_populations_of_a_pool_are_independent(sexes):
    pool = bm.combine({"men": sexes[0], "women": sexes[1]})
    forecast = bm.LiLee().fit(pool, "ml").forecast(1, seed=1)
    luck = []
    for name in pool.populations:
        one = forecast.select(population=name)
        luck.append((one.predict_deaths(1e4, seed=1) - 1e4 * one.death_rates).isel(age=0))
    assert abs(correlation(*luck)) < 0.1


@pytest.mark.slow
def test_one_seed_gives_two_populations_independent_parameters(sexes):
    draws = [bm.LeeCarter().fit(data, "laplace", seed=1).parameters["alpha"] for data in sexes]
    assert abs(correlation(*(alpha.isel(age=0) for alpha in draws))) < 0.1


def section(national, seed):
    exposure = national.data.exposure.values / 100
    deaths = np.random.default_rng(seed).poisson(exposure * national.central.values)
    grid = {"ages": national.data.ages, "years": national.data.years}
    return bm.MortalityData.from_arrays(deaths, exposure, **grid)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_sections_follow_their_reference_under_its_seed_and_have_their_own_errors(
    fits, monkeypatch, in_blocks
):
    if in_blocks:
        monkeypatch.setattr(simulation, "MOST_AT_ONCE", 10_000)
    national = fits[0]
    reference = national.forecast(6, n_paths=600, seed=3).death_rates
    errors = []
    for seed in (1, 2):
        fit = bm.Relative(reference=national, drift=False).fit(section(national, seed), "ml")
        ratio = (fit.forecast(6, n_paths=600, seed=3).death_rates / reference).values
        np.testing.assert_allclose(ratio[..., -1], ratio[..., 0], rtol=1e-10)
        errors.append(ratio[..., 0].mean(axis=-1))
    assert abs(correlation(*errors)) < 0.15
