"""Kleinow's common age effect model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.errors import DataError, check_integer
from bayesmort.inference.hints import Hints
from bayesmort.models.contract.base import Estimate
from bayesmort.models.joint.base import (
    JointModel,
    Structure,
    joined_hints,
)
from bayesmort.models.joint.cells import log_rates
from bayesmort.models.joint.indices import JointIndex
from bayesmort.models.joint.loadings import LOADING_PRIOR, define_loadings, turned_like, with_signs
from bayesmort.models.shared.factors import decompose, fill_cells
from bayesmort.models.shared.gaps import ages_with_data, gap_constraints, years_with_data
from bayesmort.models.shared.levels import define_level, level_priors
from bayesmort.priors import Prior
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

_INDEX = JointIndex("specific_kappa", ("specific_term", "year"), "walk")


@dataclass(frozen=True, kw_only=True)
class CommonAgeEffect(JointModel):
    """log m(p, x, t) = alpha(p, x) + sum_j beta_j(x) k_j(p, t).

    The populations share their age loadings and each has its own indices (Kleinow 2015, as given
    by Meng 2022, equation 1.13). The indices are correlated random walks with drift, so forecasts
    of two populations can drift apart. method="ml" is least squares on the log rates. Populations
    may cover different years.

    Parameters
    ----------
    n_terms
        The number of age-period terms.
    likelihood
        "negative_binomial", with a dispersion for each population, "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LiLee : Keeps the populations together.

    References
    ----------
    Kleinow, T. (2015). A common age effect model for the mortality of multiple populations.
    Insurance: Mathematics and Economics 63, 147-152.

    Examples
    --------
    >>> import bayesmort as bm
    >>> sexes = {sex: bm.load_denmark(sex).select(ages=(70, 79)) for sex in ("female", "male")}
    >>> pool = bm.combine(sexes)
    >>> bm.CommonAgeEffect().fit(pool, "ml").forecast(20, seed=1).central.shape
    (2, 10, 20)
    """

    n_terms: int = 2

    def __post_init__(self) -> None:
        check_integer("n_terms", self.n_terms)
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        return {
            "Equation": "log m(p, x, t) = alpha(p, x) + sum_j beta_j(x) specific_kappa_j(p, t), "
            f"with {self.n_terms} term(s)",
            "Deaths": self._count_likelihood.description,
            "Indices": "random walks with drift, correlated as in the fitted years",
            "Constraints": "every index sums to 0; beta has a product of 1 with its classical "
            "estimate, of length 1, and of 0 with the other terms' estimates",
        }

    def _default_priors(self) -> dict[str, Prior]:
        priors = {"beta_deviation": LOADING_PRIOR, **_INDEX.priors()}
        return level_priors(self.priors) | priors | super()._default_priors()

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        most = min(len(data.ages), years_with_data(data).sum(axis=1).min() - 1)
        if self.n_terms > most:
            raise DataError(
                f"n_terms is {self.n_terms}, and the ages and years allow {most}. Ask for fewer "
                "terms, or select more data."
            )
        return data

    def _structure(self, data: MortalityData, constants: xr.Dataset) -> Structure:
        return _SharedLoadings(self.n_terms)


@dataclass(frozen=True)
class _SharedLoadings(Structure):
    n_terms: int

    def estimate(self, data: MortalityData) -> Estimate:
        used = years_with_data(data)
        blocks = [
            fill_cells(population_rates[:, years], self.n_terms)
            for population_rates, years in zip(log_rates(data), used, strict=True)
        ]
        alpha = np.stack([block.mean(axis=1) for block in blocks])
        side_by_side = np.hstack([block - block.mean(axis=1, keepdims=True) for block in blocks])
        factors = decompose(side_by_side, self.n_terms)
        kappa = np.full((self.n_terms, *used.shape), np.nan)
        kappa[:, used] = factors.kappa
        variables = {
            "alpha": (("population", "age"), alpha),
            "beta": (("term", "age"), factors.beta),
            **_INDEX.estimate(kappa.swapaxes(0, 1).reshape(-1, len(data.years))),
        }
        terms = np.arange(1, self.n_terms + 1)
        coords = {
            "population": list(data.populations),
            "age": data.ages,
            "year": data.years,
            "term": terms,
            "specific_term": [f"{name} ({term})" for name in data.populations for term in terms],
        }
        spare = len(data.ages) + used.sum() - len(used) - self.n_terms
        return Estimate(xr.Dataset(variables, coords), int(alpha.size + self.n_terms * spare))

    def signed_like(self, parameters: xr.Dataset, earlier: xr.Dataset) -> xr.Dataset:
        signs = turned_like(parameters["beta"], earlier["beta"])
        each = xr.DataArray(np.tile(signs, parameters.sizes["population"]), dims="specific_term")
        return with_signs(parameters, {"beta": signs, "specific_kappa": each})

    def define(
        self, data: MortalityData, start: xr.Dataset, priors: Mapping[str, Prior]
    ) -> tuple[Any, Hints]:
        alpha, starts = define_level(priors, data, start["alpha"].values)
        anchors = start["beta"].values
        held = np.vstack([anchors, gap_constraints(np.asarray(ages_with_data(data).any(axis=0)))])
        beta, beta_start = define_loadings("beta", "term", anchors, [held] * self.n_terms, priors)
        kappa = _INDEX.define(priors, start, np.sqrt(len(data.ages)))
        predictor = alpha[:, :, None]
        for term in range(self.n_terms):
            predictor += beta[term][None, :, None] * kappa.values[term :: self.n_terms, None, :]
        return predictor, joined_hints(starts | beta_start, kappa)

    def indices(self, fit: Fit, future: Future | None) -> dict[str, np.ndarray]:
        used = np.repeat(years_with_data(fit.data), self.n_terms, axis=0)
        return {_INDEX.name: _INDEX.values(fit, future, used)}

    def log_rates(self, fit: Fit, indices: Mapping[str, np.ndarray], years: slice) -> np.ndarray:
        kappa = indices[_INDEX.name][..., years]
        kappa = kappa.reshape(*kappa.shape[:2], -1, self.n_terms, kappa.shape[-1])
        alpha, beta = fit.parameters["alpha"].to_numpy(), fit.parameters["beta"].to_numpy()
        return alpha[..., None] + beta[:, :, None].mT @ kappa
