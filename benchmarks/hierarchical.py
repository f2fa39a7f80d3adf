"""Is the posterior of `Hierarchical` right, and how fast is it?

python benchmarks/hierarchical.py calibration    # of "nuts", resumably
python benchmarks/hierarchical.py distance       # of "laplace" from "nuts"
python benchmarks/hierarchical.py speed OTHER    # against recommended() in that checkout
python benchmarks/hierarchical.py ratings        # the intervals of Relative(formula=)
"""

from __future__ import annotations

import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from records import Records
from scipy import stats

import bayesmort as bm

SAMPLES = ("chain", "draw")
REPLICATIONS, KEPT, THINNING, BINS = 300, 24, 5, 5
TESTED = ("region_sd", "region_spatial_sd", "region_year_trend_sd", "dispersion")


def small_areas(deaths: np.ndarray) -> bm.MortalityData:
    """Six areas, two age groups and three years, with counts under 3 suppressed."""
    cells = [list("ABCDEF"), [70, 75], [2010, 2011, 2012]]
    table = pd.MultiIndex.from_product(cells, names=["region", "age", "year"]).to_frame(index=False)
    table = table.assign(deaths=np.where(deaths < 3, np.nan, deaths).ravel(), exposure=300.0)
    suppressed = (0, 2) if (deaths < 3).any() else None
    return bm.read_table(table, strata="region", age_widths=5, suppressed_counts=suppressed)


def calibration() -> None:
    """Ranks of simulated truths among the draws, which are uniform if the posterior is right."""
    wide = bm.Prior("LogNormal", mu=np.log(0.2), sigma=0.5)
    model = bm.Hierarchical(
        formula="region:year",
        neighbours={"region": [("A", "B"), ("B", "C"), ("C", "D"), ("D", "E")]},
        priors={
            "region_sd": wide,
            "region_spatial_sd": wide,
            "region_year_trend_sd": bm.Prior("LogNormal", mu=np.log(0.05), sigma=0.5),
            "dispersion": bm.Prior("LogNormal", mu=-4, sigma=0.7),
        },
        shocks=None,
    )
    truths = model.fit(small_areas(np.full((6, 2, 3), 9.0)), "prior", draws=REPLICATIONS, seed=1)
    simulated, records = truths.predict_deaths(seed=2).to_numpy()[0], Records("hierarchical")

    def quantities(fit: bm.Fit, deaths: np.ndarray) -> dict[str, np.ndarray]:
        rates = fit.fitted_rates.to_numpy()[0]
        size = 1 / fit.parameters["dispersion"].to_numpy()[0, :, None, None, None]
        share = size / (size + 300 * rates)
        exact = stats.nbinom.logpmf(deaths, size, share)
        cells = np.where(deaths < 3, stats.nbinom.logcdf(2, size, share), exact)
        return {name: fit.parameters[name].to_numpy()[0] for name in TESTED} | {
            "rate in A": rates[:, 0, 0, -1],
            "rate on the island": rates[:, -1, 1, 0],
            "log-likelihood": cells.sum(axis=(1, 2, 3)),
        }

    for number in sorted(set(range(REPLICATIONS)) - set(map(int, records))):
        deaths, settings = simulated[number], {"chains": 1, "draws": KEPT * THINNING, "tune": 40}
        fit = model.fit(small_areas(deaths), seed=number, cores=1, **settings)
        true, drawn = quantities(truths, deaths), quantities(fit, deaths)
        ranks = {name: int((drawn[name][::THINNING] < true[name][number]).sum()) for name in true}
        records.add(str(number), {"route": fit.provenance["sampler"], **ranks})
    table = pd.DataFrame(list(records.values()))
    print(table.pop("route").value_counts())
    for name, ranks in table.items():
        counts = np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)
        print(f"{name:22} {counts} p = {stats.chisquare(counts).pvalue:.3f}")


def distance() -> None:
    """On the men of the first 20 districts, 2008-2017."""
    from districts import PAIRS, TABLE, as_data

    regions = TABLE["region"].unique()[:20]
    chosen = TABLE["region"].isin(regions) & (TABLE["sex"] == "male") & (TABLE["year"] >= 2008)
    model = bm.Hierarchical(neighbours={"region": PAIRS[PAIRS.isin(regions).all(axis=1)]})
    log_rates = {}
    for method in ("laplace", "nuts"):
        start = time.process_time()
        fit = model.fit(as_data(TABLE[chosen]), method, seed=1, cores=1)
        print(method, f"{time.process_time() - start:.0f} CPU s", fit.diagnostics, flush=True)
        log_rates[method] = np.log(fit.fitted_rates)
    print(fit.provenance["sampler"])
    approximate, exact = log_rates.values()
    gaps = (approximate.mean(SAMPLES) - exact.mean(SAMPLES)) / exact.std(SAMPLES)
    widths = [
        each.quantile([0.025, 0.975], SAMPLES).diff("quantile") for each in (approximate, exact)
    ]
    ratios = (widths[0] / widths[1]).to_numpy()
    print(f"RMS gap {float(np.sqrt((gaps**2).mean())):.3f} standard deviations")
    print(f"Ratio of the 95% intervals: mean {ratios.mean():.3f}, sd {ratios.std():.3f}")
    print(f"Within 10%: {np.mean(np.abs(ratios - 1) < 0.1):.1%} of the cells")


MEN = """
import os, pandas as pd, bayesmort as bm
folder = os.environ["BAYESMORT_HMD_DIR"] + "/../regions/"
table = pd.read_csv(folder + "bavaria.csv.gz", dtype={"region": str})
table = table.query("sex == 'male' and year <= 2014")
"""
PROGRAMS = {
    "Hierarchical": """
pairs = pd.read_csv(folder + "bavaria_neighbours.csv", dtype=str)
data = bm.read_table(table, strata=["region", "sex"], open_age=True)
bm.Hierarchical(neighbours={"region": pairs}).fit(data, "laplace", seed=1).forecast(3, seed=1)
""",
    "recommended()": """
districts = table.groupby("region")[["year", "age", "deaths", "exposure"]]
data = bm.combine({name: bm.read_table(rows, open_age=True) for name, rows in districts})
bm.recommended().fit(data, "ml", seed=1).forecast(3, seed=1)
""",
}


def speed(other: str) -> None:
    """Whole processes, on the men of all 96 districts."""
    checkouts = Path(__file__).resolve().parents[1], Path(other)
    for (name, program), checkout in zip(PROGRAMS.items(), checkouts, strict=True):
        before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
        command = [sys.executable, "-W", "ignore", "-c", MEN + program]
        subprocess.run(command, cwd=checkout, check=True)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        print(f"{name}: {time.perf_counter() - start:.1f} s, {cpu:.1f} CPU s", flush=True)


def ratings() -> None:
    """How often the 95% intervals hold the true log ratios of sex and band, in 200 schemes."""
    ages, effects = np.arange(60, 100), {"sex": [-0.15, 0.15], "band": [0.2, 0.0, -0.2]}
    table = xr.DataArray(0.006 * np.exp(0.1 * (ages - 60)), {"age": ages})
    held: dict[bool, list[bool]] = {False: [], True: []}
    for seed in range(200):
        rng, count = np.random.default_rng(seed), 6000
        sex, band, age = (
            rng.integers(2, size=count),
            rng.integers(3, size=count),
            rng.integers(60, 95, count),
        )
        ratios = 0.85 * np.exp(np.take(effects["sex"], sex) + np.take(effects["band"], band))
        lived = rng.exponential(1 / (ratios * table.to_numpy()[age - 60]))
        lives = pd.DataFrame(
            {
                "born": 2015.25 - age,
                "entry": age,
                "exit": age + np.minimum(lived, 1),
                "died": lived < 1,
                "pension": rng.lognormal(8 + band, 0.8),
                "sex": np.array(["female", "male"])[sex],
                "band": np.array(["a", "b", "c"])[band],
            }
        )
        data = bm.read_records(lives, birth="born", amount="pension", strata=["sex", "band"])
        for amounts, hits in held.items():
            model = bm.Relative(reference=table, formula="sex + band", drift=False, amounts=amounts)
            drawn = model.fit(data, "laplace", draws=400, seed=1).parameters
            for name, true in effects.items():
                low, high = drawn[f"{name}_effect"].sortby(name).quantile([0.025, 0.975], SAMPLES)
                hits += ((low < true) & (high > true)).to_numpy().tolist()
    for amounts, hits in held.items():
        print(f"by {'amounts' if amounts else 'lives'}: {np.mean(hits):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmortWarning)
    tasks = {task.__name__: task for task in (calibration, distance, speed, ratings)}
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        sys.exit(__doc__)
    tasks[sys.argv[1]](*sys.argv[2:])
