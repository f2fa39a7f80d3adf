"""Every difference between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1, and in nutpie."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.errors import BayesmortWarning, warn

# What code raises when a private name or convention that it relies on has changed.
CONVENTION_GONE = (AttributeError, ImportError, KeyError, TypeError)
# PyTensor's settings belong to the process, and its rewriting is not safe in two threads at once.
PYTENSOR_LOCK = threading.RLock()
_reported: set[str] = set()


def report_public_route(library: str, cause: object) -> None:
    """Say, once in a process, that a library's fast private route is closed."""
    if library not in _reported:
        _reported.add(library)
        warn(
            f"{library} {version(library)} differs from the releases that bayesmort was tuned to "
            f"({cause}). Fits take a public route, which gives the same posterior more slowly. "
            "Upgrade bayesmort to get the speed back.",
            BayesmortWarning,
        )


def _is_old_arviz() -> bool:
    return version("arviz").startswith("0.")


def nutpie_takes_c_functions() -> bool:
    """Whether this is a release whose private calling convention `native` is tested against.

    A C function called in another way would crash the process, so this cannot be tried out.
    """
    return version("nutpie").startswith("0.16.")


@contextmanager
def pytensor_settings() -> Iterator[None]:
    """Hold PyTensor to double precision and repeatable graphs, and then restore the user's state.

    Single precision cannot resolve a log-likelihood of millions of deaths.
    """
    import pytensor

    with PYTENSOR_LOCK, pytensor.config.change_flags(floatX="float64"), ExitStack() as undo:
        if version("pytensor").startswith("2."):
            # Without it a graph is still right, but may be compiled again.
            with suppress(*CONVENTION_GONE):
                _order_broadcast_lengths(undo)
        yield


def _order_broadcast_lengths(undo: ExitStack) -> None:
    """Have a model give the same graph each time, so that its compiled function is found again.

    PyTensor 2 picks a broadcast length from a set of equal ones, by their addresses in memory. An
    ordered set makes it pick the first, and changes no value.
    """
    names = vars(import_module("pytensor.tensor.extra_ops"))
    if "set" not in names:
        names["set"] = import_module("pytensor.misc.ordered_set").OrderedSet
        undo.callback(names.pop, "set")


def _old_arviz() -> Any:
    with warnings.catch_warnings():
        # It announces its successor on import, once a day.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def arviz_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the type that the installed ArviZ works on."""
    if _is_old_arviz():
        _old_arviz()
        return import_module("bayesmort.inference.inference_data").FitData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def arviz_groups(container: Any) -> dict[str, xr.Dataset]:
    """The groups of a container of either type; none for anything else."""
    if isinstance(container, xr.DataTree):
        return {name: group.to_dataset() for name, group in container.children.items()}
    if _is_old_arviz() and isinstance(container, _old_arviz().InferenceData):
        return dict(container.items())
    return {}


def smooth_importance_weights(
    log_ratios: np.ndarray, relative_efficiency: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log-weights along the last axis, and the shape k of each tail.

    A tail that is too short or too flat to be fitted is left as it is, and has an infinite k. Equal
    weights are exact, and have k = 0.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The caller reports k itself.
        warnings.simplefilter("ignore")
        if _is_old_arviz():
            log_weights, shapes = _old_arviz().psislw(log_ratios, relative_efficiency)
        else:
            rows = log_ratios.reshape(-1, log_ratios.shape[-1])
            log_weights, shapes = np.empty(rows.shape), np.empty(len(rows))
            for number, row in enumerate(rows):
                log_weights[number], shapes[number] = _smooth_row(row, relative_efficiency)
        equal = np.ptp(log_ratios, axis=-1) == 0
    return log_weights.reshape(log_ratios.shape), np.where(equal, 0.0, shapes.reshape(equal.shape))


def _smooth_row(log_ratios: np.ndarray, relative_efficiency: float) -> tuple[np.ndarray, float]:
    from arviz_stats.base import array_stats
    from scipy.special import log_softmax

    try:
        # ArviZ 1 takes the log-likelihood, which is minus the log-ratio.
        return array_stats.psislw(-log_ratios, r_eff=relative_efficiency, axis=-1)
    except ValueError:
        # It refuses the tails that ArviZ 0.23 leaves unsmoothed.
        return log_softmax(log_ratios), np.inf


def differentiable_op(cls: Any) -> Any:
    """Give an operation's `backward` method the name that the installed PyTensor looks for."""
    setattr(cls, "pullback" if hasattr(cls, "pullback") else "L_op", cls.backward)
    return cls


def register_numba_form(operation: type, form: Callable[..., Any], checksum: int) -> None:
    """Give an operation the Numba function `form(op)`, which is cached under the checksum."""
    dispatch = import_module("pytensor.link.numba.dispatch")
    try:
        register = dispatch.basic.register_funcify_default_op_cache_key
    except CONVENTION_GONE as error:
        dispatch.numba_funcify.register(operation)(form)
        report_public_route("pytensor", error)
    else:
        register(operation)(lambda op, **kwargs: (form(op), checksum))


def rewrite_for_jax(operation: type, rewrite: Callable[[Any], list[Any] | None]) -> None:
    """Replace an operation's outputs by `rewrite(node)` when a graph is compiled for JAX.

    Registering a JAX form instead would import JAX into every process that has it.
    """
    # Without the rewrite PyTensor itself says that the operation has no JAX form.
    with suppress(*CONVENTION_GONE):
        from pytensor.compile.mode import optdb
        from pytensor.graph.rewriting.basic import in2out, node_rewriter

        rewriter = node_rewriter([operation])(lambda graph, node: rewrite(node))
        name = f"bayesmort_{operation.__name__}_for_jax"
        optdb.register(name, in2out(rewriter), "jax", position=0.05, overwrite_existing=True)
