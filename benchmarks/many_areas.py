"""Time and memory for simulated areas with neighbours: 2 sexes, 19 age groups and 20 years.

    python benchmarks/many_areas.py 300
    python benchmarks/many_areas.py 3000

It fits `Hierarchical`, forecasts ten years with 500 paths, and summarises each population's life
expectancy in the last of them, or with --every-year in all ten.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import Delaunay

import bayesmort as bm

N_PATHS = 500


def simulated(count: int) -> tuple[bm.MortalityData, pd.DataFrame]:
    """Areas of about 25,000 people around Denmark's rates, and their pairs of neighbours."""
    rng = np.random.default_rng(1)
    nation = bm.load_denmark(["female", "male"]).select(years=(1993, 2012))
    nation = nation.regroup(ages=[0, 1, *range(5, 90, 5)])
    codes = np.array([f"{number:05d}" for number in range(count)])
    places = rng.uniform(size=(count, 2))
    corners = Delaunay(places).simplices
    pairs = np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]])

    level = 0.1 * np.sin(9 * places).sum(axis=1) + rng.normal(0, 0.05, count)
    trend = np.outer(rng.normal(0, 0.003, count), nation.years - nation.years.mean())
    ratio = np.exp(level[:, None] + trend)[:, None, None, :]
    share = rng.lognormal(np.log(0.004), 0.7, count)[:, None, None, None]
    cells = {
        "deaths": rng.poisson(share * ratio * nation.deaths.to_numpy()),
        "exposure": share * nation.exposure.to_numpy(),
    }
    labels = pd.MultiIndex.from_product([codes, nation.populations], names=["region", "sex"])
    coords = {name: nation.deaths[name] for name in ("age", "age_width", "year")}
    dataset = xr.Dataset(
        {
            name: (nation.deaths.dims, values.reshape(len(labels), *values.shape[2:]))
            for name, values in cells.items()
        },
        coords | {"population": list(map(" ".join, labels))},
    )
    data = bm.MortalityData.from_xarray(dataset).with_strata(labels.to_frame(index=False))
    return data, pd.DataFrame(codes[pairs])


def done(step: str) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{step:16} at {time.process_time():6.0f} CPU seconds, peak {peak:.1f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", type=int)
    parser.add_argument("--every-year", action="store_true")
    options = parser.parse_args()

    data, pairs = simulated(options.areas)
    done("Data")
    model = bm.Hierarchical(neighbours={"region": pairs})
    fit = model.fit(data, "laplace", seed=1, cores=1, progress=False)
    done("Fit")
    forecast = fit.forecast(10, n_paths=N_PATHS, seed=1)
    done("Forecast")
    year = None if options.every_year else int(forecast.years[-1])
    table = bm.summarise(bm.life_expectancy(forecast, year=year))
    done("Life expectancy")
    print(table[["central", "lower", "upper"]].describe().round(2))


if __name__ == "__main__":
    main()
