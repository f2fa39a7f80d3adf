"""The convergence of MixedEffectsGP by "nuts", on ages 60-89 and on all ages.

python benchmarks/mixed_effects.py [--noise counts] [--period-effect] [--only USA Japan]
"""

from __future__ import annotations

import argparse
import time

from common import read_population

import bayesmort as bm

AGES = (60, 89)


def convergence(model: bm.Model, only: list[str] | None) -> None:
    print("Default settings. Targets: R-hat <= 1.01, bulk ESS >= 400, no divergences.")
    populations = {
        "Denmark": bm.load_denmark("male").select(ages=AGES),
        "England & Wales": read_population("GBRTENW", "male", AGES, (1961, 2011)),
        "Iceland": read_population("ISL", "male", AGES, (1970, 2018)),
        "USA": read_population("USA", "male", AGES, (1990, 2019)),
        "Japan": read_population("JPN", "male", AGES, (1990, 2019)),
        "USA, 0-89": read_population("USA", "male", (0, 89), (1990, 2019)),
        "Iceland, 0-89": read_population("ISL", "male", (0, 89), (1990, 2018)),
    }
    for name in only or populations:
        data = populations[name]
        wall, cpu = time.perf_counter(), time.process_time()
        fit = model.fit(data, seed=1, cores=1, progress=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"{name:<16} {fit.parameters.sizes['draw']:,} draws a chain; "
            f"{fit.diagnostics._figures()}; {wall:.0f} s; {cpu:.0f} CPU seconds",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--noise", choices=["constant", "counts"], default="constant")
    parser.add_argument("--period-effect", action="store_true")
    parser.add_argument("--only", nargs="+", help="some of the populations")
    arguments = parser.parse_args()
    model = bm.MixedEffectsGP(noise=arguments.noise, period_effect=arguments.period_effect)
    convergence(model, arguments.only)


if __name__ == "__main__":
    main()
