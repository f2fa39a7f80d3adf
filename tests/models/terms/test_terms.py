"""The algebra of Gaussian terms, against one dense covariance of all the cells."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

from bayesmort.models.terms import kernels
from bayesmort.models.terms.continuation import continued
from bayesmort.models.terms.design import Design
from bayesmort.models.terms.graph import add_term
from bayesmort.models.terms.kernels import Stationary
from bayesmort.models.terms.posterior import Quadratic, TermPosterior
from bayesmort.models.terms.spatial import spatial_field
from bayesmort.models.terms.term import Axis, Part, Stratum, Term, sum_on_cells

N_AREAS, AGES, N_YEARS = 22, np.array([40.0, 55, 80]), 3
# A ladder of 18 areas, a pair, and two islands.
PAIRS = (*((i, i + 1) for i in range(0, 18, 2)), *((i, i + 2) for i in range(16)), (18, 19))
# The last area lacks one sex.
AREA, SEX = np.repeat(np.arange(N_AREAS), 2)[:-1], np.tile([0, 1], N_AREAS)[:-1]
SHAPE = len(AREA), len(AGES), N_YEARS
VALUES = {"age_sd": 0.5, "length": 30.0, "walk_sd": 0.1, "year_sd": 0.05, "sex_sd": 0.3}
VALUES |= {"area_sd": 0.2, "spatial_sd": 0.3, "area_sex_sd": 0.1, "wealth_sd": 0.2}


def make_terms(horizon=0, spatial=True):
    elapsed = np.arange(1.0 - N_YEARS, horizon + 1)
    age = Axis("age", AGES, np.arange(3)[:, None])
    year = Axis("year", elapsed, np.arange(len(elapsed))[None], horizon)
    smooth = Stationary("matern32", AGES, 40.0)
    walk, noise = kernels.random_walk(elapsed), kernels.independent(np.ones(len(elapsed)))
    area = Stratum("area", np.arange(N_AREAS), AREA)
    sex = Stratum("sex", np.array(["f", "m"]), SEX, centred=True)
    field = replace(area, pairs=PAIRS if spatial else None)
    return [
        Term("level", (Part("age_sd", (Stationary("matern52", AGES, "length"),)),), (age,)),
        Term(
            "period",
            (Part("walk_sd", (smooth, walk)), Part("year_sd", (smooth, noise))),
            (age, year),
        ),
        Term("sexes", (Part("sex_sd"),), strata=(sex,)),
        Term("wealth", (Part("wealth_sd"),), covariate=np.cos(AREA)),
        Term("field", (Part("spatial_sd", (walk,)), Part(None, (noise,), 0.1)), (year,), (field,)),
        Term("areas", (Part("area_sd", (smooth,)),), (age,), (area,)),
        Term("area_sex", (Part("area_sex_sd"),), strata=(sex, area)),
    ]


def scaled_car():
    adjacent = np.zeros((N_AREAS, N_AREAS))
    adjacent[tuple(np.transpose(PAIRS))] = 1
    laplacian = np.diag((adjacent + adjacent.T).sum(1)) - adjacent - adjacent.T
    groups = [np.linalg.pinv(laplacian[rows, rows]) for rows in (slice(18), slice(18, 20))]
    return linalg.block_diag(*(each / stats.gmean(each.diagonal()) for each in groups), np.eye(2))


def dense_covariance(values, horizon=0, spatial=True):
    """Of the cells (population, age, year), written out without the package."""
    t = np.arange(1.0 - N_YEARS, horizon + 1)
    walk = np.minimum(abs(t[:, None]), abs(t)) * (t[:, None] * t > 0)
    near, far = (abs(AGES[:, None] - AGES) * c for c in (3**0.5 / 40, 5**0.5 / values["length"]))
    smooth, level = (1 + near) * np.exp(-near), (1 + far + far**2 / 3) * np.exp(-far)
    same_area, by_sex = AREA[:, None] == AREA, (SEX[:, None] == SEX) - 0.5
    field = scaled_car()[np.ix_(AREA, AREA)] if spatial else same_area
    everyone, ages, years = np.ones(same_area.shape), np.ones((3, 3)), np.ones(walk.shape)
    products = [
        (values["age_sd"], everyone, level, years),
        (values["walk_sd"], everyone, smooth, walk),
        (values["year_sd"], everyone, smooth, np.eye(len(t))),
        (values["sex_sd"], by_sex, ages, years),
        (values["wealth_sd"], np.outer(np.cos(AREA), np.cos(AREA)), ages, years),
        (values["spatial_sd"], field, ages, walk),
        (0.1, field, ages, np.eye(len(t))),
        (values["area_sd"], same_area, smooth, years),
        (values["area_sex_sd"], same_area * by_sex, ages, years),
    ]
    return sum(sd**2 * np.kron(np.kron(p, x), t) for sd, p, x, t in products)


RNG = np.random.default_rng(1)
OBSERVED, PRECISION = RNG.normal(0, 0.5, SHAPE), RNG.uniform(5, 50, SHAPE)


def posterior_at(values, spatial=True):
    design = Design(make_terms(spatial=spatial), SHAPE)
    constant = stats.norm.logpdf(OBSERVED, 0, PRECISION**-0.5).sum()
    scores = design.collect(PRECISION * OBSERVED)
    return TermPosterior(
        design, Quadratic(constant, *scores, design.information(PRECISION)), values
    )


def observed_covariance(values, spatial=True):
    return dense_covariance(values, spatial=spatial) + np.diag(1 / PRECISION.ravel())


@pytest.mark.parametrize("spatial", [True, False])
def test_the_density_and_its_derivatives_are_the_dense_ones(spatial):
    posterior, covariance = posterior_at(VALUES, spatial), observed_covariance(VALUES, spatial)
    expected = stats.multivariate_normal.logpdf(OBSERVED.ravel(), cov=covariance)
    assert posterior.log_density == pytest.approx(expected, abs=1e-5)

    inverse = np.linalg.inv(covariance)
    weights, moves = inverse @ OBSERVED.ravel(), []
    for name, value in VALUES.items():
        up, down = (
            observed_covariance(VALUES | {name: value * np.exp(step)}, spatial)
            for step in (1e-5, -1e-5)
        )
        change = (up - down) / 2e-5
        slope = (weights @ change @ weights - np.vdot(inverse, change)) / 2
        assert posterior.gradient()[name] == pytest.approx(slope, abs=1e-5), name
        moves.append(change @ weights)
    information = np.array(moves) @ inverse @ np.array(moves).T / 2
    assert posterior.average_information(list(VALUES)) == pytest.approx(information, abs=1e-4)
    hat = dense_covariance(VALUES, spatial=spatial) @ inverse
    assert posterior.n_parameters == pytest.approx(hat.trace(), abs=1e-5)


def assert_draws_follow(draws, mean, covariance):
    draws, sds = draws.reshape(len(draws), -1), np.sqrt(covariance.diagonal())
    error = 5 / np.sqrt(len(draws))
    assert np.abs((draws.mean(axis=0) - mean) / sds).max() < error
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sds, sds)).max() < 1.5 * error


def test_fitted_and_future_values_follow_the_dense_posterior():
    horizon, count, rng = 2, 20_000, np.random.default_rng(2)
    prior = dense_covariance(VALUES, horizon)
    seen = np.broadcast_to(np.arange(N_YEARS + horizon) < N_YEARS, (*SHAPE[:2], 5)).ravel()
    gain = prior[:, seen] @ np.linalg.inv(observed_covariance(VALUES))
    mean, covariance = gain @ OBSERVED.ravel(), prior - gain @ prior[seen]

    posterior, terms = posterior_at(VALUES), make_terms(horizon)

    def with_future(effects, rng):
        values = {name: np.full(len(effects["level"]), value) for name, value in VALUES.items()}
        return sum_on_cells(
            terms, {t.name: continued(t, effects[t.name], values, rng) for t in terms}
        )

    assert with_future(posterior.mean, None).ravel() == pytest.approx(mean, abs=1e-6)
    assert_draws_follow(with_future(posterior.draw(rng, count), rng), mean, covariance)


def test_the_graph_has_the_dense_prior():
    with pm.Model():
        total = sum(term.on_cells(add_term(term, VALUES)) for term in make_terms(horizon=1))
    draws = pm.draw(total, 1500, random_seed=1, mode="FAST_COMPILE")
    assert_draws_follow(draws, 0, dense_covariance(VALUES, horizon=1))


def test_a_field_is_scaled_in_each_group_and_leaves_islands_independent():
    root = spatial_field(N_AREAS, PAIRS).root
    assert root @ root.T == pytest.approx(scaled_car(), abs=1e-10)


def test_a_drift_adds_up_an_autoregression_from_the_last_year():
    elapsed = np.array([-2.0, -1, 0, 1, 2])
    covariance = kernels.integrated_autoregression(elapsed, 0.8).matrix({})
    assert covariance[4, 4] == pytest.approx(2 + 2 * 0.8)
    assert covariance[1, 3] == pytest.approx(-0.8) and not covariance[2].any()
