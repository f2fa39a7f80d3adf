"""The banded calculations against one dense covariance matrix, built from the equation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesmort as bm
from bayesmort.models.structural.kernels import PROFILE_AGES, Shape

HORIZON = 5
SHOCK = 2006
# A run that is under way when the data end in 2012.
RUN = (2011, 2012, 2013)


def matern(points, length):
    distance = np.sqrt(3) * np.abs(np.subtract.outer(points, points)) / length
    return (1 + distance) * np.exp(-distance)


class Dense:
    """Cells run over populations, ages, then the fitted and the future years."""

    def __init__(self, fit, **changed):
        data, self.shape, self.model = fit.data, Shape.from_constants(fit.constants), fit.model
        self.size = {k: v.item() for k, v in fit.parameters.items() if v.ndim == 2} | changed
        self.ages, self.basis = data.ages, fit.constants["beta"].to_numpy().T
        self.years = np.arange(data.years[0], data.years[-1] + HORIZON + 1)
        self.last, count = data.years[-1], len(data.populations) or 1
        self.grid = (count, len(self.ages), len(self.years))

        first = self.model.version == 1
        self.fade = 0.0 if first else float(fit.constants["shock_fade"])
        shock = np.isin(self.years, self.model.shocks) + 0.25 * (self.years == SHOCK + 1)
        vagueness = 10.0 if first else 0.5
        own = self.effects("", 0.5 if count > 1 else vagueness, None)
        if first:
            own += np.kron(self.over_ages(0.3, 0.15, "walk", None), np.diag(shock**2))
        self.covariance = np.kron(np.eye(count), own)
        if count > 1:
            self.covariance += np.kron(
                np.ones((count, count)), self.effects("common_", vagueness, 6)
            )
        usual = np.outer(self.profile("usual_slope"), self.years - self.last)
        self.mean = np.broadcast_to(usual + self.shape.level(self.ages)[:, None], self.grid).ravel()

        weights = self.padded(data.weights)
        self.seen = weights > 0
        noise = (self.size["noise"] * self.profile("noise_profile")[:, None]) ** 2
        self.noise = np.broadcast_to(noise + (0.05 * shock) ** 2, self.grid).ravel()[self.seen]
        precision = self.padded(fit.constants["precision"])[self.seen]
        self.error = (self.noise + 1 / precision) / weights[self.seen]
        self.observed = self.padded(fit.constants["log_rates"])[self.seen]
        self.total = self.covariance[np.ix_(self.seen, self.seen)] + np.diag(self.error)

    def padded(self, cells):
        values = cells.to_numpy().reshape(*self.grid[:2], -1)
        return np.pad(values, [(0, 0), (0, 0), (0, HORIZON)]).ravel()

    def profile(self, name):
        return np.interp(self.ages, PROFILE_AGES, getattr(self.shape, name))

    def over_ages(self, broad, local, term, rank):
        profiles = {"year": ("year", "year")}
        first, second = (
            self.profile(f"{name}_profile") for name in profiles.get(term, ("broad", "local"))
        )
        points = self.shape.stretched(self.ages)
        kernel = broad**2 * np.outer(first, first) * matern(points, self.shape.broad_length)
        kernel += local**2 * np.outer(second, second) * matern(points, self.shape.local_length)
        projection = self.basis[:, :rank] @ self.basis[:, :rank].T
        return projection @ kernel @ projection

    def excess(self):
        """Over time: pulses that fade, one more after each run, and a step from its start."""
        total = 0.0
        for run in (np.array([SHOCK]), np.array(RUN)):
            since = self.years[:, None] - np.append(run, run[-1] + 1)
            left = np.where(since >= 0, self.fade ** np.abs(since), 0)
            pulses, after, step = left[:, :-1], left[:, -1], self.years >= run[0]
            total += pulses @ np.where(np.eye(len(run)), 1, 0.25) @ pulses.T
            total += 0.3**2 * np.outer(after, after) + 0.25**2 * np.outer(step, step)
        return total

    def effects(self, prefix, vagueness, rank):
        years, ages = self.years, self.ages

        def size(name):
            shared = self.grid[0] > 1 and not name.startswith("level")
            return self.size.get(prefix + name, 0.0) / np.sqrt(2 if shared else 1)

        # The signed sum of yearly steps between the last fitted year and each year.
        sums = 1.0 * (years <= years[:, None]) - (years <= self.last)
        steps = self.model.persistence ** np.abs(np.subtract.outer(years, years))
        over_time = {
            "slope": np.outer(years - self.last, years - self.last),
            "walk": sums @ sums.T,
            "drift": sums @ steps @ sums.T,
            "year": np.eye(len(years)),
            "shock": self.excess(),
        }
        total = 0.0
        for term, kernel in over_time.items():
            sizes = size(f"{term}_broad"), size(f"{term}_local")
            total += np.kron(
                self.over_ages(*sizes, term, None if term in ("slope", "shock") else rank), kernel
            )
        centred = (ages - ages.mean()) / 50
        level = vagueness**2 * (1 + np.outer(centred, centred))
        level += size("level_smooth") ** 2 * matern(
            self.shape.stretched(ages), self.shape.level_length
        )
        level += size("level_rough") ** 2 * np.eye(len(ages))
        born = (years - ages[:, None]).ravel()
        loading = np.repeat(self.profile("cohort_profile"), len(years))
        rough = np.exp(-np.abs(np.subtract.outer(born, born)) / self.shape.rough_cohort_length)
        cohort = size("cohort_smooth") ** 2 * matern(born, self.model.cohort_length)
        cohort += size("cohort_rough") ** 2 * rough
        youth = np.repeat(np.clip((65 - ages) / 25, 0, 1), len(years))
        young = size("cohort_young") ** 2 * matern(born, self.model.cohort_length)
        cohort += np.outer(youth, youth) * young
        return total + np.kron(level, np.ones_like(steps)) + np.outer(loading, loading) * cohort

    def log_density(self):
        residuals = self.observed - self.mean[self.seen]
        quadratic = residuals @ np.linalg.solve(self.total, residuals)
        return -(quadratic + np.linalg.slogdet(2 * np.pi * self.total)[1]) / 2

    def posterior(self):
        gain = np.linalg.solve(self.total, self.covariance[self.seen]).T
        mean = self.mean + gain @ (self.observed - self.mean[self.seen])
        return mean.reshape(self.grid), self.covariance - gain @ self.covariance[self.seen]


def with_gaps(sex):
    data = bm.load_denmark(sex).select(ages=(58, 68), years=(1999, 2012))
    weights = np.ones(data.deaths.shape)
    weights[:, 3], weights[2, 5], weights[7, -1], weights[4, 8] = 0, 0, 0, 0.5
    # More deaths make the data, not the prior, decide.
    larger = bm.MortalityData.from_arrays(
        5 * data.deaths, 5 * data.exposure, ages=data.ages, years=data.years
    )
    return larger.with_weights(weights)


@pytest.fixture(scope="module", params=["one", "pool", "cohort alone", "no cohort", "version 1"])
def fit(request):
    data = with_gaps("male")
    if request.param == "pool":
        data = bm.combine({"male": data, "female": with_gaps("female")})
    terms = {"cohort alone": ("cohort",), "no cohort": ("walk", "drift")}
    model = bm.StructuralGP(shocks=[SHOCK, *RUN], rank=8)
    if request.param == "version 1":
        model = model.replace(shocks=[SHOCK], version=1)
    fit = model.replace(terms=terms.get(request.param, model.terms)).fit(data, "ml")
    # Without what acts in the future alone, a forecast is the Gaussian process's own.
    plain = {"slope_persistence": 1.0, "gap_persistence": 1.0, "lasting_chance": 0.0}
    plain |= {"cohort_reach": np.inf, "trend_degrees": np.inf, "level_degrees": np.inf}
    plain |= {"trend_variance": 1.0, "trend_feedback": 0.0, "unsteadiness": 1.0}
    return replace(fit, constants=fit.constants.assign(plain))


@pytest.fixture(scope="module")
def dense(fit):
    return Dense(fit)


def test_marginal_density_and_gradient(fit, dense):
    likelihood = fit.model._marginal(fit.data, fit.constants)
    values = np.array([dense.size[name] for name in likelihood.names])
    total, gradient = likelihood(values)
    assert total == pytest.approx(dense.log_density(), abs=0.02)
    for name, value, slope in zip(likelihood.names, values, gradient, strict=True):
        up, down = (Dense(fit, **{name: value * np.exp(step)}) for step in (0.01, -0.01))
        expected = (up.log_density() - down.log_density()) / 0.02
        assert slope * value == pytest.approx(expected, abs=0.01), name


def test_fitted_and_expected_rates(fit, dense):
    ours = np.concatenate([fit.central, fit.forecast(HORIZON, n_paths=1).central], axis=-1)
    np.testing.assert_allclose(np.log(ours).reshape(dense.grid), dense.posterior()[0], atol=2e-4)


def test_paths_have_the_joint_posterior_covariance(fit, dense):
    count = 6000
    paths = fit.forecast(HORIZON, n_paths=count, shocks=False, seed=1).death_rates
    logs = np.log(paths.to_numpy()).reshape(count, -1)
    mean, covariance = dense.posterior()
    future = np.broadcast_to(dense.years > dense.last, dense.grid).ravel()
    expected = covariance[np.ix_(future, future)]
    spread = np.sqrt(expected.diagonal())
    assert np.abs((logs.mean(axis=0) - mean.ravel()[future]) / spread).max() < 0.06
    assert np.abs((np.cov(logs.T) - expected) / np.outer(spread, spread)).max() < 0.08


def test_pointwise_densities_leave_each_cell_out(fit, dense):
    used = fit.data.weights.to_numpy() > 0
    deaths, exposure, weights = (
        cells.to_numpy()[used] for cells in (fit.data.deaths, fit.data.exposure, fit.data.weights)
    )
    prior_mean = dense.mean[dense.seen]
    for cell in range(0, len(deaths), 11):
        others = np.arange(len(deaths)) != cell
        gain = np.linalg.solve(dense.total[np.ix_(others, others)], dense.total[others, cell])
        mean = prior_mean[cell] + gain @ (dense.observed - prior_mean)[others]
        variance = dense.total[cell, cell] - dense.error[cell] - gain @ dense.total[others, cell]
        size = 1 / np.expm1(variance + dense.noise[cell])
        expected = exposure[cell] * np.exp(mean + variance / 2)
        density = stats.nbinom.logpmf(round(deaths[cell]), size, size / (size + expected))
        ours = fit.pointwise_log_likelihood[0, 0, cell]
        assert ours == pytest.approx(weights[cell] * density, abs=0.01)


def test_prior_draws_have_the_prior_covariance(fit, dense):
    likelihood = fit.model._marginal(fit.data, fit.constants)
    values = np.array([dense.size[name] for name in likelihood.names])
    rng = np.random.default_rng(1)
    used = fit.data.weights.to_numpy() > 0
    draws = np.array([likelihood.simulate(values, rng)[used] for _ in range(20)])
    residuals = draws - dense.mean[dense.seen]
    standard = np.linalg.solve(np.linalg.cholesky(dense.total), residuals.T)
    assert (standard**2).mean() == pytest.approx(1, abs=0.1)
