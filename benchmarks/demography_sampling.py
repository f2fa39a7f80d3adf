"""R-hat and ESS of the demographers' models by "nuts", with default settings, on Danish females.

Usage: python benchmarks/demography_sampling.py [MODEL ...]
"""

from __future__ import annotations

import sys
import time
import warnings

import bayesmort as bm

ALL_YEARS, LAST_YEAR = (1974, 2012), (2012, 2012)
CASES = [
    (bm.LeeCarterSVD(), (0, 98), ALL_YEARS),
    (bm.LeeMiller(), (0, 98), ALL_YEARS),
    (bm.BoothMaindonaldSmith(), (0, 98), ALL_YEARS),
    (bm.HyndmanUllah(), (0, 98), ALL_YEARS),
    (bm.PSplines(), (0, 98), ALL_YEARS),
    (bm.Piecewise(), (0, 98), ALL_YEARS),
    (bm.DeMoivre(), (85, 98), LAST_YEAR),
    (bm.Gompertz(), (40, 90), LAST_YEAR),
    (bm.Makeham(), (30, 90), LAST_YEAR),
    (bm.Perks(), (30, 98), LAST_YEAR),
    (bm.Kannisto(), (80, 98), LAST_YEAR),
    (bm.Weibull(), (50, 98), LAST_YEAR),
    (bm.Siler(), (0, 98), LAST_YEAR),
    (bm.HeligmanPollard(), (0, 98), LAST_YEAR),
]


def main(names: list[str]) -> None:
    # Overdispersion and cells without deaths are expected; convergence warnings still show.
    warnings.simplefilter("ignore", bm.DataWarning)
    warnings.simplefilter("ignore", bm.ModelWarning)
    females = bm.load_denmark("female")
    for model, ages, years in CASES:
        if names and model.name not in names:
            continue
        wall, cpu = time.perf_counter(), time.process_time()
        fit = model.fit(females.select(ages=ages, years=years), seed=1, progress=False)
        print(
            f"{model.name:21} ages {ages[0]:2}-{ages[1]}  {fit.diagnostics._figures()}  "
            f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
