import errno
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmort as bm
from bayesmort import specification
from bayesmort.results import loading, storage


@pytest.fixture(scope="module")
def fit(small_data):
    model = bm.LeeCarter(priors={"alpha": bm.Prior("Normal", mu=-3, sigma=2)})
    with pytest.warns(bm.ModelWarning, match="uses no priors"):
        return model.fit(small_data, "ml")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    n_ages=st.integers(2, 6),
    n_years=st.integers(5, 9),
    width=st.sampled_from([1, 5]),
    open_age=st.booleans(),
    label=st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=12),
    seed=st.integers(0, 2**64),
)
def test_a_round_trip_loses_nothing(n_ages, n_years, width, open_age, label, seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(5e4, 1e5, (n_ages, n_years))
    data = bm.MortalityData.from_arrays(
        exposure * rng.uniform(0.024, 0.026, exposure.shape),
        exposure,
        ages=60 + width * np.arange(n_ages),
        years=2000 + np.arange(n_years),
        open_age=open_age,
        label=label,
    )
    fit = bm.CBD().fit(data.with_weights(rng.uniform(0.5, 1, exposure.shape)), "ml", seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        loaded = bm.load(Path(folder, "fit.nc"))
    assert (loaded.model, loaded.seed, loaded.aic) == (fit.model, fit.seed, fit.aic)
    assert loaded.data.to_xarray().identical(fit.data.to_xarray())
    assert loaded.forecast(3, seed=1).death_rates.identical(fit.forecast(3, seed=1).death_rates)


def test_priors_survive(fit, path):
    assert bm.load(path).model.priors == fit.model.priors


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bm.FileError, match=r"fit\.nc.*truncated"):
        bm.load(path)


def test_a_changed_number_is_noticed(fit, path):
    content = bytearray(path.read_bytes())
    content[content.index(fit.parameters["alpha"].to_numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(bm.FileError, match="damaged"):
        bm.load(path)


def test_foreign_and_missing_files_are_refused(tmp_path):
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bm.FileError, match="not a fit written by"):
        bm.load(tmp_path / "other.nc")
    with pytest.raises(bm.FileError, match="no such file"):
        bm.load(tmp_path / "absent.nc")


def test_a_newer_format_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["bayesmort_format"] = storage.FORMAT_VERSION + 1
    with pytest.raises(bm.FileError, match="Upgrade bayesmort"):
        bm.load(path)


@pytest.mark.parametrize("name", ["pathlib.Path", "load", "user:LeeCarter"])
def test_a_file_can_name_nothing_but_a_known_specification(path, name):
    with h5py.File(path, "r+") as file:
        record = json.loads(file.attrs["fit"])
        file.attrs["fit"] = json.dumps(record | {"model": {"class": name, "options": {}}})
    with pytest.raises(bm.FileError, match="not defined"):
        bm.load(path)


def test_a_users_model_loads_once_it_is_defined(small_data, tmp_path, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Mine(bm.LeeCarter):
        pass

    Mine().fit(small_data, "ml").save(tmp_path / "fit.nc")
    assert isinstance(bm.load(tmp_path / "fit.nc").model, Mine)
    monkeypatch.delitem(specification._CLASSES, "user:Mine")
    with pytest.raises(bm.FileError, match="'Mine'"):
        bm.load(tmp_path / "fit.nc")


def test_an_oversized_file_is_refused(path, monkeypatch):
    monkeypatch.setattr(loading, "MAX_SAVED_VALUES", 100)
    with pytest.raises(bm.LimitError, match="limit of 100"):
        bm.load(path)


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(fit, path, monkeypatch):
    before, write = path.read_bytes(), xr.Dataset.to_netcdf

    def interrupted(dataset, *args, group, **kwargs):
        if group == "/posterior":
            raise KeyboardInterrupt
        write(dataset, *args, group=group, **kwargs)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_into_a_missing_folder_says_so(fit, tmp_path):
    with pytest.raises(bm.FileError, match="does not exist"):
        fit.save(tmp_path / "absent" / "fit.nc")


FULL_DISK = """
import resource, sys
import bayesmort as bm

fit, path = bm.load(sys.argv[1]), sys.argv[2]
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
for room in (0, 3_000, 20_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        fit.save(path)
    except bm.FileError:
        print("refused")
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
fit.save(path)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="fills the disk by a POSIX limit")
def test_a_save_that_runs_out_of_room_is_followed_by_a_good_one(fit, path):
    second = path.with_name("second.nc")
    run = subprocess.run([sys.executable, "-c", FULL_DISK, path, second], capture_output=True)
    assert (run.returncode, run.stdout.split()) == (0, [b"refused"] * 3), run.stderr
    assert bm.load(second).parameters.equals(fit.parameters)
    assert sorted(path.parent.iterdir()) == [path, second]


@pytest.mark.parametrize(
    ("code", "advice"), [(errno.EROFS, "another disk"), (errno.ENOSPC, "Free some space")]
)
def test_a_disk_that_refuses_is_explained(fit, tmp_path, monkeypatch, code, advice):
    def refuse(*_, **__):
        raise OSError(code, "The disk refuses")

    for name in ("write_bytes", "unlink"):
        monkeypatch.setattr(Path, name, refuse)
    with pytest.raises(bm.FileError, match=advice):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(bm.FileError, match=advice):
        bm.export(fit.summary(), tmp_path / "fit.csv")
