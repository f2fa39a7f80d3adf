"""Information criteria of several fits to the same cells, on the scale of deaths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.naming import by_name
from bayesmort.data import MortalityData
from bayesmort.errors import ConvergenceWarning, DataError, ModelWarning, warn
from bayesmort.evaluation.pointwise import criteria_by_cell, criteria_on_grid
from bayesmort.evaluation.replicates import check_fit
from bayesmort.inference.checks.diagnostics import HIGH_PARETO_K
from bayesmort.results.draws import statistics_of
from bayesmort.results.fit import Fit
from bayesmort.results.likelihoods import comparable_log_likelihood

# A few high values, such as those of corner cohorts, are shown but do not sway the total.
_TOLERATED_SHARE = 0.02
_BAYESIAN_COLUMNS = (
    "elpd_loo", "se_loo", "elpd_diff", "se_diff", "p_loo", "weights",
    "elpd_waic", "se_waic", "p_waic", "max_pareto_k", "n_high_pareto_k",
)  # fmt: skip
_CLASSICAL_COLUMNS = ("log_likelihood", "n_parameters", "aic", "aicc", "bic")


def compare(fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits to the same cells: Bayesian ones by PSIS-LOO, then classical ones by BIC.

    Every density is a probability of the deaths given the central exposure, so Poisson, binomial
    and Gaussian models can share a table. Leave-one-out measures interpolation: judge forecasts
    with `backtest`.

    Parameters
    ----------
    fits
        A dictionary of name and fit; or one fit or a list, which take their models' names.

    Returns
    -------
    DataFrame
        A row for each fit, with NaN in the columns that its method or its model does not have.

        - `elpd_loo`, `elpd_waic`: the expected log predictive density (higher is better), each
          with its standard error `se_` and effective number of parameters `p_`
          (Vehtari, Gelman and Gabry, 2017).
        - `elpd_diff`, `se_diff`: the shortfall from the best `elpd_loo`, and its standard error.
        - `weights`: the stacking weights of the leave-one-out densities.
        - `max_pareto_k`, `n_high_pareto_k`: the worst k, and the cells with k above 0.7.
          `pointwise_loo` shows where they are.
        - `log_likelihood`, `n_parameters`, `aic`, `aicc`, `bic` (lower is better). For a binomial
          or Gaussian model the first differs from the textbook `fit.log_likelihood`.

    See Also
    --------
    pointwise_loo : The Bayesian criteria, cell by cell.
    likelihood_ratio_test : A test of nested classical fits.
    backtest : Forecast skill.

    References
    ----------
    Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using
    leave-one-out cross-validation and WAIC. Statistics and Computing 27, 1413-1432.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> table = bm.compare([model.fit(data, "ml") for model in (bm.CBD(), bm.LeeCarter())])
    >>> table["n_parameters"].sort_values().tolist()
    [78, 97]
    """
    named = by_name("fits", fits, Fit, "a fit from model.fit(data)", lambda fit: fit.model.name)
    _check_comparable(named)
    rows: dict[str, dict[str, object]] = {}
    densities = {}
    for name, fit in named.items():
        rows[name] = {"method": fit.method, "converged": fit.converged}
        if not fit.converged:
            warn(f"{name!r} did not converge, so its row is unreliable.", ConvergenceWarning)
        if fit.method == "ml":
            rows[name] |= _classical(fit)
        else:
            cells = criteria_by_cell(fit)
            densities[name] = cells["elpd_loo"]
            rows[name] |= _totals(name, cells)
    if densities:
        best = max(densities.values(), key=np.sum)
        weights = stacking_weights(np.array(list(densities.values())))
        for (name, cells_loo), weight in zip(densities.items(), weights, strict=True):
            gap = cells_loo - best
            rows[name] |= {"elpd_diff": gap.sum(), "se_diff": _error(gap), "weights": weight}
    columns = ["method", *_BAYESIAN_COLUMNS, *_CLASSICAL_COLUMNS, "converged"]
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    return table.rename_axis("model").sort_values(["elpd_loo", "bic"], ascending=[False, True])


def pointwise_loo(fit: Fit) -> xr.Dataset:
    """`elpd_loo`, `p_loo`, `pareto_k`, `elpd_waic` and `p_waic` of each cell (age, year).

    Cells of zero weight hold NaN. An ensemble with weights w has the density sum_k w_k p_k, where
    p_k is its member's, and the worst of their Pareto k.

    Parameters
    ----------
    fit
        A fit by "nuts" or "laplace".

    Returns
    -------
    xarray.Dataset
        The five variables. Those but `pareto_k` sum to the columns of `compare`.

    See Also
    --------
    compare : Their totals, for several fits.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79), years=(1993, 2012))
    >>> fit = bm.MixedEffectsGP().fit(data, "laplace", draws=200, seed=1)
    >>> bm.pointwise_loo(fit)["pareto_k"].shape
    (10, 20)
    """
    check_fit("fit", fit)
    return criteria_on_grid(fit)


def stacking_weights(log_densities: np.ndarray) -> np.ndarray:
    """The mixture of the rows (model, case) with the highest total log-density."""
    from scipy.optimize import minimize

    densities = np.exp(log_densities - log_densities.max(axis=0))
    count = len(densities)

    # Scaling the weights changes the two terms oppositely, so they sum to 1 at the minimum.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixture = weights @ densities + 1e-300
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(axis=1)

    options = {"ftol": 1e-14, "gtol": 1e-9}
    bounds = [(1e-12, None)] * count
    found = minimize(loss, np.full(count, 1 / count), jac=True, bounds=bounds, options=options).x
    return found / found.sum()


def _classical(fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {"log_likelihood": comparable_log_likelihood(fit)}
    # A combination of fits has a likelihood but no count of parameters.
    if "n_parameters" in statistics_of(fit):
        row |= {"n_parameters": fit.n_parameters, "aic": fit.aic, "aicc": fit.aicc, "bic": fit.bic}
    return row


def _totals(name: str, cells: dict[str, np.ndarray]) -> dict[str, object]:
    pareto_k = cells["pareto_k"]
    high = int((pareto_k > HIGH_PARETO_K).sum())
    if high > _TOLERATED_SHARE * len(pareto_k):
        warn(
            f"{high} of the {len(pareto_k)} cells of {name!r} have a Pareto k above "
            f"{HIGH_PARETO_K}, so its elpd_loo is optimistic. bm.pointwise_loo shows where; try "
            "more draws, a negative binomial likelihood or data.clip_cohorts.",
            ModelWarning,
        )
    return {
        **{column: values.sum() for column, values in cells.items() if column != "pareto_k"},
        "se_loo": _error(cells["elpd_loo"]),
        "se_waic": _error(cells["elpd_waic"]),
        "max_pareto_k": pareto_k.max(),
        "n_high_pareto_k": high,
    }


def _error(cells: np.ndarray) -> float:
    return float(np.sqrt(len(cells) * cells.var()))


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    for name, fit in fits.items():
        if not fit.data.has_counts:
            raise DataError(
                f"{name!r} was fitted to rates alone, and criteria are on the scale of deaths. "
                "Read the exposures too, or use bm.backtest."
            )
    (first, reference), *others = [(name, _cells(fit.data)) for name, fit in fits.items()]
    for name, cells in others:
        if cells.index.names != reference.index.names:
            raise DataError(f"Only one of {first!r} and {name!r} was fitted to a pool.")
        shared = reference.index.intersection(cells.index)
        same = np.isclose(reference.loc[shared], cells.loc[shared], rtol=1e-9).all(axis=1)
        differences = {
            f"only in {first!r}": reference.index.difference(shared),
            f"only in {name!r}": cells.index.difference(shared),
            "with other deaths, exposures or weights": shared[~same],
        }
        found = [
            f"{len(index)} {kind}, such as {_name_cell(index)}"
            for kind, index in differences.items()
            if len(index)
        ]
        if found:
            raise DataError(
                f"{first!r} and {name!r} were fitted to different cells: {'; '.join(found)}. "
                "Fit every model to the same data, with the same cohorts clipped."
            )


def _cells(data: MortalityData) -> pd.DataFrame:
    arrays = {"deaths": data.deaths, "exposure": data.exposure, "weights": data.weights}
    table = xr.Dataset(arrays).reset_coords(drop=True).to_dataframe(data.weights.dims)
    return table[table["weights"] > 0]


def _name_cell(index: pd.MultiIndex) -> str:
    return ", ".join(f"{dim} {label}" for dim, label in zip(index.names, index[0], strict=True))
