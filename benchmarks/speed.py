"""Whole processes of "nuts", side by side with the same model in plain PyMC.

    python benchmarks/speed.py --baseline plain_pymc.py [--repeats 3] [--cold] [CASE ...]

The baseline is a script that takes the argument LC, fits a negative binomial Lee-Carter model to
the same data with `pm.sample`'s defaults, and prints {"min_ess": ..., "max_r_hat": ...}.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

# Each case is a model, then the ages and years of England & Wales males.
CASES = {
    "lee_carter": ("LeeCarter", (55, 89), (1961, 2011)),
    "renshaw_haberman": ("RenshawHaberman", (55, 89), (1961, 2011)),
    "m6": ("M6", (55, 89), (1961, 2011)),
    "refit": ("LeeCarter", (55, 89), (1961, 2011)),
    "large": ("LeeCarter", (0, 100), (1841, 2020)),
}


def run_case(case: str) -> dict[str, float]:
    from common import read_population

    import bayesmort as bm

    name, ages, years = CASES[case]
    model = getattr(bm, name)(likelihood="negative_binomial")
    fit = model.fit(read_population("GBRTENW", "male", ages, years), seed=1, progress=False)
    more = {}
    if case == "large":
        more["elpd_loo"] = bm.compare({name: fit})["elpd_loo"].item()
    if case == "refit":
        from numba.core import event

        other = read_population("FRATNP", "female", ages, years)
        start = time.perf_counter()
        with event.install_recorder("numba:compile") as compilations:
            fit = model.fit(other, seed=1, progress=False)
        more = {"refit_seconds": time.perf_counter() - start, "compiled": len(compilations.buffer)}
    return {"min_ess": fit.diagnostics.min_ess, "max_r_hat": fit.diagnostics.max_r_hat, **more}


def time_process(command: list[str], cold: bool) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *command],
            env=os.environ | (caches if cold else {}),
            stdout=subprocess.PIPE,
            text=True,
        )
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    result = json.loads(output.splitlines()[-1])
    speed = result["min_ess"] / seconds
    return {"seconds": seconds, **result, "ess_per_second": speed, "gb": usage.ru_maxrss / 2**20}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--baseline", help="the script in plain PyMC")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cold", action="store_true", help="empty the compilers' caches")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(run_case(options.cases[0])))
        return

    import pandas as pd

    commands = {case: [__file__, "--child", case] for case in options.cases}
    if options.baseline:
        commands = {"baseline": [options.baseline, "LC"], **commands}
    rows = []
    # The cases take turns, so that a change in the machine's load falls on all alike.
    # A first round may have to fill the caches, and the median then leaves it out.
    for _ in range(options.repeats):
        for case, command in commands.items():
            rows.append({"case": case, **time_process(command, options.cold)})
            print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).groupby("case", sort=False).median()
    if options.baseline:
        table["times_baseline"] = table["ess_per_second"] / table.loc["baseline", "ess_per_second"]
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
