"""Edited graphs against the same models as the package fits them, with default settings.

python benchmarks/edited.py kernel        # Polish men: an exponential cohort kernel, both ways
python benchmarks/edited.py mixed_effects structural lee_carter hierarchical  # no change at all
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import read_population

import bayesmort as bm

HORIZON = 20
UNCHANGED = {
    "mixed_effects": bm.MixedEffectsGP(),
    "structural": bm.StructuralGP(),
    "lee_carter": bm.LeeCarter(likelihood="negative_binomial"),
    "hierarchical": bm.Hierarchical(),
}


def exponential_cohorts(graph: Any) -> Any:
    born = np.array(graph.coords["cohort"])
    kernel = pt.exp(-np.abs(born[:, None] - born) / graph["gamma_length"])
    gamma = graph["gamma_sd"] * pt.linalg.cholesky(kernel) @ graph["gamma_standard_"]
    return pm.do(graph, {"gamma": gamma})


def report(data: bm.MortalityData, built_in: bm.Model, edited: bm.Model) -> None:
    fits, paths = {}, []
    for name, model in {"built in": built_in, "edited": edited}.items():
        cpu = time.process_time()
        fits[name] = fit = model.fit(data, seed=1, cores=1, progress=False)
        cpu = time.process_time() - cpu
        forecast = fit.forecast(HORIZON, seed=1)
        paths.append(np.log(forecast.death_rates))
        remaining = bm.life_expectancy(forecast, 70, year=int(forecast.years[-1]))
        limits = np.quantile(remaining, [0.025, 0.5, 0.975]).round(2)
        print(f"{name}: {cpu:.0f} CPU s; {fit.diagnostics._figures()}; e70 {limits}", flush=True)
    print(bm.compare(fits)[["elpd_loo", "se_loo", "n_high_pareto_k", "converged"]].round(1))
    means, sds = ([getattr(x, name)(("chain", "draw")) for x in paths] for name in ("mean", "std"))
    shift, ratio = np.abs(means[1] - means[0]) / sds[0], sds[1] / sds[0]
    print(f"Future log rates: means within {shift.max():.2f} standard deviations,", end=" ")
    print(f"and ratios of those from {ratio.min():.2f} to {ratio.max():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=["kernel", *UNCHANGED])
    for case in parser.parse_args().cases:
        print(case)
        if case == "kernel":
            data = read_population("POL", "male", (70, 81), (1995, 2019))
            edited = bm.MixedEffectsGP().edited(exponential_cohorts, horizon=HORIZON)
            report(data, bm.MixedEffectsGP(kernels={"gamma": "matern12"}), edited)
            continue
        data = bm.load_denmark(["male", "female"] if case == "hierarchical" else "male")
        model = UNCHANGED[case]
        data = data.select(ages=(70, 81), years=(1998, 2012))
        report(data, model, model.edited(lambda graph: graph, horizon=HORIZON))


if __name__ == "__main__":
    main()
