"""Some of a fit's populations, or totals of them, as a fit of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesmort.data import MortalityData
from bayesmort.data.pooling import take
from bayesmort.data.strata import reduce_groups
from bayesmort.errors import ArgumentError
from bayesmort.results.blocks import (
    offers_blocks,
    population_blocks,
    rates_of_populations,
    values_of_a_population,
)
from bayesmort.results.draws import SAMPLE_DIMS
from bayesmort.results.empty_years import as_all_fitted
from bayesmort.results.observation import Observation
from bayesmort.results.protocols import Fitted, SomeFit
from bayesmort.results.totals import addition


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """What stands for the model in `fit.select` and `fit.total`. It offers rates and their noise.

    `place` has the position in the part that each population of the `whole` fit goes to, or -1.
    `shares` are their weights in totals. `noise` turns the whole's observation into the part's.
    """

    whole: Fitted
    place: np.ndarray
    shares: np.ndarray | None
    noise: Callable[[Observation], Observation]

    @property
    def name(self) -> str:
        return self.whole.model.name

    @property
    def traits(self) -> Any:
        return replace(self.whole.model.traits, combination=False)

    def _fitted_rates(self, fit: Fitted) -> np.ndarray:
        whole, members = self._with_draws_of(fit), np.flatnonzero(self.place >= 0)
        samples = [fit.parameters.sizes[dim] for dim in SAMPLE_DIMS]
        rates = np.zeros((*samples, self.place.max() + 1, *fit.data.weights.shape[-2:]))
        for block in population_blocks(len(members), values_of_a_population(fit)):
            positions = members[block]
            values = rates_of_populations(whole, positions)
            if self.shares is not None:
                values = values * self.shares[positions]
            groups, places = pd.factorize(self.place[positions])
            rates[:, :, places] += reduce_groups(np.add, values, groups, axis=2)
        return rates if fit.data.populations else rates[:, :, 0]

    def _select_populations(self, fit: SomeFit, positions: np.ndarray) -> SomeFit | None:
        if not offers_blocks(self.whole):
            return None
        part = replace(self, place=pd.Index(positions).get_indexer(self.place))
        return replace(fit, model=part, data=take(fit.data, positions))

    def _observation(self, fit: Fitted) -> Observation:
        return self.noise(self._with_draws_of(fit)._observation)

    def _shock_excess(self, fit: Fitted) -> None:
        return None

    def _describe_fit(self, fit: Fitted) -> dict[str, str]:
        count = len(self.whole.data.populations)
        return {"Part": f"{(self.place >= 0).sum():,} of the {count:,} populations of the fit"}

    def _with_draws_of(self, fit: Fitted) -> Fitted:
        """The whole fit, thinned as the part was. If that is itself, it keeps what it computed."""
        ours, theirs = fit.parameters, self.whole.parameters
        shared = (np.may_share_memory(ours[name].data, theirs[name].data) for name in ours)
        if ours.sizes == theirs.sizes and all(shared):
            return self.whole
        return replace(self.whole, parameters=ours)

    def refuse(self) -> NoReturn:
        raise ArgumentError(
            "This needs the whole fit. The result of fit.select or fit.total has fitted rates, "
            "for life tables and plots. Forecast, save or check the whole fit; a forecast has "
            "select and total too."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_repr_", "_ipython_")):
            raise AttributeError(name)
        self.refuse()

    def __repr__(self) -> str:
        return repr(self.whole.model)


def selected(fit: SomeFit, data: MortalityData, population: Any) -> SomeFit:
    """The part of a fit that has the populations of `data`, or the one called `population`."""
    names = list(data.populations) or [population]
    place = pd.Index(names).get_indexer(pd.Index(fit.data.populations))
    chosen = names if data.populations else population
    return _as_fit(fit, data, Part(fit, place, None, methodcaller("select", population=chosen)))


def added(fit: SomeFit, by: Any) -> SomeFit:
    """The totals of a fit's populations."""
    totals = addition(fit.data, by)
    noise = methodcaller("map", totals.of_parameters)
    return _as_fit(fit, totals.data, Part(fit, totals.total, totals.shares.to_numpy(), noise))


def _as_fit(fit: SomeFit, data: MortalityData, part: Part) -> SomeFit:
    # The whole has already forecast any empty last years.
    return replace(
        fit, model=part, data=data, constants=as_all_fitted(fit.constants), _statistics={}
    )
