"""Time classical Lee-Carter beside R's gnm and pystmomo: England & Wales males, 0-89, 1841-2016.

    python benchmarks/gapc_speed.py

It needs Rscript with gnm (Debian's r-cran-gnm) and an importable pystmomo, and skips either if it
is missing. Each time is of the fit alone, with the data in memory.
"""

from __future__ import annotations

import importlib.util
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import read_population

import bayesmort as bm

# The age effects are eliminated, which is the quickest way that gnm offers to fit this model.
GNM = """
library(gnm)
cells <- transform(read.csv(commandArgs(TRUE)[1]), age = factor(age), year = factor(year))
set.seed(1)
time <- system.time(fit <- suppressWarnings(gnm(
  deaths ~ Mult(age, year) + offset(log(exposure)), eliminate = age, family = poisson,
  data = cells, verbose = FALSE)))
cat(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]], deviance(fit))
"""


def time_fit(fit: Callable[[], Any], repeats: int) -> tuple[float, float, float]:
    """The median wall and CPU seconds, and the deviance."""
    walls, cpus = [], []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = fit()
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
    return statistics.median(walls), statistics.median(cpus), float(result.deviance)


def time_gnm(data: bm.MortalityData) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        cells, script = Path(folder, "cells.csv"), Path(folder, "fit.R")
        data.to_xarray()[["deaths", "exposure"]].to_dataframe().to_csv(cells)
        script.write_text(GNM)
        output = subprocess.check_output(["Rscript", script, cells], text=True)
    wall, cpu, deviance = map(float, output.split())
    return wall, cpu, deviance


def main() -> None:
    data = read_population("GBRTENW", "male", (0, 89), (1841, 2016))
    times = {"bayesmort": time_fit(lambda: bm.LeeCarter().fit(data, "ml"), 9)}
    if importlib.util.find_spec("pystmomo"):
        import pystmomo

        arrays = data.deaths.to_numpy().copy(), data.exposure.to_numpy().copy()
        times["pystmomo"] = time_fit(
            lambda: pystmomo.lc().fit(*arrays, ages=data.ages.copy(), years=data.years.copy()), 3
        )
    else:
        print("Skipped pystmomo, which is not installed.")
    if shutil.which("Rscript"):
        times["gnm"] = time_gnm(data)
    else:
        print("Skipped gnm, since there is no Rscript.")
    for name, (wall, cpu, deviance) in times.items():
        ratio = cpu / times["bayesmort"][1]
        print(
            f"{name:<10} {wall:7.3f} s {cpu:7.3f} CPU s ({ratio:5.1f}x)  deviance {deviance:,.2f}"
        )


if __name__ == "__main__":
    main()
