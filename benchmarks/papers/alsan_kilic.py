"""Alsan Kilic (2019): seven methods by segment of age, and whether piecewise modelling wins.

Ages 0-89; the last 30 years are forecast. Errors of m are multiplied by 1,000.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from common import read_population

import bayesmort as bm
from papers.study import Study, by_rows

HORIZON = 30
YEARS = {"AUS": (1921, 2016), "JPN": (1947, 2017), "PRT": (1940, 2015)}
BREAKS = {
    ("AUS", "female"): (16, 46),
    ("AUS", "male"): (16, 36),
    ("JPN", "female"): (16, 46),
    ("JPN", "male"): (16, 38),
    ("PRT", "female"): (16, 45),
    ("PRT", "male"): (16, 40),
}
METHODS = {
    "LC": bm.LeeCarterSVD(),
    "LCnone": bm.LeeCarterSVD(adjust="none"),
    "LM": bm.LeeMiller(),
    "BMS": bm.BoothMaindonaldSmith(),
    "HU": bm.HyndmanUllah(),
    "HU50": bm.HyndmanUllah(first_year=1950),
    "HUw": bm.HyndmanUllah(decay="auto"),
}
COUNTRIES = tuple(YEARS)
# By country, sex and first and last age, in the order of METHODS.
TABLES_4_5_TO_7 = {
    ("AUS", "female", 0, 16): (0.422, 0.175, 0.093, 0.172, 0.198, 0.107, 0.105),
    ("AUS", "female", 17, 46): (0.513, 0.270, 0.130, 0.281, 0.182, 0.157, 0.144),
    ("AUS", "female", 47, 89): (3.759, 3.995, 2.166, 2.795, 4.394, 2.089, 3.562),
    ("AUS", "female", 0, 89): (2.176, 4.295, 1.109, 2.779, 1.103, 1.603, 1.279),
    ("AUS", "male", 0, 16): (0.567, 0.291, 0.078, 0.243, 0.340, 0.154, 0.124),
    ("AUS", "male", 17, 36): (1.156, 0.584, 0.400, 0.600, 0.615, 0.494, 0.319),
    ("AUS", "male", 37, 89): (8.522, 12.128, 6.139, 9.455, 5.283, 2.753, 10.341),
    ("AUS", "male", 0, 89): (6.243, 9.671, 3.875, 8.338, 7.392, 2.673, 4.776),
    ("JPN", "female", 0, 16): (0.292, 0.344, 0.280, 0.298, 0.226, 0.234, 0.232),
    ("JPN", "female", 17, 46): (0.434, 0.320, 0.395, 0.355, 0.282, 0.346, 0.339),
    ("JPN", "female", 47, 89): (3.988, 5.319, 3.876, 4.767, 3.340, 2.181, 2.408),
    ("JPN", "female", 0, 89): (2.429, 4.201, 2.468, 1.967, 1.351, 1.584, 1.384),
    ("JPN", "male", 0, 16): (0.310, 0.382, 0.286, 0.290, 0.232, 0.250, 0.260),
    ("JPN", "male", 17, 38): (0.630, 0.457, 0.525, 0.480, 0.344, 0.236, 0.300),
    ("JPN", "male", 39, 89): (2.588, 3.038, 2.260, 3.058, 2.403, 2.649, 3.010),
    ("JPN", "male", 0, 89): (2.016, 3.087, 1.755, 1.494, 2.222, 2.500, 3.146),
    ("PRT", "female", 0, 16): (0.405, 0.368, 0.243, 0.192, 0.337, 0.309, 0.149),
    ("PRT", "female", 17, 45): (0.297, 0.167, 0.382, 0.190, 0.191, 0.199, 0.203),
    ("PRT", "female", 46, 89): (8.317, 9.874, 5.744, 9.176, 8.328, 4.791, 4.766),
    ("PRT", "female", 0, 89): (5.117, 6.294, 4.006, 5.700, 3.150, 4.645, 1.816),
    ("PRT", "male", 0, 16): (0.574, 0.560, 1.940, 0.427, 0.550, 0.567, 0.172),
    ("PRT", "male", 17, 40): (0.418, 0.430, 0.647, 0.695, 0.471, 0.570, 0.524),
    ("PRT", "male", 41, 89): (8.730, 10.629, 6.273, 9.510, 10.072, 7.059, 4.510),
    ("PRT", "male", 0, 89): (5.886, 7.031, 4.896, 6.414, 6.090, 5.912, 2.189),
}
# The best method for the youngest segment and its error at age 15; then the same for all ages.
COLUMNS_4_8 = ("piecewise", "its error", "whole", "error of the whole", "observed rate")
TABLE_4_8 = {
    ("AUS", "female"): ("LM", 0.361, "HU", 0.815),
    ("AUS", "male"): ("LM", 0.211, "HU50", 0.353),
    ("JPN", "female"): ("HU", None, "HU", None),
    ("JPN", "male"): ("HU", 0.585, "BMS", 0.744),
    ("PRT", "female"): ("HUw", None, "HUw", None),
    ("PRT", "male"): ("HUw", None, "HUw", None),
}


def populations(study: Study) -> list[tuple[str, str]]:
    return [(code, sex) for code, sex in BREAKS if study.among([code])]


def all_years(code: str, sex: str) -> bm.MortalityData:
    return read_population(code, sex, (0, 89), YEARS[code])


def split(code: str, sex: str) -> tuple[bm.MortalityData, bm.MortalityData]:
    data, origin = all_years(code, sex), YEARS[code][1] - HORIZON
    return data.select(years=(None, origin)), data.select(years=(origin + 1, None))


def segments(code: str, sex: str) -> list[tuple[int, int]]:
    return [(before + 1, last) for before, last in pairwise((-1, *BREAKS[code, sex], 89))]


def forecast(model: bm.Model, training: bm.MortalityData, n_paths: int = 1) -> bm.Forecast:
    return model.fit(training, "ml", seed=1).forecast(HORIZON, n_paths=n_paths, seed=1)


def searched_breaks(code: str, sex: str) -> dict[str, str | int]:
    data, row = all_years(code, sex), {}
    for change in ("level", "level_and_slope"):
        row[change] = ", ".join(map(str, bm.age_breaks(data, change=change).breaks))
        for label, allowance in (("independent", False), ("correlated", True)):
            tested = bm.age_breaks(data, "sequential", change=change, serial_correlation=allowance)
            row[f"{change}: count if {label}"] = len(tested.breaks)
    return row


def breaks(study: Study) -> None:
    ours = by_rows({each: study.kept(searched_breaks, *each) for each in populations(study)})
    paper = {each: [", ".join(map(str, ages))] * 2 for each, ages in BREAKS.items()}
    title = "Table 4.2: two breaks, and the number that sequential tests find"
    study.table("table-4.2", title, ours, by_rows(paper, ("level", "level_and_slope")))


def method_errors(code: str, sex: str, first_age: int, last_age: int) -> dict[str, list[float]]:
    """Each method's mean absolute error, and from age 0 its error at age 15 in the last year."""
    training, test = (part.select(ages=(first_age, last_age)) for part in split(code, sex))
    errors = [
        1000 * abs(forecast(model, training).central - test.death_rates)
        for model in METHODS.values()
    ]
    at_15 = [float(error.sel(age=15)[-1]) for error in errors] if first_age == 0 else []
    return {"mean": [float(error.mean()) for error in errors], "at_15": at_15}


def methods(study: Study) -> None:
    errors = {
        (*each, *ages): study.kept(method_errors, *each, *ages)
        for each in populations(study)
        for ages in (*segments(*each), (0, 89))
    }
    ours = by_rows({case: error["mean"] for case, error in errors.items()}, METHODS)
    title = "Tables 4.5-4.7: mean absolute error of m, times 1,000, by first and last age"
    study.table("tables-4.5-4.7", title, ours, by_rows(TABLES_4_5_TO_7, METHODS), digits=3)

    rows = {}
    for each in populations(study):
        row = []
        for ages in (segments(*each)[0], (0, 89)):
            error = errors[*each, *ages]
            best = int(np.argmin(error["mean"]))
            row += [list(METHODS)[best], error["at_15"][best]]
        rows[each] = [*row, 1000 * float(all_years(*each).death_rates.sel(age=15)[-1])]
    title = "Table 4.8: the error of m at age 15 in the last year, times 1,000"
    paper = by_rows(TABLE_4_8, COLUMNS_4_8[:-1])
    study.table("table-4.8", title, by_rows(rows, COLUMNS_4_8), paper, digits=3)


def validated_errors(code: str, sex: str) -> dict[str, float]:
    training, test = split(code, sex)
    observed, row = test.death_rates, {}
    for scale in ("m", "log_m"):
        for name, ages in (("piecewise", BREAKS[code, sex]), ("whole", ())):
            model = bm.Piecewise(breaks=ages, candidates=METHODS, validation_scale=scale)
            central = forecast(model, training).central
            if scale == "m":
                errors = 1000 * (central - observed)
            else:
                errors = np.log(central / observed.where(observed > 0))
            row[f"{scale}, validated: {name}"] = float(abs(errors).mean())
    return row


def hindsight(study: Study) -> None:
    rows = {}
    for each in populations(study):
        *parts, whole = (
            min(study.kept(method_errors, *each, *ages)["mean"])
            for ages in (*segments(*each), (0, 89))
        )
        sizes = [last - first + 1 for first, last in segments(*each)]
        rows[each] = {
            "m, hindsight: piecewise": np.average(parts, weights=sizes),
            "m, hindsight: whole": whole,
            **study.kept(validated_errors, *each),
        }
    rows["mean", ""] = by_rows(rows).mean().to_dict()
    title = "Piecewise against whole, with methods picked on the test years or before them"
    study.table("hindsight", title, by_rows(rows), digits=3)


def interval_widths(code: str, sex: str) -> dict[str, float]:
    training, _ = split(code, sex)
    joined = bm.Piecewise(breaks=BREAKS[code, sex], models=bm.LeeCarterSVD())
    models = {"whole": bm.LeeCarterSVD(), "piecewise": joined}
    models["independent"] = joined.replace(correlation=0)
    row = {}
    for name, model in models.items():
        rates = forecast(model, training, n_paths=4000).death_rates.isel(year=-1)
        lived = np.exp(-rates.cumsum("age")).sum("age")
        row[name] = float(np.ptp(np.quantile(lived, [0.025, 0.975])))
    return row


def intervals(study: Study) -> None:
    rows = {each: study.kept(interval_widths, *each) for each in populations(study)}
    rows["mean", ""] = by_rows(rows).mean().to_dict()
    title = "Width of Lee-Carter's 95% interval for the years lived to age 90, 30 years ahead"
    study.table("intervals", title, by_rows(rows))


def figures(study: Study) -> None:
    for code, sex in populations(study):
        data, ages, number = all_years(code, sex), BREAKS[code, sex], COUNTRIES.index(code)
        best = [
            list(METHODS.values())[np.argmin(study.kept(method_errors, code, sex, *span)["mean"])]
            for span in segments(code, sex)
        ]
        joined = forecast(bm.Piecewise(breaks=ages, models=best), split(code, sex)[0], 200)
        study.figure(f"figure-4.{number + 1}-{sex}", bm.plots.rainbow(data))
        study.figure(f"figure-4.{number + 4}-{sex}", bm.plots.age_breaks(data, breaks=ages))
        study.figure(f"figure-4.{number + 10}-{sex}", bm.plots.age_curve(joined, observed=data))


PARTS = (breaks, methods, hindsight, intervals, figures)
