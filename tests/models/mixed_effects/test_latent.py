"""The graph with every effect in it is the model whose effects the fits integrate out."""

import numpy as np
import pytest
from scipy import linalg

import bayesmort as bm
from bayesmort.models.mixed_effects.cells import log_jacobian, to_grid
from bayesmort.models.mixed_effects.conditional import Conditional

VALUES = np.array([1.5, 20.0, 0.01, 6.0, 0.1, 4.0, 0.04, 0.02, 0.01, 0.01, 0.005, 0.02])


@pytest.fixture(scope="module")
def tiny():
    return bm.load_denmark("female").select(ages=(50, 53), years=(2005, 2012))


@pytest.mark.parametrize(("noise", "period"), [("constant", False), ("counts", True)])
def test_integrating_out_the_effects_gives_the_marginal_likelihood(tiny, noise, period):
    import pytensor.tensor as pt

    data = tiny.with_weights(np.random.default_rng(1).choice([0, 1, 2], tiny.weights.shape))
    model = bm.MixedEffectsGP(noise=noise, period_effect=period, kernels={"trend": "matern32"})
    graph, grid = model.build(data, latent=True), model._grid(data)
    values = dict(zip(grid.hyperparameters, VALUES, strict=False))
    normals = [variable for variable in graph.free_RVs if variable.name not in values]
    density = graph.logp([*normals, graph["deaths"]])
    outputs = [density, *pt.grad(density, [graph.rvs_to_values[v] for v in normals])]
    evaluate = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")
    shapes = {v.name: tuple(v.shape.eval(mode="FAST_COMPILE")) for v in normals}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def at(vector):
        parts = zip(shapes.items(), np.split(vector, ends[:-1]), strict=True)
        point = {name: part.reshape(shape) for (name, shape), part in parts}
        height, *slopes = evaluate(point | {f"{k}_log__": np.log(v) for k, v in values.items()})
        return height, np.concatenate([np.ravel(slope) for slope in slopes])

    # The density is quadratic in the effects, so its integral is exact.
    height, slope = at(np.zeros(ends[-1]))
    precision = np.array([slope - at(unit)[1] for unit in np.eye(ends[-1])])
    integral = height + slope @ linalg.solve(precision, slope) / 2
    integral -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    prior = model._marginal(data).prior
    marginal = Conditional(grid, np.array(list(values.values())), prior).log_density
    assert integral == pytest.approx(marginal + log_jacobian(data), abs=1e-3)


def test_new_cohorts_continue_the_priors_process():
    data = bm.load_denmark("female").select(ages=(20, 98))
    prior = bm.MixedEffectsGP().fit(data, "prior", draws=200, seed=1)
    assert prior.fitted_rates.notnull().all()
    gamma = prior.forecast(20, seed=1).indices["gamma"].isel(cohort=-1)
    assert float((gamma / prior.parameters["gamma_sd"]).std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_plain_pymc_on_the_latent_graph_agrees_with_the_default_fit(tiny):
    import pymc as pm

    # With a narrow level, the standard normals behind it suit PyMC's diagonal mass matrix.
    level = {"alpha_sd": bm.Prior("LogNormal", mu=-1.5, sigma=0.3)}
    model = bm.MixedEffectsGP(priors=level)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    trace = pm.sample(
        600, tune=400, model=model.build(tiny, latent=True), nuts_sampler="pymc", **options
    )
    plain, default = model.fit_from(tiny, trace), model.fit(tiny, seed=1, cores=1, progress=False)

    def quantities(fit):
        ahead = fit.forecast(10, seed=1).death_rates
        scalars = fit.parameters[list(to_grid(tiny, False).hyperparameters)].to_dataarray()
        arrays = (scalars.transpose("chain", "draw", ...), fit.fitted_rates, ahead)
        return np.log(
            np.hstack([a.to_numpy().reshape(a.shape[0] * a.shape[1], -1) for a in arrays])
        )

    ours, theirs = quantities(default), quantities(plain)
    shift = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / ours.std(axis=0)
    ratio = theirs.std(axis=0) / ours.std(axis=0)
    assert shift.max() < 0.2
    np.testing.assert_allclose(ratio, 1, atol=0.15)
