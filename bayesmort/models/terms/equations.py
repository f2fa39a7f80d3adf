"""Terms as rows of LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayesmort.models import latex
from bayesmort.models.terms.term import Part, Stratum, Term


def prior_rows(
    terms: Sequence[Term],
    symbol: Callable[[str], str] = latex.symbol,
    means: Mapping[str, str] | None = None,
) -> list[str]:
    """Each term's normal prior, as Kronecker products over its strata and its axes."""
    rows = []
    for term in terms:
        parts = [_written(part, term.strata, symbol) for part in term.parts]
        mean = rf"\bar{{{symbol(term.name)}}}" if np.any(term.mean) else "0"
        mean = (means or {}).get(term.name, mean)
        parts[-1] += r"\bigr)"
        opening = rf"\sim \operatorname{{Normal}}\bigl({mean},\ "
        rows += latex.sum_rows(symbol(term.name), parts, opening)
    return rows


def _written(part: Part, strata: Sequence[Stratum], symbol: Callable[[str], str]) -> str:
    factors = [] if part.scale and part.size == 1 else [f"{latex.number(part.size)}^2"]
    factors += [f"{symbol(part.scale)}^2"] if part.scale else []
    matrices = [*map(_between_levels, strata), *(kernel.latex for kernel in part.kernels)]
    return r"\, ".join(filter(None, [*factors, r" \otimes ".join(matrices)]))


def _between_levels(stratum: Stratum) -> str:
    if stratum.pairs is not None:
        return r"\mathrm{CAR}"
    return r"(I - \tfrac{1}{n} 11^\top)" if stratum.centred else "I"
