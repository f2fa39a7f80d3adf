"""One timed case of `speed.py`, which prints its figures as a line of JSON.

It uses only what release 0.1 has too, so that both can run it.
"""

from __future__ import annotations

import json
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from common import read_population
from regions import simulated_regions

import bayesmort as bm

OLD_AGES, YEARS = (55, 89), (1961, 2011)
COUNTRIES = (
    "AUS", "AUT", "BEL", "CAN", "CHE", "CZE", "DNK", "ESP", "FIN", "FRATNP",
    "GBRTENW", "HUN", "ITA", "JPN", "NLD", "NOR", "POL", "PRT", "SWE", "USA",
)  # fmt: skip
COUNT_MODELS = ("LeeCarter", "RenshawHaberman", "M6")


def figures(fit: bm.Fit) -> dict[str, Any]:
    checks = fit.diagnostics
    return {"converged": fit.converged, "min_ess": checks.min_ess, "max_r_hat": checks.max_r_hat}


def model_of(name: str) -> bm.Model:
    options = {"likelihood": "negative_binomial"} if name in COUNT_MODELS else {}
    return getattr(bm, name)(**options)


def england(name: str, ages: tuple[int, int] = OLD_AGES) -> dict[str, Any]:
    data = read_population("GBRTENW", "male", ages, YEARS)
    return figures(model_of(name).fit(data, seed=1, progress=False))


def refit() -> dict[str, Any]:
    england("LeeCarter")
    data, start = read_population("FRATNP", "female", OLD_AGES, YEARS), time.perf_counter()
    fit = model_of("LeeCarter").fit(data, seed=1, progress=False)
    return figures(fit) | {"refit_seconds": time.perf_counter() - start}


def large() -> dict[str, Any]:
    data = read_population("GBRTENW", "male", (0, 100), (1841, 2020))
    fit = model_of("LeeCarter").fit(data, seed=1, progress=False)
    return figures(fit) | {"elpd_loo": bm.compare({"LeeCarter": fit})["elpd_loo"].item()}


def report() -> dict[str, Any]:
    from bayesmort.cli import main

    with tempfile.TemporaryDirectory() as folder:
        main(["report", "--out", folder, "--quiet"])
        return {kind: len(list(Path(folder, kind).iterdir())) for kind in ("tables", "plots")}


def regions(count: int) -> dict[str, Any]:
    fit = bm.recommended().fit(simulated_regions(count), "laplace", seed=1)
    forecast = fit.forecast(50, seed=1)
    forecast.interval(0.95)
    return {"converged": fit.converged, "paths": forecast.death_rates.sizes["draw"]}


def li_lee() -> dict[str, Any]:
    pool = bm.combine({code: read_population(code, "male", OLD_AGES, YEARS) for code in COUNTRIES})
    return figures(bm.LiLee().fit(pool, seed=1, progress=False))


def warm_up() -> dict[str, Any]:
    """Fill the compilers' caches."""
    for name in COUNT_MODELS:
        england(name)
    return {}


CASES: dict[str, Callable[[], dict[str, Any]]] = {
    "recommended": partial(england, "recommended"),
    "recommended_all_ages": partial(england, "recommended", (0, 100)),
    "mixed_effects": partial(england, "MixedEffectsGP"),
    "lee_carter": partial(england, "LeeCarter"),
    "renshaw_haberman": partial(england, "RenshawHaberman"),
    "m6": partial(england, "M6"),
    "first_lee_carter": partial(england, "LeeCarter"),
    "first_report": report,
    "refit": refit,
    "large": large,
    "regions_10": partial(regions, 10),
    "regions_100": partial(regions, 100),
    "li_lee": li_lee,
    "warm_up": warm_up,
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]]() | {"package": str(Path(bm.__file__).parents[1])}))
