"""The engine when its caches, its settings or its dependencies are not as it left them."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.tensor import extra_ops

import bayesmort as bm
from bayesmort.inference import compat
from bayesmort.inference.execution import compilation
from bayesmort.inference.execution.caches import with_sound_caches
from bayesmort.inference.execution.density import Density

MODEL = bm.LeeCarter(likelihood="negative_binomial")
FIT = """
import hashlib, bayesmort as bm
data = bm.load_denmark("male").select(ages=(70, 79), years=(1993, 2012))
fit = bm.LeeCarter(likelihood="negative_binomial").fit(data, seed=1, cores=1)
print(hashlib.sha256(fit.parameters["kappa"].to_numpy().tobytes()).hexdigest())
"""


@pytest.fixture
def unreported(monkeypatch):
    """A process that has compiled nothing, and has not yet spoken of a public route."""
    monkeypatch.setattr(compat, "_reported", set())
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_on_a_cold_a_warm_and_a_damaged_cache(tmp_path):
    folders = {
        "PYTENSOR_FLAGS": f"base_compiledir={(tmp_path / 'graphs').as_posix()}",
        "NUMBA_CACHE_DIR": str(tmp_path / "kernels"),
    }

    def run():
        return subprocess.check_output([sys.executable, "-c", FIT], env=os.environ | folders)

    cold = run()
    assert run() == cold
    files = sorted(tmp_path.rglob("*.nb[ic]"))
    # The largest hold the whole graph and our kernels, and so are sure to be read.
    damaged = sorted(files, key=lambda path: path.stat().st_size)[-6:] + files[::15]
    damaged += [path for path in files if "kernels" in path.parts[len(tmp_path.parts) :]][::2]
    for number, path in enumerate(damaged):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 * (number % 2)])
    assert run() == cold
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nb[ic]"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sets HOME")
def test_a_fit_runs_where_neither_the_home_nor_the_package_can_be_written_to(tmp_path):
    # Files in the place of folders stop even the superuser.
    package = tmp_path / "bayesmort"
    shutil.copytree(Path(bm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    settings = ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PYTENSOR_FLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    script = FIT.replace("seed=1", '"laplace", seed=1') + "assert fit.idata['log_prior'].data_vars"
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    assert b"set the environment variable NUMBA_CACHE_DIR" in run.stderr


def test_an_error_that_is_not_of_a_cache_is_raised_at_once():
    calls = []

    def work():
        calls.append(1)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        with_sound_caches(work)
    assert len(calls) == 1


def test_the_package_installs_only_a_nutpie_that_takes_its_c_functions():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (requirement,) = (each for each in project["dependencies"] if each.startswith("nutpie"))
    assert requirement.endswith(",<0.17") and compat.nutpie_takes_c_functions()


@pytest.mark.slow
@pytest.mark.parametrize("also_python", [False, True], ids=["C functions", "any function"])
def test_a_fit_converges_without_nutpies_private_names(
    small_data, also_python, monkeypatch, unreported
):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    if also_python:
        monkeypatch.delattr("nutpie.compiled_pyfunc.from_pyfunc")
    with pytest.warns(bm.BayesmortWarning, match="nutpie .* public route") as caught:
        fit = MODEL.fit(small_data, seed=1)
    assert fit.converged and sum("public route" in str(w.message) for w in caught) == 1
    monkeypatch.undo()
    usual, table = MODEL.fit(small_data, seed=2).summary(), fit.summary()
    assert (abs(table["mean"] - usual["mean"]) < 0.15 * usual["sd"]).all()


@pytest.mark.parametrize("long_run", [False, True])
def test_a_density_survives_pytensors_private_names(long_run, monkeypatch, unreported):
    monkeypatch.setitem(sys.modules, "bayesmort.inference.execution.interpreter", None)
    monkeypatch.setattr(compilation, "get_mode", lambda name: None)
    with pm.Model() as graph:
        pm.Normal("x", 1, 2)
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        pytest.warns(bm.BayesmortWarning, match="pytensor .* public route") as caught,
    ):
        density = Density(graph, bm.Hints(), long_run=long_run)
    assert density(np.array([3.0]))[1] == pytest.approx([-0.5])
    assert sum("public route" in str(w.message) for w in caught) == 1


def test_single_precision_changes_nothing_and_pytensor_is_left_as_it_was(small_data):
    usual = MODEL.fit(small_data, "laplace", draws=10, seed=1)
    with pytensor.config.change_flags(floatX="float32"):
        fit = MODEL.fit(small_data, "laplace", draws=10, seed=1)
        assert fit.idata["log_prior"]["alpha"].dtype == float
        assert pytensor.config.floatX == "float32" and "set" not in vars(extra_ops)
    assert fit.parameters.equals(usual.parameters)


@pytest.mark.parametrize(
    "options",
    [{"method": "nuts"}, {"method": "laplace"}, {"method": "prior"}, {"sampler": "pymc"}],
    ids=str,
)
def test_more_draws_than_memory_holds_are_refused(small_data, options):
    with pytest.raises(bm.LimitError, match="Lower draws="):
        MODEL.fit(small_data, draws=10**8, **options)
