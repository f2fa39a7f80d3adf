"""How an ensemble's paths and observation noise are put together from its members'."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import Any, Self, cast

import numpy as np
import xarray as xr

from bayesmort.results.observation import Observation

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def member_of_each_path(weights: np.ndarray, n_paths: int) -> np.ndarray:
    """Members in proportion to their weights, in any run of paths and in any thinning of them."""
    places = (0.5 + _GOLDEN_RATIO * np.arange(n_paths)) % 1
    return np.searchsorted(np.cumsum(weights) / weights.sum(), places)


def combine_paths(
    paths: Sequence[np.ndarray],
    centres: np.ndarray,
    weights: np.ndarray,
    spread: float = 1.0,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Move whole paths (path, ...) of the members to the weighted mean of their centres.

    Path s of member k becomes c + spread (x_ks - c_k + sum_j sqrt(w_j) z_sj (c_j - c)). The sum,
    with standard normal z, is the members' disagreement; it is left out without `rng`.
    """
    centre = np.tensordot(weights, centres, 1)
    chosen = member_of_each_path(weights, len(paths[0]))
    deviations = np.empty_like(paths[0])
    for number, member_paths in enumerate(paths):
        deviations[chosen == number] = member_paths[chosen == number] - centres[number]
    if rng is not None:
        leanings = np.sqrt(weights) * rng.standard_normal((len(chosen), len(weights)))
        deviations += np.tensordot(leanings, centres - centre, 1)
    return centre + spread * deviations


@dataclass(frozen=True, eq=False)
class Mixture(Observation):
    """The members' noise: densities are their weighted mean, and a path has its own member's."""

    observations: tuple[Observation, ...]
    weights: tuple[xr.DataArray, ...]
    chosen: xr.DataArray

    def map(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Self:
        return cast(Self, map_arrays([self], lambda arrays: change(arrays[0])))

    def arrays(self) -> dict[str, xr.DataArray]:
        parameters = [array for each in self.observations for array in each.arrays().values()]
        return {
            str(key): array for key, array in enumerate([*parameters, *self.weights, self.chosen])
        }

    def _by_member(self, arrays: Sequence[Any]) -> list[tuple[Observation, list[Any], Any]]:
        """Deal out plain arrays in the order of `arrays`: each member's parameters and weight."""
        rest = iter(arrays)
        by_member = [list(islice(rest, len(each.arrays()))) for each in self.observations]
        return list(zip(self.observations, by_member, islice(rest, len(by_member)), strict=True))

    def _mean(self, method: str, arrays: Sequence[Any]) -> Any:
        return sum(
            weight * getattr(each, method)(*arrays[:3], *parameters)
            for each, parameters, weight in self._by_member(arrays[3:])
        )

    def plain_log_density(self, *arrays: Any) -> np.ndarray:
        terms = [
            np.log(weight) + each.plain_log_density(*arrays[:3], *parameters)
            for each, parameters, weight in self._by_member(arrays[3:])
        ]
        return reduce(np.logaddexp, terms)

    def plain_excess(self, *arrays: Any) -> np.ndarray:
        return self._mean("plain_excess", arrays)

    def plain_cdf(self, *arrays: Any) -> np.ndarray:
        return self._mean("plain_cdf", arrays)

    def plain_deviance(self, *arrays: Any) -> np.ndarray:
        return self._mean("plain_deviance", arrays)

    def plain_pearson(self, *arrays: Any) -> np.ndarray:
        return self._mean("plain_pearson", arrays)

    def plain_simulate(self, rng: np.random.Generator, *arrays: Any) -> np.ndarray:
        rate, exposure = np.broadcast_arrays(*arrays[:2])
        deaths = np.empty(rate.shape)
        for number, (each, parameters, _) in enumerate(self._by_member(arrays[2:])):
            mine = np.broadcast_to(np.round(arrays[-1]) == number, rate.shape)
            values = [
                np.broadcast_to(array, rate.shape)[mine] for array in (rate, exposure, *parameters)
            ]
            deaths[mine] = each.plain_simulate(rng, *values)
        return deaths


def map_arrays(observations: Sequence[Observation], join: Any) -> Observation:
    """One observation from several of a kind: `join` makes each parameter from theirs."""
    first: Any = observations[0]

    def across(name: str) -> list[Any]:
        return [getattr(each, name) for each in observations]

    if not isinstance(first, Mixture):
        alike = [each.arrays() for each in observations]
        return first.with_arrays({name: join([each[name] for each in alike]) for name in alike[0]})
    return Mixture(
        tuple(map_arrays(alike, join) for alike in zip(*across("observations"), strict=True)),
        tuple(join(list(alike)) for alike in zip(*across("weights"), strict=True)),
        join(across("chosen")),
    )
