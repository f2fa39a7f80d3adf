"""The named models of the family. Each takes the options of `GAPC` that its terms leave open."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from bayesmort.errors import (
    ArgumentError,
    check_choice,
    check_integer,
    is_number,
)
from bayesmort.models.gapc.age_functions import AgeFunction
from bayesmort.models.gapc.model import GAPC
from bayesmort.models.shared.links import LinkName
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
    link, likelihood, period, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarterSVD : The original fit, by least squares to log rates.
    RenshawHaberman : With a cohort effect.

    References
    ----------
    Lee, R. D. and Carter, L. R. (1992). Modeling and forecasting U.S. mortality. Journal of the
    American Statistical Association 87, 659-671.

    Brouhns, N., Denuit, M. and Vermunt, J. K. (2002). A Poisson log-bilinear regression approach
    to the construction of projected lifetables. Insurance: Mathematics and Economics 31, 373-393.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.LeeCarter().fit(data, "ml").n_parameters
    97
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
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarter : Without the cohort effect.
    APC : With a constant beta.

    References
    ----------
    Renshaw, A. E. and Haberman, S. (2006). A cohort-based extension to the Lee-Carter model for
    mortality reduction factors. Insurance: Mathematics and Economics 38, 556-570.

    Hunt, A. and Villegas, A. M. (2015). Robustness and convergence in the Lee-Carter model with
    cohort effects. Insurance: Mathematics and Economics 64, 186-202.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.RenshawHaberman(hunt_villegas=True).fit(data, "ml").n_parameters
    157
    """

    cohort_loading: Literal["constant", "free"] = "constant"
    hunt_villegas: bool | None = None

    def _terms(self) -> _Terms:
        check_choice("cohort_loading", self.cohort_loading, ("constant", "free"))
        return True, ("free",), self.cohort_loading


@dataclass(frozen=True, kw_only=True)
class APC(_Preset):
    """log m(x, t) = alpha(x) + kappa(t) + gamma(t - x), of Currie (2006).

    Parameters
    ----------
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    Plat : With further period indices.
    RenshawHaberman : With an estimated beta.

    References
    ----------
    Currie, I. D. (2006). Smoothing and Forecasting Mortality Rates with P-Splines. London:
    Institute and Faculty of Actuaries.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.APC().fit(data, "ml").n_parameters
    128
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
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    APC : The first index alone.
    M7 : A rival for old ages, without alpha.

    References
    ----------
    Plat, R. (2009). On stochastic mortality modeling. Insurance: Mathematics and Economics 45,
    393-404.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.Plat(reduced=True).fit(data, "ml").n_parameters
    165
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
    link, likelihood, period, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    M6, M7, M8 : With a cohort effect.

    References
    ----------
    Cairns, A. J. G., Blake, D. and Dowd, K. (2006). A two-factor model for stochastic mortality
    with parameter uncertainty: theory and calibration. Journal of Risk and Insurance 73, 687-718.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.CBD().fit(data, "ml").n_parameters
    78
    """

    link: LinkName = "logit"
    cohort: Process = field(default_factory=ARIMA, init=False, repr=False)

    def _terms(self) -> _Terms:
        return False, ("constant", "linear"), None


@dataclass(frozen=True, kw_only=True)
class M6(_Preset):
    """`CBD` plus a cohort effect gamma(t - x), of Cairns et al. (2009).

    Parameters
    ----------
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    M7 : With a quadratic term in age.
    CBD : Without the cohort effect.

    References
    ----------
    Cairns, A. J. G., Blake, D., Dowd, K., Coughlan, G. D., Epstein, D., Ong, A. and Balevich, I.
    (2009). A quantitative comparison of stochastic mortality models using data from England and
    Wales and the United States. North American Actuarial Journal 13, 1-35.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.M6().fit(data, "ml").n_parameters
    138
    """

    link: LinkName = "logit"

    def _terms(self) -> _Terms:
        return False, ("constant", "linear"), "constant"


@dataclass(frozen=True, kw_only=True)
class M7(_Preset):
    """`M6` plus ((x - mean x)^2 - var x) kappa3(t), of Cairns et al. (2009).

    Parameters
    ----------
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    M6 : Without the quadratic term.
    Plat : A rival with a level for each age.

    References
    ----------
    Cairns, A. J. G., Blake, D., Dowd, K., Coughlan, G. D., Epstein, D., Ong, A. and Balevich, I.
    (2009). A quantitative comparison of stochastic mortality models using data from England and
    Wales and the United States. North American Actuarial Journal 13, 1-35.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.M7().fit(data, "ml").n_parameters
    176
    """

    link: LinkName = "logit"

    def _terms(self) -> _Terms:
        return False, ("constant", "linear", "quadratic"), "constant"


@dataclass(frozen=True, kw_only=True)
class M8(_Preset):
    """`CBD` plus (pivot_age - x) gamma(t - x), of Cairns et al. (2009).

    Parameters
    ----------
    pivot_age
        The age x_c at which the cohort effect vanishes, or "free" to estimate it.
    link, likelihood, period, cohort, covariates, offset, priors
        See `GAPC`.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    M6 : A cohort effect that does not fade with age.

    References
    ----------
    Cairns, A. J. G., Blake, D., Dowd, K., Coughlan, G. D., Epstein, D., Ong, A. and Balevich, I.
    (2009). A quantitative comparison of stochastic mortality models using data from England and
    Wales and the United States. North American Actuarial Journal 13, 1-35.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(60, 89)).clip_cohorts(3)
    >>> bm.M8().fit(data, "ml").n_parameters
    139
    """

    link: LinkName = "logit"
    pivot_age: float | Literal["free"] = 110

    def _terms(self) -> _Terms:
        if isinstance(self.pivot_age, str) and self.pivot_age == "free":
            return False, ("constant", "linear"), "free"
        if not is_number(self.pivot_age):
            raise ArgumentError(f'pivot_age must be an age or "free"; got {self.pivot_age!r}.')
        return False, ("constant", "linear"), partial(np.subtract, self.pivot_age)

    @property
    def _pivot_age(self) -> float | str:
        return self.pivot_age
