"""A PyMC graph as a function of one unconstrained vector."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace

from bayesmort.errors import ArgumentError
from bayesmort.inference.compat import CONVENTION_GONE, pytensor_settings, report_public_route
from bayesmort.inference.execution.compilation import (
    Builder,
    UnsupportedError,
    as_argument,
    cached_function,
    compiled,
    evaluate,
    fixed_parts,
    interpreted,
    is_public,
)
from bayesmort.inference.execution.graphs import (
    SAMPLES,
    evaluate_draws,
    is_marginal,
    labelled,
    traced_variables,
)
from bayesmort.inference.geometry.curvature import LogDensity
from bayesmort.inference.hints import Hints

# Measuring the curvature takes some 30 gradients for each position.
_LONG_VECTOR = 140
_OTHER_RELEASE = "the graphs of this release of PyTensor"


class Density:
    """The graph's own log-density, with the Jacobians of its transforms, and its gradient.

    Attributes
    ----------
    start
        The vector at the hinted values.
    scales
        The positions of the hinted standard deviations in the vector.
    function
        The same as a call, without the graph, for worker processes.
    kernel, arguments
        What `function` calls: kernel(vector, *arguments).
    is_marginal
        Whether the likelihood has its effects integrated out. NumPy then does the work.
    is_compiled
        Whether the kernel is machine code. That of a tape is ready at once. A graph that fits on no
        tape is compiled by PyTensor if that is worth the wait: for a `long_run` or a long vector.
    route
        Which of those runs it, in words, and why if it is not a tape.
    """

    @pytensor_settings()
    def __init__(self, graph: Any, hints: Hints, *, long_run: bool = True) -> None:
        self.graph = graph
        self._values = [graph.rvs_to_values[variable] for variable in graph.free_RVs]
        names = [variable.name for variable in graph.free_RVs]
        unknown = sorted({*hints.start, *hints.scales} - set(names))
        if unknown:
            raise ArgumentError(f"The hints name {unknown}, but the free variables are {names}.")
        parts = initial_values(graph, hints)
        self._shapes = [part.shape for part in parts]
        self._edges = np.cumsum([0, *(part.size for part in parts)])
        self.start = np.concatenate([part.ravel() for part in parts])
        is_scale = np.repeat([name in hints.scales for name in names], np.diff(self._edges))
        self.scales = np.flatnonzero(is_scale)

        log_density = graph.logp()
        self.is_marginal = is_marginal(graph)
        fixed = fixed_parts(self._values, [log_density])
        layout = np.array([*self._edges, *(size for shape in self._shapes for size in shape)])
        known = evaluate(fixed, {}) if fixed else []

        def function_by(finish: Builder) -> tuple[Any, tuple[Any, ...]]:
            build = _JoinedGradient(len(self._values), finish)
            function, data = cached_function(self._values, [log_density], build, fixed)
            return function, tuple(as_argument(value) for value in (layout, *known, *data))

        self.kernel, self.arguments = function_by(interpreted)
        self.is_compiled, self.route = False, "NumPy, with the effects integrated out"
        if not self.is_marginal:
            try:
                self.kernel, self.arguments = _as_tape(self.kernel, self.arguments, self.start)
                self.is_compiled, self.route = True, "tape"
            except UnsupportedError as lack:
                if hints.compiled and (long_run or len(self.start) > _LONG_VECTOR):
                    self.kernel, self.arguments = function_by(compiled)
                    self.is_compiled = not is_public(self.kernel)
                runner = "PyTensor" if self.is_compiled or is_public(self.kernel) else "NumPy"
                self.route = f"{runner}, since a tape cannot hold {lack}"
        self.function: LogDensity = partial(_log_density, self.kernel, self.arguments)
        if self.is_compiled:
            with warnings.catch_warnings():
                # Numba compiles at the first call, with advice that no user can act on.
                warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
                self.function(self.start)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        return self.function(point)

    @pytensor_settings()
    def variables(self, points: np.ndarray) -> xr.Dataset:
        """The named variables at vectors (chain, draw, position), on their own scales."""
        variables, flat = traced_variables(self.graph), points.reshape(-1, points.shape[-1])
        parts = np.split(flat, self._edges[1:-1], axis=1)
        inputs = {
            value: part.reshape(len(flat), *shape)
            for value, part, shape in zip(self._values, parts, self._shapes, strict=True)
        }
        values = evaluate_draws(self.graph.replace_rvs_by_values(variables), inputs)
        arrays = {variable.name: array for variable, array in zip(variables, values, strict=True)}
        samples = dict(zip(SAMPLES, map(range, points.shape[:2]), strict=True))
        return labelled(self.graph, arrays, samples)


def _as_tape(
    function: Any, arguments: tuple[Any, ...], start: np.ndarray
) -> tuple[Any, tuple[Any, ...]]:
    """The kernel and its arguments for an interpreted function, or an `UnsupportedError`."""
    if is_public(function):
        raise UnsupportedError(_OTHER_RELEASE)
    from bayesmort.inference.execution.playback import play
    from bayesmort.inference.execution.recording import record

    try:
        tape = record(function.inputs, function.outputs, len(start), arguments)
    except CONVENTION_GONE as error:
        report_public_route("pytensor", repr(error))
        raise UnsupportedError(_OTHER_RELEASE) from error
    # Operations are recorded by name, and a later PyTensor might give a name another meaning.
    point = start + 1e-3 * np.cos(np.arange(len(start)))
    played = np.append(*_log_density(play, tape, point))
    expected = np.append(*_log_density(function, arguments, point))
    margin = 1e-9 * np.abs(np.nan_to_num(expected)).max()
    if np.allclose(played, expected, 1e-7, margin, equal_nan=True):
        return play, tape
    if not np.isfinite(expected).all():
        raise UnsupportedError("a density that is not finite at its start")
    report_public_route("pytensor", "a tape gave another density than its graph")
    raise UnsupportedError(_OTHER_RELEASE)


def _log_density(function: Any, arguments: Sequence[Any], point: np.ndarray) -> tuple[float, Any]:
    try:
        value, gradient = function(point, *arguments)
    except (ArithmeticError, np.linalg.LinAlgError):
        return -np.inf, np.zeros_like(point)
    return float(value), gradient


@pytensor_settings()
def initial_values(graph: Any, hints: Hints, *, transformed: bool = True) -> list[np.ndarray]:
    """Each free variable's start: unconstrained, or on its own scale."""

    def start_at(values: dict[Any, Any], transformed: bool = True) -> dict[Any, np.ndarray]:
        inputs = {v: pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in values}
        expressions = make_initial_point_expression(
            free_rvs=graph.free_RVs,
            rvs_to_transforms=graph.rvs_to_transforms,
            initval_strategies={**graph.rvs_to_initial_values, **inputs},
            return_transformed=transformed,
        )
        with np.errstate(all="ignore"):
            parts = evaluate(expressions, {inputs[v]: values[v] for v in values})
        return dict(zip(graph.free_RVs, parts, strict=True))

    hinted = {graph[name]: np.asarray(value, dtype=float) for name, value in hints.start.items()}
    if any(value.ndim < variable.ndim for variable, value in hinted.items()):
        defaults = start_at({})
        for variable, value in hinted.items():
            if value.ndim < variable.ndim:
                hinted[variable] = np.broadcast_to(value, defaults[variable].shape)
    start = start_at(hinted)
    # A user's prior may exclude a hinted value; those variables start inside it instead.
    allowed = {v: value for v, value in hinted.items() if np.isfinite(start[v]).all()}
    if len(allowed) < len(hinted) or not transformed:
        start = start_at(allowed, transformed)
    return [np.asarray(part, dtype=float) for part in start.values()]


class _JoinedGradient(tuple):
    """Builds f(vector, layout, *data) -> (log-density, gradient). Equal builders share a cache."""

    def __new__(cls, n_variables: int, finish: Builder) -> _JoinedGradient:
        return super().__new__(cls, (n_variables, finish))

    def __call__(self, inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        n_variables, finish = self
        values, data = inputs[:n_variables], inputs[n_variables:]
        log_density = rewrite_pregrad(outputs[0])
        gradients = pytensor.grad(log_density, values, disconnected_inputs="ignore")
        gradient = pt.concatenate([part.ravel() for part in gradients])
        # The layout is an argument, so grids of any size share the function.
        point, layout = pt.dvector("point"), pt.lvector("layout")
        pieces, position = {}, n_variables + 1
        for number, value in enumerate(values):
            piece = point[layout[number] : layout[number + 1]]
            if value.ndim == 0:
                piece = point[layout[number]]
            elif value.ndim > 1:
                piece = piece.reshape([layout[position + axis] for axis in range(value.ndim)])
            pieces[value] = value.type.filter_variable(piece)
            position += value.ndim
        joined = clone_replace([log_density, gradient], pieces)
        return finish([point, layout, *data], joined)
