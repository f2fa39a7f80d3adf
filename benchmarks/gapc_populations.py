"""Fit every preset by "ml" to each population and sex, ages 55-89, from 1970.

python benchmarks/gapc_populations.py
"""

from __future__ import annotations

import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from common import hmd_dir, read_population

import bayesmort as bm

MODELS = {
    "LeeCarter": bm.LeeCarter(),
    "LeeCarter, 2 terms": bm.LeeCarter(n_terms=2),
    "RenshawHaberman": bm.RenshawHaberman(),
    "RenshawHaberman, Hunt-Villegas": bm.RenshawHaberman(hunt_villegas=True),
    "RenshawHaberman, free loading": bm.RenshawHaberman(cohort_loading="free"),
    "APC": bm.APC(),
    "Plat": bm.Plat(),
    "Plat, reduced": bm.Plat(reduced=True),
    "CBD": bm.CBD(),
    "M6": bm.M6(),
    "M7": bm.M7(),
    "M8": bm.M8(),
    "M8, free pivot": bm.M8(pivot_age="free"),
}


def main() -> None:
    # Failures are listed below.
    warnings.simplefilter("ignore", bm.BayesmortWarning)
    codes = sorted(path.name.split(".")[0] for path in hmd_dir().glob("*.Deaths_1x1.txt"))
    converged: Counter[str] = Counter()
    seconds = dict.fromkeys(MODELS, 0.0)
    for code in codes:
        for sex in ("female", "male"):
            data = read_population(code, sex, (55, 89))
            data = data.select(years=(max(1970, data.years[0]), data.years[-1]))
            for name, model in MODELS.items():
                start = time.process_time()
                fit = model.fit(data, "ml")
                seconds[name] += time.process_time() - start
                converged[name] += fit.converged
                if not fit.converged:
                    print(f"{name}; {code}, {sex}: {fit.diagnostics.problems[0].split(':')[0]}")
                elif not np.isfinite(fit.forecast(10, n_paths=2, seed=1).central).all():
                    print(f"{name}; {code}, {sex}: the forecast is not finite")
    count = 2 * len(codes)
    table = pd.DataFrame({f"converged of {count}": converged, "CPU seconds a fit": seconds})
    print((table / [1, count]).round(3).to_string())


if __name__ == "__main__":
    main()
