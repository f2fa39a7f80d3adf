"""Files of every format, saved under PyMC 5 and under PyMC 6, open and forecast as they did."""

import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayesmort as bm

FOLDER = Path(__file__).parent / "saved"
figures_of = runpy.run_path(str(FOLDER / "expect.py"))["figures_of"]
FILES = [
    (archive, name)
    for archive in sorted(FOLDER.glob("format-*.zip"))
    for name in zipfile.ZipFile(archive).namelist()
    if name.endswith(".nc")
]
# The releases drew these paths through a factorisation that the processor chose.
PATHS_BY_PROCESSOR = {"PSplines-ml.nc", "PSplines-laplace.nc", "MixedEffectsGP-ml.nc"}
RECORDED_PATHS = 200


def assert_quantiles_of(paths, recorded, probabilities):
    """The recorded quantiles are those of these many paths, to the sampling error of their own."""
    logs = np.log(paths).stack(path=("chain", "draw"))
    probabilities = np.array(probabilities)
    quantiles = logs.quantile(probabilities, "path").to_numpy()
    density = stats.norm.pdf(stats.norm.ppf(probabilities))
    in_deviations = np.sqrt(probabilities * (1 - probabilities) / RECORDED_PATHS) / density
    errors = np.multiply.outer(in_deviations, logs.std("path").to_numpy())
    assert np.abs((np.log(recorded) - quantiles) / errors).max() < 4
    return quantiles


def assert_same_distribution(fit, figure, recorded):
    if figure == "actual":
        paths = fit.forecast(1, jump_off="actual", n_paths=4000, seed=1).death_rates
    else:
        paths = fit.forecast(12, n_paths=4000, seed=1).death_rates
    if figure == "limits":
        limits = assert_quantiles_of(paths.isel(year=-1), recorded, [0.1, 0.9])
        widths = np.diff(np.log(recorded), axis=0) / np.diff(limits, axis=0)
        assert widths.mean() == pytest.approx(1, abs=0.15)
    else:
        assert_quantiles_of(paths, recorded, [0.5])


@pytest.mark.filterwarnings("ignore::bayesmort.errors.ModelWarning")
@pytest.mark.filterwarnings("ignore:.*starts from the fitted rates there")
@pytest.mark.parametrize(("archive", "name"), FILES, ids=[f"{a.stem}/{n}" for a, n in FILES])
def test_a_saved_fit_gives_the_rates_and_forecasts_that_it_gave(archive, name, tmp_path):
    with zipfile.ZipFile(archive) as files:
        fit = bm.load(files.extract(name, tmp_path))
    with np.load(archive.with_suffix(".npz")) as expected:
        for figure, values in figures_of(fit).items():
            recorded = expected[f"{Path(name).stem}/{figure}"]
            # The centre of a Bayesian forecast is the median of its paths.
            from_paths = figure == "limits" or (figure != "fitted" and fit.method != "ml")
            if from_paths and name in PATHS_BY_PROCESSOR:
                assert_same_distribution(fit, figure, recorded)
            else:
                # Versions of LAPACK differ by 1e-6 in the paths of a Gaussian process.
                np.testing.assert_allclose(values, recorded, rtol=1e-5, err_msg=figure)
