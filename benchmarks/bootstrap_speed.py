"""Time 1,000 bootstrap refits of Lee-Carter: England & Wales males, 55-89, 1961-2011.

python benchmarks/bootstrap_speed.py
"""

from __future__ import annotations

import time

from common import read_population

import bayesmort as bm


def main() -> None:
    data = read_population("GBRTENW", "male", (55, 89), (1961, 2011))
    fit = bm.LeeCarter().fit(data, "ml")
    print("Target: under 10 s.")
    for kind, cores in (("semiparametric", 1), ("residual", 1), ("semiparametric", 2)):
        wall, cpu = time.perf_counter(), time.process_time()
        result = bm.bootstrap(fit, 1000, kind=kind, seed=1, cores=cores, progress=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"{kind:<15} cores={cores}  {wall:5.1f} s; {cpu:4.1f} CPU seconds in this process; "
            f"{result.parameters.sizes['draw']} refits converged"
        )


if __name__ == "__main__":
    main()
