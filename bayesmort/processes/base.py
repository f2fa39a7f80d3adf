"""What every process supplies. Models call it through `Index`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesmort.errors import ArgumentError, DataError, check_integer
from bayesmort.priors import Prior
from bayesmort.processes.gaussian import SeriesDistribution
from bayesmort.processes.graph import Builder
from bayesmort.processes.parameters import Parameters
from bayesmort.specification import Specification

# In units of the log rate: improvement of up to 6% a year, and steps of 0.3% to 13%.
DRIFT_PRIOR = Prior("Normal", mu=0, sigma=0.03)
SIGMA_PRIOR = Prior("LogNormal", mu=-4, sigma=1)


@dataclass(frozen=True, kw_only=True)
class Process(Specification):
    """A time-series model for one index or several.

    Parameters
    ----------
    window
        Estimate from only this many of the latest values. Earlier ones do not enter the forecast.

    See Also
    --------
    RandomWalk, ARIMA, AutoARIMA, LocalLinearTrend, DynamicLinearRegression : The processes.

    Examples
    --------
    >>> import bayesmort as bm
    >>> print(bm.RandomWalk(window=20))
    random walk with drift, on the last 20 values
    """

    window: int | None = None

    # What `_estimate` may return and `_define` may expose. A forecast gets these and no others.
    _parameters: ClassVar[tuple[str, ...]] = ("drift", "sigma")

    def __post_init__(self) -> None:
        if self.window is not None:
            check_integer("window", self.window, minimum=3)

    def __str__(self) -> str:
        return self._title() + (f", on the last {self.window} values" if self.window else "")

    def _title(self) -> str:
        raise NotImplementedError

    def _estimate(self, index: np.ndarray, like: Parameters | None) -> Parameters:
        """Fit an index (series, time) with NaN in its gaps, keeping the choices made in `like`."""
        raise NotImplementedError

    def _law(self, parameters: Parameters, length: int) -> SeriesDistribution:
        """The distribution of `length` values of one series, given its classical estimates."""
        raise NotImplementedError

    def _project(
        self,
        parameters: Parameters,
        index: np.ndarray,
        steps: int,
        rng: np.random.Generator | None,
        removed: int,
    ) -> np.ndarray:
        """Continue an index (draw, series, time) from which `removed` polynomials were taken."""
        raise NotImplementedError

    def _priors(self, several: bool, removed: int) -> dict[str, Prior]:
        """The priors of `_define`, by short name."""
        return {}

    def _define(self, builder: Builder) -> Any:
        """Add the process to the PyMC model in context, and return the index (series, time)."""
        raise ArgumentError(
            f'{type(self).__name__} works only with method="ml". The Bayesian methods take '
            "RandomWalk, LocalLinearTrend, DynamicLinearRegression, and ARIMA of a given order, "
            'such as the one that a fit by "ml" chose.'
        )

    def _require_values(self, index: np.ndarray, minimum: int) -> None:
        count = int(np.isfinite(index).sum(axis=-1).min())
        if count < minimum:
            raise DataError(
                f"The process ({self}) needs at least {minimum} values of its index; got {count}. "
                "Use more years, a longer window or a simpler process."
            )


def check_process(name: str, value: Any) -> None:
    """Refuse an option that is not a process."""
    if not isinstance(value, Process):
        raise ArgumentError(
            f"{name} must be a process, such as bm.RandomWalk() or bm.ARIMA(order=(1, 1, 0)); "
            f"got {value!r}."
        )
