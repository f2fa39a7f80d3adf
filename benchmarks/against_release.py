"""How far each model's "ml" forecast lies from that of an earlier version, on fixed seeds.

    python benchmarks/against_release.py FOLDER

FOLDER is a checkout of that version, such as one made by `git worktree add FOLDER 1241903`. The
figures are the largest relative differences in any cell, of the centre and of 200 paths. The paths
take a NumPy generator, since a whole number as the seed is mixed with the data from version 0.3 on.
Every model runs with its defaults, and a few with shocks, steering and an actual jump-off too.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

POOLED = {"CommonAgeEffect", "LiLee", "PopulationGroups", "PopulationSearch", "TimeShift"}
POOLED |= {"TimeShiftEnsemble"}
# One for each way of estimating a shock, and a combination.
WITH_OPTIONS = {"LeeCarter", "APC", "LeeCarterSVD", "LiLee", "StructuralGP", "Ensemble"}
SHOCKS = {"shocks": [2011, 2012], "shock_fade": 0.5}
STEERING = {"long_term_rate": 0.015, "jump_off": "actual"}


def write_forecasts(path: str, names: list[str]) -> None:
    """Run under either version: save the forecasts of the named models, or of all."""
    import bayesmort as bm

    warnings.simplefilter("ignore")
    public = {name: getattr(bm, name) for name in names or bm.__all__}
    sexes = {sex: bm.load_denmark(sex).select(ages=(55, 89)) for sex in ("male", "female")}
    arrays = {}

    def record(case: str, fit: bm.Fit, **options: Any) -> None:
        forecast = fit.forecast(20, n_paths=200, seed=np.random.default_rng(1), **options)
        arrays[f"{case}: centre"] = forecast.central.to_numpy()
        arrays[f"{case}: paths"] = forecast.death_rates.to_numpy()

    for name, kind in public.items():
        is_model = isinstance(kind, type) and issubclass(kind, bm.Model)
        if not is_model or name in ("Model", "Law", "Edited"):
            continue
        data = bm.combine(sexes) if name in POOLED else sexes["male"]
        if name in ("HeligmanPollard", "Siler"):
            data = bm.load_denmark("male").select(ages=(0, 89), years=(2003, 2012))
        needed = {}
        if name == "Relative":
            needed["reference"] = bm.LeeCarter().fit(sexes["female"], "ml")
        record(name, kind(**needed).fit(data, "ml", seed=1))
        # Version 0.1 has no steering.
        if name in WITH_OPTIONS and "long_term_rate" in signature(bm.Fit.forecast).parameters:
            fit = kind(**SHOCKS).fit(data, "ml", seed=1)
            record(f"{name} with shocks", fit)
            record(f"{name} with shocks, steered", fit, **STEERING)
    np.savez(path, **arrays)


def forecasts_of(tree: Path, names: list[str]) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "forecasts.npz"))
        command = [sys.executable, __file__, "--write", path, *names]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tree)}, check=True)
        with np.load(path) as arrays:
            return dict(arrays)


def main(release: str) -> None:
    before = forecasts_of(Path(release).resolve(), [])
    cases = [key.removesuffix(": centre") for key in before if key.endswith(": centre")]
    after = forecasts_of(Path(__file__).resolve().parents[1], [c for c in cases if " " not in c])
    for case in cases:
        keys = f"{case}: centre", f"{case}: paths"
        gaps = [np.abs(after[key] / before[key] - 1).max() for key in keys]
        print(f"{case:34} {gaps[0]:9.1e} {gaps[1]:9.1e}{'' if max(gaps) <= 1e-8 else '  differs'}")


if __name__ == "__main__":
    if sys.argv[1] == "--write":
        write_forecasts(sys.argv[2], sys.argv[3:])
    else:
        main(sys.argv[1])
