"""What each part of the engine buys: CPU seconds with it and without it.

    python benchmarks/engine_parts.py [--again] [PART ...]

Without a part, its work goes by the public route of PyTensor, nutpie or ArviZ. A part that changes
what is compiled is timed by whole processes, in cache folders of their own: once with them empty,
and then the better of two warm runs. Any other is timed by a further fit within one process, as in
a backtest. Finished runs are kept.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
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


def fit(model: bm.Model) -> None:
    model.fit(bm.load_denmark("male").select(ages=(55, 89)), seed=1, cores=1)


def fit_mixed_effects() -> None:
    """As the first of its kind, whose functions are still to be built."""
    from bayesmort.inference.execution import compilation

    compilation._cache.clear()
    fit(bm.MixedEffectsGP())


CASES = {
    "lee_carter": partial(fit, bm.LeeCarter(likelihood="negative_binomial")),
    "renshaw_haberman": partial(fit, bm.RenshawHaberman(likelihood="negative_binomial")),
    "mixed_effects": fit_mixed_effects,
}
CASE_OF_PART = {
    "tape": "lee_carter",
    "kernels": "renshaw_haberman",
    "native": "renshaw_haberman",
    "interpreter": "mixed_effects",
    "function_cache": "lee_carter",
    "diagnostics": "lee_carter",
}


def run_here(case: str, *left_out: str) -> None:
    warnings.simplefilter("ignore")
    for part in left_out:
        globals()[f"without_{part}"]()
    CASES[case]()


def time_further_fits(part: str) -> dict[str, float]:
    def seconds(*left_out: str) -> float:
        start = time.process_time()
        run_here(CASE_OF_PART[part], *left_out)
        return time.process_time() - start

    seconds()
    return {"warm with": seconds(), "warm without": seconds(part)}


def time_processes(*variant: str) -> dict[str, float]:
    seconds = []
    with tempfile.TemporaryDirectory() as caches:
        environment = os.environ | {
            "PYTENSOR_FLAGS": f"base_compiledir={caches}/pytensor",
            "NUMBA_CACHE_DIR": f"{caches}/numba",
        }
        for _ in range(1 + WARM_RUNS):
            command = [sys.executable, __file__, "--run", *variant]
            _, status, usage = os.wait4(subprocess.Popen(command, env=environment).pid, 0)
            if status:
                sys.exit(f"{variant} failed.")
            seconds.append(usage.ru_utime + usage.ru_stime)
    return {"empty": seconds[0], "warm": min(seconds[1:])}


def time_part(part: str, records: Records) -> dict[str, float]:
    if part not in CHANGE_WHAT_IS_COMPILED:
        if part not in records:
            command = [sys.executable, __file__, "--further", part]
            records.add(part, json.loads(subprocess.check_output(command).splitlines()[-1]))
        return records[part]
    row, case = {}, CASE_OF_PART[part]
    for side, variant in {"with": (case,), "without": (case, part)}.items():
        if (key := " ".join(variant)) not in records:
            records.add(key, time_processes(*variant))
        row |= {f"{caches} {side}": seconds for caches, seconds in records[key].items()}
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=list(CASE_OF_PART), help=", ".join(CASE_OF_PART)
    )
    parser.add_argument("--again", action="store_true", help="replace finished runs")
    parser.add_argument("--run", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--further", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.further:
        print(json.dumps(time_further_fits(options.further)))
        return
    if options.run:
        run_here(*options.run)
        return

    records = Records(f"engine-parts-pymc-{version('pymc')}")
    if options.again:
        records.clear()
    rows = {(part, CASE_OF_PART[part]): time_part(part, records) for part in options.parts}
    print(pd.DataFrame(rows).T.sort_index(axis=1).round(1).to_string())


if __name__ == "__main__":
    main()
