"""The time of each search for one target, and with --nuts the convergence of Bayesian Li-Lee.

python benchmarks/borrowing_speed.py [--nuts]
"""

from __future__ import annotations

import argparse
import time

from common import read_population
from papers.meng import COUNTRIES, ORIGIN, pools
from protocols import B_COUNTRIES

import bayesmort as bm

FIVE_COUNTRIES = ("DNK", "FIN", "NLD", "NOR", "SWE")


def timed(name: str, model: bm.Model, data: bm.MortalityData, method: str = "ml") -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    fit = model.fit(data, method, seed=1, progress=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{name:50}{wall:6.1f} s {cpu:6.1f} CPU-s  {fit.diagnostics._figures()}", flush=True)


def searches() -> None:
    sixty = pools(COUNTRIES, both_sexes=True)["both"].select(years=(1970, ORIGIN))
    males = pools(B_COUNTRIES)["male"].select(years=(1970, ORIGIN))
    search, shifted = bm.PopulationSearch(target="DNK male"), bm.TimeShiftEnsemble(target="DNK")
    timed("Search over 60 populations", search, sixty)
    timed("  by MAE", search.replace(risk="mae"), sixty)
    timed("  trying every substitution", search.replace(shortlist=None), sixty)
    timed("Rank and average, 23 partners and 21 shifts", shifted, males)
    for base in ("cbd", "m6"):
        timed(
            f"  base={base!r}, ages 55-90", shifted.replace(base=base), males.select(ages=(55, 90))
        )
    timed("Age bands, 101 ages", bm.AgeBands(), males.select(population="DNK"))
    timed("  asymmetric", bm.AgeBands(symmetric=False), males.select(population="DNK"))
    timed("Nearest ages among 24 populations", bm.NearestAges(target="DNK"), males)


def sampling() -> None:
    sexes = {sex: bm.load_denmark(sex).select(ages=(55, 89)) for sex in ("female", "male")}
    timed("Li-Lee, Danish sexes, 1974-2012", bm.LiLee(), bm.combine(sexes), "nuts")
    five = {code: read_population(code, "male", (55, 89), (1970, 2010)) for code in FIVE_COUNTRIES}
    timed("Li-Lee, males of five countries, 1970-2010", bm.LiLee(), bm.combine(five), "nuts")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nuts", action="store_true")
    (sampling if parser.parse_args().nuts else searches)()
