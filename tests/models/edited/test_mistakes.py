"""Edits combine, and one that PyMC accepts by mistake is refused or brings a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesmort as bm
from bayesmort.models.edited.sampling import _drawn_forward

DATA = bm.load_denmark("male").select(ages=(84, 88), years=(2005, 2012))
DEATHS, EXPOSURE = DATA.deaths.to_numpy(), DATA.exposure.to_numpy()


def raised(graph):
    return pm.do(graph, {"log_rates": graph["log_rates"] + 0.1})


def passing_years(graph):
    with graph:
        passing = pm.Normal("passing", 0, 0.02, dims="year")
    return pm.do(graph, {"log_rates": graph["log_rates"] + passing})


def observing(observed, mean=lambda graph: graph["log_rates"]):
    def edit(graph):
        with graph:
            pm.StudentT("noisy", nu=4, mu=mean(graph), sigma=0.03, observed=observed(graph))
        return graph

    return edit


log_m = observing(lambda graph: graph["observed_log_m"])


def prior_of(*edits, data=DATA):
    model = bm.LeeCarter()
    for edit in edits:
        model = model.edited(edit, horizon=2)
    return model.fit(data, "prior", draws=100, seed=1)


def test_each_edit_builds_on_the_one_before():
    fit = prior_of(passing_years, raised, log_m)
    draws = fit.parameters.sel(year=DATA.years)
    by_hand = draws["alpha"] + (draws["beta"] * draws["kappa"]).sum("term") + draws["passing"]
    np.testing.assert_allclose(np.log(fit.fitted_rates) - by_hand, 0.1)


def dropped_result(graph):
    passing_years(graph)
    return graph


def past(graph):
    return graph["log_rates"][:, :8]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda graph: graph["kapa"], "Did you mean 'kappa'"),
        (lambda graph: pm.do(graph, {"log_rate": 0}), "Did you mean 'log_rates'"),
        (dropped_result, "adds passing, on which neither"),
        (lambda graph: log_m(raised(graph)), r'use graph\["do_log_rates"\]'),
        (observing(lambda graph: pt.exp(graph["observed_log_m"])), "count twice"),
        (observing(lambda graph: DEATHS / EXPOSURE, past), "count twice"),
        (observing(lambda graph: np.sqrt(DEATHS), past), "count twice"),
    ],
)
def test_a_mistaken_edit_is_refused_with_its_cause(edit, message):
    with pytest.raises(bm.ArgumentError, match=message):
        bm.LeeCarter().edited(edit, horizon=2).build(DATA)


def test_a_second_source_on_the_same_cells_is_an_observation():
    other = np.log(bm.load_denmark("female").select(ages=(84, 88), years=(2005, 2012)).death_rates)
    graph = bm.LeeCarter().edited(observing(lambda graph: other.to_numpy(), past)).build(DATA)
    assert [variable.name for variable in graph.observed_RVs] == ["deaths", "noisy"]


def test_a_new_likelihood_refuses_counts_that_are_ranges():
    deaths = np.where(DATA.years == 2007, np.nan, DEATHS)
    axes = {"ages": DATA.ages, "years": DATA.years}
    data = bm.MortalityData.from_arrays(deaths, EXPOSURE, suppressed_counts=(0, 9), **axes)
    with pytest.raises(bm.ArgumentError, match="only as ranges"):
        bm.Hierarchical(formula="age").edited(log_m, horizon=1).build(data)


def test_a_likelihood_that_is_not_centred_on_the_rates_warns():
    with pytest.warns(bm.ModelWarning, match="not centred on the rates.* above them"):
        prior_of(observing(lambda g: g["observed_log_m"], lambda g: g["log_rates"] + 0.05))


def test_half_a_death_warns():
    deaths = DEATHS.copy()
    deaths[0, :2] = 0
    with pytest.warns(bm.ModelWarning, match=r"2 cell\(s\) have no deaths"):
        prior_of(log_m, data=DATA.with_deaths(deaths))


@pytest.mark.slow
def test_the_future_is_sampled_when_the_past_depends_on_it():
    def centred(graph):
        return pm.do(graph, {"log_rates": graph["log_rates"] - graph["log_rates"].mean() - 2})

    def drawn_forward(edit):
        model = bm.StructuralGP().edited(edit, horizon=2)
        return _drawn_forward(model._edited_graph(DATA, model._prepare(DATA)))

    assert drawn_forward(raised) and not drawn_forward(centred)


@pytest.mark.filterwarnings("ignore:The forecast of")
def test_plots_and_paths_know_what_the_graph_holds():
    fit = prior_of(passing_years)
    with pytest.warns(bm.ForecastWarning, match="they repeat"):
        fit.forecast(2, n_paths=300)
    (fitted,), (projected,) = (
        plot(fit, "kappa").axes for plot in (bm.plots.parameters, bm.plots.effects)
    )
    assert [panel.lines[0].get_xdata()[-1] for panel in (fitted, projected)] == [2012, 2014]
