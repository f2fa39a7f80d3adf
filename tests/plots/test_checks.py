from dataclasses import replace

import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(scope="module")
def fit(small_data):
    return bm.LeeCarter().fit(small_data.clip_cohorts(2), "ml")


def test_residuals_are_drawn_against_age_year_and_cohort(fit):
    values = bm.residuals(fit, "pearson")
    used = values.notnull().to_numpy()
    positions = values["age"], values["year"], fit.data.cohorts
    for panel, x in zip(bm.plots.residuals(fit, "pearson").axes, positions, strict=True):
        expected = x.broadcast_like(values).to_numpy()[used], values.to_numpy()[used]
        np.testing.assert_allclose(panel.collections[0].get_offsets().T, expected)


def test_the_map_has_a_tile_for_each_group():
    data = bm.load_denmark("male").select(ages=(60, None)).pool_oldest(90).regroup(ages=5)
    fit = bm.LeeCarter().fit(data, "ml")
    mesh = bm.plots.residual_map(fit).axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), bm.residuals(fit))
    assert mesh.get_coordinates()[:, 0, 1].tolist() == list(range(60, 100, 5))
    assert sum(mesh.get_clim()) == 0


def test_a_pool_needs_a_population(small_data, fit):
    women = bm.load_denmark("female").select(ages=(70, 79), years=(1993, 2012))
    pooled = bm.LiLee().fit(bm.combine({"men": small_data, "women": women}), "ml")
    table = bm.plots.residual_map.numbers(pooled, population="women")
    expected = bm.residuals(pooled).sel(population="women").to_numpy().ravel()
    np.testing.assert_allclose(table["residual"], expected)
    with pytest.raises(bm.ArgumentError, match="population must be one of 'men', 'women'"):
        bm.plots.residuals(pooled)
    with pytest.raises(bm.ArgumentError, match="Leave it out"):
        bm.plots.residuals(fit, population="men")


def test_robustness_overlays_the_periods(small_data, fit):
    result = bm.robustness(bm.M6(), small_data)
    axes = {panel.get_title("left"): panel for panel in bm.plots.robustness(result).axes}
    assert set(axes) == {"kappa, term 1", "kappa, term 2", "gamma", "Rate at age 75"}
    for line, gamma in zip(axes["gamma"].lines, result["gamma"], strict=True):
        np.testing.assert_allclose(line.get_ydata(), gamma.dropna("cohort"))
    with pytest.raises(bm.ArgumentError, match=r"what bm\.robustness"):
        bm.plots.robustness(fit)


def test_the_predictive_check_shows_the_p_values_of_the_table(fit):
    table = bm.posterior_predictive_check(fit, n_draws=100, seed=1)
    figure = bm.plots.predictive_check(fit, n_draws=100, seed=1)
    titles = [panel.get_title("left") for panel in figure.axes]
    assert titles == [f"p = {value:.2f}" for value in table["p_value"]]


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_loo_pit_draws_the_distance_from_uniform(fit):
    drawn = replace(bm.bootstrap(fit, 100, seed=1, cores=1), method="laplace")
    pit = bm.loo_pit(drawn, seed=1)
    levels, distance = bm.plots.loo_pit(drawn, seed=1).axes[0].lines[0].get_data()
    expected = [float((pit <= level).sum()) / fit.n_cells - level for level in levels]
    np.testing.assert_allclose(distance, expected, atol=1e-12)
