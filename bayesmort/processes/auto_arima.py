"""ARIMA models whose order is chosen by unit-root tests and an information criterion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np

from bayesmort.errors import check_choice, check_integer
from bayesmort.processes.arima import arima_law, fit_arima
from bayesmort.processes.arima_rules import CRITERIA, Criterion, criterion_penalty
from bayesmort.processes.base import Process
from bayesmort.processes.gaussian import Profile, SeriesDistribution, continue_series, stack
from bayesmort.processes.parameters import Parameters
from bayesmort.processes.unit_roots import TESTS, UnitRootTest, count_differences

# A root nearer than this to the unit circle marks a wrong order of differencing.
_LARGEST_INVERSE_ROOT = 0.99


@dataclass(frozen=True, kw_only=True)
class AutoARIMA(Process):
    """An `ARIMA` model for each index, of the order that suits it. For method="ml".

    A unit-root test chooses d. Every p and q up to the limits is then fitted, with and without
    drift, and the criterion picks one (Bozikas and Pitselis, 2018). A model with d = 2 has no
    drift. The choice is the parameter `order`, and a bootstrap keeps it.

    Parameters
    ----------
    test
        "kpss", "adf" (augmented Dickey-Fuller), "pp" (Phillips-Perron), or "majority" of the three.
    criterion
        "aic", "aicc" or "bic".
    max_p, max_d, max_q
        The limits of the search.
    window
        Estimate from only this many of the latest values.

    See Also
    --------
    ARIMA : A given order, which the Bayesian methods take too.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89))
    >>> fit = bm.LeeCarter(period=bm.AutoARIMA(max_p=1, max_q=1)).fit(data, "ml")
    >>> int(fit.parameters["kappa_order"][..., 1].item()) > 0  # d
    True
    """

    test: UnitRootTest = "kpss"
    criterion: Criterion = "aicc"
    max_p: int = 3
    max_d: int = 2
    max_q: int = 2

    _parameters: ClassVar[tuple[str, ...]] = ("drift", "sigma", "ar", "ma", "order")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("test", self.test, TESTS)
        check_choice("criterion", self.criterion, CRITERIA)
        check_integer("max_p", self.max_p, minimum=0)
        check_integer("max_q", self.max_q, minimum=0)
        check_choice("max_d", self.max_d, (0, 1, 2))

    def _title(self) -> str:
        return f"ARIMA chosen by the {self.test} test and {self.criterion}"

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        self._require_values(index, 8)
        estimates = []
        for row, series in enumerate(index):
            orders = self._orders(series) if like is None else [tuple(map(int, like["order"][row]))]
            fits = {
                (p, d, q, drift): fit_arima(series, (p, d, q), bool(drift))
                for p, d, q, drift in orders
            }
            order = min(fits, key=lambda order: self._score(*fits[order], order[3]))
            ar, ma, best = fits[order]
            parameters: dict[str, Any] = {"order": np.array(order, dtype=float)}
            for name, values, limit in (("ar", ar, self.max_p), ("ma", ma, self.max_q)):
                if limit:
                    parameters[name] = np.pad(values, (0, limit - len(values)))
            estimates.append({**parameters, "drift": best.constant, "sigma": best.sigma})
        return stack(estimates)

    def _orders(self, series: np.ndarray) -> list[tuple[int, ...]]:
        known = np.flatnonzero(np.isfinite(series))
        # The tests take no gaps, so for them alone a gap is bridged by a straight line.
        bridged = np.interp(np.arange(known[0], known[-1] + 1), known, series[known])
        d = count_differences(bridged, self.test, self.max_d)
        choices = product(range(self.max_p + 1), range(self.max_q + 1), (0, 1) if d < 2 else (0,))
        return [(p, d, q, drift) for p, q, drift in choices if 3 * (p + q) < len(known) - d]

    def _score(self, ar: np.ndarray, ma: np.ndarray, best: Profile, drift: int) -> float:
        roots = np.concatenate([np.roots(np.append(1, -ar)), np.roots(np.append(1, ma))])
        if (np.abs(roots) > _LARGEST_INVERSE_ROOT).any():
            return math.inf
        penalty = criterion_penalty(self.criterion, len(ar) + len(ma) + drift + 1, best.count)
        return float(penalty) - 2 * best.log_likelihood

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        none, (_, d, _, drift) = np.zeros(0), parameters["order"]
        return arima_law(
            parameters.get("ar", none), int(d), parameters.get("ma", none), length, bool(drift)
        )

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        return continue_series(self._law, parameters, index, steps, rng)
