"""The amplitudes of the structural model: their priors, and their most probable values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesmort.models.structural.counts import Counts
from bayesmort.models.structural.design import Amplitudes, Design
from bayesmort.models.structural.kernels import Shape
from bayesmort.models.structural.paths import fitted_log_rates, prior_log_rates, with_noise
from bayesmort.models.structural.population import Cells
from bayesmort.models.structural.posterior import Posterior
from bayesmort.priors import Prior, log_normal, scipy_twin

# The median of each amplitude, and the standard deviation of its logarithm.
TYPICAL = {
    "level_smooth": (0.55, 0.5),
    "level_rough": (0.003, 1.0),
    "slope_broad": (0.002, 0.8),
    "slope_local": (0.0006, 0.8),
    "walk_broad": (0.005, 0.4),
    "walk_local": (0.008, 0.4),
    "drift_broad": (0.007, 0.2),
    "drift_local": (0.002, 0.3),
    "year_broad": (0.012, 0.5),
    "year_local": (0.0035, 0.5),
    "cohort_smooth": (0.06, 0.4),
    "cohort_rough": (0.009, 0.7),
    "cohort_young": (0.06, 0.6),
    "noise": (0.0085, 0.8),
    "shock_broad": (0.07, 0.5),
    "shock_local": (0.015, 0.7),
}
# The level departs further from a straight line than from the usual curve over ages.
_FROM_A_LINE = {"level_smooth": (0.8, 1.0)}
_MAX_STEPS = 200
# The mode is sought within this factor of each prior's median.
_REACH = 1e4


def default_priors(terms: Sequence[str], shape: Shape) -> dict[str, Prior]:
    """Log-normal priors for one population, and for what the populations of a pool share."""
    kept = {"level", "slope", "noise", *terms}
    typical = TYPICAL if any(shape.usual_level) else TYPICAL | _FROM_A_LINE
    priors = {
        name: log_normal(median, spread)
        for name, (median, spread) in typical.items()
        if name.partition("_")[0] in kept and (shape.youth_ends or name != "cohort_young")
    }
    return priors | {f"common_{name}": prior for name, prior in priors.items() if name != "noise"}


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The marginal log-likelihood and its gradient, at a vector of amplitudes."""

    design: Design
    cells: Sequence[Cells]
    names: Sequence[str]

    def posterior(self, values: np.ndarray) -> Posterior:
        return Posterior(self.design, self.cells, dict(zip(self.names, values, strict=True)))

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        posterior = self.posterior(values)
        gradient = posterior.gradient
        return posterior.log_density, np.array([gradient[name] for name in self.names])

    def simulate(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Noisy log rates on the data's grid, with the effects drawn from their prior."""
        arguments = self.design, self.cells, dict(zip(self.names, values, strict=True))
        return with_noise(*arguments, prior_log_rates(*arguments, rng), rng)

    def replicate(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same with the effects drawn given the data."""
        posterior = self.posterior(values)
        log_rates = fitted_log_rates(self.design, posterior.effects(1, rng))[0]
        return with_noise(self.design, self.cells, posterior.amplitudes, log_rates, rng)


def medians(priors: Mapping[str, Prior]) -> np.ndarray:
    return np.array([_on_log_scale(prior)[1] for prior in priors.values()])


def medians_by_name(priors: Mapping[str, Prior]) -> Amplitudes:
    return dict(zip(priors, medians(priors), strict=True))


def first_pass(
    design: Design, counts: Counts, priors: Mapping[str, Prior], shocked: np.ndarray
) -> tuple[list[Cells], Amplitudes]:
    """The stand-ins at typical amplitudes, and roughly the amplitudes that they favour."""
    names, typical = tuple(priors), medians_by_name(priors)
    cells, _ = counts.refine(design, counts.first_cells(shocked), typical)
    values, _ = find_mode(Likelihood(design, cells, names), priors, medians(priors), 0.5)
    return cells, dict(zip(names, values, strict=True))


def find_mode(
    likelihood: Likelihood, priors: Mapping[str, Prior], start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The posterior mode of the log-amplitudes, to `tolerance` in rough standard deviations."""
    densities = [_on_log_scale(prior)[0] for prior in priors.values()]
    units = _rough_uncertainty(likelihood, priors)
    supports = np.array([prior.support for prior in priors.values()]) * [1 + 1e-4, 1 - 1e-4]
    limits = np.clip(np.outer(medians(priors), [1 / _REACH, _REACH]), *supports.T[..., None])

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        logs = point * units
        try:
            total, gradient = likelihood(np.exp(logs))
        except np.linalg.LinAlgError:
            return 1e15, np.zeros_like(point)
        around = np.array(
            [f(x + np.array([-1e-5, 0, 1e-5])) for f, x in zip(densities, logs, strict=True)]
        )
        gradient = gradient * np.exp(logs) + (around[:, 2] - around[:, 0]) / 2e-5
        return -total - around[:, 1].sum(), -gradient * units

    bounds = np.log(limits) / units[:, None]
    options = {"gtol": tolerance, "ftol": 0.0, "maxcor": 30, "maxiter": _MAX_STEPS}
    optimum = optimize.minimize(
        objective,
        np.log(start) / units,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    # Rounding can end a line search just short of the tolerance, which does no harm.
    remaining = np.clip(optimum.x - optimum.jac, *bounds.T) - optimum.x
    return np.exp(optimum.x * units), bool(optimum.fun < 1e15 and np.abs(remaining).max() < 0.25)


def _rough_uncertainty(likelihood: Likelihood, priors: Mapping[str, Prior]) -> np.ndarray:
    """A guess at each log-amplitude's posterior spread, to put them on one scale."""
    n_ages, n_years = len(likelihood.design.ages), len(likelihood.design.years)
    # The share of cells in which the noise can be told from chance.
    clarity = np.mean([(1 - 1 / (1 + 1e-4 * each.precision)) ** 2 for each in likelihood.cells])
    evidence = {
        "noise": 2 * n_ages * n_years * clarity,
        "level_smooth": n_ages / 4,
        "year_broad": n_years,
        "year_local": 4 * n_years * clarity**0.5,
        "cohort_rough": n_ages + n_years,
    }
    counts = [
        evidence.get(name.removeprefix("common_"), 4.0)
        * (1 if name.startswith("common_") else len(likelihood.cells))
        for name in priors
    ]
    sharpness = [
        prior.parameters["sigma"] ** -2 if prior.distribution == "LogNormal" else 1.0
        for prior in priors.values()
    ]
    return np.add(counts, sharpness) ** -0.5


def _on_log_scale(prior: Prior) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The unnormalised log-density of the amplitude's logarithm, and its median."""
    if prior.distribution == "LogNormal":
        mu, sigma = prior.parameters["mu"], prior.parameters["sigma"]
        return lambda logs: -(((logs - mu) / sigma) ** 2) / 2, math.exp(mu)
    twin = scipy_twin(prior)
    folded = prior.distribution == "HalfStudentT"
    return lambda logs: twin.logpdf(np.exp(logs)) + logs, float(twin.ppf(0.75 if folded else 0.5))
