"""Files of every format, saved under PyMC 5 and under PyMC 6, open and forecast as they did."""

import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest

import bayesmort as bm

FOLDER = Path(__file__).parent / "saved"
figures_of = runpy.run_path(str(FOLDER / "expect.py"))["figures_of"]
FILES = [
    (archive, name)
    for archive in sorted(FOLDER.glob("format-*.zip"))
    for name in zipfile.ZipFile(archive).namelist()
    if name.endswith(".nc")
]


@pytest.fixture
def recorded_penalty_modes(monkeypatch):
    """A penalty's null space has many bases. The processor picks one, and so a seed's paths."""
    eigh, modes = np.linalg.eigh, np.loadtxt(FOLDER / "penalty-modes.txt")

    def as_recorded(matrix):
        values, vectors = eigh(matrix)
        if matrix.shape == modes.shape and np.allclose(modes * values @ modes.T, matrix):
            return values, modes
        return values, vectors

    monkeypatch.setattr(np.linalg, "eigh", as_recorded)


@pytest.mark.usefixtures("recorded_penalty_modes")
@pytest.mark.filterwarnings("ignore::bayesmort.errors.ModelWarning")
@pytest.mark.parametrize(("archive", "name"), FILES, ids=[f"{a.stem}/{n}" for a, n in FILES])
def test_a_saved_fit_gives_the_rates_and_forecasts_that_it_gave(archive, name, tmp_path):
    with zipfile.ZipFile(archive) as files:
        fit = bm.load(files.extract(name, tmp_path))
    with np.load(archive.with_suffix(".npz")) as expected:
        for figure, values in figures_of(fit).items():
            recorded = expected[f"{Path(name).stem}/{figure}"]
            # Versions of LAPACK differ by 1e-6 in the paths of a Gaussian process.
            np.testing.assert_allclose(values, recorded, rtol=1e-5, err_msg=figure)
