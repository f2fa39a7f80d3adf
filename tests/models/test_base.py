import subprocess
import sys

import numpy as np
import pytest

import bayesmort as bm


def test_a_classical_fit_imports_no_sampler():
    script = (
        "import sys, bayesmort as bm;"
        "bm.LeeCarter().fit(bm.load_denmark('male').select(ages=(60, 89)), 'ml').forecast(5);"
        "print(*{'pymc', 'pytensor', 'arviz', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_every_public_name_exists():
    for module in (bm, bm.plots):
        assert all(getattr(module, name) is not None for name in module.__all__)


def test_a_bad_run_warns_at_the_users_line_and_is_marked(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    with pytest.warns(bm.ConvergenceWarning, match="Try more draws") as caught:
        fit = model.fit(small_data, draws=20, tune=30, chains=2, seed=1)
    assert not fit.converged and not fit.forecast(1).converged
    assert "NO" in repr(fit)
    assert {w.filename for w in caught if w.category is bm.ConvergenceWarning} == {__file__}


def test_a_poisson_fit_warns_of_overdispersion_only_where_there_is_some(small_data):
    rng = np.random.default_rng(0)
    mean = (bm.LeeCarter().fit(small_data, "ml").central * small_data.exposure).to_numpy()
    clean = bm.LeeCarter().fit(small_data.with_deaths(rng.poisson(mean)), "laplace", seed=1)
    assert not clean.diagnostics.notes
    noisy = small_data.with_deaths(rng.poisson(mean * rng.lognormal(0, 0.08, mean.shape)))
    with pytest.warns(bm.ModelWarning, match="negative_binomial"):
        bm.LeeCarter().fit(noisy, "laplace", seed=1)


def test_the_recorded_seed_repeats_an_unseeded_fit(small_data):
    model = bm.LeeCarter(likelihood="negative_binomial")
    first = model.fit(small_data, "laplace", draws=10)
    again = model.fit(small_data, "laplace", draws=10, seed=first.seed)
    assert again.parameters.equals(first.parameters)


def test_a_users_prior_is_printed_and_used(small_data):
    prior = bm.Prior("LogNormal", mu=np.log(0.05), sigma=0.01)
    model = bm.LeeCarter(likelihood="negative_binomial", priors={"dispersion": prior})
    assert f"dispersion ~ {prior}" in str(model)
    dispersion = model.fit(small_data, "laplace", seed=1).parameters["dispersion"]
    assert float(dispersion.mean()) == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda data: bm.LeeCarter(liklihood="poisson"), "mean 'likelihood'"),
        (lambda data: bm.LeeCarter(priors={"alfa": None}), "one of 'alpha'"),
        (lambda data: bm.LeeCarter(priors={"alpha": 3}), "must be a bm.Prior"),
        (lambda data: bm.Prior("Normale", mu=0, sigma=1), "mean 'Normal'"),
        (lambda data: bm.Prior("Normal", mu=0), "takes mu, sigma"),
        (lambda data: bm.Prior("Normal", mu=0, sigma=-1), "sigma .* positive"),
        (
            lambda data: bm.LeeCarter(
                likelihood="negative_binomial",
                priors={"dispersion": bm.Prior("Normal", mu=0, sigma=1)},
            ),
            "between 0 and inf",
        ),
        (lambda data: bm.LeeCarter().fit(data, "mcmc"), "'nuts', 'laplace', 'ml'"),
        (lambda data: bm.LeeCarter().fit(data, draws=0), "draws"),
        (lambda data: bm.LeeCarter().fit(data.deaths), "must be a MortalityData"),
        (lambda data: bm.LeeCarter().fit(data.select(years=(2011, 2012))), "at least . years"),
        (lambda data: bm.LeeCarter().fit(bm.combine({"a": data, "b": data})), "population='a'"),
    ],
)
def test_bad_arguments_are_refused_with_the_way_out(small_data, call, words):
    with pytest.raises(bm.BayesmortError, match=words):
        call(small_data)


@pytest.mark.parametrize("name", ["Gompertz", "HyndmanUllah", "LeeCarter", "LeeCarterSVD"])
def test_periods_of_unequal_length_are_not_taken_for_equal_steps(name, small_data):
    uneven = small_data.regroup(years=[1993, 2003, *range(2005, 2013)])
    with pytest.raises(bm.DataError, match=r"lengths \[1, 2, 10\]"):
        getattr(bm, name)().fit(uneven, "ml").forecast(5)
