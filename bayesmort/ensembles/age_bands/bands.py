"""A band of neighbouring ages for each age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.ensembles.age_bands.base import complete_log_rates
from bayesmort.ensembles.age_bands.series import (
    BandFits,
    BandLines,
    centre,
    smooth_sizes,
    validation_errors,
)
from bayesmort.ensembles.age_bands.validated import ValidatedAgeSets
from bayesmort.ensembles.stepwise import stepwise_search
from bayesmort.errors import ArgumentError, check_choice, check_integer
from bayesmort.models.contract.traits import Traits
from bayesmort.models.joint.cells import log_rates, require_pool
from bayesmort.models.shared.counts import weighted_counts
from bayesmort.models.shared.factors import fill_cells, pooled_log_rates
from bayesmort.models.shared.levels import nominal_ages
from bayesmort.models.shared.links import predictor_from
from bayesmort.results.fit import Fit

# The positions of a band's lowest and highest age.
Band = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class AgeBands(ValidatedAgeSets):
    """Forecast each age from a model of a band of ages around it (Meng 2022, chapter 4).

    Blocked cross-validation chooses each band's size by the error at that age alone, and a moving
    average smooths the sizes. method="ml" is least squares on the log rates. The Bayesian methods
    take each band's classical index as observed.

    Parameters
    ----------
    base
        "lee_carter" fits one population. "li_lee" takes a pool, which is the target's group, and
        fits a common and a specific term in each band (section 5.2.3). "cbd" fits one
        population by a line in age through each year's logit q in the band (equation 4.2).
    target
        With base="li_lee", the population to forecast; by default the first of the pool.
    symmetric
        False finds the band of each length by deletion, substitution and addition of ages.
    max_radius
        The most ages on either side. None allows all.
    n_folds, gap
        The blocks of years, and the years left out on each side of the one that is scored.
    smoothing
        The radius in ages of the moving average; 0 for none.
    likelihood
        "negative_binomial", "poisson" or "binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    NearestAges : Sets that need not be neighbours.
    selection : What was chosen.

    References
    ----------
    Meng, Y. (2022). Mortality prediction using statistical learning approaches. PhD thesis,
    University of Waterloo.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.AgeBands().fit(data, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    base: Literal["lee_carter", "li_lee", "cbd"] = "lee_carter"
    symmetric: bool = True
    max_radius: int | None = None

    def __post_init__(self) -> None:
        check_choice("base", self.base, ("lee_carter", "li_lee", "cbd"))
        check_choice("symmetric", self.symmetric, (True, False))
        if self.max_radius is not None:
            check_integer("max_radius", self.max_radius, 0)
        if self.target is not None and not self.traits.takes_pool:
            raise ArgumentError('target is for base="li_lee". Other bands fit one population.')
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        if self.base == "cbd":
            return replace(super().traits, link="logit", jump_off_scale="q")
        return replace(super().traits, takes_pool=self.base == "li_lee")

    def _describe(self) -> dict[str, str]:
        lines = super()._describe()
        if self.traits.takes_pool:
            lines["Equation"] = (
                "log m(x, t) = alpha(x) + sum_j beta_j(x) index_j(x, t), with the common and the "
                "specific Li-Lee index of the band chosen for x"
            )
        if self.base == "cbd":
            lines["Equation"] = (
                "logit q(x, t) = alpha(x) + beta(x) index(x, t), where index(x, t) is the CBD "
                "line of the band chosen for x, read at x, and a random walk with drift"
            )
        shape = "symmetric" if self.symmetric else "asymmetric"
        return {"Bands": shape, "Validation": self._validation, **lines}

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        if self.traits.takes_pool:
            require_pool(data, 'AgeBands(base="li_lee")')
        return data

    def _search(self, data: MortalityData, seed: int) -> tuple[np.ndarray, xr.Dataset]:
        target_rates, pooled = self._observed_series(self._own(data)), None
        if self.traits.takes_pool:
            pooled = fill_cells(pooled_log_rates(log_rates(data), weighted_counts(data)[1]))

        def fits(years: np.ndarray | slice) -> BandFits | BandLines:
            if self.base == "cbd":
                return BandLines(target_rates[:, years], nominal_ages(data))
            return BandFits(
                centre(target_rates[:, years]), None if pooled is None else centre(pooled[:, years])
            )

        ages = np.arange(len(target_rates))
        errors = np.zeros(1)
        for fold in self._folds(data):
            training = fits(fold.training)
            terms = training.terms(ages[:, None], *self._candidates(training))
            errors = errors + validation_errors(target_rates[:, None], terms, fold)
        best = errors.argmin(axis=1)
        whole = fits(slice(None))
        lowest, highest = self._candidates(whole)
        chosen = ages, smooth_sizes(best, self.smoothing)
        sizes = highest - lowest + 1
        choices = {
            "lowest_age": ("age", data.ages[lowest[chosen]]),
            "highest_age": ("age", data.ages[highest[chosen]]),
            "size": ("age", sizes[chosen]),
            "best_size": ("age", sizes[ages, best]),
            "candidate_size": (("age", "candidate"), sizes),
            "validation_sse": (("age", "candidate"), errors),
        }
        terms = whole.terms(ages, lowest[chosen], highest[chosen])
        return centre(terms) if self.base == "cbd" else terms, xr.Dataset(choices)

    def _observed_series(self, data: MortalityData) -> np.ndarray:
        """The log rates (age, year), or for CBD the logits of q."""
        values = complete_log_rates(data)
        return predictor_from(np.exp(values), "logit") if self.base == "cbd" else values

    def _described_series(self, data: MortalityData, constants: xr.Dataset) -> np.ndarray:
        observed = self._observed_series(data)
        if self.base != "cbd":
            return observed
        ends = np.searchsorted(data.ages, constants[["lowest_age", "highest_age"]].to_array())
        return BandLines(observed, nominal_ages(data)).fitted(np.arange(len(data.ages)), *ends)

    def _candidates(self, fits: BandFits | BandLines) -> tuple[np.ndarray, np.ndarray]:
        """The ends (age, candidate) of the bands to try: one for each radius or each length."""
        last = len(fits.own) - 1
        reach = last if self.max_radius is None else min(self.max_radius, last)
        ages, radii = np.arange(last + 1)[:, None], np.arange(reach + 1)
        lowest, highest = np.maximum(ages - radii, 0), np.minimum(ages + radii, last)
        if self.symmetric:
            return lowest, highest
        risks, count = fits.in_sample_errors(), min(2 * reach, last) + 1
        bands = []
        for age, limits in enumerate(zip(lowest[:, -1], highest[:, -1], strict=True)):
            moves = _BandMoves(age, int(limits[0]), int(limits[1]), risks[age].tolist())
            stepwise = stepwise_search(
                (age, age), moves, moves.risks, moves.highest - moves.lowest + 1
            )
            bands.append(stepwise + stepwise[-1:] * (count - len(stepwise)))
        return np.array(bands)[..., 0], np.array(bands)[..., 1]

    def _selection(self, fit: Fit) -> pd.DataFrame:
        return fit.constants[["lowest_age", "highest_age", "size", "best_size"]].to_dataframe()


@dataclass(frozen=True)
class _BandMoves:
    """Changes to either end of a band that keep the age inside it, and it within the limits."""

    age: int
    lowest: int
    highest: int
    errors: list[list[float]]

    def risks(self, bands: Sequence[Band]) -> list[float]:
        return [self.errors[low][high] for low, high in bands]

    def deletions(self, current: Band) -> list[Band]:
        return self._moved(current, (1, 0), (0, -1))

    def substitutions(self, current: Band) -> list[Band]:
        return self._moved(current, (1, 1), (-1, -1))

    def additions(self, current: Band) -> list[Band]:
        return self._moved(current, (-1, 0), (0, 1))

    def _moved(self, band: Band, *steps: Band) -> list[Band]:
        moved = [(band[0] + low, band[1] + high) for low, high in steps]
        return [(a, b) for a, b in moved if self.lowest <= a <= self.age <= b <= self.highest]
