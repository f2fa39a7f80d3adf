"""Simulation-based calibration of "nuts" (Talts et al., 2018).

    python benchmarks/calibration.py
    python benchmarks/calibration.py LeeCarter planted --replications 50

Each replication draws parameters from the prior, simulates deaths and fits them. If the posterior
is right, a true value's rank among thinned draws is uniform. Finished replications are kept in
benchmarks/results/, so a run resumes; delete a model's file after changing the model.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from records import Records
from scipy import stats

import bayesmort as bm
from bayesmort.inference.checks.diagnostics import flatten
from bayesmort.models.mixed_effects.terms import HYPERPARAMETERS
from bayesmort.models.structural.kernels import Shape, at_ages
from bayesmort.models.structural.paths import prior_log_rates
from bayesmort.results.draws import with_paths

AGES, YEARS = np.arange(70, 78), np.arange(2001, 2013)
KEPT = 49  # Thinned draws, so there are 50 possible ranks.
LEVEL = 0.01
PLANTED = "planted"


@dataclass(frozen=True)
class Case:
    """A model, the parameters whose ranks are tested, and how deaths arise from its rates."""

    model: bm.Model
    tested: tuple[str, ...]
    deaths: str
    size: float  # Of each cell: its exposure, or its lives if deaths are binomial.
    tune: int = 120
    thinning: int = 5
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class AnchoredLiLee(bm.LiLee):
    """`LiLee` anchors its loadings at their classical estimates. Here other deaths supply those."""

    def _estimate(self, data: bm.MortalityData, constants: xr.Dataset) -> bm.Estimate:
        own = super()._estimate(data, constants)
        other = super()._estimate(template(CASES["LiLee"], 0), constants).parameters
        turned = self._structure(data, constants).signed_like(own.parameters, other)
        return replace(own, parameters=turned.assign(other[["beta", "specific_beta"]]))


# The default priors of the level allow rates above 1 and cells without deaths.
_LEVEL = {"alpha": bm.Prior("Normal", mu=-4, sigma=0.5)}
_LEVEL_SPREAD = bm.Prior("LogNormal", mu=-0.7, sigma=0.5)
_INDEX_LEVEL = {"kappa_scaled_mean": bm.Prior("Normal", mu=-1, sigma=0.3)}
# A clear common trend, and populations that stray from it by about 5%.
_COHERENT = _LEVEL | {
    "kappa_scaled_drift": bm.Prior("Normal", mu=-0.02, sigma=0.005),
    "specific_kappa_scaled_long_run_sigma": bm.Prior("LogNormal", mu=-3, sigma=0.5),
}
_WALK, _COHORT = ("kappa_drift", "kappa_sigma"), ("gamma_sigma", "gamma_ar")
_STUDENT, _TAILS = bm.RandomWalk(steps="student"), "kappa_degrees_of_freedom"
_LEE_CARTER = Case(bm.LeeCarter(priors=_LEVEL), _WALK, "poisson", 50_000)
CASES = {
    "LeeCarter": _LEE_CARTER,
    # The error: the likelihood is raised to the power 0.8, which widens intervals by about 12%.
    PLANTED: replace(_LEE_CARTER, weight=0.8),
    "CBD": Case(bm.CBD(priors=_INDEX_LEVEL), (*_WALK, "kappa_correlation"), "binomial", 5_000),
    "StudentLeeCarter": Case(
        bm.LeeCarter(period=_STUDENT, priors=_LEVEL), (*_WALK, _TAILS), "poisson", 50_000
    ),
    "StudentCBD": Case(
        bm.CBD(period=_STUDENT, priors=_INDEX_LEVEL),
        (*_WALK, _TAILS, "kappa_correlation"),
        "binomial",
        5_000,
    ),
    "RenshawHaberman": Case(bm.RenshawHaberman(priors=_LEVEL), _WALK + _COHORT, "poisson", 50_000),
    "M7": Case(bm.M7(priors=_INDEX_LEVEL), _WALK + _COHORT, "binomial", 5_000),
    "MixedEffectsGP": Case(
        bm.MixedEffectsGP(priors={"alpha_mean": _LEVEL["alpha"], "alpha_sd": _LEVEL_SPREAD}),
        HYPERPARAMETERS,
        "normal_logits",
        50_000,
        tune=40,
        thinning=2,
    ),
    "StructuralGP": Case(
        bm.StructuralGP(priors={"level_smooth": _LEVEL_SPREAD}, adapt_priors=False),
        ("walk_local", "drift_broad", "year_broad", "cohort_smooth", "cohort_rough", "noise"),
        "poisson_lognormal",
        2_000,
        tune=40,
        thinning=2,
    ),
    "AnchoredLiLee": Case(
        AnchoredLiLee(priors=_COHERENT),
        (*_WALK, "dispersion", "specific_kappa_sigma"),
        "negative_binomial",
        50_000,
        thinning=8,
    ),
    "SmoothLiLee": Case(
        bm.LiLee(loadings="smooth", priors=_COHERENT),
        (*_WALK, "dispersion", "specific_kappa_sigma"),
        "negative_binomial",
        50_000,
        thinning=8,
    ),
    "PositiveLiLee": Case(
        bm.LiLee(loadings="positive", priors=_COHERENT),
        (*_WALK, "dispersion", "specific_kappa_sigma"),
        "negative_binomial",
        50_000,
        thinning=8,
    ),
    "LiLee": Case(
        bm.LiLee(priors=_COHERENT), (*_WALK, "dispersion"), "negative_binomial", 50_000, thinning=8
    ),
}


def as_data(deaths: np.ndarray, exposure: np.ndarray) -> bm.MortalityData:
    if deaths.ndim == 3:
        return bm.combine(dict(zip("AB", map(as_data, deaths, exposure), strict=True)))
    return bm.MortalityData.from_arrays(deaths, exposure, ages=AGES, years=YEARS)


def template(case: Case, seed: int) -> bm.MortalityData:
    """Arbitrary deaths on the grid, since a graph cannot be built without any."""
    shape = (2,) * isinstance(case.model, bm.LiLee) + (len(AGES), len(YEARS))
    expected = 0.02 * case.size * np.exp(-0.02 * np.arange(len(YEARS)))
    return as_data(np.random.default_rng(seed).poisson(expected, shape), np.full(shape, case.size))


def draw_truths(
    model: bm.Model, data: bm.MortalityData, count: int
) -> tuple[xr.Dataset, np.ndarray]:
    """Parameters (chain, draw, ...) from the graph's prior, and their rates (draw, ...)."""
    import pymc as pm

    graph, constants = model.build(data), model._prepare(data)
    named = [v for v in (*graph.free_RVs, *graph.deterministics) if not v.name.endswith("_")]
    drawn = pm.draw(named, count, random_seed=1, mode="FAST_COMPILE")
    dims = [graph.named_vars_to_dims.get(variable.name, ()) for variable in named]
    parameters = xr.Dataset(
        {v.name: (("draw", *own), x) for v, own, x in zip(named, dims, drawn, strict=True)},
        {dim: list(graph.coords[dim]) for own in dims for dim in own},
    )
    parameters = parameters.assign_coords(draw=np.arange(count)).expand_dims(chain=[0])
    if not isinstance(model, bm.MixedEffectsGP | bm.StructuralGP):
        return parameters, bm.Fit(model, data, "nuts", parameters, constants).fitted_rates.values[0]
    # These graphs hold the hyperparameters alone.
    rows = parameters.to_dataframe().to_dict("records")
    rng = np.random.default_rng(2)
    if isinstance(model, bm.MixedEffectsGP):
        return parameters, np.array([_mixed_rates(model, data, row, rng) for row in rows])
    likelihood = model._marginal(data, constants)
    return parameters, np.array([_structural_rates(likelihood, row, rng) for row in rows])


def _mixed_rates(
    model: bm.MixedEffectsGP, data: bm.MortalityData, values: Any, rng: np.random.Generator
) -> np.ndarray:
    marginal = model._marginal(data)
    effects = marginal.prior_effects(np.array([values[name] for name in HYPERPARAMETERS]), rng)
    return np.logaddexp(0, marginal.grid.predict(effects))


def _structural_rates(likelihood: Any, amplitudes: Any, rng: np.random.Generator) -> np.ndarray:
    return np.exp(prior_log_rates(likelihood.design, likelihood.cells, amplitudes, rng)[0])


def prior_reads_deaths(case: Case) -> bool:
    """Whether graphs on two sets of deaths turn the same random numbers into different rates."""
    first, second = (draw_truths(case.model, template(case, seed), 3)[1] for seed in (0, 1))
    return not np.allclose(first, second, rtol=1e-8, atol=0)


def simulate(
    case: Case, truth: xr.Dataset, rates: np.ndarray, rng: np.random.Generator
) -> bm.MortalityData:
    exposure = np.full(rates.shape, float(case.size))
    if case.deaths == "binomial":
        deaths = rng.binomial(int(case.size), -np.expm1(-rates))
        return as_data(deaths, exposure - deaths / 2)
    if case.deaths == "normal_logits":
        logits = rng.normal(np.log(np.expm1(rates)), truth["sigma"].item())
        return as_data(exposure * np.logaddexp(0, logits), exposure)
    if case.deaths == "negative_binomial":
        dispersion = truth["dispersion"].to_numpy().reshape(-1, 1, 1)
        rates = rng.gamma(1 / dispersion, rates * dispersion)
    if case.deaths == "poisson_lognormal":
        profile = at_ages(Shape().noise_profile, AGES)[:, None]
        rates = rng.lognormal(np.log(rates), truth["noise"].item() * profile)
    return as_data(rng.poisson(exposure * rates), exposure)


def log_likelihood(
    case: Case, parameters: xr.Dataset, rates: np.ndarray, data: bm.MortalityData
) -> np.ndarray:
    """Of each draw, by SciPy."""
    deaths, exposure = data.deaths.to_numpy(), data.exposure.to_numpy()
    if case.deaths == "binomial":
        cells = stats.binom.logpmf(deaths, case.size, -np.expm1(-rates))
    elif case.deaths == "normal_logits":
        sigma = parameters["sigma"].to_numpy().reshape(-1, 1, 1)
        observed, fitted = np.log(np.expm1(deaths / exposure)), np.log(np.expm1(rates))
        cells = stats.norm.logpdf(observed, fitted, sigma)
    elif case.deaths == "negative_binomial":
        shape = 1 / parameters["dispersion"].to_numpy()[0, :, :, None, None]
        cells = stats.nbinom.logpmf(deaths, shape, shape / (shape + exposure * rates))
    else:
        cells = stats.poisson.logpmf(deaths, exposure * rates)
    return cells.reshape(len(rates), -1).sum(axis=1)


def quantities(
    case: Case, parameters: xr.Dataset, rates: np.ndarray, data: bm.MortalityData
) -> dict[str, np.ndarray]:
    labels, values = flatten(parameters[list(case.tested)])
    grid = rates.reshape(len(rates), -1, len(AGES), len(YEARS))[:, 0]
    return dict(zip(labels, values[:, 0], strict=True)) | {
        "middle rate": grid[:, len(AGES) // 2, len(YEARS) // 2],
        "corner rate": grid[:, 0, -1],
        "log-likelihood": log_likelihood(case, parameters, rates, data),
    }


def replicate(case: Case, truth: xr.Dataset, rates: np.ndarray, seed: int) -> dict[str, Any]:
    started = time.process_time()
    data = simulate(case, truth, rates, np.random.default_rng([3, seed]))
    with warnings.catch_warnings():
        # One short chain cannot pass the checks. Every replication counts, whatever they say.
        warnings.simplefilter("ignore", bm.BayesmortWarning)
        fit = case.model.fit(
            data.with_weights(data.weights * case.weight),
            "nuts",
            seed=seed,
            chains=1,
            tune=case.tune,
            draws=KEPT * case.thinning,
            cores=1,
            progress=False,
        )
    thinned = with_paths(fit, KEPT)
    drawn = quantities(case, thinned.parameters, thinned.fitted_rates.to_numpy()[0], data)
    true = quantities(case, truth, rates[None], data)
    return {
        "ranks": {name: int((drawn[name] < true[name]).sum()) for name in true},
        "ess": fit.diagnostics.min_ess,
        "divergences": fit.diagnostics.n_divergences,
        "cpu_seconds": time.process_time() - started,
    }


def run(name: str, count: int) -> None:
    case, records = CASES[name], Records(f"calibration-{name}")
    if "prior_reads_deaths" not in records:
        records.add("prior_reads_deaths", prior_reads_deaths(case))
    missing = [number for number in range(count) if str(number) not in records]
    if missing:
        parameters, rates = draw_truths(case.model, template(case, 0), max(count, 2))
    for number in missing:
        truth = parameters.isel(draw=[number])
        records.add(str(number), replicate(case, truth, rates[number], number))


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of Neyman's smooth test, which sees a shift, a wrong width, skew and tails."""
    powers = np.vander(np.linspace(-1, 1, KEPT + 1), 5, increasing=True)
    polynomials = np.linalg.qr(powers)[0][:, 1:] * np.sqrt(KEPT + 1)
    return float(stats.chi2.sf(len(ranks) * (polynomials[ranks].mean(axis=0) ** 2).sum(), 4))


def summarise(names: list[str]) -> pd.DataFrame:
    """A row for each model. `corrected` is Bonferroni's p-value, over every model's tests."""
    rows = {}
    for name in names:
        records = Records(f"calibration-{name}")
        runs = pd.DataFrame([run for key, run in records.items() if key.isdigit()])
        if runs.empty:
            continue
        ranks = pd.DataFrame(list(runs["ranks"]))
        p_values = ranks.apply(lambda column: uniformity(column.to_numpy()))
        rows[name] = {
            "replications": len(runs),
            "tests": len(p_values),
            "worst": p_values.idxmin(),
            "p": p_values.min(),
            "in_central_80": ((ranks >= 5) & (ranks < 45)).to_numpy().mean(),
            "with_divergences": (runs["divergences"] > 0).sum(),
            "median_least_ess": runs["ess"].median(),
            "prior_reads_deaths": records["prior_reads_deaths"],
            "cpu_seconds": runs["cpu_seconds"].sum(),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(4, "corrected", np.minimum(table["p"] * table["tests"].sum(), 1))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--replications", type=int, default=200, help="0 prints what is finished")
    options = parser.parse_args()
    for name in options.models if options.replications else ():
        run(name, options.replications)
    table = summarise(options.models)
    print(table.to_string(float_format="{:.3g}".format))
    sys.exit(0 if ((table["corrected"] < LEVEL) == (table.index == PLANTED)).all() else 1)


if __name__ == "__main__":
    main()
