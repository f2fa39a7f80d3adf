"""Time and memory of reading: a folder of HMD files, and CSV files of growing size.

BAYESMORT_HMD_DIR=... python benchmarks/reading.py
"""

from __future__ import annotations

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import hmd_dir

import bayesmort as bm

# The usual size is that of one national table: ages 0-110 over 100 years.
AGES, USUAL_YEARS = 111, 100


def timed(read: Callable[[], object], repeats: int = 3) -> tuple[float, float]:
    """The least wall and CPU seconds of a few runs."""
    runs = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        read()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return min(wall for wall, _ in runs), min(cpu for _, cpu in runs)


def peak_megabytes(read: Callable[[], object]) -> float:
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def write_table(path: Path, n_years: int, separator: str, decimal: str) -> None:
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(1000, 1000 + n_years), range(AGES)])
    exposure = rng.uniform(1e3, 1e5, len(cells)).round(2)
    table = pd.DataFrame({"deaths": rng.poisson(exposure / 100), "exposure": exposure}, cells)
    table.to_csv(path, sep=separator, decimal=decimal, index_label=["year", "age"])


def time_areas(path: Path) -> None:
    """3,000 areas by sex, year and age group, which is 2,052,000 rows."""
    rng = np.random.default_rng(0)
    areas, ages = [f"{code:05d}" for code in range(3000)], [0, 1, *range(5, 90, 5)]
    cells = pd.MultiIndex.from_product([areas, ["female", "male"], range(2001, 2019), ages])
    exposure = rng.uniform(500, 5000, len(cells)).round(2)
    table = pd.DataFrame({"deaths": rng.poisson(exposure / 100), "exposure": exposure}, cells)
    table.to_csv(path, index_label=["region", "sex", "year", "age"])
    wall, cpu = timed(partial(bm.read_table, path, strata=["region", "sex"]), repeats=1)
    print(f"{len(table):,} rows as 6,000 strata: {wall:.1f} s, {cpu:.1f} CPU s")


def main() -> None:
    warnings.simplefilter("ignore", bm.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for style, marks in (("commas", ",."), ("semicolons, decimal commas", ";,")):
            costs = []
            for n_years in (USUAL_YEARS, 10 * USUAL_YEARS):
                write_table(path, n_years, *marks)
                read = partial(bm.read_table, path)
                costs.append(np.array([*timed(read), peak_megabytes(read)]))
                print(
                    "CSV with {}, {:,} rows: {:.3f} s, {:.3f} CPU s, {:.1f} MB".format(
                        style, n_years * AGES, *costs[-1]
                    )
                )
            print("  ratios: {:.1f} wall, {:.1f} CPU, {:.1f} memory".format(*costs[1] / costs[0]))
        time_areas(path)
    read_pool = partial(bm.read_hmd_pool, hmd_dir(), sex="female")
    wall, cpu = timed(read_pool, repeats=2)
    print(f"{len(read_pool().populations)} HMD populations: {wall:.2f} s, {cpu:.2f} CPU s")


if __name__ == "__main__":
    main()
