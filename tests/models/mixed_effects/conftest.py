import numpy as np
import pytest
from scipy import linalg, special
from sklearn.gaussian_process.kernels import Matern

import bayesmort as bm

SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "squared_exponential": np.inf}
SMOOTHNESS[None] = np.inf


class Dense:
    """The paper's formulas, on the full covariance of every cell."""

    def __init__(self, data, values, counts=False, horizon=0, kernels=None):
        self.years = np.arange(data.years[0], data.years[-1] + horizon + 1)
        age, year = (x.ravel() for x in np.meshgrid(data.ages, self.years, indexing="ij"))
        time = year - data.years.mean()
        cohorts = np.unique(year - age)
        by_age = 1.0 * (age[:, None] == data.ages)
        self.design = np.hstack([by_age, by_age * time[:, None], (year - age)[:, None] == cohorts])
        self.fixed = np.column_stack([np.ones(len(age)), time])
        self.kernel = linalg.block_diag(
            *(
                values[f"{name}_sd"] ** 2
                * Matern(values[f"{name}_length"], nu=SMOOTHNESS[(kernels or {}).get(name)])(
                    x[:, None]
                )
                for name, x in (("alpha", data.ages), ("trend", data.ages), ("gamma", cohorts))
            )
        )
        self.signal = self.design @ self.kernel @ self.design.T
        used = data.weights.to_numpy().ravel() > 0
        self.seen = np.flatnonzero(year <= data.years[-1])[used]
        self.future = np.flatnonzero(year > data.years[-1])
        deaths, exposure = (x.to_numpy().ravel()[used] for x in (data.deaths, data.exposure))
        q = 1 - np.exp(-deaths / exposure)
        self.y = special.logit(q)
        self.log_jacobian = -np.log(exposure * q)
        self.noise = values["sigma"] ** 2 + counts / deaths
        self.covariance = self.signal[np.ix_(self.seen, self.seen)] + np.diag(self.noise)

    def generalised_least_squares(self):
        fixed = self.fixed[self.seen]
        solved = np.linalg.solve(self.covariance, fixed)
        variance = np.linalg.inv(fixed.T @ solved)
        return variance @ solved.T @ self.y, variance

    def forecast(self):
        """Universal kriging: the mean and covariance of the future logits."""
        beta, variance = self.generalised_least_squares()
        cross = self.signal[np.ix_(self.future, self.seen)]
        gain = np.linalg.solve(self.covariance, cross.T).T
        left = self.fixed[self.future] - gain @ self.fixed[self.seen]
        covariance = self.signal[np.ix_(self.future, self.future)] - gain @ cross.T
        return gain @ self.y + left @ beta, covariance + left @ variance @ left.T

    def with_default_priors(self):
        """The data's mean and covariance without `usual_schedule`, both means integrated out."""
        fixed = self.fixed[self.seen]
        return fixed @ [-4, -0.01], self.covariance + fixed @ np.diag([1.5**2, 0.02**2]) @ fixed.T


@pytest.fixture(scope="session")
def dense():
    return Dense


@pytest.fixture(scope="session")
def holed():
    """A small grid with clipped cohorts and a hole in the middle."""
    data = bm.load_denmark("female").select(ages=(62, 73), years=(1990, 2009)).clip_cohorts(2)
    weights = np.ones(data.weights.shape)
    weights[4, 7] = 0
    return data.with_weights(weights)
