"""The kernels as PyTensor operations, so that a graph holds the very density that is sampled.

Each has a twin in plain PyTensor, which gives its second derivatives and stands in for it in JAX.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply

from bayesmort.inference.compat import differentiable_op, register_numba_form, rewrite_for_jax
from bayesmort.inference.execution import kernels
from bayesmort.inference.execution.caches import with_sound_caches


def negative_binomial_terms(log_rates: Any, dispersion: Any, deaths: Any, exposure: Any) -> Any:
    """Each cell's log-density, less the terms D log E - log D! in the data alone."""
    cells = [log_rates, dispersion, deaths, exposure]
    if not (_on_one_grid(log_rates, deaths, exposure) and all(dispersion.type.broadcastable)):
        cells = pt.broadcast_arrays(*cells)
    return _by_cell(Fused("negative_binomial", 2), *cells)


def binomial_terms(*cells: Any) -> Any:
    """Each cell's log-density less the binomial coefficient, from log rates, deaths and lives."""
    return _by_cell(
        Fused("binomial", 1), *(cells if _on_one_grid(*cells) else pt.broadcast_arrays(*cells))
    )


def log_rates_of_logits(logits: Any) -> Any:
    """log m, where logit q is given and q = 1 - exp(-m)."""
    return _by_cell(Fused("log_softplus", 1), logits)


def _on_one_grid(*parts: Any) -> bool:
    return len({part.type.broadcastable for part in parts}) == 1


def _by_cell(operation: Fused, *cells: Any) -> Any:
    return operation(*(part.ravel() for part in cells))[0].reshape(cells[0].shape)


def _plain_negative_binomial(log_rates: Any, dispersion: Any, deaths: Any, exposure: Any) -> Any:
    size, odds = 1 / dispersion, exposure * pt.exp(log_rates) * dispersion
    coefficient = pt.gammaln(deaths + size) - pt.gammaln(size)
    return coefficient + deaths * (log_rates - pt.log(size)) - (deaths + size) * pt.log1p(odds)


def _plain_binomial(log_rates: Any, deaths: Any, lives: Any) -> Any:
    rates = pt.exp(log_rates)
    return deaths * pt.log1mexp(-rates) - (lives - deaths) * rates


_PLAIN: dict[str, Any] = {
    "negative_binomial": _plain_negative_binomial,
    "binomial": _plain_binomial,
    "log_softplus": lambda logits: pt.log(pt.softplus(logits)),
}


@differentiable_op
class Fused(pytensor.graph.Op):
    """Vectors over cells -> a kernel's values, and their derivatives in the first `n_varying`."""

    __props__ = ("kernel", "n_varying")

    def __init__(self, kernel: str, n_varying: int) -> None:
        self.kernel, self.n_varying = kernel, n_varying

    def make_node(self, *inputs: Any) -> Any:
        vectors = [pt.as_tensor(part).astype("float64") for part in inputs]
        return Apply(self, vectors, [pt.dvector() for _ in range(1 + self.n_varying)])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        cells = (np.array(part, order="C") for part in inputs)
        results = with_sound_caches(partial(getattr(kernels, self.kernel), *cells))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        return [input_shapes[0]] * (1 + self.n_varying)

    def backward(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        gradients = [grad_not_implemented(self, *numbered) for numbered in enumerate(inputs)]
        used = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
        if any(used[1:]):
            cells, twins = self.twin(inputs)
            known = {twins[number]: cotangents[number] for number in np.flatnonzero(used)}
            by_input = pytensor.grad(None, cells[: self.n_varying], known_grads=known)
        else:
            by_input = [cotangents[0] * derivative for derivative in outputs[1:]]
        for number, gradient in enumerate(by_input):
            shared_by_cells = inputs[number].type.broadcastable[0]
            gradients[number] = gradient.sum(keepdims=True) if shared_by_cells else gradient
        return gradients

    def twin(self, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        """Copies of the inputs with a value for each cell, and the outputs in plain operations."""
        # Distinct copies keep the derivative in one input from following it into another.
        cells = [pt.broadcast_to(part, inputs[0].shape).copy() for part in inputs]
        values = _PLAIN[self.kernel](*cells)
        return cells, [values, *pytensor.grad(values.sum(), cells[: self.n_varying])]


def _for_numba(op: Fused, **kwargs: Any) -> Any:
    return getattr(kernels, op.kernel)


register_numba_form(Fused, _for_numba, kernels.CHECKSUM)
rewrite_for_jax(Fused, lambda node: node.op.twin(node.inputs)[1])
