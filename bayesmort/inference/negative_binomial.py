"""The negative binomial's log-density and gradient in one pass, as a PyTensor operation.

The plain expression spends most of its time in a log-gamma and a digamma function for each cell.
Stirling's series gives both from one logarithm.
"""

from __future__ import annotations

import math
import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from bayesmort.inference.compat import differentiable_op

# From here on, five terms of the series are exact to about 1e-13.
_STIRLING_FROM = 10.0


def negative_binomial_terms(log_rates: Any, dispersion: Any, deaths: Any, exposure: Any) -> Any:
    """Each cell's log-density, less the terms D log E - log D! in the data alone."""
    cells = [log_rates, dispersion, deaths, exposure]
    on_one_grid = len({part.type.broadcastable for part in (log_rates, deaths, exposure)}) == 1
    if not (on_one_grid and all(dispersion.type.broadcastable)):
        cells = pt.broadcast_arrays(*cells)
    return NegativeBinomialTerms()(*(part.ravel() for part in cells))[0].reshape(cells[0].shape)


@numba.njit(cache=True, error_model="numpy", inline="always")
def _stirling_remainders(x: float) -> tuple[float, float]:
    """log Gamma(x) - (x - 1/2) log x + x - log sqrt(2 pi), and digamma(x) - log x."""
    shifted, product, reciprocals = x, 1.0, 0.0
    while shifted < _STIRLING_FROM:
        product *= shifted
        reciprocals += 1 / shifted
        shifted += 1
    r = 1 / shifted
    s = r * r
    log_gamma = r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    digamma = -r / 2 - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    if shifted > x:
        high, low = math.log(shifted), math.log(x)
        log_gamma += (shifted - 0.5) * high - (x - 0.5) * low - (shifted - x) - math.log(product)
        digamma += high - low - reciprocals
    return log_gamma, digamma


@numba.njit(cache=True, error_model="numpy")
def _terms(
    log_rates: np.ndarray, dispersions: np.ndarray, deaths: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(log_rates)
    if len(deaths) != count or len(exposure) != count:
        raise ValueError("The rates, the deaths and the exposures differ in shape.")
    values, by_log_rate, by_dispersion = np.empty(count), np.empty(count), np.empty(count)
    dispersion = size = size_log_gamma = size_digamma = math.nan
    for cell in range(count):
        if cell < len(dispersions) and dispersions[cell] != dispersion:
            dispersion = dispersions[cell]
            size = 1 / dispersion if dispersion > 0 else math.nan
            size_log_gamma, size_digamma = _stirling_remainders(size)
        died, mean = deaths[cell], exposure[cell] * math.exp(log_rates[cell])
        total = died + size
        log_gamma, digamma = _stirling_remainders(total)
        excess = (died - mean) / (mean + size)
        log_ratio = math.log1p(excess)
        values[cell] = (
            total * log_ratio
            - 0.5 * math.log(total * dispersion)
            + died * (log_rates[cell] - 1)
            + (log_gamma - size_log_gamma)
        )
        by_log_rate[cell] = size * excess
        by_dispersion[cell] = size * size * (excess - log_ratio - (digamma - size_digamma))
    return values, by_log_rate, by_dispersion


@differentiable_op
class NegativeBinomialTerms(pytensor.graph.Op):
    """(log rates, dispersion, deaths, exposure) -> (terms, their derivatives in the first two).

    All are vectors over cells; a dispersion of length one serves every cell.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        vectors = [pt.as_tensor(part).astype("float64") for part in inputs]
        return Apply(self, vectors, [pt.dvector() for _ in range(3)])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        results = _terms(*(np.array(part, order="C") for part in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        return [input_shapes[0]] * 3

    def backward(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        gradients = [grad_not_implemented(self, *numbered) for numbered in enumerate(inputs)]
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradients[:2] = cotangents[0] * outputs[1], cotangents[0] * outputs[2]
            if inputs[1].type.broadcastable[0]:
                gradients[1] = gradients[1].sum(keepdims=True)
        return gradients


@register_funcify_default_op_cache_key(NegativeBinomialTerms)
def _for_numba(op: Any, **kwargs: Any) -> tuple[Any, int]:
    # The checksum retires code cached on disk whenever this file changes.
    return _terms, zlib.crc32(Path(__file__).read_bytes())
