"""Every difference between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1, and in nutpie."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr


def _is_old_arviz() -> bool:
    return version("arviz").startswith("0.")


def nutpie_takes_c_functions() -> bool:
    """Whether this is a release whose private calling convention `native` is tested against."""
    return version("nutpie").startswith("0.16.")


def make_graphs_repeatable() -> None:
    """Have a model give the same graph each time, so that its compiled function is found again.

    PyTensor 2 picks a broadcast length from a set of equal ones, by their addresses in memory. An
    ordered set makes it pick the first, and changes no value.
    """
    if version("pytensor").startswith("2."):
        ordered = import_module("pytensor.misc.ordered_set").OrderedSet
        vars(import_module("pytensor.tensor.extra_ops"))["set"] = ordered


def _old_arviz() -> Any:
    with warnings.catch_warnings():
        # It announces its successor on import, once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def arviz_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the type that the installed ArviZ works on."""
    if _is_old_arviz():
        return _old_arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def smooth_importance_weights(
    log_ratios: np.ndarray, relative_efficiency: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log-weights along the last axis, and the shape k of each tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The caller reports k itself.
        warnings.simplefilter("ignore")
        if _is_old_arviz():
            return _old_arviz().psislw(log_ratios, relative_efficiency)
        from arviz_stats.base import array_stats

        # ArviZ 1 takes the log-likelihood, which is minus the log-ratio.
        return array_stats.psislw(-log_ratios, r_eff=relative_efficiency, axis=-1)


def differentiable_op(cls: Any) -> Any:
    """Give an operation's `backward` method the name that the installed PyTensor looks for."""
    setattr(cls, "pullback" if hasattr(cls, "pullback") else "L_op", cls.backward)
    return cls
