"""PSIS-LOO against exact refits, for a model of counts and a Gaussian one.

    python benchmarks/loo_refits.py [MODEL ...]

Each cell of a small grid is given a weight of zero in turn, the model is fitted again by "nuts",
and the cell's deaths are scored. Finished refits are kept in benchmarks/results/.
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from records import Records
from scipy.special import logsumexp

import bayesmort as bm

DATA = bm.load_denmark("male").select(ages=(70, 75), years=(2003, 2012))
MODELS = {"LeeCarter": (bm.LeeCarter(), 2000), "MixedEffectsGP": (bm.MixedEffectsGP(), 400)}


def refit(model: bm.Model, cell: int, draws: int) -> dict[str, Any]:
    """The log predictive density of one cell given the others, with its Monte Carlo error."""
    kept = (np.arange(DATA.weights.size) != cell).reshape(DATA.weights.shape)
    with warnings.catch_warnings():
        # One chain is enough for one mean, whose error is measured below.
        warnings.simplefilter("ignore", bm.ConvergenceWarning)
        fit = model.fit(
            DATA.with_weights(kept),
            seed=cell,
            chains=1,
            draws=draws,
            tune=draws // 6,
            cores=1,
            progress=False,
        )
    # From drawn rates, and so apart from the closed form that a Gaussian model gives to PSIS.
    densities = fit._observation.log_density(fit.fitted_rates, DATA.deaths, DATA.exposure)
    logs = densities.to_numpy()[0][:, ~kept].ravel()
    exact = logsumexp(logs) - np.log(draws)
    batches = np.exp(logs - exact).reshape(20, -1).mean(axis=1)
    return {"exact": exact, "error": batches.std(ddof=1) / np.sqrt(len(batches))}


def measure(name: str) -> dict[str, float]:
    (model, draws), records = MODELS[name], Records(f"loo-{name}")
    if "psis" not in records:
        loo = bm.pointwise_loo(model.fit(DATA, seed=1, cores=1, progress=False))
        loo = loo.reset_coords("high_pareto_k")
        records.add(
            "psis", {str(k): values.to_numpy().ravel().tolist() for k, values in loo.items()}
        )
    numbers = range(DATA.weights.size)
    for cell in numbers:
        if str(cell) not in records:
            records.add(str(cell), refit(model, cell, draws))
    cells = pd.DataFrame([records[str(cell)] for cell in numbers]).assign(**records["psis"])
    gap = cells["elpd_loo"] - cells["exact"]
    return {
        "cells": len(cells),
        "psis": cells["elpd_loo"].sum(),
        "exact": cells["exact"].sum(),
        "error_of_exact": np.sqrt((cells["error"] ** 2).sum()),
        "no_cell_left_out": (cells["elpd_loo"] + cells["p_loo"]).sum(),
        "rms_gap": np.sqrt((gap**2).mean()),
        "largest_gap": gap.abs().max(),
        "max_pareto_k": cells["pareto_k"].max(),
        "n_high_pareto_k": cells["high_pareto_k"].sum(),
    }


if __name__ == "__main__":
    print(pd.DataFrame({name: measure(name) for name in sys.argv[1:] or MODELS}).round(3))
