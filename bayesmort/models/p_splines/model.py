"""The specification and graph of two-dimensional P-splines."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr
from scipy import linalg

from bayesmort.data import MortalityData
from bayesmort.errors import (
    DataError,
    LimitError,
    ModelWarning,
    check_choice,
    check_integer,
    check_positive,
    warn,
)
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import CENTRAL_LIKELIHOODS, Likelihood, look_up_likelihood
from bayesmort.models.contract.base import Estimate, Model
from bayesmort.models.p_splines.continuation import continue_coefficients
from bayesmort.models.p_splines.graph import KNOTS, define_surface
from bayesmort.models.p_splines.penalties import choose_penalties
from bayesmort.models.p_splines.regression import Smooth, SplineRegression, factorise
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.splines import (
    DEGREE,
    age_positions,
    cubic_basis,
    difference_penalty,
)
from bayesmort.priors import Prior
from bayesmort.results.draws import count_draws
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future

MAX_COEFFICIENTS = 4000
_PENALTIES = ("age_penalty", "year_penalty")
# Where the data ask for a penalty outside this range, the prior holds it back.
_PLAUSIBLE_PENALTIES = (1e-3, 1e3)
# Beyond this spread of log m, a 95% interval spans a factor of 2,500.
_USELESS_SPREAD = 2.0
_LARGEST_LOG = 300.0


@dataclass(frozen=True, kw_only=True)
class PSplines(Model):
    """A smooth surface, log m(x, t) = sum_ij theta_ij B_i(x) B_j(t), with difference penalties.

    The method of Currie, Durban and Eilers (2004). The penalties also carry the surface into
    future years. It smooths well; its forecasts follow the last few years closely.

    Parameters
    ----------
    age_spacing, year_spacing
        Years between the knots of the cubic B-splines.
    age_penalty, year_penalty
        The weights of the squared differences of theta. None leaves one to `criterion`, or to its
        posterior.
    year_order
        The order of the differences over years: forecasts are level for 1, linear for 2 and
        quadratic for 3. Those over ages have order 2.
    criterion
        "bic", "aic" or "reml" (the marginal likelihood), by which "ml" chooses the penalties.
    separate_infants
        Whether age 0 has a curve over time of its own, as no smooth curve in age reaches it.
    likelihood
        "poisson" or "negative_binomial".
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    HyndmanUllah : Smooth over ages alone, with better forecasts.

    References
    ----------
    Currie, I. D., Durban, M. and Eilers, P. H. C. (2004). Smoothing and forecasting mortality
    rates. Statistical Modelling 4(4), 279-298.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.PSplines().fit(data, "ml").central.shape
    (10, 39)
    """

    age_spacing: int = 5
    year_spacing: int = 5
    age_penalty: float | None = None
    year_penalty: float | None = None
    year_order: int = 2
    criterion: Literal["bic", "aic", "reml"] = "bic"
    separate_infants: bool = True
    likelihood: Literal["poisson", "negative_binomial"] | Likelihood = "poisson"

    def __post_init__(self) -> None:
        check_integer("age_spacing", self.age_spacing)
        check_integer("year_spacing", self.year_spacing)
        check_choice("year_order", check_integer("year_order", self.year_order), (1, 2, 3))
        check_choice("criterion", self.criterion, ("bic", "aic", "reml"))
        check_choice("separate_infants", self.separate_infants, (True, False))
        look_up_likelihood(self.likelihood, CENTRAL_LIKELIHOODS)
        for name in _PENALTIES:
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        super().__post_init__()

    def _describe(self) -> dict[str, str]:
        return {
            "Equation": "log m(x, t) = sum_ij theta(i, j) B_i(x) B_j(t)",
            "Deaths": self._count_likelihood.description,
            "Knots": f"every {self.age_spacing} ages and {self.year_spacing} years",
            "Penalties": f"differences of order 2 over ages and {self.year_order} over years",
        }

    def _default_priors(self) -> dict[str, Prior]:
        priors = {}
        if self.age_penalty is None:
            priors["age_sd"] = Prior("LogNormal", mu=-2.0, sigma=1.5)
        if self.year_penalty is None:
            priors["year_sd"] = Prior("LogNormal", mu=-3.0, sigma=1.5)
        return {**priors, **self._count_likelihood.priors}

    def _accept(self, data: MortalityData) -> MortalityData:
        data = super()._accept(data)
        died = used_counts(data)[0] > 0
        if died.any(axis=1).sum() < 3 or died.any(axis=0).sum() < 4:
            raise DataError(
                "PSplines needs deaths at 3 or more ages and in 4 or more years. Select more data."
            )
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        ages = age_positions(data)
        has_infants = data.ages[0] == 0 and data.age_widths[0] == 1
        separate = self.separate_infants and has_infants and data.deaths[0].sum() > 0
        ages = ages[1:] if separate else ages
        intervals = math.ceil((ages[-1] - ages[0]) / self.age_spacing)
        basis = cubic_basis(ages, ages[0], self.age_spacing, intervals)
        roughness = difference_penalty(basis.shape[1])
        age_knots = ages[0] + self.age_spacing * np.arange(-1, intervals + 2)
        if separate:
            basis, roughness = linalg.block_diag(1.0, basis), linalg.block_diag(0.0, roughness)
            age_knots = np.append(age_knots[0] - self.age_spacing, age_knots)
        # The year knots are counted back from the last year, where forecasts start.
        years = _middles(data.years, data.year_widths)
        periods = math.ceil((years[-1] - years[0]) / self.year_spacing)
        year_knots = years[-1] + self.year_spacing * np.arange(-periods - 1, 2)
        if len(age_knots) * len(year_knots) > MAX_COEFFICIENTS:
            raise LimitError(
                f"These knots give {len(age_knots) * len(year_knots):,} coefficients, past the "
                f"limit of {MAX_COEFFICIENTS:,}. Raise age_spacing= or year_spacing=."
            )
        return xr.Dataset(
            {
                "age_basis": (("age", "age_knot"), basis),
                "age_roughness": (("age_knot", "other_age_knot"), roughness),
            },
            {"age": data.ages, "age_knot": age_knots, "year_knot": year_knots},
        )

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        stated = self.age_penalty, self.year_penalty
        regression = self._regression(data, constants)
        best = choose_penalties(regression, stated, self.criterion, self._count_likelihood)
        return self._as_estimate(constants, *best)

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        """Refit at the penalties and dispersion of the original fit."""
        penalties = _penalties(fit)[0, 0]
        likelihood = self._count_likelihood.at_first_draw(fit.parameters)
        regression = self._regression(data, fit.constants)
        smooth = regression.smooth(penalties, likelihood, _coefficients(fit)[0, 0])
        return self._as_estimate(fit.constants, penalties, likelihood, smooth)

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        import pymc as pm

        from bayesmort.likelihoods.graph import observe_deaths, with_variables

        pm.modelcontext(None).add_coords({dim: constants[dim].to_numpy() for dim in KNOTS})
        regression, priors = self._regression(data, constants), self._priors
        penalties = []
        for axis in ("age", "year"):
            stated = getattr(self, f"{axis}_penalty")
            if stated is None:
                value = priors[f"{axis}_sd"].variable(f"{axis}_sd") ** -2
            else:
                value = pm.Data(f"given_{axis}_penalty", float(stated))
            penalties.append(pm.Deterministic(f"{axis}_penalty", value))

        stated = self.age_penalty, self.year_penalty
        guess, likelihood, _ = choose_penalties(regression, stated, "reml", self._count_likelihood)
        names = [name for name in ("age_sd", "year_sd") if name in priors]
        free = [value is None for value in stated]
        guess[free] = np.clip(guess[free], *_PLAUSIBLE_PENALTIES)
        log_rates, start = define_surface(regression, penalties, guess, likelihood)
        observe_deaths(log_rates, data, with_variables(likelihood, priors))
        return Hints(start | dict(zip(names, guess[free] ** -0.5, strict=True)), draws=1500)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return np.exp(self._regression(fit.data, fit.constants).log_rates(_coefficients(fit)))

    def _project(self, fit: Fit, future: Future) -> np.ndarray:
        regression, penalties = self._regression(fit.data, fit.constants), _penalties(fit)
        # The last knot interval is the only one that shares coefficients with the future.
        theta = _coefficients(fit)[..., -DEGREE:]
        if fit.method == "ml" and future.rng is not None:
            likelihood = self._count_likelihood.at_first_draw(fit.parameters)
            theta = theta + _estimation_errors(regression, likelihood, fit, future.rng)
        last = fit.constants["year_knot"].to_numpy()[-2]
        years = _middles(future.years, fit.data.year_widths.max())
        count = math.ceil((years[-1] - last) / self.year_spacing)
        theta = continue_coefficients(
            theta, regression.age_roughness, penalties, self.year_order, count, future.rng
        )
        year_basis = cubic_basis(years, last, self.year_spacing, count)
        log_rates = regression.age_basis @ theta @ year_basis.T
        spread = np.median(log_rates[..., -1].std(axis=(0, 1)))
        if spread > _USELESS_SPREAD:
            warn(
                f"PSplines' paths of log m have a standard deviation of {spread:.1f} in "
                f"{future.years[-1]}: its year_penalty of {np.median(penalties[..., 1]):.2g} lets "
                "the surface follow single years. To forecast, raise year_penalty= or "
                "shorten the horizon.",
                ModelWarning,
            )
        return np.exp(np.clip(log_rates, -_LARGEST_LOG, _LARGEST_LOG))

    def _regression(self, data: MortalityData, constants: xr.Dataset) -> SplineRegression:
        knots = constants["year_knot"].to_numpy()
        years = _middles(data.years, data.year_widths)
        return SplineRegression(
            data,
            constants["age_basis"].to_numpy(),
            cubic_basis(years, knots[1], self.year_spacing, len(knots) - DEGREE),
            constants["age_roughness"].to_numpy(),
            self.year_order,
        )

    def _as_estimate(
        self, constants: xr.Dataset, penalties: np.ndarray, likelihood: Likelihood, smooth: Smooth
    ) -> Estimate:
        parameters = xr.Dataset(
            {"theta": (KNOTS, smooth.coefficients)}, {dim: constants[dim] for dim in KNOTS}
        ).assign(dict(zip(_PENALTIES, penalties, strict=True)))
        parameters = parameters.assign(likelihood.parameters)
        count = smooth.effective_dimension + len(likelihood.priors)
        problem = (
            "The surface was still moving, as it does where a corner of the data has no deaths. "
            "Select the ages with deaths, or raise age_penalty= and year_penalty=."
        )
        return Estimate(parameters, count, () if smooth.converged else (problem,))


def _middles(years: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return years + (widths - 1) / 2


def _coefficients(fit: Fit) -> np.ndarray:
    return fit.parameters["theta"].transpose("chain", "draw", *KNOTS).to_numpy()


def _penalties(fit: Fit) -> np.ndarray:
    return np.stack([fit.parameters[name].to_numpy() for name in _PENALTIES], axis=-1)


def _estimation_errors(
    regression: SplineRegression, likelihood: Likelihood, fit: Fit, rng: np.random.Generator
) -> np.ndarray:
    """Errors of the last columns of theta for each path, with covariance (B'WB + P)^-1."""
    theta = _coefficients(fit)
    precision = regression.information(theta[0, 0], likelihood)
    factor = factorise(precision + regression.penalty(_penalties(fit)[0, 0]))
    noise = rng.standard_normal((len(factor), count_draws(fit)))
    errors = linalg.solve_triangular(factor, noise, lower=True, trans="T")
    return errors.T.reshape(theta.shape)[..., -DEGREE:]
