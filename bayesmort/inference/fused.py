"""The kernels as PyTensor operations, so that a graph holds the very density that is sampled."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayesmort.inference import kernels
from bayesmort.inference.compat import differentiable_op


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
        results = getattr(kernels, self.kernel)(*(np.array(part, order="C") for part in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        return [input_shapes[0]] * (1 + self.n_varying)

    def backward(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        gradients = [grad_not_implemented(self, *numbered) for numbered in enumerate(inputs)]
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            for number, slopes in enumerate(outputs[1:]):
                gradients[number] = cotangents[0] * slopes
                if inputs[number].type.broadcastable[0]:
                    gradients[number] = gradients[number].sum(keepdims=True)
        return gradients


@register_funcify_default_op_cache_key(Fused)
def _for_numba(op: Fused, **kwargs: Any) -> tuple[Any, int]:
    # The checksum retires code cached on disk whenever the kernels change.
    return getattr(kernels, op.kernel), zlib.crc32(Path(kernels.__file__).read_bytes())
