"""The specification of Hyndman and Ullah's functional model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bayesmort.data import MortalityData
from bayesmort.data.usage import used_years
from bayesmort.errors import (
    ArgumentError,
    DataError,
    check_choice,
    check_integer,
    check_positive,
    is_number,
)
from bayesmort.inference.hints import Hints
from bayesmort.likelihoods import NegativeBinomial
from bayesmort.models.contract.base import Estimate, Model, Projection
from bayesmort.models.contract.traits import Traits
from bayesmort.models.hyndman_ullah.decomposition import (
    choose_decay,
    drift_estimator,
    geometric_weights,
    outlying_years,
    principal_components,
)
from bayesmort.models.hyndman_ullah.graph import define_graph
from bayesmort.models.hyndman_ullah.smoothing import age_basis, smooth_curves, smoothable_years
from bayesmort.models.shared.components import (
    bilinear_components,
    component_log_rates,
    label_components,
    project_indices,
)
from bayesmort.models.shared.counts import used_counts
from bayesmort.models.shared.future_indices import label_future
from bayesmort.models.shared.grid_checks import check_even_periods
from bayesmort.models.shared.log_rates import accept_zero_rates, from_first_year, observed_log_rates
from bayesmort.priors import Prior
from bayesmort.processes import Index, Process, RandomWalk, check_process
from bayesmort.results.component import Component
from bayesmort.results.draws import BAYESIAN_METHODS
from bayesmort.results.fit import Fit
from bayesmort.results.future import Future
from bayesmort.results.observation import CountNoise, GaussianNoise, Observation

_USUAL_TERMS = 6


@dataclass(frozen=True, kw_only=True)
class HyndmanUllah(Model):
    """log m(x, t) = alpha(x) + sum_j beta_j(x) kappa_j(t) + e(x, t), with smooth alpha and beta.

    "ml" is the method of Hyndman and Ullah (2007): smooth each year over age, take principal
    components of the curves, and forecast each score. The Bayesian methods estimate the curves and
    the scores together.

    Parameters
    ----------
    n_terms
        The number of terms. None is 6, or as many as a small table allows.
    monotone_from
        The age from which the smoothed curves may not fall, or None.
    robust
        Whether to find outlying years and leave them out. Their `fit.constants["year_weights"]`
        are zero.
    outlier_threshold
        A year is outlying if its integrated squared error exceeds s + outlier_threshold sqrt(s),
        where s is the median over years.
    decay
        Each year has 1 - decay times the weight of the next (Shang, Booth and Hyndman, 2011),
        in the components and in a random walk's drift. "auto" chooses it by forecasts of the last
        ten years.
    first_year
        Earlier years are left out.
    period
        The time series that the scores follow: by default, independent random walks with drift.
        R's demography uses the like of `bm.AutoARIMA()`.
    priors
        Priors that replace the defaults of the same name. `print(model)` lists them.
    shocks, shock_fade, shock_lasting
        As in `Model`.

    See Also
    --------
    LeeCarterSVD : One term, and no smoothing.
    PSplines : Smooth over years too.

    References
    ----------
    Hyndman, R. J. and Ullah, M. S. (2007). Robust forecasting of mortality and fertility rates: A
    functional data approach. Computational Statistics and Data Analysis 51(10), 4942-4956.

    Shang, H. L., Booth, H. and Hyndman, R. J. (2011). Point and interval forecasts of mortality
    rates and life expectancy: A comparison of ten principal component methods. Demographic
    Research.

    Examples
    --------
    >>> import bayesmort as bm
    >>> data = bm.load_denmark("male").select(ages=(70, 79))
    >>> bm.HyndmanUllah(n_terms=2).fit(data, "ml").forecast(20, seed=1).central.shape
    (10, 20)
    """

    n_terms: int | None = None
    monotone_from: int | None = 65
    robust: bool = False
    outlier_threshold: float = 3.0
    decay: float | str = 0.0
    first_year: int | None = None
    period: Process = field(default_factory=lambda: RandomWalk(correlated=False))

    def __post_init__(self) -> None:
        for name, minimum in (("n_terms", 1), ("monotone_from", 0), ("first_year", 1)):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), minimum)
        check_choice("robust", self.robust, (True, False))
        check_positive("outlier_threshold", self.outlier_threshold)
        decay = self.decay
        if decay != "auto" and not (is_number(decay) and 0 <= float(decay) < 1):
            raise ArgumentError(
                f'decay must be "auto", or at least 0 and below 1, such as 0.1; got {decay!r}.'
            )
        check_process("period", self.period)
        super().__post_init__()

    @property
    def traits(self) -> Traits:
        return replace(super().traits, needs_counts=False)

    @property
    def _index(self) -> Index:
        return Index("kappa", self.period)

    @property
    def _has_drift(self) -> bool:
        return isinstance(self.period, RandomWalk) and self.period.drift

    def _describe(self) -> dict[str, str]:
        weights = "equal" if self.decay == 0 else f"geometric, with decay {self.decay}"
        return {
            "Equation": "log m(x, t) = alpha(x) + sum_j beta_j(x) kappa_j(t) + e(x, t)",
            "Terms": str(self.n_terms or f"up to {_USUAL_TERMS}"),
            "Constraints": "beta is scaled and rotated by the data's principal components",
            "Years' weights": weights + (", and zero for outliers" if self.robust else ""),
            "First year": str(self.first_year or "that of the data"),
            "Period": str(self.period),
        }

    def _default_priors(self) -> dict[str, Prior]:
        return {
            "alpha_coefficients": Prior("Normal", mu=0, sigma=1.2),
            "beta_coefficients": Prior("Normal", mu=0, sigma=0.5),
            **NegativeBinomial.priors,
            "noise_factor": Prior("LogNormal", mu=0, sigma=1),
            **self._index.priors(),
        }

    def _accept(self, data: MortalityData) -> MortalityData:
        data = from_first_year(super()._accept(data), self.first_year)
        check_even_periods(self.name, data)
        if not data.has_counts:
            data = accept_zero_rates(data, self.name)
        n_years = smoothable_years(data).sum()
        if n_years < self.traits.minimum_years:
            raise DataError(
                f"{self.name} needs {self.traits.minimum_years} or more years that have "
                f"data at 3 or more ages; got {n_years}. Select more ages or years, or use "
                "bm.LeeCarterSVD."
            )
        if (self.n_terms or 0) > (most := _most_terms(data)):
            raise DataError(
                f"n_terms is {self.n_terms}, and these ages and years allow at most "
                f"{most}. Lower it, or select more data."
            )
        return data

    def _prepare(self, data: MortalityData) -> xr.Dataset:
        count = self.n_terms or min(_USUAL_TERMS, _most_terms(data))
        smooth, usable = smooth_curves(data, self.monotone_from), smoothable_years(data)
        curves = smooth.log_rates
        if self.robust:
            widths = np.where(np.isinf(data.age_widths), 1.0, data.age_widths)
            outlying = outlying_years(curves[:, usable], widths, count, self.outlier_threshold)
            usable[usable] = ~outlying
        decay = choose_decay(curves, usable, count) if self.decay == "auto" else float(self.decay)
        weights = geometric_weights(len(usable), decay) * usable
        shares = weights / weights.sum()
        residuals = curves - principal_components(curves, weights, count).curves()
        covariance = smooth.shared_covariance + np.tensordot(shares**2, smooth.covariances, 1)
        values, vectors = np.linalg.eigh(covariance)
        mean_root = age_basis(data) @ vectors * np.sqrt(np.maximum(values, 0))
        grid = ("age", "year")
        return xr.Dataset(
            {
                "smooth_log_rates": (grid, curves),
                "year_weights": ("year", weights),
                "decay": decay,
                # Square roots of the covariances over age of e(x, t) and of the error in alpha.
                "residual_root": (grid, np.where(usable, residuals, 0.0) * np.sqrt(shares)),
                "alpha_root": (("age", "knot"), mean_root),
            },
            {"age": data.ages, "year": data.years, "term": np.arange(1, count + 1)},
        )

    def _estimate(self, data: MortalityData, constants: xr.Dataset) -> Estimate:
        return self._from_curves(data, constants, constants["smooth_log_rates"].to_numpy(), None)

    def _reestimate(self, data: MortalityData, fit: Fit) -> Estimate:
        curves = smooth_curves(data, self.monotone_from).log_rates
        return self._from_curves(data, fit.constants, curves, fit.parameters)

    def _from_curves(
        self,
        data: MortalityData,
        constants: xr.Dataset,
        curves: np.ndarray,
        like: xr.Dataset | None,
    ) -> Estimate:
        weights, count = constants["year_weights"].to_numpy(), constants.sizes["term"]
        components = principal_components(curves, weights, count)
        if like is not None:
            agreement = (components.loadings * like["beta"].to_numpy()[0, 0]).sum(
                axis=1, keepdims=True
            )
            signs = np.where(agreement < 0, -1, 1)
            components = replace(
                components, loadings=components.loadings * signs, scores=components.scores * signs
            )
        index, known = self._index, np.where(weights > 0, components.scores, np.nan)
        process = index.estimate(known, like)
        if self._has_drift:
            process["kappa_drift"] = (
                "term",
                components.scores[:, weights > 0] @ self._drift(weights)[0],
            )
        components = replace(components, scores=index.fill(process, known))
        parameters = label_components(
            components.mean, components.loadings, components.scores, data.ages, data.years
        )
        parameters = parameters.merge(process).assign(_noise(data, components.curves(), weights))
        rank = np.linalg.matrix_rank(age_basis(data))
        return Estimate(
            parameters, int(rank + count * (rank + (weights > 0).sum() - count - 1) + 1)
        )

    def _define(self, data: MortalityData, constants: xr.Dataset) -> Hints:
        return define_graph(data, constants, self._priors, self._index)

    def _components(self, fit: Fit) -> list[Component]:
        return bilinear_components(fit)

    def _fitted_rates(self, fit: Fit) -> np.ndarray:
        return np.exp(component_log_rates(fit))

    def _project(self, fit: Fit, future: Future) -> Projection:
        sampled, constants = fit.method in BAYESIAN_METHODS, fit.constants
        weights = constants["year_weights"].to_numpy()
        known = weights > 0
        kappa = project_indices(fit, self._index, future, known)
        if future.rng is not None and not sampled and self._has_drift:
            spread = fit.parameters["kappa_sigma"].to_numpy() * self._drift(weights)[1]
            kappa = kappa + future.rng.normal(0, spread)[..., None] * (
                1 + np.arange(kappa.shape[-1])
            )
        logs = component_log_rates(fit, kappa)
        if future.rng is not None and not sampled:
            root = constants["residual_root"].to_numpy()
            logs += root @ future.rng.standard_normal((*logs.shape[:2], len(known), logs.shape[3]))
        if future.rng is not None and fit.method == "ml":
            root = constants["alpha_root"].to_numpy()
            logs += root @ future.rng.standard_normal((*logs.shape[:2], root.shape[1], 1))
        return np.exp(logs), {"kappa": label_future(kappa, fit.parameters["kappa"], future)}

    def _loo_obstacle(self, fit: Fit) -> str:
        if (fit.constants["year_weights"].to_numpy()[used_years(fit.data)] == 1).all():
            return ""
        return "it gives some years less weight than their deaths would be scored with"

    def _drift(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        return drift_estimator(weights, self.period.window)

    def _observation(self, fit: Fit) -> Observation:
        if fit.data.has_counts:
            return CountNoise(NegativeBinomial(fit.parameters["dispersion"]))
        return GaussianNoise(fit.parameters["sigma"])


def _most_terms(data: MortalityData) -> int:
    return int(min(np.linalg.matrix_rank(age_basis(data)), smoothable_years(data).sum() - 1))


def _noise(data: MortalityData, fitted: np.ndarray, year_weights: np.ndarray) -> dict[str, object]:
    """The scatter of the observations around the fitted log rates."""
    data = data.with_weights(np.broadcast_to(year_weights, fitted.shape))
    if data.has_counts:
        return NegativeBinomial().estimated(np.exp(fitted), *used_counts(data)).parameters
    logs, weights = observed_log_rates(data)
    squares = (weights * (logs - fitted) ** 2).sum(axis=1)
    seen = weights.any(axis=1)
    variances = np.interp(data.ages, data.ages[seen], squares[seen] / weights.sum(axis=1)[seen])
    return {"sigma": ("age", np.maximum(np.sqrt(variances), 1e-12))}
