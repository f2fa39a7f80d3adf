"""Links from a distribution function F, held as a table of log m against the predictor.

One table serves the regressions, the PyMC graph and a saved fit, whichever distribution made it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import ArgumentError, check_choice
from bayesmort.specification import UnsavedFunction

# Since q = 1 - exp(-m), cloglog q is log m, and needs no table.
DISTRIBUTIONS = {
    "log": None,
    "cloglog": None,
    "logit": "logistic",
    "probit": "norm",
    "generalised_pareto": "genpareto",
    "beta": "beta",
}
_LOG_RATES = np.linspace(-16.0, 1.5, 351)
_MUST_COVER = (-11.0, 0.0)


def distribution_of(link: Any) -> Any:
    """The SciPy family behind a link, or None for log m itself."""
    if isinstance(link, UnsavedFunction):
        link()
    if not isinstance(link, str):
        return link
    if DISTRIBUTIONS[link] is None:
        return None
    from scipy import stats

    return getattr(stats, str(DISTRIBUTIONS[link]))


@dataclass(frozen=True, eq=False)
class Link:
    """Cubic pieces between knots (predictor, log m, slope), and straight lines beyond them."""

    knots: np.ndarray | None = None

    @classmethod
    def of(cls, family: Any, shapes: tuple[float, ...]) -> Link:
        """The predictor is F^-1(q), under a log or a logit if F's support has one end or two."""
        if family is None:
            return cls()
        lower, upper = family.support(*shapes)
        rates = np.exp(_LOG_RATES)
        with np.errstate(all="ignore"):
            values = family.ppf(-np.expm1(-rates), *shapes)
            predictor: Any = values
            change: Any = 1.0
            if np.isfinite(lower) or np.isfinite(upper):
                gaps = [(sign, sign * (values - end)) for sign, end in ((1, lower), (-1, upper))]
                predictor = sum(sign * np.log(gap) for sign, gap in gaps if not np.isinf(gap).all())
                change = sum(1 / gap for _, gap in gaps)
            slope = family.pdf(values, *shapes) / (change * rates * np.exp(-rates))
            knots = np.array([predictor, _LOG_RATES, slope])
            knots = knots[:, np.isfinite(knots).all(axis=0) & (slope > 0)]
        covered = knots.size and knots[1, 0] <= _MUST_COVER[0] and knots[1, -1] >= _MUST_COVER[1]
        if not covered or (np.diff(knots[0]) <= 0).any():
            raise ArgumentError(
                f"The distribution {family.name} with link_parameters={shapes} has no usable "
                "quantiles for death rates between 0.00002 and 1. Give other parameters."
            )
        return cls(knots)

    @classmethod
    def read(cls, constants: xr.Dataset) -> Link:
        return cls(constants["link_table"].to_numpy() if "link_table" in constants else None)

    def labelled(self) -> xr.Dataset:
        if self.knots is None:
            return xr.Dataset()
        table = {"link_table": (("link_column", "link_knot"), self.knots)}
        return xr.Dataset(table, {"link_column": ["predictor", "log_m", "slope"]})

    def log_rates(self, predictor: np.ndarray) -> np.ndarray:
        return predictor if self.knots is None else self._forward(predictor)

    def slope(self, predictor: np.ndarray) -> Any:
        """The derivative of log m."""
        return np.ones_like(predictor) if self.knots is None else self._forward(predictor, 1)

    def predictor(self, rates: np.ndarray) -> np.ndarray:
        if self.knots is None:
            return np.log(rates)
        return _spline(self.knots[1], self.knots[0], 1 / self.knots[2])(np.log(rates))

    def graph(self, predictor: Any) -> Any:
        """`log_rates` of a PyTensor variable (age, year)."""
        if self.knots is None:
            return predictor
        import pytensor.tensor as pt
        from pytensor.gradient import disconnected_grad

        from bayesmort.processes.graph import graph_data

        flat, starts = predictor.ravel(), graph_data("link_starts_", self._forward.x[:-1])
        piece = disconnected_grad(pt.searchsorted(starts[1:], disconnected_grad(flat)))
        offset = flat - starts[piece]
        total: Any = 0.0
        for power, coefficients in enumerate(self._forward.c):
            total = total * offset + graph_data(f"link_power_{3 - power}_", coefficients)[piece]
        return total.reshape(predictor.shape)

    @cached_property
    def _forward(self) -> Any:
        return _spline(*self.knots)  # type: ignore[misc]


def _spline(x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> Any:
    from scipy.interpolate import CubicHermiteSpline

    spline = CubicHermiteSpline(x, y, slope)
    before, after = np.diff(x)[[0, -1]]
    spline.extend(np.array([[0], [0], [slope[0]], [y[0] - slope[0] * before]]), x[:1] - before)
    spline.extend(np.array([[0], [0], [slope[-1]], [y[-1]]]), x[-1:] + after)
    return spline


def checked_link(link: Any, shapes: Any) -> tuple[Any, tuple[float, ...] | None]:
    """A name or a SciPy family, and its shape parameters. A frozen distribution gives both."""
    if isinstance(link, UnsavedFunction):
        return link, shapes
    if isinstance(link, str):
        check_choice("link, unless a SciPy distribution,", link, DISTRIBUTIONS)
        if shapes is None:
            return link, None
    from scipy import stats

    if isinstance(getattr(link, "dist", None), stats.rv_continuous):
        if shapes is not None:
            raise ArgumentError("link is a frozen distribution, so leave out link_parameters.")
        # Location and scale only shift or stretch the predictor, which changes no fit.
        names = (link.dist.shapes or "").replace(",", " ").split()
        link_arguments = dict(zip(names, link.args, strict=False)) | link.kwds
        link, shapes = link.dist, tuple(link_arguments[name] for name in names)
    if not isinstance(link, str | stats.rv_continuous):
        raise ArgumentError(
            f"link must be one of {', '.join(DISTRIBUTIONS)}, or a continuous SciPy distribution "
            f"such as scipy.stats.weibull_min; got {link!r}."
        )
    if shapes is None:
        return link, None
    family = distribution_of(link)
    count = 0 if family is None else family.numargs
    values = tuple(shapes) if isinstance(shapes, tuple | list | np.ndarray) else (shapes,)
    if len(values) != count or not all(isinstance(value, Real) for value in values):
        raise ArgumentError(
            f"link_parameters must be {count} numbers for this link; got {shapes!r}."
        )
    values = tuple(map(float, values))
    Link.of(family, values)
    return link, values
