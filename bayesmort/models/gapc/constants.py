"""What is fixed before a model is estimated, and the checks that the data allow it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.models.gapc.absorption import Imitation
from bayesmort.models.gapc.age_functions import evaluate, middle_ages
from bayesmort.models.gapc.covariates import OFFSET, fitted_values
from bayesmort.models.gapc.form import Form
from bayesmort.models.gapc.layout import OPEN_GROUP_FOLLOWS, Layout
from bayesmort.models.shared.open_group import has_wide_open_group, without_open_group


def prepare(form: Form, data: MortalityData, shocks: np.ndarray) -> xr.Dataset:
    """The given age functions, cohorts, shock years and covariates, and what has an estimate."""
    terms = np.arange(1, len(form.period_terms) + 1)
    constants = xr.Dataset(coords={"term": terms, "age": data.ages, "year": data.years})
    constants.update(_period_terms(form, data))
    if form.cohort_term is not None and has_wide_open_group(data):
        constants[OPEN_GROUP_FOLLOWS] = 1
        data = without_open_group(data)
    if form.cohort_term is not None:
        constants.update(_cohort_term(form, data))
    if shocks.any():
        constants.coords["shock_year"] = data.years[shocks]
    layout = Layout(form, data, constants.copy())
    constants["kappa_estimated"] = "year", layout.support.years.astype(int)
    if form.cohort_term is not None:
        constants["gamma_estimated"] = "cohort", layout.support.cohorts.astype(int)
    if form.offset is not None:
        constants[OFFSET] = ("age", "year"), fitted_values(OFFSET, form.offset, data).copy()
    if form.covariates:
        constants.update(_covariates(layout))
    return constants


def _period_terms(form: Form, data: MortalityData) -> xr.Dataset:
    ages = middle_ages(data)
    beta = np.array(
        [evaluate(f"period_terms[{i}]", term, ages) for i, term in enumerate(form.period_terms)]
    )
    fixed = beta[np.isfinite(beta[:, 0])]
    if len(beta) > len(ages) or (fixed.size and np.linalg.matrix_rank(fixed) < len(fixed)):
        raise DataError(
            f"The {len(beta)} period terms of {form.name} cannot be told apart on {len(ages)} "
            "ages. Select more ages, or drop a term that is a sum of multiples of the others."
        )
    return xr.Dataset({"beta": (("term", "age"), beta)} if fixed.size else {})


def _cohort_term(form: Form, data: MortalityData) -> xr.Dataset:
    assert form.cohort_term is not None
    born = data.cohorts.to_numpy()
    seen, every = born[data.weights.to_numpy() > 0], np.unique(born)
    term = xr.Dataset(coords={"cohort": every[(every >= seen.min()) & (every <= seen.max())]})
    fewest = max(3, len(form.period_terms) + 1)
    if len(data.ages) < fewest or term.sizes["cohort"] < 6:
        raise DataError(
            f"{form.name} has a cohort effect, which needs at least {fewest} "
            "ages and 6 cohorts with data. Select more ages and years, or clip fewer cohorts."
        )
    loading = evaluate("cohort_term", form.cohort_term, middle_ages(data))
    if not loading.any():
        raise DataError("cohort_term is zero at every age. Give another, or None.")
    if np.isfinite(loading).all():
        term["cohort_loading"] = "age", loading
    return term


def _covariates(layout: Layout) -> xr.Dataset:
    data, covariates = layout.data, layout.form.covariates
    values = np.array(
        [fitted_values(name, covariate, data) for name, covariate in covariates.items()]
    )
    used = layout.ordinary_counts.weights > 0
    means = values[:, used].mean(axis=1)
    imitation = Imitation.of(layout.structure, values - means[:, None, None], used)
    absorbed = imitation.absorbed(list(covariates), layout.structure, used)
    return xr.Dataset(
        {
            "covariate_values": (("covariate", "age", "year"), values),
            "covariate_mean": ("covariate", means),
            "covariate_absorbed": ("covariate", absorbed.astype(int)),
        },
        {"covariate": list(covariates)},
    )
