from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import bayesmort as bm


@dataclass(frozen=True, kw_only=True)
class Walk(bm.Model):
    """Each age's log rate walks on from its last value, with a given drift and step."""

    drift: float = -0.02
    step: float = 0.03
    fails_at: int = 0
    stalls_at: int = 0

    def _estimate(self, data, constants):
        if data.years[-1] == self.fails_at:
            raise ZeroDivisionError("no luck")
        rates = (data.deaths + 0.5) / data.exposure
        problems = ("It stalled.",) if data.years[-1] == self.stalls_at else ()
        return bm.Estimate(xr.Dataset({"rate": rates.reset_coords(drop=True)}), 1, problems)

    def _fitted_rates(self, fit):
        return fit.parameters["rate"]

    def _project(self, fit, future):
        last = fit.parameters["rate"].to_numpy()[..., -1:]
        shape = (*last.shape[:-1], len(future.years))
        noise = np.zeros(shape) if future.rng is None else future.rng.normal(0, self.step, shape)
        return last * np.exp((self.drift + noise).cumsum(axis=-1))


@pytest.fixture(scope="session")
def walk():
    return Walk


@pytest.fixture(scope="session")
def pool():
    sexes = {sex: bm.load_denmark(sex) for sex in ("female", "male")}
    return bm.combine(sexes).select(ages=(70, 77), years=(1988, 2012))


@pytest.fixture(scope="session")
def run():
    """`bm.backtest` with quick, repeatable defaults."""
    defaults = {"origins": (2004, 2006, 2008), "horizon": 3, "n_paths": 60, "seed": 1, "cores": 1}
    return lambda models, data, **options: bm.backtest(
        models, data, **{"method": "ml", **defaults, **options}
    )
