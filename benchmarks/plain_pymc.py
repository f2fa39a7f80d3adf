"""The speed baseline: the model as a PyMC user would write it, sampled with the defaults.

Usage: plain_pymc.py LC|RH

Fits England & Wales males, ages 55-89, 1961-2011, with a negative binomial likelihood,
4 chains of 1,000 draws on 2 cores. Prints one JSON line; time the whole process from outside.
"""

import json
import os
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

HMD = Path(os.environ["BAYESMORT_HMD_DIR"])


def read(kind: str) -> np.ndarray:
    table = pd.read_csv(HMD / f"GBRTENW.{kind}_1x1.txt", sep=r"\s+", skiprows=2)
    table["Age"] = table["Age"].str.rstrip("+").astype(int)
    return table.pivot(index="Age", columns="Year", values="Male").loc[55:89, 1961:2011].to_numpy()


def main(with_cohort: bool) -> None:
    deaths, exposure = read("Deaths"), read("Exposures")
    n_ages, n_years = deaths.shape
    with pm.Model():
        alpha = pm.Normal("alpha", 0, 10, shape=n_ages, initval=np.log(deaths / exposure).mean(1))
        beta = pm.Dirichlet("beta", np.ones(n_ages))
        step = pm.Normal.dist(pm.Normal("drift", 0, 3), pm.Exponential("sigma", 0.1))
        kappa = pt.concatenate([[0.0], pm.Normal("kappa", 0, 100, shape=n_years - 1)])
        pm.Potential("random_walk", pm.logp(step, pt.diff(kappa)).sum())
        log_rate = alpha[:, None] + beta[:, None] * kappa
        if with_cohort:
            gamma = pm.ZeroSumNormal("gamma", 1, shape=n_ages + n_years - 1)
            ar = pm.Normal.dist(pm.Uniform("rho", -1, 1) * gamma[:-1], pm.HalfNormal("tau", 0.1))
            pm.Potential("autoregression", pm.logp(ar, gamma[1:]).sum())
            log_rate += gamma[np.arange(n_years) - np.arange(n_ages)[:, None] + n_ages - 1]
        pm.NegativeBinomial(
            "deaths",
            mu=exposure * pt.exp(log_rate),
            alpha=1 / pm.HalfNormal("dispersion", 1),
            observed=deaths.round(),
        )
        trace = pm.sample(
            chains=4, cores=2, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    ess, r_hat = az.ess(trace), az.rhat(trace)
    print(
        json.dumps(
            {
                "min_ess": min(float(ess[name].min()) for name in ess.data_vars),
                "max_r_hat": max(float(r_hat[name].max()) for name in r_hat.data_vars),
            }
        )
    )


if __name__ == "__main__":
    main(with_cohort={"LC": False, "RH": True}[sys.argv[1]])
