"""Composites whose log rates are the weighted mean of their members'."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.ensembles.composite import Composite, by_chain
from bayesmort.ensembles.members import Members
from bayesmort.ensembles.mixture import Mixture, combine_paths, member_of_each_path
from bayesmort.results.draws import BAYESIAN_METHODS, SAMPLE_DIMS, count_draws, on_grid
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import Observation


@dataclass(frozen=True, kw_only=True)
class WeightedMean(Composite):
    """Reads its members, their weights and the spread from the constants of `member_weights`."""

    @property
    def _adds_disagreement(self) -> bool:
        """Whether the differences between the members' centres add to the spread."""
        return True

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        logs = combine_paths(*_members(fit).fitted(count_draws(fit)), _weights(fit))
        return by_chain(np.exp(logs), fit)

    def _project(self, fit: Fit, future: Future) -> np.ndarray:
        paths, centres = _members(fit).paths(future, count_draws(fit))
        if future.rng is None:
            return by_chain(np.exp(np.tensordot(_weights(fit), centres, 1))[None], fit)
        rng = future.rng if self._adds_disagreement else None
        logs = combine_paths(paths, centres, _weights(fit), float(fit.constants["spread"]), rng)
        return by_chain(np.exp(logs), fit)

    def _observation(self, fit: Fit) -> Observation:
        chosen = by_chain(member_of_each_path(_weights(fit), count_draws(fit)), fit)
        return Mixture(
            _members(fit).observations(fit.parameters),
            tuple(map(xr.DataArray, _weights(fit))),
            xr.DataArray(chosen, {dim: fit.parameters[dim] for dim in SAMPLE_DIMS}, SAMPLE_DIMS),
        )

    def _shares(self, fit: Fit) -> list[tuple[Fit, xr.DataArray]]:
        return _members(fit).shares(_weights(fit))

    def _log_likelihood(self, fit: Fit) -> xr.DataArray:
        if fit.method not in BAYESIAN_METHODS:
            return super()._log_likelihood(fit)
        # A path that was moved is no posterior draw, so each keeps its own member's density.
        by_member = _members(fit).log_likelihoods(count_draws(fit))
        values = combine_paths(by_member, np.zeros(len(by_member)), _weights(fit))
        return on_grid(fit, by_chain(values, fit), fit.data.years)


def member_weights(weights: Mapping[str, float]) -> xr.Dataset:
    """The constants that a `WeightedMean` reads."""
    return xr.Dataset(
        {"weights": ("member", list(weights.values())), "spread": 1.0}, {"member": list(weights)}
    )


def _members(fit: Fit) -> Members:
    return Members(tuple(map(str, fit.constants["member"].to_numpy())), fit.members, fit.data)


def _weights(fit: Fit) -> np.ndarray:
    return fit.constants["weights"].to_numpy()
