"""Sagianou (2022): the Hatzopoulos-Sagianou model and its rivals, for males aged 0-89."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from common import read_population
from protocols import C_PAPER, C_YEARS, protocol_c

import bayesmort as bm
from bayesmort.processes import dynamic_regression
from papers.study import Study, by_rows

COUNTRIES = tuple(C_YEARS)
WORLD_WARS = (*range(1914, 1919), *range(1939, 1946))
WARS_AND_INFLUENZA = (*WORLD_WARS, 1870, 1871, 1919)

STATED_SIZES = {
    "GBRTENW": {"n_polynomials": 29, "n_terms": 5, "n_cohort_terms": 2},
    "FRATNP": {"n_terms": 4, "n_cohort_terms": 2},
    "JPN": {"n_polynomials": 23, "n_terms": 5, "n_cohort_terms": 1},
}
RIVALS = {"Lee-Carter": bm.LeeCarter, "APC": bm.APC, "Plat": bm.Plat}
FIT_COLUMNS = ("parameters", "log-likelihood", "MAPE")
TABLES_A_2_TO_4 = {
    ("GBRTENW", "Lee-Carter"): (354, -1_075_745, 18.473),
    ("GBRTENW", "APC"): (528, -1_157_738, 23.522),
    ("GBRTENW", "Plat"): (880, -762_205, 15.737),
    ("GBRTENW", "HS"): (1598, -135_971, 3.696),
    ("FRATNP", "Lee-Carter"): (378, -1_683_773, 17.430),
    ("FRATNP", "APC"): (576, -1_935_221, 24.065),
    ("FRATNP", "Plat"): (976, -1_243_376, 16.179),
    ("FRATNP", "HS"): (1560, -234_746, 4.748),
    ("JPN", "Lee-Carter"): (248, -136_174, 9.668),
    ("JPN", "APC"): (316, -228_562, 14.414),
    ("JPN", "Plat"): (456, -93_808, 7.524),
    ("JPN", "HS"): (663, -43_898, 3.387),
}
TABLE_4_4 = {
    "log": (-135_971, 3.696),
    "logit": (-125_714, 3.694),
    "cloglog": (-168_056, 4.707),
    "probit": (-115_112, 3.693),
    "beta": (-129_917, 3.945),
    "generalised_pareto": (-113_144, 3.596),
}
# By country and horizon: the number of period terms (Table A.15), and the MAPE by a random walk
# and by dynamic regression.
TABLES_A_7_TO_14 = {
    ("GBRTENW", 10): (5, 13.271, 9.887),
    ("GBRTENW", 20): (5, 21.374, 12.670),
    ("GBRTENW", 30): (5, 30.189, 17.094),
    ("FRATNP", 10): (4, 12.929, 8.961),
    ("FRATNP", 30): (4, 34.344, 19.145),
    ("FRATNP", 50): (3, 37.558, 18.577),
    ("JPN", 10): (5, 9.122, 6.770),
    ("JPN", 20): (5, 17.395, 13.426),
}
# Lee-Carter's phi by country and last fitted year, where the thesis estimated it.
TABLE_A_16 = {
    ("GBRTENW", 2006): 0.969,
    ("GBRTENW", 1986): 0.921,
    ("FRATNP", 2005): 0.949,
    ("FRATNP", 1985): 0.887,
    ("JPN", 2006): 0.860,
    ("JPN", 1996): 0.856,
}
_UNDAMPED = bm.DynamicLinearRegression(phi=1)
FORECASTS: dict[str, dict[str, Any]] = {
    "random walk": {},
    "regression": {"period": bm.DynamicLinearRegression()},
    "no wars": {"period": bm.DynamicLinearRegression(), "omitted_years": WORLD_WARS},
    "phi 1": {"period": _UNDAMPED},
    "phi 1, no wars": {"period": _UNDAMPED, "omitted_years": WORLD_WARS},
    "nor 1870-71, 1919": {"period": _UNDAMPED, "omitted_years": WARS_AND_INFLUENZA},
}


def males(code: str) -> bm.MortalityData:
    return read_population(code, "male", (0, 89), C_YEARS[code])


def percentage_error(rates: Any, data: bm.MortalityData) -> float:
    return 100 * float(abs(rates / data.death_rates - 1).mean())


def fit_figures(fit: bm.Fit) -> dict[str, Any]:
    row: dict[str, Any] = {
        "parameters": int(fit.n_parameters),
        "log-likelihood": round(fit.log_likelihood),
        "MAPE": percentage_error(fit.central, fit.data),
    }
    if isinstance(fit.model, bm.HatzopoulosSagianou):
        constants = fit.constants
        sizes = constants["n_polynomials"], constants.sizes["term"]
        sizes += constants["n_cohort_polynomials"], constants.sizes.get("cohort_term", 0)
        row["k1, p, k2, q"] = ", ".join(str(int(size)) for size in sizes)
        components = bm.plots.components.numbers(fit).drop_duplicates("component")
        rows = components.dropna(subset="cluster_from").itertuples()
        row["clusters"] = " ".join(f"{each.cluster_from:g}-{each.cluster_to:g}" for each in rows)
    return row


def model_fit(code: str, name: str) -> dict[str, Any]:
    sizes = STATED_SIZES[code] if name == "HS" else {}
    return fit_figures(RIVALS.get(name, bm.HatzopoulosSagianou)(**sizes).fit(males(code), "ml"))


def fit(study: Study) -> None:
    ours = {
        (code, name): study.kept(model_fit, code, name)
        for code in study.among(COUNTRIES)
        for name in (*RIVALS, "HS", "HS, automatic")
    }
    paper = by_rows(TABLES_A_2_TO_4, FIT_COLUMNS)
    study.table("tables-A.2-A.4", "Tables A.2-A.4: the fit", by_rows(ours), paper)


def link_fit(code: str, link: str) -> dict[str, Any]:
    fit = bm.HatzopoulosSagianou(link=link).fit(males(code), "ml")
    shapes = ", ".join(f"{float(x):.2f}" for x in fit.constants.get("link_parameters", []))
    return fit_figures(fit) | {"shapes": shapes}


def links(study: Study) -> None:
    codes = study.among(["GBRTENW"])
    ours = by_rows({link: study.kept(link_fit, code, link) for code in codes for link in TABLE_4_4})
    paper = by_rows(TABLE_4_4, FIT_COLUMNS[1:])
    study.table("table-4.4", "Table 4.4: links for England & Wales", ours, paper)


def forecast_errors(code: str, horizon: int) -> dict[str, Any]:
    """The thesis projects no cohort terms, and starts from the fitted rates."""
    data, (first, last) = males(code), C_YEARS[code]
    training = data.select(years=(first, last - horizon))
    model = bm.HatzopoulosSagianou(n_terms=TABLES_A_7_TO_14[code, horizon][0], n_cohort_terms=0)
    # The choices do not depend on the process, so one search serves every column.
    chosen = model.fit(training, "ml").constants
    model = model.replace(**{name: chosen[name].item() for name in ("n_polynomials", "sparsity")})
    row: dict[str, Any] = {}
    for name, options in FORECASTS.items():
        if "omitted_years" in options and first > max(WORLD_WARS):
            continue
        fit = model.replace(**options).fit(training, "ml")
        central = fit.forecast(horizon, n_paths=1, jump_off="fitted", seed=1).central
        row[name] = percentage_error(central, data)
    return row


def forecasts(study: Study) -> None:
    cases = {case: row for case, row in TABLES_A_7_TO_14.items() if study.among(case[:1])}
    ours = by_rows({case: study.kept(forecast_errors, *case) for case in cases})
    ours["thesis: random walk"] = [walk for _, walk, _ in cases.values()]
    ours["thesis: regression"] = [regression for *_, regression in cases.values()]
    title = "Tables A.7-A.14: MAPE of m, by country and horizon"
    study.table("tables-A.7-A.14", title, ours, digits=1)


def lee_carter_phi(code: str, last_year: int) -> dict[str, float]:
    data = males(code).select(years=(None, last_year))
    kappa = bm.LeeCarter().fit(data, "ml").parameters["kappa"].to_numpy().ravel()
    omissions = {"all years": (), "no wars": WORLD_WARS, "nor 1870-71, 1919": WARS_AND_INFLUENZA}
    row = {}
    for name, years in omissions.items():
        series = np.where(np.isin(data.years, years), np.nan, kappa)
        row[name] = dynamic_regression._fit(series, dynamic_regression._DAMPED)[0]
    return row


def damping(study: Study) -> None:
    """Lee-Carter's index is the thesis's own, so its phi shows which years the thesis used."""
    rows = {
        case: study.kept(lee_carter_phi, *case) | {"thesis": phi}
        for case, phi in TABLE_A_16.items()
        if study.among(case[:1])
    }
    study.table("table-A.16", "Table A.16: phi of Lee-Carter's index", by_rows(rows), digits=3)


def tuned_errors(code: str) -> dict[str, float]:
    # The best dynamic regression on ten-year forecasts from 1975, 1980, ..., 1995.
    recent = bm.DynamicLinearRegression(phi=0.9, window=50)
    rivals = {name: kind(period=recent) for name, kind in RIVALS.items()}
    models = {
        "HS": bm.HatzopoulosSagianou(period=recent),
        "HS, random walk": bm.HatzopoulosSagianou(),
    }
    from_actual = {f"{name}, actual jump-off": model for name, model in rivals.items()}
    options = {"countries": [code], "n_paths": 50, "cores": 1, "store": None}
    tables = (
        protocol_c(models | rivals, **options),
        protocol_c(from_actual, jump_off="actual", **options),
    )
    return pd.concat(tables)[code].to_dict()


def tuned(study: Study) -> None:
    ours = pd.DataFrame({code: study.kept(tuned_errors, code) for code in study.among(COUNTRIES)})
    paper = by_rows({"HS": C_PAPER["Sagianou: HS model"]}, COUNTRIES)
    study.table("tuned", "MAPE of m over the last ten years, with our own settings", ours, paper)


def figures(study: Study) -> None:
    for code in study.among(COUNTRIES):
        fit = bm.HatzopoulosSagianou().fit(males(code), "ml")
        matrix = bm.selection(fit)
        matrix.to_csv(study.folder / f"table-5.2-whole-{code}.csv")
        title = f"Table 5.2 for {code}: the chosen rows of the decision matrices"
        study.table(f"table-5.2-{code}", title, matrix[matrix["chosen"]].loc[:, "score":"bic"])
        study.figure(f"search-{code}", bm.plots.selection(fit))
        study.figure(f"figures-5.4-5.5-{code}", bm.plots.components(fit))
        study.figure(f"figure-5.6-{code}", bm.plots.residuals(fit))
        study.figure(f"figures-5.7-5.8-{code}", bm.plots.effects(fit, "kappa", horizon=50, seed=1))


PARTS = (fit, links, forecasts, damping, tuned, figures)
