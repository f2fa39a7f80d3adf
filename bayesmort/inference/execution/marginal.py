"""An observed variable whose density, with the effects integrated out, is computed by NumPy."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs

from bayesmort.errors import ArgumentError
from bayesmort.inference.compat import differentiable_op, rewrite_for_jax

MarginalDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
Simulator = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Of central differences, as a share of each parameter.
_STEP = 1e-5


def observe_marginal(
    name: str,
    parameters: Any,
    *,
    density: MarginalDensity,
    simulate: Simulator,
    observed: np.ndarray,
    dims: Sequence[str] | str | None = None,
    replicate: Simulator | None = None,
) -> Any:
    """Add an observed variable to the PyMC model in context.

    Parameters
    ----------
    parameters
        One PyTensor vector of everything that the density depends on.
    density
        Gives the log-density of `observed` and its gradient, at values of the parameters.
    simulate
        Draws an array like `observed` at values of the parameters, with effects from their prior.
    replicate
        The same with the effects drawn given `observed`. It serves where the parameters come from
        a trace, as in `pm.sample_posterior_predictive`.
    """
    observed = np.asarray(observed, dtype=float)
    # The density travels as data, so that every data set shares one function.
    closure = pytensor.shared(_pack(density, observed), name=f"{name}_density")

    def log_density(value: Any, vector: Any, *unused: Any) -> Any:
        return MarginalLogDensity()(closure, vector, value)[0]

    def draw(vector: Any, from_trace: Any, template: Any, rng: Any, size: Any) -> np.ndarray:
        chosen = replicate if replicate and from_trace else simulate
        return np.asarray(chosen(np.asarray(vector), rng), dtype=float)

    parameters = pt.as_tensor(parameters).astype("float64")
    value = pm.Data(f"observed_{name}", observed, dims=dims)
    core = ",".join(f"d{axis}" for axis in range(observed.ndim))
    return pm.CustomDist(
        name,
        parameters,
        _IsFromTrace()(parameters),
        pt.zeros_like(value),  # PyMC reads the variable's shape from a parameter.
        logp=log_density,
        random=draw,
        signature=f"(p),(),({core})->({core})",
        observed=value,
        dims=dims,
    )


class _IsFromTrace(pytensor.graph.Op):
    """1 in a function that takes the parameters as arguments; 0 if it draws or fixes them.

    A graph without its effects cannot otherwise tell a posterior predictive draw from a prior one.
    """

    __props__ = ()

    def make_node(self, parameters: Any) -> Any:
        return Apply(self, [parameters], [pt.dscalar()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        roots = graph_inputs(node.inputs)
        has_inputs = any(not isinstance(root, Constant | SharedVariable) for root in roots)
        outputs[0][0] = np.asarray(has_inputs, dtype=float)


def _pack(density: MarginalDensity, observed: np.ndarray) -> np.ndarray:
    """A digest and then the pickle, as bytes: Numba passes arrays, and no Python objects."""
    pickled = cloudpickle.dumps((density, observed))
    return np.frombuffer(hashlib.sha256(pickled).digest() + pickled, np.uint8).copy()


@dataclass(frozen=True)
class _Packed:
    digest: bytes
    pickled: np.ndarray = field(compare=False)


@lru_cache(maxsize=16)
def _unpack(packed: _Packed) -> tuple[MarginalDensity, np.ndarray]:
    return cloudpickle.loads(packed.pickled.tobytes())


def _log_density(closure: np.ndarray, parameters: np.ndarray, value: np.ndarray) -> tuple[Any, Any]:
    density, observed = _unpack(_Packed(closure[:32].tobytes(), closure[32:]))
    if not np.array_equal(value, observed.astype(value.dtype), equal_nan=True):
        raise ArgumentError(
            "This graph's likelihood is tied to the data that it was built on. "
            "Call model.build with the new data."
        )
    total, gradient = -np.inf, np.zeros_like(parameters)
    if np.isfinite(parameters).all():
        with suppress(np.linalg.LinAlgError):
            total, gradient = density(parameters)
    return np.asarray(total, float), np.asarray(gradient, float)


@differentiable_op
class MarginalLogDensity(pytensor.graph.Op):
    """(closure, parameters, value) -> (log-density, its gradient in the parameters)."""

    __props__ = ()

    def make_node(self, closure: Any, parameters: Any, value: Any) -> Any:
        inputs = [closure, pt.as_tensor(parameters), pt.as_tensor(value)]
        return Apply(self, inputs, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = _log_density(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False, False], [True, True], [False, False]]

    def backward(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        by_output = [outputs[1], _MarginalHessian()(*inputs)]
        parts = [
            cotangent @ derivative if cotangent.ndim else cotangent * derivative
            for cotangent, derivative in zip(cotangents, by_output, strict=True)
            if not isinstance(cotangent.type, DisconnectedType)
        ]
        return [DisconnectedType()(), sum(parts[1:], parts[0]), DisconnectedType()()]


class _MarginalHessian(pytensor.graph.Op):
    """(closure, parameters, value) -> the Hessian, by central differences of the gradient."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dmatrix()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        closure, parameters, value = inputs
        steps = _STEP * np.where(parameters == 0, 1, np.abs(parameters))
        above, below = (
            np.array([_log_density(closure, point, value)[1] for point in parameters + moves])
            for moves in (np.diag(steps), np.diag(-steps))
        )
        hessian = (above - below) / (2 * steps[:, None])
        outputs[0][0] = (hessian + hessian.T) / 2


def _prepare_for_jax(node: Any) -> None:
    from bayesmort.inference.execution.marginal_jax import register

    register(MarginalLogDensity, _log_density)


rewrite_for_jax(MarginalLogDensity, _prepare_for_jax)
