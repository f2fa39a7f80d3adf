"""Loops over cells that give a value and its derivatives in one pass.

They take most of the sampler's time. Numba calls the C library's exp and log for one number at a
time; written out as polynomials with no branches, they run on a whole vector register at once.

Nothing here uses `fastmath`. Numba optimises a kernel again inside each function that calls it, and
which copy runs depends on what the cache held, so every copy must round alike.
"""

from __future__ import annotations

import math
import zlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

# Code that other modules cache on disk is retired by this whenever the kernels change.
CHECKSUM = zlib.crc32(Path(__file__).read_bytes())

_kernel = numba.njit(cache=True, error_model="numpy")
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
_inlined = numba.njit(inline="always", error_model="numpy")

# log 2 in two parts, of which the first multiplies any exponent exactly.
_LOG_TWO_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LOG_TWO_LOW = math.log(2) - _LOG_TWO_HIGH
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LARGEST_POWER = 700.0
# Series, from the highest power down: of (exp(x) - 1) / x, and of atanh(x) / x in x^2.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 0, -1))
_ATANH_SERIES = tuple(1 / n for n in range(21, 0, -2))
# From here on, five terms of Stirling's series are exact to about 1e-13.
_STIRLING_FROM = 10.0
_LOG_GAMMA_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DIGAMMA_SERIES = (1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)


@intrinsic
def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [double], kind), operands
        )

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@_inlined
def _exponentials(x: float) -> tuple[float, float]:
    """exp(x) and exp(x) - 1, with x held within the largest power."""
    x = _LARGEST_POWER if x > _LARGEST_POWER else (-_LARGEST_POWER if x < -_LARGEST_POWER else x)
    twos = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - twos * _LOG_TWO_HIGH - twos * _LOG_TWO_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = _multiply_add(series, rest, coefficient)
    exponent = np.int64(twos if twos == twos else 0.0) + _EXPONENT_BIAS
    power = np.int64(exponent << _MANTISSA_BITS).view(np.float64)
    return power * (series * rest) + power, power * (series * rest) + (power - 1)


@_inlined
def exp(x: float) -> float:
    value = _exponentials(x)[0]
    return math.inf if x > _LARGEST_POWER else (0.0 if x < -_LARGEST_POWER else value)


@_inlined
def _log(x: float, less_one: float) -> float:
    """log x, given x - 1 too, which keeps its digits near 1. NaN outside (0, infinity)."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (twos << _MANTISSA_BITS)).view(np.float64)
    excess = less_one if twos == 0 else mantissa - 1
    ratio = excess / (2 + excess)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = _multiply_add(series, ratio * ratio, coefficient)
    value = twos * math.log(2) + 2 * ratio * series
    return value if (x > 0) & (x < math.inf) else math.nan


@_inlined
def _stirling_series(x: float) -> tuple[float, float]:
    """log Gamma(x) - (x - 1/2) log x + x - log sqrt(2 pi), and digamma(x) - log x, for large x."""
    r = 1 / x
    s = r * r
    log_gamma = digamma = 0.0
    for coefficient in _LOG_GAMMA_SERIES:
        log_gamma = _multiply_add(log_gamma, s, coefficient)
    for coefficient in _DIGAMMA_SERIES:
        digamma = _multiply_add(digamma, s, coefficient)
    return r * log_gamma, -0.5 * r - s * digamma


@helper
def _stirling_remainders(x: float) -> tuple[float, float]:
    """The same for any positive x, by recurrence from a large one."""
    if x >= _STIRLING_FROM:
        return _stirling_series(x)
    shifted, product, reciprocals = x, 1.0, 0.0
    while shifted < _STIRLING_FROM:
        product *= shifted
        reciprocals += 1 / shifted
        shifted += 1
    log_gamma, digamma = _stirling_series(shifted)
    high, low = math.log(shifted), math.log(x)
    log_gamma += (shifted - 0.5) * high - (x - 0.5) * low - (shifted - x) - math.log(product)
    return log_gamma, digamma + (high - low) - reciprocals


@helper
def digamma(x: float) -> float:
    """The derivative of log Gamma. Left of zero it follows by reflection."""
    positive = x if x > 0 else 1 - x
    value = math.log(positive) + _stirling_remainders(positive)[1]
    return value if x > 0 else value - math.pi / math.tan(math.pi * x)


# These three take arrays or pointers, and write their values and derivatives into the last ones.


@helper
def negative_binomial_cells(
    count: int, dispersion: float, log_rates: Any, deaths: Any, exposure: Any, *out: Any
) -> None:
    values, by_log_rate, by_dispersion = out
    size = 1 / dispersion if dispersion > 0 else math.nan
    size_log_gamma, size_digamma = _stirling_remainders(size)
    for cell in range(count):
        died, mean = deaths[cell], exposure[cell] * _exponentials(log_rates[cell])[0]
        total, reciprocal = died + size, 1 / (mean + size)
        log_gamma, digamma = _stirling_series(total if total > _STIRLING_FROM else _STIRLING_FROM)
        excess = (died - mean) * reciprocal
        log_ratio = _log(total * reciprocal, excess)
        values[cell] = (
            total * log_ratio
            - 0.5 * _log(1 + died * dispersion, died * dispersion)
            + died * (log_rates[cell] - 1)
            + (log_gamma - size_log_gamma)
        )
        by_log_rate[cell] = size * excess
        by_dispersion[cell] = size * size * (excess - log_ratio - (digamma - size_digamma))
    # Only a dispersion above 0.1 leaves cells short of the series' range.
    assumed = _stirling_series(_STIRLING_FROM)
    for cell in range(count if size < _STIRLING_FROM else 0):
        if deaths[cell] + size < _STIRLING_FROM:
            log_gamma, digamma = _stirling_remainders(deaths[cell] + size)
            values[cell] += log_gamma - assumed[0]
            by_dispersion[cell] -= size * size * (digamma - assumed[1])


@helper
def binomial_cells(
    count: int, log_rates: Any, deaths: Any, lives: Any, values: Any, by_log_rate: Any
) -> None:
    for cell in range(count):
        rate, survivors = _exponentials(log_rates[cell])[0], lives[cell] - deaths[cell]
        survival, minus_q = _exponentials(-rate)
        values[cell] = deaths[cell] * _log(-minus_q, -survival) - survivors * rate
        by_log_rate[cell] = -rate * (deaths[cell] * survival / minus_q + survivors)


@helper
def log_softplus_cells(count: int, logits: Any, values: Any, slopes: Any) -> None:
    for cell in range(count):
        logit = logits[cell]
        odds = _exponentials(-abs(logit))[0]
        rate = (logit if logit > 0 else 0.0) + _log(1 + odds, odds)
        values[cell] = _log(rate, rate - 1)
        slopes[cell] = (1.0 if logit > 0 else odds) / ((1 + odds) * rate)


@_kernel
def negative_binomial(
    log_rates: np.ndarray, dispersions: np.ndarray, deaths: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log-density less D log E - log D!. A single dispersion serves every cell."""
    count = len(log_rates)
    if len(deaths) != count or len(exposure) != count:
        raise ValueError("The rates, the deaths and the exposures differ in shape.")
    values, by_log_rate, by_dispersion = np.empty(count), np.empty(count), np.empty(count)
    start = 0
    while start < count:
        end = start + 1 if len(dispersions) > 1 else count
        while end < count and dispersions[end] == dispersions[start]:
            end += 1
        run = slice(start, end)
        cells = log_rates[run], deaths[run], exposure[run]
        out = values[run], by_log_rate[run], by_dispersion[run]
        negative_binomial_cells(end - start, dispersions[start], *(cells + out))
        start = end
    return values, by_log_rate, by_dispersion


@_kernel
def binomial(
    log_rates: np.ndarray, deaths: np.ndarray, lives: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-density at q = 1 - exp(-m), less the binomial coefficient."""
    count = len(log_rates)
    if len(deaths) != count or len(lives) != count:
        raise ValueError("The rates, the deaths and the lives differ in shape.")
    values, by_log_rate = np.empty(count), np.empty(count)
    binomial_cells(count, log_rates, deaths, lives, values, by_log_rate)
    return values, by_log_rate


@_kernel
def log_softplus(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log m at logit q."""
    values, slopes = np.empty(len(logits)), np.empty(len(logits))
    log_softplus_cells(len(logits), logits, values, slopes)
    return values, slopes
