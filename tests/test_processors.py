"""A seed gives the same paths whichever way a processor rounds."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from bayesmort._support.roots import covariance_root, symmetric_root
from bayesmort.models.shared.splines import difference_penalty, penalty_modes

PATHS = """
import sys, warnings, numpy as np, bayesmort as bm
warnings.simplefilter("ignore")
men, women = (bm.load_denmark(sex).select(ages=(65, 84)) for sex in ("male", "female"))
models = [
    bm.MixedEffectsGP(),
    bm.M7(), bm.HatzopoulosSagianou(), bm.HyndmanUllah(), bm.PSplines(), bm.StructuralGP(),
    bm.Makeham(filter_noise=True), bm.Relative(reference=bm.LeeCarter().fit(women, "ml")),
]
fits = [model.fit(men, "ml") for model in models]
fits.append(bm.LiLee().fit(bm.combine({"men": men, "women": women}), "ml"))
paths = {fit.model.name: fit.forecast(12, n_paths=20, seed=1).death_rates for fit in fits}
np.savez(sys.argv[1], **paths)
"""


def test_roots_do_not_depend_on_the_factor_that_they_start_from():
    rng = np.random.default_rng(0)
    factor, rotation = rng.normal(size=(6, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    root = symmetric_root(factor)
    np.testing.assert_allclose(root @ root, factor @ factor.T, atol=1e-12)
    np.testing.assert_allclose(symmetric_root(factor @ rotation), root, atol=1e-12)
    np.testing.assert_allclose(covariance_root(factor @ factor.T), root, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_modes_of_a_penalty_do_not_depend_on_its_rounding(order):
    penalty = difference_penalty(12, order)
    noise = 1e-15 * np.random.default_rng(0).normal(size=penalty.shape)
    values, modes = penalty_modes(penalty)
    np.testing.assert_allclose(modes * values @ modes.T, penalty, atol=1e-12)
    np.testing.assert_allclose(penalty_modes(penalty + noise + noise.T)[1], modes, atol=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 processor")
def test_classical_paths_are_the_same_with_the_blas_of_an_older_processor(tmp_path):
    for name, setting in {"this": {}, "older": {"OPENBLAS_CORETYPE": "Nehalem"}}.items():
        command = [sys.executable, "-c", PATHS, tmp_path / name]
        subprocess.run(command, env=os.environ | setting, check=True)
    with np.load(tmp_path / "this.npz") as this, np.load(tmp_path / "older.npz") as older:
        for model, paths in this.items():
            np.testing.assert_allclose(older[model], paths, rtol=1e-5, err_msg=model)
