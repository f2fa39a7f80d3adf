"""How closely fits follow their own data, and a test of ranks over many populations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesmort.errors import ArgumentError, DataError, check_choice, check_fraction
from bayesmort.evaluation.backtesting.significance import RankTest, rank_test
from bayesmort.evaluation.components import observed_rates, unexplained_variance
from bayesmort.evaluation.replicates import check_fit
from bayesmort.results.fit import Fit

Fits = Fit | Sequence[Fit]


def in_sample_errors(fits: Fits | Mapping[str, Fits]) -> pd.DataFrame:
    """The percentage errors of fitted rates, for each model and population.

    With m the observed rate and f the fit's central one, MAPE is the mean of |f - m| / m over the
    cells of positive weight, and MSPE that of its square. They reward parameters, so choose a
    model with `compare` or `backtest`.

    Parameters
    ----------
    fits
        A fit or a list, named by their models; or a dictionary of name and fit, or of name and
        fits to several populations. The data's labels tell populations apart.

    Returns
    -------
    pandas.DataFrame
        By population and model: `mape` and `mspe` as fractions, the mean over ages of
        `unexplained_variance`, and `n_cells`.

    See Also
    --------
    friedman_test : Whether the models differ in one of these columns.
    unexplained_variance : The last measure, by age.

    References
    ----------
    Sagianou (2022), sections 2.4.2 and 3.3.3.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> errors = bm.in_sample_errors([bm.LeeCarter().fit(data, "ml"), bm.CBD().fit(data, "ml")])
    >>> errors["mape"].round(2).tolist()
    [0.03, 0.03]
    """
    rows: dict[tuple[str, str], dict[str, float]] = {}
    groups: Mapping[Any, Any] = fits if isinstance(fits, Mapping) else {None: fits}
    for name, stated in groups.items():
        for fit in stated if isinstance(stated, list | tuple) else [stated]:
            check_fit("Each of fits", fit)
            model = fit.model.name if name is None else str(name)
            for population, row in _errors(fit).items():
                if rows.setdefault((population, model), row) is not row:
                    raise ArgumentError(
                        f"Two fits are both {model} on {population}. Name the models in a "
                        "dictionary, and give each population's data its own label."
                    )
    if not rows:
        raise ArgumentError("fits is empty. Give at least one fit.")
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["population", "model"])


def _errors(fit: Fit) -> dict[str, dict[str, float]]:
    observed = fit.central.copy(data=observed_rates(fit))
    relative = abs(fit.central - observed) / observed
    terms = {
        "mape": relative.mean(["age", "year"]),
        "mspe": (relative**2).mean(["age", "year"]),
        "unexplained_variance": unexplained_variance(fit).mean("age"),
        "n_cells": relative.count(["age", "year"]),
    }
    names = fit.data.populations or (fit.data.label or "unnamed",)
    return {
        name: {key: values.to_numpy().ravel()[place].item() for key, values in terms.items()}
        for place, name in enumerate(names)
    }


def friedman_test(
    losses: pd.Series | pd.DataFrame, *, control: str | None = None, significance: float = 0.05
) -> RankTest:
    """The Friedman, Iman-Davenport and Bonferroni-Dunn tests of models ranked within blocks.

    Parameters
    ----------
    losses
        Lower is better. A column of `in_sample_errors`, or any table with a row for each
        independent block, such as a population, and a column for each model.
    control, significance
        As in `Backtest.friedman`.

    Returns
    -------
    RankTest
        The statistics, their p-values and the mean ranks.

    See Also
    --------
    Backtest.friedman : The same on forecast errors.

    References
    ----------
    Sagianou (2022), section 3.3.3.3.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = [bm.load_denmark(sex).select(ages=(60, 89)) for sex in ("female", "male")]
    >>> fits = [model.fit(data, "ml") for model in (bm.CBD(), bm.APC()) for data in sexes]
    >>> bm.friedman_test(bm.in_sample_errors(fits)["mape"]).control
    'APC'
    """
    check_fraction("significance", significance)
    if isinstance(losses, pd.Series) and losses.index.nlevels > 1 and "model" in losses.index.names:
        losses = losses.unstack("model")
    if (
        not isinstance(losses, pd.DataFrame)
        or "model" in losses.index.names
        or min(losses.shape) < 2
        or not all(map(pd.api.types.is_numeric_dtype, losses.dtypes))
    ):
        raise ArgumentError(
            'losses must be one column of bm.in_sample_errors, such as errors["mape"], or a table '
            "of numbers by block and model, with at least two populations and two models."
        )
    losses = losses.rename(columns=str)
    if (lacking := losses.isna().any()).any():
        raise DataError(
            f"{lacking.idxmax()} has no value in some blocks, so the models cannot be ranked "
            "there. Fit every model to every population, or drop those rows."
        )
    check_choice("control", control, (None, *losses.columns))
    return rank_test(losses, control, significance)
