"""Every argument that takes many values, in every form: the same result, or a refusal."""

import functools
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

# As many ages as years, so that no shape gives a transposition away.
DATA = bm.load_denmark("male").select(ages=(80, 87), years=(2005, 2012))
POOL = bm.load_denmark(["female", "male"]).select(ages=(80, 87), years=(2005, 2012))
GRID = {"ages": DATA.ages, "years": DATA.years}
PERIOD = {"interest": 0.03, "basis": "period", "year": 2012}
DEATHS, EXPOSURE, RATES = (
    each.reset_coords(drop=True) for each in (DATA.deaths, DATA.exposure, DATA.death_rates)
)


def uneven(low, high, **labels):
    shape = [len(each) for each in labels.values()]
    values = np.random.default_rng(1).uniform(low, high, shape)
    return xr.DataArray(values, {dim: list(each) for dim, each in labels.items()}, list(labels))


PAST, AHEAD = {"age": DATA.ages, "year": DATA.years}, {"age": DATA.ages, "year": DATA.years + 8}
FALLS, CURVE = uneven(0, 0.02, age=DATA.ages), uneven(0.01, 0.04, maturity=[1, 2, 3, 4])
QX = (-np.expm1(-RATES.isel(year=-1, drop=True))).rename("qx")
DRAWS = uneven(0, 1, chain=range(5), draw=range(5))
MEMBERS = {"age": [81, 84], "amount": [1, 2]}


@functools.cache
def fit(pool=False):
    return bm.LiLee().fit(POOL, "ml") if pool else bm.CBD().fit(DATA, "ml")


@functools.cache
def forecast(pool=False):
    return fit(pool).forecast(8, n_paths=4, seed=1)


@functools.cache
def with_offset():
    return bm.CBD(offset=uneven(0, 0.1, **PAST)).fit(DATA, "ml")


def arrays(deaths=DEATHS, exposure=EXPOSURE, **options):
    return bm.MortalityData.from_arrays(deaths, exposure, **GRID | options)


def from_rates(rates=RATES, **options):
    return bm.MortalityData.from_rates(rates, **GRID | options)


def one_year(exposure):
    def value(paths):
        return paths.death_rates.isel(year=-1).sum("age")

    options = {"horizon": 2, "n_scenarios": 30, "seed": 1, "cores": 1}
    return bm.one_year_value_at_risk(fit(), value, exposure=exposure, **options)


def price(function, name):
    terms = {"source": DATA, "age": 82, "term": 3} | PERIOD
    return lambda values: function(**terms | {name: values})


def table(function, name):
    terms = {"source": DATA} | ({} if name == "cohort" else {"year": 2012})
    return lambda values: function(**terms | {name: values}, after_horizon="hold")


PRICES = (bm.annuity, bm.insurance, bm.pure_endowment)
TABLES = (bm.life_table, bm.life_expectancy, bm.lifespan_disparity)
GAPC_FAMILY = ("APC", "CBD", "GAPC", "LeeCarter", "M6", "M7", "M8", "Plat", "RenshawHaberman")

# Values that belong to labels: the call, and the values in their plainest labelled form.
LABELLED = {
    "MortalityData.from_arrays deaths": (lambda x: arrays(deaths=x), DEATHS),
    "MortalityData.from_arrays exposure": (lambda x: arrays(exposure=x), EXPOSURE),
    "MortalityData.from_rates death_rates": (from_rates, RATES),
    "MortalityData.from_rates deaths": (lambda x: from_rates(deaths=x), DEATHS),
    "MortalityData.from_rates exposure": (lambda x: from_rates(exposure=x), EXPOSURE),
    "MortalityData.with_deaths deaths": (DATA.with_deaths, DEATHS + 1),
    "MortalityData.with_weights weights": (DATA.with_weights, uneven(0, 1, **PAST)),
    "MortalityData.with_weights weights by age": (DATA.with_weights, FALLS),
    "Fit.forecast long_term_rate": (
        lambda x: fit().forecast(8, n_paths=1, long_term_rate=x),
        FALLS,
    ),
    "Fit.forecast long_term_rate by population": (
        lambda x: fit(True).forecast(8, n_paths=1, long_term_rate=x),
        uneven(0, 0.02, population=POOL.populations),
    ),
    "Fit.forecast covariates": (
        lambda x: with_offset().forecast(8, n_paths=1, covariates={"offset": x}),
        uneven(0, 0.1, **AHEAD),
    ),
    "Forecast.scale factor": (lambda x: forecast().scale(x), uneven(0.7, 1, **AHEAD)),
    "Forecast.scale factor by year": (
        lambda x: forecast().scale(x, on="q"),
        uneven(0.7, 1, year=AHEAD["year"]),
    ),
    "Forecast.predict_deaths exposure": (
        lambda x: forecast().predict_deaths(x, seed=1),
        uneven(1e3, 1e4, **AHEAD),
    ),
    "Forecast.total exposure": (
        lambda x: forecast(True).total(x),
        uneven(1, 9, population=POOL.populations, age=DATA.ages),
    ),
    "CBD offset": (lambda x: bm.CBD(offset=x).fit(DATA, "ml"), uneven(0, 0.1, **PAST)),
    "CBD covariates": (lambda x: bm.CBD(covariates={"z": x}).fit(DATA, "ml"), uneven(0, 1, **PAST)),
    "Relative reference": (lambda x: bm.Relative(reference=x).fit(DATA, "ml"), 1.1 * RATES),
    "actual_over_expected reference": (lambda x: bm.actual_over_expected(DATA, x), 1.1 * RATES),
    "actual_over_expected reference by age": (lambda x: bm.actual_over_expected(DATA, x), QX),
    "read_standard_table source": (lambda x: bm.read_standard_table(x, year=2012), QX),
    "read_standard_table improvement": (
        lambda x: bm.read_standard_table(QX, year=2012, improvement=x),
        FALLS,
    ),
    "read_standard_table improvement by year": (
        lambda x: bm.read_standard_table(QX, year=2012, improvement=x, on="q"),
        uneven(0, 0.02, **AHEAD),
    ),
    **{f"{f.__name__} interest": (price(f, "interest"), CURVE) for f in PRICES},
    **{f"{f.__name__} source": (price(f, "source"), RATES) for f in PRICES},
    **{f"{f.__name__} source": (table(f, "source"), RATES) for f in TABLES},
    "annuity spouse_source": (
        lambda x: bm.annuity(DATA, 82, spouse_age=80, spouse_source=x, **PERIOD),
        RATES,
    ),
    "annuity spouse_age": (
        lambda x: bm.annuity(DATA, pd.Series([82, 85, 83], [7, 8, 9]), spouse_age=x, **PERIOD),
        uneven(80, 87, member=[7, 8, 9]),
    ),
    "value_members interest": (
        lambda x: bm.value_members(DATA, MEMBERS, **PERIOD | {"interest": x}),
        CURVE,
    ),
    "value_members source": (lambda x: bm.value_members(x, MEMBERS, **PERIOD), RATES),
    "standardised_rate source": (lambda x: bm.standardised_rate(x, np.arange(1, 9)), RATES),
    "standardised_rate standard": (
        lambda x: bm.standardised_rate(DATA, x),
        uneven(1, 9, age=DATA.ages),
    ),
    "probability_above result": (lambda x: bm.probability_above(x, DRAWS), 1 - DRAWS),
    "probability_above reference": (lambda x: bm.probability_above(DRAWS, x), 1 - DRAWS),
    "close_old_ages source": (bm.close_old_ages, RATES),
    "decompose_life_expectancy before": (
        lambda x: bm.decompose_life_expectancy(x, DATA),
        1.1 * RATES,
    ),
    "decompose_life_expectancy after": (
        lambda x: bm.decompose_life_expectancy(DATA, x),
        1.1 * RATES,
    ),
    "value_at_risk values": (
        lambda x: bm.value_at_risk(x, 0.5),
        DRAWS,
    ),
    "one_year_value_at_risk exposure": (one_year, uneven(1e3, 1e4, age=DATA.ages)),
}

# Lists of labels, whose order is at most that of the result.
LISTS = {
    "MortalityData.from_arrays ages": (lambda x: arrays(ages=x), DATA.ages),
    "MortalityData.from_arrays years": (lambda x: arrays(years=x), DATA.years),
    "MortalityData.from_rates ages": (lambda x: from_rates(ages=x), DATA.ages),
    "MortalityData.from_rates years": (lambda x: from_rates(years=x), DATA.years),
    "standardised_rate year": (
        lambda x: bm.standardised_rate(DATA, np.arange(1, 9), year=x),
        [2006, 2011, 2008],
    ),
    "MortalityData.regroup ages": (lambda x: DATA.regroup(ages=x), [80, 82, 85]),
    "MortalityData.regroup years": (lambda x: DATA.regroup(years=x), [2005, 2007, 2010]),
    **{f"{f.__name__} age": (price(f, "age"), [81, 84, 82]) for f in PRICES},
    **{f"{f.__name__} year": (price(f, "year"), [2006, 2011, 2008]) for f in PRICES},
    **{f"{f.__name__} age": (table(f, "age"), [81, 84, 82]) for f in TABLES[1:]},
    **{f"{f.__name__} year": (table(f, "year"), [2006, 2011, 2008]) for f in TABLES},
    **{f"{f.__name__} cohort": (table(f, "cohort"), [1926, 1929, 1927]) for f in TABLES},
}

# Widths belong to the groups that they stand beside.
GROUPS = {"age": [60, 65, 75], "year": [1990, 1992, 1996]}
for maker, cells in (
    ("from_arrays", [np.ones((3, 3)), np.full((3, 3), 50)]),
    ("from_rates", [np.full((3, 3), 0.02)]),
):
    for dim, widths in (("age", [5, 10, 20]), ("year", [2, 4, 8])):
        make = functools.partial(
            getattr(bm.MortalityData, maker), *cells, ages=GROUPS["age"], years=GROUPS["year"]
        )
        LABELLED[f"MortalityData.{maker} {dim}_widths"] = (
            lambda x, make=make, dim=dim: make(**{f"{dim}_widths": x}),
            xr.DataArray(widths, {dim: GROUPS[dim]}),
        )

NOT_BY_LABELS = {
    r"(AgeBreaks|Backtest|Fit|Forecast|RankTest|Valuation) .*": "the package fills it",
    r"(Component|Future|Hints) .*": "a model's hooks pass it, on the model's own grid",
    r"(plots\.\w+|report) .*": "it is passed on to a function above, and a picture has no numbers",
    rf"({'|'.join(GAPC_FAMILY)}) (offset|covariates)": "the family shares the options of CBD",
    r"(\S+ (frame|members|table|losses)|read_\w+ (source|tables))": "records, by column names",
    r"(cause_shares|gain_without_cause) (source|year)": "they are read as in life_table",
    r"prior_sensitivity quantities": "functions of a fit",
    r"Law.death_rates ages": "a formula, value by value",
    r"(export|summarise) result": "it keeps whatever labels it has",
}
ARRAY_TYPES = (
    r"Array|ndarray|Series|DataFrame|Values|Interest|Numbers|Ages|Source|Table|Improvement"
)


def labelled_forms(values):
    """The same values with the same labels, by the name of the form."""
    backwards = values.isel(dict.fromkeys(values.dims, slice(None, None, -1)))
    rolled = values.roll(dict.fromkeys(values.dims, 1), roll_coords=True)
    yield "array", values.to_numpy()
    yield "list", values.to_numpy().tolist()
    for order, array in (("", values), ("reversed ", backwards), ("rolled ", rolled)):
        yield f"{order}DataArray", array
        yield f"{order}Series", array.to_series()
        if values.ndim == 1:
            yield f"{order}Series without a name", array.to_series().rename_axis(None)
            yield f"{order}dict", array.to_series().to_dict()
            yield f"{order}frame", array.to_series().to_frame(values.name or "value")
            yield f"{order}transposed frame", array.to_series().to_frame(values.name or "value").T
        else:
            unnamed = array.to_pandas().rename_axis(index=None, columns=None)
            yield f"{order}transposed DataArray", array.T
            yield f"{order}frame", array.to_pandas()
            yield f"{order}frame without names", unnamed
            yield f"{order}transposed frame", array.to_pandas().T
            yield f"{order}transposed frame without names", unnamed.T


def list_forms(values):
    for order, listed in (("", list(values)), ("reversed ", list(values)[::-1])):
        yield f"{order}array", np.array(listed)
        yield f"{order}Index", pd.Index(listed)
        yield f"{order}Series", pd.Series(listed, np.arange(len(listed))[::-1])
        yield f"{order}DataArray", xr.DataArray(listed, dims="life")
        yield f"{order}frame", pd.DataFrame({"label": listed})


def numbers(result):
    """A result's numbers, in the order of their labels."""
    if isinstance(result, bm.MortalityData):
        cells = [result.death_rates, result.weights, result.age_widths, result.year_widths]
        return np.concatenate([np.ravel(each) for each in cells])
    if isinstance(result, bm.Fit | bm.Forecast):
        return result.central.to_numpy()
    if isinstance(result, bm.Valuation):
        return result.expected_liability.to_numpy()
    if isinstance(result, pd.DataFrame):
        return result.to_numpy()
    result = result["life_expectancy"] if isinstance(result, xr.Dataset) else result
    return result.sortby(list(result.indexes)).transpose(*sorted(result.dims)).to_numpy()


def check_forms(call, plain, forms):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmortWarning)
        expected, wrong = numbers(call(plain)), []
        for name, form in forms:
            try:
                result = numbers(call(form))
            except bm.BayesmortError:
                continue
            if result.shape != expected.shape or not np.allclose(result, expected, 1e-9, 0, True):
                wrong.append(name)
    assert not wrong


SLOW = ("one_year_value_at_risk", "Relative", "CBD")


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * c.startswith(SLOW)) for c in LABELLED]
)
def test_values_keep_their_labels(case):
    call, values = LABELLED[case]
    forms = labelled_forms(values)
    if case.startswith("one_year"):
        forms = [pair for pair in forms if pair[0] in ("rolled Series", "reversed DataArray")]
    check_forms(call, values, forms)


@pytest.mark.parametrize("case", LISTS)
def test_a_list_of_labels_may_have_any_form(case):
    call, values = LISTS[case]
    check_forms(call, list(values), list_forms(values))


def public_functions():
    for prefix, module in (("", bm), ("plots.", bm.plots)):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member) and issubclass(member, BaseException):
                continue
            if callable(member):
                yield prefix + name, member
            for method in vars(member) if inspect.isclass(member) else ():
                if not method.startswith("_") and callable(getattr(member, method, None)):
                    yield f"{name}.{method}", getattr(member, method)


def test_every_argument_that_takes_an_array_is_tried():
    tried = {" ".join(case.split()[:2]) for case in (*LABELLED, *LISTS)}
    arguments = [
        f"{name} {parameter.name}"
        for name, function in public_functions()
        for parameter in inspect.signature(function).parameters.values()
        if re.search(ARRAY_TYPES, str(parameter.annotation))
    ]
    excused = re.compile("|".join(NOT_BY_LABELS))
    untried = [each for each in arguments if each not in tried and not excused.fullmatch(each)]
    assert not untried, f"Add these to LABELLED, LISTS or NOT_BY_LABELS: {untried}"
