"""`Hierarchical` on simulated areas, whose true rates are known."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.models.hierarchical.formula import default_formula, parse

SAMPLES = ("chain", "draw")
AGES, SIDE = np.arange(50, 90, 5), 5
AREAS = [f"{number:02d}" for number in range(SIDE**2)]
PAIRS = [(AREAS[i], AREAS[i + SIDE]) for i in range(SIDE**2 - SIDE)]
PAIRS += [(AREAS[i], AREAS[i + 1]) for i in range(SIDE**2) if (i + 1) % SIDE]
# The level rises from one corner of the lattice to the other.
LEVELS = 0.08 * (np.add.outer(np.arange(SIDE), np.arange(SIDE)).ravel() - SIDE + 1)


def simulate(exposure=150.0, years=range(2010, 2015), seed=1, sexes=("female", "male"), trend=0.0):
    cells = pd.MultiIndex.from_product([sexes, AREAS, AGES, years])
    table = cells.to_frame(index=False, name=["sex", "region", "age", "year"])
    level, elapsed = LEVELS[table.region.astype(int)], table.year - 2010
    log_rates = -5.3 + 0.095 * (table.age - 50) + 0.4 * (table.sex == "male") - 0.02 * elapsed
    table["true"] = np.exp(log_rates + level * (1 + trend * elapsed))
    exposure = exposure * (1 + level / 10)
    deaths = np.random.default_rng(seed).poisson(exposure * table["true"])
    return table.assign(exposure=exposure, deaths=deaths.astype(float))


def read(table, **options):
    table = table.drop(columns="true")
    return bm.read_table(table, strata=["region", "sex"], age_widths=5, **options)


def true_log_rates(table, fit):
    return np.log(table["true"].to_numpy()).reshape(fit.data.weights.shape)


def error(fit, table):
    return float(np.sqrt(((np.log(fit.central) - true_log_rates(table, fit)) ** 2).mean()))


@pytest.fixture(scope="module")
def table():
    return simulate()


@pytest.fixture(scope="module")
def fit(table):
    model = bm.Hierarchical(neighbours={"region": PAIRS})
    return model.fit(read(table), "laplace", draws=200, seed=1)


def test_the_default_recovers_thin_areas_with_honest_intervals(table, fit):
    assert fit.converged and error(fit, table) < 0.06
    low, high = np.log(fit.fitted_rates.quantile([0.025, 0.975], SAMPLES)).to_numpy()
    true = true_log_rates(table, fit)
    assert ((low < true) & (true < high)).mean() > 0.93
    assert np.median(high - low) < 0.35


def test_neighbours_help(table, fit):
    assert error(fit, table) < error(bm.Hierarchical().fit(read(table), "ml"), table)


def test_the_fit_and_the_model_show_their_terms(fit):
    assert "the pattern over ages that neighbours share" in repr(fit) and "40 pairs" in repr(fit)
    model = bm.Hierarchical(formula="age:sex + age:year + region + region:age + urbanity")
    assert "region:age" in str(model) and "region_age_old_sd ~" in str(model)
    assert r"\mathrm{CAR}" in fit.model.to_latex() and r"\mathrm{CAR}" not in model.to_latex()


def test_it_is_saved_with_its_neighbours(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and repr(loaded) == repr(fit)
    paths = [each.forecast(2, n_paths=20, seed=1).death_rates for each in (fit, loaded)]
    assert paths[0].equals(paths[1])


def test_a_block_of_populations_has_the_same_rates(fit):
    part = fit.model._select_populations(fit, np.array([7, 2]))
    assert np.allclose(part.fitted_rates, fit.fitted_rates.isel(population=[7, 2]), rtol=1e-12)


def test_an_area_without_deaths_is_shrunk_and_one_without_data_follows_its_neighbours(table):
    changed = table.copy()
    changed.loc[changed.region == "12", ["deaths", "exposure"]] = 0.0, 0.5
    changed.loc[changed.region == "24", ["deaths", "exposure"]] = 0.0, 0.0
    with pytest.warns(bm.DataWarning, match="unexposed"):
        data = read(changed)
    fit = bm.Hierarchical(neighbours={"region": PAIRS}).fit(data, "ml")
    gaps = np.log(fit.central) - true_log_rates(table, fit)
    # Area 24 is 0.32 above the mean.
    assert abs(gaps.groupby("region").mean(...).sel(region=["12", "24"])).max() < 0.17


def test_suppressed_counts_give_nearly_the_full_result(table):
    hidden = table.assign(deaths=table.deaths.where(table.deaths >= 10))
    assert hidden.deaths.isna().mean() > 0.6
    model = bm.Hierarchical(formula="age:sex + year + region")
    ranges = model.fit(read(hidden, suppressed_counts=(0, 9)), "ml")
    assert error(ranges, table) < 0.1
    without = model.fit(read(table.assign(kept=hidden.deaths.notna() * 1.0), weights="kept"), "ml")
    assert error(without, table) > 0.3


def test_suppressed_ages_are_not_reported_to_lack_deaths(table):
    hidden = table.assign(deaths=table["deaths"].where(table["deaths"] >= 10))
    data = read(hidden, suppressed_counts=(0, 9))
    assert "with no deaths" not in str(data.summary())
    assert "with no deaths" not in str(data.select(where={"region": "00"}).summary())


def test_one_year_is_fitted_and_forecast_with_growing_spread():
    table = simulate(1000.0, years=[2010])
    fit = bm.Hierarchical().fit(read(table), "ml")
    spread = np.log(fit.forecast(10, n_paths=200, seed=1).death_rates).std(SAMPLES)
    assert error(fit, table) < 0.07 and spread[..., -1].mean() > 1.5 * spread[..., 0].mean()


def test_departures_go_on_at_first_and_are_damped():
    table = simulate(5000.0, range(2005, 2015), sexes=["male"], trend=0.05)
    central = np.log(bm.Hierarchical().fit(read(table), "ml").forecast(60, n_paths=2).central)
    widening = (central[-1] - central[0]).mean("age").diff("year").to_numpy()
    assert widening[0] == pytest.approx(0.9 * 0.05 * np.ptp(LEVELS), rel=0.3)
    assert abs(widening[-1]) < 0.001


@pytest.mark.parametrize("in_blocks", [False, True])
def test_empty_last_years_are_forecast(table, in_blocks, monkeypatch):
    if in_blocks:
        monkeypatch.setattr("bayesmort.results.blocks.MOST_AT_ONCE", 1)
        monkeypatch.setattr("bayesmort.results.blocks.BLOCK_VALUES", 20_000)
    data = read(table[table["region"] < "06"])
    data = data.with_weights(data.weights.year < 2013)
    fit, shorter = (
        bm.Hierarchical().fit(each, "laplace", draws=200, seed=1)
        for each in (data, data.drop_empty_years())
    )
    expected = shorter.forecast(5, seed=1).central
    np.testing.assert_allclose(fit.forecast(3, seed=1).central, expected[..., 2:], rtol=0.03)
    np.testing.assert_allclose(fit.central[..., -2:], expected[..., :2], rtol=0.03)
    totals = [bm.life_expectancy(each, 50, year=2012) for each in (fit.total(), shorter.total())]
    np.testing.assert_allclose(*totals)


def test_the_pandemic_does_not_bend_the_trend():
    table = simulate(20_000.0, range(2010, 2022), sexes=["male"])
    table["deaths"] *= np.where(table.year >= 2020, 1.15, 1)
    fit = bm.Hierarchical().fit(read(table), "ml")
    later = np.log(fit.forecast(6, n_paths=2).central.isel(year=-1))
    on_trend = true_log_rates(table, fit)[..., -1] - 0.02 * 6
    assert abs(float((later - on_trend).mean())) < 0.04 and "2020, 2021" in repr(fit)


def test_a_covariate_is_per_unit_and_matches_a_poisson_regression(table):
    import statsmodels.formula.api as smf
    from statsmodels.genmod.families import Poisson

    wealth = pd.Series(-1000 * LEVELS + 500, pd.Index(AREAS, name="region"), name="wealth")
    data = read(table).with_strata(wealth, on="region")
    model = bm.Hierarchical(formula="age + sex + year + wealth", likelihood="poisson")
    drawn = model.fit(data, "laplace", seed=1).parameters["wealth_effect"]
    frame = table.join(wealth, on="region")
    classical = smf.glm(
        "deaths ~ C(age) + sex + C(year) + wealth", frame, family=Poisson(), exposure=frame.exposure
    ).fit()
    assert float(drawn.mean()) == pytest.approx(classical.params["wealth"], rel=0.01)
    assert float(drawn.std()) == pytest.approx(classical.bse["wealth"], rel=0.1)


def test_priors_and_kernels_replace_the_defaults(table):
    data, formula = read(table), "age + sex + region:year"
    tiny = bm.Prior("Uniform", lower=1e-5, upper=1e-4)
    fit = bm.Hierarchical(formula=formula, priors={"region_sd": tiny}).fit(data, "ml")
    assert 1e-5 < fit.parameters["region_sd"] < 1e-4
    fit = bm.Hierarchical(formula=formula, kernels={"year:region": "linear"}).fit(data, "ml")
    assert abs(fit.parameters["region_year_effect"].diff("year", 2)).max() < 1e-9


def test_the_latent_graph_is_plain_and_has_the_exact_likelihood(table):
    data = read(table[table.region < "03"])
    graph = bm.Hierarchical(formula="age + sex + region", likelihood="poisson").build(
        data, latent=True
    )
    assert {variable.owner.op.name for variable in graph.free_RVs} == {"normal", "lognormal"}
    names = ["age_effect", "sex_effect", "region_effect"]
    *effects, density = pm.draw(
        [*(graph[name] for name in names), pm.logp(graph["deaths"], data.deaths.to_numpy())],
        random_seed=1,
        mode="FAST_COMPILE",
    )
    by_age, by_sex, by_region = effects
    rates = np.exp(np.add.outer(np.add.outer(by_sex, by_region).ravel(), by_age))[..., None]
    assert density == pytest.approx(
        stats.poisson.logpmf(data.deaths, data.exposure.to_numpy() * rates)
    )


def one_cell_each(deaths):
    table = pd.DataFrame({"region": AREAS[: len(deaths)], "deaths": deaths})
    table["exposure"] = 100.0 + table.index
    return bm.read_table(table.assign(age=70, year=2010), strata="region")


def fixed(value):
    return bm.Prior("LogNormal", mu=np.log(value), sigma=0.01)


def test_laplace_says_when_the_posterior_is_far_from_normal():
    model = bm.Hierarchical(formula="region", priors={"region_sd": fixed(5)})
    with pytest.warns(bm.ModelWarning, match="far from normal for 00"):
        model.fit(one_cell_each([0, 30, 40]), "laplace", seed=1)


@pytest.mark.slow
def test_nuts_gives_the_exact_skewed_posterior():
    model = bm.Hierarchical(
        formula="region",
        likelihood="poisson",
        priors={"region_sd": fixed(1), "age_smooth_sd": fixed(0.5)},
    )
    data, deaths = one_cell_each([0, 3]), np.array([0, 3])
    fit = model.fit(data, seed=1, cores=1)
    prior = np.log(model.fit(data, "prior", draws=200_000, seed=2).fitted_rates.to_numpy())
    prior = prior.reshape(-1, 2)
    weights = stats.poisson.pmf(deaths, [100, 101] * np.exp(prior)).prod(axis=1)
    levels = [0.025, 0.5, 0.975]
    exact = np.quantile(prior[:, 0], levels, weights=weights, method="inverted_cdf")
    drawn = np.log(fit.fitted_rates[..., 0, 0, 0]).quantile(levels)
    assert fit.converged and "exact likelihood" in fit.provenance["sampler"]
    assert drawn.to_numpy() == pytest.approx(exact, abs=0.15)


def test_a_formula_that_forgets_sex_warns(table):
    with pytest.warns(bm.ModelWarning, match="females and males get the same rates"):
        bm.Hierarchical(formula="age + region").fit(read(table[table.region < "03"]), "ml")


def test_an_actual_jump_off_does_not_start_from_the_counts_that_escaped_suppression(table):
    table = table[(table.region < "03") & (table.sex == "male")]
    hidden = table.assign(deaths=table.deaths.where(table.deaths > 9))
    data = read(hidden, suppressed_counts=(0, 9))
    fit = bm.Hierarchical(formula="age + region").fit(data, "ml")
    with pytest.warns(bm.DataWarning, match="suppressed count"):
        actual = fit.forecast(1, n_paths=20, seed=1, jump_off="actual")
    ratio = (actual.central / fit.forecast(1, n_paths=20, seed=1).central).squeeze("year")
    observed = (data.death_rates / fit.central).sel(year=2014)
    is_complete = data.deaths.notnull().all("year")
    assert (observed.notnull() & ~is_complete).any() and is_complete.any()
    assert ratio.to_numpy() == pytest.approx(observed.where(is_complete, 1).to_numpy())


def test_an_actual_jump_off_from_very_few_deaths_says_that_it_is_too_high():
    fit = bm.Hierarchical().fit(read(simulate(exposure=20.0, years=(2010, 2011))), "ml")
    with pytest.warns(bm.DataWarning, match="too high on the whole"):
        actual = fit.forecast(1, jump_off="actual", n_paths=10, seed=1)
    assert actual.central.mean() > 1.1 * fit.forecast(1, n_paths=10, seed=1).central.mean()


@pytest.mark.slow
def test_californias_counties_go_from_their_file_to_life_expectancies(hmd_dir):
    path = hmd_dir.parent / "regions" / "california.csv.gz"
    counties = bm.read(path, strata="region", suppressed_counts=(0, 9), open_age=True)
    fit = bm.Hierarchical().fit(counties, "laplace", seed=1)
    each = bm.life_expectancy(fit, year=2016)
    table = bm.summarise(each).set_index("region")
    assert len(table) == 58 and table["central"].between(74, 87).all()
    widths = table["upper"] - table["lower"]
    assert widths["Alpine County, CA"] > 5 * widths["Los Angeles County, CA"]
    # The largest county has no suppressed count, and needs no model.
    largest = counties.select(where={"region": "Los Angeles County, CA"})
    direct = bm.life_expectancy(largest, year=2016).item()
    assert table.loc["Los Angeles County, CA", "central"] == pytest.approx(direct, abs=0.3)
    assert len(bm.plots.ranking.numbers(each)) == 58


def test_a_formula_brings_its_margins():
    labels = [effect.label for effect in parse("deaths ~ sex:age:year + region:age").effects]
    common, by_sex = ["age", "age:year"], ["sex", "sex:age", "sex:age:year"]
    assert labels == [*common, *by_sex, "region", "region:age"]


def test_the_default_formula_follows_the_strata():
    strata = pd.DataFrame({"state": list("NNSS"), "county": list("abcd"), "name": list("wxyz")})
    strata["income"] = [1.0, 2, 3, 4]
    assert default_formula(strata, 20, 5, ()) == "age:year + county:age:year + state"
    assert default_formula(strata[[]], 20, 20, ()) == "age:year + cohort + population:age:year"


def test_neighbours_come_in_any_form_with_islands_and_groups(table):
    data, pairs = read(table[table.region < "06"]), [("00", "01"), ("01", "02"), ("03", "04")]
    forms = (
        pairs,
        pd.DataFrame([(1, 0), (0, 1), (2, 1), (3, 4)]),
        {"01": ["00", "02"], "04": "03", "05": []},
    )
    fits = [
        bm.Hierarchical(formula="sex + region", neighbours={"region": form}).fit(data, "ml")
        for form in forms
    ]
    assert fits[0].central.equals(fits[1].central) and fits[0].central.equals(fits[2].central)
    assert "2 connected group(s); without neighbours: '05'" in repr(fits[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "age + regoin"}, "regoin"),
        ({"formula": "age +* year"}, "cannot be read"),
        ({"formula": "log(age)"}, "cannot compute"),
        ({"formula": "age - 1"}, "overall level"),
        ({"formula": "age:cohort"}, "cohort alone"),
        ({"formula": "region:population"}, "Each population has one region"),
        ({"neighbours": {"region": [("00", "Atlantis")]}}, "Atlantis"),
        ({"neighbours": {"county": PAIRS}}, "county"),
        ({"neighbours": PAIRS}, "map a stratum"),
        ({"neighbours": {"00": ["01", "02"]}}, "map a stratum"),
        ({"kernels": {"region:year": "wiggly"}}, "matern32"),
        ({"kernels": {"age:year": "matern32"}}, "age and then year"),
        ({"kernels": {"band:age": "linear"}}, "band:age"),
        ({"priors": {"regoin_sd": bm.Prior("HalfNormal", sigma=1)}}, "regoin_sd"),
        ({"priors": {"region_sd": bm.Prior("Normal", mu=0, sigma=1)}}, "between 0"),
    ],
)
def test_what_cannot_be_meant_is_refused(table, options, words):
    with pytest.raises(bm.BayesmortError, match=words):
        bm.Hierarchical(**options).fit(read(table[table.year == 2010]), "ml")


def test_too_many_draws_are_refused_before_the_work_starts(table):
    with pytest.raises(bm.LimitError, match="draws="):
        bm.Hierarchical().fit(read(table), "laplace", draws=10**7)


def test_a_formula_without_time_can_be_edited():
    data = read(simulate(years=[2010, 2011], sexes=["male"])).select(where={"region": AREAS[:3]})
    model = bm.Hierarchical(formula="age + region").edited(lambda graph: graph, horizon=2)
    log_rates = pm.draw(model.build(data)["log_rates"], random_seed=1)
    assert log_rates.shape == (3, len(AGES), 4)
    np.testing.assert_allclose(log_rates[..., -1], log_rates[..., 0])


@pytest.mark.filterwarnings("ignore::bayesmort.ModelWarning")
def test_a_range_that_is_nearly_certain_has_no_high_pareto_k():
    table = simulate(60.0, sexes=["male"])
    hidden = table.assign(deaths=table["deaths"].where(table["deaths"] >= 10))
    data = read(hidden, suppressed_counts=(0, 9)).select(where={"region": AREAS[:4]})
    fit = bm.Hierarchical(formula="age + region").fit(data, "laplace", draws=400, seed=1)
    cells = bm.pointwise_loo(fit)
    is_certain = fit.pointwise_log_likelihood.min(SAMPLES).to_numpy() > np.log(0.9)
    k, is_high = (cells[name].to_numpy().ravel() for name in ("pareto_k", "high_pareto_k"))
    assert (k[is_certain] > 0.7).any()
    assert (is_high == (k > 1 - 1 / np.log10(400)) & ~is_certain).all()


@pytest.mark.parametrize("method", ["ml", "laplace"])
def test_a_level_is_the_whole_difference_and_its_pattern_is_centred(method):
    table = simulate(exposure=3000.0)
    model = bm.Hierarchical(formula="age:year + sex:age + region:age")
    fit = model.fit(read(table), method, seed=1)
    assert error(fit, table) < 0.03
    for name in ("sex_age_effect", "region_age_effect"):
        assert abs(fit.parameters[name].mean("age")).max() < 1e-12
    men = bm.plots.effects.numbers(fit, "sex_effect", seed=1).iloc[1]
    assert 0.19 < men["lower_95"] < men["central"] < men["upper_95"] < 0.21
    for described in (model, fit):
        row = next(line for line in str(described).splitlines() if " sex:age  " in line)
        assert row.endswith("sums to zero over sex; centred over age")


def test_a_bootstrap_centres_its_patterns_too(table):
    fit = bm.Hierarchical(formula="sex:age").fit(read(table), "ml")
    refits = bm.bootstrap(fit, 3, seed=1)
    assert abs(refits.parameters["sex_age_effect"].mean("age")).max() < 1e-12


def test_the_plot_of_parameters_has_a_row_for_each_level(table):
    data = read(table)
    bands = pd.DataFrame({"region": AREAS, "band": np.arange(len(AREAS)) // 3})
    model = bm.Hierarchical(formula="sex + region + C(band)")
    fit = model.fit(data.with_strata(bands, on="region"), "laplace", draws=100, seed=1)
    figure = bm.plots.parameters(fit)
    panels = {panel.get_title("left"): panel for panel in figure.axes}
    plt.close(figure)
    assert set(panels) == {"age_effect", "sex_effect", "region_effect", "band_effect"}
    assert [tick.get_text() for tick in panels["sex_effect"].get_yticklabels()] == [
        "female",
        "male",
    ]
    for name in ("region_effect", "band_effect"):
        medians = fit.parameters[name].median(SAMPLES).to_numpy()
        x, y = panels[name].lines[0].get_data()
        np.testing.assert_allclose(x, medians)
        np.testing.assert_allclose(y, stats.rankdata(medians) - 1)


@pytest.mark.parametrize("name", ["region_age", "dispersion"])
def test_a_column_named_like_a_part_of_the_model_is_refused(table, name):
    halves = pd.DataFrame({"region": AREAS, name: np.where(LEVELS > 0, "high", "low")})
    with pytest.raises(bm.DataError, match=f"'{name}' would name two"):
        bm.Hierarchical().fit(read(table).with_strata(halves, on="region"), "ml")
