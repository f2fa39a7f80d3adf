"""Regression on time with a slope that changes smoothly."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from numbers import Real

import numpy as np
from scipy import linalg

from bayesmort.errors import ArgumentError
from bayesmort.processes.base import Parameters, Process
from bayesmort.processes.gaussian import Law, Profile, continue_series, maximise, stack

# Kass and Raftery's (1995) least difference in BIC that counts as evidence.
_EVIDENCE = 2.0
_DAMPED = (0.05, 0.999)
# The logarithm of slope_sigma / sigma, times the length of the series.
_LOG_RATIO = (-12.0, 3.0)


@dataclass(frozen=True, kw_only=True)
class DynamicLinearRegression(Process):
    """k(t) = a + s(t) t + e(t), where s(t) - s(t-1) = phi (s(t-1) - s(t-2)) + z(t).

    Time counts from 1 at the first value. With phi < 1 the forecast bends and then runs straight;
    with phi = 1 it keeps bending. Source: Sagianou (2022), section 3.3.2. For method="ml".

    Parameters
    ----------
    phi
        A number above 0 and at most 1; "free" to estimate it below 1; or "auto", which takes the
        estimate if it lowers the index's BIC by more than 2 and otherwise 1.
    window
        Estimate from only this many of the latest values.
    """

    phi: float | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        number = isinstance(self.phi, Real) and 0 < float(self.phi) <= 1
        if not number and self.phi not in ("auto", "free"):
            raise ArgumentError(
                f'phi must be "auto", "free" or a number above 0 and at most 1; got {self.phi!r}.'
            )

    def _title(self) -> str:
        return f"dynamic linear regression, phi {self.phi}"

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        self._require_values(index, 7)
        estimates: list[dict[str, np.ndarray | float]] = []
        for row, series in enumerate(index):
            choice = self.phi
            if choice == "auto" and like is not None:
                choice = 1.0 if like["phi"][row] == 1 else "free"
            phi, ratio, best = _fit(series, _DAMPED if isinstance(choice, str) else (choice,) * 2)
            if choice == "auto":
                undamped = _fit(series, (1.0, 1.0))
                gain = 2 * (best.log_likelihood - undamped[2].log_likelihood) - np.log(best.count)
                if gain <= _EVIDENCE:
                    phi, ratio, best = undamped
            estimates.append({"phi": phi, "sigma": best.sigma, "slope_sigma": ratio * best.sigma})
        return stack(estimates)

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        def law(own: Parameters, length: int) -> Law:
            return _law(float(own["phi"]), float(own["slope_sigma"] / own["sigma"]), length)

        return continue_series(law, parameters, index, steps, rng)


def _fit(series: np.ndarray, limits: tuple[float, float]) -> tuple[float, float, Profile]:
    """The phi within limits, and the ratio slope_sigma / sigma, of greatest likelihood."""
    length = len(series)
    starts = product(np.unique(np.clip([0.3, 0.7, 0.95], *limits)), np.arange(-9.0, 3, 2))
    point, best = maximise(
        lambda point: _law(point[0], np.exp(point[1]) / length, length),
        series,
        np.array(list(starts)),
        [limits, _LOG_RATIO],
    )
    return float(point[0]), float(np.exp(point[1]) / length), best


def _law(phi: float, ratio: float, length: int) -> Law:
    times = np.arange(1.0, length + 1)
    # What a change of the slope at one time has added to the slope by each later time.
    response = np.cumsum(phi ** np.arange(length))
    effects = times[:, None] * linalg.toeplitz(response, np.zeros(length))
    diffuse = np.column_stack([np.ones(length), times, effects[:, 0]])
    return Law(np.eye(length) + ratio**2 * effects[:, 1:] @ effects[:, 1:].T, diffuse)
