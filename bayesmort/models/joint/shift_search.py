"""Validation forecasts of two populations under each time shift, on plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesmort.data import MortalityData
from bayesmort.errors import DataError
from bayesmort.models.joint.batch_arima import extend, fit_arimas, fit_walks
from bayesmort.models.joint.cbd_newton import fit_shifted_cbd, logits
from bayesmort.models.joint.cells import MINIMUM_YEARS, log_rates
from bayesmort.models.joint.common_factor_svd import pooled_factor, specific_factors
from bayesmort.models.joint.shifted_cbd import centred_ages
from bayesmort.models.joint.timeline import by_population, on_timeline, shift_offsets
from bayesmort.models.shared.counts import weighted_counts
from bayesmort.models.shared.grid_checks import check_grid, check_lives
from bayesmort.results.scales import to_scale


def check_ages(data: MortalityData, base: str) -> None:
    """Refuse ages that a shifted CBD or M6 cannot fit."""
    if base == "acf":
        return
    if len(data.ages) < 3:
        raise DataError(f"base={base!r} needs at least 3 ages. Select more.")
    check_lives(data, 'base="acf"')
    if base == "m6":
        data.cohorts  # noqa: B018 (it refuses groups without diagonals)


def whole_periods(data: MortalityData, shifts: tuple[int, int]) -> np.ndarray:
    """The shifts between a lowest and a highest number of years, counted in periods."""
    width, (lowest, highest) = int(data.year_widths[0]), shifts
    periods = np.arange(-(-lowest // width), highest // width + 1)
    if not periods.size:
        raise DataError(f"The data have periods of {width} years. Shift by a multiple of that.")
    return periods


def overlaps(used: np.ndarray, shift: int) -> bool:
    """Whether two populations' cells (population, age, year) share a year once shifted."""
    years = np.asarray(used.any(axis=1))
    return bool((on_timeline(years, shift_offsets(shift)) == 1).all(axis=0).any())


@dataclass(frozen=True, eq=False)
class ShiftSearch:
    """A pool split into modelling years and validation years, all (population, age, year).

    `observed` holds the validation years: log m for the base "acf", and logit q for the others.
    """

    base: str
    names: tuple[str, ...]
    ages: np.ndarray
    log_rates: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    observed: np.ndarray

    @classmethod
    def split(cls, data: MortalityData, base: str, validation_horizon: int, owner: str) -> Self:
        count = modelling_years(data, validation_horizon, owner)
        values = log_rates(data)
        observed = values[..., count:]
        if base != "acf":
            observed = to_scale(np.exp(observed), "logit_q")
        modelling = (part[..., :count] for part in (values, *weighted_counts(data)))
        return cls(base, data.populations, centred_ages(data), *modelling, observed)  # type: ignore[call-arg]

    def errors(self, pair: list[int], shifts: np.ndarray) -> np.ndarray:
        """Forecast less observed (shift, population, age, year), with zero for a missing cell.

        A shift that leaves the two no year in common has NaN.
        """
        used = np.isfinite(self.log_rates[pair])
        possible = np.array([overlaps(used, shift) for shift in shifts])
        if not possible.any():
            raise DataError(
                f"No shift gives {self.names[pair[0]]} and {self.names[pair[1]]} a common year "
                "before the validation years. Widen shifts, or leave one population out."
            )
        offsets = [shift_offsets(shift) for shift in shifts[possible]]
        forecast = self._acf if self.base == "acf" else self._cbd
        errors = np.full((len(shifts), *self.observed[pair].shape), np.nan)
        errors[possible] = np.nan_to_num(forecast(pair, offsets) - self.observed[pair])
        return errors

    def _acf(self, pair: list[int], offsets: list[tuple[int, int]]) -> np.ndarray:
        values, exposure = self.log_rates[pair], self.exposure[pair]
        common = [pooled_factor(values, exposure, each) for each in offsets]
        by_population = [
            specific_factors(values, factors, each, (1, 1))
            for factors, each in zip(common, offsets, strict=True)
        ]
        alpha, loadings, indices = (
            np.array([[f[part] for f in two] for two in by_population]) for part in range(3)
        )
        beta = np.array([factors.beta for factors in common])
        level = self._common_ahead([factors.kappa[0] for factors in common], offsets)
        ahead = extend(indices, fit_arimas(indices), self._horizon)[..., -self._horizon :]
        return alpha[..., None] + beta[..., None] * level[:, :, None] + loadings.mT @ ahead

    def _cbd(self, pair: list[int], offsets: list[tuple[int, int]]) -> np.ndarray:
        counts, gamma = (self.deaths[pair], self.exposure[pair]), None
        fits = [
            fit_shifted_cbd(*counts, self.ages, each, cohorts=self.base == "m6") for each in offsets
        ]
        level = self._common_ahead([fit.kappa for fit in fits], offsets)
        slope = np.array([fit.slope for fit in fits])
        slope = extend(slope, fit_walks(slope), self._horizon)[..., -self._horizon :]
        if self.base == "m6":
            gamma = np.array([fit.gamma for fit in fits])
            gamma = extend(gamma, fit_arimas(gamma, stationary=True), self._horizon)
        return logits(level, slope, gamma, self.ages)

    def _common_ahead(
        self, indices: list[np.ndarray], offsets: list[tuple[int, int]]
    ) -> np.ndarray:
        """Each shift's common index in each population's validation years."""
        padded = np.full((len(indices), max(map(len, indices))), np.nan)
        for row, index in zip(padded, indices, strict=True):
            row[: len(index)] = index
        paths = extend(padded, fit_walks(padded), self._horizon)
        return np.array(
            [
                by_population(path[: len(index) + self._horizon], each)[:, -self._horizon :]
                for path, index, each in zip(paths, indices, offsets, strict=True)
            ]
        )

    @property
    def _horizon(self) -> int:
        return self.observed.shape[-1]


def modelling_years(data: MortalityData, validation_horizon: int, owner: str) -> int:
    """The number of periods before the validation years, once both parts prove usable."""
    count = len(data.years) - -(-validation_horizon // int(data.year_widths[0]))
    if count < MINIMUM_YEARS:
        raise DataError(
            f"{owner} holds back {validation_horizon} years and needs {MINIMUM_YEARS} periods "
            f"before them; the data cover {data.years[0]}-{data.years[-1]}. Lower "
            "validation_horizon, or select more years."
        )
    last = int(data.years[count] - 1)
    before = data.select(years=(int(data.years[0]), last))
    check_grid(
        f"{owner}, before validation,", before, interpolates=True, minimum_years=MINIMUM_YEARS
    )
    if not data.weights.to_numpy()[..., count:].any():
        raise DataError(
            f"{owner} has no data after {last} to validate on. Use data.drop_empty_years()."
        )
    return count
