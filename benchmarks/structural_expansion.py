"""How far the structural model's Gaussian expansion lies from the exact Poisson posterior.

    python benchmarks/structural_expansion.py [deaths a cell ...]

Deaths are simulated on 6 ages by 8 years. `pm.sample` draws the exact posterior from the latent
graph, and the default fit uses the expansion. Gaps are in posterior standard deviations of the
fitted log rates, beside the Monte Carlo error of such a gap.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import bayesmort as bm
from bayesmort.inference.checks.diagnostics import summarise

AGES, YEARS = np.arange(70, 76), np.arange(2005, 2013)
MODEL = bm.StructuralGP(rank=3)


def simulate(deaths_a_cell: float) -> bm.MortalityData:
    rates = np.exp(-3.7 + 0.1 * (AGES[:, None] - 70) - 0.02 * (YEARS - 2012))
    deaths = np.random.default_rng(1).poisson(deaths_a_cell, rates.shape)
    return bm.MortalityData.from_arrays(deaths, deaths_a_cell / rates, ages=AGES, years=YEARS)


def moments(fit: bm.Fit) -> pd.DataFrame:
    return summarise(xr.Dataset({"rate": np.log(fit.fitted_rates)}), 0.95, chains=True)


def distance(deaths_a_cell: float) -> dict[str, float]:
    data = simulate(deaths_a_cell)
    settings = {"tune": 500, "chains": 4, "cores": 1, "target_accept": 0.99, "progressbar": False}
    trace = pm.sample(model=MODEL.build(data, latent=True), random_seed=1, **settings)
    fits = MODEL.fit_from(data, trace), MODEL.fit(data, seed=1, cores=1, progress=False)
    exact, expanded = map(moments, fits)
    gap = (expanded["mean"] - exact["mean"]) / exact["sd"]
    return {
        "mean gap": gap.mean(),
        "largest gap": gap.abs().max(),
        "Monte Carlo error": np.sqrt(1 / exact["ess_bulk"] + 1 / expanded["ess_bulk"]).mean(),
        "ratio of spreads": (expanded["sd"] / exact["sd"]).mean(),
        "converged": all(fit.converged for fit in fits),
    }


if __name__ == "__main__":
    for size in [float(each) for each in sys.argv[1:]] or (1, 10, 100):
        print(size, {name: round(float(x), 3) for name, x in distance(size).items()}, flush=True)
