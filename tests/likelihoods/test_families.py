import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import bayesmort as bm
from bayesmort.likelihoods import LIKELIHOODS, Likelihood, NegativeBinomial, Poisson

FAMILIES = {**LIKELIHOODS, "negative_binomial": NegativeBinomial(0.2)}
MEANS = np.array([1e-4, 0.3, 4.0, 9.0, 60.0, 2000.0])
EXPOSURE = 1e5


@pytest.mark.parametrize(("low", "high"), [(0, 9), (1, 4), (7, 7)])
@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
def test_a_range_has_scipys_probability_far_into_both_tails(name, low, high):
    law = stats.poisson(MEANS) if name == "poisson" else stats.nbinom(5, 5 / (5 + MEANS))
    expected = special.logsumexp(law.logpmf(np.arange(low, high + 1)[:, None]), axis=0)
    ours = FAMILIES[name].terms(MEANS / EXPOSURE, low, high, EXPOSURE).log_density
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", FAMILIES)
def test_score_and_information_are_the_derivatives_in_the_log_rate(name):
    low, high = np.array([[0.0], [2.0], [5.0]]), np.array([[9.0], [3.0], [5.0]])
    below, centre, above = (
        FAMILIES[name].terms(MEANS / EXPOSURE * np.exp(step), low, high, EXPOSURE)
        for step in (-1e-4, 0, 1e-4)
    )
    slope = (above.log_density - below.log_density) / 2e-4
    np.testing.assert_allclose(centre.score, slope, rtol=1e-5, atol=1e-5)
    curvature = (below.score - above.score) / 2e-4
    np.testing.assert_allclose(centre.information, curvature, rtol=1e-4, atol=1e-5)


def test_each_cell_may_have_a_dispersion_of_its_own():
    dispersions = np.array([[0.1], [2.0]])
    ours = NegativeBinomial(dispersions).terms(MEANS, 0, 9, 1.0).log_density
    expected = stats.nbinom.logcdf(9, 1 / dispersions, 1 / (1 + dispersions * MEANS))
    np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_expected_information_is_the_variance_of_the_score(name):
    counts, family = np.arange(150.0), FAMILIES[name]
    terms = family.terms(0.1, counts, counts, 100.0)
    variance = np.exp(terms.log_density) @ terms.score**2
    assert family.expected_information(0.1, 100.0) == pytest.approx(variance, rel=1e-3)


def test_what_a_new_likelihood_inherits_equals_the_closed_forms():
    cells = MEANS / EXPOSURE, np.array([0.0, 1.0, 2.5, 9.0, 80.0, 1900.0]), EXPOSURE
    for family in (Poisson(), NegativeBinomial(0.2)):
        for method in ("derivatives", "deviance"):
            inherited = getattr(Likelihood, method)(family, *cells)
            np.testing.assert_allclose(inherited, getattr(family, method)(*cells), 1e-4, 1e-5)


def test_the_likelihoods_load_no_pymc():
    program = "import sys, bayesmort.likelihoods; sys.exit('pytensor' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_at_most_three_files_branch_on_the_name_of_a_likelihood():
    name = r"""["'](poisson|negative_binomial|binomial|gaussian)["']"""
    branch = re.compile(rf"(==|!=|\bin \(?) *{name}|{name} *(==|!=|: )")
    # The engine is below the likelihoods and never sees the option. Its kernels share their names.
    package = Path(bm.__file__).parent
    files = set(package.rglob("*.py")) - set(package.glob("inference/**/*.py"))
    branching = [file.name for file in files if branch.search(file.read_text(encoding="utf-8"))]
    assert "families.py" in branching and len(branching) <= 3, branching
