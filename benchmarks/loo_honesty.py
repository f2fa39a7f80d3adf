"""Whether the elpd that `compare` reports flatters any model.

    python benchmarks/loo_honesty.py [MODEL ...] [--replications 1] [--folds 5]

Deaths are simulated from known Lee-Carter rates and fitted by "laplace". A model's optimism is its
elpd less its score on fresh deaths from the same rates. Each is counted from the score of the true
rates on the same deaths, which takes out most of the noise. `unguarded` is the optimism of PSIS
where `compare` withholds it. A model that has no LOO is scored by folds.
"""

from __future__ import annotations

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from records import Records
from scipy import stats

import bayesmort as bm
from bayesmort.evaluation.held_out import predictive_density
from bayesmort.evaluation.pointwise import on_grid_of, smoothed_criteria

MODELS = {
    name: kind
    for name in bm.__all__
    if isinstance(kind := getattr(bm, name), type)
    and issubclass(kind, bm.Model)
    and kind not in (bm.Model, bm.Law, bm.Edited)
}
POOLED = {
    "CommonAgeEffect", "Hierarchical", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift",
    "TimeShiftEnsemble",
}  # fmt: skip
N_FRESH, DRAWS, MOST_ERRORS = 20, 400, 3


def template(name: str) -> tuple[bm.MortalityData, np.ndarray]:
    """A grid, and its expected deaths."""
    whole_life = name in ("HeligmanPollard", "Siler")
    ages, years = ((0, 89), (2007, 2012)) if whole_life else ((65, 84), (1988, 2012))
    sexes = {
        sex: bm.load_denmark(sex).select(ages=ages, years=years)
        for sex in (("male", "female") if name in POOLED else ("male",))
    }
    data = bm.combine(sexes) if name in POOLED else sexes["male"]
    rates = [bm.LeeCarter().fit(one, "ml").central for one in sexes.values()]
    return data, np.reshape(rates, data.weights.shape) * data.exposure.to_numpy()


def replicate(name: str, seed: int, folds: int) -> dict[str, float]:
    (data, expected), rng = template(name), np.random.default_rng(seed)
    options = {}
    if name == "Relative":
        women = bm.load_denmark("female").select(ages=(65, 84), years=(1988, 2012))
        options["reference"] = bm.LeeCarter().fit(women, "ml")
    model = MODELS[name](**options)
    observed, *fresh = (data.with_deaths(rng.poisson(expected)) for _ in range(1 + N_FRESH))
    fit = model.fit(observed, "laplace", seed=seed, draws=DRAWS, cores=1, progress=False)

    def of_truth(cells: bm.MortalityData) -> float:
        densities = cells.weights.copy(data=stats.poisson.logpmf(cells.deaths, expected))
        return float(on_grid_of(densities, fit.data).sum())

    gains = [float(predictive_density(fit, each).sum()) - of_truth(each) for each in fresh]
    honest = of_truth(observed) + np.mean(gains)
    reported = bm.compare(fit)["elpd_loo"].item()
    result = {"by_loo": reported - honest, "error": np.std(gains, ddof=1)}
    if np.isnan(reported):
        result["unguarded"] = smoothed_criteria(fit)["elpd_loo"].sum() - honest
        table = bm.compare(fit, folds=folds, seed=seed, cores=1, progress=False)
        result["by_folds"] = table["elpd_kfold"].item() - honest
    return result


def measure(name: str, count: int, folds: int) -> pd.Series:
    records = Records(f"loo-honesty-{name}")
    for seed in range(count):
        if str(seed) not in records:
            with warnings.catch_warnings(action="ignore", category=bm.BayesmortWarning):
                records.add(str(seed), replicate(name, seed, folds))
    means = pd.DataFrame(records.values()).mean()
    means["error"] /= np.sqrt(len(records))
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--folds", type=int, default=5)
    options = parser.parse_args()
    rows = {name: measure(name, options.replications, options.folds) for name in options.models}
    table = pd.DataFrame(rows).T.reindex(columns=["by_loo", "by_folds", "unguarded", "error"])
    print(table.round(1).to_string())
    reported = table["by_loo"].fillna(table["by_folds"])
    sys.exit(int((reported > MOST_ERRORS * table["error"]).any()))


if __name__ == "__main__":
    main()
