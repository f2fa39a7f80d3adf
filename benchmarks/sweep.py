"""Every graph by "nuts" with default settings, on large and tiny populations, and by "laplace".

    python benchmarks/sweep.py
    python benchmarks/sweep.py LeeCarter M7 --ages old --populations ISL fund
    python benchmarks/sweep.py --show

Finished fits are kept in benchmarks/results/, so a run resumes; --again repeats them.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import read_population, result_path
from records import Records

import bayesmort as bm
from bayesmort.inference.checks.diagnostics import flatten
from bayesmort.results.draws import thinned

POPULATIONS = ("USA", "DNK", "ISL", "fund")
AGES = {"old": (60, 89), "all": (0, 89)}
YEARS = (1990, 2019)
LAW_YEARS = (2015, 2019)  # A law is fitted to each year apart, so more years add nothing new.
FUND_DEATHS = 200
HORIZON, PATHS = 20, 2000
# "laplace" is far if more than 5% of the fitted or of the forecast log rates are off by this much.
FAR_SHIFT, FAR_RATIO = 0.5, 4 / 3

# One model for each graph: LeeMiller and BoothMaindonaldSmith share that of LeeCarterSVD, and
# AgeClusters and NearestAges that of AgeBands. Ensembles and searches fit these as members.
BOTH, OLD, ALL = ("old", "all"), ("old",), ("all",)
MODELS = {
    "LeeCarter": BOTH, "CBD": OLD, "RenshawHaberman": BOTH, "M7": OLD, "MixedEffectsGP": BOTH,
    "APC": BOTH, "M6": OLD, "Plat": BOTH, "M8": OLD, "LeeCarterSVD": BOTH, "StructuralGP": BOTH,
    "LiLee": BOTH, "HyndmanUllah": BOTH, "PSplines": BOTH, "HatzopoulosSagianou": BOTH,
    "CommonAgeEffect": BOTH, "TimeShift": BOTH, "AgeBands": BOTH, "Gompertz": OLD, "Makeham": OLD,
    "Kannisto": OLD, "Perks": OLD, "Weibull": OLD, "DeMoivre": OLD, "Siler": ALL,
    "HeligmanPollard": ALL,
}  # fmt: skip
POOLED = ("LiLee", "CommonAgeEffect", "TimeShift")
KINDS = ("parameters", "fitted", "forecast")


@cache
def population(code: str, sex: str, ages: str) -> bm.MortalityData:
    if code != "fund":
        return read_population(code, sex, AGES[ages], YEARS)
    nation = read_population("GBRTENW", sex, AGES[ages], YEARS)
    deaths, exposure = nation.deaths.to_numpy(), nation.exposure.to_numpy()
    share = FUND_DEATHS / deaths.sum(axis=0).mean()
    drawn = np.random.default_rng(["male", "female"].index(sex)).poisson(share * deaths)
    return bm.MortalityData.from_arrays(
        drawn, share * exposure, ages=nation.ages, years=nation.years
    )


def read(model: bm.Model, code: str, ages: str) -> bm.MortalityData:
    if model.name in POOLED:
        return bm.combine({sex: population(code, sex, ages) for sex in ("male", "female")})
    return population(code, "male", ages).select(
        years=LAW_YEARS if isinstance(model, bm.Law) else YEARS
    )


def moments(fit: bm.Fit) -> dict[str, Any]:
    """The mean and the standard deviation of each parameter, fitted log rate and future one."""
    fewer = thinned(fit, PATHS)
    parameters = flatten(fit.parameters)[1]
    rates = fewer.fitted_rates, fit.forecast(HORIZON, n_paths=PATHS, seed=1).death_rates
    with np.errstate(all="ignore"):
        draws = [parameters.reshape(len(parameters), -1).T]
        draws += [np.log(each.to_numpy()).reshape(-1, each[0, 0].size) for each in rates]
        return {k: np.array([x.mean(0), x.std(0)]) for k, x in zip(KINDS, draws, strict=True)}


def distance(exact: np.ndarray, rough: np.ndarray) -> dict[str, float]:
    """The shift in standard deviations, and the ratio of those, that 95% of the values are within.

    The ratio is the larger standard deviation over the smaller.
    """
    # Constraints fix some parameters, and De Moivre's rates can be infinite.
    varying = exact[1] > 1e-9 * np.maximum(np.abs(exact[0]), 1e-2)
    (mean, sd), (rough_mean, rough_sd) = exact[:, varying], rough[:, varying]
    errors = {
        "shift": np.abs(rough_mean - mean) / sd,
        "ratio": np.maximum(rough_sd / sd, sd / rough_sd),
    }
    return {
        name: float(np.quantile(np.where(np.isnan(error), np.inf, error), 0.95, method="higher"))
        for name, error in errors.items()
    }


def measure(name: str, code: str, ages: str, method: str, cores: int | None) -> dict[str, Any]:
    model = getattr(bm, name)()
    data, started = read(model, code, ages), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bm.BayesmortWarning)
        try:
            fit = model.fit(data, method, seed=1, cores=cores, progress=False)
        except bm.BayesmortError as error:
            return {"error": f"{type(error).__name__}: {error}"}
        seconds, found = time.process_time() - started, moments(fit)
    result = {
        "converged": fit.converged,
        "warned": any(
            each.category is bm.ConvergenceWarning or '"laplace" may be off' in str(each.message)
            for each in caught
        ),
        "problems": fit.diagnostics.problems,
        "cpu_seconds": seconds,
        **fit._sample_stats.attrs,
    }
    path = result_path(f"sweep-{name}-{code}-{ages}.npz")
    if method == "nuts":
        np.savez(path, **found)
        checks = fit.diagnostics
        return result | {
            "r_hat": checks.max_r_hat,
            "ess": checks.min_ess,
            "divergences": checks.n_divergences,
        }
    with np.load(path) as exact:
        for kind in KINDS:
            result |= {f"{kind}_{k}": x for k, x in distance(exact[kind], found[kind]).items()}
    return result


def table(records: Records, method: str) -> pd.DataFrame:
    rows = {tuple(key.split()[:3]): row for key, row in records.items() if key.endswith(method)}
    frame = pd.DataFrame.from_dict(rows, orient="index")
    return frame.rename_axis(["model", "population", "ages"])


def show(records: Records) -> bool:
    """Print both tables, and say whether 95% of the fits converged and every other one warned."""
    nuts, laplace = table(records, "nuts"), table(records, "laplace")
    if "error" in nuts:
        print(*(f"{case}: {error}" for case, error in nuts["error"].dropna().items()), sep="\n")
    passed = nuts["converged"].eq(True)
    columns = ["r_hat", "ess", "divergences", "target_accept", "converged", "cpu_seconds"]
    print(nuts[columns].round({"r_hat": 3, "ess": 0, "cpu_seconds": 0}).to_string())
    silent = ~passed & nuts["warned"].eq(False)
    print(f"\n{passed.sum()} of {len(nuts)} converged; {silent.sum()} failed in silence.\n")

    # Only a run that converged is a yardstick.
    laplace = laplace[passed.reindex(laplace.index)]
    shifts, ratios = (laplace[[f"{k}_{name}" for k in KINDS]] for name in ("shift", "ratio"))
    rates = pd.concat([shifts.iloc[:, 1:] <= FAR_SHIFT, ratios.iloc[:, 1:] <= FAR_RATIO], axis=1)
    verdicts = laplace[["warned"]].assign(far=~rates.all(axis=1))
    print(pd.concat([shifts, ratios, verdicts], axis=1).to_string(float_format="{:.3g}".format))
    print(pd.crosstab(verdicts["far"], verdicts["warned"]))
    return bool(passed.mean() >= 0.95 and not silent.any())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--populations", nargs="+", default=POPULATIONS)
    parser.add_argument("--ages", nargs="+", choices=BOTH, default=BOTH)
    parser.add_argument("--again", nargs="+", choices=["nuts", "laplace"], default=[])
    parser.add_argument("--cores", type=int)
    parser.add_argument("--show", action="store_true", help="print what is finished, and fit none")
    options = parser.parse_args()

    records = Records("sweep")
    names = () if options.show else options.models
    for ages, name, code in product(options.ages, names, options.populations):
        if ages not in MODELS[name]:
            continue
        again = False
        for method in ("nuts", "laplace"):
            key = f"{name} {code} {ages} {method}"
            # The distance of "laplace" is out of date once "nuts" has run again.
            if again := again or key not in records or method in options.again:
                records.add(key, measure(name, code, ages, method, options.cores))
                print(key, records[key], file=sys.stderr, flush=True)
            if "error" in records[key]:
                break
    sys.exit(0 if show(records) else 1)


if __name__ == "__main__":
    main()
