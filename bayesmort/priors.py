"""Priors as plain data, so that they print, compare and save without PyMC."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmort.errors import ArgumentError, check_choice, is_number
from bayesmort.specification import Specification

_PARAMETERS = {
    "Beta": ("alpha", "beta"),
    "Cauchy": ("alpha", "beta"),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "InverseGamma": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "LogNormal": ("mu", "sigma"),
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
}
_POSITIVE = {
    "Exponential", "Gamma", "HalfCauchy", "HalfNormal", "HalfStudentT", "InverseGamma", "LogNormal",
}  # fmt: skip


@dataclass(frozen=True, init=False, repr=False)
class Prior(Specification):
    """A PyMC distribution, by its name and the values of its parameters.

    Parameters
    ----------
    distribution
        Such as "Normal", "LogNormal" or "HalfNormal". A wrong name is answered with the list.
    parameters
        The distribution's parameters as a dictionary, under PyMC's names.
    **values
        The same as keywords.

    See Also
    --------
    prior_sensitivity : How much a result owes to the priors.
    bayesmort.plots.prior_predictive : The rates that they allow.

    Examples
    --------
    >>> import bayesmort as bm
    >>> bm.Prior("HalfNormal", sigma=0.1)
    HalfNormal(sigma=0.1)
    """

    distribution: str
    parameters: Mapping[str, float]

    def __init__(
        self, distribution: str, parameters: Mapping[str, float] | None = None, **values: float
    ) -> None:
        check_choice("A prior's distribution", distribution, _PARAMETERS)
        arguments = {**(parameters or {}), **values}
        names = _PARAMETERS[distribution]
        if set(arguments) != set(names):
            raise ArgumentError(
                f"A {distribution} prior takes {', '.join(names)}; got {sorted(arguments)}."
            )
        for name, value in arguments.items():
            signed = name in ("mu", "lower", "upper") or (distribution, name) == ("Cauchy", "alpha")
            if not is_number(value) or not (signed or value > 0):
                kind = "finite" if signed else "positive"
                raise ArgumentError(
                    f"{name} of a {distribution} prior must be a {kind} number; got {value!r}."
                )
        if arguments.get("lower", -math.inf) >= arguments.get("upper", math.inf):
            raise ArgumentError(f"lower of a {distribution} prior must be below upper.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "parameters", {name: float(arguments[name]) for name in names})

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return f"{self.distribution}({values})"

    @property
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that the prior allows."""
        if self.distribution == "Beta":
            return 0.0, 1.0
        lowest = 0.0 if self.distribution in _POSITIVE else -math.inf
        return self.parameters.get("lower", lowest), self.parameters.get("upper", math.inf)

    def variable(self, name: str, **kwargs: Any) -> Any:
        """Add a variable with this prior to the PyMC model in context.

        Parameters
        ----------
        name
            The variable's name. One that ends in "_" is left out of `fit.parameters`.
        **kwargs
            Further arguments of the PyMC distribution, such as `dims`.

        Returns
        -------
        pytensor.tensor.TensorVariable

        Examples
        --------
        >>> import bayesmort as bm
        >>> import pymc as pm
        >>> with pm.Model():
        ...     bm.Prior("HalfNormal", sigma=0.1).variable("sigma")
        sigma
        """
        import pymc as pm

        variable = getattr(pm, self.distribution)(name, **self.parameters, **kwargs)
        # Tells a chosen prior from the standard normal of a non-centred effect.
        variable.tag.prior = self
        return variable


def log_normal(median: float, spread: float) -> Prior:
    return Prior("LogNormal", mu=math.log(median), sigma=spread)


def at_normal_score(prior: Prior, score: Any) -> Any:
    """The quantiles of a positive prior that match those of a standard normal at `score`."""
    if prior.distribution == "LogNormal":
        return np.exp(prior.parameters["mu"] + prior.parameters["sigma"] * score)
    from scipy import special

    # Further out the probability would round to 1.
    below = special.ndtr(np.clip(score, -8, 8))
    is_folded = prior.distribution == "HalfStudentT"
    return scipy_twin(prior).ppf((1 + below) / 2 if is_folded else below)


def scipy_twin(prior: Prior) -> Any:
    from scipy import stats

    twins: dict[str, Callable[..., Any]] = {
        "Beta": stats.beta,
        "Exponential": lambda lam: stats.expon(scale=1 / lam),
        "Gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
        "HalfCauchy": lambda beta: stats.halfcauchy(scale=beta),
        "HalfNormal": lambda sigma: stats.halfnorm(scale=sigma),
        "HalfStudentT": lambda nu, sigma: stats.t(nu, scale=sigma),
        "InverseGamma": lambda alpha, beta: stats.invgamma(alpha, scale=beta),
        "TruncatedNormal": lambda mu, sigma, lower, upper: stats.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
        "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    }
    return twins[prior.distribution](*prior.parameters.values())


def override_priors(defaults: Mapping[str, Prior], chosen: Any, owner: str) -> dict[str, Prior]:
    """Lay a user's priors over a model's defaults, refusing names and supports that do not fit."""
    if not isinstance(chosen, Mapping):
        raise ArgumentError(f"priors must be a dictionary of name and bm.Prior; got {chosen!r}.")
    for name, prior in chosen.items():
        check_choice(f"The name of a prior of {owner}", name, defaults)
        if not isinstance(prior, Prior):
            raise ArgumentError(
                f"priors[{name!r}] must be a bm.Prior, such as bm.Prior('HalfNormal', sigma=1); "
                f"got {prior!r}."
            )
        lower, upper = defaults[name].support
        if prior.support[0] < lower or prior.support[1] > upper:
            raise ArgumentError(
                f"priors[{name!r}] is {prior}, but {name} lies between {lower:g} and {upper:g}. "
                f"Choose a distribution within that range; the default is {defaults[name]}."
            )
    return {**defaults, **chosen}
