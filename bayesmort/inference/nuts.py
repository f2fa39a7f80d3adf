"""The No-U-Turn sampler of nutpie, on a density that is close to a standard normal."""

from __future__ import annotations

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc

from bayesmort._progress import wants_progress
from bayesmort.errors import FitError
from bayesmort.inference.options import FitOptions
from bayesmort.inference.transport import LogDensity

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size", "mean_tree_accept")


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
