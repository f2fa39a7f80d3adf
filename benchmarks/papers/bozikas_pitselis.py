"""Bozikas and Pitselis (2018): seven age-period-cohort models for Greece, at ages 60-89."""

from __future__ import annotations

from itertools import product
from typing import Any

import pandas as pd
from common import read_population
from protocols import SEXES

import bayesmort as bm
from papers.study import Study, by_rows

COUNTRIES = ("GRC",)
CLIPPED = 8
MODELS = {
    "M1": bm.LeeCarter(link="logit"),
    "M2": bm.RenshawHaberman(link="logit", hunt_villegas=True),
    "M3": bm.APC(link="logit"),
    "M4": bm.Plat(link="logit", reduced=True),
    "M5": bm.CBD(),
    "M6": bm.M6(),
    "M7": bm.M7(),
}
# Tables 4 and 5: the orders p, d and q of each index, with "+" for a drift.
PERIOD_ORDERS = {
    "male": ("022", "011+", "110+", "022 210+", "121 210+", "022+ 011+", "121 220 011+"),
    "female": ("110+", "310+", "310+", "110+ 110+", "022 010+", "011+ 011+", "210+ 220 011+"),
}
COHORT_ORDERS = {
    "male": {"M2": "210", "M3": "001", "M4": "002", "M6": "013", "M7": "001"},
    "female": {"M2": "211+", "M3": "411", "M4": "411", "M6": "302", "M7": "401"},
}
PROCESSES = ("paper's orders", "our defaults")
CONTRACT = {"age": (60, 79), "term": 10, "interest": 0.04}

TABLE_2 = {
    ("male", "log-likelihood"): (-4487.6, -4191.8, -4219.0, -4203.0, -4501.1, -4209.0, -4160.5),
    ("male", "parameters"): (88, 129, 100, 128, 60, 101, 130),
    ("male", "BIC"): (9566.6, 9250.3, 9109.8, 9265.9, 9405.4, 9096.7, 9194.6),
    ("female", "log-likelihood"): (-4980.6, -4254.3, -4367.5, -4235.0, -5279.0, -4475.0, -4209.5),
    ("female", "parameters"): (88, 129, 100, 128, 60, 101, 130),
    ("female", "BIC"): (10552.5, 9375.4, 9407.0, 9330.1, 10961.2, 9628.6, 9292.4),
}
NESTED = ("M1 in M2", "M3 in M2", "M3 in M4", "M5 in M6", "M5 in M7", "M6 in M7")
TABLE_3 = {
    "male": (591.7, 54.4, 32.0, 584.2, 681.2, 97.0),
    "female": (1452.6, 226.4, 265.1, 1608.1, 2139.1, 531.0),
}
TABLE_6 = {
    ("fitted", "male"): (10.194, 6.496, 6.583, 9.385, 10.935, 10.559, 15.697),
    ("fitted", "female"): (10.363, 6.052, 7.981, 12.239, 13.396, 11.216, 22.340),
    ("actual", "male"): (6.780, 5.222, 5.086, 5.371, 6.916, 6.020, 8.545),
    ("actual", "female"): (7.073, 5.570, 5.336, 6.225, 7.283, 5.866, 11.818),
}
TABLE_7 = {
    ("insurance", "male"): (7.651, 5.536, 8.895, 7.626, 7.412, 5.557, 6.490),
    ("insurance", "female"): (9.264, 6.404, 6.901, 9.268, 6.426, 6.930, 11.883),
    ("pure_endowment", "male"): (4.114, 2.190, 4.094, 4.064, 3.619, 2.531, 3.212),
    ("pure_endowment", "female"): (2.615, 1.282, 1.242, 2.250, 1.408, 1.565, 3.240),
    ("annuity", "male"): (1.127, 0.785, 1.168, 1.112, 0.980, 0.748, 0.856),
    ("annuity", "female"): (0.754, 0.325, 0.386, 0.673, 0.439, 0.416, 0.873),
}


def greece(sex: str, last_year: int) -> bm.MortalityData:
    return read_population("GRC", sex, (60, 89), (1981, last_year))


def arima(code: str) -> bm.ARIMA:
    p, d, q = map(int, code[:3])
    return bm.ARIMA(order=(p, d, q), drift=code.endswith("+") or d == 0)


def models(sex: str, processes: str = PROCESSES[0]) -> dict[str, bm.Model]:
    if processes == "our defaults":
        return dict(MODELS)
    stated = {}
    for (name, model), codes in zip(MODELS.items(), PERIOD_ORDERS[sex], strict=True):
        stated[name] = model.replace(period=[arima(code) for code in codes.split()])
        if name in COHORT_ORDERS[sex]:
            stated[name] = stated[name].replace(cohort=arima(COHORT_ORDERS[sex][name]))
    return stated


def fit_statistics(sex: str) -> dict[str, list[float]]:
    data = greece(sex, 2010).clip_cohorts(CLIPPED)
    fits = {name: model.fit(data, "ml") for name, model in MODELS.items()}
    tests = [bm.likelihood_ratio_test(*map(fits.get, pair.split(" in "))) for pair in NESTED]
    return {
        "log-likelihood": [fit.log_likelihood for fit in fits.values()],
        "parameters": [fit.n_parameters for fit in fits.values()],
        "BIC": [fit.bic for fit in fits.values()],
        "likelihood ratio": [test["statistic"] for test in tests],
    }


def fit(study: Study) -> None:
    statistics = {sex: study.kept(fit_statistics, sex) for sex in SEXES}
    ours = by_rows({(sex, name): statistics[sex][name] for sex, name in TABLE_2}, MODELS)
    study.table("table-2", "Table 2: the fit", ours, by_rows(TABLE_2, MODELS), digits=0)
    ours = by_rows({sex: statistics[sex]["likelihood ratio"] for sex in TABLE_3}, NESTED)
    study.table("table-3", "Table 3: likelihood ratios", ours, by_rows(TABLE_3, NESTED), digits=0)


def backtest(sex: str, processes: str, origin: int, horizon: int, **options: Any) -> bm.Backtest:
    return bm.backtest(
        models(sex, processes),
        greece(sex, origin + horizon),
        origins=origin,
        horizon=horizon,
        method="ml",
        clip_cohorts=CLIPPED,
        n_paths=40,
        seed=1,
        cores=1,
        **options,
    )


def rate_errors(sex: str, processes: str, jump_off: str) -> list[float]:
    scores = backtest(sex, processes, 2010, 3, jump_off=jump_off).scores(scale="q")
    return (100 * scores["mape"].reindex(list(MODELS))).tolist()


def price_errors(sex: str, processes: str) -> dict[str, list[float]]:
    measures = {name: CONTRACT for name, _ in TABLE_7}
    result = backtest(sex, processes, 2000, 10, jump_off="actual", measures=measures)
    errors = 100 * result.measure_scores()["mape"].unstack("model").reindex(columns=list(MODELS))
    return {name: errors.loc[name].tolist() for name in measures}


def show_errors(study: Study, name: str, title: str, ours: dict, paper: dict) -> None:
    """`ours` has the labels of `paper`, after the choice of processes."""
    table = by_rows(ours, MODELS)
    theirs = by_rows({label: paper[label[1:]] for label in ours}, MODELS)
    table["rank correlation"] = pd.Series(table.corrwith(theirs, axis=1, method="spearman"))
    study.table(name, title, table, theirs)


def rates(study: Study) -> None:
    ours = {
        (processes, jump_off, sex): study.kept(rate_errors, sex, processes, jump_off)
        for processes, (jump_off, sex) in product(PROCESSES, TABLE_6)
    }
    show_errors(study, "table-6", "Table 6: MAPE of q in 2011-2013, by jump-off", ours, TABLE_6)


def prices(study: Study) -> None:
    errors = {pair: study.kept(price_errors, *pair) for pair in product(SEXES, PROCESSES)}
    ours = {
        (processes, contract, sex): errors[sex, processes][contract]
        for processes, (contract, sex) in product(PROCESSES, TABLE_7)
    }
    show_errors(study, "table-7", "Table 7: MAPE of ten-year prices from 2001", ours, TABLE_7)


def figures(study: Study) -> None:
    for sex in SEXES:
        for number, (name, model) in enumerate(models(sex).items(), start=1):
            files = [
                f"figure-{number}-{sex}",
                f"figure-{number + 7}-{sex}",
                f"figure-15-{name}-{sex}",
            ]
            if (study.folder / f"{files[-1]}.png").exists():
                continue
            fits = {
                f"1981-{year}": model.fit(greece(sex, year).clip_cohorts(CLIPPED), "ml")
                for year in (2010, 2000)
            }
            forecast = fits["1981-2010"].forecast(20, jump_off="actual", seed=1)
            study.figure(files[0], bm.plots.parameters(fits))
            study.figure(files[1], bm.plots.residuals(fits["1981-2010"]))
            study.figure(files[2], bm.plots.fan_chart(forecast, [65, 75, 85], scale="q"))


PARTS = (fit, rates, prices, figures)
