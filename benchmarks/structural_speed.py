"""The time and memory of the structural model, and how far its three methods agree.

    python benchmarks/structural_speed.py gradient
    python benchmarks/structural_speed.py ml laplace nuts [--ages 60 89]

The methods fit `recommended()` to French males in 1967-2016 and forecast 20 years. Each is compared
with the last one named.
"""

from __future__ import annotations

import argparse
import resource
import sys
import time

import numpy as np
import xarray as xr
from common import read_population

import bayesmort as bm


def time_gradient() -> None:
    model = bm.StructuralGP()
    for ages in ((60, 89), (0, 100)):
        for n_years in (25, 50, 100):
            data = read_population("FRATNP", "female", ages, (2017 - n_years, 2016))
            constants = model._prepare(data)
            likelihood, cpu = model._marginal(data, constants), time.process_time()
            for _ in range(10):
                likelihood(constants["start"].to_numpy())
            each = (time.process_time() - cpu) * 100
            print(f"{len(data.ages)} ages x {n_years} years: {each:.1f} CPU ms a gradient")


def time_method(method: str, ages: tuple[int, int]) -> xr.DataArray:
    """Print the cost, and return the log of the forecast's lower limit, centre and upper limit."""
    data = read_population("FRATNP", "male", ages, (1967, 2016))
    wall, cpu = time.perf_counter(), time.process_time()
    fit = bm.recommended().fit(data, method, seed=1, progress=False)
    forecast = fit.forecast(20, seed=1)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    own, worker = (
        resource.getrusage(whose).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        for whose in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    checks = [member.diagnostics._figures() for member in fit.members.values()]
    print(
        f"{method}: {wall:.1f} s, {cpu:.1f} CPU s, peak {own:.2f} GB and {worker:.2f} in a worker,",
        f"converged: {fit.converged}",
        *checks,
        flush=True,
    )
    lower, upper = forecast.interval(0.95).drop_vars("bound")
    return np.log(xr.concat([lower, forecast.central, upper], "limit"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["gradient", "ml", "laplace", "nuts"])
    parser.add_argument("--ages", nargs=2, type=int, default=(0, 100))
    arguments = parser.parse_args()
    if "gradient" in arguments.parts:
        time_gradient()
    methods = [part for part in arguments.parts if part != "gradient"]
    limits = {method: time_method(method, tuple(arguments.ages)) for method in methods}
    for method in methods[:-1]:
        ours, theirs = limits[method], limits[methods[-1]]
        gap = float(np.sqrt(((ours[1] - theirs[1]) ** 2).mean()))
        width = float(((ours[2] - ours[0]) / (theirs[2] - theirs[0])).mean())
        print(f"{method} against {methods[-1]}: centres {gap:.4f} apart (RMS), width x {width:.3f}")


if __name__ == "__main__":
    main()
