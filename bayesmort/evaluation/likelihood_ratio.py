"""The likelihood-ratio test of a model against one that contains it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bayesmort.errors import ArgumentError, ConvergenceWarning, DataError, ModelWarning, warn
from bayesmort.evaluation.replicates import check_fit, observed_counts
from bayesmort.evaluation.residuals import residuals
from bayesmort.likelihoods import NegativeBinomial, Poisson
from bayesmort.models.contract.base import Model
from bayesmort.results.fit import Fit
from bayesmort.results.observation import CountNoise
from bayesmort.results.overdispersion import TOLERATED_DISPERSION

# Two optimisers at the same maximum can differ by this much in twice the log-likelihood.
_TOLERANCE = 1e-3


def likelihood_ratio_test(nested: Fit, general: Fit) -> pd.Series:
    """Test whether the `general` model fits better than a special case of it, `nested`.

    If the nested model is right, 2 (log L general - log L nested) is about chi-squared, with as
    many degrees of freedom as the general model has more parameters. Poisson deaths lie on the
    boundary of the negative binomial, so that test uses an equal mixture of this chi-squared and
    the one with a degree fewer.

    Both fits must be by "ml", to the same cells. That one model contains the other is for the
    caller to know; only what rules it out is refused.

    Parameters
    ----------
    nested, general
        The fits of the smaller and of the larger model.

    Returns
    -------
    pandas.Series
        `statistic`, `degrees_of_freedom` and `p_value`. A small p-value rejects the nested model.

    See Also
    --------
    compare : Criteria for models that are not nested.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> test = bm.likelihood_ratio_test(bm.M6().fit(data, "ml"), bm.M7().fit(data, "ml"))
    >>> int(test["degrees_of_freedom"])
    38
    """
    for name, fit in (("nested", nested), ("general", general)):
        check_fit(name, fit, ("ml",), "Compare Bayesian fits with bm.compare.")
    _check_same_cells(nested, general)
    boundary = _is_on_boundary(nested, general)
    freedom = general.n_parameters - nested.n_parameters
    if freedom <= 0:
        raise ArgumentError(
            f"nested has {nested.n_parameters:g} parameters and general {general.n_parameters:g}. "
            "Give the smaller model first, or use bm.compare if neither contains the other."
        )
    statistic = 2 * (general.log_likelihood - nested.log_likelihood)
    if not statistic > -_TOLERANCE:
        raise ArgumentError(
            f"general ({general.model.name}) fits worse than nested ({nested.model.name}), by "
            f"{-statistic / 2:.4g} in log-likelihood. Either it does not contain that model, or "
            "it missed its maximum. Use bm.compare for models that are not nested."
        )
    statistic = max(statistic, 0.0)
    p_value = special.chdtrc(freedom, statistic)
    if boundary:
        fewer = special.chdtrc(freedom - 1, statistic) if freedom > 1 else float(statistic == 0)
        p_value = (p_value + fewer) / 2
    _warn_of_doubts(nested, general)
    return pd.Series(
        {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": p_value},
        name=f"{nested.model.name} in {general.model.name}",
    )


def _check_same_cells(nested: Fit, general: Fit) -> None:
    first, second = nested.data.weights, general.data.weights
    if first.dims != second.dims or any(not first[d].equals(second[d]) for d in first.dims):
        difference = "ages, years or populations"
    elif not np.array_equal(first, second):
        difference = f"weights, in {(first.to_numpy() != second.to_numpy()).sum()} cells"
    elif not np.allclose(observed_counts(nested), observed_counts(general), 1e-12, 0, True):
        difference = "deaths or exposures"
    else:
        return
    raise DataError(
        f"nested and general were fitted to different {difference}. Fit both to the same data, "
        "with the same cohorts clipped."
    )


def _is_on_boundary(nested: Fit, general: Fit) -> bool:
    """Whether the general model adds a dispersion. Likelihoods that do not nest are refused."""
    kinds = _kind_of_noise(nested), _kind_of_noise(general)
    links = [_declared_link(fit.model) for fit in (nested, general)]
    boundary = kinds == (Poisson, NegativeBinomial)
    if kinds[0] is not kinds[1] and not boundary:
        difference = f"likelihoods ({kinds[0].__name__} and {kinds[1].__name__})"
    elif None not in links and links[0] != links[1]:
        difference = f"links ({links[0]} and {links[1]})"
    else:
        return boundary
    raise ArgumentError(
        f"nested and general have different {difference}, so the second does not contain the "
        "first. Give both the same, or use bm.compare."
    )


def _kind_of_noise(fit: Fit) -> type:
    noise = fit._observation
    return type(noise.likelihood if isinstance(noise, CountNoise) else noise)


def _declared_link(model: Model) -> str | None:
    """None for a user's model that declares no traits. The cloglog of q is the log of m."""
    if type(model).traits is Model.traits:
        return None
    return model.traits.link.replace("cloglog", "log")


def _warn_of_doubts(nested: Fit, general: Fit) -> None:
    for fit in (nested, general):
        if not fit.converged:
            warn(
                f"{fit.model.name} did not converge, so the p-value cannot be trusted.",
                ConvergenceWarning,
            )
    spare = general.n_cells - general.n_parameters
    if general._observation.has_fixed_variance and spare > 0:
        dispersion = float((residuals(general, "pearson") ** 2).sum()) / spare
        if dispersion > max(TOLERATED_DISPERSION, 1 + 3 * np.sqrt(2 / spare)):
            warn(
                f"Deaths have {dispersion:.1f} times the variance that {general.model.name} "
                "allows, so the p-value is too small. Fit both models with "
                'likelihood="negative_binomial".',
                ModelWarning,
            )
