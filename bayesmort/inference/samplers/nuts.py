"""The No-U-Turn sampler of nutpie, on a density that is close to a standard normal."""

from __future__ import annotations

import copy
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from numba.core.errors import NumbaError

from bayesmort._support.parallel import free_cores, limited_cores, run_tasks
from bayesmort._support.progress import track, wants_progress
from bayesmort.errors import FitError
from bayesmort.inference.compat import (
    CONVENTION_GONE,
    nutpie_takes_c_functions,
    report_public_route,
)
from bayesmort.inference.execution.density import Density
from bayesmort.inference.execution.graphs import count_observed
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.geometry.nested import AnyTransport
from bayesmort.inference.options import FitOptions

_STATISTICS = (
    "diverging", "energy", "energy_error", "n_steps", "depth", "maxdepth_reached", "step_size",
    "step_size_bar", "mean_tree_accept", "index_in_trajectory", "logp",
)  # fmt: skip
# Cells times steps. Workers import PyMC before they can start, which less work does not repay.
_WORTH_WORKERS = 1_000_000
_DRAW = "standard"


def sample_nuts(
    density: Density, transport: AnyTransport, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """Standardised draws (chain, draw, position) and the sampler's statistics."""
    size, standardised = len(density.start), transport.standardise(density.function)
    if density.is_marginal:
        return _sample_apart(standardised, size, count_observed(density.graph), options, rng)
    if density.is_compiled:
        try:
            # A failed attempt must leave the generator as it was.
            run_rng = copy.deepcopy(rng)
            result = _sample(_native_model(density, transport), options, run_rng)
        except (*CONVENTION_GONE, NumbaError) as error:
            report_public_route("nutpie", error)
        else:
            rng.bit_generator.state = run_rng.bit_generator.state
            return result
    return sample_python(standardised, size, options, rng)


def _sample_apart(
    density: LogDensity, size: int, cells: int, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    """For a slow density in Python, where only processes can share the work."""
    assert options.chains and options.draws and options.tune
    long_job = cells * options.chains * (options.draws + options.tune) > _WORTH_WORKERS
    chain = partial(sample_python, density, size, replace(options, chains=1, progress=False))
    with limited_cores(options.cores):
        cores = free_cores() if long_job else 1
    runs = run_tasks(chain, rng.spawn(options.chains), options.chains, cores=cores)
    finished = dict(track(runs, "Sampling chains", options.progress, options.chains))
    draws, statistics = zip(*(finished[number] for number in sorted(finished)), strict=True)
    joined: xr.Dataset = xr.concat(list[xr.Dataset](statistics), "chain")
    return np.concatenate(draws), joined


def sample_python(
    density: LogDensity, size: int, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    try:
        # Threads that take turns at the GIL are slower than one.
        limited = partial(_on_cores, free_cores(), density)
        return _sample(_python_model(limited, size), replace(options, cores=1), rng)
    except CONVENTION_GONE as error:
        from bayesmort.inference.samplers.public_nuts import sample_publicly

        starts = [_scattered_start(size, seed) for seed in rng.integers(2**63, size=options.chains)]
        result = sample_publicly(density, np.array(starts), options, rng)
        report_public_route("nutpie", error)
        return result


def _on_cores(cores: int, density: LogDensity, point: np.ndarray) -> tuple[float, np.ndarray]:
    """nutpie calls from a thread of its own, which does not know this one's limit."""
    with limited_cores(cores):
        return density(point)


def _python_model(density: LogDensity, size: int) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *seeds: lambda standard: {_DRAW: standard.copy()},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(size,)],
        expanded_names=[_DRAW],
        make_initial_point_fn=partial(_scattered_start, size),
    )


def _native_model(density: Density, transport: AnyTransport) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    from bayesmort.inference.execution.native import native_density

    if not nutpie_takes_c_functions():
        raise ImportError("its calling convention for C functions is untested")
    native, size = native_density(density.kernel, density.arguments, transport), len(density.start)
    compiled_parts = {
        "compiled_logp_func": native.log_density,
        "compiled_expand_func": native.copy_draw,
        "initial_point_func": partial(_scattered_start, size),
        "user_data": native.table,
        "shared_data": dict(enumerate(native.arrays)),
        "n_expanded": size,
        "shape_info": ([_DRAW], [slice(size)], [(size,)]),
        "_coords": {},
        "dims": {},
        "_n_dim": size,
        "_shapes": {_DRAW: (size,)},
    }
    # The fields that serve PyMC's own graphs differ between releases, and are not read.
    unused: dict[str, Any] = {field.name: None for field in fields(CompiledPyMCModel)}
    return CompiledPyMCModel(**(unused | compiled_parts))


def _scattered_start(size: int, seed: int) -> np.ndarray:
    """Starts as scattered as the posterior itself let R-hat see a chain that stays behind."""
    return np.random.default_rng(seed).uniform(-1.5, 1.5, size)


def _sample(
    model: Any, options: FitOptions, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset]:
    assert options.draws
    sampler = nutpie.sample(
        model,
        draws=options.draws * options.thinning,
        tune=options.tune,
        chains=options.chains,
        cores=options.cores,
        target_accept=options.target_accept,
        maxdepth=options.max_depth,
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
    recorded = trace["sample_stats"]
    # (chain, draw, those made for it), of which the last is kept, and a divergence in any counts.
    shape = options.chains, options.draws, options.thinning
    made = {name: recorded[name].to_numpy().reshape(shape) for name in _STATISTICS}
    statistics = {name: (("chain", "draw"), values[..., -1]) for name, values in made.items()}
    statistics["diverging"] = ("chain", "draw"), made["diverging"].any(axis=-1)
    draws = trace["posterior"][_DRAW].to_numpy().reshape(*shape, -1)[:, :, -1]
    return np.ascontiguousarray(draws), xr.Dataset(statistics)
