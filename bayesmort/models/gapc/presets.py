"""The named models of the family. Each takes the options of `GAPC` that its terms leave open."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bayesmort.errors import (
    ArgumentError,
    check_choice,
    check_integer,
    is_number,
)
from bayesmort.models.gapc.age_functions import AgeFunction
from bayesmort.models.gapc.model import GAPC
from bayesmort.processes import ARIMA, Process

_Terms = tuple[bool, tuple[AgeFunction, ...], AgeFunction | None]


@dataclass(frozen=True, kw_only=True)
class _Preset(GAPC):
    age_level: bool = field(init=False, repr=False, compare=False)
    period_terms: tuple[AgeFunction, ...] = field(init=False, repr=False, compare=False)
    cohort_term: AgeFunction | None = field(init=False, repr=False, compare=False)
    hunt_villegas: bool | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        age_level, period_terms, cohort_term = self._terms()
        self._set(age_level=age_level, period_terms=period_terms, cohort_term=cohort_term)
        super().__post_init__()

    def _terms(self) -> _Terms:
        """The values of age_level, period_terms and cohort_term."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class LeeCarter(_Preset):
    """log m(x, t) = alpha(x) + beta(x) kappa(t), of Lee and Carter (1992), fitted to death counts.

    Parameters
    ----------
    n_terms
        The number of products beta(x) kappa(t).
    link, likelihood, period, shocks, priors
        See `GAPC`.
    """

    n_terms: int = 1
    cohort: Process = field(default_factory=ARIMA, init=False, repr=False)

    def _terms(self) -> _Terms:
        return True, ("free",) * check_integer("n_terms", self.n_terms), None


@dataclass(frozen=True, kw_only=True)
class RenshawHaberman(_Preset):
    """log m(x, t) = alpha(x) + beta(x) kappa(t) + gamma(t - x), of Renshaw and Haberman (2006).

    A trend can pass between kappa and gamma with almost no change in the fit, so the likelihood
    may have several maxima or none.

    Parameters
    ----------
    cohort_loading
        "constant", or "free" to multiply gamma by an estimated function of age.
    hunt_villegas
        Whether to deny gamma a linear trend (Hunt and Villegas, 2015). By default the Bayesian
        methods do and "ml" does not. Set it to True for classical forecasts.
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    cohort_loading: str = "constant"
    hunt_villegas: bool | None = None

    def _terms(self) -> _Terms:
        check_choice("cohort_loading", self.cohort_loading, ("constant", "free"))
        return True, ("free",), self.cohort_loading


@dataclass(frozen=True, kw_only=True)
class APC(_Preset):
    """log m(x, t) = alpha(x) + kappa(t) + gamma(t - x), of Currie (2006).

    Parameters
    ----------
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    def _terms(self) -> _Terms:
        return True, ("constant",), "constant"


@dataclass(frozen=True, kw_only=True)
class Plat(_Preset):
    """log m = alpha(x) + kappa1(t) + d kappa2(t) + max(d, 0) kappa3(t) + gamma(t - x).

    Here d is the mean age minus x. Source: Plat (2009).

    Parameters
    ----------
    reduced
        Whether to leave out the third index, as suits ages over 60.
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    reduced: bool = False

    def _terms(self) -> _Terms:
        check_choice("reduced", self.reduced, (True, False))
        return True, ("constant", "falling", "young")[: 3 - self.reduced], "constant"


@dataclass(frozen=True, kw_only=True)
class CBD(_Preset):
    """logit q(x, t) = kappa1(t) + (x - mean x) kappa2(t), of Cairns, Blake and Dowd (2006).

    Parameters
    ----------
    link, likelihood, period, shocks, priors
        See `GAPC`.
    """

    link: str = "logit"
    cohort: Process = field(default_factory=ARIMA, init=False, repr=False)

    def _terms(self) -> _Terms:
        return False, ("constant", "linear"), None


@dataclass(frozen=True, kw_only=True)
class M6(_Preset):
    """`CBD` plus a cohort effect gamma(t - x), of Cairns et al. (2009).

    Parameters
    ----------
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    link: str = "logit"

    def _terms(self) -> _Terms:
        return False, ("constant", "linear"), "constant"


@dataclass(frozen=True, kw_only=True)
class M7(_Preset):
    """`M6` plus ((x - mean x)^2 - var x) kappa3(t), of Cairns et al. (2009).

    Parameters
    ----------
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    link: str = "logit"

    def _terms(self) -> _Terms:
        return False, ("constant", "linear", "quadratic"), "constant"


@dataclass(frozen=True, kw_only=True)
class M8(_Preset):
    """`CBD` plus (pivot_age - x) gamma(t - x), of Cairns et al. (2009).

    Parameters
    ----------
    pivot_age
        The age x_c at which the cohort effect vanishes, or "free" to estimate it.
    link, likelihood, period, cohort, shocks, priors
        See `GAPC`.
    """

    link: str = "logit"
    pivot_age: float | str = 110

    def _terms(self) -> _Terms:
        if self._linear_loading:
            return False, ("constant", "linear"), "free"
        if not is_number(self.pivot_age):
            raise ArgumentError(f'pivot_age must be an age or "free"; got {self.pivot_age!r}.')
        return False, ("constant", "linear"), partial(np.subtract, self.pivot_age)

    @property
    def _linear_loading(self) -> bool:
        return isinstance(self.pivot_age, str) and self.pivot_age == "free"

    @property
    def _loading_text(self) -> str:
        return "(pivot_age - x) " if self._linear_loading else f"({self.pivot_age:g} - x) "

    def _typical_cohort_constraints(self, sampled: bool) -> int:
        return 1
