"""Records of lives: the time and memory of reading them, and the coverage of ratios by amounts.

python benchmarks/registers.py speed
python benchmarks/registers.py coverage
"""

from __future__ import annotations

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmort as bm

EDGES = np.arange(60, 112)
TABLE = pd.Series(0.008 * 1.1 ** (EDGES[:-1] - 60), EDGES[:-1])
RATIO = 0.85


def scheme(count: int, years: float, spread: float, seed: int) -> pd.DataFrame:
    """Lives from 2010 in decimal years, who die at `RATIO` times the table's rates."""
    rng = np.random.default_rng(seed)
    hazards, ages = np.r_[0, np.cumsum(RATIO * TABLE)], rng.uniform(60, 90, count)
    fatal = np.interp(ages, EDGES, hazards) + rng.exponential(size=count)
    lived, entry = np.interp(fatal, hazards, EDGES) - ages, 2010 + rng.random(count)
    columns = {"born": entry - ages, "entry": entry, "exit": entry + np.minimum(lived, years)}
    columns |= {"died": 1 * (lived < years), "pension": rng.lognormal(9, spread, count).round(2)}
    columns |= {"sex": rng.choice(["F", "M"], count), "band": rng.integers(1, 6, count)}
    return pd.DataFrame(columns).rename_axis("id")


def write(count: int, path: Path) -> None:
    lives = scheme(count, years=10, spread=1, seed=1)
    for name in ("born", "entry", "exit"):
        codes, days = pd.factorize(((lives[name] - 1970) * 365.25).astype(int))
        lives[name] = pd.to_datetime(days, unit="D").strftime("%d/%m/%Y")[codes]
    lives.to_csv(path)


def timed_reading(path: Path) -> tuple[float, float]:
    """CPU seconds, and the process's peak memory in GB."""
    read, start = bm.read_records, time.process_time()
    read(path, birth="born", amount="pension", strata=["sex", "band"], life="id")
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def speed() -> None:
    # Each step has a process of its own, so that the peak is that of reading alone.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lives.csv"
        for count in (250_000, 500_000, 1_000_000):
            pool.submit(write, count, path).result()
            seconds, memory = pool.submit(timed_reading, path).result()
            print(f"{count:>9,} records: {seconds:.1f} s, {memory:.2f} GB", flush=True)


def coverage() -> None:
    for count, spread in ((500, 1.5), (5000, 1.0), (5000, 1.5), (5000, 2.0)):
        tables = []
        for seed in range(200):
            data = bm.read_records(scheme(count, 5, spread, seed), birth="born", amount="pension")
            tables.append(bm.actual_over_expected(data, TABLE, amounts=True))
        table = pd.concat(tables)
        held = ((table["lower"] < RATIO) & (table["upper"] > RATIO)).mean()
        print(f"{count:>5,} lives, sd of log pensions {spread}: {held:.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["speed", "coverage"])
    {"speed": speed, "coverage": coverage}[parser.parse_args().task]()
