"""The Hatzopoulos-Sagianou model beside the tables of Sagianou (2022): males, ages 0-89.

python benchmarks/hatzopoulos_sagianou.py fit        # Tables A.2 and A.4, and the age clusters
python benchmarks/hatzopoulos_sagianou.py links      # Table 4.4
python benchmarks/hatzopoulos_sagianou.py forecast   # protocol C: Tables A.7, A.10 and A.13
python benchmarks/hatzopoulos_sagianou.py speed      # the automatic fit to England & Wales
python benchmarks/hatzopoulos_sagianou.py bayesian   # Japan from 1961 by NUTS
"""

from __future__ import annotations

import argparse
import time
from typing import Any

import pandas as pd
from common import read_population
from protocols import C_PAPER, C_YEARS, protocol_c

import bayesmort as bm

# k1, p, q, the log-likelihood, and the MAPE in percent.
PAPER_FITS = {"GBRTENW": (29, 5, 2, -135_971, 3.70), "JPN": (23, 5, 1, -43_898, 3.39)}
PAPER_LINKS = {
    "log": (-135_971, 3.696),
    "logit": (-125_714, 3.694),
    "cloglog": (-168_056, 4.707),
    "probit": (-115_112, 3.693),
    "beta": (-129_917, 3.945),
    "generalised_pareto": (-113_144, 3.596),
}


def males(code: str, years: tuple[int, int] | None = None) -> bm.MortalityData:
    return read_population(code, "male", (0, 89), years or C_YEARS[code])


def figures(fit: bm.Fit) -> dict[str, Any]:
    errors = fit.central / fit.data.death_rates - 1
    return {
        "k1": int(fit.constants["n_polynomials"]),
        "p": fit.constants.sizes["term"],
        "k2": int(fit.constants["n_cohort_polynomials"]),
        "q": fit.constants.sizes.get("cohort_term", 0),
        "s": round(float(fit.constants["sparsity"]), 2),
        "parameters": fit.n_parameters,
        "log-likelihood": round(fit.log_likelihood),
        "AIC": round(fit.aic),
        "BIC": round(fit.bic),
        "MSPE": round(100 * float((errors**2).mean()), 3),
        "MAPE": round(100 * float(abs(errors).mean()), 3),
    }


def clusters(fit: bm.Fit) -> str:
    rows = bm.plots.components.numbers(fit).drop_duplicates("component").itertuples()
    return ", ".join(f"{row.component}: {row.cluster_from:g}-{row.cluster_to:g}" for row in rows)


def report_fit() -> None:
    rows = {}
    for code, (k1, p, q, likelihood, mape) in PAPER_FITS.items():
        given = {"n_polynomials": k1, "n_terms": p, "n_cohort_terms": q}
        for name, options in (("paper's k1, p, q", given), ("automatic", {})):
            fit = bm.HatzopoulosSagianou(**options).fit(males(code), "ml")
            rows[code, name] = figures(fit) | {"paper's L": likelihood, "paper's MAPE": mape}
            print(f"{code}, {name}. {clusters(fit)}")
    print(pd.DataFrame.from_dict(rows, "index").to_string())


def report_links() -> None:
    data, rows = males("GBRTENW"), {}
    for link, (likelihood, mape) in PAPER_LINKS.items():
        fit = bm.HatzopoulosSagianou(link=link).fit(data, "ml")
        shapes = ", ".join(f"{float(x):.2f}" for x in fit.constants.get("link_parameters", []))
        rows[link] = figures(fit) | {
            "shapes": shapes,
            "paper's L": likelihood,
            "paper's MAPE": mape,
        }
    print(pd.DataFrame.from_dict(rows, "index").to_string())


def report_forecast() -> None:
    # The best dynamic regression on ten-year forecasts from 1975, 1980, ..., 1995.
    recent = bm.DynamicLinearRegression(phi=0.9, window=50)
    rivals = {kind.__name__: kind(period=recent) for kind in (bm.LeeCarter, bm.APC, bm.Plat)}
    source = bm.HatzopoulosSagianou(period=bm.DynamicLinearRegression())
    studies = (
        ({"HS": bm.HatzopoulosSagianou(period=recent), **rivals}, None),
        ({"HS, random walk": bm.HatzopoulosSagianou()}, None),
        ({"HS, the source's regression and jump-off": source}, "fitted"),
        ({f"{name}, actual jump-off": model for name, model in rivals.items()}, "actual"),
    )
    tables = [pd.DataFrame.from_dict(C_PAPER, "index", columns=list(C_YEARS))]
    for models, jump_off in studies:
        tables.append(protocol_c(models, jump_off=jump_off, n_paths=50, cores=1, store=None))
    print("MAPE of m, percent", pd.concat(tables).round(2).to_string(), sep="\n")


def report_speed() -> None:
    bm.HatzopoulosSagianou().fit(males("GBRTENW"), "ml")


def report_bayesian() -> None:
    # Naming the draws keeps to one run, which a divergence would otherwise have repeated.
    fit = bm.HatzopoulosSagianou().fit(males("JPN", (1961, 2016)), draws=1000, seed=1)
    print(fit.diagnostics._figures())


def main() -> None:
    reports = (report_fit, report_links, report_forecast, report_speed, report_bayesian)
    parts = {report.__name__.removeprefix("report_"): report for report in reports}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    report = parts[parser.parse_args().part]
    wall, cpu = time.perf_counter(), time.process_time()
    report()
    print(f"{time.perf_counter() - wall:.1f} s; {time.process_time() - cpu:.1f} CPU seconds")


if __name__ == "__main__":
    main()
