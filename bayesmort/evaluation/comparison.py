"""Information criteria of several fits to the same cells, on the scale of deaths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort._support.naming import by_name
from bayesmort._support.parallel import check_executor
from bayesmort.data import MortalityData
from bayesmort.errors import (
    ConvergenceWarning,
    DataError,
    ModelWarning,
    check_choice,
    check_integer,
    warn,
)
from bayesmort.evaluation.cross_validation import k_fold, leave_one_out
from bayesmort.evaluation.held_out import Running, assign_folds
from bayesmort.evaluation.pointwise import as_grid, check_posterior
from bayesmort.evaluation.replicates import check_fit
from bayesmort.inference.options import Seed, fixed_seed
from bayesmort.models.relative import Relative
from bayesmort.results.fit import Fit
from bayesmort.results.likelihoods import comparable_log_likelihood

_BAYESIAN_COLUMNS = (
    "elpd_loo", "se_loo", "elpd_diff", "se_diff", "p_loo", "weights",
    "elpd_waic", "se_waic", "p_waic", "max_pareto_k", "n_high_pareto_k",
)  # fmt: skip
_CLASSICAL_COLUMNS = ("log_likelihood", "n_parameters", "aic", "aicc", "bic")
_FOLD_COLUMNS = ("elpd_kfold", "se_kfold", "elpd_diff_kfold", "se_diff_kfold")
_POINTWISE = ("elpd_loo", "p_loo", "pareto_k", "elpd_waic", "p_waic")
_MARGINAL = "marginal likelihood, whose AIC and BIC compare only with those of other marginal ones"


def compare(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    *,
    refit: bool = False,
    folds: int | None = None,
    seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits to the same cells: Bayesian ones by PSIS-LOO, then classical ones by BIC.

    Every density is a probability of the deaths given the central exposure, so Poisson, binomial
    and Gaussian models can share a table. Leave-one-out measures interpolation: judge forecasts
    with `backtest`.

    Parameters
    ----------
    fits
        A dictionary of name and fit; or one fit or a list, which take their models' names.
    refit
        Whether to fit a Bayesian model again without each cell whose Pareto k is high, which gives
        the exact density of that cell. At most 200 cells of a fit are refitted.
    folds
        Split the cells into this many groups, and score each by a fit to the others. It serves any
        model by "ml", "laplace" or "nuts", and then ranks the table.
    seed
        Of the folds and the refits.
    cores, executor
        Processes for the refits, by default every core if the job is long enough to gain; or a
        `concurrent.futures` executor or a Dask client. The result depends on neither.
    progress
        Whether refits show a progress bar; by default, in terminals and notebooks.

    Returns
    -------
    DataFrame
        A row for each fit, with NaN in the columns that its method or its model does not have.

        - `elpd_loo`, `elpd_waic`: the expected log predictive density (higher is better), each
          with its standard error `se_` and effective number of parameters `p_`
          (Vehtari, Gelman and Gabry, 2017).
        - `elpd_diff`, `se_diff`: the shortfall from the best `elpd_loo`, and its standard error.
        - `weights`: the stacking weights of the leave-one-out densities.
        - `max_pareto_k`, `n_high_pareto_k`: the worst k, and the cells with k above ArviZ's limit,
          min(1 - 1 / log10 S, 0.7) for S draws. `pointwise_loo` shows where they are.
        - `log_likelihood`, `n_parameters`, `aic`, `aicc`, `bic` (lower is better). For a binomial
          or Gaussian model the first differs from the textbook `fit.log_likelihood`.
        - With `refit`, `n_refits`. With `folds`, `elpd_kfold`, `se_kfold`, and the shortfall from
          the best, `elpd_diff_kfold` and `se_diff_kfold`.
        - `note`, if any row needs one: why a figure is missing, or cannot be set beside the others.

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
    running = _running(refit, seed, cores, executor, progress)
    orders = _common_order(named)
    for fit in named.values():
        if fit.method != "ml":
            check_posterior(fit)
    fold_of = None if folds is None else _folds(next(iter(named.values())), folds, running.seed)

    rows: dict[str, dict[str, Any]] = {}
    by_loo, by_folds = {}, {}
    for name, fit in named.items():
        row, notes = {"method": fit.method, "converged": fit.converged}, []
        if not fit.converged:
            warn(f"{name!r} did not converge, so its row is unreliable.", ConvergenceWarning)
        if fit.method == "ml":
            row |= _classical(fit)
            notes += [_MARGINAL] if _is_marginal(fit) else []
        else:
            loo = leave_one_out(name, fit, running if refit else None, quiet=folds is not None)
            by_loo[name] = loo.values["elpd_loo"][orders[name]]
            row |= _totals(loo.values)
            notes += loo.notes
        if fold_of is not None:
            scores = k_fold(name, fit, fold_of[np.argsort(orders[name])], running)
            by_folds[name] = cells = scores.values["elpd_kfold"][orders[name]]
            row |= {"elpd_kfold": cells.sum(), "se_kfold": _error(cells)}
            notes += scores.notes
        rows[name] = row | {"note": "; ".join(dict.fromkeys(notes))}

    by_loo, by_folds = _complete(by_loo), _complete(by_folds)
    _add_shortfalls(rows, by_loo, "")
    _add_shortfalls(rows, by_folds, "_kfold")
    if by_loo:
        weights = stacking_weights(np.array(list(by_loo.values())))
        for name, weight in zip(by_loo, weights, strict=True):
            rows[name]["weights"] = weight
    if folds is None:
        _warn_of_marginal(named)
    return _table(rows, named, refit, folds is not None)


def pointwise_loo(
    fit: Fit,
    *,
    refit: bool = False,
    seed: Seed = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`elpd_loo`, `p_loo`, `pareto_k`, `elpd_waic` and `p_waic` of each cell (age, year).

    Cells of zero weight hold NaN, and so do those whose deaths shaped the fit outside its
    likelihood. An ensemble with weights w has the density sum_k w_k p_k, where p_k is its
    member's, and the worst of their Pareto k.

    Parameters
    ----------
    fit
        A fit by "nuts" or "laplace".
    refit
        Whether to refit without each cell whose k is high, as `compare` does. Its k is then 0.
    seed
        Of the refits.
    cores, executor
        Processes for the refits, by default every core if the job is long enough to gain; or a
        `concurrent.futures` executor or a Dask client. The result depends on neither.
    progress
        Whether refits show a progress bar; by default, in terminals and notebooks.

    Returns
    -------
    xarray.Dataset
        The five variables. Those but `pareto_k` sum to the columns of `compare`. The coordinate
        `high_pareto_k` marks the cells whose k is above the limit, except a suppressed count whose
        range is nearly certain.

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
    check_posterior(fit)
    running = _running(refit, seed, cores, executor, progress)
    loo = leave_one_out(fit.model.name, fit, running if refit else None, quiet=not refit)
    if loo.notes and not refit:
        warn(f"{fit.model.name} has {loo.notes[0]}. Use bm.compare(fit, folds=10).", ModelWarning)
    grids = {name: as_grid(loo.values[name], fit.data) for name in _POINTWISE}
    high = as_grid(loo.values["high_pareto_k"], fit.data) > 0
    return xr.Dataset(grids).assign_coords(high_pareto_k=high)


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
    optimum = minimize(loss, np.full(count, 1 / count), jac=True, bounds=bounds, options=options).x
    return optimum / optimum.sum()


def _classical(fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {"log_likelihood": comparable_log_likelihood(fit)}
    # A combination of fits has a likelihood but no count of parameters.
    if "n_parameters" in fit._statistics:
        row |= {"n_parameters": fit.n_parameters, "aic": fit.aic, "aicc": fit.aicc, "bic": fit.bic}
    return row


def _is_marginal(fit: Fit) -> bool:
    """Whether an "ml" fit's likelihood has effects integrated out, which are then not counted."""
    return "log_likelihood" in fit._statistics


def _warn_of_marginal(fits: Mapping[str, Fit]) -> None:
    classical = {name: _is_marginal(fit) for name, fit in fits.items() if fit.method == "ml"}
    if len(set(classical.values())) > 1:
        names = ", ".join(repr(name) for name, marginal in classical.items() if marginal)
        warn(
            f"The likelihood of {names} is marginal, so its AIC and BIC cannot be set beside those "
            "of the other classical fits, and it is listed after them. To rank them all, use "
            'folds=10, or fit by "laplace".',
            ModelWarning,
        )


def _running(refit: bool, seed: Seed, cores: int | None, executor: Any, progress: Any) -> Running:
    check_choice("refit", refit, (True, False))
    check_choice("progress", progress, (True, False, None))
    check_executor(cores, executor)
    return Running(fixed_seed(seed), cores, executor, progress)


def _folds(fit: Fit, folds: int, seed: int) -> np.ndarray:
    n_folds = check_integer("folds", folds, minimum=2)
    return assign_folds(fit.data, n_folds, np.random.default_rng(seed))


def _totals(cells: dict[str, np.ndarray]) -> dict[str, object]:
    return {
        **{column: cells[column].sum() for column in _POINTWISE if column != "pareto_k"},
        "se_loo": _error(cells["elpd_loo"]),
        "se_waic": _error(cells["elpd_waic"]),
        "max_pareto_k": cells["pareto_k"].max(),
        "n_high_pareto_k": cells["high_pareto_k"].sum(),
        "n_refits": cells["refitted"].sum(),
    }


def _complete(densities: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those of the fits that have a figure for every cell."""
    return {name: cells for name, cells in densities.items() if not np.isnan(cells).any()}


def _add_shortfalls(
    rows: dict[str, dict[str, Any]], densities: dict[str, np.ndarray], suffix: str
) -> None:
    for name, cells in densities.items():
        gap = cells - max(densities.values(), key=np.sum)
        rows[name] |= {f"elpd_diff{suffix}": gap.sum(), f"se_diff{suffix}": _error(gap)}


def _table(
    rows: dict[str, dict[str, Any]], fits: Mapping[str, Fit], refit: bool, has_folds: bool
) -> pd.DataFrame:
    columns = ["method", *(_FOLD_COLUMNS if has_folds else ()), *_BAYESIAN_COLUMNS]
    columns += ["n_refits"] if refit else []
    columns += [*_CLASSICAL_COLUMNS, "converged"]
    columns += ["note"] if any(row["note"] for row in rows.values()) else []
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    ranking = pd.DataFrame(
        {
            "folds": -table["elpd_kfold"] if has_folds else 0,
            "classical": table["method"] == "ml",
            "loo": -table["elpd_loo"],
            "marginal": [_is_marginal(fit) for fit in fits.values()],
            "bic": table["bic"],
        }
    )
    return table.loc[ranking.sort_values(list(ranking)).index].rename_axis("model")


def _error(cells: np.ndarray) -> float:
    return float(np.sqrt(len(cells) * cells.var()))


def _common_order(fits: Mapping[str, Fit]) -> dict[str, np.ndarray]:
    """Where each fit has the cells of the first. Fits to other cells are refused."""
    for name, fit in fits.items():
        if not fit.data.has_counts:
            raise DataError(
                f"{name!r} was fitted to rates alone, and criteria are on the scale of deaths. "
                "Read the exposures too, or use bm.backtest."
            )
    (first, reference), *others = [(name, _cells(fit.data)) for name, fit in fits.items()]
    orders = {first: np.arange(len(reference))}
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
        examples = [
            f"{len(index)} {kind}, such as {_name_cell(index)}"
            for kind, index in differences.items()
            if len(index)
        ]
        if examples:
            raise DataError(
                f"{first!r} and {name!r} were fitted to different cells: {'; '.join(examples)}. "
                + _way_to_same_cells(fits[first], fits[name])
            )
        orders[name] = cells.index.get_indexer(reference.index)
    return orders


def _way_to_same_cells(*fits: Fit) -> str:
    if any(isinstance(fit.model, Relative) and fit.model.amounts for fit in fits):
        return (
            "A fit by amounts counts in equivalent lives, which depend on its formula and its "
            "reference. Fit the fullest model by amounts, and the others to its fit.data with "
            "amounts=False."
        )
    return "Fit every model to the same data, with the same cohorts clipped."


def _cells(data: MortalityData) -> pd.DataFrame:
    low, high = data.death_bounds
    arrays = {"low": low, "high": high, "exposure": data.exposure, "weights": data.weights}
    table = xr.Dataset(arrays).reset_coords(drop=True).to_dataframe(data.weights.dims)
    return table[table["weights"] > 0]


def _name_cell(index: pd.MultiIndex) -> str:
    return ", ".join(f"{dim} {label}" for dim, label in zip(index.names, index[0], strict=True))
