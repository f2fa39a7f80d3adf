"""The No-U-Turn sampler of nutpie, on a density that is close to a standard normal."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from bayesmort._parallel import free_cores, run_tasks
from bayesmort._progress import track, wants_progress
from bayesmort.errors import FitError
from bayesmort.inference.options import FitOptions
from bayesmort.inference.transport import LogDensity

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size", "mean_tree_accept")
# Workers import PyMC before they can start, which less work than this does not repay.
_SECONDS_WORTH_WORKERS = 15.0
_TYPICAL_GRADIENTS = 7


def sample_chains_apart(
    density: LogDensity, size: int, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """`sample_nuts` for a density that holds the GIL, where only processes can share the work."""
    assert options.chains and options.draws and options.tune
    started = time.perf_counter()
    density(np.zeros(size))
    gradients = _TYPICAL_GRADIENTS * options.chains * (options.draws + options.tune)
    slow = gradients * (time.perf_counter() - started) > _SECONDS_WORTH_WORKERS
    chain = partial(sample_nuts, density, size, replace(options, chains=1, cores=1, progress=False))
    cores = (options.cores or free_cores()) if slow else 1
    runs = run_tasks(chain, rng.spawn(options.chains), options.chains, cores=cores)
    finished = dict(track(runs, "Sampling chains", options.progress, options.chains))
    draws, statistics = zip(*(finished[number] for number in sorted(finished)), strict=True)
    joined: xr.Dataset = xr.concat(list[xr.Dataset](statistics), "chain")
    return np.concatenate(draws), joined


def sample_nuts(
    density: LogDensity, size: int, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Draws (chain, draw, position) and the sampler's statistics."""
    model = from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *seeds: lambda standard: {"standard": standard.copy()},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(size,)],
        expanded_names=["standard"],
        # Starts as scattered as the posterior itself let R-hat see a chain that stays behind.
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, size),
    )
    sampler = nutpie.sample(
        model,
        draws=options.draws,
        tune=options.tune,
        chains=options.chains,
        cores=options.cores,
        target_accept=options.target_accept,
        seed=int(rng.integers(2**63)),
        save_warmup=False,
        progress_bar=wants_progress(options.progress),
        # When blocking, nutpie answers an interrupt with a shortened run that looks complete.
        blocking=False,
    )
    try:
        trace = sampler.wait()
    except RuntimeError as error:
        raise FitError(f"The sampler stopped: {error}") from error
    except BaseException:
        sampler.cancel()
        raise
    statistics = {
        name: (("chain", "draw"), trace["sample_stats"][name].to_numpy()) for name in _STATISTICS
    }
    return trace["posterior"]["standard"].to_numpy(), xr.Dataset(statistics)
