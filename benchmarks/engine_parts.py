"""What each part of the engine buys: CPU seconds of a whole process, with it and without it.

    python benchmarks/engine_parts.py [--again] [PART ...]

Without a part, its work goes by the public route of PyTensor, nutpie or ArviZ. A warm time is the
better of two runs. A part that changes what is compiled is also timed with empty caches, in folders
of its own. Finished runs are kept.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from records import Records

import bayesmort as bm

WARM_RUNS = 2
CHANGE_WHAT_IS_COMPILED = {"tape", "kernels", "native"}


def without_tape() -> None:
    from bayesmort.inference.execution import density

    def refuse(*arguments: Any) -> None:
        raise density.UnsupportedError("this benchmark's graph")

    density._as_tape = refuse


def without_kernels() -> None:
    from bayesmort.inference.execution import fused

    fused._by_cell = lambda operation, *cells: fused._PLAIN[operation.kernel](*cells)


def without_native() -> None:
    from bayesmort.inference import compat
    from bayesmort.inference.samplers import nuts

    compat._reported.add("nutpie")
    nuts.nutpie_takes_c_functions = lambda: False


def without_interpreter() -> None:
    import pytensor

    from bayesmort.inference.execution import interpreter

    # PyTensor's Python linker is its only route that waits for no compiler.
    linker = pytensor.compile.Mode("py", None)
    interpreter.Interpreted = partial(pytensor.function, mode=linker, on_unused_input="ignore")


def without_function_cache() -> None:
    from bayesmort.inference.execution import compilation

    compilation._structure = lambda inputs, outputs: object()


def without_diagnostics() -> None:
    import arviz as az
    import xarray as xr

    from bayesmort.inference.checks import diagnostics

    def by_arviz(function: Any, draws: np.ndarray, **options: Any) -> np.ndarray:
        labelled = xr.Dataset({"x": (("element", "chain", "draw"), draws)})
        return function(labelled, **options)["x"].to_numpy()

    diagnostics.r_hat_and_ess = lambda draws: (by_arviz(az.rhat, draws), by_arviz(az.ess, draws))
    diagnostics.tail_ess = partial(by_arviz, az.ess, method="tail", prob=(0.05, 0.95))


def fit(model: bm.Model, sexes: tuple[str, ...] = ("male",)) -> None:
    for sex in sexes:
        model.fit(bm.load_denmark(sex).select(ages=(55, 89)), seed=1, cores=1)


LEE_CARTER = bm.LeeCarter(likelihood="negative_binomial")
CASES = {
    "lee_carter": partial(fit, LEE_CARTER),
    "renshaw_haberman": partial(fit, bm.RenshawHaberman(likelihood="negative_binomial")),
    "mixed_effects": partial(fit, bm.MixedEffectsGP()),
    "six_lee_carters": partial(fit, LEE_CARTER, ("male", "female") * 3),
}
CASE_OF_PART = {
    "tape": "lee_carter",
    "kernels": "renshaw_haberman",
    "native": "renshaw_haberman",
    "interpreter": "mixed_effects",
    "function_cache": "six_lee_carters",
    "diagnostics": "six_lee_carters",
}


def run_here(case: str, *left_out: str) -> None:
    warnings.simplefilter("ignore")
    for part in left_out:
        globals()[f"without_{part}"]()
    CASES[case]()


def cpu_seconds(variant: tuple[str, ...], settings: dict[str, str]) -> float:
    command = [sys.executable, __file__, "--run", *variant]
    _, status, usage = os.wait4(subprocess.Popen(command, env=os.environ | settings).pid, 0)
    if status:
        sys.exit(f"{variant} failed.")
    return usage.ru_utime + usage.ru_stime


def time_variant(variant: tuple[str, ...], from_empty: bool) -> dict[str, float]:
    seconds, settings = {}, {}
    with tempfile.TemporaryDirectory() as caches:
        if from_empty:
            settings["PYTENSOR_FLAGS"] = f"base_compiledir={caches}/pytensor"
            settings["NUMBA_CACHE_DIR"] = f"{caches}/numba"
            seconds["empty"] = cpu_seconds(variant, settings)
        seconds["warm"] = min(cpu_seconds(variant, settings) for _ in range(WARM_RUNS))
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=list(CASE_OF_PART), help=", ".join(CASE_OF_PART)
    )
    parser.add_argument("--again", action="store_true", help="replace finished runs")
    parser.add_argument("--run", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.run:
        run_here(*options.run)
        return

    records, rows = Records(f"engine-parts-pymc-{version('pymc')}"), {}
    if options.again:
        records.clear()
    for part in options.parts:
        case = CASE_OF_PART[part]
        sides = {"with": (case,), "without": (case, part)}
        row = rows[part, case] = {}
        for side, variant in sides.items():
            if (key := " ".join(variant)) not in records:
                records.add(key, time_variant(variant, part in CHANGE_WHAT_IS_COMPILED))
            row |= {f"{caches} {side}": seconds for caches, seconds in records[key].items()}
    print(pd.DataFrame(rows).T.sort_index(axis=1).round(1).to_string())


if __name__ == "__main__":
    main()
