"""How much a result owes to the priors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import ArgumentError, ModelWarning, warn
from bayesmort.evaluation.replicates import check_fit
from bayesmort.inference.checks.diagnostics import flatten
from bayesmort.inference.checks.sensitivity import power_scaling
from bayesmort.results.arviz_groups import graph_groups
from bayesmort.results.draws import POSTERIOR_METHODS, SAMPLE_DIMS, count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.hooks import sampled_fit
from bayesmort.results.replicates import log_likelihood_given_rates

_NOTABLE = 0.05
# So many unrelated quantities show what chance gives, and this quantile of them is the floor.
_UNRELATED, _CHANCE = 200, 0.99
_FEWEST_DRAWS = 100


def prior_sensitivity(
    fit: Fit, quantities: xr.DataArray | Mapping[str, xr.DataArray] | None = None
) -> pd.DataFrame:
    """How far results move when the priors, or the data, are given a little more or less weight.

    The posterior is reweighted to prior^a x likelihood for a near 1, so nothing is refitted. Only
    the priors at the top of the hierarchy are scaled, which are those that `print(model)` lists.

    Parameters
    ----------
    fit
        A fit by "nuts" or "laplace".
    quantities
        Numbers derived from the fit or from its forecast with one path for each draw, such as a
        life expectancy: an array (chain, draw, ...), or several by name. By default the parameters.

    Returns
    -------
    pandas.DataFrame
        A row for each number, with its `mean` and `sd`, and these columns:

        - `prior`, `likelihood`: the derivative in log2 a of the cumulative Jensen-Shannon distance
          from the posterior. From 0.05 it is notable.
        - `prior_shift`: the change of the mean, to first order, if the priors counted twice.
        - `main_prior`: the variable whose prior does most of that.
        - `diagnosis`: "robust", "prior-data conflict" if both are notable, or "strong prior" if
          only the prior is.

        `attrs["threshold"]` is the prior's sensitivity that counts as notable. It is above 0.05 if
        the draws are so few that chance alone would reach that.

    See Also
    --------
    Prior : To refit with another prior.
    bayesmort.plots.prior_predictive : What the priors say before any data.

    References
    ----------
    Kallioinen, Paananen, Buerkner and Vehtari (2024). Detecting and diagnosing prior and likelihood
    sensitivity with power-scaling. Statistics and Computing 34, 57.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(65, 89), years=(1990, 2012))
    >>> fit = bm.LeeCarter(likelihood="negative_binomial").fit(data, "laplace", seed=1)
    >>> e65 = bm.life_expectancy(fit.forecast(20, seed=1), 65, year=2032)
    >>> bm.prior_sensitivity(fit, e65)["diagnosis"].item()
    'robust'
    """
    check_fit("fit", fit, POSTERIOR_METHODS, "Only a posterior has priors to be sensitive to.")
    priors = _top_level_log_priors(fit)
    if count_draws(fit) < _FEWEST_DRAWS:
        warn(
            f"With {count_draws(fit)} draws, chance hides all but the strongest sensitivity, and "
            '"robust" says little. Fit with draws=1000 or more.',
            ModelWarning,
        )
    labels, draws = flatten(_as_draws(fit, quantities))
    draws = draws.reshape(len(labels), -1)
    total = np.sum(list(priors.values()), axis=0)
    by_prior, shift = power_scaling(draws, total)
    by_likelihood = np.full(len(draws), np.nan)
    if fit.data.has_counts:
        # The pointwise log-likelihood of a Gaussian process would leave each cell out.
        log_likelihood = log_likelihood_given_rates(fit).sum("cell").to_numpy().ravel()
        by_likelihood = power_scaling(draws, log_likelihood)[0]
    unrelated = np.random.default_rng(0).standard_normal((_UNRELATED, len(total)))
    threshold = max(_NOTABLE, float(np.quantile(power_scaling(unrelated, total)[0], _CHANCE)))
    covariances = (draws - draws.mean(axis=1, keepdims=True)) @ np.transpose(list(priors.values()))
    sensitive = np.where(by_likelihood >= _NOTABLE, "prior-data conflict", "strong prior")
    columns = {
        "mean": draws.mean(axis=1),
        "sd": draws.std(axis=1, ddof=1),
        "prior": by_prior,
        "likelihood": by_likelihood,
        "prior_shift": shift,
        "main_prior": np.array(list(priors))[np.abs(covariances).argmax(axis=1)],
        "diagnosis": np.where(by_prior < threshold, "robust", sensitive),
    }
    table = pd.DataFrame(columns, pd.Index(labels, name="quantity"))
    table.attrs["threshold"] = threshold
    return table


def _top_level_log_priors(fit: Fit) -> dict[str, np.ndarray]:
    if sampled_fit(fit).model.traits.combination:
        raise ArgumentError(
            f"{fit.model.name} has no single posterior, since its members are fitted apart. "
            "Pass one of fit.members."
        )
    group = graph_groups(fit).get("log_prior", xr.Dataset())
    priors = {
        str(name).removesuffix("_"): terms.to_numpy().reshape(count_draws(fit), -1).sum(axis=1)
        for name, terms in group.data_vars.items()
        if terms.attrs["top_level"]
    }
    if not priors:
        raise ArgumentError(
            "This fit does not record its prior. If it was saved by version 0.1 or made by hand, "
            "fit the model again. For the trace of an edited graph, pass graph= to fit_from."
        )
    return priors


def _as_draws(fit: Fit, quantities: object) -> xr.Dataset:
    if quantities is None:
        return sampled_fit(fit).parameters
    if isinstance(quantities, xr.DataArray):
        quantities = {quantities.name or "quantity": quantities}
    sizes = {dim: fit.parameters.sizes[dim] for dim in SAMPLE_DIMS}
    if not (isinstance(quantities, Mapping) and quantities):
        raise ArgumentError(
            f"quantities must be a DataArray or a dictionary of them; got {quantities!r}."
        )
    arrays = {}
    for number, (name, values) in enumerate(quantities.items()):
        if not (isinstance(values, xr.DataArray) and sizes.items() <= values.sizes.items()):
            raise ArgumentError(
                f"{name} must have a value for each of the fit's {sizes['chain']} x "
                f"{sizes['draw']:,} draws. Derive it from the fit, or from a forecast made without "
                "n_paths=."
            )
        if not np.isfinite(values).all():
            raise ArgumentError(f"{name} is not finite at every draw. Leave those elements out.")
        # Each keeps its own ages and years.
        renamed = {dim: f"{dim}_{number}" for dim in values.dims if dim not in SAMPLE_DIMS}
        arrays[name] = values.reset_coords(drop=True).rename(renamed)
    return xr.Dataset(arrays)
