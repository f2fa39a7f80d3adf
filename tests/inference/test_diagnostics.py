import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayesmort.inference.checks.diagnostics import check_chains, r_hat_and_ess, tail_ess


def chains(rho, seed=0):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(4, 1000)))


def dataset(**draws):
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})


@pytest.mark.parametrize(
    "draws",
    [chains(0), chains(0.9), chains(-0.4), chains(0.5).round(), chains(0) * [[1], [1], [1], [3]]],
    ids=["independent", "sticky", "antithetic", "tied", "one wide chain"],
)
def test_figures_equal_those_of_arviz(draws):
    r_hat, ess = r_hat_and_ess(draws[None])
    assert r_hat[0] == pytest.approx(float(az.rhat(dataset(x=draws))["x"]), abs=1e-6)
    assert ess[0] == pytest.approx(float(az.ess(dataset(x=draws))["x"]), rel=1e-3)
    tails = [az.ess(dataset(x=draws), method="quantile", prob=p)["x"] for p in (0.05, 0.95)]
    assert tail_ess(draws[None])[0] == pytest.approx(float(min(tails)), rel=1e-2)


def test_chains_that_stick_in_a_tail_fail_though_their_bulk_is_sound():
    draws = chains(-0.3)
    # Each chain makes its visits to the upper tail in two stays.
    for number, chain in enumerate(draws):
        high = chain > np.quantile(chain, 0.95)
        chain[:] = np.insert(chain[~high], np.repeat([100 + number, 700], 25), chain[high])
    checks = check_chains(dataset(x=draws), 0)
    assert checks.min_ess > 400 > checks.min_tail_ess
    assert any("In its tails" in problem for problem in checks.problems)


def test_good_chains_pass_beside_a_constant():
    assert not check_chains(dataset(x=chains(0), fixed=np.ones((4, 1000))), 0).problems


def test_each_failure_names_the_parameter_and_a_remedy():
    stray = chains(0) + np.array([[0], [0], [0], [2]])
    disagree, scarce, diverged = check_chains(dataset(fine=chains(0, 1), stray=stray), 3).problems
    assert "R-hat" in disagree and "stray" in disagree
    assert "stray" in scarce and "draws=" in scarce
    assert "3 draws diverged" in diverged and "target_accept" in diverged


def test_chains_that_never_moved_or_hold_nan_fail():
    stuck = np.repeat(np.arange(4.0)[:, None], 100, axis=1)
    assert check_chains(dataset(x=stuck), 0).problems
    assert check_chains(dataset(x=np.zeros((1, 100))), 0).problems
    assert check_chains(dataset(x=chains(0), y=chains(0) * np.nan), 0).problems
